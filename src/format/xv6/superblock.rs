//! Reads, checks and writes the superblock. If it is damaged, its numbers are worked out from the
//! rest of the image.

use std::cmp::Reverse;
use std::ops::Range;

use super::describe::superblock_field;
use super::disk_layout::{After, DiskLayout};
use super::field_order::{FieldRole, MOST_FIELDS, Numbers};
use super::inodes::{DIRECTORY, ROOT, starts_directory};
use super::kernel::{Kernel, USUAL_INODES};
use super::words::RequestedLayout;
use crate::device::Store;
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::DiskField;

pub const MAGIC_NUMBER: u64 = 0x1020_3040;
/// An entry has 16 bits for its inode.
pub const MOST_INODES: u64 = 1 << 16;
/// The boot block and the superblock come before it.
pub const FIRST_REGION: u64 = 2;

pub fn read_numbers(store: &Store, block_size: u64) -> Result<Numbers> {
    let bytes = store.array::<{ 4 * MOST_FIELDS }>(block_size)?;
    Ok(std::array::from_fn(|index| superblock_field(index, FieldRole::Other).get(&bytes)))
}

/// As mkfs has it: a block too many where the division is exact.
pub fn bitmap_blocks(size: u64, block_size: u64) -> u64 {
    size / (8 * block_size) + 1
}

/// Positions and lengths are in blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    pub layout: DiskLayout,
    pub size: u64,
    pub data_blocks: u64,
    pub inodes: u64,
    pub log_blocks: u64,
    pub log_start: u64,
    pub inode_start: u64,
    pub bitmap_start: u64,
    /// False where we do not know the mkfs well enough to call a stored number wrong.
    pub is_audited: bool,
}

impl Superblock {
    /// As mkfs lays it out: each table gets a block too many where its division is exact.
    pub fn laid_out(layout: DiskLayout, size: u64, inodes: u64, log_blocks: u64) -> Self {
        let (in_front, swap) = (layout.kernel.has_log_in_front(), |after| layout.swap_after(after));
        let first = FIRST_REGION + swap(After::Superblock);
        let inode_start = first + if in_front { log_blocks } else { 0 } + swap(After::Log);
        let bitmap_start =
            inode_start + inodes / layout.inodes_per_block() + 1 + swap(After::Inodes);
        let data_start =
            bitmap_start + bitmap_blocks(size, layout.block_size) + swap(After::Bitmap);
        let log_start = if in_front { first } else { size.saturating_sub(log_blocks) };
        let data_end = if in_front { size.saturating_sub(swap(After::Data)) } else { log_start };
        let data_blocks = data_end.saturating_sub(data_start);
        Self {
            layout,
            size,
            data_blocks,
            inodes,
            log_blocks,
            log_start,
            inode_start,
            bitmap_start,
            is_audited: true,
        }
    }

    /// For a kernel that has the same superblock.
    pub fn for_kernel(self, kernel: Kernel) -> Self {
        Self { layout: DiskLayout::of(kernel), ..self }
    }

    /// What follows `xv6:` to name its layout.
    pub fn words(&self) -> String {
        RequestedLayout { layout: self.layout, log: self.log_blocks }.spell()
    }

    pub fn offset(&self, block: u64) -> u64 {
        block * self.layout.block_size
    }

    pub fn log(&self) -> Range<u64> {
        self.log_start..self.log_start + self.log_blocks
    }

    pub fn data(&self) -> Range<u64> {
        let end = if self.layout.kernel.has_log_in_front() { self.size } else { self.log_start };
        let end = end.saturating_sub(self.layout.swap_after(After::Data));
        end.saturating_sub(self.data_blocks)..end
    }

    /// Empty if there is none.
    pub fn swap(&self) -> Range<u64> {
        let Some(swap) = self.layout.swap else { return 0..0 };
        let end = match swap.after {
            After::Superblock => self.log_start,
            After::Log => self.inode_start,
            After::Inodes => self.bitmap_start,
            After::Bitmap => self.data().start,
            After::Data => self.size,
        };
        end.saturating_sub(swap.blocks)..end
    }

