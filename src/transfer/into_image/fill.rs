//! Moving content into blocks that have been staged for it, on every core.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use rayon::prelude::*;
use rustix::fs::{CWD, Mode, OFlags, openat};
use rustix::io::{pread, retry_on_intr};

use crate::device::{CHUNK, Device, Extent, is_blank};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Geometry, Runs};
use crate::observer::Observer;
use crate::transfer::moving::{Holes, LARGE, groups, kernel_copy};
use crate::transfer::plan::tree::{Content, ItemId, Source, Tree};
use crate::volume::Volume;

/// Neighbouring small files are gathered into writes of this size, which stays in the CPU's cache.
const BATCH: usize = 2 * CHUNK;

pub(crate) struct FillJob {
    pub item: ItemId,
    pub data: Runs,
}

pub(super) fn fill(
    tree: &Tree,
    jobs: &[FillJob],
    volume: &Volume,
    observer: &dyn Observer,
) -> Result<()> {
    observer.start(jobs.iter().map(|job| tree[job.item].content.size()).sum());
    let device = &**volume.store.device();
    let geometry = volume.geometry();
    let is_fresh = volume.store.is_fresh();
    let new_worker = || Worker {
        tree,
        device,
        geometry,
        is_fresh,
        observer,
        buffer: vec![0; BATCH + 1],
        batch: Extent { offset: 0, len: 0 },
        directory: None,
    };
    let groups: Vec<&[FillJob]> =
        groups(jobs, 4 << 20, |job| tree[job.item].content.size()).collect();
    match groups[..] {
        [] => Ok(()),
        [only] => new_worker().copy_group(only),
        _ => groups.into_iter().par_bridge().try_for_each_init(new_worker, Worker::copy_group),
    }
}

struct Worker<'a> {
    tree: &'a Tree,
    device: &'a dyn Device,
    geometry: &'a Geometry,
    /// The target is all zeros, so zeros need not be written.
    is_fresh: bool,
    observer: &'a dyn Observer,
    buffer: Vec<u8>,
    /// Where the filled part of the buffer belongs.
    batch: Extent,
    directory: Option<(Arc<Path>, OwnedFd)>,
}

fn changed_size(size: u64) -> Error {
    let message = format!(
        "the file changed size while it was being read (it had {size} bytes); copy it when it is at rest, or through a pipe"
    );
    Error::new(ErrorKind::Io, message)
}

/// Reads until at least `least` bytes are there or the file ends. Returns how many there are.
fn read_at_least(file: &File, offset: u64, buffer: &mut [u8], least: usize) -> io::Result<usize> {
    let first = retry_on_intr(|| pread(file, &mut *buffer, offset))?;
    if first >= least {
        Ok(first)
    } else {
        Ok(first + Device::read_at(file, offset + first as u64, &mut buffer[first..])?)
    }
}

impl Worker<'_> {
    fn copy_group(&mut self, jobs: &[FillJob]) -> Result<()> {
        jobs.iter().try_for_each(|job| self.copy_file(job))?;
        self.flush()
    }

    fn flush(&mut self) -> Result<()> {
        let bytes = &self.buffer[..std::mem::take(&mut self.batch.len) as usize];
        if !(bytes.is_empty() || self.is_fresh && is_blank(bytes)) {
            let writing = |error| Error::from(error).at("the host could not write the image file");
            self.device.write_at(self.batch.offset, bytes).map_err(writing)?;
        }
        Ok(())
    }

    /// The part of the buffer that stands for `extent`, and one spare byte.
    fn room(&mut self, extent: Extent) -> Result<&mut [u8]> {
        if extent.offset != self.batch.end() || self.batch.len + extent.len > BATCH as u64 {
            self.flush()?;
            self.batch.offset = extent.offset;
        }
        let start = self.batch.len as usize;
        self.batch.len += extent.len;
        Ok(&mut self.buffer[start..=self.batch.len as usize])
    }

    fn open(&mut self, directory: &Arc<Path>, name: &OsStr) -> io::Result<File> {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        if directory.as_os_str().is_empty() {
            return Ok(retry_on_intr(|| openat(CWD, name, flags, Mode::empty()))?.into());
        }
        let handle = match self.directory.take().filter(|(open, _)| Arc::ptr_eq(open, directory)) {
            Some((_, handle)) => handle,
            None => retry_on_intr(|| {
                openat(CWD, &**directory, flags | OFlags::DIRECTORY, Mode::empty())
            })?,
        };
        let (_, handle) = &*self.directory.insert((directory.clone(), handle));
        Ok(retry_on_intr(|| openat(handle, name, flags, Mode::empty()))?.into())
    }

    fn copy_file(&mut self, job: &FillJob) -> Result<()> {
        let tree = self.tree;
        let Content::File(size, source) = &tree[job.item].content else { return Ok(()) };
        match source {
            Source::Host { directory, name } => {
                let name = OsStr::from_bytes(name);
                let copied = self
                    .open(directory, name)
                    .map_err(Error::from)
                    .and_then(|file| self.copy_host_file(job, *size, &file));
                copied.map_err(|error| error.at_host(&directory.join(name)))
            }
            Source::Spool(start) => self.fill(job, *size, None, |position, buffer, len| {
                tree.spool.read(start + position, &mut buffer[..len])
            }),
            Source::Image(data) => {
                self.fill(job, *size, None, |position, buffer, len| match &tree.image {
                    Some((device, geometry)) => {
                        geometry.read(&**device, data, position, &mut buffer[..len])
                    }
                    None => Ok(()),
                })
            }
        }
    }

    fn copy_host_file(&mut self, job: &FillJob, size: u64, file: &File) -> Result<()> {
        let mut saw_end = false;
        self.fill(job, size, Some(file), |position, buffer, len| {
            // Asking for one byte too many shows a file that has grown, at no extra cost.
            let is_last = position + len as u64 == size;
            saw_end |= is_last;
            match read_at_least(file, position, &mut buffer[..len + usize::from(is_last)], len)? {
                read if read == len => Ok(()),
                _ => Err(changed_size(size)),
            }
        })?;
        if !saw_end && read_at_least(file, size, &mut [0], 0)? > 0 {
            return Err(changed_size(size));
        }
        Ok(())
    }

    /// Fills a job's blocks to their end. `read(position, buffer, len)` supplies the content.
    fn fill(
        &mut self,
        job: &FillJob,
        size: u64,
        file: Option<&File>,
        mut read: impl FnMut(u64, &mut [u8], usize) -> Result<()>,
    ) -> Result<()> {
        let mut position = 0;
        let observer = self.observer;
        for mut extent in
            self.geometry.extents(&job.data, 0..u64::from(job.data.len()) * self.geometry.payload())
        {
            if extent.len >= LARGE
                && let (Some(from), Some(to)) = (file, self.device.as_file())
            {
                let content = Extent { offset: position, len: extent.len.min(size - position) };
                let holes = if self.is_fresh { Holes::Skip } else { Holes::Copy };
                let done = kernel_copy(from, content, to, extent.offset, holes, &|bytes| {
                    observer.advance(bytes)
                });
                position += done;
                extent = Extent { offset: extent.offset + done, len: extent.len - done };
            }
            for piece in extent.chunks(CHUNK) {
                let len = size.saturating_sub(position).min(piece.len) as usize;
                let buffer = self.room(piece)?;
                if len > 0 {
                    read(position, buffer, len)?;
                }
                buffer[len..].fill(0);
                position += piece.len;
                observer.advance(len as u64);
            }
        }
        Ok(())
    }
}
