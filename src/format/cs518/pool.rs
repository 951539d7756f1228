//! Double indirection: the blocks of a file that lie past its extent.

use super::extents::EXTENT_DATA;
use super::fields::{BLOCK_LEN, DOUBLE, POINTER};
use super::{Cs518, inode_offset};
use crate::device::Store;
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::codec::Blocks;
use crate::format::pointers::{PointerTree, Tier};
use crate::format::{Block, BlockMap, Record};

pub const MOST_POOL_DATA: u32 = (DOUBLE.repeats * POINTER.repeats * POINTER.repeats) as u32;

pub const POOL: PointerTree = PointerTree {
    tiers: &[Tier { pointers: DOUBLE, depth: 2 }],
    in_block: POINTER,
    skipped: EXTENT_DATA,
};

impl Cs518 {
    /// Appends the pool blocks that the size needs. Pointers past the size are stale by design.
    pub(super) fn read_pool(
        &self,
        store: &Store,
        record: &Record,
        block_map: &mut BlockMap,
    ) -> Result<()> {
        let end = (store.len() / BLOCK_LEN as u64).min(self.geometry.blocks.end.into());
        let resolve = |pointer: u64, at: u64| {
            if (u64::from(self.pool)..end).contains(&pointer) {
                return Ok(Block(pointer as u32));
            }
            let code = if pointer == 0 { Code::ChainShort } else { Code::BadPointer };
            let expected = format!(
                "a pool block, from {} to the image's end, for a size of {}",
                self.pool, record.size
            );
            Err(Flaw::new(code, at, expected, pointer))
        };
        let total = self.blocks_for(record);
        POOL.read(store, &self.geometry, inode_offset(record.address), total, &resolve, block_map)
    }
}
