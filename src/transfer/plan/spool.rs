//! A temporary file for content that can be read only once, such as a pipe or an archive's member.

use std::fs::File;
use std::io::Read;

use crate::device::{Device, Extent};
use crate::error::Result;
use crate::unpack::{copy_sparsely, new_spool_file};

/// Its file may end early, and what is past that end is zeros.
#[derive(Default)]
pub(crate) struct Spool {
    file: Option<File>,
    len: u64,
}

impl Spool {
    /// Stores a stream. It stops one byte past `most`, which is enough to refuse the file.
    pub fn add(&mut self, mut stream: impl Read, most: u64) -> Result<Extent> {
        let start = self.len;
        let len = self.fill(&mut stream, Extent { offset: start, len: most.saturating_add(1) })?;
        self.len += len;
        Ok(Extent { offset: start, len })
    }

    /// Stores a file of which the stream holds only these parts. Also returns the bytes it had.
    pub fn add_parts(
        &mut self,
        stream: &mut dyn Read,
        size: u64,
        parts: &[Extent],
    ) -> Result<(Extent, u64)> {
        let start = self.len;
        self.len += size;
        let mut found = 0;
        for part in parts {
            found += self.fill(stream, Extent { offset: start + part.offset, len: part.len })?;
        }
        Ok((Extent { offset: start, len: size }, found))
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let read = self.file.as_ref().map_or(Ok(0), |file| file.read_at(offset, buffer))?;
        buffer[read..].fill(0);
        Ok(())
    }

    fn fill(&mut self, stream: &mut dyn Read, place: Extent) -> Result<u64> {
        let file = self.file.take().map_or_else(new_spool_file, Ok)?;
        copy_sparsely(stream, self.file.insert(file), place)
    }
}
