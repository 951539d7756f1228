//! The regions of a changed layout: where the stored numbers put them, and what lies between them.
//!
//! One wrong number also leaves a gap between two regions. So a gap is a swap area only if two
//! things speak for it, or the user does.

use std::ops::Range;

use super::disk_layout::{After, DiskLayout, Swap};
use super::field_order::FieldRole;
use super::kernel::LONGEST_LOG;
use super::superblock::{FIRST_REGION, Superblock, bitmap_blocks, read_numbers};
use crate::device::{Extent, Store};
use crate::error::Result;
use crate::format::Bitmap;

/// In blocks. Any small number may be the length of the last run of blocks in use.
const SMALLEST_SWAP: u64 = 8;

impl Superblock {
    /// For a changed layout. None if the stored numbers make no sense in it.
    pub fn of_changed(store: &Store, layout: DiskLayout) -> Result<Option<Self>> {
        let stored = Self::read(store, DiskLayout { swap: None, ..layout })?;
        let numbers = read_numbers(store, layout.block_size)?;
        let spare: Vec<u64> =
            layout.order.spare().map(|index| numbers[index]).filter(|number| *number > 0).collect();
        let gaps = Gaps { store, stored, spare, named: layout.swap };
        let after_bitmap = gaps.after_bitmap()?;
        if stored.offset(after_bitmap.end) > store.len() {
            return Ok(None);
        }
        let after_data = gaps.after_data(after_bitmap.end)?;
        let data = after_bitmap.end..after_data.start;
        let inodes_end = stored.inode_start + stored.inodes / layout.inodes_per_block() + 1;
        let all = [
            (After::Data, after_data),
            (After::Bitmap, after_bitmap),
            (After::Superblock, FIRST_REGION..stored.log_start),
            (After::Log, stored.log().end..stored.inode_start),
            (After::Inodes, inodes_end..stored.bitmap_start),
        ];
        let swap =
            all.into_iter().find(|(after, gap)| !gap.is_empty() && gaps.is_swap(*after, gap));
        let swap = swap.map(|(after, gap)| Swap { blocks: gap.end - gap.start, after });
        let found = Self {
            layout: DiskLayout { swap, ..layout },
            data_blocks: data.end.saturating_sub(data.start),
            is_audited: false,
            ..stored
        };
        let is_size_right =
            found.offset(found.size) <= store.len() || found.data_blocks == stored.data_blocks;
        Ok((found.is_usable() && is_size_right && gaps.has_no_inode_past_the_last()?)
            .then_some(found))
    }

    /// Gives the swap area's fields their names.
    pub fn with_swap_fields(mut self, store: &Store) -> Result<Self> {
        let (numbers, swap) = (read_numbers(store, self.layout.block_size)?, self.swap());
        if swap.is_empty() {
            return Ok(self);
        }
        for (role, value) in
            [(FieldRole::SwapBlocks, swap.end - swap.start), (FieldRole::SwapStart, swap.start)]
        {
            let order = self.layout.order;
            let is_it = |index: &usize| {
                numbers[*index] == value && order.position(FieldRole::SwapBlocks) != Some(*index)
            };
            if let Some(index) = order.spare().find(is_it) {
                self.layout.order = order.with(index, role);
            }
        }
        Ok(self)
    }
}

struct Gaps<'a> {
    store: &'a Store,
    stored: Superblock,
    /// The superblock's other numbers.
    spare: Vec<u64>,
    named: Option<Swap>,
}

impl Gaps<'_> {
    fn named(&self, after: After) -> Option<u64> {
        self.named.filter(|swap| swap.after == after).map(|swap| swap.blocks)
    }

    /// How many of its start and its length are in the superblock.
    fn fields_for(&self, gap: &Range<u64>) -> usize {
        [gap.start, gap.end - gap.start].iter().filter(|number| self.spare.contains(number)).count()
    }

    fn is_swap(&self, after: After, gap: &Range<u64>) -> bool {
        let stored = &self.stored;
        let is_borne_out = match after {
            After::Bitmap | After::Data => return true,
            _ if !stored.layout.kernel.has_log_in_front() => return false,
            After::Superblock => stored.log().end == stored.inode_start,
            After::Log => gap.end.saturating_sub(stored.log_start) > LONGEST_LOG,
            After::Inodes => false,
        };
        is_borne_out || self.fields_for(gap) > 0 || self.named(after).is_some()
    }

    /// It ends where the data starts. Every mkfs gives the root the first block of the data.
    fn after_bitmap(&self) -> Result<Range<u64>> {
        let Superblock { size, bitmap_start, layout, .. } = self.stored;
        let usual = bitmap_start + bitmap_blocks(size, layout.block_size);
        if let Some(blocks) = self.named(After::Bitmap) {
            return Ok(usual..usual + blocks);
        }
        let counted = self.stored.data().start;
        Ok(match self.stored.root_block(self.store)?.unwrap_or(counted) {
            // Some mkfs round the bitmap properly.
            root if root + 1 == usual && size.is_multiple_of(8 * layout.block_size) => root..root,
            root if root > usual && (root == counted || self.fields_for(&(usual..root)) > 0) => {
                usual..root
            }
            _ => usual..usual,
        })
    }

    /// It starts where the data ends.
    fn after_data(&self, data_start: u64) -> Result<Range<u64>> {
        let Superblock { size, data_blocks, layout, bitmap_start, .. } = self.stored;
        let end = self.stored.data().end;
        if let Some(blocks) = self.named(After::Data) {
            return Ok(size.saturating_sub(blocks)..size);
        } else if !layout.kernel.has_log_in_front() || self.stored.offset(size) > self.store.len() {
            return Ok(end..end);
        }
        let counted = data_start + data_blocks;
        let stated = self.spare.iter().flat_map(|number| [*number, size.saturating_sub(*number)]);
        let mut starts = [counted]
            .into_iter()
            .chain(stated)
            .filter(|start| (data_start + 1..=size.saturating_sub(SMALLEST_SWAP)).contains(start))
            .peekable();
        if starts.peek().is_none() {
            return Ok(end..end);
        }
        let marks =
            Bitmap::bits(self.stored.offset(bitmap_start), 0).marks(self.store, size as u32)?;
        let marked = marks.used.runs().next_back().filter(|run| u64::from(run.end) == size);
        let signs = |start: u64| {
            let is_marked = marked.as_ref().is_some_and(|run| u64::from(run.start) == start);
            self.fields_for(&(start..size)) + usize::from(start == counted) + usize::from(is_marked)
        };
        Ok(starts.find(|start| signs(*start) >= 2).unwrap_or(size)..size)
    }

    /// An inode in use there shows that the count is wrong.
    fn has_no_inode_past_the_last(&self) -> Result<bool> {
        let Superblock { layout, inodes, inode_start, .. } = self.stored;
        let next = self.stored.offset(inode_start) + layout.inode_offset(inodes as u32);
        let has_room = !inodes.is_multiple_of(layout.inodes_per_block());
        Ok(!has_room
            || self.store.is_blank(Extent { offset: next, len: layout.inode.len as u64 })?)
    }
}
