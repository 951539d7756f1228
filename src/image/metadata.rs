//! `Metadata` and `DirEntry`: what the library tells about a file or a directory.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::clock::system_time;
use crate::error::Result;
use crate::format::{FileType, Limits, Record};
use crate::text::join;
use crate::volume::{NodeId, Volume};

/// The type, size and attributes of a node. What the format does not store is `None`.
#[derive(Clone, Copy, Debug)]
pub struct Metadata {
    record: Record,
    stored_len: u64,
    has_mode: bool,
    has_owner: bool,
    has_times: bool,
}

impl Metadata {
    pub(super) fn of(volume: &mut Volume, id: NodeId) -> Result<Self> {
        Ok(Self::new(volume.stat(id)?, volume.record(id)?.size, volume.limits()))
    }

    pub(crate) fn new(record: Record, stored_len: u64, limits: &Limits) -> Self {
        Self {
            record,
            stored_len,
            has_mode: limits.modes,
            has_owner: limits.owners,
            has_times: limits.times.is_some(),
        }
    }

    /// Whether this is a file, a directory, a symlink or a device node.
    pub fn file_type(&self) -> FileType {
        self.record.kind
    }

    /// Whether this is a directory.
    pub fn is_dir(&self) -> bool {
        self.record.is_dir()
    }

    /// Whether this is a regular file.
    pub fn is_file(&self) -> bool {
        self.record.kind == FileType::File
    }

    /// The size in bytes. For a directory, each format has its own meaning.
    #[expect(clippy::len_without_is_empty, reason = "it mirrors std::fs::Metadata")]
    pub fn len(&self) -> u64 {
        self.record.size
    }

    /// The size in the node's record. It differs from [`Metadata::len`] only for a symlink that
    /// is padded, as in xv6, or that shares its target's blocks, as some drivers make them.
    pub fn stored_len(&self) -> u64 {
        self.stored_len
    }

    /// The number of names; for a directory, 2 and one for each subdirectory.
    pub fn links(&self) -> u32 {
        self.record.links
    }

    /// The major and minor numbers of a device node.
    pub fn device(&self) -> Option<(u32, u32)> {
        let device = self.record.device;
        (self.record.kind == FileType::Device).then_some((device.major.into(), device.minor.into()))
    }

    /// The twelve permission bits.
    pub fn mode(&self) -> Option<u32> {
        self.has_mode.then_some(self.record.attributes.mode.into())
    }

    /// The user and group ids.
    pub fn owner(&self) -> Option<(u32, u32)> {
        let owner = self.record.attributes.owner;
        self.has_owner.then_some((owner.uid, owner.gid))
    }

    /// When the content last changed, in whole seconds.
    pub fn modified(&self) -> Option<SystemTime> {
        self.mtime().map(system_time)
    }

    /// The same time, in seconds since 1970.
    pub fn mtime(&self) -> Option<i64> {
        self.has_times.then_some(self.record.attributes.mtime)
    }
}

/// One entry of a directory.
#[derive(Clone, Debug)]
pub struct DirEntry {
    path: PathBuf,
    metadata: Metadata,
}

impl DirEntry {
    pub(super) fn of(
        volume: &mut Volume,
        directory: NodeId,
        parent: &[u8],
        name: &[u8],
    ) -> Result<Self> {
        let path = join(parent, name);
        let metadata = volume.lookup(directory, name).and_then(|id| Metadata::of(volume, id));
        Ok(Self {
            metadata: metadata.map_err(|error| error.at(&path))?,
            path: OsStr::from_bytes(&path).into(),
        })
    }

    /// The entry's name. It is never empty, `.` or `..`, and holds no `/`.
    pub fn file_name(&self) -> &OsStr {
        self.path.file_name().unwrap_or_default()
    }

    /// The path that was listed, joined with the name.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Describes the entry itself, without following a symlink.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }
}
