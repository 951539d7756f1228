//! Opens the image at a host path: locks it, detects its format, and checks it before any write.

use std::path::Path;
use std::sync::Arc;

use super::converted::{has_odd_length, look_for_conversion};
use super::source;
use crate::check::{self, Repair, RepairOptions, RepairPlan};
use crate::device::{Access, Device, ImageFile, Store, open_image};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Format, NewImageRequest};
use crate::host::FileId;
use crate::observer::Observer;
use crate::undo::{Undo, UndoRecord};
use crate::volume::Volume;

/// Up to this size, checking a whole image costs about as little as opening it.
const SMALL_IMAGE: u64 = 64 << 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Opening {
    pub access: Access,
    pub forced: Option<Format>,
    /// Whether a writer checks the image first.
    pub check: bool,
}

impl Opening {
    pub fn new(access: Access) -> Self {
        Self { access, forced: None, check: true }
    }
}

pub(crate) struct Opened {
    pub volume: Volume,
    pub file: FileId,
    pub warnings: Vec<Error>,
}

pub(crate) fn open_file(path: &Path, options: Opening) -> Result<ImageFile> {
    let opened = match options.access {
        Access::Read => source::open_for_reading(path, options.forced),
        access => open_image(path, access),
    };
    opened.map_err(|error| error.at_host(path))
}

pub(crate) fn open_volume(path: &Path, options: Opening) -> Result<Opened> {
    load_volume(&open_file(path, options)?, options).map_err(|error| error.at_host(path))
}

pub(crate) fn open_for_writing(
    path: &Path,
    options: Opening,
    observer: &dyn Observer,
) -> Result<Volume> {
    let opened = open_volume(path, options)?;
    observer.warn_of(&opened.warnings);
    Ok(opened.volume)
}

pub(crate) fn load_volume(image: &ImageFile, options: Opening) -> Result<Opened> {
    let volume = Volume::open(image.file.clone(), options.forced);
    let mut warnings = image.warnings.clone();
    if volume.as_ref().map_or(true, has_odd_length) {
        warnings.extend(look_for_conversion(&image.file, options.forced)?);
    }
    let mut volume = volume?;
    if options.access.only_reads() {
        volume.refuse_writes("the image is open for reading only");
        volume.judge = Some(check::judge);
    } else {
        if options.check {
            check::survey(&volume)?.require_safe_to_write()?;
        }
        volume.check_writable()?;
    }
    Ok(Opened { volume, file: image.id, warnings })
}

/// A cross-link shows only in a whole check. In a large image one file is read without it.
pub(super) fn judge_if_small(volume: &mut Volume) -> Result<()> {
    let is_due = volume.store.len() <= SMALL_IMAGE || volume.rules().is_cheap_to_check;
    if is_due { volume.ensure_read_rules() } else { Ok(()) }
}

/// Writes an empty filesystem to an empty device that nobody else can see yet.
pub(crate) fn create_volume(
    device: Arc<dyn Device>,
    format: Format,
    request: &NewImageRequest,
) -> Result<Volume> {
    let mut store = Store::fresh(device)?;
    format.create(&mut store, request)?;
    store.commit()?;
    Volume::over(store, Some(format))
}

pub(crate) fn repair_file(path: &Path, options: RepairOptions, undo: &Undo) -> Result<Repair> {
    let repair = || {
        let image = open_image(path, Access::Write)?;
        let mut plan = plan_repair(&image, options)?;
        plan.repair.warnings.clone_from(&image.warnings);
        if *undo != Undo::None
            && let Some(changes) = &plan.changes
        {
            match undo.save(&UndoRecord::of(changes)?, path, options.sync) {
                Ok(record) => plan.repair.undo_record = Some(record),
                Err(error) if *undo == Undo::StateFolder => {
                    let message = format!(
                        "this repair cannot be undone, as no record of it could be kept ({error})"
                    );
                    plan.repair.warnings.push(Error::new(error.kind(), message));
                }
                Err(error) => {
                    return Err(error.and("without its undo record, the repair was not made"));
                }
            }
        }
        plan.apply(options)
    };
    repair().map_err(|error: Error| error.at_host(path))
}

pub(crate) fn plan_repair(image: &ImageFile, options: RepairOptions) -> Result<RepairPlan> {
    look_for_conversion(&image.file, options.forced)?;
    check::plan(&(image.file.clone() as Arc<dyn Device>), options)
}

/// After a change: why the image would now be opened in another way, unless its type is named.
pub(crate) fn detection_warning(volume: &Volume) -> Option<Error> {
    volume.rules().variant.as_ref()?;
    let own = volume.exact_format();
    let outcome = match Volume::open(volume.store.device().clone(), None) {
        // Such an image warns by itself, when a write depends on what it does not show.
        Ok(found) if found.format == volume.format && found.limits().undecided.is_some() => {
            return None;
        }
        Ok(found) if found.exact_format() != own => {
            format!("is taken for {}", found.exact_format())
        }
        Ok(found) if found.rules().read_only.is_some() => "is read-only".into(),
        Ok(_) => return None,
        Err(_) => "cannot be opened".into(),
    };
    let message = format!(
        "the image no longer shows that it is {own}; without --type {own}, it now {outcome}"
    );
    Some(Error::new(ErrorKind::Ambiguous, message))
}
