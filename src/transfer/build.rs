//! What mkfs does: gather the content, plan an image for it, and put that image in place.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use super::destination::Destination;
use super::fit::{self, Target};
use super::from_host::Host;
use super::from_tar::read_tar;
use super::graft::graft_archive;
use super::import::Import;
use super::tree::{Content, ItemId, Meta, Tree};
use super::{Intake, Observer, Refusal, open_for_writing};
use crate::check::{self, NodeIx};
use crate::device::Access;
use crate::error::{AtHost, Error, ErrorKind, Result};
use crate::format::{Attributes, Format, Limits, Owner, Request};
use crate::host::FileId;
use crate::image::{OpenOptions, create_volume, open_volume};
use crate::text::{Name, components};

/// One thing to put in an image: `/dir/`, `/file`, `/file:HOST` or `/dir/:HOST`.
#[derive(Clone, Debug)]
pub(crate) struct Spec {
    pub path: Vec<u8>,
    pub host: Option<PathBuf>,
}

impl Spec {
    pub fn parse(text: &OsStr) -> Result<Self> {
        let mut parts = text.as_bytes().splitn(2, |byte| *byte == b':');
        let path = parts.next().unwrap_or_default().to_vec();
        let host =
            parts.next().filter(|host| !host.is_empty()).map(|host| OsStr::from_bytes(host).into());
        let invalid =
            |message| Err(Error::new(ErrorKind::InvalidInput, message).at(text.as_bytes()));
        if !path.starts_with(b"/") {
            return invalid(
                "a path in the image must start with '/': write /NAME:HOSTFILE to copy a host file, or -d DIR for a whole folder",
            );
        } else if path.split(|byte| *byte == b'/').any(crate::text::is_dot) {
            return invalid("'.' and '..' are not valid names in an image");
        }
        Ok(Self { path, host })
    }

    pub fn is_directory(&self) -> bool {
        self.path.ends_with(b"/")
    }

    fn add_to(&self, tree: &mut Tree, host: &Host) -> Result<()> {
        let mut names: Vec<&[u8]> = components(&self.path).collect();
        let source = self
            .host
            .as_deref()
            .map(|path| host.named(tree, path, true, !self.is_directory()))
            .transpose()?;
        match source {
            Some(source) if source.content.is_dir() != self.is_directory() => {
                let (kind, advice) = match self.is_directory() {
                    true => (
                        ErrorKind::NotADirectory,
                        "is not a directory; name the file in the image, as in /dir/file:HOSTFILE",
                    ),
                    false => (
                        ErrorKind::IsADirectory,
                        "is a directory; end the path in the image with a slash, as in /dir/:HOSTDIR",
                    ),
                };
                Err(Error::new(kind, advice).at(&*source.name))
            }
            Some(source) if self.is_directory() => {
                let at = tree.directories(names)?;
                if at != ItemId::ROOT {
                    tree[at].meta = source.meta;
                }
                host.add_contents(tree, at, source)
            }
            None if self.is_directory() => tree.directories(names).map(drop),
            source => {
                let name = Name::new(names.pop().unwrap_or_default());
                let (meta, content) = source
                    .map_or((Meta::default(), Content::EMPTY_FILE), |source| {
                        (source.meta, source.content)
                    });
                let parent = tree.directories(names)?;
                tree.add(parent, name, meta, content).map(drop)
            }
        }
    }
}

#[derive(Debug)]
pub(crate) struct Build {
    pub image: PathBuf,
    pub format: Format,
    /// Add to the image that is there, opened in this way.
    pub append: Option<OpenOptions>,
    pub from: Option<PathBuf>,
    pub specs: Vec<Spec>,
    pub size: Option<u64>,
    pub block_size: Option<u32>,
    pub inodes: Option<u32>,
    pub seed: Option<u64>,
    pub force: bool,
    pub intake: Intake,
}

/// Returns the format of the image.
pub(crate) fn build(
    build: &Build,
    observer: &dyn Observer,
) -> std::result::Result<Format, Refusal> {
    let limits = match build.append {
        Some(options) => {
            open_volume(&build.image, OpenOptions { access: Access::Read, ..options })?
                .volume
                .limits()
        }
        None => build.format.limits(),
    };
    // Input is read before the lock is taken: it may come from a reader of this very image.
    let mut tree = gather(build, limits, observer)?;
    let target = Target { limits, path: b"/", is_root: true, is_new: build.append.is_none() };
    fit::check(&mut tree, target, build.intake.skip_unsupported, observer)?;
    let import = Import {
        tree: &tree,
        target,
        intake: build.intake,
        replace: false,
        seed: build.seed,
        max_len: build.size,
        observer,
    };
    match build.append {
        Some(options) => {
            let mut volume = open_for_writing(&build.image, options, observer)?;
            import.run(&mut volume).map_err(|error| error.at_host(&build.image))?;
            Ok(volume.format)
        }
        None => {
            make(build, &import).map_err(|error| error.at_host(&build.image))?;
            Ok(build.format)
        }
    }
}

