//! The root and directory blocks, which every edition shares but for the width of their counts.

use crate::format::{DiskField, DiskStructure, Shown};

pub const BLOCK_SIZE: u64 = 512;
pub const BLOCKS: u32 = 10240;
pub const IMAGE_LEN: u64 = BLOCKS as u64 * BLOCK_SIZE;

pub const ROOT_SLOTS: u32 = 29;
pub const DIRECTORY_SLOTS: u32 = 17;

pub const STEM: DiskField = DiskField::text("name", 0, 9);
pub const START: DiskField =
    DiskField::le("directory block (nStartBlock)", 9, 8).shown(Shown::Signed);
pub const DIRECTORY_SLOT: DiskStructure =
    DiskStructure { name: "slot", len: 17, fields: &[STEM, START] };

pub const EXTENSION: DiskField = DiskField::text("extension", 9, 4);
pub const SIZE: DiskField = DiskField::le("size", 13, 8).holding_size();
pub const FIRST: DiskField = DiskField::le("first block (nStartBlock)", 21, 8).shown(Shown::Signed);
pub const FILE_SLOT: DiskStructure =
    DiskStructure { name: "slot", len: 29, fields: &[STEM, EXTENSION, SIZE, FIRST] };

pub const LINK: DiskField = DiskField::le("link (nNextBlock)", 0, 8).shown(Shown::Signed);
pub const LAST_LINK: DiskField = LINK.nth(63);
pub const TABLE_ENTRY: DiskField = DiskField::le("next block", 0, 2).shown(Shown::Signed);
pub const INDEX_ENTRY: DiskField =
    DiskField::le("index entry", 0, 8).shown(Shown::Signed).times(64);
pub const INDEX_BLOCK: DiskStructure =
    DiskStructure { name: "index block", len: BLOCK_SIZE as usize, fields: &[INDEX_ENTRY] };
pub const HEAD_BLOCK: DiskStructure =
    DiskStructure { name: "first block", len: BLOCK_SIZE as usize, fields: &[LINK] };

/// What comes before the slots of the root and of a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Header {
    Narrow,
    /// The counts have 8 bytes, and the root's follows an allocation counter.
    Wide,
}

const COUNT: DiskField = DiskField::le("count", 0, 4).shown(Shown::Signed);
const WIDE_COUNT: DiskField = DiskField::le("count", 0, 8).shown(Shown::Signed);

impl Header {
    pub fn count(self) -> DiskField {
        match self {
            Self::Narrow => COUNT,
            Self::Wide => WIDE_COUNT,
        }
    }

    /// Where the root's count is.
    pub fn root_start(self) -> u64 {
        if self == Self::Wide { 8 } else { 0 }
    }

    pub fn root_slots_start(self) -> u64 {
        self.root_start() + self.count().len as u64
    }

    pub fn structure(self) -> &'static DiskStructure {
        match self {
            Self::Narrow => &DiskStructure { name: "header", len: COUNT.len, fields: &[COUNT] },
            Self::Wide => {
                &DiskStructure { name: "header", len: WIDE_COUNT.len, fields: &[WIDE_COUNT] }
            }
        }
    }
}

/// What a pointer counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Blocks,
    Bytes,
}

impl Unit {
    pub fn per_block(self) -> u64 {
        if self == Self::Bytes { BLOCK_SIZE } else { 1 }
    }

    /// The block that a pointer names, if there is one and it is not the root.
    pub fn block(self, pointer: u64) -> Option<u32> {
        let block = u32::try_from(pointer / self.per_block()).ok()?;
        (pointer.is_multiple_of(self.per_block()) && (1..BLOCKS).contains(&block)).then_some(block)
    }
}
