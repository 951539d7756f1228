//! What each format supplies to be listed in `detect`: how to open an image, and how to make one.

use super::{Attributes, Codec, Course, Limits};
use crate::device::Store;
use crate::error::{Error, ErrorKind, Result, fail};
use crate::text::byte_size;

/// What a new image has to hold, and what its maker asked for.
#[derive(Debug, Default)]
pub(crate) struct NewImageRequest {
    pub size: Option<u64>,
    pub block_size: Option<u32>,
    pub inodes: Option<u32>,
    /// The size of each file and symlink.
    pub files: Vec<u64>,
    /// The number of entries in each directory, the root included.
    pub directories: Vec<u32>,
    pub root: Attributes,
}

impl NewImageRequest {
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

pub(super) type OpenResult = Result<Option<Box<dyn Codec>>>;

/// How much the user has said about an image, as one format sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TypeHint<'a> {
    None,
    /// The user named no format, and none has recognised the image. So look at more than the usual signs.
    LastResort,
    /// The signs that only identify the format may be missing.
    Format,
    /// What follows the colon. [`FormatDefinition::variant`] has accepted it.
    Variant(&'a str),
}

impl<'a> TypeHint<'a> {
    pub fn is_forced(self) -> bool {
        matches!(self, Self::Format | Self::Variant(_))
    }

    pub fn variant(self) -> Option<&'a str> {
        if let Self::Variant(variant) = self { Some(variant) } else { None }
    }
}

/// A format's entry in the list.
pub(super) struct FormatDefinition {
    pub limits: &'static Limits,
    #[cfg_attr(not(all(feature = "fuse", target_os = "linux")), expect(dead_code))]
    pub course: Course,
    /// Whether a signature proves the format. If not, the signature of a foreign file counts for more.
    pub has_magic: bool,
    /// The limits of a variant. The error says which variants there are.
    pub variant: fn(variant: &str) -> Result<Limits>,
    /// The variants to suggest for content that this one cannot hold, the smallest first. None if
    /// not even another format is of use to whoever named it.
    pub larger_variants: fn(variant: Option<&str>) -> Option<&'static [&'static str]>,
    /// None if the bytes are not of this format.
    pub open: fn(store: &Store, hint: TypeHint) -> OpenResult,
    /// Writes an empty filesystem to an empty store.
    pub create:
        fn(store: &mut Store, variant: Option<&str>, request: &NewImageRequest) -> Result<()>,
}

/// For [`FormatDefinition::variant`].
pub(super) fn no_variants(_: &str) -> Result<Limits> {
    fail!(InvalidInput, "it has none")
}

/// For [`FormatDefinition::variant`], where each variant is one name.
pub(super) fn pick_variant<T: Copy>(variant: &str, names: &[&str], values: &[T]) -> Result<T> {
    match names.iter().zip(values).find(|(name, _)| **name == variant) {
        Some((_, value)) => Ok(*value),
        None => fail!(InvalidInput, "its variants are {}", names.join(", ")),
    }
}

/// The error for an image that fits several variants. Each comes with what sets it apart.
pub(super) fn ambiguity(format: &str, readings: &[(String, String)]) -> Error {
    let start = format!(
        "this {format} image fits {} layouts that give different files, so choose one: ",
        readings.len()
    );
    let choice = |(at, (variant, summary)): (usize, &(String, String))| {
        let more = if at + 1 < readings.len() { " or " } else { "" };
        format!(" {format}:{variant} ({summary}){more}")
    };
    let parts = [start].into_iter().chain(readings.iter().enumerate().map(choice));
    Error::around_type_option(ErrorKind::Ambiguous, parts.collect())
}
