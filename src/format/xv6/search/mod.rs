//! Working a changed layout out from the image. `docs/maintainers/detection.md` gives the rules.
//!
//! Each step offers a few candidates from a small sample: `tables` where the inodes and the bitmap
//! lie, `inode_shape` and `entry_shape` the two structures, and `roles` the superblock's fields.
//! `fit` then reads the whole image with each, and this file says what counts as proof.
//! `memo` keeps the results of the steps.

mod entry_shape;
mod fit;
mod inode_shape;
mod memo;
mod quick_check;
mod roles;
mod tables;

pub(super) use fit::LayoutFit;
pub(super) use memo::SearchMemo;
pub(super) use quick_check::quick_check;

use super::Xv6;
use super::disk_layout::{DiskLayout, InodeShape};
use super::kernel::Kernel;
use super::superblock::Superblock;
use crate::device::Store;
use crate::error::Result;
use crate::format::codec::Pointers;
use crate::format::ranking::{RankedReading, Ranking};

/// How many candidates are tried on the whole image.
const MOST_TRIED: usize = 12;

pub struct FoundLayout {
    pub superblock: Superblock,
    /// Others that fit as well and give the same files.
    pub rivals: Vec<Superblock>,
}

/// `known` is among them.
fn rank(
    store: &Store,
    known: Option<Superblock>,
    memo: &mut SearchMemo,
) -> Result<Ranking<LayoutFit>> {
    let mut candidates = Vec::from_iter(known);
    for tables in tables::find(store, known)? {
        for found in memo.candidates(store, tables)? {
            if candidates.len() < MOST_TRIED
                && !candidates.iter().any(|other| other.layout == found.layout)
            {
                candidates.push(found);
            }
        }
    }
    let mut fits = candidates
        .into_iter()
        .map(|candidate| memo.fit(store, candidate))
        .collect::<Result<Vec<_>>>()?;
    // Of equal fits, take the one that assumes least. A swap area that the image confirms must not
    // be passed over.
    fits.sort_by_key(|fit| {
        let DiskLayout { inode, swap, .. } = fit.superblock.layout;
        (
            fit.unexplained(),
            swap.is_none(),
            !fit.is_superblock_right,
            !has_usual_links(&inode),
            inode.pointer_count(),
        )
    });
    Ranking::new(store, fits)
}

fn has_usual_links(inode: &InodeShape) -> bool {
    inode.links_at == inode.type_at + DiskLayout::of(Kernel::X86).inode.links_at
}

fn has_stock_inode(RankedReading { reading, .. }: &RankedReading<LayoutFit>) -> bool {
    reading.layout().inode == reading.layout().stock().inode
}

/// A changed layout that the image proves. `stock` is how it would be read otherwise.
pub fn prove(
    store: &Store,
    stock: Option<Superblock>,
    memo: &mut SearchMemo,
) -> Result<Option<FoundLayout>> {
    let mut ranking = rank(store, stock, memo)?;
    ranking.rule_out(|other, all| {
        let usual = all.iter().find(|ranked| has_stock_inode(ranked));
        !has_stock_inode(other) && usual.is_some_and(|usual| !proves_other_inode(other, usual))
    });
    // A kernel's bug may break every file. It does not move the root.
    let has_stock_root = stock.map_or(Ok(None), |stock| stock.root_block(store))?.is_some();
    let is_credible = |fit: &LayoutFit| {
        fit.has_few_faults() || !has_stock_root && fit.has_root && fit.has_few_bad_entries()
    };
    if ranking.best().is_none_or(|best| !is_credible(best) || best.layout().is_stock()) {
        return Ok(None);
    }
    ranking.keep_closer_than(1);
    ranking.rule_out(|other, all| !std::ptr::eq(other, &all[0]) && is_less_likely(other, &all[0]));
    let fits = ranking.decide(store, "xv6")?;
    let Some((best, rivals)) = fits.split_first() else { return Ok(None) };
    Ok(Some(FoundLayout {
        superblock: with_unsaved_pointers(store, best)?,
        rivals: rivals.iter().map(|fit| fit.superblock).collect(),
    }))
}

