//! The items of `linux.rs` for any other system. Each sends its caller the slower way.

use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use super::FuseMount;

pub(crate) const SEARCH_ONLY: OFlags = OFlags::RDONLY;

pub(crate) fn path_of(_: &File) -> Option<PathBuf> {
    None
}

pub(crate) fn nameless_file(_: BorrowedFd, _: &Path, _: Mode) -> Option<File> {
    None
}

pub(crate) fn nameable_file(_: &Path, _: Mode) -> Option<File> {
    None
}

pub(crate) fn give_name(_: &File, _: &Path) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) fn punch_hole(_: &File, _offset: u64, _len: u64) -> bool {
    false
}

pub(crate) fn next_data(_: &File, offset: u64) -> u64 {
    offset
}

pub(crate) fn copy_range(_: &File, _offset: u64, _: &File, _at: u64, _len: u64) -> u64 {
    0
}

/// Other systems keep ACLs in ways of their own, so none is seen and none is missed.
pub(crate) fn copy_extended_attributes(_: &File, _: &File) -> bool {
    true
}

pub(crate) fn fuse_mounts() -> Vec<FuseMount> {
    Vec::new()
}
