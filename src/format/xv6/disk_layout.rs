//! All that a kernel's fs.h decides, as data. Offsets and lengths are in bytes.

use std::ops::Range;

use super::field_order::{FieldOrder, FieldRole};
use super::kernel::Kernel;
use crate::error::{Result, fail};
use crate::format::pointers::Tier;
use crate::format::{Constants, DiskField, Limits, Shown};

pub const BLOCK_SIZES: [u64; 5] = [512, 1024, 2048, 4096, 8192];
pub const INODE_LENS: Range<usize> = 16..513;
pub const ENTRY_LENS: [usize; 6] = [8, 16, 32, 64, 128, 256];
pub const POINTER_LEN: usize = 4;
pub const DEEPEST: usize = 3;
/// It keeps the words for a layout short.
pub const MOST_INDIRECT: usize = 32;

pub const LAB: DiskLayout = DiskLayout::of(Kernel::Lab);
/// The lab and plain RISC-V agree on a file of up to this many blocks.
pub const COMMON_BLOCKS: u64 = LAB.inode.pointers[0] as u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiskLayout {
    /// The kernel whose order of regions and conventions it has.
    pub kernel: Kernel,
    pub block_size: u64,
    pub order: FieldOrder,
    pub inode: InodeShape,
    pub entry: EntryShape,
    pub swap: Option<Swap>,
    pub symlinks: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InodeShape {
    pub len: usize,
    pub type_at: usize,
    pub links_at: usize,
    pub size_at: usize,
    pub pointers_at: usize,
    /// How many pointers have each depth up to [`DEEPEST`]. The shallower ones come first.
    pub pointers: [usize; 4],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryShape {
    pub len: usize,
    pub inode_at: usize,
    pub name_at: usize,
    pub name_len: usize,
}

/// Blocks of the image that are not the filesystem's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Swap {
    pub blocks: u64,
    pub after: After,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum After {
    Superblock,
    Log,
    Inodes,
    Bitmap,
    Data,
}

impl After {
    pub const ALL: [Self; 5] =
        [Self::Superblock, Self::Log, Self::Inodes, Self::Bitmap, Self::Data];

    pub fn word(self) -> &'static str {
        ["superblock", "log", "inodes", "bitmap", "data"][self as usize]
    }
}

impl DiskLayout {
    pub const fn of(kernel: Kernel) -> Self {
        let is_lab = matches!(kernel, Kernel::Lab);
        Self {
            kernel,
            block_size: if kernel.is_risc_v() { 1024 } else { 512 },
            order: FieldOrder::of(kernel),
            inode: InodeShape {
                len: 64,
                type_at: 0,
                links_at: 6,
                size_at: 8,
                pointers_at: 12,
                pointers: if is_lab { [11, 1, 1, 0] } else { [12, 1, 0, 0] },
            },
            entry: EntryShape { len: 16, inode_at: 0, name_at: 2, name_len: 14 },
            swap: None,
            symlinks: is_lab,
        }
    }

    pub fn stock(&self) -> Self {
        Self::of(self.kernel)
    }

    pub fn is_stock(&self) -> bool {
        *self == self.stock()
    }

    /// Whether type 4 can be a symlink. The two halves of the lab can be done apart.
    pub fn reads_symlinks(&self) -> bool {
        self.symlinks || self.kernel.is_risc_v()
    }

    pub fn inodes_per_block(&self) -> u64 {
        self.block_size / self.inode.len as u64
    }

    /// From the start of the table. No inode crosses the end of a block.
    pub fn inode_offset(&self, number: u32) -> u64 {
        let (len, per_block) = (self.inode.len as u64, self.inodes_per_block());
        u64::from(number) / per_block * self.block_size + u64::from(number) % per_block * len
    }

    pub fn swap_after(&self, after: After) -> u64 {
        self.swap.filter(|swap| swap.after == after).map_or(0, |swap| swap.blocks)
    }

    /// The content blocks beneath one pointer.
    pub const fn reach(&self, depth: usize) -> u64 {
        (self.block_size / POINTER_LEN as u64).pow(depth as u32)
    }

    pub const fn largest_file(&self) -> u64 {
        let (mut blocks, mut depth) = (0, 0);
        while depth <= DEEPEST {
            blocks += self.inode.pointers[depth] as u64 * self.reach(depth);
            depth += 1;
        }
        let countable = u32::MAX as u64 / self.block_size;
        self.block_size * if blocks < countable { blocks } else { countable }
    }

    pub const fn limits(&self) -> Limits {
        self.limits_up_to(self.largest_file())
    }

    /// A directory is as large as a file can be.
    pub const fn limits_up_to(&self, max_file: u64) -> Limits {
        let entries = (max_file / self.entry.len as u64) as u32 - 2;
        Limits {
            root_entries: entries,
            dir_entries: entries,
            max_links: i16::MAX as u32,
            max_target: super::symlinks::STORED_LEN as u64 - 1,
            symlinks: self.symlinks,
            devices: self.inode.has_device_numbers(),
            has_size_choice: true,
            ..Limits::plain("xv6", self.entry.name_len, max_file)
        }
    }

    /// Every layout must pass this before it is used.
    pub fn check(&self) -> Result<()> {
        if !BLOCK_SIZES.contains(&self.block_size) {
            fail!(InvalidInput, "bsize is a power of two from 512 to 8192");
        }
        self.check_regions()?;
        self.inode.check()?;
        self.entry.check()
    }

    fn check_regions(&self) -> Result<()> {
        let (own, kernel) = (FieldOrder::of(self.kernel), self.kernel.name());
        let times =
            |role: &FieldRole| self.order.roles().iter().filter(|known| *known == role).count();
        for role in FieldOrder::of(Kernel::RiscV).roles() {
            let is_optional = matches!(role, FieldRole::Magic | FieldRole::DataBlocks);
            match (times(role), own.position(*role).is_some()) {
                (2.., _) => fail!(InvalidInput, "sb names {} twice", role.word()),
                _ if is_optional => {}
                (0, true) => fail!(InvalidInput, "sb lacks {}, which {kernel} needs", role.word()),
                (1, false) => fail!(InvalidInput, "sb has {}, which {kernel} lacks", role.word()),
                _ => {}
            }
        }
        if !self.kernel.has_log_in_front()
            && self.swap.is_some_and(|swap| swap.after != After::Bitmap)
        {
            fail!(InvalidInput, "in {kernel}, a swap area needs swap-after=bitmap");
        }
        Ok(())
    }
}

pub fn pointers_in(block: &[u8]) -> impl Iterator<Item = u64> + '_ {
    block.as_chunks().0.iter().map(|pointer| u32::from_le_bytes(*pointer).into())
}

