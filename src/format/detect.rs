//! `Format`, the list of all formats, and finding out which one an image has.

use std::fmt;
use std::str::FromStr;

use arrayvec::ArrayString;

use super::definition::{FormatDefinition, NewImageRequest, TypeHint};
use super::foreign::refuse_foreign;
use super::{Codec, Limits, cs518, cs1550, fisopfs, lard, sfs, xv6};
use crate::device::{Extent, Store};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::text::{abridge, escape};

/// Every format. Detection goes in this order, but takes those with a magic number first.
const DEFINITIONS: &[&FormatDefinition] = &[
    &sfs::DEFINITION,
    &lard::DEFINITION,
    &cs518::DEFINITION,
    &fisopfs::DEFINITION,
    &cs1550::DEFINITION,
    &xv6::DEFINITION,
];

const LONGEST_VARIANT: usize = 384;

/// One of the on-disk formats, and perhaps one variant of it. Get one by parsing its name.
///
/// ```
/// let format: chalkfs::Format = "lard".parse()?;
/// assert_eq!(format.name(), "lard");
/// assert!(chalkfs::Format::all().any(|known| known == format));
///
/// let old: chalkfs::Format = "sfs:old".parse()?;
/// assert_eq!((old.name(), old.variant()), ("sfs", Some("old")));
/// # Ok::<(), chalkfs::Error>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Format {
    index: u8,
    /// Empty where detection, or for a new image the default, chooses.
    variant: ArrayString<LONGEST_VARIANT>,
}

impl Format {
    /// What mkfs makes unless told otherwise.
    pub(crate) const USUAL: Self = Self::numbered(0);

    #[cfg(test)]
    pub(crate) const COUNT: usize = DEFINITIONS.len();

    const fn numbered(index: u8) -> Self {
        Self { index, variant: ArrayString::new_const() }
    }

