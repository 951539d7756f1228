//! Opens a path that the user named for output. It refuses the image itself, and a device that is
//! in use.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::FileId;
use crate::error::{Error, Result, fail};

pub(crate) fn refuse_image(file: FileId, image: FileId) -> Result<()> {
    if file == image {
        fail!(InvalidInput, "is the image itself, which will not be overwritten");
    }
    Ok(())
}

/// Opens a block device that nothing has mounted. Nothing can mount it while it stays open.
pub(crate) fn claim_device(path: &Path) -> Result<File> {
    match rustix::fs::open(path, OFlags::WRONLY | OFlags::EXCL | OFlags::CLOEXEC, Mode::empty()) {
        Err(Errno::BUSY) => {
            fail!(Busy, "the device is mounted or in use, and will not be overwritten")
        }
        opened => Ok(opened.map_err(io::Error::from)?.into()),
    }
}

/// Gives an empty file at `path`, or the pipe or device that is there. A symlink is followed.
///
/// A file that has other names keeps its content under those.
pub(crate) fn open_output(path: &Path, image: FileId) -> Result<File> {
    let Ok(old) = path.metadata() else { return Ok(File::create(path)?) };
    refuse_image(FileId::of(&old), image)?;
    if old.file_type().is_block_device() {
        return claim_device(path);
    }
    let file = File::options().write(true).open(path)?;
    if !old.is_file() {
        return Ok(file);
    } else if old.nlink() <= 1 {
        file.set_len(0)?;
        return Ok(file);
    }
    let path = path.canonicalize()?;
    std::fs::remove_file(&path).map_err(|error| {
        Error::from(error)
            .and("it has other hard links, so it must be replaced and not overwritten")
    })?;
    Ok(File::options().write(true).create_new(true).mode(old.mode() & 0o777).open(path)?)
}
