//! The superblock: reading one, making one out from the rest, and choosing one for a new image.

use std::cmp::Reverse;
use std::ops::Range;

use super::inodes::{INODE_LEN, ROOT, SLOT_LEN, first_block_of_directory, starts_directory};
use super::variant::{Kernel, USUAL_INODES, Wish};
use crate::device::Store;
use crate::error::{Result, fail};
use crate::finding::{Code, Flaw};
use crate::format::{Field, Request, Shown, Structure};
use crate::text::{byte_size, count};

pub const MAGIC_NUMBER: u64 = 0x1020_3040;
const MAGIC: Field = Field::le("magic", 0, 4).shown(Shown::Hex);
const NUMBERS: usize = 7;

/// The fields that follow any magic. The older kernels have only the first three or four.
const fn numbers(start: usize) -> [Field; NUMBERS] {
    [
        Field::le("size in blocks", start, 4),
        Field::le("data blocks (nblocks)", start + 4, 4),
        Field::le("inodes (ninodes)", start + 8, 4),
        Field::le("log blocks (nlog)", start + 12, 4),
        Field::le("first log block (logstart)", start + 16, 4),
        Field::le("first inode block (inodestart)", start + 20, 4),
        Field::le("first bitmap block (bmapstart)", start + 24, 4),
    ]
}

const WITHOUT_MAGIC: Structure = Structure { name: "superblock", len: 28, fields: &numbers(0) };
const WITH_MAGIC: Structure = Structure {
    name: "superblock",
    len: 32,
    fields: &{
        let [size, data, inodes, log, log_start, inode_start, bitmap_start] = numbers(4);
        [MAGIC, size, data, inodes, log, log_start, inode_start, bitmap_start]
    },
};

/// An entry has 16 bits for its inode.
pub const MOST_INODES: u64 = 1 << 16;
/// The boot block and the superblock come before it.
const FIRST_REGION: u64 = 2;

pub fn has_magic(store: &Store) -> Result<bool> {
    Ok(MAGIC.read(store, Kernel::RiscV.block_size())? == MAGIC_NUMBER)
}

/// Positions and lengths are in blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    pub kernel: Kernel,
    pub size: u64,
    data_blocks: u64,
    pub inodes: u64,
    log_blocks: u64,
    log_start: u64,
    pub inode_start: u64,
    pub bitmap_start: u64,
}

impl Superblock {
    /// As mkfs lays it out: each table gets a block too many where its division is exact.
    fn laid_out(kernel: Kernel, size: u64, inodes: u64, log_blocks: u64) -> Self {
        let in_front = kernel.has_log_in_front();
        let inode_start = FIRST_REGION + if in_front { log_blocks } else { 0 };
        let bitmap_start = inode_start + inodes * INODE_LEN as u64 / kernel.block_size() + 1;
        let data_start = bitmap_start + size / (8 * kernel.block_size()) + 1;
        let log_start = if in_front { FIRST_REGION } else { size.saturating_sub(log_blocks) };
        let data_blocks = (if in_front { size } else { log_start }).saturating_sub(data_start);
        Self { kernel, size, data_blocks, inodes, log_blocks, log_start, inode_start, bitmap_start }
    }

    pub fn for_kernel(self, kernel: Kernel) -> Self {
        Self { kernel, ..self }
    }

