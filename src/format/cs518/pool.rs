//! Double indirection: the blocks of a file that lie past its extent.
//!
//! A layout's extra blocks are its pointer blocks in the order of first use: a top block, its
//! 128 leaves, the second top block, its leaves.

use super::extents::EXTENT_DATA;
use super::fields::{BLOCK_LEN, DOUBLE, INODE_LEN, POINTER};
use super::{Cs518, inode_offset};
use crate::device::Store;
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::{Block, Codec, Layout, Record};

const FAN: u32 = POINTER.repeats as u32;
pub const MOST_POOL_DATA: u32 = DOUBLE.repeats as u32 * FAN * FAN;

pub fn pointer_blocks_for(data_blocks: u32) -> usize {
    let pooled = data_blocks.saturating_sub(EXTENT_DATA);
    (pooled.div_ceil(FAN) + pooled.div_ceil(FAN * FAN)) as usize
}

fn top_index(top: u32) -> usize {
    (top * (FAN + 1)) as usize
}

fn leaf_index(leaf: u32) -> usize {
    (leaf + leaf / FAN + 1) as usize
}

pub fn set_top_pointers(inode: &mut [u8; INODE_LEN], layout: &Layout) {
    for top in 0..DOUBLE.repeats {
        DOUBLE
            .nth(top)
            .set(inode, layout.extra.get(top_index(top as u32)).map_or(0, |block| block.0));
    }
}

fn pointer_block(blocks: impl Iterator<Item = Block>) -> [u8; BLOCK_LEN] {
    let mut bytes = [0; BLOCK_LEN];
    bytes
        .chunks_mut(POINTER.len)
        .zip(blocks)
        .for_each(|(pointer, block)| POINTER.set(pointer, block.0));
    bytes
}

impl Cs518 {
    /// Appends the pool blocks that the size needs. Pointers past the size are stale by design.
    pub(super) fn read_pool(
        &self,
        store: &Store,
        record: &Record,
        layout: &mut Layout,
    ) -> Result<()> {
        let in_image = u64::from(self.pool)
            ..(store.len() / BLOCK_LEN as u64).min(self.geometry.blocks.end.into());
        let follow = |layout: &mut Layout, at: Option<u64>| -> Result<Option<Block>> {
            let Some(at) = at else { return Ok(None) };
            let pointer = POINTER.read(store, at)?;
            if !in_image.contains(&pointer) && layout.fault.is_none() {
                let code = if pointer == 0 { Code::ChainShort } else { Code::BadPointer };
                let expected = format!(
                    "a pool block, from {} to the image's end, for a size of {}",
                    self.pool, record.size
                );
                layout.set_fault(Flaw::new(code, at, expected, pointer));
            }
            Ok(in_image.contains(&pointer).then_some(Block(pointer as u32)))
        };
        let slot = |block: Option<Block>, index: u32| {
            block.map(|block| POINTER.nth((index % FAN) as usize).at(self.geometry.offset(block)))
        };
        let (mut top, mut leaf) = (None, None);
        for index in 0..self.blocks_for(record).saturating_sub(EXTENT_DATA) {
            if index % (FAN * FAN) == 0 {
                top = follow(
                    layout,
                    Some(DOUBLE.nth((index / FAN / FAN) as usize).at(inode_offset(record.address))),
                )?;
                if top.is_none() {
                    break;
                }
                layout.extra.extend(top);
            }
            if index % FAN == 0 {
                leaf = follow(layout, slot(top, index / FAN))?;
                layout.extra.extend(leaf);
            }
            let block = follow(layout, slot(leaf, index))?;
            match &mut layout.fault {
                Some(fault) => fault.stranded.push(block),
                None => block.into_iter().for_each(|block| layout.data.push(block)),
            }
        }
        Ok(())
    }

    /// Writes the leaves from the one that holds the last kept block on, then their top blocks.
    pub(super) fn write_pool(&self, store: &mut Store, layout: &Layout, kept: u32) -> Result<()> {
        let leaves = layout.data.len().saturating_sub(EXTENT_DATA).div_ceil(FAN);
        let first_leaf = kept.saturating_sub(EXTENT_DATA + 1) / FAN;
        let mut write = |index: usize, bytes: [u8; BLOCK_LEN]| match layout.extra.get(index) {
            Some(block) => store.write(self.geometry.offset(*block), &bytes),
            None => Ok(()),
        };
        for leaf in first_leaf..leaves {
            let start = EXTENT_DATA + leaf * FAN;
            write(
                leaf_index(leaf),
                pointer_block(layout.data.slice(start..start + FAN).flatten().map(Block)),
            )?;
        }
        for top in first_leaf / FAN..leaves.div_ceil(FAN) {
            write(
                top_index(top),
                pointer_block(layout.extra.iter().skip(top_index(top) + 1).copied()),
            )?;
        }
        Ok(())
    }
}
