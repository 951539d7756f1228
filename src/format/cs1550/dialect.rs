//! The seven ways in which CS1550 drivers keep their books, as data.

use super::{BLOCK_SIZE, BLOCKS, IMAGE_LEN};
use crate::device::{Extent, Store};
use crate::error::Result;
use crate::format::{Bitmap, Block, Field, Holds, Marks, Region, Run, Shown, Structure};

const COUNTER: Field = Field::le("next block to give out", 0, 8).shown(Shown::Signed);
const COUNTER_RECORD: Structure = Structure { name: "counter", len: 8, fields: &[COUNTER] };

#[derive(Clone, Copy, Debug)]
pub enum Ledger {
    Map(Bitmap),
    /// Where the pointer to the next block to give out is kept.
    Counter(u64),
}

#[derive(Debug)]
pub struct Dialect {
    pub letter: char,
    /// What a pointer is divided by to give a block number.
    pub unit: u64,
    pub end: i64,
    /// Whether a file may own one blank block more than it needs.
    pub spares: bool,
    pub ledger: Ledger,
    /// The blocks that the ledger itself takes.
    pub home: Run,
    /// The blocks that it gives out.
    pub usable: Run,
    /// Bytes that always hold one value: offset, length, value.
    signs: &'static [(u64, u64, u8)],
}

const TAIL: u64 = 10237 * BLOCK_SIZE;
const LAST: u64 = 10239 * BLOCK_SIZE;

const fn byte_map(origin: u64) -> Ledger {
    Ledger::Map(Bitmap { origin, first: 0, per_byte: 1, backwards: false })
}

const A: Dialect = Dialect {
    letter: 'A',
    unit: 1,
    end: 0,
    spares: true,
    ledger: Ledger::Map(Bitmap::bits(TAIL, 1)),
    home: 10237..BLOCKS,
    usable: 1..10237,
    signs: &[(IMAGE_LEN - 256, 256, 0)],
};

/// The first is the one that we write.
pub static DIALECTS: [Dialect; 7] = [
    A,
    Dialect {
        letter: 'B',
        spares: false,
        ledger: Ledger::Map(Bitmap { backwards: true, ..Bitmap::bits(IMAGE_LEN - 1, 0) }),
        signs: &[(TAIL, 256, 0)],
        ..A
    },
    Dialect {
        letter: 'C',
        unit: BLOCK_SIZE,
        spares: false,
        ledger: byte_map(10220 * BLOCK_SIZE),
        home: 10220..BLOCKS,
        usable: 1..10220,
        signs: &[],
        ..A
    },
    Dialect {
        letter: 'D',
        spares: false,
        ledger: byte_map(512),
        home: 1..5,
        usable: 6..2048,
        signs: &[(512, 6, 0)],
        ..A
    },
    Dialect {
        letter: 'E',
        end: -1,
        ledger: Ledger::Counter(LAST),
        signs: &[(TAIL, LAST - TAIL, 0), (LAST + 8, BLOCK_SIZE - 8, 0)],
        ..A
    },
    Dialect {
        letter: 'F',
        unit: BLOCK_SIZE,
        spares: false,
        ledger: Ledger::Counter(512),
        home: 1..2,
        usable: 2..BLOCKS,
        signs: &[],
        ..A
    },
    Dialect {
        letter: 'G',
        end: -1,
        ledger: byte_map(LAST),
        home: 10239..BLOCKS,
        usable: 1..18,
        signs: &[(LAST, 1, 1)],
        ..A
    },
];

impl Dialect {
    fn home_extent(&self) -> Extent {
        Extent {
            offset: u64::from(self.home.start) * BLOCK_SIZE,
            len: self.home.len() as u64 * BLOCK_SIZE,
        }
    }

    pub fn region(&self) -> Region {
        let (name, holds) = match self.ledger {
            Ledger::Map(map) => {
                (if map.per_byte == 1 { "byte map" } else { "bitmap" }, Holds::BlockMarks(map))
            }
            Ledger::Counter(at) => {
                return Region::new(
                    "free-space counter",
                    at..at + BLOCK_SIZE,
                    Holds::One(&COUNTER_RECORD),
                );
            }
        };
        Region { name, extent: self.home_extent(), holds }
    }

    /// Whether the bytes where this ledger would be are such a ledger, with something in it.
    pub fn is_present(&self, store: &Store) -> Result<bool> {
        for &(offset, len, value) in self.signs {
            if store.bytes(offset, len as usize)?.iter().any(|byte| *byte != value) {
                return Ok(false);
            }
        }
        let home = self.home_extent();
        let bytes = store.bytes(home.offset, home.len as usize)?;
        Ok(match self.ledger {
            Ledger::Counter(at) => {
                let next = COUNTER.read(store, at)?;
                next.is_multiple_of(self.unit)
                    && (self.usable.start.into()..=BLOCKS.into()).contains(&(next / self.unit))
            }
            Ledger::Map(map) if map.per_byte == 1 => {
                bytes.contains(&1) && bytes.iter().all(|byte| *byte <= 1)
            }
            Ledger::Map(map) => {
                bytes.iter().any(|byte| *byte != 0) && (map.first > 0 || !map.get(store, 0)?)
            }
        })
    }

    pub fn marks(&self, store: &Store) -> Result<Marks> {
        let mut marks = match self.ledger {
            Ledger::Map(map) => Marks::from_flags(map.first, map.flags(store, self.usable.end)?),
            Ledger::Counter(at) => {
                let next = COUNTER.read(store, at)? / self.unit;
                Marks::from_flags(0, (0..self.usable.end).map(|block| u64::from(block) < next))
            }
        };
        marks.exempt(0..self.usable.start);
        Ok(marks)
    }

    pub fn mark_offset(&self, block: Block) -> u64 {
        match self.ledger {
            Ledger::Map(map) => map.locate(block.0).0,
            Ledger::Counter(at) => at,
        }
    }

    pub fn mark_used(&self, store: &mut Store, run: &Run) -> Result<()> {
        let mut run = run.start.max(self.usable.start)..run.end.min(self.usable.end);
        match self.ledger {
            Ledger::Map(map) => run.try_for_each(|block| map.set(store, block, true)),
            Ledger::Counter(at) => {
                let next = COUNTER.read(store, at)?.max(u64::from(run.end) * self.unit);
                COUNTER.write(store, at, next)
            }
        }
    }
}
