//! Every kind of finding, in one table. `docs/findings.md` is generated from it.

use super::severity::Severity;

pub(crate) struct CodeInfo {
    pub name: &'static str,
    pub severity: Severity,
    pub meaning: &'static str,
    pub repair: &'static str,
    #[cfg(test)]
    pub usual_cause: &'static str,
}

macro_rules! codes {
    ($($variant:ident $name:literal $severity:ident $meaning:literal $repair:literal $cause:literal;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) enum Code { $($variant),+ }

        impl Code {
            #[cfg(any(test, all(feature = "fuse", target_os = "linux")))]
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub fn info(self) -> &'static CodeInfo {
                match self {
                    $(Self::$variant => &CodeInfo {
                        name: $name,
                        severity: Severity::$severity,
                        meaning: $meaning,
                        repair: $repair,
                        #[cfg(test)]
                        usual_cause: $cause,
                    }),+
                }
            }
        }
    };
}

codes! {
    BadSuperblock "bad-superblock" Error
        "the superblock is wrong"
        "rebuild it, where the rest of the image leaves no doubt"
        "A write at offset 0, often through a block number that was never set.";
    CutShort "image-cut-short" Error
        "the image file is cut short"
        "extend it with zeros, if its tables are whole"
        "An interrupted copy, or opening the image with `O_TRUNC`.";
    TooLong "image-too-long" Warning
        "the image file goes on past its last block"
        "none: cut it with `truncate -s`, once you need nothing that lies there"
        "A write through a block number that is out of range, such as the end mark.";
    Overlaid "superblock-overlaid" Warning
        "the root's entries lie over the superblock"
        "move them to the last extent and rebuild the superblock"
        "The original CS518 driver never gives the root a block.";
    UnknownBookkeeping "unknown-bookkeeping" Warning
        "free space is recorded in an unknown way, so the image is read-only"
        "none: copy the files into a new image"
        "A CS1550 driver with a free-space record of its own design.";
    BadExtent "bad-extent" Error
        "an inode's fixed pointers do not name its own extent"
        "write the fixed pointers again"
        "Clearing a whole CS518 inode or pointer block on delete.";
    StrayBits "stray-bits" Warning
        "a bitmap is wrong about items that do not exist"
        "correct those bits"
        "An allocator that does not stop at the end of its table.";
    BadBitmap "bad-bitmap" Error
        "the bitmap is wrong about blocks that can hold no content"
        "correct those bits"
        "Counting bits from the first data block, or allocating past the last.";
    BadLog "bad-log" Error
        "the log's header cannot be right"
        "empty the log without installing it"
        "A transaction larger than the log, or a write over its header.";
    BadRoot "bad-root" Error
        "the root is missing or is not a directory"
        "make it a directory again"
        "Treating the root's inode number as free or as \"none\".";
    BadType "bad-type" Error
        "the type is unknown"
        "set the type that the content suggests"
        "Storing `mode` without its type bits, or with another system's.";
    BadField "bad-field" Error
        "a field of the record holds an impossible value"
        "write the record again with a valid value"
        "A record built from uninitialised memory, or a wrong mask.";
    BadSize "bad-size" Error
        "the size is impossible"
        "set the nearest possible size"
        "Adding to the size on every write, or giving an SFS directory a size.";
    BadCount "bad-count" Error
        "a directory's count of entries or blocks is wrong"
        "count again"
        "Writing an entry but not the count, or the reverse.";
    BadPointer "block-out-of-range" Error
        "a block number is out of range"
        "keep what is readable, and take back the rest where it is unambiguous"
        "Mixing byte offsets with block numbers, or the wrong byte order.";
    ChainShort "chain-too-short" Error
        "there are fewer blocks than the size needs"
        "take back the cut-off tail where it is unambiguous, or else lower the size"
        "Raising the size before allocating, or after allocation failed.";
    ChainLong "chain-too-long" Error
        "there are more blocks than the size needs"
        "end the chain at the size and save the rest, or raise the size where pointers list the blocks"
        "A truncate that frees nothing, or a write that lowers the size.";
    ChainLoop "chain-loop" Error
        "the block chain loops"
        "end the chain where it turns back"
        "Allocating a block again before marking it used.";
    ChainIntoFree "chain-into-free" Error
        "the block chain runs into a block that is marked unused"
        "mark it used, and take back the tail where it is unambiguous"
        "Not writing the end marker of a new last block.";
    DirectoryBlocks "directory-not-consecutive" Error
        "the directory is not a chain of two consecutive blocks"
        "chain its blocks, moving them if need be"
        "Allocating an SFS directory like a file, or only its first block.";
    DataMissing "data-cut-short" Error
        "the image file is cut short before the end of this data"
        "keep the part that is there"
        "Allocating a block without writing it, or an interrupted copy.";
    CrossLink "cross-link" Error
        "a block is cross-linked: it is used twice"
        "give each file its own copy"
        "Not saving the table or bitmap after allocating.";
    MarkedFree "block-marked-free" Error
        "a block in use is marked free"
        "mark it used"
        "Not saving the bitmap, or an off-by-one bit number.";
    Leak "leaked-blocks" Error
        "blocks are marked used but unreachable"
        "save them under lost+found, or free them if they hold only zeros"
        "An unlink, rmdir or truncate that does not free blocks.";
    IdleBlocks "idle-blocks" Warning
        "blocks are marked used but hold nothing that is needed"
        "free them"
        "The original fisopfs rmdir, or a driver that allocates ahead.";
    SurplusBlocks "surplus-directory-blocks" Warning
        "the directory owns more blocks than its entries need"
        "free them"
        "The original fisopfs driver never shrinks a directory.";
    BadName "bad-name" Error
        "the name is not allowed"
        "rename it to the nearest allowed name"
        "`strncpy` without a terminator, or storing a path as a name.";
    DuplicateName "duplicate-name" Error
        "the directory holds this name twice"
        "rename the later one"
        "A create or rename that does not look for the name first.";
    RepeatedEntry "repeated-entry" Error
        "the directory holds the very same entry twice"
        "remove the repeat"
        "Retrying a create, or a removal interrupted while closing the gap.";
    MissingName "missing-name" Error
        "an entry has lost its name"
        "give it a name"
        "An unlink that clears only the name.";
    DirtySlot "dirty-free-slot" Error
        "an unused slot is not blank"
        "clear the slot"
        "Clearing a slot with zeros, or only in part.";
    JunkEntry "junk-entry" Error
        "a slot holds something that is not an entry"
        "clear the slot"
        "An uninitialised directory block, or file data written over one.";
    DanglingEntry "dangling-entry" Error
        "the entry names a free inode"
        "revive the inode if it is intact, or else remove the entry"
        "An unlink that frees the inode but removes the wrong entry, or none.";
    DirectoryCycle "directory-cycle" Error
        "the entry makes a cycle: it names a directory that contains it"
        "remove the entry"
        "Renaming a directory into itself, or allocating its block twice.";
    DirectoryTwice "directory-reached-twice" Error
        "the directory is also reached by another name"
        "remove the less likely name"
        "A rename that leaves the old entry behind.";
    SecondName "second-name" Error
        "the file has a second name, and this format has no hard links"
        "give the second name its own copy, or remove it if there is no room"
        "A rename that leaves the old entry behind.";
    BadDots "bad-dot-entries" Error
        "a dot entry is missing or wrong"
        "write it again"
        "A mkdir that makes no `.` and `..`, or a rename that leaves `..` alone.";
    WrongParent "wrong-parent" Error
        "the directory records the wrong parent"
        "record the directory that lists it"
        "A rename that does not update the parent field.";
    Orphan "unreachable-inode" Error
        "an inode is in use but has no name"
        "give it a name under lost+found"
        "An unlink that does not free the inode, or removes the wrong entry.";
    Unlinked "unlinked-inode" Warning
        "an inode has no name and no links, but still has its space"
        "free it"
        "An xv6 kernel that leaks a reference, or was stopped while a removed file was open.";
    LinkCountLow "link-count-low" Error
        "the link count is too low"
        "count again"
        "A link or mkdir that does not raise the count.";
    LinkCountHigh "link-count-high" Error
        "the link count is too high"
        "count again"
        "An unlink that does not lower the count, or counting files as subdirectories.";
    DirectoryLinks "directory-link-count" Warning
        "the directory's advisory link count is off"
        "count again"
        "The original fisopfs driver never lowers it, and many a changed xv6 mkfs never raises it.";
    SubtreeSize "directory-size" Warning
        "the directory's size is not the total of the files beneath it"
        "add them up again"
        "A write or removal that skips some ancestors.";
    SymlinkAlias "symlink-shares-data" Error
        "the symlink shares its target's blocks in place of holding a path"
        "make it a real symlink to that target"
        "A symlink call written like link.";
    BadSymlink "bad-symlink" Error
        "the symlink does not hold a path"
        "make it a regular file with the same bytes"
        "The wrong type bits, or a size that counts the terminator.";
    TooDeep "too-deep" Error
        "directories nest past the depth limit"
        "none"
        "A runaway loop of mkdir calls.";
    Overwhelmed "too-much-damage" Error
        "there is too much damage to go on checking"
        "none"
        "Tables overwritten with other data.";
}

impl Code {
    /// Whether other files can be written without making this worse.
    pub fn is_safe_to_write_over(self) -> bool {
        self.info().severity == Severity::Warning
            || matches!(self, Self::Leak | Self::Orphan | Self::LinkCountHigh)
    }
}
