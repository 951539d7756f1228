//! Working a changed layout out from the image. `docs/formats/xv6-layouts.md` gives the rules.
//!
//! Each step offers a few candidates from a small sample: `tables` where the inodes and the bitmap
//! lie, `inode_shape` and `entry_shape` the two structures, and `roles` the superblock's fields.
//! `fit` then reads the whole image with each, and this file says what counts as proof.

mod entry_shape;
mod fit;
mod inode_shape;
mod quick_check;
mod roles;
mod tables;

use fit::LayoutFit;
pub(super) use quick_check::quick_check;

use super::disk_layout::{DiskLayout, InodeShape};
use super::kernel::Kernel;
use super::superblock::Superblock;
use crate::device::Store;
use crate::error::Result;
use crate::format::definition::ambiguity;

/// How many candidates are tried on the whole image.
const MOST_TRIED: usize = 10;

pub struct FoundLayout {
    pub superblock: Superblock,
    /// Others that fit as well and give the same files.
    pub rivals: Vec<Superblock>,
}

/// The best first. `known` is among them.
fn fits(store: &Store, known: Option<Superblock>) -> Result<Vec<LayoutFit>> {
    let mut candidates = Vec::from_iter(known);
    for tables in tables::find(store, known)? {
        let sample = tables.sample(store)?;
        for inode in inode_shape::find(store, &tables, &sample)? {
            let entry = entry_shape::find(store, &tables, &inode, &sample)?;
            let found = roles::find(store, &tables, inode, entry)?;
            candidates.extend(found.filter(|found| {
                candidates.len() < MOST_TRIED
                    && !candidates.iter().any(|other| other.layout == found.layout)
            }));
        }
    }
    let mut fits = candidates
        .into_iter()
        .map(|candidate| LayoutFit::of(store, candidate))
        .collect::<Result<Vec<_>>>()?;
    // Of equal fits, take the one that assumes least. A swap area that the image confirms must not
    // be passed over.
    fits.sort_by_key(|fit| {
        let DiskLayout { inode, swap, .. } = fit.superblock.layout;
        (
            fit.faults(),
            swap.is_none(),
            !fit.is_superblock_right,
            !has_usual_links(&inode),
            inode.pointer_count(),
        )
    });
    Ok(fits)
}

fn has_usual_links(inode: &InodeShape) -> bool {
    inode.links_at == inode.type_at + DiskLayout::of(Kernel::X86).inode.links_at
}

/// A changed layout that the image proves. `stock` is how it would be read otherwise.
pub fn prove(store: &Store, stock: Option<Superblock>) -> Result<Option<FoundLayout>> {
    let fits = fits(store, stock)?;
    let usual = fits.iter().find(|fit| fit.layout().inode == fit.layout().stock().inode);
    let best =
        fits.first().filter(|best| usual.is_none_or(|usual| proves_other_inode(best, usual)));
    let Some(chosen) =
        best.or(usual).filter(|chosen| chosen.has_few_faults() && !chosen.layout().is_stock())
    else {
        return Ok(None);
    };
    let inode = chosen.layout().inode;
    let is_rival = |other: &&LayoutFit| {
        let theirs = other.layout().inode;
        let is_less_likely =
            inode.is_start_of(&theirs) || has_usual_links(&inode) && !has_usual_links(&theirs);
        inode != chosen.layout().stock().inode
            && other.faults() == chosen.faults()
            && !is_less_likely
    };
    let rivals: Vec<&LayoutFit> = fits.iter().filter(is_rival).collect();
    if rivals.iter().any(|rival| rival.digest != chosen.digest) {
        let choice =
            |fit: &LayoutFit| (fit.superblock.words(), format!("{} bytes in files", fit.bytes));
        return Err(ambiguity(
            "xv6",
            &[chosen].into_iter().chain(rivals).map(choice).collect::<Vec<_>>(),
        ));
    }
    Ok(Some(FoundLayout {
        superblock: chosen.superblock,
        rivals: rivals.iter().map(|fit| fit.superblock).collect(),
    }))
}

/// Whether another inode shape is really there, and does not just happen to read a damaged image
/// better.
fn proves_other_inode(other: &LayoutFit, usual: &LayoutFit) -> bool {
    let witnesses = other.whole_only_here(usual);
    let is_nearly_all = witnesses >= 3 && 4 * witnesses >= 3 * other.nodes;
    // A wrong pointer past a file's size is harmless too if it is called another field.
    let is_shorter = other.layout().inode.is_start_of(&usual.layout().inode);
    let is_unopposed = witnesses >= 3 && usual.whole_only_here(other) == 0;
    let finds_files =
        other.faults() == 0 || is_unopposed || witnesses >= 2 && other.lost < usual.lost;
    other.faults() < usual.faults() && (is_nearly_all || finds_files && !is_shorter)
}

/// A layout in which an image with errors reads better than in `ours`, even without proof.
pub fn better_than(store: &Store, ours: Superblock) -> Result<Option<Superblock>> {
    let fits = fits(store, Some(ours))?;
    let Some(ours) = fits.iter().find(|fit| fit.superblock == ours) else { return Ok(None) };
    let is_better = |other: &&LayoutFit| {
        let (theirs, own) = (other.layout(), ours.layout());
        let has_other_regions =
            !theirs.is_stock() && (theirs.order, theirs.swap) != (own.order, own.swap);
        // A kernel's bug may leave a file that seems to agree with ours.
        let finds_files =
            other.lost < ours.lost && other.whole_only_here(ours) > 3 * ours.whole_only_here(other);
        other.faults() < ours.faults() && (finds_files || theirs.entry != own.entry)
            || other.faults() <= ours.faults() && has_other_regions && !ours.is_superblock_right
    };
    Ok(fits.first().filter(is_better).filter(|fit| fit.has_few_faults()).map(|fit| fit.superblock))
}
