//! `Edition`: the independent choices in which CS1550 drivers differ. A dialect is one combination
//! that a known driver has.

use std::ops::Range;

use super::allocation_map::{AllocationMap, MapKind, MapPlace, blocks_beside};
use super::fields::{BLOCK_SIZE, BLOCKS, Header, INDEX_ENTRY, LAST_LINK, LINK, TABLE_ENTRY, Unit};
use crate::format::chain::Table;
use crate::format::{DiskField, Run};

/// How a file leads to its content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileStorage {
    /// Each block starts with the link to the next.
    LinkFirst,
    LinkLast,
    /// As [`Self::LinkFirst`], after a block that holds only its link.
    UnusedFirst,
    Contiguous,
    /// The links are in a table, which is also the record of free space.
    Table(MapPlace),
    /// One block lists the others.
    Index,
}

impl FileStorage {
    pub fn link(self) -> Option<DiskField> {
        match self {
            Self::LinkFirst | Self::UnusedFirst => Some(LINK),
            Self::LinkLast => Some(LAST_LINK),
            Self::Contiguous | Self::Table(_) | Self::Index => None,
        }
    }

    /// The bytes of a block that are content.
    pub fn content(self) -> Range<u32> {
        match self.link() {
            Some(link) if link.offset == 0 => link.len as u32..BLOCK_SIZE as u32,
            Some(link) => 0..link.offset as u32,
            None => 0..BLOCK_SIZE as u32,
        }
    }

    /// Whether a file's slot points at a block without content.
    pub fn has_head(self) -> bool {
        matches!(self, Self::UnusedFirst | Self::Index)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edition {
    pub header: Header,
    pub storage: FileStorage,
    pub unit: Unit,
    /// The link that ends a file.
    pub end: i64,
    /// Whether a file that fills its last block has a blank one after it.
    pub spares: bool,
    pub tracking: FreeSpaceTracking,
}

/// How free space is recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FreeSpaceTracking {
    Map(AllocationMap),
    /// In the allocation table, or else not at all: a block is free if no file has it.
    Implicit,
    Unknown,
}

/// An edition that we know from real drivers. It is written without `--type` naming it.
#[derive(Debug)]
pub struct Dialect {
    pub letter: char,
    pub edition: Edition,
    /// The blocks that its drivers keep for the record, and those that they allocate.
    pub own_blocks: Run,
    pub usable: Run,
    /// Bytes that always hold one value: offset, length, value.
    pub signs: &'static [(u64, u64, u8)],
}

const TAIL: u64 = 10237 * BLOCK_SIZE;
const LAST: u64 = 10239 * BLOCK_SIZE;

const fn bitmap(backwards: bool) -> AllocationMap {
    AllocationMap::new(MapKind::Bitmap { high_bit_first: false, backwards }, MapPlace::at(10237))
}

const fn byte_map(block: u32, last_block: Option<u32>) -> AllocationMap {
    AllocationMap::new(MapKind::ByteMap, MapPlace { last_block, ..MapPlace::at(block) })
}

const fn counter(block: u32, unit: Unit) -> FreeSpaceTracking {
    FreeSpaceTracking::Map(AllocationMap::new(
        MapKind::Counter { unit, holds_last: false },
        MapPlace::at(block),
    ))
}

pub const PLAIN: Edition = Edition {
    header: Header::Narrow,
    storage: FileStorage::LinkFirst,
    unit: Unit::Blocks,
    end: 0,
    spares: false,
    tracking: FreeSpaceTracking::Map(AllocationMap { base: 1, ..bitmap(false) }),
};

/// The first is the one that mkfs makes.
pub static DIALECTS: [Dialect; 7] = [
    Dialect {
        letter: 'a',
        edition: Edition { spares: true, ..PLAIN },
        own_blocks: 10237..BLOCKS,
        usable: 1..10237,
        signs: &[(LAST + 256, 256, 0)],
    },
    Dialect {
        letter: 'b',
        edition: Edition { tracking: FreeSpaceTracking::Map(bitmap(true)), ..PLAIN },
        own_blocks: 10237..BLOCKS,
        usable: 1..10237,
        signs: &[(TAIL, 256, 0)],
    },
    Dialect {
        letter: 'c',
        edition: Edition {
            unit: Unit::Bytes,
            tracking: FreeSpaceTracking::Map(byte_map(10220, None)),
            ..PLAIN
        },
        own_blocks: 10220..BLOCKS,
        usable: 1..10220,
        signs: &[],
    },
    Dialect {
        letter: 'd',
        edition: Edition { tracking: FreeSpaceTracking::Map(byte_map(1, Some(4))), ..PLAIN },
        own_blocks: 1..5,
        usable: 6..2048,
        signs: &[(512, 6, 0)],
    },
    Dialect {
        letter: 'e',
        edition: Edition { end: -1, spares: true, tracking: counter(10239, Unit::Blocks), ..PLAIN },
        own_blocks: 10237..BLOCKS,
        usable: 1..10237,
        signs: &[(TAIL, LAST - TAIL, 0), (LAST + 8, BLOCK_SIZE - 8, 0)],
    },
    Dialect {
        letter: 'f',
        edition: Edition { unit: Unit::Bytes, tracking: counter(1, Unit::Bytes), ..PLAIN },
        own_blocks: 1..2,
        usable: 2..BLOCKS,
        signs: &[],
    },
    Dialect {
        letter: 'g',
        edition: Edition {
            end: -1,
            spares: true,
            tracking: FreeSpaceTracking::Map(AllocationMap {
                marks_root: true,
                ..byte_map(10239, None)
            }),
            ..PLAIN
        },
        own_blocks: 10239..BLOCKS,
        usable: 1..18,
        signs: &[(LAST, 1, 1)],
    },
];

impl Edition {
    pub fn dialect(&self) -> Option<&'static Dialect> {
        DIALECTS.iter().find(|dialect| dialect.edition == *self)
    }

