//! A host file or block device as a [`Device`].

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::Path;

use rustix::fs::{FallocateFlags, Mode, OFlags, SeekFrom};

use super::{CHUNK, Device, Extent, lock};
use crate::error::{AtHost, Result, fail};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
    /// Writing for so long that other writers should not wait.
    Mount,
}

/// What makes two host paths the same file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FileId(pub u64, pub u64);

impl FileId {
    pub fn of(metadata: &Metadata) -> Self {
        Self(metadata.dev(), metadata.ino())
    }

    pub fn at(path: &Path) -> Option<Self> {
        path.metadata().ok().as_ref().map(Self::of)
    }
}

/// Opens an image and, unless only reading, waits for its lock.
pub(crate) fn open_image(path: &Path, access: Access) -> Result<File> {
    let mode = if access == Access::Read { OFlags::RDONLY } else { OFlags::RDWR };
    loop {
        // Without NONBLOCK, opening a FIFO would hang.
        let flags = mode | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let file = File::from(rustix::fs::open(path, flags, Mode::empty()).at_host(path)?);
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            fail!(NotAnImage, "is a directory, not an image");
        } else if !metadata.is_file() && !metadata.file_type().is_block_device() {
            fail!(NotAnImage, "not an image: it is neither a regular file nor a block device");
        }
        if access == Access::Read {
            return Ok(file);
        }
        lock::acquire(&file, access)?;
        // The previous holder may have been a mkfs that renamed a new image into place.
        if FileId::at(path) == Some(FileId::of(&metadata)) {
            return Ok(file);
        }
    }
}

/// Zeroes a large extent by making it a hole. False if the caller has to write zeros.
pub(super) fn punch_hole(file: &File, extent: Extent) -> bool {
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    extent.len >= CHUNK as u64
        && rustix::fs::fallocate(file, flags, extent.offset, extent.len).is_ok()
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
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn as_file(&self) -> Option<&File> {
        Some(self)
    }
}
