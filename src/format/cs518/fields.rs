//! The structures of a CS518 image.

use crate::format::{Constants, Field, Shown, Structure};

pub const BLOCK_LEN: usize = 512;
pub const FILLER: u8 = b'0';

pub const MAGIC_NUMBER: u64 = 518;
pub const MAGIC: Field = Field::le("magic", 0, 4);
pub const FREE_BLOCKS: Field = Field::le("free blocks (never updated)", 8, 4);
pub const INODE_COUNT: Field = Field::le("inode count", 12, 4);
pub const FREE_INODES: Field = Field::le("inodes free (never updated)", 20, 4);
pub const ROOT_COPY: Field =
    Field::text("copy of the new root inode", 28, RECORD_LEN).shown(Shown::Hex);
pub const SUPERBLOCK: Structure = Structure {
    name: "superblock",
    len: BLOCK_LEN,
    fields: &[
        MAGIC,
        Field::le("blocks allocated (never updated)", 4, 4),
        FREE_BLOCKS,
        INODE_COUNT,
        Field::le("inodes used (never updated)", 16, 4),
        FREE_INODES,
        Field::le("root inode", 24, 4),
        ROOT_COPY,
    ],
};

pub const VALID: Field = Field::le("valid", 0, 4);
pub const NUMBER: Field = Field::le("own number", 4, 4);
pub const MODE: Field =
    Field::le("mode", 8, 4).shown(Shown::Octal).with_constants(&Constants::Mode);
pub const SIZE: Field = Field::le("size", 12, 4).holding_size();
pub const BLOCK_COUNT: Field = Field::le("block count", 16, 4);
pub const LINKS: Field = Field::le("link count", 20, 4);
pub const ATIME: Field = Field::le("atime", 32, 4).shown(Shown::Time);
pub const MTIME: Field = Field::le("mtime", 36, 4).shown(Shown::Time);
pub const CTIME: Field = Field::le("ctime", 40, 4).shown(Shown::Time);
pub const TIMES: [Field; 3] = [ATIME, MTIME, CTIME];
pub const DIRECT: Field = Field::le("direct pointer", 44, 4).times(16);
pub const INDIRECT: Field = Field::le("indirect pointer", 108, 4);
pub const DOUBLE: Field = Field::le("double-indirect pointer", 112, 4).times(2);
/// An inode without its filler.
pub const RECORD_LEN: usize = 120;
pub const INODE_LEN: usize = 128;
pub const INODE: Structure = Structure {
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

pub const POINTER: Field = Field::le("pointer", 0, 4).times(128);
pub const POINTER_BLOCK: Structure =
    Structure { name: "pointer block", len: BLOCK_LEN, fields: &[POINTER] };

pub const TARGET: Field = Field::le("inode", 0, 4);
pub const NAME: Field = Field::text("name", 4, 32);
pub const SLOT_LEN: usize = 64;
pub const SLOT: Structure = Structure { name: "entry", len: SLOT_LEN, fields: &[TARGET, NAME] };
