//! Locks the file or device that a new image will replace, checks that it may be replaced, and puts
//! the image there.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use crate::check;
use crate::device::{Access, CHUNK, Device, Extent, FreshFile, Store, open_image};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::format::{Format, NewImageRequest};
use crate::host::{self, scratch_file};
use crate::image::create_volume;
use crate::observer::Observer;
use crate::volume::Volume;

enum ExistingFile {
    Nothing,
    File(Arc<File>),
    /// One handle holds our lock, and the other keeps the kernel from mounting it.
    Device {
        _locked: Arc<File>,
        claimed: File,
    },
}

pub(crate) struct Destination<'a> {
    path: &'a Path,
    existing: ExistingFile,
    observer: &'a dyn Observer,
}

impl<'a> Destination<'a> {
    /// Locks what is about to be replaced. Without `force`, that must be an image or all zeros.
    pub fn claim(
        path: &'a Path,
        format: Format,
        force: bool,
        observer: &'a dyn Observer,
    ) -> Result<Self> {
        if !path.try_exists()? {
            return Ok(Self { path, existing: ExistingFile::Nothing, observer });
        }
        let old = open_image(path, Access::Write)?;
        old.warnings.iter().for_each(|warning| observer.warn(warning));
        let existing = if old.file.metadata()?.is_file() {
            if !force && let Some(change) = change_of_type(&old.file, format)? {
                let warning = Error::new(ErrorKind::AlreadyExists, change).at_host(path);
                if !observer.confirm(&warning) {
                    fail!(AlreadyExists, "nothing was changed");
                }
            }
            ExistingFile::File(old.file)
        } else if force {
            ExistingFile::Device { _locked: old.file, claimed: host::claim_device(path)? }
        } else {
            fail!(
                NotPermitted,
                "is a block device; use --force to overwrite it (this is chalkfs: you may want the system's mkfs)"
            )
        };
        Ok(Self { path, existing, observer })
    }

    /// The size of the block device, if it is one.
    pub fn device_len(&self) -> Result<Option<u64>> {
        match &self.existing {
            ExistingFile::Device { claimed, .. } => Ok(Some(Device::len(claimed)?)),
            _ => Ok(None),
        }
    }

    /// Has `fill` build the image in an empty file, and then puts that in place.
    pub fn install<T>(
        &self,
        format: Format,
        sync: bool,
        fill: impl FnOnce(Arc<File>) -> Result<T>,
    ) -> Result<T> {
        match &self.existing {
            ExistingFile::Nothing => {
                let fresh = FreshFile::beside(self.path)?;
                let value = fill(fresh.file.clone())?;
                fresh.publish(sync)?;
                Ok(value)
            }
            ExistingFile::Device { claimed, .. } => {
                let image = Arc::new(scratch_file()?);
                let value = fill(image.clone())?;
                write_to_device(&image, claimed, format, sync)?;
                Ok(value)
            }
            ExistingFile::File(old) => match FreshFile::beside(self.path) {
                Ok(fresh) => {
                    let value = fill(fresh.file.clone())?;
                    self.replace(old, fresh, sync)?;
                    Ok(value)
                }
                Err(refusal) if host::is_refusal(&refusal) => {
                    let image = Arc::new(scratch_file()?);
                    let value = fill(image.clone())?;
                    self.overwrite(old, &image, refusal.into(), sync)?;
                    Ok(value)
                }
                Err(error) => Err(error.into()),
            },
        }
    }

    fn replace(&self, old: &File, fresh: FreshFile, sync: bool) -> Result<()> {
        let image = fresh.file.clone();
        let has_permissions = fresh.inherit(old)?;
        match fresh.publish(sync) {
            Err(refusal) if host::is_refusal(&refusal) => {
                return self.overwrite(old, &image, refusal.into(), sync);
            }
            published => published?,
        }
        if !has_permissions {
            let message = "the host would not give the new image the permissions of the old one";
            self.observer.warn(&Error::new(ErrorKind::Io, message).at_host(self.path));
        }
        Ok(())
    }

