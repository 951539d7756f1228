//! A path that the user gave, as a file or as a stream of unpacked bytes.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, IsTerminal, Read, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use super::compressed::Decompressor;
use super::{Compression, ExpansionLimit, USUAL_LIMIT};
use crate::device::{CHUNK, Device, Extent, is_blank};
use crate::error::{Error, Result, fail};
use crate::host::scratch_file;
use crate::text::byte_size;

/// Enough to tell a tar header, and any signature.
const START_LEN: u64 = 512;

pub(crate) fn is_standard_input(path: &Path) -> bool {
    path == Path::new("-")
}

pub(crate) enum Input {
    /// A regular file or a block device.
    Stored(File),
    /// It can be read only once, from front to back.
    Piped(File),
}

impl Input {
    pub fn standard() -> Result<Self> {
        Self::of(io::stdin().as_fd().try_clone_to_owned()?.into())
    }

    pub fn of(mut file: File) -> Result<Self> {
        let kind = file.metadata()?.file_type();
        if file.is_terminal() {
            fail!(InvalidInput, "is a terminal; pipe the data in, or name a file");
        }
        let is_stored = (kind.is_file() || kind.is_block_device()) && file.stream_position()? == 0;
        Ok(if is_stored { Self::Stored(file) } else { Self::Piped(file) })
    }

    pub fn stream(&self, expansion_limit: &ExpansionLimit) -> Result<Stream<'_>> {
        match self {
            Self::Stored(file) => {
                expansion_limit.note_input(Device::len(file)?);
                let mut file = file;
                file.rewind()?;
                Stream::new(file, expansion_limit)
            }
            Self::Piped(file) => Stream::new(
                CountingReader { file, read: 0, expansion_limit: expansion_limit.clone() },
                expansion_limit,
            ),
        }
    }
}

struct CountingReader<'a> {
    file: &'a File,
    read: u64,
    expansion_limit: ExpansionLimit,
}

impl Read for CountingReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = rustix::io::retry_on_intr(|| rustix::io::read(self.file, &mut *buffer))?;
        self.read += len as u64;
        self.expansion_limit.note_input(self.read);
        Ok(len)
    }
}

enum Bytes<'a> {
    Plain(Box<dyn BufRead + 'a>),
    Compressed(Decompressor<'a>, ExpansionLimit),
}

impl Read for Bytes<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Plain(bytes) => bytes.read(buffer),
            Self::Compressed(bytes, expansion_limit) => {
                let len = bytes.read(buffer)?;
                expansion_limit.spend(len as u64)?;
                Ok(len)
            }
        }
    }
}

/// Bytes that are no longer compressed, and whose start has been looked at.
pub(crate) struct Stream<'a> {
    start: Cursor<Vec<u8>>,
    rest: Bytes<'a>,
    /// All that has been read so far is zeros.
    is_blank: bool,
}

fn read_start(bytes: &mut impl Read) -> io::Result<Cursor<Vec<u8>>> {
    let mut start = Vec::new();
    bytes.take(START_LEN).read_to_end(&mut start)?;
    Ok(Cursor::new(start))
}

impl<'a> Stream<'a> {
    pub fn new(bytes: impl Read + 'a, expansion_limit: &ExpansionLimit) -> Result<Self> {
        let mut bytes = BufReader::with_capacity(CHUNK, bytes);
        let start = read_start(&mut bytes)?;
        let Some(compression) = Compression::of(start.get_ref()) else {
            return Ok(Self { start, rest: Bytes::Plain(Box::new(bytes)), is_blank: true });
        };
        expansion_limit.note_compression();
        let decompressor = Decompressor::new(compression, start.chain(bytes))?;
        let mut rest = Bytes::Compressed(decompressor, expansion_limit.clone());
        Ok(Self { start: read_start(&mut rest)?, rest, is_blank: true })
    }

    pub fn start(&self) -> &[u8] {
        self.start.get_ref()
    }

    pub fn was_compressed(&self) -> bool {
        matches!(self.rest, Bytes::Compressed(..))
    }

    /// Whether the whole stream is zeros. It reads on until that is known.
    pub fn is_all_zeros(&mut self) -> Result<bool> {
        let mut buffer = vec![0; CHUNK];
        for _ in 0..=USUAL_LIMIT / CHUNK as u64 {
            if !self.is_blank || read_fully(self, &mut buffer)? < CHUNK {
                return Ok(self.is_blank);
            }
        }
        fail!(FileTooLarge, "it has only zeros, and passes the limit of {}", byte_size(USUAL_LIMIT))
    }

    /// Known once all has been read.
    pub fn warning(&self) -> Option<Error> {
        match &self.rest {
            Bytes::Compressed(bytes, _) => bytes.warning(),
            Bytes::Plain(_) => None,
        }
    }

    /// Copies the first `len` bytes to a temporary file, in which zeros take no room.
    pub fn save_start(&mut self, len: u64) -> Result<File> {
        let file = new_spool_file()?;
        let saved = copy_sparsely(self, &file, Extent { offset: 0, len })?;
        file.set_len(saved).map_err(no_room)?;
        Ok(file)
    }

    /// Adds all that is left to the file of [`Self::save_start`].
    pub fn save_rest(&mut self, file: &File) -> Result<()> {
        let offset = Device::len(file)?;
        // Compressed input has its own limit, but a plain pipe may never end.
        let most = if self.was_compressed() { u64::MAX } else { USUAL_LIMIT + 1 };
        let len = offset + copy_sparsely(self, file, Extent { offset, len: most - offset })?;
        if len == most {
            let limit = byte_size(USUAL_LIMIT);
            fail!(
                FileTooLarge,
                "the stream passes the limit of {limit}; save it, and name the file"
            );
        }
        file.set_len(len).map_err(no_room)
    }
}

impl Read for Stream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = match self.start.read(buffer)? {
            0 => self.rest.read(buffer)?,
            len => len,
        };
        self.is_blank = self.is_blank && is_blank(&buffer[..len]);
        Ok(len)
    }
}

pub(crate) fn new_spool_file() -> Result<File> {
    scratch_file().map_err(no_room)
}

fn no_room(error: io::Error) -> Error {
    Error::from(error).and("piped or packed input needs room in TMPDIR")
}

/// Fills as much of `place`, which must lie past the end of a temporary file, as there are bytes
/// for. Returns how many that was. Zeros at the end do not lengthen the file.
pub(crate) fn copy_sparsely(bytes: &mut dyn Read, file: &File, place: Extent) -> Result<u64> {
    let mut buffer = vec![0; place.len.min(CHUNK as u64) as usize];
    let mut done = 0;
    while done < place.len {
        let wanted = (place.len - done).min(buffer.len() as u64) as usize;
        let len = read_fully(bytes, &mut buffer[..wanted])?;
        file.write_sparsely(place.offset + done, &buffer[..len]).map_err(no_room)?;
        done += len as u64;
        if len < wanted {
            break;
        }
    }
    Ok(done)
}

/// Stops early only at the end of the bytes.
pub(super) fn read_fully(bytes: &mut dyn Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut done = 0;
    while done < buffer.len() {
        match bytes.read(&mut buffer[done..]) {
            Ok(0) => break,
            Ok(len) => done += len,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(done)
}
