//! The content of removed files that someone may still ask for.
//!
//! Their blocks are free at once, but the bytes stay where they are. They move to a temporary file
//! only if they are asked for, or are about to be overwritten.

use std::fs::File;
use std::io;
use std::sync::{Arc, OnceLock, Weak};

use super::{CHUNK, Device, Extent};
use crate::error::{Error, Result};
use crate::host::Scratch;

/// Every write is compared with all that is still in place, so that list stays short.
const MOST_IN_PLACE: usize = 32;

pub(crate) struct RemovedContent {
    extents: Vec<Extent>,
    moved: OnceLock<Result<File>>,
}

#[derive(Default)]
pub(crate) struct RemovedContents {
    in_place: Vec<Weak<RemovedContent>>,
    scratch: OnceLock<Scratch>,
}

impl RemovedContents {
    /// Finds the directory for temporary files now, and not at the first need.
    pub fn locate_scratch(&self) -> &Scratch {
        self.scratch.get_or_init(Scratch::locate)
    }

    /// Keeps these bytes for as long as the result lives.
    pub(super) fn keep(
        &mut self,
        device: &dyn Device,
        extents: Vec<Extent>,
    ) -> Arc<RemovedContent> {
        self.drop_settled();
        if self.in_place.len() >= MOST_IN_PLACE
            && let Some(oldest) = self.in_place.remove(0).upgrade()
        {
            let _ = self.file(device, &oldest);
        }
        let kept = Arc::new(RemovedContent { extents, moved: OnceLock::new() });
        self.in_place.push(Arc::downgrade(&kept));
        kept
    }

    fn drop_settled(&mut self) {
        self.in_place.retain(|kept| kept.upgrade().is_some_and(|kept| kept.moved.get().is_none()));
    }

    /// Copies the kept bytes that `written` would overwrite to a temporary file. If that fails,
    /// whoever reads them later gets the error.
    pub(super) fn copy_before_overwrite(&mut self, device: &dyn Device, written: &[Extent]) {
        self.drop_settled();
        for kept in self.in_place.iter().filter_map(Weak::upgrade) {
            if overlap(&kept.extents, written) {
                let _ = self.file(device, &kept);
            }
        }
    }

    pub(super) fn file<'a>(
        &self,
        device: &dyn Device,
        kept: &'a RemovedContent,
    ) -> Result<&'a File> {
        let copy = || {
            self.copy(device, &kept.extents).map_err(|error| {
                Error::from(error).and("a removed file that is still open needs room in TMPDIR")
            })
        };
        kept.moved.get_or_init(copy).as_ref().map_err(Error::clone)
    }

    fn copy(&self, device: &dyn Device, extents: &[Extent]) -> io::Result<File> {
        let file = self.locate_scratch().file()?;
        let mut buffer = Vec::new();
        let mut len = 0;
        for piece in extents.iter().flat_map(|extent| extent.chunks(CHUNK)) {
            buffer.resize(piece.len as usize, 0);
            device.read_exactly(piece.offset, &mut buffer)?;
            file.write_sparsely(len, &buffer)?;
            len += piece.len;
        }
        file.set_len(len)?;
        Ok(file)
    }
}

fn overlap(ones: &[Extent], others: &[Extent]) -> bool {
    let tagged = |extents: &[Extent], side: usize| -> Vec<(u64, u64, usize)> {
        extents.iter().map(|extent| (extent.offset, extent.end(), side)).collect()
    };
    let mut all = [tagged(ones, 0), tagged(others, 1)].concat();
    all.sort_unstable();
    // How far the extents of each side reach, among those that start no later than this one.
    let mut reach = [0; 2];
    all.into_iter().any(|(start, end, side)| {
        reach[side] = reach[side].max(end);
        start < reach[1 - side].min(end)
    })
}
