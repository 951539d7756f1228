//! `CopyOut`: copies files from an image to the host, or to a tar stream.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{Mode, OFlags};

use crate::check::{self, Survey};
use crate::device::CHUNK;
use crate::error::{AtHost, Error, ErrorKind, Result, fail};
use crate::host::{FileId, SEARCH_ONLY, directory_of, open_output, refuse_image};
use crate::image::Image;
use crate::observer::{NoObserver, Observer};
use crate::text::{Name, base_name, path_bytes};
use crate::transfer::into_host::extract::{Extraction, OwnerPolicy, skipped_device};
use crate::transfer::into_host::tar::write_tar;
use crate::transfer::plan::tree::{Content, ItemId, Tree};
use crate::volume::Volume;

/// Copies files out of an image. [The module](super) has an example.
///
/// What cannot be copied does not stop the rest. From a damaged image every healthy file arrives,
/// and the error's [`causes`](crate::Error::causes) name each of the others. No name in an image can
/// make it write outside the destination.
#[derive(Clone)]
pub struct CopyOut<'a> {
    recursive: bool,
    owners: OwnerPolicy,
    observer: &'a dyn Observer,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum CopyMode {
    /// A symlink that is named is followed, as in cp.
    Files,
    /// Files that only follow one another, so that equal names are no clash.
    Contents,
    Trees,
}

/// What is to be copied, and what could not even be planned.
struct CopyPlan<'a> {
    tree: Tree,
    /// Each path that was found, and its item.
    tops: Vec<(&'a [u8], ItemId)>,
    failures: Vec<Error>,
}

impl CopyPlan<'_> {
    /// Writes, unless nothing was found, and adds up the failures.
    fn carry_out(mut self, write: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if !self.tops.is_empty()
            && let Err(error) = write(&mut self)
        {
            self.failures.extend_from_slice(error.causes());
        }
        Error::all_of(self.failures)
    }
}

fn is_standard_output(path: &Path) -> bool {
    path == Path::new("-")
}

/// The user named it, so a symlink or a device there is honoured.
fn open_destination(path: &Path, image: FileId) -> Result<File> {
    if !is_standard_output(path) {
        return open_output(path, image);
    }
    let out = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    refuse_image(FileId::of(&out.metadata()?), image)?;
    Ok(out)
}

fn owned_bytes(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Vec<Vec<u8>> {
    paths.into_iter().map(|path| path_bytes(path.as_ref()).to_vec()).collect()
}

impl Default for CopyOut<'_> {
    fn default() -> Self {
        Self::new()
    }
}

impl std::fmt::Debug for CopyOut<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("CopyOut").field("recursive", &self.recursive).finish_non_exhaustive()
    }
}

impl<'a> CopyOut<'a> {
    /// Copies files only, and follows a symlink that is named.
    pub fn new() -> Self {
        Self { recursive: false, owners: OwnerPolicy::Ours, observer: &NoObserver }
    }

    /// Also copies directories, and keeps symlinks as symlinks.
    #[must_use]
    pub fn recursive(mut self, recursive: bool) -> Self {
        self.recursive = recursive;
        self
    }

    /// Also keeps owners, and the setuid and setgid bits, as far as the host allows.
    #[must_use]
    pub fn preserve_owners(mut self, preserve: bool) -> Self {
        self.owners = if preserve { OwnerPolicy::Stored } else { OwnerPolicy::Ours };
        self
    }

    /// Reports progress and warnings to `observer`.
    #[must_use]
    pub fn observer(mut self, observer: &'a dyn Observer) -> Self {
        self.observer = observer;
        self
    }

    /// Copies `paths` to a host path or, for `-`, one after another to standard output. `/` and
    /// `DIR/.` stand for a directory's contents.
    pub fn copy(
        &self,
        image: &Image,
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        destination: impl AsRef<Path>,
    ) -> Result<()> {
        self.copy_paths(image, &owned_bytes(paths), destination.as_ref())
    }