    pub fn structure(&self) -> &'static Structure {
        if self.kernel.is_risc_v() { &WITH_MAGIC } else { &WITHOUT_MAGIC }
    }

    /// How many numbers this kernel's superblock has, the magic included.
    pub fn field_count(&self) -> usize {
        match self.kernel {
            Kernel::NoLog => 3,
            Kernel::TailLog => 4,
            _ => self.structure().fields.len(),
        }
    }

    pub fn offset(&self, block: u64) -> u64 {
        block * self.kernel.block_size()
    }

    pub fn log(&self) -> Range<u64> {
        self.log_start..self.log_start + self.log_blocks
    }

    pub fn data(&self) -> Range<u64> {
        let end = if self.kernel.has_log_in_front() { self.size } else { self.log_start };
        end.saturating_sub(self.data_blocks)..end
    }

    /// Each field with what it should hold.
    fn values(&self) -> impl Iterator<Item = (Field, u64)> + use<> {
        let starts = [self.log_start, self.inode_start, self.bitmap_start];
        let starts = if self.kernel.has_log_in_front() { starts } else { [0; 3] };
        let magic = self.kernel.is_risc_v().then_some(MAGIC_NUMBER);
        let counts = [self.size, self.data_blocks, self.inodes, self.log_blocks];
        self.structure().fields.iter().copied().zip(magic.into_iter().chain(counts).chain(starts))
    }

    /// What the stored numbers would mean to this kernel, sensible or not.
    pub fn read(store: &Store, kernel: Kernel) -> Result<Self> {
        let bytes = store.array::<32>(kernel.block_size())?;
        let [size, data_blocks, inodes, log_blocks, log_start, inode_start, bitmap_start] =
            numbers(if kernel.is_risc_v() { MAGIC.len } else { 0 }).map(|field| field.get(&bytes));
        Ok(match kernel {
            _ if kernel.has_log_in_front() => Self {
                kernel,
                size,
                data_blocks,
                inodes,
                log_blocks,
                log_start,
                inode_start,
                bitmap_start,
            },
            Kernel::NoLog => Self { data_blocks, ..Self::laid_out(kernel, size, inodes, 0) },
            _ => Self { data_blocks, ..Self::laid_out(kernel, size, inodes, log_blocks) },
        })
    }

    /// Whether the regions come in order, and each has room for what it holds.
    pub fn is_usable(&self) -> bool {
        let room = |blocks: Range<u64>| self.offset(blocks.end.saturating_sub(blocks.start));
        let log_fits = match self.kernel {
            Kernel::NoLog => true,
            Kernel::TailLog => self.log_blocks > 0,
            _ => self.log_start >= FIRST_REGION && self.log().end <= self.inode_start,
        };
        log_fits
            && self.inodes > u64::from(ROOT.0)
            && (1..self.size).contains(&self.data_blocks)
            && self.bitmap_start < self.data().start
            && room(self.inode_start..self.bitmap_start) >= self.inodes * INODE_LEN as u64
            && room(self.bitmap_start..self.data().start) * 8 >= self.size
    }

    /// Whether it is stored just so, and leaves no more room unused than some mkfs does.
    pub fn adds_up(&self, store: &Store) -> Result<bool> {
        let usual = Self::laid_out(self.kernel, self.size, self.inodes, self.log_blocks);
        let bitmap_len = |block: &Self| block.data().start.saturating_sub(block.bitmap_start);
        Ok(self.is_usable()
            && self.audit(store)?.is_empty()
            && self.inode_start == usual.inode_start
            && self.bitmap_start <= usual.bitmap_start
            && bitmap_len(self) <= bitmap_len(&usual))
    }

    /// Whether inode 1 is a directory that starts with `.`, and the bitmap starts with used blocks.
    fn leads_to_root(&self, store: &Store) -> Result<bool> {
        let inode = self.offset(self.inode_start) + u64::from(ROOT.0) * INODE_LEN as u64;
        let first = first_block_of_directory(&store.array(inode)?);
        let Some(first) = first.filter(|first| self.data().contains(first)) else {
            return Ok(false);
        };
        let marks = store.array::<1>(self.offset(self.bitmap_start))?[0];
        Ok(starts_directory(&store.array(self.offset(first))?, ROOT) && marks & 0x1f == 0x1f)
    }

    /// The superblock that the rest of the image bears out, if that leaves no doubt. At least
    /// `fewest_right` of the stored numbers must agree with it.
    pub fn infer(store: &Store, kernels: &[Kernel], fewest_right: usize) -> Result<Option<Self>> {
        let mut found = Vec::new();
        for &kernel in kernels {
            for candidate in Self::read(store, kernel)?.mendings(store.len()) {
                if !candidate.is_usable() || !candidate.leads_to_root(store)? {
                    continue;
                }
                let bytes = store.array::<32>(kernel.block_size())?;
                let is_right =
                    |(field, value): &(Field, u64)| *value > 0 && field.get(&bytes) == *value;
                let right = candidate.values().filter(is_right).count();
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
    fn mendings(&self, image_len: u64) -> Vec<Self> {
        let kernel = self.kernel;
        let per_block = kernel.block_size() / INODE_LEN as u64;
        let bitmap_blocks = self.size / (8 * kernel.block_size()) + 1;
        let tables = self.size.saturating_sub(self.data_blocks + self.log_blocks + FIRST_REGION);
        let implied_inodes = tables.saturating_sub(bitmap_blocks + 1) * per_block;
        let implied_log = self
            .size
            .saturating_sub(self.data_blocks + bitmap_blocks + FIRST_REGION)
            .saturating_sub(self.inodes / per_block + 1);
        // The root bears out the length of a log in front of it. One at the end had 10 blocks at first.
        let logs =
            [self.log_blocks, if kernel.has_log_in_front() { implied_log } else { 10 }, 30, 31];
        let mut all = Vec::new();
        for size in [self.size, (image_len / kernel.block_size()).min(u32::MAX.into())] {
            for inodes in [self.inodes, implied_inodes, USUAL_INODES] {
                let logs = logs.iter().map(|log| if kernel == Kernel::NoLog { 0 } else { *log });
                all.extend(logs.map(|log| Self::laid_out(kernel, size, inodes, log)));
            }
        }
        all
    }

    /// Where the stored superblock differs from this one.
    pub fn audit(&self, store: &Store) -> Result<Vec<Flaw>> {
        let base = self.offset(1);
        let stored = store.array::<32>(base)?;
        let flaw = |(field, right): (Field, u64)| {
            let expected = format!("{} as the {}", field.show(&right.to_le_bytes()), field.name);
            Flaw::new(
                Code::BadSuperblock,
                field.at(base),
                expected,
                field.show(field.bytes(&stored)),
            )
        };
        Ok(self.values().filter(|(field, right)| field.get(&stored) != *right).map(flaw).collect())
    }

    pub fn write(&self, store: &mut Store) -> Result<()> {
        store.update::<32>(self.offset(1), |bytes| {
            self.values().for_each(|(field, value)| field.set(bytes, value))
        })
    }

    /// The usual geometry if the content fits it, and else a quarter more than the content needs.
    pub fn plan(Wish { kernel, log }: Wish, request: &Request) -> Result<Self> {
        let block = kernel.block_size();
        request.require_block_size(&format!("xv6:{}", kernel.name()), block as u32)?;
        let directories =
            request.directories.iter().map(|entries| (u64::from(*entries) + 2) * SLOT_LEN as u64);
        let with_pointers = |size: u64| {
            let blocks = size.min(kernel.largest_file()).div_ceil(block);
            blocks + kernel.pointers().extra_for(blocks as u32) as u64
        };
        let data =
            request.files.iter().copied().chain(directories).map(with_pointers).sum::<u64>().max(1);
        // Inode 0 is never used.
        let nodes = request.nodes() + 1;
        let inodes = match request.inodes.map(u64::from) {
            Some(asked @ 2..=MOST_INODES) => asked,
            Some(asked) => {
                fail!(InvalidInput, "xv6 has from 2 to {MOST_INODES} inodes, not {asked}")
            }
            None if nodes <= USUAL_INODES => USUAL_INODES,
            None => (nodes + nodes / 4).min(MOST_INODES),
        };
        let sized = |size| Self::laid_out(kernel, size, inodes, log);
        let holding = |data: u64| {
            let rest = data + FIRST_REGION + log + inodes * INODE_LEN as u64 / block + 1;
            rest + rest / (8 * block - 1) + 1
        };
        let size = match request.size {
            Some(bytes) => bytes / block,
            None if sized(kernel.usual().blocks).data_blocks >= data => kernel.usual().blocks,
            None => holding(data + data / 4),
        };
        if size > u32::MAX.into() {
            fail!(
                InvalidInput,
                "an xv6 image has at most {} blocks and this one needs {size}",
                u32::MAX
            );
        } else if sized(size).data_blocks == 0 {
            fail!(
                NoSpace,
                "this xv6 image needs at least {} and --size gives it {}; a size without a unit is in bytes",
                byte_size(holding(data) * block),
                count(request.size.unwrap_or(0), "byte")
            );
        }
        Ok(sized(size))
    }
}