fn span(field: &DiskField) -> Range<usize> {
    field.offset..field.offset + field.len * field.repeats
}

/// Fails unless the fields lie apart, inside `len` bytes.
fn check_places(structure: &str, len: usize, fields: &[DiskField]) -> Result<()> {
    for (index, field) in fields.iter().enumerate() {
        let Range { start, end } = span(field);
        let overlaps = |other: &&DiskField| start < span(other).end && other.offset < end;
        if end > len {
            fail!(
                InvalidInput,
                "{structure} has {len} bytes, and its {} ends at {end}",
                field.name
            );
        } else if let Some(other) = fields[..index].iter().find(overlaps) {
            fail!(InvalidInput, "{structure}'s {} overlaps its {}", field.name, other.name);
        }
    }
    Ok(())
}

/// The rest of a structure, in pieces of four bytes where they are aligned, and else of two or one.
fn other_fields(len: usize, known: &[DiskField]) -> Vec<DiskField> {
    let is_free = |at: usize| at < len && !known.iter().any(|field| span(field).contains(&at));
    let (mut fields, mut at) = (Vec::new(), 0usize);
    while at < len {
        let fits = |width: &usize| at.is_multiple_of(*width) && (at..at + width).all(is_free);
        let width = [4, 2, 1].into_iter().find(fits);
        fields
            .extend(width.map(|width| DiskField::le("unknown field", at, width).shown(Shown::Hex)));
        at += width.unwrap_or(1);
    }
    fields
}

impl InodeShape {
    pub const fn file_type(&self) -> DiskField {
        const TYPES: Constants = Constants::Values(&[(1, "T_DIR"), (2, "T_FILE"), (3, "T_DEVICE")]);
        DiskField::le("type", self.type_at, 2).shown(Shown::Signed).with_constants(&TYPES)
    }

    pub const fn links(&self) -> DiskField {
        DiskField::le("link count", self.links_at, 2).shown(Shown::Signed)
    }

    pub const fn size(&self) -> DiskField {
        DiskField::le("size", self.size_at, 4).holding_size()
    }

    /// Counting through all depths.
    pub const fn pointer(&self, index: usize) -> DiskField {
        DiskField::le("pointer", self.pointers_at + index * POINTER_LEN, POINTER_LEN)
    }

    /// They follow the type, unless another field has taken their place.
    const fn has_device_numbers(&self) -> bool {
        const fn is_clear(at: usize, type_at: usize) -> bool {
            at < type_at || at >= type_at + 6
        }
        is_clear(self.links_at, self.type_at)
            && is_clear(self.size_at, self.type_at)
            && is_clear(self.pointers_at, self.type_at)
            && self.type_at + 6 <= self.len
    }

    pub fn device_numbers(&self) -> Option<[DiskField; 2]> {
        let field = |name, place: usize| DiskField::le(name, self.type_at + place, 2);
        self.has_device_numbers().then(|| [field("major", 2), field("minor", 4)])
    }

