//! What a format's assignment asks of a student's driver.

#![cfg_attr(
    not(all(feature = "fuse", target_os = "linux")),
    allow(dead_code, reason = "only a trial reads a course")
)]

use std::fmt;
use std::str::FromStr;

use crate::error::{Error, ErrorKind, Result, fail};

/// A kind of call that a driver can be asked to serve.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Call {
    /// Looking a name up, and describing what it names.
    Stat,
    /// Listing a directory.
    Readdir,
    /// Reading a file.
    Read,
    /// Making a directory.
    Mkdir,
    /// Removing a directory.
    Rmdir,
    /// Making an empty file.
    Create,
    /// Removing a file.
    Unlink,
    /// Changing a file's size.
    Truncate,
    /// Writing to a file.
    Write,
    /// Moving a file or a directory.
    Rename,
    /// Giving a file another name.
    Link,
    /// Making a symlink, and reading it.
    Symlink,
    /// Changing permission bits.
    Chmod,
    /// Opening a file that exists. This kind and those below are made along with the others, and
    /// cannot be chosen.
    Open,
    /// Closing a file.
    Close,
    /// Asking that a file or a directory be written to the disk.
    Fsync,
    /// Asking whether a file or a directory may be used.
    Access,
    /// Setting the times of a file or a directory.
    Utimens,
}

const NAMES: [(Call, &str); 18] = [
    (Call::Stat, "stat"),
    (Call::Readdir, "readdir"),
    (Call::Read, "read"),
    (Call::Mkdir, "mkdir"),
    (Call::Rmdir, "rmdir"),
    (Call::Create, "create"),
    (Call::Unlink, "unlink"),
    (Call::Truncate, "truncate"),
    (Call::Write, "write"),
    (Call::Rename, "rename"),
    (Call::Link, "link"),
    (Call::Symlink, "symlink"),
    (Call::Chmod, "chmod"),
    (Call::Open, "open"),
    (Call::Close, "close"),
    (Call::Fsync, "fsync"),
    (Call::Access, "access"),
    (Call::Utimens, "utimens"),
];

impl Call {
    /// Every kind that can be chosen.
    pub fn all() -> impl Iterator<Item = Self> {
        NAMES.into_iter().map(|(call, _)| call).take_while(|call| *call != Self::Open)
    }

    /// In a word, such as `mkdir`. Those of [`Self::all`] parse back.
    pub fn name(self) -> &'static str {
        NAMES[self as usize].1
    }

    /// Any kind, whether or not it can be chosen.
    pub(crate) fn named(name: &str) -> Option<Self> {
        NAMES.into_iter().find(|(_, own)| *own == name).map(|(call, _)| call)
    }
}

impl fmt::Display for Call {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl FromStr for Call {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match Self::all().find(|call| call.name().eq_ignore_ascii_case(text)) {
            Some(call) => Ok(call),
            None => {
                let names: Vec<&str> = Self::all().map(Self::name).collect();
                fail!(InvalidInput, "the calls are {}", names.join(", "))
            }
        }
    }
}

/// How much of the on-disk layout a student decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LayoutChoice {
    Fixed,
    /// The variant. A driver starts from an image of zeros.
    Variant,
    /// All of it. The format is that of one group's driver.
    Own,
}

#[derive(Debug)]
pub(crate) struct Course {
    /// They start a driver in the foreground. `-s` is what turns its threads off.
    pub arguments: &'static [&'static str],
    /// What the image is called in the driver's working directory.
    pub image_name: &'static str,
    pub calls: &'static [Call],
    /// The refusals whose errno the assignment prescribes. For the others, any will do.
    pub errnos: &'static [ErrorKind],
    /// Each change must be in the image when its call returns, and not only after the unmount.
    pub writes_at_once: bool,
    pub layout: LayoutChoice,
    /// What the name of a file has to end in.
    pub extension: &'static str,
    /// The most that a driver has to hold, where chalkfs takes the format further.
    pub most_nodes: usize,
    pub largest_file: u64,
}

impl Course {
    /// A libfuse driver that takes an image and a mount point, and keeps files and directories.
    pub const PLAIN: Self = Self {
        arguments: &["-f", "-s", "{image}", "{mount}"],
        image_name: "disk.img",
        calls: &[
            Call::Stat,
            Call::Readdir,
            Call::Read,
            Call::Mkdir,
            Call::Rmdir,
            Call::Create,
            Call::Unlink,
            Call::Truncate,
            Call::Write,
        ],
        errnos: &[],
        writes_at_once: false,
        layout: LayoutChoice::Fixed,
        extension: "",
        most_nodes: usize::MAX,
        largest_file: u64::MAX,
    };
}