    /// Each field with what it should hold.
    pub fn values(&self) -> Vec<(DiskField, u64)> {
        if !self.is_audited {
            return Vec::new();
        }
        let start = |block: u64| if self.layout.kernel.has_log_in_front() { block } else { 0 };
        let value = |role: FieldRole| {
            Some(match role {
                FieldRole::Magic => MAGIC_NUMBER,
                FieldRole::Size => self.size,
                FieldRole::DataBlocks => self.data_blocks,
                FieldRole::Inodes => self.inodes,
                FieldRole::LogBlocks => self.log_blocks,
                FieldRole::LogStart => start(self.log_start),
                FieldRole::InodeStart => start(self.inode_start),
                FieldRole::BitmapStart => start(self.bitmap_start),
                FieldRole::SwapBlocks => self.swap().end - self.swap().start,
                FieldRole::SwapStart => self.swap().start,
                FieldRole::Other => return None,
            })
        };
        let order = self.layout.stored_order();
        let roles = order.roles().iter().enumerate();
        roles
            .filter_map(|(index, role)| Some((superblock_field(index, *role), value(*role)?)))
            .collect()
    }

    /// What the stored numbers would mean in this layout, sensible or not.
    pub fn read(store: &Store, layout: DiskLayout) -> Result<Self> {
        let numbers = read_numbers(store, layout.block_size)?;
        let get = |role| layout.order.position(role).map_or(0, |index| numbers[index]);
        let usual = Self::laid_out(
            layout,
            get(FieldRole::Size),
            get(FieldRole::Inodes),
            get(FieldRole::LogBlocks),
        );
        let stored = Self { data_blocks: get(FieldRole::DataBlocks), ..usual };
        if !layout.kernel.has_log_in_front() {
            return Ok(stored);
        }
        Ok(Self {
            log_start: get(FieldRole::LogStart),
            inode_start: get(FieldRole::InodeStart),
            bitmap_start: get(FieldRole::BitmapStart),
            ..stored
        })
    }

    /// Whether the regions come in order, and each has room for what it holds.
    pub fn is_usable(&self) -> bool {
        let room = |blocks: Range<u64>| self.offset(blocks.end.saturating_sub(blocks.start));
        let log_fits = match self.layout.kernel {
            Kernel::NoLog => true,
            Kernel::TailLog => self.log_blocks > 0,
            _ => self.log_start >= FIRST_REGION && self.log().end <= self.inode_start,
        };
        log_fits
            && self.inodes > u64::from(ROOT.0)
            && (1..self.size).contains(&self.data_blocks)
            && self.bitmap_start < self.data().start
            && self.bitmap_start.saturating_sub(self.inode_start) * self.layout.inodes_per_block()
                >= self.inodes
            && room(self.bitmap_start..self.data().start) * 8 >= self.size
    }

    /// Whether it is stored just so, and leaves no more room unused than some mkfs does.
    pub fn adds_up(&self, store: &Store) -> Result<bool> {
        let usual = Self::laid_out(self.layout, self.size, self.inodes, self.log_blocks);
        let bitmap_len = |block: &Self| block.data().start.saturating_sub(block.bitmap_start);
        Ok(self.is_usable()
            && self.audit(store)?.is_empty()
            && self.inode_start == usual.inode_start
            && self.bitmap_start <= usual.bitmap_start
            && bitmap_len(self) <= bitmap_len(&usual))
    }

    /// The first block of inode 1, if that is a directory and the block starts with `.`.
    pub fn root_block(&self, store: &Store) -> Result<Option<u64>> {
        let DiskLayout { inode, entry, .. } = self.layout;
        let root = self.offset(self.inode_start) + self.layout.inode_offset(ROOT.0);
        let first = inode.pointer(0).read(store, root)?;
        let is_root = inode.file_type().read(store, root)? == DIRECTORY
            && starts_directory(store, &entry, self.offset(first), ROOT)?;
        Ok(is_root.then_some(first))
    }

    /// Whether the root is there, and the bitmap starts with used blocks.
    fn leads_to_root(&self, store: &Store) -> Result<bool> {
        let marks = store.array::<1>(self.offset(self.bitmap_start))?[0];
        Ok(self.root_block(store)?.is_some_and(|first| self.data().contains(&first))
            && marks & 0x1f == 0x1f)
    }

