//! Pointer lists: a record's pointers, each to content or to a block of further pointers.
//!
//! A block map's extra blocks are its pointer blocks in the order of first use: each comes just before
//! those beneath it.

use super::chain::Link;
use super::field::{DiskField, Site};
use super::geometry::Geometry;
use super::record::BlockMap;
use super::runs::Block;
use crate::device::Store;
use crate::error::Result;
use crate::finding::{Code, Flaw};

/// Neighbouring pointers of a record that have the same number of pointer blocks beneath them.
#[derive(Clone, Copy)]
pub(super) struct Tier {
    pub pointers: DiskField,
    /// 0 for direct pointers, 1 for indirect ones, and so on.
    pub depth: u32,
}

#[derive(Clone, Copy)]
pub(super) struct PointerTree<'a> {
    pub tiers: &'a [Tier],
    /// The pointers that fill a pointer block.
    pub in_block: DiskField,
    /// Content blocks that come before these, and that the format finds in another way.
    pub skipped: u32,
}

/// Turns a pointer's value and offset into its block, or into what is wrong with it.
pub(super) type Resolve<'a> = &'a dyn Fn(u64, u64) -> std::result::Result<Block, Flaw>;

/// Reads a block as an array of plain block numbers, in which 0 is unused.
pub(super) fn links_in(
    store: &Store,
    geometry: &Geometry,
    pointer: DiskField,
    block: Block,
) -> Result<Vec<Link>> {
    let bytes = store.bytes(geometry.offset(block), geometry.block_size as usize)?;
    let link = |value: u64| match geometry.block(value) {
        _ if value == 0 => Link::End,
        Some(block) => Link::To(block),
        None => Link::OutOfRange(value as i64),
    };
    Ok(bytes.chunks_exact(pointer.len).map(|bytes| link(pointer.get(bytes))).collect())
}

/// What one pointer stands for.
#[derive(Clone, Copy)]
struct Branch {
    depth: u32,
    /// The position, in the node's content, of the first block beneath it.
    first: u32,
    /// Where its own block is in the block map's extra blocks, if it has one.
    extra: usize,
}

impl<'a> PointerTree<'a> {
    /// For a record that has only direct pointers.
    pub fn direct(tier: &'a Tier) -> Self {
        Self { tiers: std::slice::from_ref(tier), in_block: tier.pointers, skipped: 0 }
    }

    fn fan(&self) -> u32 {
        self.in_block.repeats as u32
    }

    fn reach(&self, depth: u32) -> u32 {
        self.fan().saturating_pow(depth)
    }

    /// The pointer blocks beneath one pointer, its own included, if it leads to `data` blocks.
    fn extra_beneath(&self, depth: u32, data: u32) -> usize {
        (1..=depth).map(|level| data.div_ceil(self.reach(level)) as usize).sum()
    }

    /// The branch that follows a full one at the same depth.
    fn after(&self, branch: Branch) -> Branch {
        let reach = self.reach(branch.depth);
        let extra = branch.extra + self.extra_beneath(branch.depth, reach);
        Branch { first: branch.first.saturating_add(reach), extra, ..branch }
    }

