//! Temporary files, which have no name and so are never left behind.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use rustix::fs::{AtFlags, Mode, OFlags, open, openat, unlinkat};

use super::system::{SEARCH_ONLY, nameless_file};

/// `TMPDIR`, and `/tmp` in case that is missing or unwritable.
///
/// They are held open, so they stay the same directories after a change of working directory, and
/// after a mount has covered them.
pub(crate) struct Scratch(Vec<OwnedFd>);

impl Scratch {
    pub fn locate() -> Self {
        let flags = SEARCH_ONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let paths = [std::env::temp_dir(), "/tmp".into()];
        Self(paths.iter().filter_map(|path| open(path, flags, Mode::empty()).ok()).collect())
    }

    pub fn file(&self) -> io::Result<File> {
        let mut first_error = None;
        for directory in &self.0 {
            match file_in(directory) {
                Ok(file) => return Ok(file),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        Err(first_error.unwrap_or_else(|| io::Error::other("neither TMPDIR nor /tmp exists")))
    }
}

fn file_in(directory: &OwnedFd) -> io::Result<File> {
    let private = super::mode(0o600);
    if let Some(file) = nameless_file(directory.as_fd(), Path::new("."), private) {
        return Ok(file);
    }
    let name = format!(".chalkfs-{:016x}", rand::random::<u64>());
    let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    let file = openat(directory, &name, flags, private)?;
    unlinkat(directory, &name, AtFlags::empty())?;
    Ok(file.into())
}

pub(crate) fn scratch_file() -> io::Result<File> {
    Scratch::locate().file()
}
