//! All that is reported of one bug.

use std::fmt;
use std::path::{Path, PathBuf};

use super::hints::hints;
use super::script::Script;
use super::title::title;
use crate::check::Report;
use crate::error::Result;
use crate::finding::Finding;
use crate::format::Call;
use crate::inspect::FieldChange;
use crate::text::count;
use crate::trial::condition::Condition;
use crate::trial::driver::command::StartMode;
use crate::trial::driver::output::{MOST_LINES, last_lines};
use crate::trial::driver::snapshot::Snapshot;
use crate::trial::oracle::Diagnosis;
use crate::trial::previous::SavedCase;
use crate::trial::requirements::Requirements;
use crate::trial::search::{Confirmed, Frequency, KnownBug};
use crate::trial::select::Selection;
use crate::trial::shell;
use crate::trial::symptom::Class;

/// Of a longer list of commands, a terminal gets the start and the end.
const MOST_COMMANDS: usize = 16;
/// Without a crash, the driver's last lines are seldom more than its log.
const MOST_QUIET_LINES: usize = 8;
/// Of longer lists, a terminal gets the start.
const MOST_PRINTED: usize = 6;

/// One bug in a driver, shrunk to the fewest calls that show it. It displays as a short report.
///
/// Whatever came from the driver or its image is [escaped](crate::escape).
#[derive(Clone, Debug)]
pub struct Bug {
    /// For files and links: `bug-1`.
    pub(super) name: String,
    /// For people: `bug 1`.
    pub(super) label: String,
    title: String,
    call: Call,
    setup: Vec<String>,
    calls: Vec<String>,
    expected: String,
    actual: String,
    quoted_finding: Option<Box<Finding>>,
    callbacks: Vec<String>,
    output: Vec<String>,
    also: Vec<String>,
    has_crashed: bool,
    notes: Vec<String>,
    pub(super) diagnosis: Diagnosis,
    pub(super) script: Script,
    pub(super) images: [Snapshot; 2],
    pub(super) saved: SavedCase,
}

impl Bug {
    pub(super) fn new(
        kind: &str,
        number: u32,
        known: &KnownBug,
        selection: &Selection,
    ) -> Result<Self> {
        let harness = &selection.harness;
        let isolated = &known.main.isolated;
        let confirmed = &known.confirmed;
        let Confirmed { replay, blamed, images, .. } = confirmed;
        let requirements =
            &Requirements { measured: known.limits.clone(), ..harness.requirements.clone() };
        let own_title = title(isolated, requirements);
        let others = known.variants.iter().map(|sign| title(&sign.isolated, requirements));
        let mut also: Vec<String> = others.filter(|other| *other != own_title).collect();
        also.sort_unstable();
        also.dedup();
        let path = replay.executed[*blamed].operation.path();
        let has_crashed = replay.symptom().class() == Class::Death;
        let mut diagnosis = match &harness.oracle {
            Some(oracle) if confirmed.frequency != Frequency::Once => {
                oracle.diagnose(images, path, &replay.model)?
            }
            _ => Diagnosis::default(),
        };
        // The call was left half done, so a cause would blame the half that was right.
        if has_crashed {
            diagnosis.report.causes.clear();
        }
        let has_threads = isolated.named.has(Condition::Threads);
        let start = shell::start(
            &harness.launcher.command,
            StartMode { has_threads, ..StartMode::default() },
        );
        let script = Script::new(selection, confirmed, &own_title);
        let saved = SavedCase {
            title: own_title.clone(),
            case: replay.case(),
            blamed: *blamed,
            is_flaky: confirmed.frequency != Frequency::Always,
            workarounds: confirmed.workarounds.clone(),
            failures: known.failures().map(|failure| failure.facts()).collect(),
        };
        Ok(Self {
            name: format!("{kind}-{number}"),
            label: format!("{kind} {number}"),
            title: own_title,
            call: isolated.failure.context.call,
            setup: replay.start.commands.iter().cloned().chain([format!("{start} &")]).collect(),
            calls: super::script::commands(confirmed)
                .into_iter()
                .map(|(command, _)| command)
                .collect(),
            expected: replay.discrepancy.expected.clone(),
            actual: replay.discrepancy.actual.clone(),
            quoted_finding: replay.discrepancy.quoted_finding.clone(),
            callbacks: confirmed.callbacks.clone(),
            output: last_lines(&replay.output),
            also,
            has_crashed,
            notes: hints(isolated, confirmed.frequency, requirements),
            diagnosis,
            script,
            images: images.clone(),
            saved,
        })
    }

