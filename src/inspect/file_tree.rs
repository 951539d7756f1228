//! `FileTree`: a directory, an archive or an image, opened to be compared with an image.

use std::fmt;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use super::inspector::Inspector;
use crate::error::{Error, Result};
use crate::format::{Format, Limits};
use crate::image::input_for_reader;
use crate::observer::Observer;
use crate::transfer::plan::import_options::{ImportOptions, Symlinks};
use crate::transfer::plan::lookup::IndexedTree;
use crate::transfer::plan::tree::{ItemId, Tree};
use crate::transfer::source::host::{Host, Streams};
use crate::transfer::source::packed::{PackedSource, open_packed};
use crate::unpack::is_standard_input;

/// The files of a directory, a tar, a zip or an image, from [`Inspector::open_tree`].
pub struct FileTree {
    pub(super) files: Files,
    warnings: Vec<Error>,
}

pub(super) enum Files {
    Image(Box<Inspector>),
    /// Those of a directory or an archive.
    Listed(Box<IndexedTree>),
}

impl fmt::Debug for FileTree {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("FileTree").finish_non_exhaustive()
    }
}

impl FileTree {
    /// What to tell the user: that an image is damaged, or that an archive has no end mark.
    pub fn warnings(&self) -> &[Error] {
        match &self.files {
            Files::Image(image) => image.warnings(),
            Files::Listed(_) => &self.warnings,
        }
    }
}

#[derive(Default)]
struct Warnings(Mutex<Vec<Error>>);

impl Observer for Warnings {
    fn warn(&self, warning: &Error) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(warning.clone());
    }
}

impl Inspector {
    /// Opens a directory, a tar, a zip or an image, for [`Inspector::diff_tree`]. With a format, it
    /// is taken to be an image of that format.
    ///
    /// This image's own file is left out of a directory that holds it, as it is when an image is made.
    pub fn open_tree(
        &self,
        path: impl AsRef<Path>,
        format: impl Into<Option<Format>>,
    ) -> Result<FileTree> {
        let (path, observer) = (path.as_ref(), Warnings::default());
        if let Some(format) = format.into() {
            let files = Files::Image(Self::open_as(path, format)?.into());
            return Ok(FileTree { files, warnings: Vec::new() });
        }
        // A file that this image could not hold is a difference like any other.
        let limits = Limits { max_file: u64::MAX, ..*self.volume.limits() };
        let mut warnings = Vec::new();
        let found = if path.is_dir() && !is_standard_input(path) {
            let options = ImportOptions { observer: &observer, ..ImportOptions::default() };
            let (host, mut tree) = (Host::new(&options, self.file, &limits), Tree::new());
            let top = host.named(&mut tree, path, Symlinks::Follow, Streams::Leave)?;
            host.add_contents(&mut tree, ItemId::ROOT, top)?;
            PackedSource::Members(tree)
        } else {
            input_for_reader(path, &mut warnings)
                .and_then(|input| open_packed((&input, path), None, &limits, &observer))
                .map_err(|error| error.naming_option("--other-type").at_host(path))?
        };
        warnings.extend(observer.0.into_inner().unwrap_or_else(PoisonError::into_inner));
        let files = match found {
            PackedSource::Members(tree) => Files::Listed(IndexedTree::new(tree).into()),
            PackedSource::Image(volume) => {
                let warnings = std::mem::take(&mut warnings);
                Files::Image(Self::with_warnings(*volume, None, path, warnings)?.into())
            }
        };
        Ok(FileTree { files, warnings })
    }
}
