//! What a program writes: messages, the progress bar, and its output.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use super::wrapping::{with_command, wrapped, wrapping_width};
use crate::error::{AtHost, Error};
use crate::host::{FileId, open_output};
use crate::observer::Observer;
use crate::text::escape_name;

/// Work that ends sooner than this never shows a bar.
const QUIET_START: Duration = Duration::from_millis(500);

pub struct Console {
    pub program: String,
    width: Option<usize>,
    started: Instant,
    shows_progress: AtomicBool,
    lists_paths: AtomicBool,
    done: AtomicU64,
    total: AtomicU64,
    bar: OnceLock<ProgressBar>,
}

pub fn stdout() -> BufWriter<StdoutLock<'static>> {
    BufWriter::with_capacity(64 << 10, io::stdout().lock())
}

pub fn wants_colour() -> bool {
    let is_set = |name| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    io::stdout().is_terminal()
        && !is_set("NO_COLOR")
        && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
}

impl Console {
    pub fn new(program: String) -> Self {
        let width = wrapping_width(io::stderr());
        Self {
            program,
            width,
            started: Instant::now(),
            shows_progress: width.is_some().into(),
            lists_paths: false.into(),
            done: 0.into(),
            total: 0.into(),
            bar: OnceLock::new(),
        }
    }

    /// A quiet program shows no progress bar.
    pub fn set_quiet(&self, quiet: bool) {
        self.shows_progress.fetch_and(!quiet, Relaxed);
    }

    /// A verbose one names every path.
    pub fn set_verbose(&self, verbose: bool) {
        self.lists_paths.store(verbose, Relaxed);
    }

    pub fn warn_of_each(&self, warnings: &[Error]) {
        warnings.iter().for_each(|warning| self.warn(warning));
    }

    pub fn say(&self, message: impl Display) {
        self.write(wrapped(&format!("{}: {message}", self.program), self.width));
    }

    /// Ends the message with a command to paste.
    pub fn suggest(&self, message: impl Display, command: &str) {
        self.write(with_command(&format!("{}: {message}", self.program), command, self.width));
    }

    /// With standard error closed there is nobody to tell that it failed.
    fn write(&self, text: String) {
        let line = text + "\n";
        let write = || drop(io::stderr().write_all(line.as_bytes()));
        self.bar.get().map_or_else(write, |bar| bar.suspend(write));
    }

    pub fn end_progress(&self) {
        self.bar.get().into_iter().for_each(ProgressBar::finish_and_clear);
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

    fn wants_paths(&self) -> bool {
        self.lists_paths.load(Relaxed)
    }

    fn finished(&self, path: &Path) {
        self.say(escape_name(path));
    }

    fn warn(&self, warning: &Error) {
        self.say(format_args!("warning: {warning}"));
    }

    /// As mke2fs does, it asks only on a terminal, so that scripts go on.
    fn confirm(&self, warning: &Error) -> bool {
        self.warn(warning);
        if !io::stdin().is_terminal() || !io::stdout().is_terminal() {
            return true;
        }
        let mut out = io::stdout();
        let mut answer = String::new();
        let asked = write!(out, "Go on anyway? (y/N) ").and_then(|()| out.flush());
        asked.and_then(|()| io::stdin().read_line(&mut answer)).is_ok()
            && ["y", "yes"].iter().any(|yes| answer.trim().eq_ignore_ascii_case(yes))
    }
}

/// Of many causes, keeps the first of each kind, with a count of the others.
pub fn summarised(error: Error) -> Error {
    /// Up to this many are all shown.
    const MOST_SHOWN: usize = 10;
    if error.causes().len() <= MOST_SHOWN {
        return error;
    }
    let mut kinds: Vec<(&Error, u64)> = Vec::new();
    let mut places = foldhash::HashMap::default();
    for cause in error.causes() {
        let wording: String = cause.message().chars().filter(|c| !c.is_ascii_digit()).collect();
        let place = *places.entry(wording).or_insert(kinds.len());
        match kinds.get_mut(place) {
            Some((_, others)) => *others += 1,
            None => kinds.push((cause, 0)),
        }
    }
    let with_count = |(first, others): (&Error, u64)| match others {
        0 => first.clone(),
        _ => first.clone().and(format_args!("{others} more like this, which -v lists")),
    };
    Error::all_of(kinds.into_iter().map(with_count).collect()).err().unwrap_or(error)
}

/// Writes a file that the user named, unless it is the image that was read.
pub fn write_file(path: &Path, bytes: &[u8], image: &Path) -> crate::Result<()> {
    let image = FileId::at(image).or(FileId::at(Path::new("/dev/stdin"))).unwrap_or(FileId(0, 0));
    let mut out = open_output(path, image).map_err(|error| error.at_host(path))?;
    out.write_all(bytes).at_host(path)
}
