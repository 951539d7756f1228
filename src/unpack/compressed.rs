//! Compressed streams, told by their content.

use std::io::{self, BufRead, Read};

use super::USUAL_LIMIT;
use crate::error::{Error, ErrorKind};

/// What an xz or zstd stream may ask for as its window. `xz -9` takes 64 MiB, and `zstd -22` 128.
#[cfg(feature = "compression")]
const MOST_WINDOW: u32 = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Compression {
    Gzip,
    Bzip2,
    Xz,
    Zstd,
}

impl Compression {
    pub fn of(start: &[u8]) -> Option<Self> {
        match start {
            [0x1f, 0x8b, 8, ..] => Some(Self::Gzip),
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31, 0x41, 0x59, ..]
            | [b'B', b'Z', b'h', b'1'..=b'9', 0x17, 0x72, 0x45, ..] => Some(Self::Bzip2),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Bzip2 => "bzip2",
            Self::Xz => "xz",
            Self::Zstd => "zstd",
        }
    }

    pub fn unpacker(self) -> &'static str {
        match self {
            Self::Gzip => "gunzip",
            Self::Bzip2 => "bunzip2",
            Self::Xz => "unxz",
            Self::Zstd => "unzstd",
        }
    }

    /// Says whose fault a decoder's error is.
    fn explain(self, error: io::Error, is_at_end: bool) -> io::Error {
        let is_ours = error.get_ref().is_some_and(|inner| inner.is::<Error>());
        if is_ours || error.raw_os_error().is_some() {
            return error;
        }
        let name = self.name();
        let message = match error.kind() {
            io::ErrorKind::OutOfMemory => {
                format!("the {name} data asks for a window of over 256 MiB")
            }
            _ if is_at_end => format!("the {name} data is cut short"),
            _ => format!("the {name} data is damaged: {}", Error::from(error)),
        };
        Error::new(ErrorKind::InvalidInput, message).into()
    }
}

/// The packed bytes. A decoder takes no more of them than its own frame has.
struct Packed<'a> {
    bytes: Box<dyn BufRead + 'a>,
    /// Bytes that were looked at between two frames.
    ahead: io::Cursor<Vec<u8>>,
    /// A decoder asked for more than there is.
    ran_out: std::rc::Rc<std::cell::Cell<bool>>,
}

impl Packed<'_> {
    fn peek(&mut self, len: u64) -> io::Result<&[u8]> {
        let mut ahead = Vec::new();
        self.by_ref().take(len).read_to_end(&mut ahead)?;
        self.ahead.read_to_end(&mut ahead)?;
        self.ahead = io::Cursor::new(ahead);
        Ok(self.ahead.get_ref())
    }

    /// Tape drives, and bsdtar in a pipe, pad a stream with zeros.
    fn skip_zeros(&mut self) -> io::Result<()> {
        let mut skipped = 0;
        while skipped <= USUAL_LIMIT {
            let zeros = self.fill_buf()?.iter().take_while(|byte| **byte == 0).count();
            if zeros == 0 {
                break;
            }
            self.consume(zeros);
            skipped += zeros as u64;
        }
        Ok(())
    }
}

impl BufRead for Packed<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let ahead = self.ahead.fill_buf()?;
        let bytes = if ahead.is_empty() { self.bytes.fill_buf()? } else { ahead };
        self.ran_out.set(bytes.is_empty());
        Ok(bytes)
    }

    fn consume(&mut self, len: usize) {
        if self.ahead.position() < self.ahead.get_ref().len() as u64 {
            self.ahead.consume(len);
        } else {
            self.bytes.consume(len);
        }
    }
}

impl Read for Packed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.consume(len);
        Ok(len)
    }
}

/// The decoder of one frame.
trait Frame<'a>: Read {
    /// Checks what is left to check, and gives back what follows the frame.
    fn finish(self: Box<Self>) -> io::Result<Packed<'a>>;
}

impl<'a> Frame<'a> for flate2::bufread::GzDecoder<Packed<'a>> {
    fn finish(self: Box<Self>) -> io::Result<Packed<'a>> {
        Ok(self.into_inner())
    }
}

#[cfg(feature = "compression")]
mod optional {
    use lzma_rust2::XzReader;
    use ruzstd::decoding::errors::FrameDecoderError;
    use ruzstd::decoding::{FrameDecoder, StreamingDecoder};

    use super::{Compression, Frame, MOST_WINDOW, Packed, Read, io};

