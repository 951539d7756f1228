//! From a host path to a volume that is safe to use.

use std::path::Path;
use std::sync::Arc;

use crate::check::{self, Repair, RepairOptions};
use crate::device::{Access, Device, Store, open_image};
use crate::error::{Error, Result};
use crate::format::{Format, Request};
use crate::host::FileId;
use crate::volume::Volume;

/// Up to this size, checking a whole image costs about as little as opening it.
const SMALL_IMAGE: u64 = 64 << 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct OpenOptions {
    pub access: Access,
    pub forced: Option<Format>,
    /// Whether a writer checks the image first.
    pub check: bool,
}

impl OpenOptions {
    pub fn new(access: Access) -> Self {
        Self { access, forced: None, check: true }
    }
}

pub(crate) struct Opened {
    pub volume: Volume,
    pub file: FileId,
    pub warnings: Vec<Error>,
}

pub(crate) fn open_volume(path: &Path, options: OpenOptions) -> Result<Opened> {
    let open = || {
        let image = open_image(path, options.access)?;
        let mut volume = Volume::open(Arc::new(image.file), options.forced)?;
        if options.access == Access::Read {
            volume.refuse_writes("the image is open for reading only");
            volume.judge = Some(check::judge);
        } else {
            if options.check {
                check::survey(&volume)?.require_safe_to_write()?;
            }
            volume.check_writable()?;
        }
        Ok(Opened { volume, file: image.id, warnings: image.warnings })
    };
    open().map_err(|error: crate::Error| error.at_host(path))
}

/// A cross-link shows only in a whole check. In a large image one file is read without it.
pub(crate) fn judge_if_small(volume: &mut Volume) -> Result<()> {
    if volume.store.len() <= SMALL_IMAGE { volume.ensure_verdicts() } else { Ok(()) }
}

/// Writes an empty filesystem to an empty device that nobody else can see yet.
pub(crate) fn create_volume(
    device: Arc<dyn Device>,
    format: Format,
    request: &Request,
) -> Result<Volume> {
    let mut store = Store::fresh(device)?;
    format.create(&mut store, request)?;
    store.commit()?;
    Volume::over(store, Some(format))
}

pub(crate) fn repair_file(path: &Path, options: RepairOptions) -> Result<Repair> {
    let access = if options.dry_run { Access::Read } else { Access::Write };
    let repair = || {
        let image = open_image(path, access)?;
        let mut repair = check::repair(&(Arc::new(image.file) as Arc<dyn Device>), options)?;
        repair.warnings = image.warnings;
        Ok(repair)
    };
    repair().map_err(|error: Error| error.at_host(path))
}
