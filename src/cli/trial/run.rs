//! Running a trial or a replay, and printing what comes of it.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Once, PoisonError};

use std::time::Duration;

use crate::cli::wrapping::{with_command, wrapped, wrapping_width};
use crate::cli::{self, Console, Invocation, UsageError};
use crate::trial::{Bug, Outcome, Progress, Replay, SystemKind, remove_reports};
use crate::{ErrorKind, escape};
use anyhow::anyhow;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use super::progress_line::ProgressLine;

const FOUND_BUGS: u8 = 1;
const WOULD_NOT_START: u8 = 3;
pub const FAILURE_EXIT: u8 = 4;

/// What to do with the result.
#[derive(Clone, Copy)]
pub struct ReportOptions<'a> {
    pub out: Option<&'a Path>,
    pub replay: bool,
    pub json: bool,
    pub quiet: bool,
    pub seed: u64,
}

pub trait TrialProgram {
    const KIND: SystemKind;

    fn options(&self) -> ReportOptions<'_>;

    /// The driver's program, or the kernel's tree.
    fn subject(&self) -> PathBuf;

    fn replay(&self, stop: Arc<AtomicBool>, folder: &Path) -> crate::Result<Replay>;

    /// `folder` may hold the last run's reports.
    fn search(
        &self,
        stop: Arc<AtomicBool>,
        folder: &Path,
        progress: &(dyn Fn(&Progress) + Sync),
        on_bug: &(dyn Fn(&Bug) + Sync),
    ) -> crate::Result<Outcome>;

    /// The words that name the subject in a command, escaped.
    fn subject_words(&self) -> String;

    /// What a bug's script is for, and the command that runs it.
    fn script_use(&self, script: &str) -> (&'static str, String);
}

pub fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.filter(|time| !time.is_zero()).ok_or("expected a number of seconds above 0")
}

/// Returns the flag that ends the trial, and the number of the signal that set it.
fn catch_signals() -> std::io::Result<(Arc<AtomicBool>, Arc<AtomicUsize>)> {
    let (is_stopped, signal) = (Arc::default(), Arc::new(AtomicUsize::new(0)));
    for number in
        [SIGINT, SIGTERM, SIGHUP, SIGQUIT].into_iter().filter(|number| cli::is_heeded(*number))
    {
        signal_hook::flag::register_usize(number, signal.clone(), number as usize)?;
        signal_hook::flag::register(number, Arc::clone(&is_stopped))?;
    }
    Ok((is_stopped, signal))
}

/// A reader that has seen enough is no failure.
fn print(text: &str) -> std::io::Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

/// Wraps all but a report's commands, which are for pasting. Only those are indented by four.
fn for_stdout(text: &str) -> String {
    let width = wrapping_width(std::io::stdout());
    let is_command = |line: &str| line.len() - line.trim_start().len() == 4;
    let line = |line: &str| wrapped(line, if is_command(line) { None } else { width });
    text.split('\n').map(line).collect::<Vec<_>>().join("\n")
}

/// The exit code for a trial that has no result.
fn explain(error: &crate::Error, console: &Console) -> anyhow::Result<u8> {
    match error.kind() {
        ErrorKind::DriverFailed => error.causes().iter().for_each(|cause| console.say(cause)),
        _ => return Err(UsageError(error.to_string()).into()),
    }
    Ok(WOULD_NOT_START)
}

fn is_users_fault(error: &crate::Error) -> bool {
    [ErrorKind::DriverFailed, ErrorKind::InvalidInput].contains(&error.kind())
}

pub fn run<P: TrialProgram>(program: &P, invocation: &Invocation) -> anyhow::Result<u8> {
    let (console, command) = (&invocation.console, invocation.command());
    let (stop, signal) = catch_signals()?;
    let options = program.options();
    let given_folder = options.out.map_or(P::KIND.usual_folder().into(), PathBuf::from);
    let folder = P::KIND.report_folder(&given_folder)?;
    let run = Run { program, options, console, command, given_folder, folder, stop, signal };
    if options.replay { run.replay() } else { run.search_and_report() }
}

struct Run<'a, P> {
    program: &'a P,
    options: ReportOptions<'a>,
    console: &'a Console,
    /// The words that started this program.
    command: String,
    given_folder: PathBuf,
    /// Where the reports go. It is inside the given one if that holds files of the same names.
    folder: PathBuf,
    stop: Arc<AtomicBool>,
    signal: Arc<AtomicUsize>,
}

