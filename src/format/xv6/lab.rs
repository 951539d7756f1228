//! Telling the file system lab from plain RISC-V, which has the same superblock.
//!
//! The two differ in what an inode's last two pointers mean. Each reading is followed, and the one
//! that agrees better with the sizes and the bitmap is taken.

use std::cmp::Ordering;

use super::Xv6;
use super::disk_layout::DiskLayout;
use super::inodes::SYMLINK;
use super::kernel::Kernel;
use super::superblock::Superblock;
use crate::device::Store;
use crate::error::Result;
use crate::format::codec::{Blocks, FreeSpace, Records};
use crate::format::definition::ambiguity;
use crate::format::{Address, Block, FileType, Record, RunSet};

pub const LAB: DiskLayout = DiskLayout::of(Kernel::Lab);
/// The lab and plain RISC-V agree on a file of up to this many blocks.
pub const COMMON_BLOCKS: u64 = LAB.inode.pointers[0] as u64;

pub struct Signs {
    /// None where the bytes cannot tell, and both readings give the same files.
    pub kernel: Option<Kernel>,
    pub has_symlinks: bool,
}

/// One reading of the inodes so far.
struct KernelReading {
    codec: Xv6,
    owned: RunSet,
    /// Pointers that are missing or wrong, and blocks that are claimed twice.
    faults: u64,
}

impl KernelReading {
    /// Returns how many pointers it followed, and whether the node is whole.
    fn add(&mut self, store: &Store, address: Address, size: u64) -> Result<(u64, bool)> {
        let codec = &self.codec;
        let needed = codec.geometry.blocks_for_bytes(size.min(LAB.largest_file()));
        let record = codec.record(store, address, &mut Vec::new())?;
        let layout =
            codec.block_map(store, &record.unwrap_or(Record::new(address, FileType::File)))?;
        let stranded = layout.fault.as_ref().map_or(&[][..], |fault| &fault.stranded);
        let later = stranded.iter().flatten().map(|block| block.0..block.0 + 1);
        let found = layout.data.len() + later.clone().count() as u32;
        self.faults += u64::from(needed.saturating_sub(found)) + u64::from(layout.fault.is_some());
        for run in layout.owned().chain(later) {
            self.faults +=
                self.owned.within(run.clone()).map(|twice| twice.len() as u64).sum::<u64>();
            self.owned.insert(run);
        }
        Ok((layout.pointers_followed(), layout.fault.is_none()))
    }

    fn misfit(&self, used: &RunSet) -> u64 {
        let [leaked, unmarked] = [used.without(&self.owned), self.owned.without(used)];
        self.faults + u64::from(leaked.count()) + u64::from(unmarked.count())
    }
}

/// Whether a block in use lists blocks in use, the first of which is full of the same. Only the lab has
/// such a tree, and its commonest bug is never to free one. The files need `needed` blocks.
fn has_leaked_tree(store: &Store, xv6: &Xv6, needed: u64) -> Result<bool> {
    const MOST_SEARCHED: usize = 1 << 12;
    let geometry = &xv6.geometry;
    let fan = geometry.block_size as usize / 4;
    let used = xv6.marks(store)?.used;
    let listed = |block: u32| -> Result<Option<Vec<u32>>> {
        let bytes = store.bytes(geometry.offset(Block(block)), 4 * fan)?;
        let mut numbers: Vec<u32> =
            bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word)).collect();
        numbers
            .truncate(numbers.iter().rposition(|number| *number != 0).map_or(0, |last| last + 1));
        Ok(Some(numbers).filter(|numbers| numbers.iter().all(|number| used.contains(*number))))
    };
    let has_leak = u64::from(used.count()) > needed + fan as u64;
    for block in used.runs().flatten().take(if has_leak { MOST_SEARCHED } else { 0 }) {
        if let Some(&[first, ..]) = listed(block)?.as_deref()
            && listed(first)?.is_some_and(|numbers| numbers.len() == fan)
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// With `is_named`, only the symlinks are looked for.
pub fn signs(store: &Store, superblock: Superblock, is_named: bool) -> Result<Signs> {
    let mut readings = [Kernel::RiscV, Kernel::Lab].map(|kernel| KernelReading {
        codec: Xv6::new(superblock.for_kernel(kernel)),
        owned: RunSet::default(),
        faults: 0,
    });
    let block = LAB.block_size;
    let (mut inodes, mut has_symlinks, mut may_differ) = (Vec::new(), false, false);
    readings[0].codec.scan_inodes(store, |address, inode| {
        has_symlinks |=
            LAB.inode.file_type().get(inode) == SYMLINK && LAB.inode.size().get(inode) <= block;
        may_differ |= (LAB.inode.pointers[0]..LAB.inode.pointer_count())
            .any(|index| LAB.inode.pointer(index).get(inode) != 0);
        inodes.push((address, LAB.inode.size().get(inode)));
    })?;
    if is_named {
        return Ok(Signs { kernel: None, has_symlinks });
    } else if !may_differ {
        let needed = inodes.iter().map(|(_, size)| size.div_ceil(block)).sum();
        let kernel = has_leaked_tree(store, &readings[0].codec, needed)?.then_some(Kernel::Lab);
        return Ok(Signs { kernel, has_symlinks });
    }
    // Only cross-links can lead to more pointers than this.
    let mut budget = 8 * (store.len() / block) + (1 << 20);
    let mut gives_two_files = false;
    for (address, size) in inodes {
        let (plain, is_whole) = readings[0].add(store, address, size)?;
        let (lab, is_whole_in_lab) = readings[1].add(store, address, size)?;
        gives_two_files |= size > COMMON_BLOCKS * block && is_whole && is_whole_in_lab;
        let Some(left) = budget.checked_sub(plain + lab) else { break };
        budget = left;
    }
    let used = readings[0].codec.marks(store)?.used;
    let kernel = match readings[0].misfit(&used).cmp(&readings[1].misfit(&used)) {
        Ordering::Less => Some(Kernel::RiscV),
        Ordering::Greater => Some(Kernel::Lab),
        Ordering::Equal if gives_two_files => {
            let option = |kernel: Kernel| (kernel.name().into(), kernel.description().into());
            return Err(ambiguity("xv6", &[Kernel::RiscV, Kernel::Lab].map(option)));
        }
        Ordering::Equal => None,
    };
    Ok(Signs { kernel, has_symlinks })
}