    /// For a file that can be written but not replaced, such as one that is bind-mounted.
    fn overwrite(&self, old: &File, image: &File, cause: Error, sync: bool) -> Result<()> {
        let warning = cause.because("the file cannot be replaced in one step");
        self.observer.warn(&warning.and("overwriting it in place").at_host(self.path));
        old.set_len(0)?;
        old.set_len(Device::len(image)?)?;
        for_each_piece(image, |offset, bytes| old.write_sparsely(offset, bytes))?;
        if sync {
            old.sync()?;
        }
        Ok(())
    }
}

/// How an old image differs from one of `format`, if it does. Fails for a file that is neither an
/// image nor all zeros.
fn change_of_type(old: &Arc<File>, format: Format) -> Result<Option<String>> {
    let store = Store::new(old.clone())?;
    if store.is_blank(Extent { offset: 0, len: store.len() })? {
        return Ok(None);
    }
    let refuse = |why: &str| -> Result<Option<String>> {
        fail!(AlreadyExists, "will not overwrite this file without --force: {why}")
    };
    let volume = match Volume::open(old.clone(), None) {
        Ok(volume) => volume,
        Err(error) if error.kind() == ErrorKind::Unsupported => return refuse(error.message()),
        Err(error) if error.kind() == ErrorKind::NotAnImage => {
            return refuse("it is neither an image nor all zeros");
        }
        Err(error) => {
            return Ok(Some(format!("the old image cannot be read: {}", error.message())));
        }
    };
    let change = |old: Format, new: Format| {
        format!("the old image is {old} and the new one is {new}; to keep its type, give -t {old}")
    };
    if volume.format != format.without_variant() {
        return Ok(Some(change(volume.exact_format(), format)));
    }
    let Some(variant) = &volume.rules().variant else { return Ok(None) };
    if check::survey(&volume)?.other_layout.is_some() {
        return Ok(Some(format!(
            "the old image probably has a layout of its own, and the new one is plain {format}"
        )));
    }
    // Only an image shows which variant a name such as `xv6` or `xv6:x86,log=9` stands for.
    let empty = || create_volume(Arc::new(scratch_file()?), format, &NewImageRequest::default());
    let Ok(new) = empty().map(|volume| volume.exact_format()) else { return Ok(None) };
    let mut fitting = variant.rivals.iter().chain([&variant.name]);
    let is_alike = fitting.any(|name| new.variant() == Some(name));
    // The new type may name what the old image only left unshown.
    let reads_old = || {
        let survey = Volume::open(old.clone(), Some(new)).and_then(|named| check::survey(&named));
        survey.is_ok_and(|survey| survey.errors() == 0)
    };
    let is_alike = is_alike || volume.limits().undecided.is_some() && reads_old();
    Ok((!is_alike).then(|| change(volume.exact_format(), new)))
}

fn for_each_piece(image: &File, write: impl Fn(u64, &[u8]) -> std::io::Result<()>) -> Result<()> {
    let mut buffer = vec![0; CHUNK];
    for piece in (Extent { offset: 0, len: Device::len(image)? }).chunks(CHUNK) {
        let bytes = &mut buffer[..piece.len as usize];
        image.read_exactly(piece.offset, bytes)?;
        write(piece.offset, bytes)?;
    }
    Ok(())
}

fn write_to_device(image: &File, device: &File, format: Format, sync: bool) -> Result<()> {
    let needed = Device::len(image)?;
    let room = Device::len(device)?;
    if needed > room {
        fail!(NoSpace, "the image needs {needed} bytes and the device has {room}");
    }
    for_each_piece(image, |offset, bytes| device.write_at(offset, bytes))?;
    if let Some(mark) = format.end_mark().filter(|mark| needed + mark.len() as u64 <= room) {
        device.write_at(needed, mark.as_bytes())?;
    }
    if sync {
        device.sync()?;
    }
    Ok(())
}
