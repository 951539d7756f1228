//! Host files and directories as a source.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use rayon::prelude::*;
use rustix::fs::{
    AtFlags, CWD, Dir, FileType as HostType, Mode, OFlags, Stat, fstat, readlinkat, statat,
};
use rustix::io::Errno;

use super::subtree::{Child, Lister, add_subtree};
use crate::error::{AtHost, Error, ErrorKind, Result, fail};
use crate::format::{DeviceNumber, Limits, Owner};
use crate::host::FileId;
use crate::observer::Observer;
use crate::text::{Name, is_dot};
use crate::transfer::plan::import_options::{ImportOptions, Symlinks};
use crate::transfer::plan::tree::{Content, ItemId, Meta, Source, Tree};

/// What to do with a pipe or a device that the user named.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Streams {
    /// Its bytes are the file's content.
    Read,
    /// It is something that cannot be stored.
    Leave,
}

pub(crate) struct Host<'a> {
    symlinks: Symlinks,
    /// The image that is being written, which must not end up inside itself.
    image: Option<FileId>,
    /// The longest stream worth reading.
    max_file: u64,
    pub observer: &'a dyn Observer,
}

pub(crate) fn into_itself(path: &Path) -> Error {
    Error::new(ErrorKind::InvalidInput, "is the image itself, which cannot be copied into itself")
        .at_host(path)
}

fn stat_flags(symlinks: Symlinks) -> AtFlags {
    match symlinks {
        Symlinks::Follow => AtFlags::empty(),
        Symlinks::Keep => AtFlags::SYMLINK_NOFOLLOW,
    }
}

/// `name` is relative to `handle`, which is open on `directory`.
#[allow(clippy::useless_conversion, reason = "the field types differ between platforms")]
fn describe(
    handle: BorrowedFd,
    directory: &Arc<Path>,
    name: Name,
    stat: &Stat,
) -> rustix::io::Result<Child<Arc<Path>>> {
    let host_name = OsStr::from_bytes(&name);
    let content = match HostType::from_raw_mode(stat.st_mode) {
        HostType::Directory => Content::Directory,
        HostType::RegularFile => Content::File(
            stat.st_size as u64,
            Source::Host { directory: directory.clone(), name: name.clone() },
        ),
        HostType::Symlink => {
            Content::Symlink(readlinkat(handle, host_name, Vec::new())?.as_bytes().into())
        }
        HostType::Fifo => Content::Special("a FIFO"),
        HostType::Socket => Content::Special("a socket"),
        HostType::CharacterDevice => DeviceNumber::of_host(stat.st_rdev as _)
            .map_or(Content::Special("a device node"), Content::Device),
        _ => Content::Special("a device node"),
    };
    let meta = Meta {
        mode: Some(stat.st_mode as u16 & 0o7777),
        owner: Some(Owner { uid: stat.st_uid, gid: stat.st_gid }),
        mtime: Some(stat.st_mtime.into()),
        identity: (stat.st_nlink > 1 && !content.is_dir()).then(|| FileId::of_stat(stat)),
    };
    let directory =
        content.is_dir().then(|| (directory.join(host_name).into(), FileId::of_stat(stat)));
    Ok(Child { name, meta, content, directory })
}

impl Lister for Host<'_> {
    type Directory = Arc<Path>;

    fn list(&self, directory: &Arc<Path>) -> Result<Vec<Child<Arc<Path>>>> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let handle = rustix::fs::open(&**directory, flags, Mode::empty()).at_host(directory)?;
        let mut names = Vec::new();
        for entry in Dir::read_from(&handle).at_host(directory)? {
            let entry = entry.at_host(directory)?;
            let name = entry.file_name().to_bytes();
            if !is_dot(name) {
                names.push(Name::new(name));
            }
        }
        names.sort_unstable();
        let child = |name: &Name| {
            let path = || directory.join(OsStr::from_bytes(name));
            let described =
                match statat(&handle, OsStr::from_bytes(name), stat_flags(self.symlinks)) {
                    Err(Errno::NOENT | Errno::LOOP | Errno::NOTDIR)
                        if self.symlinks == Symlinks::Follow =>
                    {
                        Ok(Child {
                            name: name.clone(),
                            meta: Meta::default(),
                            content: Content::DANGLING,
                            directory: None,
                        })
                    }
                    Ok(stat) if Some(FileId::of_stat(&stat)) == self.image => {
                        self.observer.warn(
                            &Error::new(
                                ErrorKind::InvalidInput,
                                "left out: it is the image itself",
                            )
                            .at_host(&path()),
                        );
                        return None;
                    }
                    stat => stat
                        .and_then(|stat| describe(handle.as_fd(), directory, name.clone(), &stat)),
                };
            Some(described.or_else(|errno| Err(errno).at_host(&path())))
        };
        if names.len() < 1024 {
            names.iter().filter_map(child).collect()
        } else {
            names.par_iter().filter_map(child).collect()
        }
    }
}

impl<'a> Host<'a> {
    pub fn new(import_options: &ImportOptions<'a>, image: Option<FileId>, limits: &Limits) -> Self {
        Self {
            symlinks: import_options.symlinks,
            image,
            max_file: limits.max_file,
            observer: import_options.observer,
        }
    }

    /// Looks at a path that the user named. `-`, and any stream that is to be read, is read at once.
    pub fn named(
        &self,
        tree: &mut Tree,
        path: &Path,
        symlinks: Symlinks,
        streams: Streams,
    ) -> Result<Child<Arc<Path>>> {
        let is_stdin = path == Path::new("-");
        let flags = stat_flags(symlinks);
        let stat = if is_stdin { fstat(std::io::stdin()) } else { statat(CWD, path, flags) }
            .at_host(path)?;
        if Some(FileId::of_stat(&stat)) == self.image {
            return Err(into_itself(path));
        }
        let name = Name::new(path.as_os_str().as_bytes());
        let mut child = describe(CWD, &Path::new("").into(), name, &stat).at_host(path)?;
        if is_stdin
            || streams == Streams::Read
                && matches!(child.content, Content::Special(_) | Content::Device(_))
        {
            if is_stdin && std::io::IsTerminal::is_terminal(&std::io::stdin()) {
                let message = "reading the file's content from the terminal; end it with Ctrl-D";
                self.observer.warn(&Error::new(ErrorKind::InvalidInput, message));
            }
            let place = if is_stdin {
                tree.spool.add(std::io::stdin().lock(), self.max_file)
            } else {
                tree.spool.add(File::open(path).at_host(path)?, self.max_file)
            };
            let content = Content::spooled(place.map_err(|error| error.at_host(path))?);
            child = Child { name: child.name, meta: Meta::default(), content, directory: None };
        }
        Ok(child)
    }

    /// Adds the contents of a host directory to a directory of the tree.
    pub fn add_contents(&self, tree: &mut Tree, at: ItemId, child: Child<Arc<Path>>) -> Result<()> {
        match child.directory {
            Some(top) => add_subtree(tree, at, self, top),
            None => fail!(NotADirectory),
        }
    }
}
