//! `Builder`, which collects the format, geometry and content of a new image.

use std::path::PathBuf;

use super::spec::Spec;
use crate::device::Access;
use crate::format::Format;
use crate::image::Opening;
use crate::transfer::plan::import_options::{ImportOptions, import_setters};

/// Describes an image and its content. [`Builder::create`] or [`Builder::append`] then does the work.
///
/// All content is planned before any is copied. If some cannot be stored, nothing is written, and
/// the error's [`causes`](crate::Error::causes) name every such path.
#[derive(Clone, Debug)]
pub struct Builder<'a> {
    pub(super) opening: Opening,
    pub(super) import_options: ImportOptions<'a>,
    pub(super) source: Option<PathBuf>,
    pub(super) source_format: Option<Format>,
    pub(super) specs: Vec<Spec>,
    pub(super) size: Option<u64>,
    pub(super) block_size: Option<u32>,
    pub(super) inodes: Option<u32>,
    pub(super) seed: Option<u64>,
    pub(super) force: bool,
}

impl Default for Builder<'_> {
    fn default() -> Self {
        Self::new()
    }
}

impl<'a> Builder<'a> {
    /// An empty SFS image of the usual size.
    pub fn new() -> Self {
        Self {
            opening: Opening::new(Access::Write),
            import_options: ImportOptions::default(),
            source: None,
            source_format: None,
            specs: Vec::new(),
            size: None,
            block_size: None,
            inodes: None,
            seed: None,
            force: false,
        }
    }

    /// The format of a new image. For an existing one, this overrides detection.
    #[must_use]
    pub fn format(mut self, format: impl Into<Option<Format>>) -> Self {
        self.opening.forced = format.into();
        self
    }

    /// Fills the image from a directory, a tar, a zip or another image. `-` is standard input.
    /// There is one source: a later call replaces it.
    #[must_use]
    pub fn source(mut self, path: impl Into<PathBuf>) -> Self {
        self.source = Some(path.into());
        self
    }

    /// Takes the source to be an image of this format, in place of detecting it.
    #[must_use]
    pub fn source_format(mut self, format: impl Into<Option<Format>>) -> Self {
        self.source_format = format.into();
        self
    }

    /// Adds one file or directory, after the source.
    #[must_use]
    pub fn spec(mut self, spec: Spec) -> Self {
        self.specs.push(spec);
        self
    }

    /// The size in bytes, where the format has a choice. The default suits the content.
    #[must_use]
    pub fn size(mut self, bytes: impl Into<Option<u64>>) -> Self {
        self.size = bytes.into();
        self
    }

    /// The bytes in a block of a new image, where the format has a choice.
    #[must_use]
    pub fn block_size(mut self, bytes: impl Into<Option<u32>>) -> Self {
        self.block_size = bytes.into();
        self
    }

    /// The inodes of a new image, where the format has a choice.
    #[must_use]
    pub fn inodes(mut self, count: impl Into<Option<u32>>) -> Self {
        self.inodes = count.into();
        self
    }

    /// Scatters slots and blocks, to catch drivers that assume an order. A seed gives the same
    /// bytes in every release.
    #[must_use]
    pub fn scatter(mut self, seed: impl Into<Option<u64>>) -> Self {
        self.seed = seed.into();
        self
    }

    /// Lets a new image overwrite a block device, or a file that is neither an image nor all zeros.
    #[must_use]
    pub fn force(mut self, force: bool) -> Self {
        self.force = force;
        self
    }

    import_setters!('a);
}
