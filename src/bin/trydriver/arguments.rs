//! The arguments of `trydriver`, and what it prints.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Once};
use std::time::Duration;

use anyhow::anyhow;
use chalkfs::cli::options::FormatParser;
use chalkfs::cli::{self, Invocation, Program, UsageError};
use chalkfs::trial::{
    Call, Feature, Outcome, Trial, assigned_calls, remove_reports, report_folder, save_failed_start,
};
use chalkfs::{ErrorKind, Format, escape};
use clap::builder::{PossibleValue, TypedValueParser};
use clap::{Arg, Command, Parser};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use crate::progress_line::ProgressLine;

const USUAL_FOLDER: &str = "trydriver-report";
const FOUND_BUGS: u8 = 1;
const WOULD_NOT_START: u8 = 3;

const AFTER_HELP: &str = "\
Without ARGs, DRIVER is started as the format's course starts it, and under -t any with -f -s {mount}.
ARGs may use {image} and {mount}, and should keep the driver in the foreground and, with -s, on one thread.

With -t any, the driver may have any layout. It runs in an empty folder, which --setup can prepare.
Only its answers are checked, and its limits are measured.

Calls: stat, readdir, read, mkdir, rmdir, create, unlink, truncate, write, rename, link, symlink, chmod.
Features: holes, truncate-nonzero, rename-across, rename-over, persistence, nested-directories,
binary-data, limits, space-reuse, threads, direct-io, open-files, times, odd-names, large-sizes,
nonempty-rmdir.

This is not a sandbox. DRIVER runs with all your rights: run other people's code in a container or
as a user that owns nothing.

Exit codes: 0 no bug, 1 bugs, 2 wrong usage, 3 the driver would not start, 4 the host failed.

Examples:
  trydriver ./sfs
  trydriver -t cs1550 --out report ./cs1550
  trydriver -t lard python3 driver.py {image} {mount}
  trydriver -t any ./nufs -s -f {mount} data.nufs
  trydriver -t any --without holes --setup 'truncate -s 1M img; ./mkfs img' ./myfs img -f -s {mount}";

/// Find the bugs in a FUSE driver for a teaching filesystem
#[derive(Parser, Debug)]
#[command(name = "trydriver", after_help = AFTER_HELP, override_usage = "trydriver [OPTIONS] <DRIVER> [ARG]...")]
pub struct Arguments {
    /// The driver's program, and any arguments to start it with. Options must come before it
    #[arg(value_name = "DRIVER", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
    /// The format that the driver serves, FORMAT:VARIANT, or 'any' for a layout of its own
    #[arg(short = 't', long = "type", value_name = "FORMAT", default_value = "sfs", value_parser = DriverTypeParser)]
    target: DriverType,
    /// A shell line that prepares the driver's empty working folder. {here} is the current folder
    #[arg(long, value_name = "COMMAND")]
    setup: Option<String>,
    /// A line for the driver's standard input
    #[arg(long, value_name = "LINE")]
    stdin: Option<OsString>,
    /// Chooses the random sequences
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Run random sequences for this long; edge cases always finish [default: 20, or until 300 random sequences are done]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    time: Option<Duration>,
    /// Stop after this many random sequences
    #[arg(long, value_name = "N")]
    sequences: Option<u64>,
    /// A call that takes longer than this hangs [default: 3]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    timeout: Option<Duration>,
    /// Make only these calls, or 'all' [default: the assignment's; all with -t any]
    #[arg(long, value_name = "CALL,...", value_delimiter = ',')]
    only: Vec<String>,
    /// Make these calls too, or 'all'; or switch these features on
    #[arg(long, value_name = "CALL,...", value_delimiter = ',')]
    with: Vec<String>,
    /// Leave these calls or features out
    #[arg(long, value_name = "CALL,...", value_delimiter = ',')]
    without: Vec<String>,
    /// The folder for each bug's script and images, index.html and junit.xml [default: trydriver-report, if there are bugs]
    #[arg(short, long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print one JSON object in place of the reports
    #[arg(long)]
    json: bool,
    /// Show no progress
    #[arg(short, long)]
    quiet: bool,
}

/// A format, or None for `any`.
#[derive(Clone, Copy, Debug)]
struct DriverType(Option<Format>);

#[derive(Clone, Copy, Debug)]
struct DriverTypeParser;

impl TypedValueParser for DriverTypeParser {
    type Value = DriverType;

    fn parse_ref(
        &self,
        command: &Command,
        argument: Option<&Arg>,
        value: &OsStr,
    ) -> Result<DriverType, clap::Error> {
        if value.eq_ignore_ascii_case("any") {
            return Ok(DriverType(None));
        }
        FormatParser.parse_ref(command, argument, value).map(|format| DriverType(Some(format)))
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(FormatParser.possible_values()?.chain([PossibleValue::new("any")])))
    }
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.filter(|time| !time.is_zero()).ok_or("expected a number of seconds above 0")
}