    /// Whether a public driver has just this combination. Beside the dialects, one has E's record
    /// and leaves each file's first block unused, and one has an index and the wide header.
    pub fn is_of_known_driver(&self) -> bool {
        match self.storage {
            FileStorage::UnusedFirst => self.tracking == counter(10239, Unit::Blocks),
            FileStorage::Index => self.header == Header::Wide && self.own_blocks() == (0..1),
            _ => self.dialect().is_some(),
        }
    }

    pub fn allocation(&self) -> Option<&AllocationMap> {
        if let FreeSpaceTracking::Map(allocation) = &self.tracking {
            Some(allocation)
        } else {
            None
        }
    }

    /// The blocks of the table or the allocation map. Empty if there is neither.
    pub fn own_blocks(&self) -> Run {
        match (self.dialect(), self.storage, self.allocation()) {
            (Some(dialect), ..) => dialect.own_blocks.clone(),
            (_, FileStorage::Table(place), _) => place.blocks(BLOCK_SIZE),
            (_, _, allocation) => allocation.map_or(0..0, AllocationMap::own_blocks),
        }
    }

    pub fn table(&self) -> Option<Table> {
        let FileStorage::Table(place) = self.storage else { return None };
        let width = TABLE_ENTRY.len as u64;
        let entries = (u64::from(self.own_blocks().end) * BLOCK_SIZE - place.offset()) / width;
        let beside = blocks_beside(&self.own_blocks());
        let end = beside.end.min(entries as u32);
        Some(Table {
            start: place.offset() + u64::from(beside.start.min(end)) * width,
            entry: TABLE_ENTRY,
            blocks: beside.start.min(end)..end,
            // An end mark of -1 leaves 0 to mean free, and any other leaves -1.
            free_byte: if self.end == -1 { 0 } else { 0xff },
            end_mark: self.end as u64 & TABLE_ENTRY.all_ones(),
        })
    }

    /// The blocks that a pointer may name.
    pub fn blocks(&self) -> Run {
        self.table().map_or(blocks_beside(&self.own_blocks()), |table| table.blocks)
    }

    /// Those of them that are allocated.
    pub fn usable(&self) -> Run {
        let known = self.dialect().map(|dialect| dialect.usable.clone());
        known.or(self.allocation().map(AllocationMap::usable)).unwrap_or(self.blocks())
    }

    /// The largest size that a file can claim. A free-space record may allow less.
    pub fn max_file(&self) -> u64 {
        let blocks = match self.storage {
            FileStorage::Index => INDEX_ENTRY.repeats,
            // All but the root, one directory and the usual bitmap.
            _ => BLOCKS as usize - 5,
        };
        (blocks * self.storage.content().len()) as u64
    }
}
