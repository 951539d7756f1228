//! Gathering the content, planning an image for it, and putting that image in place.

use std::path::Path;
use std::sync::Arc;

use super::builder::Builder;
use crate::device::Access;
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Attributes, Format, Limits, NewImageRequest, Owner};
use crate::host::{FileId, scratch_file};
use crate::image::{Opening, create_volume, open_for_writing, open_volume};
use crate::inspect::Usage;
use crate::transfer::into_image::destination::Destination;
use crate::transfer::into_image::import::Import;
use crate::transfer::likely_mistakes;
use crate::transfer::plan::fit::{self, ImportTarget};
use crate::transfer::plan::import_options::Symlinks;
use crate::transfer::plan::tree::{ItemId, Tree};
use crate::transfer::source::host::{Host, Streams, into_itself};
use crate::transfer::source::packed::read_packed;
use crate::transfer::source::subtree::add_archive;
use crate::unpack::is_standard_input;
use crate::volume::{IfTaken, Volume};

/// An image as a [`Builder`] left it.
#[derive(Clone, Debug)]
pub struct Built {
    format: Format,
    usage: Usage,
}

impl Built {
    fn of(volume: &Volume) -> Result<Self> {
        Ok(Self { format: volume.format, usage: Usage::of(volume)? })
    }

    /// The image's format.
    pub fn format(&self) -> Format {
        self.format
    }

    /// The room that it has, and has left.
    pub fn usage(&self) -> Usage {
        self.usage
    }
}

impl Builder<'_> {
    /// Makes the image. An old one at `path` is replaced only once the new one is whole.
    pub fn create(&self, path: impl AsRef<Path>) -> Result<Built> {
        let path = path.as_ref();
        let format = self.opening.forced.unwrap_or(Format::USUAL);
        let target = ImportTarget::root(format.limits(), fit::ImageAge::New);
        let tree = self.gather(path, target)?;
        let import = self.import(&tree, target);
        target.require_fit(&tree, || self.other_format(format, &import))?;
        self.make(path, format, &import).map_err(|mut error| {
            let is_shortage = error.kind() == ErrorKind::NoSpace && !target.limits.has_size_choice;
            if is_shortage && let Some(other) = self.other_format(format, &import) {
                error = error.and(format_args!("try -t {other}"));
            }
            error.at_host(path)
        })
    }

    /// Adds the content to an existing image: all of it, or none. A name that is taken is an error.
    pub fn append(&self, path: impl AsRef<Path>) -> Result<Built> {
        let path = path.as_ref();
        // Input is read before the lock is taken: it may come from a reader of this very image.
        let limits =
            *open_volume(path, Opening { access: Access::Peek, ..self.opening })?.volume.limits();
        let target = ImportTarget::root(limits, fit::ImageAge::Existing);
        if let Some(source) =
            self.source.as_deref().filter(|source| FileId::at(source) == FileId::at(path))
        {
            return Err(into_itself(source));
        }
        let tree = self.gather(path, target)?;
        target.require_fit(&tree, || None)?;
        let mut volume = open_for_writing(path, self.opening, self.import_options.observer)?;
        self.import(&tree, target).run(&mut volume).map_err(|error| error.at_host(path))?;
        Built::of(&volume)
    }

    fn gather(&self, image: &Path, target: ImportTarget) -> Result<Tree> {
        let host = Host::new(&self.import_options, FileId::at(image), &target.limits);
        let mut tree = Tree::new();
        if let Some(source) = &self.source {
            self.add_source(&mut tree, source, &host, &target.limits)?;
        }
        let mut errors: Vec<Error> =
            self.specs.iter().filter_map(|spec| spec.add_to(&mut tree, &host).err()).collect();
        let host_paths =
            self.specs.iter().filter_map(|spec| spec.host_path()).chain(self.source.as_deref());
        if host_paths.filter(|path| is_standard_input(path)).count() > 1 {
            errors.push(
                Error::new(ErrorKind::InvalidInput, "standard input can be read only once").at("-"),
            );
        }
        Error::all_of(errors)?;
        if self.import_options.skip_unsupported {
            target.skip_misfits(&mut tree, self.import_options.observer);
        }
        Ok(tree)
    }

    fn add_source(
        &self,
        tree: &mut Tree,
        source: &Path,
        host: &Host,
        limits: &Limits,
    ) -> Result<()> {
        if !is_standard_input(source) && source.is_dir() {
            let top = host.named(tree, source, Symlinks::Follow, Streams::Leave)?;
            return host.add_contents(tree, ItemId::ROOT, top);
        }
        let archive = read_packed(
            source,
            self.source_format,
            limits,
            self.size,
            self.import_options.observer,
        )?;
        add_archive(tree, archive, self.import_options.symlinks)
    }

    fn import<'a>(&'a self, tree: &'a Tree, target: ImportTarget<'a>) -> Import<'a> {
        Import {
            tree,
            target,
            import_options: self.import_options,
            if_taken: IfTaken::Refuse,
            seed: self.seed,
            max_len: self.size,
        }
    }

    fn request(&self, import: &Import, size: Option<u64>) -> NewImageRequest {
        let limits = &import.target.limits;
        let root = Attributes::new(
            limits.root_mode,
            self.import_options.owner.unwrap_or_else(Owner::of_process),
            self.import_options.epoch.unwrap_or_else(crate::clock::now),
        );
        NewImageRequest {
            size,
            block_size: self.block_size,
            inodes: self.inodes,
            root,
            ..fit::measure(import.tree, limits)
        }
    }

    fn make(&self, path: &Path, format: Format, import: &Import) -> Result<Built> {
        let observer = self.import_options.observer;
        let destination = Destination::claim(path, format, self.force, observer)?;
        observer.warn_of(&likely_mistakes::in_new_image_name(path));
        let device_len = destination.device_len()?;
        let default_size = if import.target.limits.has_size_choice { device_len } else { None };
        let request = self.request(import, self.size.or(default_size));
        destination.install(format, self.import_options.sync, |file| {
            let mut volume = create_volume(file, format, &request)?;
            import.run(&mut volume)?;
            volume.transact(|volume| volume.codec.finish_new_image(&mut volume.store))?;
            let has_choice = self.inodes.is_some() || volume.limits().has_size_choice;
            if has_choice
                && let Some(inodes) = volume.codec.inodes()
                && let Some(warning) = inodes.driver_warning(&volume.store)?
            {
                observer.warn(&Error::new(ErrorKind::InvalidInput, warning).at_host(path));
            }
            Built::of(&volume)
        })
    }

    /// Another format in which the same request would work, going by an overlay.
    fn other_format(&self, failed: Format, import: &Import) -> Option<Format> {
        let holds_all = |format: &Format| {
            let target = ImportTarget { limits: format.limits(), ..import.target };
            let import = Import { target, ..*import };
            let volume = || {
                create_volume(Arc::new(scratch_file()?), *format, &self.request(&import, self.size))
            };
            target.misfits(import.tree).all(|misfit| misfit.is_special(import.tree))
                && volume().is_ok_and(|mut volume| import.rehearse(&mut volume))
        };
        failed.alternatives().find(holds_all)
    }
}
