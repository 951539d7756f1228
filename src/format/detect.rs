//! The list of formats, and telling which one an image is.

use std::fmt;
use std::str::FromStr;

use super::foreign::refuse_foreign;
use super::{Attributes, Codec, FAMILIES, Limits};
use crate::device::{Extent, Store};
use crate::error::{Error, Result, fail};
use crate::text::{byte_size, escape};

/// What a new image has to hold, and what its maker asked for.
#[derive(Debug, Default)]
pub(crate) struct Request {
    pub size: Option<u64>,
    pub block_size: Option<u32>,
    pub inodes: Option<u32>,
    /// The size of each file and symlink.
    pub files: Vec<u64>,
    /// The number of entries in each directory, the root included.
    pub directories: Vec<u32>,
    pub root: Attributes,
}

impl Request {
    pub(super) fn nodes(&self) -> u64 {
        (self.files.len() + self.directories.len().max(1)) as u64
    }

    pub(super) fn require_block_size(&self, format: &str, fixed: u32) -> Result<()> {
        if self.block_size.is_some_and(|size| size != fixed) {
            fail!(
                InvalidInput,
                "{format} blocks always have {fixed} bytes; leave out --block-size, or try -t lard"
            );
        }
        Ok(())
    }

    pub(super) fn require_size(&self, format: &str, fixed: u64) -> Result<()> {
        if self.size.is_some_and(|size| size != fixed) {
            fail!(
                InvalidInput,
                "{format} images always have {}; leave out --size, or try -t lard",
                byte_size(fixed)
            );
        }
        Ok(())
    }

    /// `fixed` is 0 for a format without inodes.
    pub(super) fn require_inodes(&self, format: &str, fixed: u32) -> Result<()> {
        if self.inodes.is_some_and(|inodes| inodes != fixed) {
            let has = if fixed == 0 { "has no".into() } else { format!("always has {fixed}") };
            fail!(InvalidInput, "{format} {has} inodes; leave out --inodes, or try -t lard");
        }
        Ok(())
    }
}

pub(super) type Opened = Result<Option<Box<dyn Codec>>>;

/// A format's entry in the list.
pub(super) struct Family {
    pub limits: &'static Limits,
    /// Whether a signature proves the format. Weaker signs yield to foreign signatures.
    pub has_magic: bool,
    /// None if the bytes are not of this format. `forced` skips the signs that only identify it.
    pub open: fn(store: &Store, forced: bool) -> Opened,
    /// Writes an empty filesystem to an empty store.
    pub create: fn(store: &mut Store, request: &Request) -> Result<()>,
}

/// One of the on-disk formats. Get one by parsing its name.
///
/// ```
/// let format: chalkfs::Format = "lard".parse()?;
/// assert_eq!(format.name(), "lard");
/// assert!(chalkfs::Format::all().any(|known| known == format));
/// # Ok::<(), chalkfs::Error>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Format(usize);

impl Format {
    /// What mkfs makes unless told otherwise.
    pub(crate) const USUAL: Self = Self(0);

    #[cfg(test)]
    pub(crate) const COUNT: usize = FAMILIES.len();

    /// Every format.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..FAMILIES.len()).map(Self)
    }

    /// The name that `--type` takes: `sfs`, `lard`, `cs1550`, `cs518` or `fisopfs`.
    pub fn name(self) -> &'static str {
        self.limits().name
    }

    pub(crate) fn limits(self) -> &'static Limits {
        FAMILIES[self.0].limits
    }

    /// What to write after an image on a larger device. Without a magic number, an image with
    /// nothing in it may be all zeros, and only its length tells it from a blank disk.
    pub(crate) fn end_mark(self) -> Option<String> {
        (!FAMILIES[self.0].has_magic).then(|| format!("the {self} image ends here\n"))
    }

    pub(crate) fn create(self, store: &mut Store, request: &Request) -> Result<()> {
        (FAMILIES[self.0].create)(store, request)
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match Self::all().find(|format| format.name().eq_ignore_ascii_case(name)) {
            Some(format) => Ok(format),
            None => fail!(
                InvalidInput,
                "unknown format '{}'; the formats are {}",
                escape(name.as_bytes()),
                names()
            ),
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl fmt::Debug for Format {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

fn names() -> String {
    Format::all().map(Format::name).collect::<Vec<_>>().join(", ")
}

pub(crate) fn open(store: &Store, forced: Option<Format>) -> Result<(Format, Box<dyn Codec>)> {
    for format in Format::all().filter(|format| forced.is_none_or(|forced| forced == *format)) {
        let family = FAMILIES[format.0];
        // File content can look like a foreign signature, so our own signs are tried first.
        match (family.open)(store, forced.is_some()) {
            Ok(Some(codec)) => return Ok((format, codec)),
            Ok(None) => {}
            Err(error) if family.has_magic || forced.is_some() => return Err(error),
            Err(error) => return refuse_foreign(store).and(Err(error)),
        }
    }
    refuse_foreign(store)?;
    let start = Extent { offset: 0, len: store.len().min(1 << 20) };
    match forced {
        Some(format) => fail!(
            NotAnImage,
            "not an image of type {format}; leave out --type to detect the format"
        ),
        None if store.len() == 0 => {
            fail!(NotAnImage, "not an image: the file is empty; make one with mkfs")
        }
        None if store.is_blank(start)? => {
            fail!(NotAnImage, "not an image: the file starts with only zeros; make one with mkfs")
        }
        None if is_text(&store.bytes(0, store.len().min(1024) as usize)?) => {
            fail!(NotAnImage, "not an image: it is text, and matches none of {}", names())
        }
        None => fail!(NotAnImage, "not an image: it matches none of {}", names()),
    }
}

fn is_text(start: &[u8]) -> bool {
    start.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace())
}
