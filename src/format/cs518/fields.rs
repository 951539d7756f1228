//! The structures of a CS518 image.

use crate::format::{Constants, DiskField, DiskStructure, Shown};

pub const BLOCK_LEN: usize = 512;
pub const FILLER: u8 = b'0';

pub const MAGIC_NUMBER: u64 = 518;
pub const MAGIC: DiskField = DiskField::le("magic", 0, 4);
pub const FREE_BLOCKS: DiskField = DiskField::le("free blocks (never updated)", 8, 4);
pub const INODE_COUNT: DiskField = DiskField::le("inode count", 12, 4);
pub const FREE_INODES: DiskField = DiskField::le("inodes free (never updated)", 20, 4);
pub const ROOT_COPY: DiskField =
    DiskField::text("copy of the new root inode", 28, RECORD_LEN).shown(Shown::Hex);
pub const SUPERBLOCK: DiskStructure = DiskStructure {
    name: "superblock",
    len: BLOCK_LEN,
    fields: &[
        MAGIC,
        DiskField::le("blocks allocated (never updated)", 4, 4),
        FREE_BLOCKS,
        INODE_COUNT,
        DiskField::le("inodes used (never updated)", 16, 4),
        FREE_INODES,
        DiskField::le("root inode", 24, 4),
        ROOT_COPY,
    ],
};

pub const VALID: DiskField = DiskField::le("valid", 0, 4);
pub const NUMBER: DiskField = DiskField::le("own number", 4, 4);
pub const MODE: DiskField =
    DiskField::le("mode", 8, 4).shown(Shown::Octal).with_constants(&Constants::Mode);
pub const SIZE: DiskField = DiskField::le("size", 12, 4).holding_size();
pub const BLOCK_COUNT: DiskField = DiskField::le("block count", 16, 4);
pub const LINKS: DiskField = DiskField::le("link count", 20, 4);
pub const ATIME: DiskField = DiskField::le("atime", 32, 4).shown(Shown::Time);
pub const MTIME: DiskField = DiskField::le("mtime", 36, 4).shown(Shown::Time);
pub const CTIME: DiskField = DiskField::le("ctime", 40, 4).shown(Shown::Time);
pub const TIMES: [DiskField; 3] = [ATIME, MTIME, CTIME];
pub const DIRECT: DiskField = DiskField::le("direct pointer", 44, 4).times(16);
pub const INDIRECT: DiskField = DiskField::le("indirect pointer", 108, 4);
pub const DOUBLE: DiskField = DiskField::le("double-indirect pointer", 112, 4).times(2);
/// An inode without its filler.
pub const RECORD_LEN: usize = 120;
pub const INODE_LEN: usize = 128;
pub const INODE: DiskStructure = DiskStructure {
    name: "inode",
    len: INODE_LEN,
    fields: &[
        VALID,
        NUMBER,
        MODE,
        SIZE,
        BLOCK_COUNT,
        LINKS,
        ATIME,
        MTIME,
        CTIME,
        DIRECT,
        INDIRECT,
        DOUBLE,
    ],
};

pub const POINTER: DiskField = DiskField::le("pointer", 0, 4).times(128);
pub const POINTER_BLOCK: DiskStructure =
    DiskStructure { name: "pointer block", len: BLOCK_LEN, fields: &[POINTER] };

pub const TARGET: DiskField = DiskField::le("inode", 0, 4);
pub const NAME: DiskField = DiskField::text("name", 4, 32);
pub const SLOT_LEN: usize = 64;
pub const SLOT: DiskStructure =
    DiskStructure { name: "entry", len: SLOT_LEN, fields: &[TARGET, NAME] };