    /// Writes `paths`, and all beneath them, as a tar to a host path or, for `-`, to standard output.
    ///
    /// ```
    /// # let scratch = tempfile::tempdir()?;
    /// # let image = chalkfs::Image::create(scratch.path().join("disk.img"), "sfs".parse()?)?;
    /// # let tar = scratch.path().join("all.tar");
    /// image.write("/motd", "hello\n")?;
    /// chalkfs::copy::CopyOut::new().tar(&image, ["/"], &tar)?;
    /// assert!(std::fs::read(&tar)?.starts_with(b"motd\0"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn tar(
        &self,
        image: &Image,
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        destination: impl AsRef<Path>,
    ) -> Result<()> {
        self.tar_paths(image, &owned_bytes(paths), destination.as_ref())
    }

    fn tar_paths(&self, image: &Image, paths: &[Vec<u8>], destination: &Path) -> Result<()> {
        let write = |plan: &CopyPlan| {
            let out = open_destination(destination, image.file_id())?;
            if is_standard_output(destination) && out.is_terminal() {
                fail!(
                    InvalidInput,
                    "will not write a tar stream to a terminal; redirect it, or name a file"
                );
            }
            write_tar(&plan.tree, out, self.observer)
        };
        let plan = self.plan(image, paths, CopyMode::Trees)?;
        plan.carry_out(|plan| write(plan).map_err(|error| error.at_host(destination)))
    }

    fn copy_paths(&self, image: &Image, paths: &[Vec<u8>], destination: &Path) -> Result<()> {
        let mode = if is_standard_output(destination) {
            CopyMode::Contents
        } else if self.recursive {
            CopyMode::Trees
        } else {
            CopyMode::Files
        };
        self.plan(image, paths, mode)?.carry_out(|plan| {
            let only = Some(plan.tops[0].1).filter(|top| paths.len() == 1 && *top != ItemId::ROOT);
            let is_one_file =
                only.is_some_and(|only| matches!(plan.tree[only].content, Content::File(..)));
            if mode == CopyMode::Contents || is_one_file && !names_directory(destination) {
                return self
                    .write_files(plan, image.file_id(), destination)
                    .map_err(|error| error.at_host(destination));
            }
            let directory = prepare_directory(plan, only, destination)?;
            let flags = SEARCH_ONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
            let handle = rustix::fs::open(directory, flags, Mode::empty()).at_host(directory)?;
            Extraction::new(&plan.tree, image.file_id(), self.owners, self.observer)
                .run(handle.as_fd(), directory)
        })
    }

    fn plan<'p>(
        &self,
        image: &Image,
        paths: &'p [Vec<u8>],
        mode: CopyMode,
    ) -> Result<CopyPlan<'p>> {
        // The observer may use the image, so it hears nothing while that is locked.
        let mut warnings = Vec::new();
        let plan = image.with_volume(|volume| -> Result<CopyPlan> {
            let survey = match mode {
                CopyMode::Trees => Some(check::survey_for_reading(volume)?),
                _ => None,
            };
            match &survey {
                Some(survey) => warnings.extend(survey.caveats(volume)),
                None => warnings.extend(volume.caveat()),
            }
            let mut plan = CopyPlan {
                tree: Tree::reading_from(volume),
                tops: Vec::new(),
                failures: Vec::new(),
            };
            for path in paths {
                match add_path(&mut plan, volume, survey.as_ref(), path, mode) {
                    Ok(top) => plan.tops.push((path, top)),
                    Err(error) => plan.failures.push(error.at(path)),
                }
            }
            // Writing would make the read rules stale.
            if volume.check_writable().is_ok() {
                volume.read_rules = None;
            }
            Ok(plan)
        });
        self.observer.warn_of(&warnings);
        plan
    }

    fn write_files(&self, plan: &CopyPlan, image: FileId, destination: &Path) -> Result<()> {
        let mut out = open_destination(destination, image)?;
        let extraction = Extraction::new(&plan.tree, image, self.owners, self.observer);
        self.observer.start(plan.tree.total_bytes());
        let is_own_file =
            !is_standard_output(destination) && destination.symlink_metadata()?.is_file();
        for (path, file) in &plan.tops {
            if let Content::Device(_) = plan.tree[*file].content {
                self.observer.warn(&skipped_device().at(path));
            } else if is_own_file {
                // Part of a file must not pass for the file.
                let written = extraction.write_content(*file, &out, &mut vec![0; CHUNK]);
                written.inspect_err(|_| drop(std::fs::remove_file(destination)))?;
                extraction.set_attributes(*file, &out)?;
            } else {
                extraction.stream(*file, &mut out)?;
            }
            self.observer.finished_with(|| path.to_vec());
        }
        Ok(out.flush()?)
    }
}

fn add_path(
    plan: &mut CopyPlan,
    volume: &mut Volume,
    survey: Option<&Survey>,
    path: &[u8],
    mode: CopyMode,
) -> Result<ItemId> {
    let id =
        if mode == CopyMode::Trees { volume.resolve_link(path)? } else { volume.resolve(path)? };
    let record = volume.record(id)?;
    if record.is_dir() && mode != CopyMode::Trees {
        let advice = match mode {
            CopyMode::Contents => {
                "is a directory, and standard output takes only files; use --tar, or name a host directory"
            }
            _ => "is a directory; use -r and a host directory, or --tar",
        };
        return Err(Error::new(ErrorKind::IsADirectory, advice));
    }
    let name = match mode {
        CopyMode::Contents => Some(Name::new(plan.tops.len().to_string().as_bytes())),
        _ => base_name(path).map(Name::new),
    };
    let top = name.map_or(Ok(ItemId::ROOT), |name| plan.tree.add_resolved(name, volume, id))?;
    plan.failures.extend(volume.flag_on(&record)?.map(|flag| flag.at(path)));
    if record.is_dir()
        && let Some(survey) = survey
    {
        let directory = survey.node_of(record.address)?;
        plan.failures.extend(plan.tree.add_surveyed(top, volume, survey, directory));
    }
    Ok(top)
}

/// Whether a destination is a directory, or is written as one.
fn names_directory(destination: &Path) -> bool {
    destination.is_dir() || path_bytes(destination).ends_with(b"/")
}

/// The host directory that the plan's root stands for. `only` is the one thing that was named.
fn prepare_directory<'d>(
    plan: &mut CopyPlan,
    only: Option<ItemId>,
    destination: &'d Path,
) -> Result<&'d Path> {
    if destination.is_dir() {
        return Ok(destination);
    }
    if let Some((only, name)) = only.zip(destination.file_name())
        && (!names_directory(destination) || plan.tree[only].content.is_dir())
    {
        plan.tree[only].name = Name::new(name.as_encoded_bytes());
        return Ok(directory_of(destination));
    }
    if matches!(plan.tops[..], [(_, ItemId::ROOT)]) {
        std::fs::create_dir(destination).at_host(destination)?;
    }
    Ok(destination)
}
