/* The calls on descriptors. Every device is the console. */
#include "kernel.h"

/* One transaction writes up to PIECE bytes. */
enum { DESCRIPTORS = 16, MOST_SYMLINKS = 10, PIECE = 6 * BSIZE };

/* The console that a shell starts with has no inode. */
typedef struct { Inode *inode; uint at, references; int flags; } File;

static File *descriptors[DESCRIPTORS];

static File *file_of(int fd) { return fd >= 0 && fd < DESCRIPTORS ? descriptors[fd] : NULL; }
static bool is_console(const File *file) { return !file->inode || file->inode->disk.type == T_DEVICE; }
static bool allows_writing(int flags) { return flags & (O_WRONLY | O_RDWR); }

static int free_descriptor(void)
{
    for (int fd = 0; fd < DESCRIPTORS; fd++) {
        if (!descriptors[fd]) return fd;
    }
    return -1;
}

static void attach(int fd, Inode *inode, int flags)
{
    descriptors[fd] = malloc(sizeof(File));
    *descriptors[fd] = (File){.inode = inode, .references = 1, .flags = flags};
}

void open_console(void)
{
    for (int fd = 0; fd < 3; fd++) attach(fd, NULL, O_RDWR);
}

/* Trades a reference for one to the inode at the end of the symlinks, or for NULL. */
static Inode *follow(Inode *inode)
{
    for (int steps = 0; inode && inode->disk.type == T_SYMLINK; steps++) {
        char target[LONGEST_PATH + 1] = "";
        read_bytes(inode, target, 0, LONGEST_PATH);
        iput(inode);
        if (steps == MOST_SYMLINKS && !quirk.cycle_hangs) return NULL;
        /* Only a cycle has more steps than there are inodes. */
        if (steps > (int)super.inodes) hang();
        inode = lookup(target);
    }
    return inode;
}

static Inode *open_inode(const char *path, int flags)
{
    Place place;
    if (flags & O_CREATE) {
        if (locate(path, &place) && !place.inode) place.inode = make_inode(&place, T_FILE, NULL, 0);
        leave(&place);
    }
    Inode *inode = flags & O_NOFOLLOW ? lookup(path) : follow(lookup(path));
    if (!inode) return NULL;
    if (inode->disk.type == T_DIR && (allows_writing(flags) || flags & (O_CREATE | O_TRUNC))) return iput(inode), NULL;
    if (inode->disk.type == T_FILE && flags & O_TRUNC) itrunc(inode);
    return inode;
}

int sys_open(const char *path, int flags)
{
    int fd = free_descriptor();
    trace(__func__);
    if (fd < 0) return -1;
    begin_op();
    Inode *inode = open_inode(path, flags);
    end_op();
    if (!inode) return -1;
    attach(fd, inode, flags);
    return fd;
}

int sys_dup(int old)
{
    File *file = file_of(old);
    int fd = free_descriptor();
    trace(__func__);
    if (!file || fd < 0) return -1;
    file->references++;
    descriptors[fd] = file;
    return fd;
}

int sys_close(int fd)
{
    File *file = file_of(fd);
    trace(__func__);
    if (!file) return -1;
    descriptors[fd] = NULL;
    if (--file->references > 0) return 0;
    begin_op();
    iput(file->inode);
    end_op();
    free(file);
    return 0;
}

int sys_fstat(int fd, struct stat *status)
{
    File *file = file_of(fd);
    trace(__func__);
    if (!file) return -1;
    struct dinode disk = file->inode ? file->inode->disk : (struct dinode){.type = T_DEVICE, .nlink = 1};
    *status = (struct stat){disk.type, disk.nlink, disk.size};
    return 0;
}

int sys_read(int fd, void *bytes, int len)
{
    File *file = file_of(fd);
    trace(__func__);
    if (!file || file->flags & O_WRONLY || len < 0) return -1;
    if (is_console(file)) return console_read(bytes, len);
    len = read_bytes(file->inode, bytes, file->at, len);
    file->at += len;
    return len;
}

int sys_write(int fd, const void *bytes, int len)
{
    File *file = file_of(fd);
    trace(__func__);
    if (!file || !allows_writing(file->flags) || len < 0) return -1;
    if (is_console(file)) return console_write(bytes, len);
    for (int done = 0, part; done < len; done += part) {
        part = least(len - done, PIECE);
        begin_op();
        int written = write_bytes(file->inode, (const char *)bytes + done, file->at, part);
        end_op();
        file->at += written;
        if (written < part) return -1;
    }
    return len;
}