    /// What goes wrong, and when, in one line.
    pub fn title(&self) -> &str {
        &self.title
    }

    /// The kind of call that is to blame.
    pub fn call(&self) -> Call {
        self.call
    }

    /// The shell commands that make the image, and start the driver on `mnt`.
    pub fn setup(&self) -> &[String] {
        &self.setup
    }

    /// The shell commands that then show the bug.
    pub fn calls(&self) -> &[String] {
        &self.calls
    }

    /// What a correct driver gives, in words.
    pub fn expected(&self) -> &str {
        &self.expected
    }

    /// What this one gave.
    pub fn actual(&self) -> &str {
        &self.actual
    }

    /// The callbacks of the blamed call, and of the one that showed the bug, each with its arguments
    /// and its result. There are none unless the driver takes libfuse's `-d`.
    pub fn callbacks(&self) -> &[String] {
        &self.callbacks
    }

    /// What fsck says of the image afterwards. It is often clean, and empty if no image was checked.
    pub fn report(&self) -> &Report {
        &self.diagnosis.report
    }

    /// The fields and blocks that the call changed, up to 200.
    pub fn changes(&self) -> &[FieldChange] {
        &self.diagnosis.changes
    }

    /// The last lines that the driver printed, or the start of its sanitizer's report.
    pub fn driver_output(&self) -> &[String] {
        &self.output
    }

    /// The titles of other failures that seem to have the same cause.
    pub fn also(&self) -> &[String] {
        &self.also
    }

    /// What else there is to know, in sentences: that it does not show every time, or how to switch
    /// the check off.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// Where [`Outcome::save`](crate::trial::Outcome::save) puts its bash script, within this folder.
    pub fn script_path(&self, folder: impl AsRef<Path>) -> PathBuf {
        folder.as_ref().join(format!("{}.sh", self.name))
    }

    /// The same for the image before the call. Without a format, that is the largest binary file in
    /// the driver's folder.
    pub fn before_path(&self, folder: impl AsRef<Path>) -> PathBuf {
        folder.as_ref().join(format!("{}-before.img", self.name))
    }

    /// The same for the image after it.
    pub fn after_path(&self, folder: impl AsRef<Path>) -> PathBuf {
        folder.as_ref().join(format!("{}-after.img", self.name))
    }

    /// fsck's causes, and those of its findings that [`Self::actual`] does not repeat.
    pub(super) fn fsck_lines(&self) -> Vec<String> {
        let causes = self.report().causes().iter().map(|cause| format!("cause: {cause}"));
        let is_new = |finding: &&Finding| self.quoted_finding.as_deref() != Some(finding);
        let findings = self.report().findings().iter().filter(is_new);
        causes.chain(findings.map(ToString::to_string)).collect()
    }
}

impl fmt::Display for Bug {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "{}", self.title)?;
        let mut calls = self.calls.clone();
        if calls.len() > MOST_COMMANDS {
            let hidden = MOST_COMMANDS / 2..calls.len() - MOST_COMMANDS / 2 + 1;
            calls.splice(
                hidden.clone(),
                [format!("# {} more commands, which its script has", hidden.len())],
            );
        }
        self.setup.iter().chain(&calls).try_for_each(|command| writeln!(out, "    {command}"))?;
        let changes: Vec<String> =
            self.changes().iter().map(|change| format!("{change:#}")).collect();
        let quiet =
            if self.has_crashed { 0 } else { self.output.len().saturating_sub(MOST_QUIET_LINES) };
        let parts = [
            ("expected:", std::slice::from_ref(&self.expected), 1),
            ("actual:", std::slice::from_ref(&self.actual), 1),
            ("callback:", &self.callbacks, MOST_PRINTED),
            ("note:", &self.notes, MOST_PRINTED),
            ("fsck:", &self.fsck_lines(), MOST_PRINTED),
            ("changed:", &changes, MOST_PRINTED),
            ("output:", &self.output[quiet..], MOST_LINES),
            ("also:", &self.also, MOST_PRINTED),
        ];
        for (label, lines, most) in parts {
            let rest = (lines.len() > most)
                .then(|| format!("and {}", count((lines.len() - most) as u64, "more line")));
            for (number, line) in lines.iter().take(most).chain(&rest).enumerate() {
                writeln!(out, "  {:9} {line}", if number == 0 { label } else { "" })?;
            }
        }
        Ok(())
    }
}
