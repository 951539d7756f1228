//! The choices for the trial of a kernel, and running it.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::phases;
use super::settings::{ANY, Settings};
use crate::error::Result;
use crate::format::{Call, Format};
use crate::trial::shared::host::scratch::{cores, in_scratch};
use crate::trial::shared::listeners::Listeners;
use crate::trial::shared::progress::Progress;
use crate::trial::shared::replay::Replay;
use crate::trial::shared::report::{Bug, Outcome};

/// Describes a search for the filesystem bugs in one xv6 kernel. [`KernelTrial::run`] then does it.
///
/// **It is not a sandbox**: the tree's Makefile runs with all the rights of the caller.
#[derive(Clone)]
pub struct KernelTrial<'a> {
    settings: Settings,
    listeners: Listeners<'a>,
}

impl fmt::Debug for KernelTrial<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("KernelTrial").field("tree", &self.settings.tree).finish_non_exhaustive()
    }
}

impl<'a> KernelTrial<'a> {
    /// `tree` is the folder in which `make qemu` boots the kernel. It is copied, and never changed.
    pub fn new(tree: impl Into<PathBuf>) -> Self {
        Self {
            settings: Settings { tree: tree.into(), seed: 1, ..Settings::default() },
            listeners: Listeners { progress: &|_| {}, bug: None },
        }
    }

    /// The kernel's layout, in place of the one that is worked out.
    #[must_use]
    pub fn format(mut self, format: Format) -> Self {
        self.settings.invocation.layout = Some(format.to_string());
        self
    }

    /// Checks only the kernel's answers, and no image.
    #[must_use]
    pub fn any_format(mut self) -> Self {
        self.settings.invocation.layout = Some(ANY.into());
        self
    }

    /// Gives make this argument too, such as `LAB=fs`.
    #[must_use]
    pub fn make_argument(mut self, argument: impl Into<String>) -> Self {
        self.settings.invocation.make_arguments.push(argument.into());
        self
    }

    /// The call that makes a symlink, or `none`. Unless it is set, it is looked for in `user.h`.
    #[must_use]
    pub fn symlink_call(mut self, name: impl Into<String>) -> Self {
        self.settings.invocation.symlink = Some(name.into());
        self
    }

    /// The same for the call that writes all changes to the disk.
    #[must_use]
    pub fn sync_call(mut self, name: impl Into<String>) -> Self {
        self.settings.invocation.sync = Some(name.into());
        self
    }

    /// Never makes these calls.
    #[must_use]
    pub fn without_calls(mut self, calls: impl IntoIterator<Item = Call>) -> Self {
        self.settings.unwanted_calls.extend(calls);
        self
    }

    /// As [`Trial::previous_reports`](crate::trial::Trial::previous_reports).
    #[must_use]
    pub fn previous_reports(mut self, folder: impl Into<PathBuf>) -> Self {
        self.settings.previous = Some(folder.into());
        self
    }

    /// Chooses the random sequences. It is 1 unless set.
    #[must_use]
    pub fn seed(mut self, seed: u64) -> Self {
        self.settings.seed = seed;
        self
    }

    /// As [`Trial::time`](crate::trial::Trial::time).
    #[must_use]
    pub fn time(mut self, time: impl Into<Option<Duration>>) -> Self {
        self.settings.time = time.into();
        self
    }

    /// Runs at most this many random sequences. The usual limit is 16.
    #[must_use]
    pub fn sequences(mut self, count: impl Into<Option<u64>>) -> Self {
        self.settings.sequences = count.into();
        self
    }

    /// How long the kernel may neither answer nor write before it counts as hung. It is 3 s unless set.
    #[must_use]
    pub fn timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.settings.invocation.timeout = timeout.into();
        self
    }

    /// Ends the trial soon after this becomes true, with what has been found by then.
    #[must_use]
    pub fn stop_flag(mut self, flag: Arc<AtomicBool>) -> Self {
        self.settings.is_stopped = flag;
        self
    }

    /// Is called as the trial goes on.
    #[must_use]
    pub fn progress(mut self, tell: &'a (dyn Fn(&Progress) + Sync)) -> Self {
        self.listeners.progress = tell;
        self
    }

    /// As [`Trial::on_bug`](crate::trial::Trial::on_bug).
    #[must_use]
    pub fn on_bug(mut self, tell: &'a (dyn Fn(&Bug) + Sync)) -> Self {
        self.listeners.bug = Some(tell);
        self
    }

    /// Runs the trial. It leaves no qemu and no scratch file behind, even if it is killed.
    ///
    /// If the tree does not build or boot, the error is of the kind
    /// [`DriverFailed`](crate::ErrorKind::DriverFailed), and its later [`causes`](crate::Error::causes)
    /// are the last lines that make or the kernel printed.
    pub fn run(&self) -> Result<Outcome> {
        Self::in_scratch(|scratch| phases::run(&self.settings, scratch, self.listeners))
    }

    /// Runs only the bugs that [`Outcome::save`] left in this folder, and changes nothing there.
    /// Whatever has not been set is as in that run, **with its arguments for make**.
    pub fn replay(&self, folder: impl AsRef<Path>) -> Result<Replay> {
        let folder = folder.as_ref();
        Self::in_scratch(|scratch| phases::replay(&self.settings, folder, scratch))
    }

    /// One qemu keeps one core busy.
    fn in_scratch<T: Send>(job: impl FnOnce(&Path) -> Result<T> + Send) -> Result<T> {
        in_scratch("trykernel", cores().clamp(2, 8), job)
    }
}