    fn definition(self) -> &'static FormatDefinition {
        DEFINITIONS[usize::from(self.index)]
    }

    /// Every format, each without a variant.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..DEFINITIONS.len() as u8).map(Self::numbered)
    }

    /// The name without any variant, such as `sfs` or `cs1550`.
    pub fn name(self) -> &'static str {
        self.definition().limits.name
    }

    /// What followed the colon in the name, if anything did.
    pub fn variant(&self) -> Option<&str> {
        Some(self.variant.as_str()).filter(|variant| !variant.is_empty())
    }

    pub(crate) fn without_variant(self) -> Self {
        Self::numbered(self.index)
    }

    pub(crate) fn with_variant(self, variant: &str) -> Result<Self> {
        let lower = variant.to_ascii_lowercase();
        let known = (self.definition().variant)(&lower).and_then(|_| {
            ArrayString::from(&lower)
                .map_err(|_| Error::new(ErrorKind::InvalidInput, "it is too long"))
        });
        known.map(|variant| Self { variant, ..self }).map_err(|error| {
            let unknown = escape(&abridge(variant.as_bytes())).into_owned();
            let message =
                format!("'{unknown}' is not a variant of {}: {}", self.name(), error.message());
            error.reworded(message)
        })
    }

    /// What else could be tried for content that does not fit: its own variants first.
    pub(crate) fn alternatives(self) -> impl Iterator<Item = Self> {
        let larger_variants = (self.definition().larger_variants)(self.variant());
        let variants = larger_variants
            .into_iter()
            .flatten()
            .filter_map(move |name| self.with_variant(name).ok());
        variants.chain(
            Self::all()
                .filter(move |format| format.index != self.index && larger_variants.is_some()),
        )
    }

    pub(crate) fn limits(self) -> Limits {
        let own = self.variant().and_then(|variant| (self.definition().variant)(variant).ok());
        own.unwrap_or(*self.definition().limits)
    }

    #[cfg(all(feature = "fuse", target_os = "linux"))]
    pub(crate) fn course(self) -> &'static super::Course {
        &self.definition().course
    }

    /// Bytes to write after an image on a larger device. Without a magic number, an empty image may
    /// be all zeros, and then only these show where it ends.
    pub(crate) fn end_mark(self) -> Option<String> {
        (!self.definition().has_magic).then(|| format!("the {} image ends here\n", self.name()))
    }

    pub(crate) fn create(self, store: &mut Store, request: &NewImageRequest) -> Result<()> {
        (self.definition().create)(store, self.variant(), request)
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, variant) =
            text.split_once(':').map_or((text, None), |(name, rest)| (name, Some(rest)));
        match Self::all().find(|format| format.name().eq_ignore_ascii_case(name)) {
            Some(format) => variant.map_or(Ok(format), |variant| format.with_variant(variant)),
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
        out.write_str(self.name())?;
        self.variant().map_or(Ok(()), |variant| write!(out, ":{variant}"))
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

/// The format that it returns names no variant: the codec's rules do.
pub(crate) fn open(store: &Store, forced: Option<Format>) -> Result<(Format, Box<dyn Codec>)> {
    let hint = forced.as_ref().map_or(TypeHint::None, |forced| {
        forced.variant().map_or(TypeHint::Format, TypeHint::Variant)
    });
    let mut candidates: Vec<Format> = Format::all()
        .filter(|format| forced.is_none_or(|forced| forced.index == format.index))
        .collect();
    candidates.sort_by_key(|format| !format.definition().has_magic);
    if hint == TypeHint::Format && has_magic_of_another(store, candidates[0]) {
        candidates.clear();
    }
    for &format in &candidates {
        let index = format.definition();
        // File content can look like a foreign signature, so our own signs are tried first.
        match (index.open)(store, hint) {
            Ok(Some(codec)) => return Ok((format, codec)),
            Ok(None) => {}
            Err(error) if index.has_magic || forced.is_some() => return Err(error),
            Err(error) if error.kind() == ErrorKind::Ambiguous => return Err(error),
            Err(error) => return refuse_foreign(store).and(Err(error)),
        }
    }
    refuse_foreign(store)?;
    if hint.variant().is_none() {
        for format in candidates {
            if let Some(codec) = (format.definition().open)(store, TypeHint::LastResort)? {
                return Ok((format, codec));
            }
        }
    }
    let start = Extent { offset: 0, len: store.len().min(1 << 20) };
    match forced {
        Some(format) => Err(not_of_type(store, format)),
        None if store.len() == 0 => {
            fail!(NotAnImage, "not an image: the file is empty; make one with chalkfs mkfs")
        }
        None if store.is_blank(start)? => {
            fail!(
                NotAnImage,
                "not an image: the file starts with only zeros; make one with chalkfs mkfs"
            )
        }
        None if is_text(&store.bytes(0, store.len().min(1024) as usize)?) => {
            fail!(NotAnImage, "not an image: it is text, and matches none of {}", names())
        }
        None => fail!(NotAnImage, "not an image: it matches none of {}", names()),
    }
}

fn not_of_type(store: &Store, named: Format) -> Error {
    let error = Error::new(ErrorKind::NotAnImage, format!("not an image of type {named}"));
    let Ok((actual, codec)) = open(store, None) else { return error };
    match &codec.rules().variant {
        Some(variant) if actual.index == named.index => {
            error.and(format_args!("it is {actual}:{}", variant.name))
        }
        _ => error.and(format_args!("it is {actual}")).with_actual_format(actual.name()),
    }
}

/// A boot block of zeros can pass for the root of a format that has no magic number.
fn has_magic_of_another(store: &Store, named: Format) -> bool {
    let is_proven = |other: &&FormatDefinition| {
        other.has_magic && matches!((other.open)(store, TypeHint::None), Ok(Some(_)))
    };
    !named.definition().has_magic && DEFINITIONS.iter().any(is_proven)
}

fn is_text(start: &[u8]) -> bool {
    start.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace())
}
