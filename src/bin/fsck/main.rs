//! `fsck` checks and repairs images. This parses its arguments, calls `Checker` for each image, and
//! chooses the exit code.

mod listing;
mod messages;

use std::ffi::OsString;
use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use chalkfs::cli::options::FormatParser;
use chalkfs::cli::{self, Console, Invocation, Manual, Program, UsageError, count, json};
use chalkfs::inspect::{Checker, Checkup, Inspector, Undo};
use chalkfs::{Error, Format, Repair, Report, escape};
use clap::Parser;
use listing::ListingOptions;
use messages::Messages;
use serde_json::{Value, json};

const REPAIRED: u8 = 1;
const DAMAGED: u8 = 4;
const COULD_NOT_RUN: u8 = 8;

const MANUAL: Manual = Manual {
    description: "\
A clean image prints nothing. Each finding goes to standard error with a code, a path and a byte offset; 'lsimg IMAGE --explain OFFSET' tells what is at that offset. A 'cause:' line before some findings names the wrong field or block that accounts for them.

After -r, a 'doubtful:' line names each file that may hold wrong bytes, and --undo takes the whole repair back. If the errors may come from a changed layout, a 'note:' line says so, and -r needs --force.

With several images, the exit code is the bitwise OR of theirs.",
    exit_codes: &[("0", "clean, or only warnings"), ("1", "repaired, and now clean"), ("4", "damage is left"), ("8", "could not run, or an xv6 image seems to have another layout"), ("16", "wrong usage")],
    examples: &["chalkfs fsck -l img", "chalkfs fsck -r img", "chalkfs fsck --undo img"],
};

/// Check, list and repair teaching filesystem images
#[derive(Parser, Debug)]
#[command(name = "fsck")]
pub(crate) struct Arguments {
    /// The images to check. Without -r, one may be compressed, a pipe, or '-' for standard input
    #[arg(value_name = "IMAGE", required = true)]
    images: Vec<PathBuf>,
    /// Repair what is found (also -y, -p, -a); nothing is written without it
    #[arg(short, long, short_aliases = ['y', 'p', 'a'])]
    repair: bool,
    /// With -r, show the repairs without making them
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// With -r, free unreachable data that there is no room to save in lost+found. With =leaks, also free all leaked blocks without trying to save them
    #[arg(long, value_name = "WHAT", num_args = 0..=1, require_equals = true, default_missing_value = "unsaved")]
    discard: Option<Discard>,
    /// Take every error for damage. With -r, that ruins an image that has another layout
    #[arg(long)]
    force: bool,
    /// Take back the last repair, unless the image has changed since
    #[arg(long, conflicts_with_all = ["repair", "dry_run", "no_undo", "json", "listing"])]
    undo: bool,
    /// Keep the undo record in this file, in place of ~/.local/state/chalkfs/undo
    #[arg(short = 'z', long, value_name = "FILE", conflicts_with = "no_undo")]
    undo_file: Option<OsString>,
    /// With -r, keep no undo record
    #[arg(long)]
    no_undo: bool,
    /// Count warnings as damage in the exit code
    #[arg(long)]
    strict: bool,
    /// Print one JSON object a line for each image, on standard output
    #[arg(long, conflicts_with = "listing")]
    json: bool,
    /// Take the images to be of this format, or FORMAT:VARIANT, in place of detecting it
    #[arg(long = "type", value_name = "FORMAT", value_parser = FormatParser)]
    format: Option<Format>,
    /// Exit without waiting for repairs to reach the disk
    #[arg(long)]
    no_sync: bool,
    /// Print no findings, causes or repairs; the exit code tells. Errors and doubtful files are still named
    #[arg(short, long, conflicts_with = "verbose")]
    quiet: bool,
    /// Also print a summary of each image, and on a terminal do not fold repeated findings
    #[arg(short, long)]
    verbose: bool,
    /// From fsck(8): every check is a full one anyway
    #[arg(short = 'f', hide = true)]
    _full: bool,
    /// From fsck(8): a descriptor for progress, which is not reported
    #[arg(short = 'C', hide = true, num_args = 0..=1, allow_negative_numbers = true)]
    _progress: Option<Option<i32>>,
    #[command(flatten)]
    listing: ListingOptions,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Discard {
    Unsaved,
    Leaks,
}

fn main() -> ExitCode {
    cli::launch::<Arguments>()
}

impl Program for Arguments {
    const MANUAL: Manual = MANUAL;
    const USAGE_EXIT: u8 = 16;
    const FAILURE_EXIT: u8 = COULD_NOT_RUN;
    const HAS_NAMESAKE: bool = true;