    pub fn pointer_count(&self) -> usize {
        self.pointers.iter().sum()
    }

    /// Of each pointer, in order.
    pub fn depths(&self) -> impl Iterator<Item = usize> + use<> {
        let counts = self.pointers;
        (0..=DEEPEST).flat_map(move |depth| std::iter::repeat_n(depth, counts[depth]))
    }

    pub fn with_pointer(mut self, depth: usize) -> Self {
        self.pointers[depth] += 1;
        self
    }

    /// Whether the two differ only in that the other has further pointers.
    pub fn is_start_of(&self, other: &Self) -> bool {
        Self { pointers: other.pointers, ..*self } == *other
            && self.depths().eq(other.depths().take(self.pointer_count()))
    }

    pub fn tiers(&self) -> Vec<Tier> {
        const NAMES: [&str; DEEPEST + 1] = [
            "direct pointer",
            "indirect pointer",
            "doubly indirect pointer",
            "triply indirect pointer",
        ];
        let tier = |depth: usize| {
            let first = self.pointer(self.pointers[..depth].iter().sum());
            let pointers = DiskField { name: NAMES[depth], ..first }.times(self.pointers[depth]);
            Tier { pointers, depth: depth as u32 }
        };
        (0..=DEEPEST).filter(|depth| self.pointers[*depth] > 0).map(tier).collect()
    }

    fn needed_fields(&self) -> [DiskField; 4] {
        let pointers = DiskField { name: "list of pointers", ..self.pointer(0) };
        [self.file_type(), self.links(), self.size(), pointers.times(self.pointer_count())]
    }

    /// Those whose meaning we do not know. The device numbers are not among them.
    pub fn other_fields(&self) -> Vec<DiskField> {
        let known =
            self.needed_fields().into_iter().chain(self.device_numbers().into_iter().flatten());
        other_fields(self.len, &known.collect::<Vec<_>>())
    }

    pub fn fields(&self) -> Vec<DiskField> {
        let mut fields = vec![self.file_type(), self.links(), self.size()];
        fields.extend(self.device_numbers().into_iter().flatten());
        fields.extend(self.tiers().iter().map(|tier| tier.pointers));
        fields.extend(self.other_fields());
        fields.sort_by_key(|field| field.offset);
        fields
    }

    pub fn check(&self) -> Result<()> {
        if !INODE_LENS.contains(&self.len) {
            fail!(InvalidInput, "an inode has from 16 to 512 bytes");
        } else if self.pointers[0] == 0 {
            fail!(InvalidInput, "an inode needs a direct pointer");
        } else if self.pointer_count() - self.pointers[0] > MOST_INDIRECT {
            fail!(
                InvalidInput,
                "an inode has at most {MOST_INDIRECT} pointers that are not direct"
            );
        }
        check_places("the inode", self.len, &self.needed_fields())
    }
}

impl EntryShape {
    pub const fn inode(&self) -> DiskField {
        DiskField::le("inode", self.inode_at, 2)
    }

    pub const fn name(&self) -> DiskField {
        DiskField::text("name", self.name_at, self.name_len)
    }

    pub fn has_other_fields(&self) -> bool {
        self.len > self.inode().len + self.name_len
    }

    pub fn other_fields(&self) -> Vec<DiskField> {
        other_fields(self.len, &[self.inode(), self.name()])
    }

    pub fn fields(&self) -> Vec<DiskField> {
        let mut fields = [vec![self.inode(), self.name()], self.other_fields()].concat();
        fields.sort_by_key(|field| field.offset);
        fields
    }

    pub fn check(&self) -> Result<()> {
        if !ENTRY_LENS.contains(&self.len) {
            fail!(
                InvalidInput,
                "an entry's size is a power of two from 8 to 256, not {}",
                self.len
            );
        } else if self.name_len < "..".len() {
            fail!(InvalidInput, "dirsiz is at least 2");
        }
        check_places("the entry", self.len, &[self.inode(), self.name()])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_five_kernels_have_their_largest_files_and_no_unknown_field() {
        let layouts = Kernel::ALL.map(DiskLayout::of);
        assert_eq!(
            layouts.map(|layout| layout.largest_file()),
            [274_432, 67_382_272, 71_680, 71_680, 71_680]
        );
        assert!(
            layouts
                .iter()
                .all(|layout| layout.check().is_ok() && layout.inode.other_fields().is_empty())
        );
    }

    #[test]
    fn an_inode_that_does_not_divide_the_block_leaves_its_end_unused() {
        let stock = DiskLayout::of(Kernel::X86);
        let layout = DiskLayout { inode: InodeShape { len: 68, ..stock.inode }, ..stock };
        assert_eq!([6, 7, 8].map(|number| layout.inode_offset(number)), [408, 512, 580]);
    }
}
