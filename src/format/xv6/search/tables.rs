//! Finds the blocks at which the inode table and the bitmap may start, without knowing what the
//! superblock's fields mean.

use std::ops::Range;

use foldhash::HashMap;

use super::super::disk_layout::{BLOCK_SIZES, DiskLayout, INODE_LENS, InodeShape};
use super::super::field_order::Numbers;
use super::super::inodes::{Inode, scan_table};
use super::super::kernel::{Kernel, USUAL_INODES};
use super::super::superblock::{FIRST_REGION, MOST_INODES, Superblock, read_numbers};
use crate::device::{Store, is_blank};
use crate::error::Result;

const MOST_FOUND: usize = 24;
/// The root's type is its first field that is not zero, or has at most this many bytes before it.
const MOST_BEFORE_TYPE: usize = 32;
/// A sample has this many inodes of each pattern of zeros, so that it has files of every depth.
const MOST_ALIKE: u32 = 8;
const LARGEST_SAMPLE: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tables {
    pub block_size: u64,
    /// Those in block 1.
    pub numbers: Numbers,
    pub inode_start: u64,
    pub inode_len: usize,
    pub bitmap_start: u64,
    pub image_blocks: u64,
}

pub fn find(store: &Store, known: Option<Superblock>) -> Result<Vec<Tables>> {
    let mut found = Vec::new();
    for block_size in BLOCK_SIZES {
        let (numbers, image_blocks) = (read_numbers(store, block_size)?, store.len() / block_size);
        // One of the superblock's numbers may be wrong, in which case it was inferred from the
        // rest.
        let known = known.filter(|known| known.layout.block_size == block_size);
        let mut starts: Vec<u64> =
            known.iter().flat_map(|known| [known.inode_start, known.bitmap_start]).collect();
        starts
            .extend(numbers.iter().filter(|number| (FIRST_REGION..image_blocks).contains(number)));
        starts.extend((starts.len() >= 2).then_some(FIRST_REGION));
        starts.sort_unstable();
        starts.dedup();
        for &inode_start in &starts {
            for inode_len in inode_lens(&store.array::<1024>(inode_start * block_size)?) {
                // The older kernels work the bitmap's place out from their third number.
                let implied = inode_start + numbers[2] / (block_size / inode_len as u64) + 1;
                let implied = if inode_start == FIRST_REGION { Some(implied) } else { None };
                for bitmap_start in
                    starts.iter().copied().filter(|start| Some(*start) != implied).chain(implied)
                {
                    let tables = Tables {
                        block_size,
                        numbers,
                        inode_start,
                        inode_len,
                        bitmap_start,
                        image_blocks,
                    };
                    if bitmap_start > inode_start
                        && found.len() < MOST_FOUND
                        && tables.has_bitmap(store)?
                    {
                        found.push(tables);
                    }
                }
            }
        }
    }
    Ok(found)
}

/// Inode 0 is blank and inode 1 is the root. If the root has been wiped, inode 2 shows first.
fn inode_lens(table: &[u8]) -> Vec<usize> {
    let Some(first) = table.iter().position(|byte| *byte != 0) else { return Vec::new() };
    let near = (first.saturating_sub(MOST_BEFORE_TYPE)..=first).rev();
    let mut lens: Vec<usize> =
        near.chain([first / 2]).filter(|len| len % 4 == 0 && INODE_LENS.contains(len)).collect();
    lens.sort_by_key(|len| (std::cmp::Reverse(len.is_power_of_two()), std::cmp::Reverse(*len)));
    lens.dedup();
    lens
}

impl Tables {
    /// Every block up to the bitmap is marked used. A fault may have cleared a few.
    fn has_bitmap(&self, store: &Store) -> Result<bool> {
        let bits = (self.bitmap_start + 1).min(256) as usize;
        let bytes = store.array::<32>(self.bitmap_start * self.block_size)?;
        let set = (0..bits).filter(|bit| bytes[bit / 8] >> (bit % 8) & 1 == 1).count();
        Ok(10 * set >= 7 * bits)
    }

    /// The blocks that a pointer may name.
    pub fn data(&self) -> Range<u64> {
        self.bitmap_start + 1..self.image_blocks
    }

    pub fn block(&self, store: &Store, number: u64) -> Result<Vec<u8>> {
        store.bytes(number * self.block_size, self.block_size as usize)
    }

    /// All that is known of the layout so far, and the rest as that kernel has it.
    pub fn layout(&self, kernel: Kernel) -> DiskLayout {
        let stock = DiskLayout::of(kernel);
        DiskLayout {
            block_size: self.block_size,
            inode: InodeShape { len: self.inode_len, ..stock.inode },
            ..stock
        }
    }

    /// Which of these numbers counts the inodes. They fill the blocks up to the bitmap, or up to a swap
    /// area whose length is another of them.
    pub fn inode_count(&self, indices: impl Iterator<Item = usize> + Clone) -> Option<usize> {
        let (numbers, per_block) = (self.numbers, self.layout(Kernel::X86).inodes_per_block());
        let room = self.bitmap_start - self.inode_start;
        let fills = |index: usize, room: u64| {
            numbers[index] > FIRST_REGION
                && [numbers[index] / per_block + 1, numbers[index].div_ceil(per_block)]
                    .contains(&room)
        };
        let is_before_swap = |index: &usize| {
            indices
                .clone()
                .any(|swap| swap != *index && fills(*index, room.saturating_sub(numbers[swap])))
        };
        // With a swap area, the size or another number may fill the room by chance.
        let fitting = indices.clone().filter(|index| fills(*index, room) || is_before_swap(index));
        fitting.min_by_key(|index| (numbers[*index] != USUAL_INODES, !fills(*index, room)))
    }

    /// The root, and then some other inodes that are not blank.
    pub fn sample(&self, store: &Store) -> Result<Vec<Inode>> {
        let layout = self.layout(Kernel::X86);
        let room = self.bitmap_start - self.inode_start;
        // A swap area may follow the inodes.
        let count = self.inode_count(0..self.numbers.len()).map(|index| self.numbers[index]);
        let count = count.unwrap_or(room * layout.inodes_per_block()).min(MOST_INODES);
        let (mut sample, mut seen) = (Vec::new(), HashMap::<u128, u32>::default());
        scan_table(store, &layout, self.inode_start, count as u32, |address, inode| {
            if sample.len() < LARGEST_SAMPLE && (address.0 == 1 || !is_blank(inode)) {
                let pattern =
                    inode.chunks(4).fold(0, |bits, word| bits << 1 | u128::from(word != [0; 4]));
                let alike = seen.entry(pattern).or_default();
                *alike += 1;
                sample.extend((*alike <= MOST_ALIKE).then(|| Inode::from_slice(inode)));
            }
        })?;
        Ok(sample)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_byte_of_a_table_that_is_not_zero_bounds_its_inodes() {
        let starting_at = |first: usize| inode_lens(&[vec![0; first], vec![1]].concat());
        assert_eq!(starting_at(128)[..3], [128, 64, 124]);
        assert!(starting_at(68).contains(&68) && starting_at(68).contains(&64));
        assert!(starting_at(3).is_empty() && inode_lens(&[0; 1024]).is_empty());
    }
}