    fn run(self, invocation: &Invocation) -> anyhow::Result<u8> {
        let Invocation { console, format, .. } = invocation;
        if let Some(format) = self.mistaken_type() {
            let advice =
                format!("here -t prints the block table, so name the format with --type {format}");
            console.say(format_args!("{format}: No such file or directory; {advice}"));
            return Ok(COULD_NOT_RUN);
        }
        let checker = Checker::new()
            .format(self.format.or(*format))
            .discard(self.discard.is_some())
            .discard_leaks(self.discard == Some(Discard::Leaks))
            .force(self.force)
            .inspect(self.verbose || self.listing.is_wanted())
            .undo_in(self.undo_place()?)
            .sync(!self.no_sync);
        if self.undo {
            return Ok(self
                .images
                .iter()
                .fold(0, |status, path| status | undo(&checker, console, path)));
        }
        let mut status = 0;
        for path in &self.images {
            let outcome = if !self.repair {
                checker.check(path)
            } else if self.dry_run {
                checker.rehearse(path)
            } else {
                checker.repair(path)
            };
            let outcome = outcome.map_err(|error| {
                invocation.with_right_program(cli::note_system_use(error, &console.program, path))
            });
            status |= self.status(&outcome);
            // A closed pipe must not hide the verdict.
            if let Err(error) = self.print(invocation, path, &outcome)
                && !cli::is_closed_pipe(&error)
            {
                console.say(error);
                status |= COULD_NOT_RUN;
            }
            // Freeing a large survey piece by piece would take longer than exiting does.
            if self.images.len() == 1 {
                std::mem::forget(outcome);
            }
        }
        Ok(status)
    }
}

type CheckResult = chalkfs::Result<Checkup>;

impl Arguments {
    /// In every other program, -t is short for --type.
    fn mistaken_type(&self) -> Option<Format> {
        if !self.listing.dump_blocktable {
            return None;
        }
        let first = self.images.first().filter(|first| !first.exists())?;
        first.to_str()?.parse().ok()
    }

    /// As for e2fsck, an empty FILE means the usual place.
    fn undo_place(&self) -> Result<Undo, UsageError> {
        match self.undo_file.as_ref().filter(|file| !file.is_empty()) {
            Some(_) if self.images.len() > 1 => {
                Err(UsageError("-z takes the record of one image; name only one".into()))
            }
            Some(file) => Ok(Undo::File(file.into())),
            None if self.no_undo => Ok(Undo::None),
            None => Ok(Undo::StateFolder),
        }
    }

    fn counts(&self, report: &Report) -> bool {
        !report.is_clean() || self.strict && !report.findings().is_empty()
    }

