//! Decides quickly whether an image with a stock superblock has anything unusual. If not, the
//! search for a changed layout is skipped.

use super::super::Xv6;
use super::super::inodes::{DEVICE, DIRECTORY, ROOT, SYMLINK};
use super::super::superblock::read_numbers;
use crate::device::Store;
use crate::error::Result;
use crate::format::{Address, dot_spacing};

/// A layout holds for all files, so a few of the largest are enough to look into.
const MOST_FOLLOWED: usize = 8;

pub struct QuickCheck {
    /// Nothing in it is unlike the stock layout.
    pub is_plain: bool,
    /// The blocks of the largest file.
    pub most_blocks: u64,
}

pub(in super::super) fn quick_check(store: &Store, xv6: &Xv6) -> Result<QuickCheck> {
    let layout = xv6.superblock.layout;
    let shape = layout.inode;
    // The first block beneath each pointer.
    let mut firsts = vec![0];
    shape.depths().for_each(|depth| firsts.push(firsts[firsts.len() - 1] + layout.reach(depth)));
    let last_type = if layout.kernel.is_risc_v() { SYMLINK } else { DEVICE };
    let mut is_plain = true;
    let mut largest: Vec<(u32, Address)> = Vec::new();
    xv6.scan_inodes(store, |address, inode| {
        let (number, size) = (shape.file_type().get(inode), shape.size().get(inode));
        let is_used = |index: usize| shape.pointer(index).get(inode) != 0;
        is_plain &= (DIRECTORY..=last_type).contains(&number)
            && shape.links().get(inode) > 0
            && size <= xv6.largest_file
            && (0..firsts.len() - 1)
                .all(|index| is_used(index) == (firsts[index] * layout.block_size < size));
        if size
            > largest.get(MOST_FOLLOWED - 1).map_or(0, |(blocks, _)| u64::from(*blocks))
                * layout.block_size
        {
            let blocks = xv6.geometry.blocks_for_bytes(size);
            largest
                .insert(largest.partition_point(|(other, _)| *other >= blocks), (blocks, address));
            largest.truncate(MOST_FOLLOWED);
        }
    })?;
    for (blocks, address) in &largest {
        is_plain = is_plain && ends_in_content(store, xv6, *address, *blocks)?;
    }
    Ok(QuickCheck {
        is_plain: is_plain && has_plain_superblock_and_root(store, xv6)?,
        most_blocks: largest.first().map_or(0, |(blocks, _)| u64::from(*blocks)),
    })
}

/// With fewer direct pointers, what we take for a file's last block may list just one other.
fn ends_in_content(store: &Store, xv6: &Xv6, address: Address, blocks: u32) -> Result<bool> {
    let Some(site) = xv6.site(store, address, blocks - 1)? else { return Ok(false) };
    let Some(last) = xv6.geometry.block(site.read(store)?) else { return Ok(false) };
    let start = u64::from_le_bytes(store.array(xv6.geometry.offset(last))?);
    Ok(blocks == 1 || xv6.geometry.block(start).is_none())
}

fn has_plain_superblock_and_root(store: &Store, xv6: &Xv6) -> Result<bool> {
    let (superblock, layout) = (&xv6.superblock, xv6.superblock.layout);
    let numbers = read_numbers(store, layout.block_size)?;
    let first = layout.inode.pointer(0).get(&xv6.inode(store, ROOT)?);
    let dots = store.array::<64>(superblock.offset(first))?;
    Ok(layout.order.spare().all(|index| numbers[index] == 0)
        && superblock.adds_up(store)?
        && dot_spacing(&dots) == Some((layout.entry.name_at, layout.entry.len)))
}
