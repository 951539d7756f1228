//! Taking a repair back. `docs/maintainers/repair.md` has the record's bytes.
//!
//! Before a repair writes, a `record` of all its writes is saved, in the user's state `folder` or in
//! a file that the user names. Undoing makes those writes again, backwards.

mod folder;
mod record;

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use folder::{Folder, write_whole};
pub(crate) use record::UndoRecord;

use crate::device::Device;
use crate::error::{Error, ErrorKind, Result, fail};
use crate::host::{self, FileId};

/// Where a repair saves the bytes that it overwrites.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Undo {
    /// Nowhere.
    #[default]
    None,
    /// In `$XDG_STATE_HOME/chalkfs/undo`, where old records are removed. If no record can be kept
    /// there, the repair warns and goes on.
    StateFolder,
    /// In this file. If it cannot be written, the repair changes nothing.
    File(PathBuf),
}

impl Undo {
    /// Returns where the record now is.
    pub(crate) fn save(&self, record: &UndoRecord, image: &Path, sync: bool) -> Result<PathBuf> {
        match self {
            Self::None => fail!(InvalidInput, "no place for an undo record was given"),
            Self::StateFolder => Folder::locate()?.add(image, &record.encode(), sync),
            Self::File(path) => {
                require_replaceable(path, image).map_err(|error| error.at_host(path))?;
                write_whole(path, &record.encode(), image, sync).map(|()| path.clone())
            }
        }
    }

    /// Takes back the last repair of `image`, which is open as `device`.
    pub(crate) fn restore(&self, image: &Path, device: Arc<dyn Device>, sync: bool) -> Result<()> {
        if let Self::File(path) = self {
            return read(path)?.restore(&device, sync);
        }
        let mut refusal = None;
        // The image may have been put back by other means to where an earlier repair left it.
        for path in Folder::locate()?.records_of(image) {
            match read(&path).and_then(|record| record.restore(&device, sync)) {
                Ok(()) => {
                    // A record that stays does no harm: it fits only this image.
                    let _ = std::fs::remove_file(path);
                    return Ok(());
                }
                Err(error) if error.kind() == ErrorKind::Io => return Err(error),
                Err(error) => drop(refusal.get_or_insert(error)),
            }
        }
        let none = "there is no undo record for this image; if the repair was given -z FILE, give that again";
        Err(refusal.unwrap_or_else(|| Error::new(ErrorKind::NotFound, none)))
    }
}

fn read(path: &Path) -> Result<UndoRecord> {
    let decode = || {
        if !path.metadata()?.is_file() {
            fail!(InvalidInput, "not an undo record: it is not a regular file");
        }
        UndoRecord::decode(File::open(path)?)
    };
    decode().map_err(|error| error.at_host(path))
}

/// `-z one.img two.img` is an easy slip, and must not cost the first image.
fn require_replaceable(path: &Path, image: &Path) -> Result<()> {
    let Ok(old) = path.metadata() else { return Ok(()) };
    FileId::at(image).map_or(Ok(()), |image| host::refuse_image(FileId::of(&old), image))?;
    let mut start = Vec::new();
    if old.is_file() {
        File::open(path)?.take(record::MAGIC.len() as u64).read_to_end(&mut start)?;
    }
    if !old.is_file() || !start.is_empty() && start != record::MAGIC {
        fail!(AlreadyExists, "it is not an undo record, so it will not be overwritten");
    }
    Ok(())
}
