//! Running a trial or a replay, and printing what comes of it.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Once, PoisonError};

use anyhow::anyhow;
use chalkfs::cli::{self, Console, Invocation, Program, UsageError};
use chalkfs::trial::{Bug, Outcome, Trial, remove_reports, report_folder, save_failed_start};
use chalkfs::{ErrorKind, escape};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use crate::arguments::Arguments;
use crate::progress_line::ProgressLine;

const USUAL_FOLDER: &str = "trydriver-report";
const FOUND_BUGS: u8 = 1;
const WOULD_NOT_START: u8 = 3;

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

/// The exit code for a trial that has no result.
fn explain(error: &chalkfs::Error, console: &Console) -> anyhow::Result<u8> {
    match error.kind() {
        ErrorKind::DriverFailed => error.causes().iter().for_each(|cause| console.say(cause)),
        _ => return Err(UsageError(error.to_string()).into()),
    }
    Ok(WOULD_NOT_START)
}

fn is_users_fault(error: &chalkfs::Error) -> bool {
    [ErrorKind::DriverFailed, ErrorKind::InvalidInput].contains(&error.kind())
}

impl Program for Arguments {
    const FAILURE_EXIT: u8 = 4;

    fn run(self, Invocation { console, .. }: &Invocation) -> anyhow::Result<u8> {
        let (is_stopped, signal) = catch_signals()?;
        let trial = self.trial()?.stop_flag(is_stopped);
        let folder = report_folder(self.given_folder())?;
        let signal_exit = || {
            Some(signal.load(SeqCst) as u8).filter(|number| *number > 0).map(|number| 128 + number)
        };
        if self.replay {
            self.run_replay(&trial, &folder, console, &signal_exit)
        } else {
            self.run_search(trial, &folder, console, &signal_exit)
        }
    }
}

impl Arguments {
    fn given_folder(&self) -> PathBuf {
        self.out.clone().unwrap_or(USUAL_FOLDER.into())
    }

    fn run_replay(
        &self,
        trial: &Trial,
        folder: &Path,
        console: &Console,
        signal_exit: &dyn Fn() -> Option<u8>,
    ) -> anyhow::Result<u8> {
        let replay = match (trial.replay(folder), signal_exit()) {
            (_, Some(exit)) => {
                console.say("the replay was interrupted");
                return Ok(exit);
            }
            (Err(error), _) if is_users_fault(&error) => return explain(&error, console),
            (replay, _) => replay?,
        };
        let json = || cli::json::line(&crate::json::replay(&replay)) + "\n";
        print(&if self.json { json() } else { replay.to_string() })?;
        Ok(if replay.left() == 0 { 0 } else { FOUND_BUGS })
    }

    fn run_search(
        &self,
        trial: Trial,
        folder: &Path,
        console: &Console,
        signal_exit: &dyn Fn() -> Option<u8>,
    ) -> anyhow::Result<u8> {
        if self.out.is_some() {
            let usable =
                std::fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder));
            usable
                .map_err(|error| anyhow!("{}: {}", escape(folder), chalkfs::Error::from(error)))?;
        }
        let has_old_reports =
            ["junit.xml", "cases.txt"].iter().any(|name| folder.join(name).exists());
        let (outcome, seen) = self.search(trial, folder, console);
        let outcome = match (outcome, signal_exit()) {
            (Err(_), Some(exit)) => {
                console.say("the run was cut short: it was interrupted before the first case");
                return Ok(exit);
            }
            (Err(error), _) if is_users_fault(&error) => {
                let exit = explain(&error, console)?;
                let is_saved =
                    self.out.is_some() && save_failed_start(folder, &self.command[0], &error)?;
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
        let saves = has_reports || self.out.is_some() || has_old_reports;
        if saves && folder != self.given_folder() {
            let (given, folder) = (self.given_folder(), escape(folder));
            console.say(format!(
                "{} holds other files with the names of reports, so these go to {folder}",
                escape(&given)
            ));
        }
        let saved = if saves { outcome.save(folder, own_folder()) } else { Ok(()) };
        print(&if self.json {
            let folder = std::path::absolute(folder)?;
            cli::json::line(&crate::json::outcome(&outcome, self.seed, &folder)) + "\n"
        } else {
            self.last_text(&outcome, &seen, saved.is_ok().then_some(folder))
        })?;
        saved?;
        Ok(signal_exit().unwrap_or(if outcome.bugs().is_empty() { 0 } else { FOUND_BUGS }))
    }

    /// Also returns the bugs that were printed on the way.
    fn search(
        &self,
        trial: Trial,
        folder: &Path,
        console: &Console,
    ) -> (chalkfs::Result<Outcome>, Vec<Bug>) {
        let progress_line = ProgressLine::new(console, self.quiet);
        // Once the driver has started, an earlier verdict must not be taken for this run's.
        let removal = Once::new();
        let show_progress = |progress: &_| {
            // If this fails, so does saving, which says why.
            removal.call_once(|| drop(remove_reports(folder)));
            progress_line.show(progress);
        };
        let seen = Mutex::new(Vec::new());
        let show_bug = |bug: &Bug| {
            progress_line.suspend(|| match (self.json, self.quiet) {
                (true, true) => {}
                (true, false) => console.say(format!("{}: {}", bug.label(), bug.title())),
                // If this fails, so does the summary, which says why.
                (false, _) => drop(print(&format!("{}: {bug}\n", bug.label()))),
            });
            seen.lock().unwrap_or_else(PoisonError::into_inner).push(bug.clone());
        };
        let outcome =
            trial.previous_reports(folder).progress(&show_progress).on_bug(&show_bug).run();
        progress_line.finish();
        (outcome, seen.into_inner().unwrap_or_else(PoisonError::into_inner))
    }

    /// `folder` holds the reports. That a run was cut short stays the last line.
    fn last_text(&self, outcome: &Outcome, seen: &[Bug], folder: Option<&Path>) -> String {
        let mut lines: Vec<String> = outcome.text_after(seen).lines().map(String::from).collect();
        if let Some((bug, folder)) = outcome.bugs().first().zip(folder) {
            let [page, script] = [folder.join("index.html"), bug.script_path(folder)];
            let (page, script) = (escape(&page), escape(&script));
            let python = self.command.get(1).filter(|word| word.to_string_lossy().ends_with(".py"));
            let tools = if python.is_some() { "" } else { " [gdb | valgrind]" };
            let words: Vec<_> = self.command.iter().take(1).chain(python).map(escape).collect();
            let driver = words.join(" ");
            let out =
                self.out.as_ref().map_or(String::new(), |out| format!(" --out {}", escape(out)));
            let at = lines.len() - usize::from(!outcome.is_complete());
            lines.insert(at, format!("See {page}. To try a fix: trydriver --replay{out} {driver}"));
            lines.insert(
                at + 1,
                format!(
                    "To watch one bug, with the driver's output: bash {script}{tools} {driver}"
                ),
            );
        }
        lines.join("\n") + "\n"
    }
}

/// The other programs are beside this one, built or installed.
fn own_folder() -> PathBuf {
    let program = std::env::current_exe().unwrap_or_default();
    program.parent().unwrap_or(Path::new(".")).into()
}
