//! The choices for a trial, and running it.

use std::ffi::OsString;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::cases::Case;
use super::cases::scene::Scene;
use super::play::bench::{Bench, Habits, Purpose};
use super::play::command::Launch;
use super::play::processes::kill_marked;
use super::play::run::run;
use super::play::stage::Stagehand;
use super::play::verify::inspect;
use super::progress::Progress;
use super::report::{self, Outcome};
use super::search::known::Known;
use super::search::{Budget, Search, layout};
use super::terms::Terms;
use crate::build::Builder;
use crate::error::{AtHost, Error, ErrorKind, Result, fail};
use crate::format::{Call, Format};

const USUAL_TIME: Duration = Duration::from_secs(20);
const USUAL_SEQUENCES: u64 = 300;
const USUAL_TIMEOUT: Duration = Duration::from_secs(3);
/// A longer wait is cut to this, so that no sum of times overflows.
const LONGEST: Duration = Duration::from_secs(365 * 86_400);

/// Describes a search for the bugs in one driver. [`Trial::run`] then does it.
#[derive(Clone)]
pub struct Trial<'a> {
    driver: PathBuf,
    arguments: Vec<OsString>,
    format: Format,
    calls: Option<Vec<Call>>,
    seed: u64,
    time: Option<Duration>,
    sequences: Option<u64>,
    timeout: Duration,
    is_stopped: Arc<AtomicBool>,
    tell: &'a (dyn Fn(&Progress) + Sync),
}

