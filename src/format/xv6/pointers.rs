//! Follows and writes an xv6 inode's direct and indirect pointers.

use super::Xv6;

use crate::device::Store;
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::codec::{
    BlockDescription, Blocks, FreeSpace, LostTree, Pointers, Records, Storage,
};
use crate::format::pointers::{PointerTree, links_in};
use crate::format::{Address, Block, BlockMap, Link, Record, RunSet, Runs, Site, Space};

impl Xv6 {
    pub(super) fn tree(&self) -> PointerTree<'_> {
        PointerTree { tiers: &self.tiers, in_block: self.in_block, skipped: 0 }
    }

    pub(super) fn site(
        &self,
        store: &Store,
        address: Address,
        position: u32,
    ) -> Result<Option<Site>> {
        self.tree().site(store, &self.geometry, self.record_offset(address), position)
    }

    pub(super) fn lacks_pointer(
        &self,
        store: &Store,
        address: Address,
        position: u32,
    ) -> Result<bool> {
        self.site(store, address, position)?.map_or(Ok(true), |site| Ok(site.read(store)? == 0))
    }

    /// In the original's order: a pointer block comes just before the first block that it names.
    /// Those are left free here, as the lowest, for [`Pointers::fit_extra`] to take.
    pub(super) fn take_in_order(
        &self,
        space: &mut Space,
        data: &mut Runs,
        count: u32,
    ) -> Result<()> {
        let (tree, bounds) = (self.tree(), &self.geometry.blocks);
        let end = data.len() + count;
        let needed = count as usize + tree.extra_for(end) - tree.extra_for(data.len());
        space.require(needed as u32)?;
        let mut left_out = Runs::default();
        while data.len() < end {
            let start = data.len();
            let extra = tree.extra_for(start + 1);
            space.take((extra - tree.extra_for(start)) as u32, bounds.clone(), &mut left_out)?;
            space.take(
                tree.next_pointer_block(start + 1).min(end) - start,
                bounds.clone(),
                data,
            )?;
        }
        left_out.runs().for_each(|run| space.blocks.insert(run));
        Ok(())
    }
}

impl Blocks for Xv6 {
    fn storage(&self) -> Storage<'_> {
        Storage::Pointers(self)
    }

    fn blocks_for(&self, record: &Record) -> u32 {
        let bytes = if record.is_dir() { self.directory_size(record) } else { record.size };
        self.geometry.blocks_for_bytes(bytes)
    }

    fn block_map(&self, store: &Store, record: &Record) -> Result<BlockMap> {
        let resolve = |pointer: u64, at: u64| {
            self.geometry.block(pointer).ok_or_else(|| match pointer {
                0 => Flaw::new(Code::ChainShort, at, self.geometry.describe_blocks(), "a hole"),
                _ => Flaw::new(Code::BadPointer, at, self.geometry.describe_blocks(), pointer),
            })
        };
        let (tree, at) = (self.tree(), self.record_offset(record.address));
        let mut layout = BlockMap::default();
        let needed = self.blocks_for(record);
        tree.read(store, &self.geometry, at, needed, &resolve, &mut layout)?;
        let holes = self.describe_holes(record.address, needed, &layout);
        if layout.fault.is_none() || holes.is_some() {
            let inode = self.inode(store, record.address)?;
            tree.read_surplus(store, &self.geometry, (at, &inode), needed, &mut layout)?;
        }
        if let (Some(fault), Some(holes)) = (&mut layout.fault, holes) {
            fault.flaw.wording = Some(holes.into());
        }
        Ok(layout)
    }

    fn pointer_site(
        &self,
        store: &Store,
        record: &Record,
        _: &BlockMap,
        position: u32,
    ) -> Result<Option<Site>> {
        self.site(store, record.address, position)
    }

    fn pointer_value(&self, block: Option<Block>) -> u64 {
        block.map_or(0, |block| block.0.into())
    }

    fn link(&self, store: &mut Store, _: &Record, layout: &BlockMap, kept: u32) -> Result<()> {
        let tree = self.tree();
        let extra =
            layout.extra.iter().skip(tree.extra_for(kept)).map(|block| block.0..block.0 + 1);
        for run in layout.data.slice(kept..layout.data.len()).chain(extra) {
            self.mark_used(store, &run)?;
        }
        tree.write(store, &self.geometry, layout, kept)
    }
}

impl Pointers for Xv6 {
    fn fit_extra(
        &self,
        space: &mut Space,
        _: &Record,
        layout: &mut BlockMap,
    ) -> Result<Vec<Block>> {
        let wanted = self.tree().extra_for(layout.data.len());
        let mut new = Runs::default();
        space.take(
            wanted.saturating_sub(layout.extra.len()) as u32,
            self.geometry.blocks.clone(),
            &mut new,
        )?;
        layout.extra.extend(new.blocks());
        Ok(layout.extra.split_off(wanted))
    }

    fn extra_sites(&self, store: &Store, record: &Record) -> Result<Vec<Site>> {
        let at = self.record_offset(record.address);
        self.tree().extra_sites(store, &self.geometry, at, self.blocks_for(record))
    }

    fn extra_block(&self, _: Block) -> BlockDescription {
        ("pointer block".into(), Some(self.superblock.layout.pointer_block_structure()))
    }

    fn reserved_block(&self, _: Block) -> Option<BlockDescription> {
        None
    }

    fn pointer_blocks_for(&self, content: u32) -> usize {
        self.tree().extra_for(content)
    }

    fn lost_trees(&self, store: &Store, lost: &RunSet) -> Result<Vec<LostTree>> {
        super::lost_trees::find(store, &self.geometry, lost)
    }

    fn links_in(&self, store: &Store, block: Block) -> Result<Vec<Link>> {
        links_in(store, &self.geometry, self.in_block, block)
    }

    fn holds_pointers(&self, store: &Store, block: Block) -> Result<bool> {
        let links = self.links_in(store, block)?;
        let valid = links.iter().filter(|link| matches!(link, Link::To(_))).count();
        // One wrong entry does not make it something else.
        Ok(links.iter().filter(|link| **link != Link::End).count() <= 2 * valid + 1)
    }
}
