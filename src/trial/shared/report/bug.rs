//! All that is reported of one bug.

use std::path::{Path, PathBuf};

use super::subject::{Reproduction, Script, Subject};
use super::title::{other_conditions, title};
use crate::check::Report;
use crate::error::Result;
use crate::finding::Finding;
use crate::format::Call;
use crate::inspect::FieldChange;
use crate::trial::shared::evidence::output::{last_lines, sanitizer_verdict};
use crate::trial::shared::evidence::{Access, Evidence, Frame, MemoryError};
use crate::trial::shared::host::snapshot::Snapshot;
use crate::trial::shared::image::oracle::Diagnosis;
use crate::trial::shared::kind::SystemKind;
use crate::trial::shared::model::requirements::Requirements;
use crate::trial::shared::model::symptom::Class;
use crate::trial::shared::previous::SavedCase;
use crate::trial::shared::search::{Confirmed, Frequency, KnownBug};

/// Whichever call comes first meets that.
const DIES_IN_INIT: &str = "the driver crashes as it starts, before any call";

/// One bug in a driver, shrunk to the fewest calls that show it. It displays as a short report.
///
/// Whatever came from the driver or its image is [escaped](crate::escape).
#[derive(Clone, Debug)]
pub struct Bug {
    /// For files and links: `bug-1`.
    pub(super) name: String,
    /// For people: `bug 1`.
    pub(super) label: String,
    pub(super) kind: SystemKind,
    title: String,
    call: Call,
    conditions: Vec<String>,
    reproduction: Reproduction,
    expected: String,
    actual: String,
    quoted_finding: Option<Box<Finding>>,
    callbacks: Vec<String>,
    output: Vec<String>,
    also: Vec<String>,
    pub(super) has_crashed: bool,
    evidence: Evidence,
    notes: Vec<String>,
    pub(super) diagnosis: Diagnosis,
    pub(super) script: Script,
    pub(super) images: [Snapshot; 2],
    pub(super) saved: SavedCase,
}

impl Bug {
    /// Those that need `O_DIRECT` are numbered apart. The first `skipped` bugs are only counted.
    pub(in crate::trial) fn all(
        known: &[&KnownBug],
        skipped: usize,
        subject: &Subject,
    ) -> Result<Vec<Self>> {
        let bug = |(at, bug): (usize, &&KnownBug)| {
            let number =
                known[..=at].iter().filter(|one| one.is_direct() == bug.is_direct()).count();
            Self::new(if bug.is_direct() { "direct" } else { "bug" }, number, bug, subject)
        };
        known.iter().enumerate().skip(skipped).map(bug).collect()
    }

    fn new(kind: &str, number: usize, known: &KnownBug, subject: &Subject) -> Result<Self> {
        let harness = &subject.harness;
        let isolated = &known.main.isolated;
        let confirmed = &known.confirmed;
        let Confirmed { replay, blamed, images, evidence, .. } = confirmed;
        let requirements =
            &Requirements { measured: known.limits.clone(), ..harness.requirements.clone() };
        let own_title =
            if evidence.dies_in_init { DIES_IN_INIT.into() } else { title(isolated, requirements) };
        let others = known.variants.iter().map(|sign| title(&sign.isolated, requirements));
        let mut also: Vec<String> =
            others.filter(|other| *other != own_title && !evidence.dies_in_init).collect();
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
        // Only the replay's output has the names of the functions in a sanitizer's report.
        let whole_output =
            evidence.output.as_ref().filter(|_| sanitizer_verdict(&replay.output).is_none());
        let callbacks =
            if confirmed.callbacks.is_empty() { &evidence.callbacks } else { &confirmed.callbacks };
        let frequency = match confirmed.frequency {
            Frequency::Always => None,
            Frequency::Sometimes => {
                Some("This does not happen every time. Its script tries several times.")
            }
            Frequency::Once => {
                Some("This crash would not happen again, so its script may not show it.")
            }
        };
        let hints = subject.reporter.hints(isolated, requirements);
        let notes = frequency.map(String::from).into_iter().chain(hints);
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
            kind: requirements.kind,
            title: own_title,
            call: isolated.failure.context.call,
            conditions: other_conditions(isolated, requirements),
            reproduction: subject.reporter.reproduction(confirmed),
            expected: replay.discrepancy.expected.clone(),
            actual: replay.discrepancy.actual.clone(),
            quoted_finding: replay.discrepancy.quoted_finding.clone(),
            callbacks: callbacks.clone(),
            output: last_lines(whole_output.unwrap_or(&replay.output)),
            also,
            has_crashed,
            notes: notes.chain(evidence.notes.iter().map(ToString::to_string)).collect(),
            evidence: evidence.clone(),
            diagnosis,
            script: subject.reporter.script(confirmed, &saved),
            images: images.clone(),
            saved,
        })
    }

    /// Such as `bug 1`, or `direct 1` for one that needs `O_DIRECT`.
    pub fn label(&self) -> &str {
        &self.label
    }

    /// What goes wrong, and when, in one line.
    pub fn title(&self) -> &str {
        &self.title
    }

    /// What else has to hold for it to show, such as `at an offset`. The title has the rarest condition.
    pub fn conditions(&self) -> &[String] {
        &self.conditions
    }

    /// The lines that show the bug when they are pasted into bash, from mkfs to the unmount. They
    /// work in a new temporary folder.
    pub fn reproduction(&self) -> &[String] {
        &self.reproduction.lines
    }

    /// The kind of call that is to blame.
    pub fn call(&self) -> Call {
        self.call
    }

    /// The shell commands that make the image, and start the driver on `mnt`.
    pub fn setup(&self) -> &[String] {
        &self.reproduction.setup
    }

    /// The shell commands that then show the bug.
    pub fn calls(&self) -> &[String] {
        &self.reproduction.calls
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
    /// and its result. There are none unless the driver takes libfuse's `-d`, or is in Python.
    pub fn callbacks(&self) -> &[String] {
        &self.callbacks
    }

    /// The driver's frames, from the innermost: where it crashes, exits, hangs or raises an exception,
    /// or else where it makes the [wrong write](Access::is_wrong).
    pub fn stack(&self) -> &[Frame] {
        &self.evidence.frames
    }

    /// What the driver read and wrote in its image, from the blamed call on.
    pub fn accesses(&self) -> &[Access] {
        &self.evidence.accesses
    }

    /// Which field or byte of the image is wrong, and whether the call wrote it.
    pub fn wrong_bytes(&self) -> Option<&str> {
        self.evidence.wrong_bytes.as_deref()
    }

    /// What valgrind sees, with the errors that are most likely the cause first.
    pub fn memory_errors(&self) -> &[MemoryError] {
        &self.evidence.memory_errors
    }

    /// A line that says which tool, or which way of building the driver, would give more.
    pub fn advice(&self) -> Option<&str> {
        self.evidence.advice.as_deref()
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
        let causes = self.report().causes().iter().map(|cause| format!("cause: {}", cause.claim));
        let is_new = |finding: &&Finding| self.quoted_finding.as_deref() != Some(finding);
        let findings = self.report().findings().iter().filter(is_new);
        causes.chain(findings.map(ToString::to_string)).collect()
    }
}
