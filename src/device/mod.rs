//! Access to an image's bytes: reading and writing at an offset, locking, and collecting changes
//! before they are written.

mod cache;
#[cfg(test)]
mod faulty;
mod file;
mod fresh;
mod kept;
mod lock;
#[cfg(any(test, fuzzing))]
mod memory;
mod overlay;
mod store;

use std::fs::File;
use std::io;

#[cfg(test)]
pub(crate) use faulty::Faulty;
pub(crate) use file::{ImageFile, open_image};
pub(crate) use fresh::FreshFile;
pub(crate) use kept::RemovedContent;
#[cfg(all(feature = "fuse", target_os = "linux"))]
pub(crate) use lock::deter_writers;
#[cfg(feature = "cli")]
pub(crate) use lock::report_waits_to;
pub(crate) use lock::{Access, has_writer};
#[cfg(any(test, fuzzing))]
pub(crate) use memory::Memory;
pub(crate) use overlay::Overlay;
pub(crate) use store::Store;

/// How much is read or written at a time when streaming.
pub(crate) const CHUNK: usize = 256 * 1024;

/// A run of image bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub offset: u64,
    pub len: u64,
}

impl Extent {
    pub fn end(self) -> u64 {
        self.offset + self.len
    }

    /// The same bytes in pieces of at most `size`.
    pub fn chunks(self, size: usize) -> impl Iterator<Item = Self> {
        let starts = (self.offset..self.end()).step_by(size);
        starts.map(move |offset| Self { offset, len: (self.end() - offset).min(size as u64) })
    }
}

pub(crate) trait Device: Send + Sync {
    fn len(&self) -> io::Result<u64>;

    /// Fills `buffer`, stopping early only at the end of the device. Returns the bytes read.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    fn set_len(&self, len: u64) -> io::Result<()>;

    fn sync(&self) -> io::Result<()>;

    /// Whether its length says nothing about the image on it.
    fn is_block_device(&self) -> bool {
        false
    }

    /// The host file behind the device, for callers that let the kernel do the work.
    fn as_file(&self) -> Option<&File> {
        None
    }

    fn read_exactly(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if self.read_at(offset, buffer)? < buffer.len() {
            return Err(io::Error::other("the image file is cut short before this data"));
        }
        Ok(())
    }

    /// Writes to a place that reads as zeros already, and leaves each blank page a hole.
    fn write_sparsely(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut unwritten = 0..0;
        for (_, _, piece) in page_pieces(offset, bytes.len()) {
            if is_blank(&bytes[piece.clone()]) {
                self.write_at(offset + unwritten.start as u64, &bytes[unwritten])?;
                unwritten = piece.end..piece.end;
            } else {
                unwritten.end = piece.end;
            }
        }
        self.write_at(offset + unwritten.start as u64, &bytes[unwritten])
    }

    fn fill(&self, extent: Extent, byte: u8) -> io::Result<()> {
        let is_worth_a_hole = byte == 0 && extent.len >= CHUNK as u64;
        let punch = |file| crate::host::punch_hole(file, extent.offset, extent.len);
        if is_worth_a_hole && self.as_file().is_some_and(punch) {
            return Ok(());
        }
        let bytes = vec![byte; extent.len.min(CHUNK as u64) as usize];
        let mut pieces = extent.chunks(CHUNK);
        pieces.try_for_each(|piece| self.write_at(piece.offset, &bytes[..piece.len as usize]))
    }
}

pub(crate) fn is_blank(bytes: &[u8]) -> bool {
    // Or-ing a whole chunk vectorises; stopping at the first non-zero byte does not.
    bytes.chunks(512).all(|chunk| chunk.iter().fold(0, |all, byte| all | byte) == 0)
}

pub(crate) const PAGE: usize = 4096;

/// Splits a byte range at page borders: page number, range in the page, range in the buffer.
fn page_pieces(
    offset: u64,
    len: usize,
) -> impl Iterator<Item = (u64, std::ops::Range<usize>, std::ops::Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let start = (at % PAGE as u64) as usize;
        let step = (PAGE - start).min(len - done);
        done += step;
        (step > 0).then(|| (at / PAGE as u64, start..start + step, done - step..done))
    })
}

/// Writes in the order in which they must reach the device.
#[derive(Default)]
struct WriteLog {
    writes: Vec<Extent>,
    bytes: Vec<u8>,
}

impl WriteLog {
    fn push(&mut self, offset: u64, bytes: &[u8]) {
        let len = bytes.len() as u64;
        // A write that is cut keeps its low bytes, so joining only forwards keeps the order.
        match self.writes.last_mut() {
            Some(last) if last.end() == offset => last.len += len,
            _ => self.writes.push(Extent { offset, len }),
        }
        self.bytes.extend_from_slice(bytes);
    }

    fn iter(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let mut rest = &self.bytes[..];
        self.writes.iter().map(move |write| {
            let bytes;
            (bytes, rest) = rest.split_at(write.len as usize);
            (write.offset, bytes)
        })
    }

    fn replay(&self, device: &dyn Device) -> io::Result<()> {
        self.iter().try_for_each(|(offset, bytes)| device.write_at(offset, bytes))
    }

    fn clear(&mut self) {
        self.writes.clear();
        self.bytes.clear();
    }
}