    /// What is still wrong with the image file.
    fn left<'a>(&self, repair: &'a Repair) -> &'a Report {
        if self.dry_run { repair.found() } else { repair.remaining() }
    }

    fn status(&self, outcome: &CheckResult) -> u8 {
        match outcome.as_ref().map(Checkup::repair) {
            Err(_) => COULD_NOT_RUN,
            Ok(repair) if repair.found().other_layout().is_some() => COULD_NOT_RUN,
            Ok(repair) if !self.counts(repair.found()) => 0,
            Ok(repair) if self.counts(self.left(repair)) => DAMAGED,
            Ok(_) => REPAIRED,
        }
    }

    fn print(
        &self,
        invocation: &Invocation,
        path: &Path,
        outcome: &CheckResult,
    ) -> anyhow::Result<()> {
        let console = &invocation.console;
        let mut out = cli::stdout();
        match outcome {
            Ok(checkup) => console.warn_of_each(checkup.warnings()),
            Err(error) => console.say(error),
        }
        if self.json {
            writeln!(out, "{}", json::line(&self.to_json(path, outcome)))?;
            return Ok(out.flush()?);
        }
        let Ok(checkup) = outcome else { return Ok(()) };
        let listed = checkup.inspector().map_or(Ok(()), |image| self.list(path, image, &mut out));
        let say = |line: &str| console.say(format_args!("{}: {line}", escape(path)));
        let mut messages = self.messages_about(checkup.repair());
        if self.quiet {
            messages.keep_only_urgent();
        }
        let folds = std::io::stderr().is_terminal() && !self.verbose;
        let lines = if folds { messages.folded_lines() } else { messages.lines() };
        lines.iter().for_each(|line| say(line));
        if checkup.repair().undo_record().is_some() && !self.quiet {
            let message = format_args!("{}: to take this repair back", escape(path));
            console.suggest(message, &self.undo_command(invocation, path));
        }
        if let Some(image) = checkup.inspector()
            && self.verbose
        {
            say(&summary(image, status_word(self.status(outcome)))?);
        }
        listed
    }

    fn list(&self, path: &Path, image: &Inspector, out: &mut dyn Write) -> anyhow::Result<()> {
        if self.listing.is_wanted() && self.images.len() > 1 {
            writeln!(out, "{}:", escape(path))?;
        }
        Ok(self.listing.write(image, out)?)
    }

    fn messages_about(&self, repair: &Repair) -> Messages {
        let mut messages = Messages::default();
        messages.add_report(repair.found());
        if let Some(reason) = repair.found().other_layout() {
            messages.add_urgent("layout", reason);
        } else if let Some(note) = repair.found().note() {
            messages.add("note", format_args!("note: {note}"));
        }
        messages.add_repair(repair, if self.dry_run { "would repair" } else { "repaired" });
        messages
    }

    /// As it was called, since a plain fsck would be the system's.
    fn undo_command(&self, invocation: &Invocation, path: &Path) -> String {
        let file = self.undo_file.iter().filter(|file| !file.is_empty());
        let option: String = file.map(|file| format!(" -z {}", cli::quote(file))).collect();
        format!("{} --undo{option} {}", invocation.command(), cli::quote(path))
    }

    fn to_json(&self, path: &Path, outcome: &CheckResult) -> Value {
        let status = self.status(outcome);
        let checkup = outcome.as_ref().ok();
        let nothing = Repair::default();
        let repair = checkup.map_or(&nothing, Checkup::repair);
        let mut object = json!({
            "image": null,
            "format": checkup.and_then(Checkup::format).map(|format| format.name()),
            "status": status_word(status),
            "exit_code": status,
            "findings": json::findings(repair.found().findings()),
            "causes": json::causes(repair.found().causes()),
            "repairs": repair.actions(),
            "doubtful": repair.doubtful().iter().map(|path| json::with_path(path, json!({}))).collect::<Vec<_>>(),
            "remaining": json::findings(self.left(repair).findings()),
            "error": outcome.as_ref().err().map(Error::to_string).or(repair.found().other_layout().or(repair.obstacle()).map(String::from)),
            "other_layout": repair.found().other_layout().is_some(),
            "note": repair.found().note(),
            "undo": null,
        });
        repair
            .undo_record()
            .into_iter()
            .for_each(|record| json::set_path(&mut object, "undo", record));
        json::set_path(&mut object, "image", path);
        object
    }
}

/// Returns the exit code.
fn undo(checker: &Checker, console: &Console, path: &Path) -> u8 {
    match checker.undo(path) {
        Ok(warnings) => {
            console.warn_of_each(&warnings);
            console.say(format_args!("{}: it is as it was before the repair", escape(path)));
            0
        }
        Err(error) => {
            console.say(error);
            COULD_NOT_RUN
        }
    }
}

fn summary(image: &Inspector, verdict: &str) -> chalkfs::Result<String> {
    let info = image.info();
    let content =
        format!("{}, {}", count(info.files(), "file"), count(info.directories(), "directory"));
    let blocks = format!("{} of {} blocks in use", info.owned_blocks(), info.usage()?.blocks());
    Ok(format!("{}, {verdict}: {content}, {blocks}", image.format()))
}

fn status_word(status: u8) -> &'static str {
    match status {
        0 => "clean",
        REPAIRED => "repaired",
        DAMAGED => "damaged",
        _ => "failed",
    }
}
