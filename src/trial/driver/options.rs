//! The choices for a trial, and running it.

use std::ffi::OsString;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::settings::{Settings, USUAL_TIMEOUT};
use super::{phases, replay};
use crate::error::Result;
use crate::format::{Call, Format};
use crate::trial::shared::host::scratch::{cores, in_scratch};
use crate::trial::shared::listeners::Listeners;
use crate::trial::shared::model::feature::Feature;
use crate::trial::shared::progress::Progress;
use crate::trial::shared::replay::Replay;
use crate::trial::shared::report::{Bug, Outcome};

/// A longer wait is cut to this, so that no sum of times overflows.
const LONGEST: Duration = Duration::from_secs(365 * 86_400);

/// Describes a search for the bugs in one driver. [`Trial::run`] then does it.
#[derive(Clone)]
pub struct Trial<'a> {
    settings: Settings,
    listeners: Listeners<'a>,
}

impl fmt::Debug for Trial<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Trial")
            .field("driver", &self.settings.driver)
            .field("format", &self.settings.format)
            .finish_non_exhaustive()
    }
}

/// The calls that a format's assignment asks a driver to serve.
pub fn assigned_calls(format: Format) -> Vec<Call> {
    format.course().calls.to_vec()
}

impl<'a> Trial<'a> {
    /// A trial of an SFS driver, started as its course starts it.
    pub fn new(driver: impl Into<PathBuf>) -> Self {
        Self {
            settings: Settings::new(driver.into()),
            listeners: Listeners { progress: &|_| {}, bug: None },
        }
    }

    /// The format that the driver serves. If the driver turns out not to read such an image, the
    /// trial goes on as with [`Self::any_format`], and says so in its [notes](Outcome::notes).
    #[must_use]
    pub fn format(mut self, format: Format) -> Self {
        (self.settings.format, self.settings.has_chosen_format) = (Some(format), true);
        self
    }

    /// The driver has a layout of its own, so only its answers are checked. The trial finds out
    /// which calls it implements, and what its [limits](Outcome::limits) are.
    #[must_use]
    pub fn any_format(mut self) -> Self {
        (self.settings.format, self.settings.has_chosen_format) = (None, true);
        self
    }

    /// A bash command that prepares the driver's empty working folder, such as its own mkfs. It runs
    /// once, and each start gets a copy of what it leaves. `{here}` in it stands for the current
    /// directory, and so does the `.` in `./PROGRAM`. With a setup command, no image is checked.
    #[must_use]
    pub fn setup(mut self, command: impl Into<String>) -> Self {
        self.settings.setup = Some(command.into());
        self
    }

    /// A line for the driver's standard input, which is otherwise empty.
    #[must_use]
    pub fn input(mut self, line: impl Into<OsString>) -> Self {
        self.settings.input = Some(line.into());
        self
    }

    /// Switches a feature on or off. All are on unless set, with two exceptions where the driver's
    /// layout is its own: [`Feature::DirectIo`] is off, and so is [`Feature::Threads`] if the driver
    /// is started with `-s`.
    #[must_use]
    pub fn feature(mut self, feature: Feature, is_on: bool) -> Self {
        self.settings.features.insert(feature, is_on);
        self
    }

    /// First replays the bugs that [`Outcome::save`] left in this folder, if they are of the same
    /// driver. [`Outcome::previous_bugs`] then says which are fixed.
    #[must_use]
    pub fn previous_reports(mut self, folder: impl Into<PathBuf>) -> Self {
        self.settings.previous = Some(folder.into());
        self
    }

    /// Starts the driver with these, in place of the course's. `{image}` and `{mount}` stand for the
    /// two paths, and `-s` is left out when threads are tried. A word that names an image file is taken
    /// as `{image}`, so that file is never touched.
    #[must_use]
    pub fn arguments(mut self, arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.settings.arguments = arguments.into_iter().map(Into::into).collect();
        self
    }

