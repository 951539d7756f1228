//! `fsck`.

mod listing;

use std::io::Write;
use std::path::{Path, PathBuf};

use clap::Parser;
use listing::Listing;
use serde_json::{Value, json};

use super::console::{self, Console};
use super::shared::{format_parser, note_system_use};
use super::{Invocation, Program, json};
use crate::check::{Repair, RepairOptions, Report};
use crate::device::Access;
use crate::error::{Error, Result};
use crate::format::Format;
use crate::image::{OpenOptions, open_file, repair_file, repair_image};
use crate::inspect::{Examined, Inspector, examine};
use crate::text::{count, escape};
use crate::transfer::Observer;

const REPAIRED: u8 = 1;
const DAMAGED: u8 = 4;
const COULD_NOT_RUN: u8 = 8;

const AFTER_HELP: &str = "\
A clean image prints nothing. Each finding goes to standard error with a code, a path and a byte
offset; 'lsimg IMAGE --explain OFFSET' tells what is at that offset.

Exit codes, or-ed over the images: 0 clean, 1 repaired, 4 damage left, 8 could not run, 16 usage.";

/// Check, list and repair teaching filesystem images
#[derive(Parser, Debug)]
#[command(name = "fsck", after_help = AFTER_HELP)]
pub(super) struct Arguments {
    /// The images to check. Without -r, one may be compressed, a pipe, or '-' for standard input
    #[arg(value_name = "IMAGE", required = true)]
    images: Vec<PathBuf>,
    /// Repair what is found (also -y, -p, -a); nothing is written without it
    #[arg(short, long, short_aliases = ['y', 'p', 'a'])]
    repair: bool,
    /// With -r, show the repairs without making them
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// With -r, free unreachable data that there is no room to save in lost+found
    #[arg(long)]
    discard: bool,
    /// Count warnings as damage in the exit code
    #[arg(long)]
    strict: bool,
    /// Print one JSON object a line for each image, on standard output
    #[arg(long, conflicts_with = "listing")]
    json: bool,
    /// Take the images to be of this format, in place of detecting it
    #[arg(long = "type", value_name = "FORMAT", ignore_case = true, value_parser = format_parser())]
    format: Option<Format>,
    /// Exit without waiting for repairs to reach the disk
    #[arg(long)]
    no_sync: bool,
    /// Also print a summary of each image, on standard error
    #[arg(short, long)]
    verbose: bool,
    /// From fsck(8): every check is a full one anyway
    #[arg(short = 'f', hide = true)]
    _force: bool,
    /// From fsck(8): a descriptor for progress, which is not reported
    #[arg(short = 'C', hide = true, num_args = 0..=1, allow_negative_numbers = true)]
    _progress: Option<Option<i32>>,
    #[command(flatten)]
    listing: Listing,
}

impl Program for Arguments {
    const USAGE_EXIT: u8 = 16;
    const FAILURE_EXIT: u8 = COULD_NOT_RUN;
    const HAS_NAMESAKE: bool = true;

