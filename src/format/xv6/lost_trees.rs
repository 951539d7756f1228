//! Finds the trees of pointer blocks among lost blocks.
//!
//! A pointer block holds only zeros and distinct block numbers. Content may do that too: each
//! block of the lab's `bigfile` holds just its own index. So a block with one number counts only as
//! the last child of another, or if it names a pointer block or the very next block.

use std::cmp::Reverse;

use super::disk_layout::{DEEPEST, pointers_in};
use crate::device::Store;
use crate::error::Result;
use crate::format::codec::LostTree;
use crate::format::{Block, Geometry, RunSet};

/// At most this many lost blocks are tried as the top of a tree.
const MOST_TRIED: usize = 1 << 18;
/// At most this many pointers are followed, which is enough for a lost file of 4 GiB.
const MOST_FOLLOWED: usize = 1 << 23;

struct TreeSearch<'a> {
    store: &'a Store,
    geometry: &'a Geometry,
    lost: &'a RunSet,
    followed: usize,
}

pub fn find(store: &Store, geometry: &Geometry, lost: &RunSet) -> Result<Vec<LostTree>> {
    let mut search = TreeSearch { store, geometry, lost, followed: 0 };
    let (mut trees, mut in_trees) = (Vec::new(), RunSet::default());
    let mut tried = 0;
    for top in lost.runs().flatten().map(Block) {
        if tried == MOST_TRIED || search.followed > MOST_FOLLOWED {
            break;
        } else if in_trees.contains(top.0) {
            continue;
        }
        tried += 1;
        if let Some(tree) = search.deepest_tree(top)? {
            tree.blocks.runs().for_each(|run| in_trees.insert(run));
            trees.push(tree);
        }
    }
    // A tree whose top has a higher number than its branches is found after them.
    trees.sort_by_key(|tree| Reverse(tree.blocks.count()));
    let mut taken = RunSet::default();
    trees.retain(|tree| {
        let is_apart = tree.blocks.runs().all(|run| taken.within(run).next().is_none());
        if is_apart {
            tree.blocks.runs().for_each(|run| taken.insert(run));
        }
        is_apart
    });
    Ok(trees)
}

impl TreeSearch<'_> {
    /// The blocks that a pointer block names. Empty for any other block.
    fn children(&mut self, block: Block) -> Result<Vec<Block>> {
        let at = self.geometry.offset(block);
        let is_possible = |number: u64| number == 0 || self.geometry.block(number).is_some();
        if !pointers_in(&self.store.array::<8>(at)?).all(is_possible) {
            return Ok(Vec::new());
        }
        let bytes = self.store.bytes(at, self.geometry.block_size as usize)?;
        let used = pointers_in(&bytes).filter(|number| *number != 0);
        let children: Option<Vec<Block>> = used.map(|number| self.geometry.block(number)).collect();
        self.followed += children.as_ref().map_or(0, Vec::len);
        Ok(children.unwrap_or_default())
    }

    fn deepest_tree(&mut self, top: Block) -> Result<Option<LostTree>> {
        let children = self.children(top)?;
        let is_likely = match children[..] {
            [] => false,
            [only] => {
                only == top.next() || self.lost.contains(only.0) && self.children(only)?.len() > 1
            }
            _ => true,
        };
        if !is_likely {
            return Ok(None);
        }
        for depth in (1..=DEEPEST).rev() {
            let blocks = RunSet::from(top.0..top.0 + 1);
            let mut tree = LostTree { top, depth, blocks, pointer_blocks: 1 };
            if self.add(&mut tree, &mut RunSet::from(top.0..top.0 + 1), &children, depth - 1)? {
                return Ok(Some(tree));
            }
        }
        Ok(None)
    }

    /// Adds the children of one pointer block, if each is the top of a tree of that depth. `named`
    /// has the blocks that have been met, lost or not: a kernel may have freed only the content.
    fn add(
        &mut self,
        tree: &mut LostTree,
        named: &mut RunSet,
        children: &[Block],
        depth: usize,
    ) -> Result<bool> {
        for (index, &Block(child)) in children.iter().enumerate() {
            if named.contains(child) || depth > 0 && !self.lost.contains(child) {
                return Ok(false);
            }
            named.insert(child..child + 1);
            if self.lost.contains(child) {
                tree.blocks.insert(child..child + 1);
            }
            if depth > 0 {
                let beneath = self.children(Block(child))?;
                let fewest = if index + 1 == children.len() { 1 } else { 2 };
                if beneath.len() < fewest || !self.add(tree, named, &beneath, depth - 1)? {
                    return Ok(false);
                }
                tree.pointer_blocks += 1;
            }
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::device::Memory;

    /// Each tree's top, depth and number of blocks, when blocks 10 to 19 are lost.
    fn trees(blocks: &[(u64, &[u32])]) -> Vec<(u32, usize, u32)> {
        let mut store = Store::new(Arc::new(Memory::default())).unwrap();
        for (block, numbers) in blocks {
            let bytes: Vec<u8> = numbers.iter().flat_map(|number| number.to_le_bytes()).collect();
            store.write(16 * block, &bytes).unwrap();
        }
        let found = find(&store, &Geometry::new(0, 16, 5..99), &(10..20).into()).unwrap();
        found.iter().map(|tree| (tree.top.0, tree.depth, tree.blocks.count())).collect()
    }

    #[test]
    fn a_tree_is_found_whole_wherever_its_top_lies() {
        assert_eq!(trees(&[(10, &[11, 14]), (11, &[12, 13]), (14, &[15])]), [(10, 2, 6)]);
        assert_eq!(trees(&[(19, &[11, 14]), (11, &[12, 13]), (14, &[15])]), [(19, 2, 6)]);
    }

    #[test]
    fn pointer_blocks_whose_content_was_freed_are_one_tree() {
        assert_eq!(trees(&[(10, &[11, 12]), (11, &[50, 51]), (12, &[52])]), [(10, 2, 3)]);
    }

    #[test]
    fn content_that_holds_one_number_is_no_tree() {
        assert_eq!(trees(&[(12, &[15]), (13, &[16])]), []);
        assert_eq!(trees(&[(10, &[12, 13]), (12, &[15]), (13, &[16])]), [(10, 1, 3)]);
    }
}
