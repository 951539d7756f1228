//! `OpenOptions`: how to open an image.

use std::path::Path;

use super::Image;
use super::open::{Opening, judge_if_small, open_volume};
use crate::device::Access;
use crate::error::Result;
use crate::format::Format;

/// Opens an [`Image`] with other than the usual choices.
///
/// ```
/// # let scratch = tempfile::tempdir()?;
/// # let path = scratch.path().join("disk.img");
/// let lard: chalkfs::Format = "lard".parse()?;
/// # chalkfs::Image::create(&path, lard)?;
/// let image = chalkfs::OpenOptions::new().format(lard).fixed_time(1000).open_writable(&path)?;
/// image.write("/f", "")?;
/// assert_eq!(image.metadata("/f")?.mtime(), Some(1000));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct OpenOptions {
    opening: Opening,
    fixed_time: Option<i64>,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl OpenOptions {
    /// The choices of [`Image::open`] and [`Image::open_writable`].
    pub fn new() -> Self {
        Self { opening: Opening::new(Access::Read), fixed_time: None }
    }

    /// Takes the image to be of this format, in place of detecting it.
    #[must_use]
    pub fn format(mut self, format: impl Into<Option<Format>>) -> Self {
        self.opening.forced = format.into();
        self
    }

    /// Whether a writer first checks the image, and refuses damage that writing could make worse.
    /// It does unless told otherwise.
    #[must_use]
    pub fn check(mut self, check: bool) -> Self {
        self.opening.check = check;
        self
    }

    /// Stamps changes with this Unix time, in place of the clock's.
    #[must_use]
    pub fn fixed_time(mut self, seconds: impl Into<Option<i64>>) -> Self {
        self.fixed_time = seconds.into();
        self
    }

    /// Like [`Image::open`].
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Image> {
        let mut opened = open_volume(path.as_ref(), self.opening)?;
        judge_if_small(&mut opened.volume)?;
        Ok(Image::new(opened))
    }

    /// Like [`Image::open_writable`].
    pub fn open_writable(&self, path: impl AsRef<Path>) -> Result<Image> {
        let mut opened =
            open_volume(path.as_ref(), Opening { access: Access::Write, ..self.opening })?;
        opened.volume.fixed_time = self.fixed_time;
        Ok(Image::new(opened))
    }
}
