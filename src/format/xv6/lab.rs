//! Telling the file system lab from plain RISC-V, which has the same superblock. The two differ in
//! what an inode's last two pointers mean.

use std::cmp::Reverse;

use super::Xv6;
use super::disk_layout::DiskLayout;
use super::kernel::Kernel;
use super::search::LayoutFit;
use super::superblock::Superblock;
use crate::device::Store;
use crate::error::Result;
use crate::format::codec::Pointers;
use crate::format::ranking::{RankedReading, Ranking};

/// None where the bytes cannot tell, and both readings give the same files.
pub fn kernel_of(store: &Store, superblock: Superblock) -> Result<Option<Kernel>> {
    let plain = LayoutFit::of(store, superblock.for_kernel(Kernel::RiscV))?;
    let xv6 = Xv6::new(plain.superblock);
    let lab = DiskLayout::of(Kernel::Lab).inode;
    let mut may_differ = false;
    xv6.scan_inodes(store, |_, inode| {
        may_differ |=
            (lab.pointers[0]..lab.pointer_count()).any(|at| lab.pointer(at).get(inode) != 0);
    })?;
    if !may_differ {
        // Only the lab has a doubly indirect tree, and its commonest bug is never to free one.
        let has_tree = xv6.lost_trees(store, &plain.lost)?.iter().any(|tree| tree.depth == 2);
        return Ok(has_tree.then_some(Kernel::Lab));
    } else if plain.own_faults() == 0 && plain.lost.is_empty() {
        return Ok(Some(Kernel::RiscV));
    }
    let readings = vec![plain, LayoutFit::of(store, superblock.for_kernel(Kernel::Lab))?];
    let mut ranking = Ranking::new(store, readings)?;
    ranking.keep_closer_than(1);
    // A file that is broken in both is more nearly whole in the right one.
    let shortfall = |RankedReading { reading, .. }: &RankedReading<LayoutFit>| {
        (reading.lost.count(), Reverse(reading.content_blocks))
    };
    ranking.rule_out(|one, all| all.iter().any(|other| shortfall(other) < shortfall(one)));
    Ok(match &ranking.decide(store, "xv6")?[..] {
        [only] => Some(only.layout().kernel),
        _ => None,
    })
}
