//! The choices for a mount, and opening its image by them.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use rustix::io::Errno;

use super::attach::{self, check_available};
use super::calls::Log;
use super::flags::{Flags, Unknown};
use super::running::{Mount, Prepared};
use crate::check;
use crate::device::{Access, deter_writers};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{FileType, Format};
use crate::image::{
    Opened, Opening, is_only_readable, load_volume, open_file, open_for_writing, open_volume,
};
use crate::observer::{NoObserver, Observer};
use crate::volume::Volume;

/// When a damaged image is mounted, at most this many faults that no path leads to are named.
const MOST_UNLISTABLE: usize = 100;

/// Describes a mount. [The module](super) has an example.
#[derive(Clone)]
pub struct Options<'a> {
    opening: Opening,
    flags: Flags,
    sync_at_end: bool,
    log: Option<Log>,
    observer: &'a dyn Observer,
}

impl Default for Options<'_> {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Options<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Options").field("flags", &self.flags).finish_non_exhaustive()
    }
}

impl<'a> Options<'a> {
    /// For this user alone. It is writable if the image file is, and else read-only, with a warning.
    pub fn new() -> Self {
        Self {
            opening: Opening::new(Access::Mount),
            flags: Flags::default(),
            sync_at_end: true,
            log: None,
            observer: &NoObserver,
        }
    }

    /// Insists on reading only, or on writing. A damaged, compressed or piped image needs the former.
    #[must_use]
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.flags.read_only = Some(read_only);
        self
    }

    /// Applies options as `mount -o` takes them, such as `ro,allow_other,uid=1000`. Of two that
    /// disagree, the later counts.
    pub fn parse(mut self, options: &str) -> Result<Self> {
        self.flags.apply(options, Unknown::Refuse)?;
        Ok(self)
    }

    /// Like [`Options::parse`], but ignores an option that it does not know, as `mount -s` asks.
    pub fn parse_sloppily(mut self, options: &str) -> Result<Self> {
        self.flags.apply(options, Unknown::Ignore)?;
        Ok(self)
    }

    /// Takes the image to be of this format, in place of detecting it.
    #[must_use]
    pub fn format(mut self, format: impl Into<Option<Format>>) -> Self {
        self.opening.forced = format.into();
        self
    }

    /// Whether a writable mount first checks the image, and refuses damage that writing could make
    /// worse. It does unless told otherwise.
    #[must_use]
    pub fn check(mut self, check: bool) -> Self {
        self.opening.check = check;
        self
    }

    /// Whether to wait, when the mount ends, for its changes to reach the disk. It does unless told
    /// otherwise.
    #[must_use]
    pub fn sync(mut self, sync: bool) -> Self {
        self.sync_at_end = sync;
        self
    }

    /// Hands `log` a line, for people, about each call. It must not use the mount.
    #[must_use]
    pub fn log(mut self, log: impl Fn(&str) + Send + Sync + 'static) -> Self {
        self.log = Some(Arc::new(log));
        self
    }

    /// Tells `observer` what is worth knowing about the image, before it is mounted.
    #[must_use]
    pub fn observer(mut self, observer: &'a dyn Observer) -> Self {
        self.observer = observer;
        self
    }

    /// Mounts an image, and returns once the mount is usable. A thread serves it from then on.
    pub fn mount(&self, image: impl AsRef<Path>, mountpoint: impl AsRef<Path>) -> Result<Mount> {
        check_available()?;
        self.open(image)?.mount(mountpoint)
    }

    /// The first half of [`Options::mount`], and the one that may wait: for the image's lock, or
    /// for a pipe.
    pub fn open(&self, image: impl AsRef<Path>) -> Result<Prepared> {
        // A loop device has a cache of its own, which would hide changes from readers of the file.
        let image = crate::host::file_behind_loop(image.as_ref()).unwrap_or(image.as_ref().into());
        Ok(Prepared {
            volume: self.open_volume(&image)?,
            image,
            flags: self.flags.clone(),
            log: self.log.clone(),
            sync_at_end: self.sync_at_end,
        })
    }

    /// Gives an existing mount these values of `ro`, `suid`, `noexec` and `nosymfollow`. It needs
    /// root. A mount that began read-only stays so.
    pub fn remount(&self, mountpoint: impl AsRef<Path>) -> Result<()> {
        attach::remount(mountpoint.as_ref(), &self.flags)
    }

    /// Like mount(8), falls back to read-only for an image that cannot be written, unless told rw.
    fn open_volume(&self, image: &Path) -> Result<Volume> {
        if self.flags.read_only == Some(true) {
            return self.open_for_reading(image);
        }
        let error = match open_for_writing(image, self.opening, self.observer) {
            Ok(volume) => {
                // Warn now: once mounted, a call can only fail, without a reason.
                let undecided =
                    volume.limits().undecided.map(|undecided| undecided.reason.to_owned());
                let inodes = volume.codec.inodes();
                let unknown =
                    inodes.map(|inodes| inodes.doubt_about_new(&volume.store, FileType::File));
                for doubt in undecided.into_iter().chain(unknown.transpose()?.flatten()) {
                    self.observer.warn(&Error::new(ErrorKind::Ambiguous, doubt).at_host(image));
                }
                return Ok(volume);
            }
            Err(error) => error,
        };
        let is_protected = matches!(error.errno(), Errno::ROFS | Errno::ACCESS | Errno::PERM);
        if self.flags.read_only.is_none() && is_protected {
            let volume = self.open_for_reading(image)?;
            self.observer.warn(
                &error.reworded("the image cannot be written, so it is mounted read-only".into()),
            );
            return Ok(volume);
        }
        let peek = Opening { access: Access::Peek, ..self.opening };
        let is_readable = is_only_readable(image)
            || (is_protected
                || matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Unsupported))
                && open_volume(image, peek).and_then(|opened| check::judge(&opened.volume)).is_ok();
        Err(if is_readable { error.and("to read it as it is, mount with -o ro") } else { error })
    }

    fn open_for_reading(&self, image: &Path) -> Result<Volume> {
        let reading = Opening { access: Access::Read, ..self.opening };
        let file = open_file(image, reading)?;
        let Opened { mut volume, warnings, .. } =
            load_volume(&file, reading).map_err(|error| error.at_host(image))?;
        self.observer.warn_of(&warnings);
        deter_writers(&file.file);
        let survey =
            check::survey_for_reading(&mut volume).map_err(|error| error.at_host(image))?;
        survey.caveats(&volume).for_each(|caveat| self.observer.warn(&caveat.at_host(image)));
        // No call can fail for these, as no path leads to them.
        for finding in survey.unlistable().take(MOST_UNLISTABLE) {
            self.observer.warn(&Error::new(ErrorKind::Damaged, finding.to_string()));
        }
        Ok(volume)
    }
}