    /// Gives the driver these, such as `-v`, before its other arguments.
    #[must_use]
    pub fn extra_arguments(mut self, words: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.settings.extra_arguments = words.into_iter().map(Into::into).collect();
        self
    }

    /// Makes these calls, in place of [those that are assigned](assigned_calls). Any that the format
    /// has no means to serve are left out.
    #[must_use]
    pub fn calls(mut self, calls: impl IntoIterator<Item = Call>) -> Self {
        self.settings.calls = Some(calls.into_iter().collect());
        self
    }

    /// Never makes these calls, not even in an [everyday command](Outcome::everyday_commands).
    #[must_use]
    pub fn without_calls(mut self, calls: impl IntoIterator<Item = Call>) -> Self {
        self.settings.unwanted_calls.extend(calls);
        self
    }

    /// Chooses the random sequences. It is 1 unless set.
    #[must_use]
    pub fn seed(mut self, seed: u64) -> Self {
        self.settings.seed = seed;
        self
    }

    /// Starts no random sequence after the random search has run this long, which is 20 s unless
    /// set. Setting it also lifts the usual limit on sequences. Edge cases and shrinking always finish.
    #[must_use]
    pub fn time(mut self, time: impl Into<Option<Duration>>) -> Self {
        self.settings.time = time.into().map(|time| time.min(LONGEST));
        self
    }

    /// Runs at most this many random sequences. The usual limit is 300.
    #[must_use]
    pub fn sequences(mut self, count: impl Into<Option<u64>>) -> Self {
        self.settings.sequences = count.into();
        self
    }

    /// How long one call may take before it counts as a hang. It is 3 s unless set.
    #[must_use]
    pub fn timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.settings.timeout = timeout.into().unwrap_or(USUAL_TIMEOUT).min(LONGEST);
        self
    }

    /// Ends the trial soon after this becomes true, with what has been found by then.
    #[must_use]
    pub fn stop_flag(mut self, flag: Arc<AtomicBool>) -> Self {
        self.settings.is_stopped = flag;
        self
    }

    /// Is called as the trial goes on, and first when the driver has been seen to start.
    #[must_use]
    pub fn progress(mut self, tell: &'a (dyn Fn(&Progress) + Sync)) -> Self {
        self.listeners.progress = tell;
        self
    }

    /// Is called with each bug soon after it is found. Two of them may later turn out to be one, so
    /// only the [`Outcome`] has the final list.
    #[must_use]
    pub fn on_bug(mut self, tell: &'a (dyn Fn(&Bug) + Sync)) -> Self {
        self.listeners.bug = Some(tell);
        self
    }

    /// Runs the trial. It leaves no mount, process or scratch file behind, even if it is killed.
    ///
    /// If the setup command fails, or the driver does not mount even a plain image, the error is of the kind
    /// [`DriverFailed`](crate::ErrorKind::DriverFailed), and its later [`causes`](crate::Error::causes)
    /// are the last lines that the driver printed.
    pub fn run(&self) -> Result<Outcome> {
        Self::in_scratch(|scratch| phases::run(&self.settings, scratch, self.listeners))
    }

    /// Runs only the bugs that [`Outcome::save`] left in this folder, and changes nothing there.
    ///
    /// Whatever has not been set is as in that run: the format, the arguments, and **the setup
    /// command, which is run**. It fails as [`Self::run`] does, and if the folder has no such run.
    pub fn replay(&self, folder: impl AsRef<Path>) -> Result<Replay> {
        let folder = folder.as_ref();
        Self::in_scratch(|scratch| replay::run(&self.settings, folder, scratch))
    }

    fn in_scratch<T: Send>(job: impl FnOnce(&Path) -> Result<T> + Send) -> Result<T> {
        crate::mount::check_available()?;
        // Much of a run is spent waiting for the driver to start and end.
        in_scratch("trydriver", cores().clamp(2, 7) + 1, job)
    }
}