/// For two layouts with equal faults.
fn is_less_likely(other: &RankedReading<LayoutFit>, best: &RankedReading<LayoutFit>) -> bool {
    let (ours, theirs) = (best.reading.layout().inode, other.reading.layout().inode);
    has_stock_inode(best)
        || best.reading.unexplained() < other.reading.unexplained()
        || ours.is_start_of(&theirs)
        || has_usual_links(&ours) && !has_usual_links(&theirs)
}

fn reads_better(one: &RankedReading<LayoutFit>, other: &RankedReading<LayoutFit>) -> bool {
    (one.faults, one.reading.unexplained()) < (other.faults, other.reading.unexplained())
}

/// Whether another inode shape is really there, and does not just happen to read a damaged image
/// better.
fn proves_other_inode(other: &RankedReading<LayoutFit>, usual: &RankedReading<LayoutFit>) -> bool {
    let (theirs, ours) = (&other.reading, &usual.reading);
    let witnesses = theirs.witnesses_against(ours);
    let is_nearly_all = witnesses >= 3 && 4 * witnesses >= 3 * theirs.nodes();
    // A wrong pointer past a file's size is harmless too if it is called another field.
    let is_shorter = theirs.layout().inode.is_start_of(&ours.layout().inode);
    let is_unopposed = witnesses >= 3 && ours.witnesses_against(theirs) == 0;
    let finds_blocks = theirs.lost.count() < ours.lost.count();
    // A file whose indirect block holds junk is whole too, if that block is called its content. The
    // file's real block is then still lost.
    let is_flawless = theirs.own_faults() == 0
        && (finds_blocks || theirs.lost.is_empty() || !ours.has_few_faults());
    let finds_files = is_flawless || is_unopposed || witnesses >= 2 && finds_blocks;
    reads_better(other, usual)
        && (is_nearly_all || theirs.has_root && !ours.has_root || finds_files && !is_shorter)
}

/// Adds the pointers that no inode shows, because the kernel never saves them. The signs of one are
/// a file that is too large without it, zeros in its place, and a lost tree that gives its depth.
fn with_unsaved_pointers(store: &Store, fit: &LayoutFit) -> Result<Superblock> {
    let mut superblock = fit.superblock;
    let xv6 = Xv6::new(superblock);
    let (mut room, largest) = xv6.room_and_largest_size(store)?;
    if room == 0 || largest <= xv6.largest_file {
        return Ok(superblock);
    }
    let deepest = xv6.inode_shape().depths().last().unwrap_or(0);
    let mut depths: Vec<usize> =
        xv6.lost_trees(store, &fit.lost)?.iter().map(|tree| tree.depth).collect();
    depths.sort_unstable();
    depths.dedup();
    for depth in depths.into_iter().filter(|depth| *depth > deepest) {
        if room > 0 && largest > superblock.layout.largest_file() {
            superblock.layout.inode = superblock.layout.inode.with_pointer(depth);
            room -= 1;
        }
    }
    Ok(superblock)
}

/// A layout in which an image with errors reads better than in `ours`, even without proof.
pub fn better_than(
    store: &Store,
    ours: Superblock,
    memo: &mut SearchMemo,
) -> Result<Option<Superblock>> {
    let ranking = rank(store, Some(ours), memo)?;
    let Some(ours) = ranking.all().iter().find(|ranked| ranked.reading.superblock == ours) else {
        return Ok(None);
    };
    let best = &ranking.all()[0];
    let (other, own) = (&best.reading, &ours.reading);
    let has_other_regions = !other.layout().is_stock()
        && (other.layout().order, other.layout().swap) != (own.layout().order, own.layout().swap);
    // A kernel's bug may leave a file that seems to agree with ours, or one that is broken in both.
    let finds_blocks = other.lost.count() < own.lost.count()
        && other.witnesses_against(own) >= 3 * own.witnesses_against(other);
    let is_better = reads_better(best, ours)
        && (finds_blocks || other.layout().entry != own.layout().entry)
        || has_other_regions && !own.is_superblock_right;
    (is_better && other.has_few_faults()).then(|| with_unsaved_pointers(store, other)).transpose()
}