    /// The superblock that agrees with the rest of the image, if that leaves no doubt. At least
    /// `fewest_right` of the stored numbers must agree with it.
    pub fn infer(
        store: &Store,
        layouts: &[DiskLayout],
        fewest_right: usize,
    ) -> Result<Option<Self>> {
        let mut found = Vec::new();
        for &layout in layouts {
            let kernel = layout.kernel;
            for candidate in Self::read(store, layout)?.corrections(store.len()) {
                if !candidate.is_usable() || !candidate.leads_to_root(store)? {
                    continue;
                }
                let bytes = store.array::<{ 4 * MOST_FIELDS }>(layout.block_size)?;
                let is_right =
                    |(field, value): &(DiskField, u64)| *value > 0 && field.get(&bytes) == *value;
                let right = candidate.values().into_iter().filter(is_right).count();
                // Nothing but the numbers tells a log at the end from free blocks.
                let least = fewest_right.max(if kernel.has_log_in_front() { 0 } else { 2 });
                let fills_the_file = candidate.offset(candidate.size) == store.len();
                let is_usual = [
                    candidate.inodes == USUAL_INODES,
                    candidate.log_blocks == kernel.usual().log,
                    candidate.log_blocks < kernel.usual().log,
                ];
                let wrong = candidate.audit(store)?.len();
                let rank = (Reverse(wrong), right, fills_the_file, is_usual);
                found.extend((right >= least).then_some((rank, candidate)));
            }
        }
        let best = found.iter().map(|(rank, _)| *rank).max();
        found.retain(|(rank, _)| Some(*rank) == best);
        let first = found.first().map(|(_, candidate)| *candidate);
        Ok(first.filter(|first| found.iter().all(|(_, other)| other == first)))
    }

    /// Each of the three free numbers is as stored, as the other fields imply, or as usual.
    fn corrections(&self, image_len: u64) -> Vec<Self> {
        let (layout, kernel) = (self.layout, self.layout.kernel);
        let per_block = layout.inodes_per_block();
        let bitmap_blocks = bitmap_blocks(self.size, layout.block_size);
        let tables = self.size.saturating_sub(self.data_blocks + self.log_blocks + FIRST_REGION);
        let implied_inodes = tables.saturating_sub(bitmap_blocks + 1) * per_block;
        let implied_log = self
            .size
            .saturating_sub(self.data_blocks + bitmap_blocks + FIRST_REGION)
            .saturating_sub(self.inodes / per_block + 1);
        // The place of the root confirms the length of a log in front of it. One at the end had 10 blocks at first.
        let logs =
            [self.log_blocks, if kernel.has_log_in_front() { implied_log } else { 10 }, 30, 31];
        let mut all = Vec::new();
        for size in [self.size, (image_len / layout.block_size).min(u32::MAX.into())] {
            for inodes in [self.inodes, implied_inodes, USUAL_INODES] {
                let logs = logs.iter().map(|log| if kernel == Kernel::NoLog { 0 } else { *log });
                all.extend(logs.map(|log| Self::laid_out(layout, size, inodes, log)));
            }
        }
        all
    }

    /// Where the stored superblock differs from this one.
    pub fn audit(&self, store: &Store) -> Result<Vec<Flaw>> {
        let base = self.offset(1);
        let stored = store.array::<{ 4 * MOST_FIELDS }>(base)?;
        let flaw = |(field, right): (DiskField, u64)| {
            let expected = format!("{} as the {}", field.show(&right.to_le_bytes()), field.name);
            Flaw::new(
                Code::BadSuperblock,
                field.at(base),
                expected,
                field.show(field.bytes(&stored)),
            )
        };
        Ok(self
            .values()
            .into_iter()
            .filter(|(field, right)| field.get(&stored) != *right)
            .map(flaw)
            .collect())
    }

    pub fn write(&self, store: &mut Store) -> Result<()> {
        store.update::<{ 4 * MOST_FIELDS }>(self.offset(1), |bytes| {
            self.values().into_iter().for_each(|(field, value)| field.set(bytes, value))
        })
    }
}
