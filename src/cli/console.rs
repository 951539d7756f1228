//! Standard error: messages and the progress bar.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use crate::error::Error;
use crate::text::escape;
use crate::transfer::Observer;

/// Work that ends sooner than this never shows a bar.
const QUIET_START: Duration = Duration::from_millis(500);

pub(super) struct Console {
    pub program: String,
    started: Instant,
    shows_progress: AtomicBool,
    lists_paths: AtomicBool,
    failed: AtomicBool,
    done: AtomicU64,
    total: AtomicU64,
    bar: OnceLock<ProgressBar>,
}

pub(super) fn stdout() -> BufWriter<StdoutLock<'static>> {
    BufWriter::with_capacity(64 << 10, io::stdout().lock())
}

pub(super) fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
        || error.downcast_ref::<Error>().is_some_and(Error::is_closed_pipe)
}

pub(super) fn wants_colour() -> bool {
    let is_set = |name| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    io::stdout().is_terminal()
        && !is_set("NO_COLOR")
        && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
}

pub(super) fn terminal_width() -> usize {
    let measured = rustix::termios::tcgetwinsize(io::stdout())
        .ok()
        .map(|size| size.ws_col.into())
        .filter(|width| *width > 0);
    measured.or_else(|| std::env::var("COLUMNS").ok()?.parse().ok()).unwrap_or(80).clamp(20, 1000)
}

impl Console {
    pub fn new(program: String) -> Self {
        Self {
            program,
            started: Instant::now(),
            shows_progress: io::stderr().is_terminal().into(),
            lists_paths: false.into(),
            failed: false.into(),
            done: 0.into(),
            total: 0.into(),
            bar: OnceLock::new(),
        }
    }

    pub fn set_volume(&self, quiet: bool, verbose: bool) {
        self.shows_progress.fetch_and(!quiet, Relaxed);
        self.lists_paths.store(verbose, Relaxed);
    }

    /// Writes one line. With standard error closed there is nobody to tell that it failed.
    pub fn say(&self, message: impl Display) {
        let line = format!("{}: {message}\n", self.program);
        let write = || drop(io::stderr().write_all(line.as_bytes()));
        self.bar.get().map_or_else(write, |bar| bar.suspend(write));
    }

    pub fn end_progress(&self) {
        self.bar.get().into_iter().for_each(ProgressBar::finish_and_clear);
    }

    /// 1 if any item has failed.
    pub fn exit_code(&self) -> u8 {
        self.failed.load(Relaxed).into()
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        self.end_progress();
    }
}

impl Observer for Console {
    fn start(&self, total_bytes: u64) {
        self.total.store(total_bytes, Relaxed);
    }

    fn advance(&self, bytes: u64) {
        if !self.shows_progress.load(Relaxed) {
            return;
        }
        let done = self.done.fetch_add(bytes, Relaxed) + bytes;
        if self.started.elapsed() > QUIET_START {
            let style = || {
                ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {eta} left")
                    .unwrap_or(ProgressStyle::default_bar())
            };
            self.bar
                .get_or_init(|| ProgressBar::new(self.total.load(Relaxed)).with_style(style()))
                .set_position(done);
        }
    }

    fn finished(&self, path: &dyn Fn() -> Vec<u8>) {
        if self.lists_paths.load(Relaxed) {
            self.say(escape(&path()));
        }
    }

    fn warn(&self, warning: &Error) {
        self.say(format_args!("warning: {warning}"));
    }

    fn fail(&self, error: &Error) {
        self.failed.store(true, Relaxed);
        self.say(error);
    }
}