/// The calls and the features that these words name.
fn parse_words(words: &[String]) -> Result<(Vec<Call>, Vec<Feature>), UsageError> {
    let (mut calls, mut features) = (Vec::new(), Vec::new());
    for word in words {
        match (word.parse::<Call>(), word.parse::<Feature>()) {
            _ if word == "all" => calls.extend(Call::all()),
            (Ok(call), _) => calls.push(call),
            (_, Ok(feature)) => features.push(feature),
            (Err(calls), Err(features)) => {
                return Err(UsageError(format!(
                    "unknown call '{}'; {calls}; {features}",
                    escape(word)
                )));
            }
        }
    }
    Ok((calls, features))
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

impl Program for Arguments {
    const FAILURE_EXIT: u8 = 4;

    fn run(self, Invocation { console, .. }: &Invocation) -> anyhow::Result<u8> {
        let trial = self.trial()?;
        let given = self.out.clone().unwrap_or(USUAL_FOLDER.into());
        let folder = report_folder(&given)?;
        if self.out.is_some() {
            let usable =
                std::fs::create_dir_all(&folder).and_then(|()| tempfile::tempfile_in(&folder));
            usable
                .map_err(|error| anyhow!("{}: {}", escape(&folder), chalkfs::Error::from(error)))?;
        }
        let has_old_reports =
            ["junit.xml", "cases.txt"].iter().any(|name| folder.join(name).exists());
        let (is_stopped, signal) = catch_signals()?;
        let progress_line = ProgressLine::new(console, self.quiet);
        // Once the driver has started, an earlier verdict must not be taken for this run's.
        let removal = Once::new();
        let show = |progress: &_| {
            // If this fails, so does saving, which says why.
            removal.call_once(|| drop(remove_reports(&folder)));
            progress_line.show(progress);
        };
        let outcome = trial.previous_reports(&folder).stop_flag(is_stopped).progress(&show).run();
        progress_line.finish();
        let outcome = match (outcome, signal.load(SeqCst)) {
            (Err(_), number @ 1..) => {
                console.say("the run was cut short: it was interrupted before the first case");
                return Ok(128 + number as u8);
            }
            (Err(error), _) if error.kind() == ErrorKind::DriverFailed => {
                error.causes().iter().for_each(|cause| console.say(cause));
                let is_saved =
                    self.out.is_some() && save_failed_start(&folder, &self.command[0], &error)?;
                if has_old_reports && !is_saved {
                    console.say(format!(
                        "the reports in {} are those of an earlier run",
                        escape(&folder)
                    ));
                }
                return Ok(WOULD_NOT_START);
            }
            (Err(error), _) if error.kind() == ErrorKind::InvalidInput => {
                return Err(UsageError(error.to_string()).into());
            }
            (outcome, _) => outcome?,
        };

        let has_reports = !outcome.bugs().is_empty() || !outcome.direct_io_bugs().is_empty();
        let saves = has_reports || self.out.is_some() || has_old_reports;
        if saves && folder != given {
            let (given, folder) = (escape(&given), escape(&folder));
            console.say(format!(
                "{given} holds other files with the names of reports, so these go to {folder}"
            ));
        }
        let saved = if saves { outcome.save(&folder, own_folder()) } else { Ok(()) };
        let text = if self.json {
            cli::json::line(&crate::json::outcome(
                &outcome,
                self.seed,
                &std::path::absolute(&folder)?,
            )) + "\n"
        } else {
            self.text(&outcome, saved.is_ok().then_some(&folder))
        };
        match std::io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
                return Err(error.into());
            }
            _ => saved?,
        }
        Ok(match signal.load(SeqCst) {
            0 if outcome.bugs().is_empty() => 0,
            0 => FOUND_BUGS,
            number => 128 + number as u8,
        })
    }
}

impl Arguments {
    fn trial<'a>(&self) -> Result<Trial<'a>, UsageError> {
        let (driver, arguments) =
            self.command.split_first().ok_or(UsageError("name the driver".into()))?;
        let is_mount_point =
            |word: &OsString| word == "mnt" || word.to_string_lossy().contains("{mount}");
        if !arguments.is_empty() && !arguments.iter().any(is_mount_point) {
            let advice = "write {mount} where the mount point goes, as in './fs -f -s {mount}'; trydriver's own options come before DRIVER";
            return Err(UsageError(advice.into()));
        }
        let [only, with, without] =
            [&self.only, &self.with, &self.without].map(|words| parse_words(words));
        let ((mut calls, stray), (more, on), (unwanted, off)) = (only?, with?, without?);
        if let Some(feature) = stray.first() {
            return Err(UsageError(format!(
                "--only takes calls; switch {feature} on or off with --with or --without"
            )));
        } else if calls.is_empty() {
            calls = self.target.0.map_or(Call::all().collect(), assigned_calls);
        }
        calls.extend(more);

        let trial = Trial::new(driver)
            .arguments(arguments)
            .calls(calls)
            .without_calls(unwanted)
            .seed(self.seed);
        let mut trial = trial.time(self.time).sequences(self.sequences).timeout(self.timeout);
        trial = match self.target.0 {
            Some(format) => trial.format(format),
            None => trial.any_format(),
        };
        trial = self.setup.iter().fold(trial, Trial::setup);
        trial = self.stdin.iter().fold(trial, Trial::input);
        trial = on.into_iter().fold(trial, |trial, feature| trial.feature(feature, true));
        Ok(off.into_iter().fold(trial, |trial, feature| trial.feature(feature, false)))
    }

    /// `folder` holds the reports. That a run was cut short stays the last line.
    fn text(&self, outcome: &Outcome, folder: Option<&PathBuf>) -> String {
        let mut lines: Vec<String> = outcome.to_string().lines().map(String::from).collect();
        if let Some((bug, folder)) = outcome.bugs().first().zip(folder) {
            let [page, script] = [folder.join("index.html"), bug.script_path(folder)];
            let (page, script, driver) = (escape(&page), escape(&script), escape(&self.command[0]));
            let at = lines.len() - usize::from(!outcome.is_complete());
            lines.insert(at, format!("See {page}. To try a fix: bash {script} {driver}"));
        }
        lines.join("\n") + "\n"
    }
}

/// The other programs are beside this one, built or installed.
fn own_folder() -> PathBuf {
    let program = std::env::current_exe().unwrap_or_default();
    program.parent().unwrap_or(Path::new(".")).into()
}