fn gather(
    build: &Build,
    limits: &Limits,
    observer: &dyn Observer,
) -> std::result::Result<Tree, Refusal> {
    let host = Host {
        dereference: build.intake.dereference,
        image: FileId::at(&build.image),
        max_file: limits.max_file,
        observer,
    };
    let mut tree = Tree::new();
    match build.from.as_deref() {
        Some(source) if source != Path::new("-") && source.is_dir() => {
            let top = host.named(&mut tree, source, true, false)?;
            host.add_contents(&mut tree, ItemId::ROOT, top)?;
        }
        Some(source) if build.append.is_some() && FileId::at(source) == host.image => {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                "is the image itself, which cannot be copied into itself",
            )
            .at_host(source)
            .into());
        }
        Some(source) => {
            graft_archive(&mut tree, read_archive(source, limits, observer)?, host.dereference)?
        }
        None => {}
    }
    let mut errors: Vec<Error> =
        build.specs.iter().filter_map(|spec| spec.add_to(&mut tree, &host).err()).collect();
    if build
        .specs
        .iter()
        .map(|spec| &spec.host)
        .chain([&build.from])
        .filter(|host| host.as_deref() == Some(Path::new("-")))
        .count()
        > 1
    {
        errors.push(
            Error::new(ErrorKind::InvalidInput, "standard input can be read only once").at("-"),
        );
    }
    if errors.is_empty() { Ok(tree) } else { Err(Refusal(errors)) }
}

/// Collects what a source image cannot deliver.
struct Losses(Mutex<Vec<Error>>);

impl Observer for Losses {
    fn fail(&self, error: &Error) {
        self.0.lock().into_iter().for_each(|mut errors| errors.push(error.clone()));
    }
}

/// Reads an image or a tar.
fn read_archive(
    source: &Path,
    limits: &Limits,
    observer: &dyn Observer,
) -> std::result::Result<Tree, Refusal> {
    let is_stdin = source == Path::new("-");
    let is_file = !is_stdin
        && source
            .metadata()
            .at_host(source)
            .map(|metadata| metadata.is_file() || metadata.file_type().is_block_device())?;
    let not_an_image = match is_file.then(|| open_volume(source, OpenOptions::new(Access::Read))) {
        Some(Ok(opened)) => {
            let mut volume = opened.volume;
            let survey = check::survey_for_reading(&mut volume)?;
            let (mut tree, losses) = (Tree::reading_from(&volume), Losses(Mutex::default()));
            tree.add_surveyed(ItemId::ROOT, &volume, &survey, NodeIx::ROOT, &losses);
            survey.caveats(&volume).for_each(|caveat| observer.warn(&caveat.at_host(source)));
            let losses = losses.0.into_inner().unwrap_or_default();
            return if losses.is_empty() { Ok(tree) } else { Err(Refusal(losses)) };
        }
        Some(Err(error))
            if !matches!(error.kind(), ErrorKind::NotAnImage | ErrorKind::Unsupported) =>
        {
            return Err(error.into());
        }
        Some(Err(error)) => Some(error),
        None => None,
    };
    let tree = match is_stdin {
        true => read_tar(std::io::stdin().lock(), limits.max_file),
        false => read_tar(File::open(source).at_host(source)?, limits.max_file),
    };
    let neither = || match not_an_image {
        Some(error) if error.kind() == ErrorKind::Unsupported => error,
        Some(_) => Error::new(
            ErrorKind::InvalidInput,
            "is not a directory, a tar file or an image; to copy one file, write /NAME:HOSTFILE",
        ),
        None => Error::new(ErrorKind::InvalidInput, "is not a tar stream, plain or gzipped"),
    };
    Ok(tree.and_then(|tree| tree.ok_or_else(neither)).map_err(|error| error.at_host(source))?)
}

fn make(build: &Build, import: &Import) -> Result<()> {
    let Intake { owner, epoch, sync, .. } = build.intake;
    let destination = Destination::claim(&build.image, build.force, import.observer)?;
    let root = Attributes::new(
        import.target.limits.root_mode,
        owner.unwrap_or_else(Owner::of_process),
        epoch.unwrap_or_else(crate::clock::now),
    );
    let size = build.size.or(destination.device_len()?.filter(|_| import.target.limits.scales));
    let request = Request {
        size,
        block_size: build.block_size,
        inodes: build.inodes,
        root,
        ..fit::measure(import.tree, import.target.limits)
    };
    destination.install(build.format, sync, |file| {
        import.run(&mut create_volume(file, build.format, &request)?)
    })
}
