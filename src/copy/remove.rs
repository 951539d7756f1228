//! Removing paths, by the rules of `rm`.

use std::path::Path;

use crate::error::{ErrorKind, Result, fail};
use crate::image::Image;
use crate::text::{components, path_bytes};
use crate::volume::Volume;

/// Removes a path from an image, whole or not at all.
///
/// ```
/// # let scratch = tempfile::tempdir()?;
/// # let image = chalkfs::Image::create(scratch.path().join("disk.img"), "sfs".parse()?)?;
/// image.create_dir_all("/build/objects")?;
/// chalkfs::copy::Remove::new().recursive(true).remove(&image, "/build")?;
/// assert!(image.read_dir("/")?.is_empty());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Remove {
    recursive: bool,
}

impl Remove {
    /// Removes a file or a symlink only.
    pub fn new() -> Self {
        Self::default()
    }

    /// Also removes a directory, with all that is in it.
    #[must_use]
    pub fn recursive(mut self, recursive: bool) -> Self {
        self.recursive = recursive;
        self
    }

    /// Removes `path`. If that ends in a slash, it must be a directory. The root is refused.
    pub fn remove(&self, image: &Image, path: impl AsRef<Path>) -> Result<()> {
        let path = path_bytes(path.as_ref());
        let removed =
            image.with_volume(|volume| volume.transact(|volume| self.stage(volume, path)));
        removed.map_err(|error| match error.kind() {
            ErrorKind::IsADirectory => error.and("use -r to remove it").at(path),
            _ => error.at(path),
        })
    }

    fn stage(&self, volume: &mut Volume, path: &[u8]) -> Result<()> {
        if components(path).next().is_none() && !path.is_empty() {
            fail!(
                NotPermitted,
                "the root cannot be removed; make an empty image with chalkfs mkfs"
            );
        }
        let (parent, name) = volume.resolve_parent(path)?;
        if path.ends_with(b"/") {
            let id = volume.lookup(parent, name)?;
            volume.require_directory(id)?;
        }
        if self.recursive { volume.remove_tree(parent, name) } else { volume.unlink(parent, name) }
    }
}
