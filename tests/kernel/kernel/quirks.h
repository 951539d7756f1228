/* What the kernel can be told to do: QUIRKS=name,name in its environment, with '-' for each '_'. */

#define BUGS(X) \
    X(itrunc_leak)          /* itrunc skips the doubly indirect tree */ \
    X(triple_leak)          /* itrunc keeps the middle level of the triply indirect tree */ \
    X(itrunc_keeps_pointer) /* itrunc frees the doubly indirect tree and leaves its pointer set */ \
    X(itrunc_panics)        /* itrunc frees the doubly indirect block twice */ \
    X(bmap_index)           /* the last index of the doubly indirect tree wraps at NDIRECT */ \
    X(triple_index)         /* the middle index of the triply indirect tree wraps at NDIRECT */ \
    X(bmap_no_log)          /* new entries in the doubly indirect tree's leaves stay in memory */ \
    X(unchecked_balloc)     /* past the singly indirect block, a full disk gives block 0 */ \
    X(unlogged_pointer)     /* pointer blocks go straight to the disk */ \
    X(iupdate_omits)        /* iupdate saves no pointer after the singly indirect one */ \
    X(symlink_replaces)     /* symlink overwrites an existing file or symlink */ \
    X(symlink_no_end_op)    /* a failed symlink skips end_op */ \
    X(symlink_ref_leak)     /* symlink keeps its reference to the new inode */ \
    X(cycle_hangs)          /* open never returns from a cycle of symlinks */ \
    X(no_recovery)          /* the boot clears the log without installing it */

/* None of these may be reported as a bug of the filesystem. */
#define HABITS(X) \
    X(panics_when_full)  /* as the x86 kernel does */ \
    X(needs_sync)        /* only sync or a nearly full log causes a commit */ \
    X(chatty)            /* every call prints a line */ \
    X(target_must_exist) /* symlink refuses a missing target */ \
    X(swapped_indices)   /* the doubly indirect tree has its two indices swapped */ \
    X(login)             /* the shell never starts */ \
    X(no_boot)           /* the kernel panics at once */

#define AS_FIELD(name) bool name;
typedef struct { BUGS(AS_FIELD) HABITS(AS_FIELD) } Quirks;
extern Quirks quirk;

void read_quirks(void);