    fn run(mut self, Invocation { console, format }: &Invocation) -> anyhow::Result<u8> {
        self.format = self.format.or(*format);
        if let Some(format) = self.mistaken_type() {
            console.say(format_args!("{format}: No such file or directory; here -t prints the block table, so name the format with --type {format}"));
            return Ok(COULD_NOT_RUN);
        }
        let mut status = 0;
        for path in &self.images {
            let outcome = self
                .examine(path, console)
                .map_err(|error| note_system_use(error.at_host(path), &console.program, path));
            status |= outcome.as_ref().map_or(COULD_NOT_RUN, |(_, repair)| self.status(repair));
            // A closed pipe must not hide the verdict.
            if let Err(error) = self.print(console, path, &outcome)
                && !error.is_closed_pipe()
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

type Outcome = Result<(Option<Inspector>, Repair)>;

impl Arguments {
    fn examine(&self, path: &Path, console: &Console) -> Outcome {
        let writes = self.repair && !self.dry_run;
        let access = if writes { Access::Peek } else { Access::Read };
        let file =
            open_file(path, OpenOptions { forced: self.format, ..OpenOptions::new(access) })?;
        let Examined { mut image, report, warnings } = examine(&file, self.format)?;
        warnings.iter().for_each(|warning| console.warn(&warning.clone().at_host(path)));
        if !self.repair || report.findings().is_empty() {
            return Ok((image, Repair::unattempted(report, None)));
        } else if image.is_none() {
            let obstacle = "nothing was changed: without its superblock and tables, what the image held is unknown";
            return Ok((None, Repair::unattempted(report, Some(obstacle))));
        }
        let options = RepairOptions {
            forced: self.format,
            discard: self.discard,
            dry_run: self.dry_run,
            sync: !self.no_sync,
        };
        let repair =
            if writes { repair_file(path, options)? } else { repair_image(&file, options)? };
        repair.warnings.iter().for_each(|warning| console.warn(warning));
        // Only a listing or a summary needs the image as it is after the repair.
        if writes && (self.listing.is_wanted() || self.verbose) {
            image = examine(&file, self.format)?.image;
        }
        Ok((image, repair))
    }

    /// In every other program, -t is short for --type.
    fn mistaken_type(&self) -> Option<Format> {
        let first = self.images.first().filter(|first| !first.exists())?;
        first.to_str()?.parse().ok().filter(|_| self.listing.dump_blocktable)
    }

    fn counts(&self, report: &Report) -> bool {
        !report.is_clean() || self.strict && !report.findings().is_empty()
    }

    fn status(&self, repair: &Repair) -> u8 {
        match (self.counts(repair.found()), self.dry_run || self.counts(repair.remaining())) {
            (false, _) => 0,
            (true, false) => REPAIRED,
            (true, true) => DAMAGED,
        }
    }

    fn print(&self, console: &Console, path: &Path, outcome: &Outcome) -> Result<()> {
        let (name, mut out) = (escape(path.as_os_str().as_encoded_bytes()), console::stdout());
        if self.json {
            writeln!(out, "{}", json::line(&self.to_json(path, outcome)))?;
            outcome.as_ref().err().into_iter().for_each(|error| console.say(error));
            return Ok(out.flush()?);
        }
        let (image, repair) = match outcome {
            Ok(outcome) => outcome,
            Err(error) => {
                console.say(error);
                return Ok(());
            }
        };
        let listed = image.as_ref().filter(|_| self.listing.is_wanted()).map_or(Ok(()), |image| {
            if self.images.len() > 1 {
                writeln!(out, "{name}:")?;
            }
            self.listing.write(image, &mut out)
        });
        self.narrate(image.as_ref(), repair, &|line| console.say(format_args!("{name}: {line}")));
        listed
    }

    fn narrate(
        &self,
        image: Option<&Inspector>,
        repair: &Repair,
        say: &dyn Fn(&dyn std::fmt::Display),
    ) {
        repair.found().findings().iter().for_each(|finding| say(finding));
        let verb = if self.dry_run { "would repair" } else { "repaired" };
        repair.actions().iter().for_each(|action| say(&format_args!("{verb}: {action}")));
        if !repair.actions().is_empty() {
            repair
                .remaining()
                .findings()
                .iter()
                .for_each(|finding| say(&format_args!("still there: {finding}")));
        }
        repair.obstacle().iter().for_each(|obstacle| say(obstacle));
        if let (true, Some(Inspector { volume, survey })) = (self.verbose, image) {
            let directories =
                survey.nodes.iter().filter(|seen| seen.record.is_dir()).count() as u64;
            let files = count(survey.nodes.len() as u64 - directories, "file");
            let (used, all) = (survey.owned.count(), volume.geometry().blocks.len());
            let verdict = status_word(self.status(repair));
            say(&format_args!(
                "{}, {verdict}: {files}, {}, {used} of {all} blocks in use",
                volume.format,
                count(directories, "directory")
            ));
        }
    }

    fn to_json(&self, path: &Path, outcome: &Outcome) -> Value {
        let status = outcome.as_ref().map_or(COULD_NOT_RUN, |(_, repair)| self.status(repair));
        let (empty, parts) = (Repair::default(), outcome.as_ref().ok());
        let repair = parts.map_or(&empty, |(_, repair)| repair);
        let findings =
            |report: &Report| report.findings().iter().map(json::finding).collect::<Vec<_>>();
        let mut object = json!({
            "image": null,
            "format": parts.and_then(|(image, _)| Some(image.as_ref()?.volume.format.name())),
            "status": status_word(status),
            "exit_code": status,
            "findings": findings(repair.found()),
            "repairs": repair.actions(),
            "remaining": findings(if self.dry_run { repair.found() } else { repair.remaining() }),
            "error": outcome.as_ref().err().map(Error::to_string).or(repair.obstacle().map(String::from)),
        });
        json::set_bytes(&mut object, "image", path.as_os_str().as_encoded_bytes());
        object
    }
}

fn status_word(status: u8) -> &'static str {
    match status {
        0 => "clean",
        REPAIRED => "repaired",
        DAMAGED => "damaged",
        _ => "failed",
    }
}
