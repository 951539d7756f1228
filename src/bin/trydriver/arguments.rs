//! The arguments of `trydriver`.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::time::Duration;

use chalkfs::cli::options::FormatParser;
use chalkfs::cli::trial::parse_seconds;
use chalkfs::cli::{Manual, UsageError};
use chalkfs::trial::{Call, Feature, Trial, assigned_calls};
use chalkfs::{Format, escape};
use clap::builder::{PossibleValue, TypedValueParser};
use clap::{Arg, Command, CommandFactory, Parser};

const USUAL_FORMAT: &str = "sfs";

pub const MANUAL: Manual = Manual {
    description: "\
Without ARGs, DRIVER is started as the format's course starts it. Under -t any, that is with -f -s {mount}.

ARGs with {mount} replace the usual ones, and may use {image}. They should keep the driver in the foreground and, with -s, on one thread. ARGs without {mount}, such as your driver's -v, are added to the usual ones.

Build the driver with -g, and install gdb, strace and valgrind: reports then name lines of its source.

With -t any, the driver may have any layout. It runs in an empty folder, which --setup can prepare. Only its answers are checked, and its limits are measured.

Calls: stat, readdir, read, mkdir, rmdir, create, unlink, truncate, write, rename, link, symlink, chmod.

Features: holes, truncate-nonzero, rename-across, rename-over, persistence, nested-directories, binary-data, limits, space-reuse, threads, direct-io, open-files, times, odd-names, large-sizes, nonempty-rmdir.

This is not a sandbox. DRIVER runs with all your rights: run other people's code in a container or as a user that owns nothing.",
    exit_codes: &[("0", "no bug was found; with --replay, all are fixed"), ("1", "bugs were found; with --replay, some are left"), ("2", "wrong usage"), ("3", "the driver would not start"), ("4", "the host failed"), ("128+N", "signal N ended the run")],
    examples: &["trydriver ./sfs", "trydriver --replay ./sfs", "trydriver -t cs1550 --out report ./cs1550", "trydriver -t lard python3 driver.py {image} {mount}", "trydriver -t any ./nufs -s -f {mount} data.nufs", "trydriver -t any --without holes --setup 'truncate -s 1M img; ./mkfs img' ./myfs img -f -s {mount}"],
};

/// Find the bugs in a FUSE driver for a teaching filesystem
#[derive(Parser, Debug)]
#[command(name = "trydriver")]
pub struct Arguments {
    /// The driver's program, and any arguments to start it with. Options must come before it
    #[arg(value_name = "DRIVER", required = true, trailing_var_arg = true)]
    pub command: Vec<OsString>,
    /// The format that the driver serves, FORMAT:VARIANT, or 'any' for a layout of its own [default: sfs]
    #[arg(short = 't', long = "type", value_name = "FORMAT", value_parser = DriverTypeParser)]
    target: Option<DriverType>,
    /// Run only the last run's bugs, with that run's options and ARGs, and exit with 1 while any is left
    #[arg(long, conflicts_with_all = ["only", "with", "without", "seed", "time", "sequences"])]
    pub replay: bool,
    /// A shell line that prepares the driver's empty working folder. {here} is the current folder
    #[arg(long, value_name = "COMMAND")]
    setup: Option<String>,
    /// A line for the driver's standard input
    #[arg(long, value_name = "LINE")]
    stdin: Option<OsString>,
    /// Chooses the random sequences
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
    /// Run random sequences for this long; edge cases always finish [default: 20, or until 300 random sequences are done]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    time: Option<Duration>,
    /// Stop after this many random sequences
    #[arg(long, value_name = "N")]
    sequences: Option<u64>,
    /// Report a hang if a call takes longer than this [default: 3]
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
    pub out: Option<PathBuf>,
    /// Print one JSON object in place of the reports
    #[arg(long)]
    pub json: bool,
    /// Show no progress
    #[arg(short, long)]
    pub quiet: bool,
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

/// Whether a word after DRIVER was meant for trydriver. `-o` is libfuse's too.
fn is_own_option(word: &OsString) -> bool {
    let word = word.to_string_lossy();
    let name = word.split('=').next().unwrap_or_default();
    let is_named = |option: &Arg| option.get_long().is_some_and(|long| name == format!("--{long}"));
    ["-t", "-q"].contains(&name) || Arguments::command().get_arguments().any(is_named)
}

impl Arguments {
    pub fn trial<'a>(&self) -> Result<Trial<'a>, UsageError> {
        let (driver, words) =
            self.command.split_first().ok_or(UsageError("name the driver".into()))?;
        let is_mount_point =
            |word: &OsString| word == "mnt" || word.to_string_lossy().contains("{mount}");
        let mut trial = Trial::new(driver);
        if words.iter().any(is_mount_point) {
            trial = trial.arguments(words);
        } else if let Some(option) = words.iter().find(|word| is_own_option(word)) {
            return Err(UsageError(format!(
                "{} is trydriver's own option, so it has to come before DRIVER",
                escape(option)
            )));
        } else if let Some(folder) = words.iter().find(|word| Path::new(word).is_dir()) {
            return Err(UsageError(format!(
                "{} is a folder; write {{mount}} where the mount point goes, as in './fs -f -s {{mount}}'",
                escape(folder)
            )));
        } else {
            trial = trial.extra_arguments(words);
        }
        trial = match self.target {
            Some(DriverType(Some(format))) => trial.format(format),
            Some(DriverType(None)) => trial.any_format(),
            None => trial,
        };
        trial = self.setup.iter().fold(trial, Trial::setup);
        trial = self.stdin.iter().fold(trial, Trial::input).timeout(self.timeout);
        if self.replay { Ok(trial) } else { self.with_search(trial) }
    }

    fn with_search<'a>(&self, trial: Trial<'a>) -> Result<Trial<'a>, UsageError> {
        let [only, with, without] =
            [&self.only, &self.with, &self.without].map(|words| parse_words(words));
        let ((mut calls, stray), (more, on), (unwanted, off)) = (only?, with?, without?);
        if let Some(feature) = stray.first() {
            return Err(UsageError(format!(
                "--only takes calls; switch {feature} on or off with --with or --without"
            )));
        } else if calls.is_empty() {
            let format = self.target.map_or(USUAL_FORMAT.parse().ok(), |target| target.0);
            calls = format.map_or(Call::all().collect(), assigned_calls);
        }
        calls.extend(more);
        let trial = trial.calls(calls).without_calls(unwanted).seed(self.seed);
        let mut trial = trial.time(self.time).sequences(self.sequences);
        trial = on.into_iter().fold(trial, |trial, feature| trial.feature(feature, true));
        Ok(off.into_iter().fold(trial, |trial, feature| trial.feature(feature, false)))
    }
}