impl fmt::Debug for Trial<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Trial")
            .field("driver", &self.driver)
            .field("format", &self.format)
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
            driver: driver.into(),
            arguments: Vec::new(),
            format: Format::USUAL,
            calls: None,
            seed: 1,
            time: None,
            sequences: None,
            timeout: USUAL_TIMEOUT,
            is_stopped: Arc::default(),
            tell: &|_| {},
        }
    }

    /// The format that the driver serves.
    #[must_use]
    pub fn format(mut self, format: Format) -> Self {
        self.format = format;
        self
    }

    /// Starts the driver with these, in place of the course's. `{image}` and `{mount}` stand for the
    /// two paths, and `-s` is left out when threads are tried. A word that names an image file is taken
    /// as `{image}`, so that file is never touched.
    #[must_use]
    pub fn arguments(mut self, arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.arguments = arguments.into_iter().map(Into::into).collect();
        self
    }

    /// Makes these calls, in place of [those that are assigned](assigned_calls). Any that the format
    /// has no means to serve are left out.
    #[must_use]
    pub fn calls(mut self, calls: impl IntoIterator<Item = Call>) -> Self {
        self.calls = Some(calls.into_iter().collect());
        self
    }

    /// Chooses the random sequences. It is 1 unless set.
    #[must_use]
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = seed;
        self
    }

    /// Starts no case after this long, which is 20 s unless set. Setting it also lifts the usual
    /// limit on random sequences.
    #[must_use]
    pub fn time(mut self, time: impl Into<Option<Duration>>) -> Self {
        self.time = time.into().map(|time| time.min(LONGEST));
        self
    }

    /// Runs at most this many random sequences. The usual limit is 300.
    #[must_use]
    pub fn sequences(mut self, count: impl Into<Option<u64>>) -> Self {
        self.sequences = count.into();
        self
    }

    /// How long one call may take before it counts as a hang. It is 3 s unless set.
    #[must_use]
    pub fn timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.timeout = timeout.into().unwrap_or(USUAL_TIMEOUT).min(LONGEST);
        self
    }

    /// Ends the trial soon after this becomes true, with what has been found by then.
    #[must_use]
    pub fn stop_flag(mut self, flag: Arc<AtomicBool>) -> Self {
        self.is_stopped = flag;
        self
    }

    /// Is called as the trial goes on.
    #[must_use]
    pub fn progress(mut self, tell: &'a (dyn Fn(&Progress) + Sync)) -> Self {
        self.tell = tell;
        self
    }

    /// Runs the trial. It leaves no mount, process or scratch file behind.
    ///
    /// If the driver does not mount even a plain image, the error is of the kind
    /// [`ErrorKind::DriverFailed`], and its later [`causes`](Error::causes) are the last lines that the
    /// driver printed.
    pub fn run(&self) -> Result<Outcome> {
        let start = Instant::now();
        crate::mount::check_available()?;
        let temporary = std::env::temp_dir();
        let scratch =
            tempfile::Builder::new().prefix("trydriver.").tempdir().at_host(&temporary)?;
        let folder = scratch.path().canonicalize().at_host(&temporary)?;
        // Much of a run is spent waiting for the driver to start and end.
        let threads = std::thread::available_parallelism().map_or(2, usize::from).clamp(2, 7) + 1;
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()
            .map_err(std::io::Error::other)?;
        let outcome = pool.install(|| self.run_in(&folder, start));
        kill_marked(&folder, None);
        outcome
    }

    fn run_in(&self, scratch: &Path, start: Instant) -> Result<Outcome> {
        let mut bench = self.bench(scratch, self.format)?;
        if bench.terms.calls.is_empty() {
            fail!(
                InvalidInput,
                "no call is left to try: {} has no means to serve those",
                self.format
            );
        }
        require_start(&bench)?;
        if bench.terms.course.leaves_layout_open {
            bench = self.with_own_layout(bench)?;
        }
        let sequences =
            self.sequences.unwrap_or(if self.time.is_some() { u64::MAX } else { USUAL_SEQUENCES });
        let budget =
            Budget { start, time: self.time.unwrap_or(USUAL_TIME), seed: self.seed, sequences };
        let mut search = Search::new(&bench, budget, self.tell);
        search.run()?;
        report::outcome(&bench, &search, budget, self.is_stopped.load(SeqCst))
    }

    fn bench(&self, scratch: &Path, format: Format) -> Result<Bench> {
        let empty_image = scratch.join("empty.img");
        Builder::new().format(format).force(true).sync(false).create(&empty_image)?;
        let empty = inspect(&empty_image, Some(format))?.volume;
        let course = format.course();
        let launch = Launch::new(&self.driver, &self.arguments, self.format)?;
        Ok(Bench {
            terms: Terms::new(format, &empty, self.calls.as_deref().unwrap_or(course.calls)),
            stagehand: Stagehand::new(
                scratch,
                &empty,
                course.leaves_layout_open && !launch.is_ours,
            ),
            launch,
            scratch: scratch.into(),
            empty_image,
            doubtful_codes: Vec::new(),
            timeout: self.timeout,
            is_stopped: self.is_stopped.clone(),
            habits: Habits::default(),
        })
    }

    fn with_own_layout(&self, mut bench: Bench) -> Result<Bench> {
        let calls = std::mem::replace(&mut bench.terms.calls, assigned_calls(self.format));
        if self.format.variant().is_none() {
            bench.terms.layout = None;
            bench.terms.takes_our_images = false;
            if let Some(found) = layout::detect(&bench)? {
                // Not every layout that can be read can also be made.
                let made = self.bench(&bench.scratch, found.format).ok();
                let can_make = made.is_some() && found.is_certain;
                bench = made.unwrap_or(bench);
                bench.terms.layout = Some(found.format);
                bench.terms.takes_our_images = can_make;
                bench.terms.calls = assigned_calls(self.format);
                bench.doubtful_codes = found.doubtful_codes();
            }
        }
        bench.terms.takes_our_images =
            bench.terms.takes_our_images && layout::takes_our_images(&bench)?;
        bench.terms.calls = calls;
        Ok(bench)
    }
}

/// Failing to mount one particular image is a bug. Failing on the plainest is a reason to stop.
fn require_start(bench: &Bench) -> Result<()> {
    let terms = &bench.terms;
    let scene = match terms.course.leaves_layout_open {
        true => Scene::default(),
        false => Scene::default().file(&terms.file_in(terms.file_home(), "f"), 9),
    };
    let Some(failure) =
        run(bench, &Case::new(scene, []), Purpose::Confirm, &Known::default())?.failure
    else {
        return Ok(());
    };
    let error = |text: String| Error::new(ErrorKind::DriverFailed, text);
    let command = report::shell::start(&bench.launch, terms.course.image_name, false);
    let reason = error(format!(
        "the driver would not start: {}; it was run as: {command}",
        failure.fault.actual
    ));
    let said =
        report::last_words(&failure.output).into_iter().map(|line| error(format!("| {line}")));
    Error::all_of([reason].into_iter().chain(said).collect())
}