    /// Each of the record's pointers.
    fn roots(&self) -> impl Iterator<Item = (DiskField, Branch)> + '_ {
        let mut next = Branch { depth: 0, first: self.skipped, extra: 0 };
        let fields = self.tiers.iter().flat_map(|tier| {
            (0..tier.pointers.repeats).map(|index| (tier.pointers.nth(index), tier.depth))
        });
        fields.map(move |(field, depth)| {
            let branch = Branch { depth, ..next };
            next = self.after(branch);
            (field, branch)
        })
    }

    /// The pointers in a branch's block that a node with `total` content blocks uses.
    fn children(
        &self,
        parent: Branch,
        total: u32,
    ) -> impl Iterator<Item = (DiskField, Branch)> + '_ {
        let first =
            Branch { depth: parent.depth - 1, first: parent.first, extra: parent.extra + 1 };
        let branches = std::iter::successors(Some(first), |branch| Some(self.after(*branch)));
        let fields = (0..self.in_block.repeats).map(|index| self.in_block.nth(index));
        fields.zip(branches).take_while(move |(_, branch)| branch.first < total)
    }

    /// How many pointer blocks a node with this many content blocks has.
    pub fn extra_for(&self, total: u32) -> usize {
        let beneath = |branch: Branch| {
            let data = total.saturating_sub(branch.first).min(self.reach(branch.depth));
            self.extra_beneath(branch.depth, data)
        };
        self.roots().map(|(_, branch)| beneath(branch)).sum()
    }

    /// The first position from `from` on whose content block needs a new pointer block.
    pub fn next_pointer_block(&self, from: u32) -> u32 {
        let first = self
            .roots()
            .find(|(_, branch)| branch.depth > 0)
            .map_or(u32::MAX, |(_, branch)| branch.first);
        first.saturating_add(from.saturating_sub(first).next_multiple_of(self.fan()))
    }

    /// Adds the blocks that a node's pointers lead to past its `total` content blocks. `record` is
    /// its offset and bytes. If the node has a fault already, they go to that.
    pub fn read_surplus(
        &self,
        store: &Store,
        geometry: &Geometry,
        record: (u64, &[u8]),
        total: u32,
        block_map: &mut BlockMap,
    ) -> Result<()> {
        let reaches_past = |branch: Branch| self.after(branch).first > total;
        let site_in = |(base, bytes): (u64, &[u8]), (field, branch): (DiskField, Branch)| {
            Some((field.at(base), field.get(bytes), branch))
                .filter(|(_, value, _)| *value != 0 && reaches_past(branch))
        };
        // Each comes with the topmost pointer above it that lies past the size, as that is to blame.
        let mut pending: Vec<_> =
            self.roots().filter_map(|root| Some((site_in(record, root)?, None))).collect();
        let mut surplus = Vec::new();
        let most = (store.len() / u64::from(geometry.block_size)).max(1 << 17) as usize;
        while let Some(((at, value, branch), top)) = pending.pop() {
            let top = top.or((branch.first >= total).then_some((at, value)));
            // A deep tree that leads back into itself would go on for far longer than the image.
            let block = if surplus.len() < most { geometry.block(value) } else { None };
            let Some(block) = block else {
                let (at, value) = top.unwrap_or((at, value));
                let flaw = Flaw::new(Code::BadPointer, at, "0, as it lies past the size", value);
                if block_map.fault.is_none() {
                    block_map.set_fault(flaw);
                }
                block_map
                    .fault
                    .iter_mut()
                    .for_each(|fault| fault.passed_over = surplus.len() + pending.len());
                return Ok(());
            };
            surplus.extend(top.map(|_| block));
            if branch.depth > 0 {
                let base = geometry.offset(block);
                let bytes = store.bytes(base, geometry.block_size as usize)?;
                let children = self.children(branch, u32::MAX);
                pending.extend(
                    children.filter_map(|child| Some((site_in((base, &bytes), child)?, top))),
                );
            }
        }
        surplus.sort_unstable();
        if let Some(fault) = &mut block_map.fault {
            fault.past_size = surplus;
        } else {
            block_map.surplus = surplus.len();
            block_map.extra.append(&mut surplus);
        }
        Ok(())
    }

    /// Adds to `block_map` until it has `total` content blocks. From the first bad pointer on, they
    /// go to its fault's stranded ones. Pointers past the total are never looked at.
    pub fn read(
        &self,
        store: &Store,
        geometry: &Geometry,
        record_offset: u64,
        total: u32,
        resolve: Resolve,
        block_map: &mut BlockMap,
    ) -> Result<()> {
        let mut reader = PointerReader { tree: self, store, geometry, total, resolve, block_map };
        let roots = || self.roots().take_while(|(_, branch)| branch.first < total);
        for (index, (field, branch)) in roots().enumerate() {
            let block = reader.follow(field, record_offset)?;
            // However large the size claims a tree to be, it is worth stepping over only to reach
            // a later one.
            if block.is_none() && branch.depth > 0 {
                let mut has_later = false;
                for (later, _) in roots().skip(index + 1) {
                    has_later |= geometry.block(later.read(store, record_offset)?).is_some();
                }
                if !has_later {
                    break;
                }
            }
            reader.descend(block, branch)?;
        }
        Ok(())
    }

    /// Where the pointer to a content block is stored. None beneath a pointer that is out of range.
    pub fn site(
        &self,
        store: &Store,
        geometry: &Geometry,
        record_offset: u64,
        position: u32,
    ) -> Result<Option<Site>> {
        let covers = |(_, branch): &(DiskField, Branch)| {
            (branch.first..self.after(*branch).first).contains(&position)
        };
        let mut step = self
            .roots()
            .find(covers)
            .map(|(field, branch)| (Site { field, base: record_offset }, branch));
        while let Some((site, branch)) = step.filter(|(_, branch)| branch.depth > 0) {
            let base = geometry.block(site.read(store)?).map(|block| geometry.offset(block));
            step = base
                .zip(self.children(branch, position + 1).last())
                .map(|(base, (field, child))| (Site { field, base }, child));
        }
        Ok(step.map(|(site, _)| site))
    }

    /// Where the pointers to the pointer blocks of a node with `total` content blocks are stored.
    pub fn extra_sites(
        &self,
        store: &Store,
        geometry: &Geometry,
        record_offset: u64,
        total: u32,
    ) -> Result<Vec<Site>> {
        let roots = self.roots().filter(|(_, branch)| branch.depth > 0 && branch.first < total);
        let mut pending: Vec<_> =
            roots.map(|(field, branch)| (Site { field, base: record_offset }, branch)).collect();
        let mut sites = Vec::new();
        while let Some((site, branch)) = pending.pop() {
            sites.push(site);
            if let Some(block) = geometry.block(site.read(store)?)
                && branch.depth > 1
            {
                let base = geometry.offset(block);
                pending.extend(
                    self.children(branch, total)
                        .map(|(field, child)| (Site { field, base }, child)),
                );
            }
        }
        Ok(sites)
    }

    fn block_of(block_map: &BlockMap, branch: Branch) -> Option<Block> {
        match branch.depth {
            _ if branch.first >= block_map.data.len() => None,
            0 => block_map.data.get(branch.first),
            _ => block_map.extra.get(branch.extra).copied(),
        }
    }

    /// Sets the record's own pointers. `encode` gives a block's value, and an unused one is 0.
    pub fn set_roots(
        &self,
        record: &mut [u8],
        block_map: &BlockMap,
        encode: impl Fn(Block) -> u32,
    ) {
        for (field, branch) in self.roots() {
            field.set(record, Self::block_of(block_map, branch).map_or(0, &encode));
        }
    }

    /// Writes the pointer blocks from those of the last kept block on, each after those beneath it.
    pub fn write(
        &self,
        store: &mut Store,
        geometry: &Geometry,
        block_map: &BlockMap,
        kept: u32,
    ) -> Result<()> {
        self.roots()
            .try_for_each(|(_, branch)| self.write_branch(store, geometry, block_map, kept, branch))
    }

    fn write_branch(
        &self,
        store: &mut Store,
        geometry: &Geometry,
        block_map: &BlockMap,
        kept: u32,
        branch: Branch,
    ) -> Result<()> {
        if branch.depth == 0 || self.after(branch).first < kept {
            return Ok(());
        }
        let Some(block) = Self::block_of(block_map, branch) else { return Ok(()) };
        let mut bytes = vec![0; geometry.block_size as usize];
        for (field, child) in self.children(branch, block_map.data.len()) {
            self.write_branch(store, geometry, block_map, kept, child)?;
            field.set(&mut bytes, Self::block_of(block_map, child).map_or(0, |block| block.0));
        }
        store.write(geometry.offset(block), &bytes)
    }
}

