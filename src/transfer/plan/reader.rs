//! Reading a planned file whose bytes are in an image.

use std::io::{self, Read};

use super::tree::{Content, ItemId, Source, Tree};
use crate::device::Device;
use crate::error::{ErrorKind, Result};
use crate::format::{Geometry, Runs};

/// The content of a file in an image, as a stream.
pub(crate) struct ContentReader<'a> {
    device: &'a dyn Device,
    geometry: &'a Geometry,
    data: &'a Runs,
    position: u64,
    size: u64,
}

impl Read for ContentReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = (self.size - self.position).min(buffer.len() as u64) as usize;
        self.geometry.read(self.device, self.data, self.position, &mut buffer[..len])?;
        self.position += len as u64;
        Ok(len)
    }
}

impl Tree {
    pub fn reader<'a>(&'a self, id: ItemId) -> Result<ContentReader<'a>> {
        match (&self[id].content, &self.image) {
            (Content::File(size, Source::Image(data)), Some((device, geometry))) => {
                Ok(ContentReader { device: &**device, geometry, data, position: 0, size: *size })
            }
            _ => Err(ErrorKind::IsADirectory.into()),
        }
    }
}
