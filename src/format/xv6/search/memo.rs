//! Keeps what the search has worked out, so that the check of a damaged image does not repeat what
//! was done to open it.
//!
//! It keeps the steps and not the verdict, because the two ask different questions: opening
//! compares the candidates with the stock layout, and the check with the layout that was taken.

use super::super::superblock::Superblock;
use super::fit::LayoutFit;
use super::tables::Tables;
use super::{entry_shape, inode_shape, roles};
use crate::device::Store;
use crate::error::Result;

/// It serves one store.
#[derive(Default)]
pub struct SearchMemo {
    /// The store's, when these were worked out.
    generation: u64,
    candidates: Vec<(Tables, Vec<Superblock>)>,
    fits: Vec<LayoutFit>,
}

impl SearchMemo {
    /// The layouts that have these tables.
    pub(super) fn candidates(&mut self, store: &Store, tables: Tables) -> Result<Vec<Superblock>> {
        self.forget_if_changed(store);
        if let Some((_, known)) = self.candidates.iter().find(|(own, _)| *own == tables) {
            return Ok(known.clone());
        }
        let sample = tables.sample(store)?;
        let mut found = Vec::new();
        for inode in inode_shape::find(store, &tables, &sample)? {
            let entry = entry_shape::find(store, &tables, &inode, &sample)?;
            found.extend(roles::find(store, &tables, inode, entry)?);
        }
        self.candidates.push((tables, found.clone()));
        Ok(found)
    }

    pub(super) fn fit(&mut self, store: &Store, superblock: Superblock) -> Result<LayoutFit> {
        self.forget_if_changed(store);
        if let Some(known) = self.fits.iter().find(|fit| fit.superblock == superblock) {
            return Ok(known.clone());
        }
        let fit = LayoutFit::of(store, superblock)?;
        self.fits.push(fit.clone());
        Ok(fit)
    }

    fn forget_if_changed(&mut self, store: &Store) {
        if self.generation != store.generation() {
            *self = Self { generation: store.generation(), ..Self::default() };
        }
    }
}