    impl<'a> Frame<'a> for bzip2::bufread::BzDecoder<Packed<'a>> {
        fn finish(self: Box<Self>) -> io::Result<Packed<'a>> {
            Ok(self.into_inner())
        }
    }

    impl<'a> Frame<'a> for XzReader<Packed<'a>> {
        fn finish(self: Box<Self>) -> io::Result<Packed<'a>> {
            Ok(self.into_inner())
        }
    }

    impl<'a> Frame<'a> for StreamingDecoder<Packed<'a>, FrameDecoder> {
        fn finish(self: Box<Self>) -> io::Result<Packed<'a>> {
            let (rest, decoder) = self.into_parts();
            let stored = decoder.get_checksum_from_data();
            if stored.is_some() && stored != decoder.get_calculated_checksum() {
                return Err(io::Error::other("its checksum does not match"));
            }
            Ok(rest)
        }
    }

    /// A zstd frame that holds no data, as pzstd writes them.
    struct Skippable<'a>(Packed<'a>);

    impl Read for Skippable<'_> {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Ok(0)
        }
    }

    impl<'a> Frame<'a> for Skippable<'a> {
        fn finish(mut self: Box<Self>) -> io::Result<Packed<'a>> {
            let mut header = [0; 8];
            self.0.read_exact(&mut header)?;
            let [_, _, _, _, len @ ..] = header;
            let len = u64::from(u32::from_le_bytes(len));
            if io::copy(&mut self.0.by_ref().take(len), &mut io::sink())? < len {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            Ok(self.0)
        }
    }

    pub(super) fn start<'a>(
        compression: Compression,
        mut packed: Packed<'a>,
    ) -> io::Result<Box<dyn Frame<'a> + 'a>> {
        Ok(match compression {
            Compression::Bzip2 => Box::new(bzip2::bufread::BzDecoder::new(packed)),
            Compression::Xz => {
                // The decoder needs a little beside its window.
                Box::new(XzReader::new_mem_limit(packed, false, (MOST_WINDOW >> 10) + 1024))
            }
            _ if !packed.peek(1)?.starts_with(b"\x28") => Box::new(Skippable(packed)),
            _ => match StreamingDecoder::new_with_max_window_size(packed, MOST_WINDOW.into()) {
                Err(FrameDecoderError::WindowSizeTooBig { .. }) => {
                    return Err(io::ErrorKind::OutOfMemory.into());
                }
                decoder => Box::new(decoder.map_err(io::Error::other)?),
            },
        })
    }
}

fn start<'a>(compression: Compression, packed: Packed<'a>) -> io::Result<Box<dyn Frame<'a> + 'a>> {
    match compression {
        Compression::Gzip => Ok(Box::new(flate2::bufread::GzDecoder::new(packed))),
        #[cfg(feature = "compression")]
        _ => optional::start(compression, packed),
        #[cfg(not(feature = "compression"))]
        _ => {
            let message = format!(
                "this is {} data, and this build lacks the 'compression' feature; unpack it first",
                compression.name()
            );
            Err(Error::new(ErrorKind::Unsupported, message).into())
        }
    }
}

/// Reads every frame of a stream, one after another.
pub(super) struct Decompressor<'a> {
    compression: Compression,
    frame: Option<Box<dyn Frame<'a> + 'a>>,
    ran_out: std::rc::Rc<std::cell::Cell<bool>>,
    has_trailing_junk: bool,
}

impl<'a> Decompressor<'a> {
    pub fn new(compression: Compression, bytes: impl BufRead + 'a) -> io::Result<Self> {
        let packed = Packed {
            bytes: Box::new(bytes),
            ahead: io::Cursor::default(),
            ran_out: Default::default(),
        };
        let ran_out = packed.ran_out.clone();
        let frame = start(compression, packed);
        let frame = frame.map_err(|error| compression.explain(error, ran_out.get()))?;
        Ok(Self { compression, frame: Some(frame), ran_out, has_trailing_junk: false })
    }

    /// Known once all has been read.
    pub fn warning(&self) -> Option<Error> {
        let name = self.compression.name();
        let message = || format!("the {name} data is followed by other bytes, which are ignored");
        self.has_trailing_junk.then(|| Error::new(ErrorKind::InvalidInput, message()))
    }

    fn read_frames(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(mut frame) = self.frame.take() {
            let len = frame.read(buffer)?;
            if len > 0 || buffer.is_empty() {
                self.frame = Some(frame);
                return Ok(len);
            }
            let mut rest = frame.finish()?;
            rest.skip_zeros()?;
            let next = rest.peek(8)?;
            if Compression::of(next) == Some(self.compression) {
                self.frame = Some(start(self.compression, rest)?);
            } else {
                self.has_trailing_junk = !next.is_empty();
            }
        }
        Ok(0)
    }
}

impl Read for Decompressor<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.read_frames(buffer);
        read.map_err(|error| self.compression.explain(error, self.ran_out.get()))
    }
}
