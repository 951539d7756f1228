//! What the host offers, and how to do without it.
//!
//! Outside the mount, every call that only Linux has is in `linux.rs`. `portable.rs` has the same
//! items for other systems, and the `portable` feature picks it on Linux too, for the tests.

#[cfg_attr(all(target_os = "linux", not(feature = "portable")), path = "linux.rs")]
#[cfg_attr(not(all(target_os = "linux", not(feature = "portable"))), path = "portable.rs")]
mod system;

mod output;
mod scratch;
mod sharing;

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub(crate) use output::{claim_device, open_output, refuse_image};
use rustix::fs::{Mode, RawMode, Stat};
use rustix::io::Errno;
pub(crate) use scratch::{Scratch, scratch_file};
#[cfg(all(feature = "fuse", target_os = "linux"))]
pub(crate) use sharing::file_behind_loop;
pub(crate) use sharing::{flock_holder_of, fuse_driver_of, other_names_of_disk};
pub(crate) use system::{
    SEARCH_ONLY, copy_extended_attributes, copy_range, fuse_mounts, give_name, nameable_file,
    next_data, path_of, punch_hole,
};

/// What makes two host paths the same file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FileId(pub u64, pub u64);

impl FileId {
    pub fn of(metadata: &Metadata) -> Self {
        Self(metadata.dev(), metadata.ino())
    }

    #[allow(clippy::unnecessary_cast, reason = "the widths differ between systems")]
    pub fn of_stat(stat: &Stat) -> Self {
        Self(stat.st_dev as u64, stat.st_ino as u64)
    }

    pub fn at(path: &Path) -> Option<Self> {
        path.metadata().ok().as_ref().map(Self::of)
    }
}

/// A line of the mount table.
#[cfg_attr(
    not(all(feature = "fuse", target_os = "linux")),
    expect(dead_code, reason = "only a mount looks past the source")
)]
pub(crate) struct FuseMount {
    pub source: Vec<u8>,
    pub point: PathBuf,
    /// What follows `fuse.` in its type.
    pub subtype: Vec<u8>,
}

pub(crate) fn mode(bits: u16) -> Mode {
    Mode::from_raw_mode(RawMode::from(bits))
}

pub(crate) fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn is_one_of(error: &io::Error, errnos: &[Errno]) -> bool {
    Errno::from_io_error(error).is_some_and(|errno| errnos.contains(&errno))
}

/// Whether the host's filesystem lacks the call, as opposed to failing at it.
pub(crate) fn is_unsupported(error: &io::Error) -> bool {
    is_one_of(error, &[Errno::NOSYS, Errno::OPNOTSUPP, Errno::NOTSUP, Errno::INVAL])
}

/// Whether the host will not let us do this here, though the file itself may be writable.
pub(crate) fn is_refusal(error: &io::Error) -> bool {
    let refusals = [Errno::PERM, Errno::ACCESS, Errno::ROFS, Errno::BUSY, Errno::XDEV];
    is_one_of(error, &refusals) || is_unsupported(error)
}

impl crate::error::Error {
    pub(crate) fn is_refused_by_host(&self) -> bool {
        self.host_errno().is_some_and(|errno| is_refusal(&errno.into()))
    }
}

/// A filesystem that has no way to sync something has nothing more to wait for.
pub(crate) fn synced(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if is_unsupported(&error) { Ok(()) } else { Err(error) })
}

pub(crate) fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path).map_or(Ok(()), |directory| synced(directory.sync_all()))
}
