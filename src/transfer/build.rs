//! What mkfs does: gather the content, plan an image for it, and put that image in place.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::destination::Destination;
use super::fit::{self, Target};
use super::from_host::Host;
use super::from_packed::read_packed;
use super::graft::graft_archive;
use super::import::Import;
use super::tree::{Content, ItemId, Meta, Tree};
use super::{Intake, Observer, Refusal, open_for_writing, slips};
use crate::device::Access;
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Attributes, Format, Limits, Owner, Request};
use crate::host::{FileId, scratch_file};
use crate::image::{OpenOptions, create_volume, open_volume};
use crate::text::{Name, components};
use crate::volume::{Usage, Volume};

/// One thing to put in an image: `/dir/`, `/file`, `/file:HOST` or `/dir/:HOST`.
#[derive(Clone, Debug)]
pub(crate) struct Spec {
    pub path: Vec<u8>,
    pub host: Option<PathBuf>,
    has_colon: bool,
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
        Ok(Self { has_colon: path.len() < text.len(), path, host })
    }

    pub fn is_directory(&self) -> bool {
        self.path.ends_with(b"/")
    }

    fn add_to(&self, tree: &mut Tree, host: &Host) -> Result<()> {
        if !self.has_colon {
            slips::in_bare_spec(&self.path).iter().for_each(|slip| host.observer.warn(slip));
        }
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

/// The image as it is afterwards.
pub(crate) struct Built {
    pub format: Format,
    pub usage: Usage,
    /// The bytes that the free blocks can hold.
    pub free_bytes: u64,
}

impl Built {
    fn of(volume: &mut Volume) -> Result<Self> {
        let usage = volume.usage()?;
        Ok(Self {
            format: volume.format,
            usage,
            free_bytes: usage.free_blocks * volume.geometry().payload(),
        })
    }
}

pub(crate) fn build(build: &Build, observer: &dyn Observer) -> std::result::Result<Built, Refusal> {
    let limits = match build.append {
        Some(options) => {
            open_volume(&build.image, OpenOptions { access: Access::Peek, ..options })?
                .volume
                .limits()
        }
        None => build.format.limits(),
    };
    // Input is read before the lock is taken: it may come from a reader of this very image.
    let mut tree = gather(build, limits, observer)?;
    let target = Target { limits, path: b"/", is_root: true, is_new: build.append.is_none() };
    if build.intake.skip_unsupported {
        target.skip_misfits(&mut tree, observer);
    }
    let import = Import {
        tree: &tree,
        target,
        intake: build.intake,
        replace: false,
        seed: build.seed,
        max_len: build.size,
        observer,
    };
    target.require_fit(&tree, || other_format(build, &import))?;
    let built = match build.append {
        Some(options) => {
            let mut volume = open_for_writing(&build.image, options, observer)?;
            import.run(&mut volume).and_then(|()| Built::of(&mut volume))
        }
        None => make(build, &import),
    };
    let advise = |error: Error| {
        let is_shortage = error.kind() == ErrorKind::NoSpace && !limits.scales;
        match is_shortage.then(|| other_format(build, &import)).flatten() {
            Some(format) => error.and(format_args!("try -t {format}")),
            None => error,
        }
    };
    Ok(built.map_err(|error| advise(error).at_host(&build.image))?)
}

/// Another format in which the same command would work, going by a rehearsal.
fn other_format(build: &Build, import: &Import) -> Option<Format> {
    let holds_all = |format: &Format| {
        let target = Target { limits: format.limits(), ..import.target };
        let import = Import { target, ..*import };
        let volume = || {
            create_volume(Arc::new(scratch_file()?), *format, &request(build, &import, build.size))
        };
        target.misfits(import.tree).all(|misfit| misfit.is_special(import.tree))
            && volume().is_ok_and(|mut volume| import.rehearse(&mut volume))
    };
    Format::all().filter(|format| import.target.is_new && *format != build.format).find(holds_all)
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
        Some(source) => graft_archive(
            &mut tree,
            read_packed(source, limits, build.size, observer)?,
            host.dereference,
        )?,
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

fn request(build: &Build, import: &Import, size: Option<u64>) -> Request {
    let root = Attributes::new(
        import.target.limits.root_mode,
        build.intake.owner.unwrap_or_else(Owner::of_process),
        build.intake.epoch.unwrap_or_else(crate::clock::now),
    );
    Request {
        size,
        block_size: build.block_size,
        inodes: build.inodes,
        root,
        ..fit::measure(import.tree, import.target.limits)
    }
}

fn make(build: &Build, import: &Import) -> Result<Built> {
    let destination = Destination::claim(&build.image, build.format, build.force, import.observer)?;
    slips::in_new_image_name(&build.image).iter().for_each(|slip| import.observer.warn(slip));
    let size = build.size.or(destination.device_len()?.filter(|_| import.target.limits.scales));
    let request = request(build, import, size);
    let mut built = None;
    destination.install(build.format, build.intake.sync, |file| {
        let mut volume = create_volume(file, build.format, &request)?;
        import.run(&mut volume)?;
        built = Some(Built::of(&mut volume)?);
        Ok(())
    })?;
    Ok(built.ok_or(ErrorKind::Io)?)
}
