//! `CopyIn`: copies host files into an existing image.

use std::path::Path;

use crate::device::Access;
use crate::error::{Error, ErrorKind, Result, fail};
use crate::format::{FileType, Format};
use crate::image::{Opening, detection_warning, open_for_writing, open_volume};
use crate::text::{Name, absolute, base_name, components, join, path_bytes};
use crate::transfer::into_image::import::Import;
use crate::transfer::likely_mistakes;
use crate::transfer::plan::fit::{ImageAge, ImportTarget};
use crate::transfer::plan::import_options::{ImportOptions, Symlinks, import_setters};
use crate::transfer::plan::tree::{ItemId, Tree};
use crate::transfer::source::host::{Host, Streams};
use crate::unpack::is_standard_input;
use crate::volume::{IfTaken, NodeId, Volume};

/// Copies host files into an image. [The module](super) has an example.
#[derive(Clone, Debug)]
pub struct CopyIn<'a> {
    opening: Opening,
    import_options: ImportOptions<'a>,
    recursive: bool,
}

impl Default for CopyIn<'_> {
    fn default() -> Self {
        Self::new()
    }
}

impl<'a> CopyIn<'a> {
    /// Copies files only, and follows a symlink that is named.
    pub fn new() -> Self {
        Self {
            opening: Opening::new(Access::Write),
            import_options: ImportOptions::default(),
            recursive: false,
        }
    }

    /// Also copies directories, and keeps symlinks as symlinks.
    #[must_use]
    pub fn recursive(mut self, recursive: bool) -> Self {
        self.recursive = recursive;
        self
    }

    /// Takes the image to be of this format, in place of detecting it.
    #[must_use]
    pub fn format(mut self, format: impl Into<Option<Format>>) -> Self {
        self.opening.forced = format.into();
        self
    }

    import_setters!('a);

    /// Copies everything or nothing. `DIR/.` stands for a directory's contents, and `-` for standard
    /// input. Missing parents are made, and a file that is in the way is replaced in one step.
    ///
    /// It takes the image's lock itself, once it has read its sources, so it waits for any
    /// [`Image`](crate::Image) that is open for writing.
    pub fn copy(
        &self,
        image: impl AsRef<Path>,
        sources: impl IntoIterator<Item = impl AsRef<Path>>,
        destination: impl AsRef<Path>,
    ) -> Result<()> {
        let sources: Vec<_> = sources.into_iter().collect();
        let sources: Vec<&Path> = sources.iter().map(AsRef::as_ref).collect();
        self.run(image.as_ref(), &sources, path_bytes(destination.as_ref()))
    }

    fn run(&self, image: &Path, sources: &[&Path], destination: &[u8]) -> Result<()> {
        let observer = self.import_options.observer;
        // Input is read before the lock is taken: it may come from a reader of this very image.
        let peek = open_volume(image, Opening { access: Access::Peek, ..self.opening })?;
        let host = Host::new(&self.import_options, Some(peek.file), peek.volume.limits());
        drop(peek);
        observer.warn_of(&likely_mistakes::in_destination(image, destination));
        let mut tree = Tree::new();
        let tops = Error::collect(sources.iter().map(|source| {
            self.add_source(&mut tree, &host, source).map_err(|error| error.at_host(source))
        }))?;

        let mut volume = open_for_writing(image, self.opening, observer)?;
        let mut path = absolute(destination);
        let is_directory = names_directory(&mut volume, &path)?;
        match tops[..] {
            [only] if only != ItemId::ROOT && !is_directory => {
                path = rename_to(&mut tree, only, &mut volume, path)?
            }
            _ if sources.iter().any(|source| is_standard_input(source)) => {
                let message = "is a directory, and standard input has no name; name the file too";
                return Err(Error::new(ErrorKind::IsADirectory, message).at(&path));
            }
            _ => {}
        }
        let is_root = volume.try_resolve(&path)? == Some(NodeId::ROOT);
        let target = ImportTarget {
            limits: *volume.limits(),
            path: &path,
            is_root,
            age: ImageAge::Existing,
        };
        if self.import_options.skip_unsupported {
            target.skip_misfits(&mut tree, observer);
        }
        target.require_fit(&tree, || None)?;
        let import = Import {
            tree: &tree,
            target,
            import_options: self.import_options,
            if_taken: IfTaken::Replace,
            seed: None,
            max_len: None,
        };
        import.run(&mut volume).map_err(|error| error.at_host(image))?;
        if self.opening.forced.is_none()
            && let Some(warning) = detection_warning(&volume)
        {
            observer.warn(&warning.at_host(image));
        }
        Ok(())
    }

    /// As in cp, a symlink that is named is followed unless the copy is recursive.
    fn add_source(&self, tree: &mut Tree, host: &Host, source: &Path) -> Result<ItemId> {
        let child = if self.recursive {
            host.named(tree, source, self.import_options.symlinks, Streams::Leave)?
        } else {
            host.named(tree, source, Symlinks::Follow, Streams::Read)?
        };
        if child.content.is_dir() && !self.recursive {
            fail!(IsADirectory, "is a directory; use -r to copy it");
        }
        let top = match base_name(path_bytes(source)) {
            Some(name) => {
                tree.add(ItemId::ROOT, Name::new(name), child.meta, child.content.clone())?
            }
            None => ItemId::ROOT,
        };
        if child.content.is_dir() {
            host.add_contents(tree, top, child)?;
        }
        Ok(top)
    }
}

/// Whether a destination is a directory, or is written as one.
fn names_directory(volume: &mut Volume, path: &[u8]) -> Result<bool> {
    match volume.try_resolve(path).map_err(|error| error.at(path))? {
        Some(id) => Ok(volume.record(id)?.is_dir()),
        None => Ok(base_name(path).is_none() || path.ends_with(b"/")),
    }
}

/// Gives the one source the destination's last name, and returns the directory that holds it.
fn rename_to(
    tree: &mut Tree,
    source: ItemId,
    volume: &mut Volume,
    mut path: Vec<u8>,
) -> Result<Vec<u8>> {
    if tree[source].content.kind() == FileType::File && volume.try_resolve(&path)?.is_some() {
        path = volume.follow_last(path)?;
    }
    let names: Vec<&[u8]> = components(&path).collect();
    let Some((name, parents)) = names.split_last() else { fail!(IsADirectory) };
    tree[source].name = Name::new(name);
    Ok(join(b"", &parents.join(&b'/')))
}
