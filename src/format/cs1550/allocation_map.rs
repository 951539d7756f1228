//! How a CS1550 driver records free space: a bitmap, a map of one byte for each block, or a
//! counter. The handout leaves that to each student.

use super::fields::{BLOCK_SIZE, BLOCKS, IMAGE_LEN, Unit};
use crate::device::{Extent, Store};
use crate::error::Result;
use crate::format::{
    Bitmap, Block, DiskField, DiskRegion, DiskStructure, Holds, Marks, Run, Shown,
};

const COUNTER: DiskField = DiskField::le("allocation counter", 0, 8).shown(Shown::Signed);
const NEXT_BLOCK: DiskField = DiskField::le("next block to give out", 0, 8).shown(Shown::Signed);
const COUNTS_NEXT: DiskStructure = DiskStructure { name: "counter", len: 8, fields: &[NEXT_BLOCK] };
const COUNTS_LAST: DiskStructure = DiskStructure { name: "counter", len: 8, fields: &[COUNTER] };

/// Where a record of free space lies: its blocks, and the byte in the first at which it starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MapPlace {
    pub block: u32,
    pub skip: u32,
    /// None for as many blocks as it needs, or as are left.
    pub last_block: Option<u32>,
}

impl MapPlace {
    pub const fn at(block: u32) -> Self {
        Self { block, skip: 0, last_block: None }
    }

    pub fn offset(self) -> u64 {
        u64::from(self.block) * BLOCK_SIZE + u64::from(self.skip)
    }

    /// The blocks that a record of this many bytes takes.
    pub fn blocks(self, len: u64) -> Run {
        let natural = ((self.offset() + len).div_ceil(BLOCK_SIZE) as u32).min(BLOCKS);
        self.block..self.last_block.map_or(natural, |last| last + 1)
    }
}

/// The blocks that are left for content beside a record in `own_blocks`.
pub fn blocks_beside(own_blocks: &Run) -> Run {
    if own_blocks.start > BLOCKS / 2 { 1..own_blocks.start } else { own_blocks.end.max(1)..BLOCKS }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MapKind {
    Bitmap {
        high_bit_first: bool,
        backwards: bool,
    },
    ByteMap,
    /// Blocks are allocated in order, and never taken back.
    Counter {
        unit: Unit,
        holds_last: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AllocationMap {
    pub kind: MapKind,
    pub place: MapPlace,
    /// In a map, the block that the first mark stands for.
    pub base: u32,
    /// Whether a map marks the root, and whether it marks its own blocks.
    pub marks_root: bool,
    pub marks_itself: bool,
}

impl AllocationMap {
    pub const fn new(kind: MapKind, place: MapPlace) -> Self {
        Self { kind, place, base: 0, marks_root: false, marks_itself: false }
    }

    pub fn is_counter(&self) -> bool {
        matches!(self.kind, MapKind::Counter { .. })
    }

    /// The blocks that the record itself takes.
    pub fn own_blocks(&self) -> Run {
        self.place.blocks(match self.kind {
            MapKind::Bitmap { .. } => u64::from(BLOCKS / 8),
            MapKind::ByteMap => BLOCKS.into(),
            MapKind::Counter { .. } => COUNTER.len as u64,
        })
    }

    /// From its place to the end of its last block.
    pub fn extent(&self) -> Extent {
        let offset = self.place.offset();
        Extent {
            offset,
            len: (u64::from(self.own_blocks().end) * BLOCK_SIZE).min(IMAGE_LEN) - offset,
        }
    }

    pub fn map(&self) -> Option<Bitmap> {
        let forwards = Bitmap::bits(self.place.offset(), self.base);
        match self.kind {
            MapKind::Bitmap { high_bit_first, backwards } => {
                let origin = if backwards { self.extent().end() - 1 } else { forwards.origin };
                Some(Bitmap { origin, high_bit_first, backwards, ..forwards })
            }
            MapKind::ByteMap => Some(Bitmap { per_byte: 1, ..forwards }),
            MapKind::Counter { .. } => None,
        }
    }

    /// The first block that the record is too small to cover.
    pub fn reach(&self) -> u32 {
        let marks = |map: Bitmap| self.base + self.extent().len as u32 * map.per_byte;
        self.map().map_or(BLOCKS, marks).min(BLOCKS)
    }

    /// The blocks that it can allocate.
    pub fn usable(&self) -> Run {
        let blocks = blocks_beside(&self.own_blocks());
        blocks.start.max(self.base)..blocks.end.min(self.reach())
    }

    pub fn region(&self) -> DiskRegion {
        let Some(map) = self.map() else {
            let holds_last = matches!(self.kind, MapKind::Counter { holds_last: true, .. });
            let holds = Holds::One(if holds_last { &COUNTS_LAST } else { &COUNTS_NEXT });
            let len = if self.place.block == 0 { COUNTER.len as u64 } else { self.extent().len };
            return DiskRegion {
                name: "free-space counter",
                extent: Extent { len, ..self.extent() },
                holds,
            };
        };
        let name = if self.kind == MapKind::ByteMap { "byte map" } else { "bitmap" };
        DiskRegion { name, extent: self.extent(), holds: Holds::BlockMarks(map) }
    }

    /// The block that a counter would allocate next. None for a map, and for an impossible value.
    pub fn next_block(&self, store: &Store) -> Result<Option<u32>> {
        let MapKind::Counter { unit, holds_last } = self.kind else { return Ok(None) };
        let value = COUNTER.read(store, self.place.offset())?;
        let next = (value / unit.per_block()).saturating_add(holds_last.into());
        Ok((value.is_multiple_of(unit.per_block()) && next <= BLOCKS.into()).then_some(next as u32))
    }

    /// What it says of the blocks in `usable`.
    pub fn marks(&self, store: &Store, usable: &Run) -> Result<Marks> {
        let mut marks = Marks::default();
        match self.map() {
            _ if usable.is_empty() => {}
            Some(map) => marks = map.marks(store, usable.end)?,
            None => {
                let next = self.next_block(store)?.unwrap_or(0).min(usable.end);
                marks.add(0..next, true);
                marks.add(next..usable.end, false);
            }
        }
        marks.exempt(0..usable.start);
        Ok(marks)
    }

    pub fn mark_offset(&self, block: Block) -> u64 {
        let last = self.reach() - 1;
        self.map().map_or(self.place.offset(), |map| map.locate(block.0.min(last)).0)
    }

    pub fn mark_used(&self, store: &mut Store, mut run: Run) -> Result<()> {
        match (self.map(), self.kind) {
            (Some(map), _) => run.try_for_each(|block| map.set(store, block, true)),
            (_, MapKind::Counter { unit, holds_last }) => {
                let next = self.next_block(store)?.unwrap_or(0).max(run.end);
                let value = u64::from(next.saturating_sub(holds_last.into())) * unit.per_block();
                COUNTER.write(store, self.place.offset(), value)
            }
            _ => Ok(()),
        }
    }

    /// The record of an empty image.
    pub fn create(&self, store: &mut Store, usable: &Run) -> Result<()> {
        if self.is_counter() {
            return self.mark_used(store, usable.start..usable.start);
        }
        let own_blocks = self.own_blocks();
        let own = [(self.marks_root, 0..1), (self.marks_itself, own_blocks)];
        for (_, run) in own.into_iter().filter(|(is_marked, _)| *is_marked) {
            self.mark_used(store, run.start.max(self.base)..run.end.min(self.reach()))?;
        }
        Ok(())
    }
}