struct PointerReader<'a> {
    tree: &'a PointerTree<'a>,
    store: &'a Store,
    geometry: &'a Geometry,
    total: u32,
    resolve: Resolve<'a>,
    block_map: &'a mut BlockMap,
}

impl PointerReader<'_> {
    fn follow(&mut self, field: DiskField, base: u64) -> Result<Option<Block>> {
        match (self.resolve)(field.read(self.store, base)?, field.at(base)) {
            Ok(block) => return Ok(Some(block)),
            Err(flaw) if self.block_map.fault.is_none() => drop(self.block_map.set_fault(flaw)),
            Err(_) => {}
        }
        Ok(None)
    }

    fn descend(&mut self, block: Option<Block>, branch: Branch) -> Result<()> {
        if branch.depth == 0 {
            match (&mut self.block_map.fault, block) {
                (Some(fault), _) => fault.stranded.push(block),
                (None, Some(block)) => self.block_map.data.push(block),
                (None, None) => {}
            }
            return Ok(());
        }
        self.block_map.extra.extend(block);
        for (field, child) in self.tree.children(branch, self.total) {
            let found = match block {
                Some(block) => self.follow(field, self.geometry.offset(block))?,
                None => None,
            };
            self.descend(found, child)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::device::Memory;

    /// Two direct pointers, an indirect one and a doubly indirect one, with four to a block.
    const TREE: PointerTree = PointerTree {
        tiers: &[
            Tier { pointers: DiskField::le("direct", 0, 4).times(2), depth: 0 },
            Tier { pointers: DiskField::le("indirect", 8, 4), depth: 1 },
            Tier { pointers: DiskField::le("doubly indirect", 12, 4), depth: 2 },
        ],
        in_block: DiskField::le("pointer", 0, 4).times(4),
        skipped: 0,
    };

    #[test]
    fn a_file_that_grows_through_every_tier_reads_back_at_each_size() {
        let geometry = Geometry::new(0, 16, 1..200);
        let mut store = Store::new(Arc::new(Memory::default())).unwrap();
        let resolve =
            |value, at| geometry.block(value).ok_or(Flaw::new(Code::BadPointer, at, "", ""));
        let mut block_map = BlockMap::default();
        let mut pointer_blocks = Vec::new();
        for total in 1..=22 {
            block_map.data.push(Block(total * 2));
            block_map.extra = (100..).map(Block).take(TREE.extra_for(total)).collect();
            pointer_blocks.push(block_map.extra.len());
            TREE.write(&mut store, &geometry, &block_map, total - 1).unwrap();
            store
                .update::<16>(0, |record| TREE.set_roots(record, &block_map, |block| block.0))
                .unwrap();

            let mut found = BlockMap::default();
            TREE.read(&store, &geometry, 0, total, &resolve, &mut found).unwrap();
            assert!(found.fault.is_none() && found.data.blocks().eq(block_map.data.blocks()));
            assert_eq!(found.extra, block_map.extra);
        }
        assert_eq!(pointer_blocks[..11], [0, 0, 1, 1, 1, 1, 3, 3, 3, 3, 4]);
    }
}
