//! The functions of the kernel that are usually at fault, for each kind of finding.

use crate::finding::Code;

pub const HINTS: &[(Code, &str)] = &[
    (
        Code::Leak,
        "Look at itrunc, which must free every block, and at iupdate, which must save every pointer",
    ),
    (
        Code::ChainShort,
        "Look at bmap, which sets the pointers, and at iupdate, which must save those in the inode",
    ),
    (
        Code::BadPointer,
        "Look at bmap, which sets the pointers, and at balloc, which must zero each new block",
    ),
    (
        Code::CrossLink,
        "Look at itrunc, which must zero the pointer to each block that it frees, and at bmap",
    ),
    (Code::MarkedFree, "Look at itrunc, which must zero the pointer to each block that it frees"),
    (Code::BadBitmap, "Look at balloc, and at what itrunc gives to bfree"),
    (Code::BadSize, "Look at writei, which sets the size, and at MAXFILE"),
    (Code::BadType, "Look at the type that create gives to ialloc"),
    (Code::BadSymlink, "Look at what sys_symlink gives to writei"),
    (
        Code::Unlinked,
        "Unless the kernel was stopped while the file was open, look for a missing iput or iunlockput",
    ),
    (Code::Orphan, "Look at sys_unlink, which must lower nlink, and for a missing iput"),
    (Code::DanglingEntry, "Look at sys_unlink, and for a name that was made without raising nlink"),
    (
        Code::LinkCountLow,
        "Look at sys_link and create, which must raise nlink and then call iupdate",
    ),
    (Code::LinkCountHigh, "Look at sys_unlink, which must lower nlink and then call iupdate"),
    (Code::DuplicateName, "Look at dirlink, which must refuse a name that exists"),
    (Code::BadDots, "Look at create, which makes both entries"),
    (Code::BadLog, "Look at how many blocks are written between begin_op and end_op"),
];
