//! A limit of a driver, as found by trying.

use std::fmt;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::errno::errno_name;
use crate::text::{byte_size, count};

/// What a limit bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Dimension {
    NameLength,
    PathLength,
    /// Directories, one inside the other.
    Depth,
    FileSize,
    RootEntries,
    DirectoryEntries,
    /// Files and directories in all.
    Nodes,
    /// The bytes in all files.
    Capacity,
}

impl Dimension {
    pub const ALL: [Self; 8] = [
        Self::NameLength,
        Self::PathLength,
        Self::Depth,
        Self::FileSize,
        Self::RootEntries,
        Self::DirectoryEntries,
        Self::Nodes,
        Self::Capacity,
    ];
}

/// What the driver does when it is asked for more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Beyond {
    Refuses(Errno),
    GoesWrong,
    /// Nothing larger was tried.
    NotTried,
}

/// The most of something that a driver was seen to handle. It displays as one line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    pub(in crate::trial) dimension: Dimension,
    pub(in crate::trial) value: u64,
    pub(in crate::trial) beyond: Beyond,
}

impl Limit {
    /// One of `name-length`, `path-length`, `depth`, `file-size`, `root-entries`,
    /// `directory-entries`, `nodes` and `capacity`.
    pub fn name(&self) -> &'static str {
        match self.dimension {
            Dimension::NameLength => "name-length",
            Dimension::PathLength => "path-length",
            Dimension::Depth => "depth",
            Dimension::FileSize => "file-size",
            Dimension::RootEntries => "root-entries",
            Dimension::DirectoryEntries => "directory-entries",
            Dimension::Nodes => "nodes",
            Dimension::Capacity => "capacity",
        }
    }

    /// The largest number of bytes, levels or entries that worked.
    pub fn value(&self) -> u64 {
        self.value
    }

    /// False if nothing larger was tried, so that the true limit may be higher.
    pub fn is_reached(&self) -> bool {
        self.beyond != Beyond::NotTried
    }

    /// The errno with which the driver refuses more, such as `ENOSPC`. If the limit is reached and
    /// there is none, the driver goes wrong there.
    pub fn refusal(&self) -> Option<String> {
        if let Beyond::Refuses(errno) = self.beyond { Some(errno_name(errno)) } else { None }
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = self.value;
        let (subject, amount) = match self.dimension {
            Dimension::NameLength => ("a name", byte_size(value)),
            Dimension::PathLength => ("a path", byte_size(value)),
            Dimension::Depth => ("nested directories", count(value, "level")),
            Dimension::FileSize => ("a file", byte_size(value)),
            Dimension::RootEntries => ("the root", count(value, "new entry")),
            Dimension::DirectoryEntries => ("a subdirectory", count(value, "entry")),
            Dimension::Nodes => ("files and directories", value.to_string()),
            Dimension::Capacity => ("all files together", byte_size(value)),
        };
        match self.beyond {
            Beyond::NotTried => write!(out, "{subject}: at least {amount}"),
            Beyond::GoesWrong => {
                write!(out, "{subject}: {amount}; with more, something goes wrong")
            }
            Beyond::Refuses(errno) => {
                write!(out, "{subject}: {amount}; more is refused with {}", errno_name(errno))
            }
        }
    }
}
