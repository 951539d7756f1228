//! Giving extracted files their owners, modes and times, as far as the host allows.

use std::ffi::OsStr;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Once;

use rustix::fs::{self, AtFlags, Gid, Mode, Timespec, Timestamps, UTIME_OMIT, Uid};

use crate::error::{Error, Result};
use crate::host;
use crate::observer::Observer;
use crate::transfer::plan::tree::Meta;

/// Whose the extracted files are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OwnerPolicy {
    Ours,
    /// With the setuid and setgid bits, where the owner could be set.
    Stored,
}

pub(crate) struct AttributeSetter<'a> {
    owners: OwnerPolicy,
    observer: &'a dyn Observer,
    modes_warning: Once,
    times_warning: Once,
}

fn times(mtime: i64) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec { tv_sec: mtime, tv_nsec: 0 },
    }
}

/// As with cp -p, failing to give a file away is no error.
fn give_away(
    meta: &Meta,
    chown: impl FnOnce(Option<Uid>, Option<Gid>) -> rustix::io::Result<()>,
) -> bool {
    let owner = meta.owner.filter(|owner| owner.uid != u32::MAX && owner.gid != u32::MAX);
    owner.map_or(meta.owner.is_none(), |owner| {
        chown(Some(Uid::from_raw(owner.uid)), Some(Gid::from_raw(owner.gid))).is_ok()
    })
}

impl<'a> AttributeSetter<'a> {
    pub fn new(owners: OwnerPolicy, observer: &'a dyn Observer) -> Self {
        Self { owners, observer, modes_warning: Once::new(), times_warning: Once::new() }
    }

    /// `current` is the mode that the file is known to have.
    pub fn apply(&self, handle: BorrowedFd, meta: &Meta, current: Option<Mode>) -> Result<()> {
        let is_owners = self.owners == OwnerPolicy::Stored
            && give_away(meta, |uid, gid| fs::fchown(handle, uid, gid));
        let kept_bits = if is_owners { 0o7777 } else { 0o1777 };
        let mode = meta.mode.map(|mode| host::mode(mode & kept_bits));
        if let Some(mode) = mode.filter(|mode| Some(*mode) != current)
            && let Err(errno) = fs::fchmod(handle, mode)
            && !fs::fstat(handle).is_ok_and(|stat| Mode::from_raw_mode(stat.st_mode) == mode)
        {
            self.do_without("modes", &self.modes_warning, errno.into())?;
        }
        self.date(meta, |times| fs::futimens(handle, times))
    }

    pub fn apply_to_symlink(&self, parent: BorrowedFd, name: &OsStr, meta: &Meta) -> Result<()> {
        let itself = AtFlags::SYMLINK_NOFOLLOW;
        if self.owners == OwnerPolicy::Stored {
            give_away(meta, |uid, gid| fs::chownat(parent, name, uid, gid, itself));
        }
        self.date(meta, |times| fs::utimensat(parent, name, times, itself))
    }

    fn date(&self, meta: &Meta, set: impl Fn(&Timestamps) -> rustix::io::Result<()>) -> Result<()> {
        match meta.mtime.map(|mtime| set(&times(mtime))) {
            Some(Err(errno)) => self.do_without("times", &self.times_warning, errno.into()),
            _ => Ok(()),
        }
    }

    /// The content is what matters, so a refusal is worth one warning for the whole copy.
    fn do_without(&self, what: &str, warning: &Once, error: io::Error) -> Result<()> {
        if !host::is_refusal(&error) {
            return Err(error.into());
        }
        let meaning = format!("some {what} are not kept, as the host refuses to set them");
        warning.call_once(|| self.observer.warn(&Error::from(error).because(&meaning)));
        Ok(())
    }
}
