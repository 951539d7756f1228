//! `Spec`: one file or directory to put in an image, as in mkfs's `/name:hostfile`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, ErrorKind, Result};
use crate::text::{Name, absolute, as_path, components, is_dot, join, path_bytes};
use crate::transfer::likely_mistakes;
use crate::transfer::plan::import_options::Symlinks;
use crate::transfer::plan::tree::{Content, ItemId, Meta, Tree};
use crate::transfer::source::host::{Host, Streams};

/// A file or a directory for a [`Builder`](super::Builder). Missing parents are made.
///
/// Making one fails if its path in the image holds `.` or `..`.
///
/// ```
/// use chalkfs::build::Spec;
///
/// assert_eq!(Spec::parse("/etc/motd:motd.txt")?, Spec::file("/etc/motd", "motd.txt")?);
/// assert!(Spec::parse("/tmp/")?.is_directory());
/// # Ok::<(), chalkfs::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spec {
    /// It ends in a slash for a directory.
    path: Vec<u8>,
    host: Option<PathBuf>,
    /// It was written without a colon, and so may be a host path given by mistake.
    is_bare: bool,
}

impl Spec {
    fn new(path: Vec<u8>, host: Option<PathBuf>) -> Result<Self> {
        if path.split(|byte| *byte == b'/').any(is_dot) {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                "'.' and '..' are not valid names in an image",
            )
            .at(path));
        }
        Ok(Self { path, host, is_bare: false })
    }

    fn of_file(path: &Path, host: Option<PathBuf>) -> Result<Self> {
        let spec = Self::new(absolute(path_bytes(path)), host)?;
        if spec.is_directory() {
            Err(Error::from(ErrorKind::IsADirectory).at(spec.path))
        } else {
            Ok(spec)
        }
    }

    /// A copy of a host file, of a pipe or, for `-`, of standard input.
    pub fn file(path: impl AsRef<Path>, host_file: impl Into<PathBuf>) -> Result<Self> {
        Self::of_file(path.as_ref(), Some(host_file.into()))
    }

    /// An empty file.
    pub fn empty_file(path: impl AsRef<Path>) -> Result<Self> {
        Self::of_file(path.as_ref(), None)
    }

    /// A directory.
    pub fn directory(path: impl AsRef<Path>) -> Result<Self> {
        Self::new(join(&absolute(path_bytes(path.as_ref())), b""), None)
    }

    /// A directory with the contents of a host directory.
    pub fn tree(path: impl AsRef<Path>, host_directory: impl Into<PathBuf>) -> Result<Self> {
        Ok(Self { host: Some(host_directory.into()), ..Self::directory(path)? })
    }

    /// Reads the forms that `mkfs` takes: `/dir/`, `/file`, `/file:HOSTFILE` and `/dir/:HOSTDIR`.
    pub fn parse(text: impl AsRef<OsStr>) -> Result<Self> {
        let text = text.as_ref().as_bytes();
        let mut parts = text.splitn(2, |byte| *byte == b':');
        let path = parts.next().unwrap_or_default();
        let host = parts.next();
        if !path.starts_with(b"/") {
            let message = "a path in the image must start with '/': write /NAME:HOSTFILE to copy a host file, or -d DIR for a whole folder";
            return Err(Error::new(ErrorKind::InvalidInput, message).at(text));
        }
        let host_path = host.filter(|host| !host.is_empty()).map(|host| as_path(host).into());
        Ok(Self { is_bare: host.is_none(), ..Self::new(path.to_vec(), host_path)? })
    }

    /// The path in the image.
    pub fn path(&self) -> &Path {
        as_path(&self.path)
    }

    /// Where on the host the content comes from.
    pub fn host_path(&self) -> Option<&Path> {
        self.host.as_deref()
    }

    /// Whether this makes a directory.
    pub fn is_directory(&self) -> bool {
        self.path.ends_with(b"/")
    }

    pub(super) fn add_to(&self, tree: &mut Tree, host: &Host) -> Result<()> {
        if self.is_bare {
            host.observer.warn_of(&likely_mistakes::in_bare_spec(&self.path));
        }
        if self.is_directory() { self.add_directory(tree, host) } else { self.add_file(tree, host) }
    }

    fn add_directory(&self, tree: &mut Tree, host: &Host) -> Result<()> {
        let Some(path) = &self.host else {
            return tree.directories(components(&self.path)).map(drop);
        };
        let source = host.named(tree, path, Symlinks::Follow, Streams::Leave)?;
        if !source.content.is_dir() {
            let advice = "is not a directory; name the file in the image, as in /dir/file:HOSTFILE";
            return Err(Error::new(ErrorKind::NotADirectory, advice).at_host(path));
        }
        let directory = tree.directories(components(&self.path))?;
        if directory != ItemId::ROOT {
            tree[directory].meta = source.meta;
        }
        host.add_contents(tree, directory, source)
    }

    fn add_file(&self, tree: &mut Tree, host: &Host) -> Result<()> {
        let mut meta = Meta::default();
        let mut content = Content::EMPTY_FILE;
        if let Some(path) = &self.host {
            let source = host.named(tree, path, Symlinks::Follow, Streams::Read)?;
            if source.content.is_dir() {
                let advice =
                    "is a directory; end the path in the image with a slash, as in /dir/:HOSTDIR";
                return Err(Error::new(ErrorKind::IsADirectory, advice).at_host(path));
            }
            meta = source.meta;
            content = source.content;
        }
        let mut names: Vec<&[u8]> = components(&self.path).collect();
        let name = Name::new(names.pop().unwrap_or_default());
        let parent = tree.directories(names)?;
        tree.add(parent, name, meta, content).map(drop)
    }
}
