//! An open file inside an image.

use std::io::{self, Read, Seek, SeekFrom, Write};

use super::{Image, Metadata};
use crate::error::Result;
use crate::volume::{NodeId, Volume};

/// An open file in an [`Image`]. It follows its file through a rename, and outlives a removal.
///
/// Each write is a commit, so wrap it in a [`BufWriter`](std::io::BufWriter) for small ones.
///
/// ```
/// use std::io::{Read, Seek, SeekFrom, Write};
/// # let scratch = tempfile::tempdir()?;
/// # let image = chalkfs::Image::create(scratch.path().join("disk.img"), "lard".parse()?)?;
///
/// let mut file = image.create_file("/notes")?;
/// file.write_all(b"hello, world")?;
/// file.seek(SeekFrom::End(-5))?;
/// let mut word = String::new();
/// file.read_to_string(&mut word)?;
/// assert_eq!(word, "world");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct File {
    image: Image,
    id: NodeId,
    position: u64,
}

impl File {
    pub(super) fn open(image: &Image, volume: &mut Volume, id: NodeId) -> Result<Self> {
        volume.open_node(id)?;
        Ok(Self { image: image.clone(), id, position: 0 })
    }

    /// Describes the file as it is now.
    pub fn metadata(&self) -> Result<Metadata> {
        self.image.with_volume(|volume| Metadata::of(volume, self.id))
    }

    /// Cuts the file short, or extends it with zeros.
    pub fn set_len(&self, size: u64) -> Result<()> {
        self.image.with_volume(|volume| volume.transact(|volume| volume.truncate(self.id, size)))
    }
}

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.image.with_volume(|volume| volume.read(self.id, self.position, buffer))?;
        self.position += read as u64;
        Ok(read)
    }
}

impl Write for File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.image.with_volume(|volume| {
            volume.transact(|volume| volume.write(self.id, self.position, bytes))
        })?;
        self.position += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
            SeekFrom::End(distance) => self.metadata()?.len().checked_add_signed(distance),
        };
        self.position = position
            .ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "seek out of range"))?;
        Ok(self.position)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        self.image.with_volume(|volume| volume.close(self.id));
    }
}
