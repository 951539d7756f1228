//! A temporary file for content that can be read only once, such as a pipe or a tar stream.

use std::fs::File;
use std::io::Read;

use super::tree::{Content, Source};
use crate::device::{CHUNK, Device, is_blank};
use crate::error::{Error, Result};

#[derive(Default)]
pub(super) struct Spool {
    pub file: Option<File>,
    len: u64,
    buffer: Vec<u8>,
}

impl Spool {
    /// Stores a stream. It stops one byte past `most`, which is enough to refuse the file.
    pub fn add(&mut self, stream: impl Read, most: u64) -> Result<Content> {
        let no_room = |error| Error::from(error).and("input from a stream needs room in TMPDIR");
        let file = match self.file.take() {
            Some(file) => self.file.insert(file),
            None => self.file.insert(crate::host::scratch_file().map_err(no_room)?),
        };
        let (start, mut stream) = (self.len, stream.take(most.saturating_add(1)));
        loop {
            self.buffer.clear();
            let read = stream.by_ref().take(CHUNK as u64).read_to_end(&mut self.buffer)?;
            let end = self.len + read as u64;
            let stored = if is_blank(&self.buffer) {
                file.set_len(end)
            } else {
                file.write_at(self.len, &self.buffer)
            };
            stored.map_err(no_room)?;
            self.len = end;
            if read < CHUNK {
                return Ok(Content::File(end - start, Source::Spool(start)));
            }
        }
    }
}
