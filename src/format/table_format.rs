//! What LARD and SFS share: a file's blocks are a chain, and one [`Table`] holds every link.
//!
//! The table also records free space, since a block is in use exactly when its entry is not the
//! unused mark. A format says what is its own through [`TableFormat`], and gets the three codec
//! traits that deal with blocks from here.

use super::chain::{Link, Table};
use super::codec::{Blocks, Chains, FreeSpace, Storage};
use super::{Block, BlockMap, Marks, Record, Run, RunSet, Runs, Site, Space};
use crate::device::Store;
use crate::error::Result;

pub(super) trait TableFormat {
    /// See [`Chains::has_spares`].
    const HAS_SPARES: bool;

    fn table(&self) -> &Table;

    /// Where a record stores the number of its first block.
    fn first_pointer(&self, record: &Record) -> Site;

    /// See [`Blocks::blocks_for`].
    fn chain_len(&self, record: &Record) -> u32;

    fn follow_chain(&self, store: &Store, record: &Record) -> Result<BlockMap>;

    /// See [`FreeSpace::take`].
    fn choose_blocks(
        &self,
        space: &mut Space,
        record: &Record,
        data: &mut Runs,
        count: u32,
    ) -> Result<()>;
}

impl<T: TableFormat> Blocks for T {
    fn storage(&self) -> Storage<'_> {
        Storage::Chains(self)
    }

    fn blocks_for(&self, record: &Record) -> u32 {
        self.chain_len(record)
    }

    fn block_map(&self, store: &Store, record: &Record) -> Result<BlockMap> {
        self.follow_chain(store, record)
    }

    fn pointer_site(
        &self,
        _: &Store,
        record: &Record,
        block_map: &BlockMap,
        position: u32,
    ) -> Result<Option<Site>> {
        Ok(self.table().site(self.first_pointer(record), &block_map.data, position))
    }

    fn pointer_value(&self, block: Option<Block>) -> u64 {
        self.table().encode(block)
    }

    fn link(&self, store: &mut Store, _: &Record, block_map: &BlockMap, kept: u32) -> Result<()> {
        self.table().link(store, &block_map.data, kept)
    }
}

impl<T: TableFormat> Chains for T {
    fn next(&self, store: &Store, block: Block) -> Result<Link> {
        Ok(self.table().next(store, block)?.0)
    }

    fn has_spares(&self) -> bool {
        T::HAS_SPARES
    }
}

impl<T: TableFormat> FreeSpace for T {
    fn marks(&self, store: &Store) -> Result<Marks> {
        self.table().marks(store)
    }

    fn mark_offset(&self, block: Block) -> u64 {
        self.table().offset(block)
    }

    /// Linking the blocks has marked them.
    fn mark_used(&self, _: &mut Store, _: &Run) -> Result<()> {
        Ok(())
    }

    fn release(&self, store: &mut Store, run: &Run, free: &mut RunSet) -> Result<()> {
        free.insert(run.clone());
        self.table().release(store, run)
    }

    fn take(
        &self,
        _: &Store,
        space: &mut Space,
        record: &Record,
        data: &mut Runs,
        count: u32,
    ) -> Result<()> {
        self.choose_blocks(space, record, data, count)
    }
}
