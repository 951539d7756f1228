//! A host file or block device as a [`Device`].

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{Mode, OFlags, SeekFrom};
use rustix::io::{Errno, retry_on_intr};

use super::Device;
use super::lock::{self, Access};
use crate::error::{AtHost, Error, Result, fail};
use crate::host::FileId;

pub(crate) struct ImageFile {
    pub file: Arc<File>,
    pub id: FileId,
    /// What the user should know about the way that it was opened.
    pub warnings: Vec<Error>,
}

/// Opens an image and, unless only reading, waits for its lock.
pub(crate) fn open_image(path: &Path, access: Access) -> Result<ImageFile> {
    const NEEDS_A_FILE: &str = "to change an image, save it to a file and name that";
    if path == Path::new("-") && !path.exists() {
        fail!(NotAnImage, "standard input can only be read; {NEEDS_A_FILE}");
    }
    let mode = if access.only_reads() { OFlags::RDONLY } else { OFlags::RDWR };
    loop {
        // Without NONBLOCK, opening a FIFO would hang.
        let flags = mode | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let opened = retry_on_intr(|| rustix::fs::open(path, flags, Mode::empty()));
        let file = File::from(opened.at_host(path)?);
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            fail!(NotAnImage, "is a directory, not an image");
        } else if metadata.file_type().is_fifo() {
            fail!(NotAnImage, "a pipe can only be read; {NEEDS_A_FILE}");
        } else if !metadata.is_file() && !metadata.file_type().is_block_device() {
            fail!(NotAnImage, "not an image: it is neither a regular file nor a block device");
        }
        let id = FileId::of(&metadata);
        if access.only_reads() {
            return Ok(ImageFile { file: Arc::new(file), id, warnings: Vec::new() });
        }
        let unlocked = lock::acquire(&file, path, access)?.map(|warning| warning.at_host(path));
        // The previous holder may have been a mkfs that renamed a new image into place.
        if unlocked.is_some() || FileId::at(path) == Some(id) {
            return Ok(ImageFile {
                file: Arc::new(file),
                id,
                warnings: unlocked.into_iter().collect(),
            });
        }
    }
}

impl Device for File {
    fn len(&self) -> io::Result<u64> {
        // A block device reports no size in its metadata.
        Ok(rustix::fs::seek(self, SeekFrom::End(0))?)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut done = 0;
        while done < buffer.len() {
            match FileExt::read_at(self, &mut buffer[done..], offset + done as u64) {
                Ok(0) => break,
                Ok(read) => done += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        Self::set_len(self, len)
            .map_err(|error| if self.is_block_device() { Errno::NOSPC.into() } else { error })
    }

    fn sync(&self) -> io::Result<()> {
        crate::host::synced(self.sync_data())
    }

    fn is_block_device(&self) -> bool {
        self.metadata().is_ok_and(|metadata| metadata.file_type().is_block_device())
    }

    fn as_file(&self) -> Option<&File> {
        Some(self)
    }
}