impl<P: TrialProgram> Run<'_, P> {
    fn signal_exit(&self) -> Option<u8> {
        let number = self.signal.load(SeqCst) as u8;
        (number > 0).then_some(128 + number)
    }

    fn replay(&self) -> anyhow::Result<u8> {
        let Self { program, console, folder, .. } = self;
        let replay = match (program.replay(self.stop.clone(), folder), self.signal_exit()) {
            (_, Some(exit)) => {
                console.say("the replay was interrupted");
                return Ok(exit);
            }
            (Err(error), _) if is_users_fault(&error) => return explain(&error, console),
            (replay, _) => replay?,
        };
        let json = || cli::json::line(&super::json::replay(&replay)) + "\n";
        print(&if self.options.json { json() } else { for_stdout(&replay.to_string()) })?;
        Ok(if replay.left() == 0 { 0 } else { FOUND_BUGS })
    }

    fn search_and_report(&self) -> anyhow::Result<u8> {
        let Self { program, console, folder, given_folder, .. } = self;
        if self.options.out.is_some() {
            let usable =
                std::fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder));
            usable.map_err(|error| anyhow!("{}: {}", escape(folder), crate::Error::from(error)))?;
        }
        let has_old_reports =
            ["junit.xml", "cases.txt"].iter().any(|name| folder.join(name).exists());
        let (outcome, seen) = self.search();
        let outcome = match (outcome, self.signal_exit()) {
            (Err(_), Some(exit)) => {
                console.say("the run was cut short: it was interrupted before the first case");
                return Ok(exit);
            }
            (Err(error), _) if is_users_fault(&error) => {
                let exit = explain(&error, console)?;
                let is_saved = self.options.out.is_some()
                    && P::KIND.save_failed_start(folder, &program.subject(), &error)?;
                if has_old_reports && !is_saved {
                    console.say(format!(
                        "the reports in {} are those of an earlier run",
                        escape(folder)
                    ));
                }
                return Ok(exit);
            }
            (outcome, _) => outcome?,
        };

        let has_reports = !outcome.bugs().is_empty() || !outcome.direct_io_bugs().is_empty();
        let saves = has_reports || self.options.out.is_some() || has_old_reports;
        if saves && folder != given_folder {
            let (given, folder) = (given_folder, escape(folder));
            console.say(format!(
                "{} holds other files with the names of reports, so these go to {folder}",
                escape(given)
            ));
        }
        let saved = if saves { outcome.save(folder, own_folder()) } else { Ok(()) };
        print(&if self.options.json {
            let folder = std::path::absolute(folder)?;
            cli::json::line(&super::json::outcome(&outcome, self.options.seed, &folder)) + "\n"
        } else {
            self.last_text(&outcome, &seen, saved.is_ok().then_some(folder))
        })?;
        saved?;
        Ok(self.signal_exit().unwrap_or(if outcome.bugs().is_empty() { 0 } else { FOUND_BUGS }))
    }

    /// Also returns the bugs that were printed on the way.
    fn search(&self) -> (crate::Result<Outcome>, Vec<Bug>) {
        let &Self { console, options, ref folder, .. } = self;
        let progress_line = ProgressLine::new(console, options.quiet);
        // Once the system has started, an earlier verdict must not be taken for this run's.
        let removal = Once::new();
        let show_progress = |progress: &Progress| {
            // If this fails, so does saving, which says why.
            if progress.has_started() {
                removal.call_once(|| drop(remove_reports(folder)));
            }
            progress_line.show(progress);
        };
        let seen = Mutex::new(Vec::new());
        let show_bug = |bug: &Bug| {
            progress_line.suspend(|| match (options.json, options.quiet) {
                (true, true) => {}
                (true, false) => console.say(format!("{}: {}", bug.label(), bug.title())),
                // If this fails, so does the summary, which says why.
                (false, _) => drop(print(&for_stdout(&format!("{}: {bug}\n", bug.label())))),
            });
            seen.lock().unwrap_or_else(PoisonError::into_inner).push(bug.clone());
        };
        let outcome = self.program.search(self.stop.clone(), folder, &show_progress, &show_bug);
        progress_line.finish();
        (outcome, seen.into_inner().unwrap_or_else(PoisonError::into_inner))
    }

    /// `folder` holds the reports. That a run was cut short stays the last line.
    fn last_text(&self, outcome: &Outcome, seen: &[Bug], folder: Option<&Path>) -> String {
        let mut lines: Vec<String> = outcome.text_after(seen).lines().map(for_stdout).collect();
        if let Some((bug, folder)) = outcome.bugs().first().zip(folder) {
            let [page, script] = [folder.join("index.html"), bug.script_path(folder)];
            let (page, script) = (escape(&page), escape(&script));
            let out =
                self.options.out.map_or(String::new(), |out| format!(" --out {}", escape(out)));
            let at = lines.len() - usize::from(!outcome.is_complete());
            let replay = format!("{} --replay{out} {}", self.command, self.program.subject_words());
            let (purpose, watch) = self.program.script_use(&script);
            let hints = [(&format!("See {page}. To try a fix")[..], replay), (purpose, watch)].map(
                |(words, command)| {
                    with_command(words, command.trim_end(), wrapping_width(std::io::stdout()))
                },
            );
            lines.splice(at..at, hints);
        }
        lines.join("\n") + "\n"
    }
}

/// The other programs are beside this one, built or installed.
fn own_folder() -> PathBuf {
    let program = std::env::current_exe().unwrap_or_default();
    program.parent().unwrap_or(Path::new(".")).into()
}
