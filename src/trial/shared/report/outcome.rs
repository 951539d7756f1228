//! The result of a trial, and its summary in text.

use std::fmt;
use std::time::Duration;

use super::bug::Bug;
use super::everyday::EverydayCommand;
use super::long_names::shortened;
use super::notes::{Completeness, Findings, list};
use crate::error::Result;
use crate::format::{Call, Format};
use crate::text::count;
use crate::trial::shared::kind::SystemKind;
use crate::trial::shared::model::limit::Limit;
use crate::trial::shared::previous::{PreviousBug, PreviousStatus, SavedCases, SavedLimit};

const MOST_NEW_TITLES: usize = 3;

/// The result of a [`Trial`](crate::trial::Trial). It displays as the bugs' reports, and a summary.
#[derive(Clone, Debug)]
pub struct Outcome {
    pub(super) kind: SystemKind,
    /// Both as in the [`Subject`](super::Subject).
    pub(super) name: String,
    pub(super) word: String,
    format: Option<Format>,
    checked_images: bool,
    seed: u64,
    calls: Vec<Call>,
    bugs: Vec<Bug>,
    direct_io_bugs: Vec<Bug>,
    not_implemented: Vec<Call>,
    pub(super) untried: Vec<Call>,
    silent_stubs: Vec<Call>,
    unrepeated: Vec<String>,
    everyday: Vec<EverydayCommand>,
    limits: Vec<Limit>,
    previous: Vec<PreviousBug>,
    pub(super) completeness: Completeness,
    notes: Vec<String>,
    pub(super) cases_file: String,
    calls_made: u64,
    images: u64,
    elapsed: Duration,
}

impl Outcome {
    pub(in crate::trial) fn new(findings: Findings, seed: u64, elapsed: Duration) -> Result<Self> {
        let Findings { subject, search, completeness, .. } = &findings;
        let harness = &subject.harness;
        let all = Bug::all(&search.known.found_so_far(), 0, subject)?;
        let (direct_io_bugs, bugs): (Vec<Bug>, Vec<Bug>) =
            all.into_iter().partition(|bug| bug.saved.is_direct());
        let limits = findings.limits.clone();
        let mut cases: Vec<_> =
            bugs.iter().chain(&direct_io_bugs).map(|bug| bug.saved.clone()).collect();
        // An interrupted run must not lose the bugs that it has not come to.
        if matches!(completeness, Completeness::Interrupted { .. }) {
            let old = findings.saved.cases.iter().zip(&findings.previous);
            let unfixed = old.filter(|(_, bug)| bug.status() != PreviousStatus::Fixed);
            let unfixed: Vec<_> = unfixed
                .map(|(old, _)| old.clone())
                .filter(|old| cases.iter().all(|new| new.case != old.case))
                .collect();
            cases.extend(unfixed);
        }
        let reached = limits.iter().filter(|limit| limit.is_reached());
        let saved = SavedCases {
            limits: reached
                .map(|limit| SavedLimit { dimension: limit.dimension, value: limit.value })
                .collect(),
            image_limit: harness.requirements.image_limit.clone(),
            cases,
            invocation: subject.invocation.clone(),
        };
        Ok(Self {
            kind: harness.requirements.kind,
            name: subject.name.clone(),
            word: subject.word.clone(),
            format: subject.format,
            checked_images: harness.oracle.is_some(),
            seed,
            calls: findings.asked.clone(),
            bugs,
            direct_io_bugs,
            not_implemented: findings.not_implemented(),
            untried: findings.untried(),
            silent_stubs: findings.silent_stubs(),
            unrepeated: search.known.unrepeated.clone(),
            everyday: findings.everyday.clone(),
            limits,
            previous: findings.previous.clone(),
            completeness: *completeness,
            notes: findings.notes(),
            cases_file: saved.text(harness.requirements.kind, &subject.identity),
            calls_made: search.calls,
            images: search.runs,
            elapsed,
        })
    }

    /// False if the trial was stopped, or if the clock ended the random search early. More bugs
    /// may then be there than were found.
    pub fn is_complete(&self) -> bool {
        self.completeness == Completeness::Complete
    }

    /// The bugs that ordinary use can meet, in the order in which they were found.
    pub fn bugs(&self) -> &[Bug] {
        &self.bugs
    }

    /// Those that only a file opened with `O_DIRECT` shows. Otherwise the kernel's cache hides them.
    pub fn direct_io_bugs(&self) -> &[Bug] {
        &self.direct_io_bugs
    }

    /// The failures that were seen and would not happen again, each as its last command and what came
    /// of that. They are not among the bugs.
    pub fn unrepeated(&self) -> &[String] {
        &self.unrepeated
    }

    /// What came of the commands that a user types first. There are none if the trial was stopped.
    pub fn everyday_commands(&self) -> &[EverydayCommand] {
        &self.everyday
    }

    /// The calls that the driver never served: it gave ENOSYS or, where its layout is its own, has a
    /// stub. That is no bug.
    pub fn not_implemented(&self) -> &[Call] {
        &self.not_implemented
    }

    /// The calls that were asked for.
    pub fn calls(&self) -> &[Call] {
        &self.calls
    }

    /// The format. Where the student chooses the layout, it has the variant that was detected. After
    /// [`any_format`](crate::trial::Trial::any_format) it means nothing: use [`Self::type_name`].
    pub fn format(&self) -> Format {
        self.format.unwrap_or(Format::USUAL)
    }

    /// The format as `-t` takes it, or `any`.
    pub fn type_name(&self) -> String {
        self.format.map_or(self.format_name().into(), |format| format.to_string())
    }

    /// [`Self::type_name`] without the variant.
    pub(super) fn format_name(&self) -> &'static str {
        self.format.map_or("any", Format::name)
    }

    /// Whether the driver's images were checked, and not only its answers.
    pub fn checked_images(&self) -> bool {
        self.checked_images
    }

    /// The limits that were measured. There are none where the images were checked.
    pub fn limits(&self) -> &[Limit] {
        &self.limits
    }

    /// The bugs of [the last run](crate::trial::Trial::previous_reports), and which are fixed.
    pub fn previous_bugs(&self) -> &[PreviousBug] {
        &self.previous
    }

    /// What limited the trial, in sentences.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// How many calls the driver was given.
    pub fn calls_made(&self) -> u64 {
        self.calls_made
    }

    /// On how many images.
    pub fn images(&self) -> u64 {
        self.images
    }

    /// How long it took.
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    /// Its text, for a reader who has seen the bugs that [`Trial::on_bug`](crate::trial::Trial::on_bug)
    /// gave. It has the other reports, what has been learned since, and the summary.
    pub fn text_after(&self, seen: &[Bug]) -> String {
        let is_same = |one: &Bug, other: &Bug| {
            one.saved.case == other.saved.case && one.title() == other.title()
        };
        let (mut reports, mut news) = (String::new(), String::new());
        for bug in self.all_bugs() {
            let Some(old) = seen.iter().find(|old| is_same(old, bug)) else {
                reports += &format!("{}: {bug}\n", bug.label);
                continue;
            };
            for title in
                bug.also().iter().filter(|title| !old.also().contains(title)).take(MOST_NEW_TITLES)
            {
                news += &format!("Probably {} too: {title}\n", bug.label);
            }
        }
        let is_kept =
            |old: &Bug| self.all_bugs().any(|bug| is_same(old, bug) && old.label == bug.label);
        if !seen.iter().all(is_kept) {
            news += "Some of the reports above have one cause, and are now one bug. This list has the final numbers.\n";
        }
        reports + &news + &self.summary()
    }

    pub(super) fn all_bugs(&self) -> impl Iterator<Item = &Bug> {
        self.bugs.iter().chain(&self.direct_io_bugs)
    }

    pub(super) fn verdict(&self) -> String {
        let name = &self.name;
        let changes = [Call::Create, Call::Mkdir];
        let is_idle =
            |call: &Call| self.not_implemented.contains(call) || !self.calls.contains(call);
        match (self.bugs.len() as u64, self.is_complete()) {
            (0, _) if !self.unrepeated.is_empty() => {
                format!("Something went wrong in {name}, but it would not happen again")
            }
            (0, false) => format!("The run was cut short, with no bug found in {name} so far"),
            (0, true) if !self.checked_images && changes.iter().all(is_idle) => {
                format!("Almost nothing could be tried in {name}, as it makes no file or directory")
            }
            (0, true) if !self.silent_stubs.is_empty() => {
                format!(
                    "Some calls of {name} succeed and do nothing ({}). No bug was found in the others",
                    list(&self.silent_stubs)
                )
            }
            (0, true) => format!("No bugs found in {name}"),
            (bugs, true) => format!("{} found in {name}", count(bugs, "bug")),
            (bugs, false) => format!("{} found in {name} so far", count(bugs, "bug")),
        }
    }

    /// Why the run is not complete, in a sentence.
    pub(super) fn shortfall(&self) -> Option<String> {
        let reason = match self.completeness {
            Completeness::Complete => return None,
            Completeness::OutOfTime { done, wanted } => format!(
                "the time ran out after {done} of {wanted} random sequences. All edge cases were tried; --time gives more time"
            ),
            Completeness::Interrupted { has_edge_cases: true } => {
                "it was interrupted after the edge cases".into()
            }
            Completeness::Interrupted { has_edge_cases: false } => {
                "it was interrupted before all edge cases were tried".into()
            }
        };
        Some(format!("The run was cut short: {reason}."))
    }

    pub(super) fn effort(&self) -> String {
        let [calls, images] = [count(self.calls_made, "call"), count(self.images, "image")];
        let (seed, seconds) = (self.seed, self.elapsed.as_secs_f64());
        let how = self.format.map_or("without a format".into(), |format| format!("as {format}"));
        format!("Tried {how}, with seed {seed}: {calls} on {images}, in {seconds:.1} s.")
    }

    /// The lists that follow the bugs, each with its heading.
    pub(super) fn lists(&self) -> impl Iterator<Item = (&'static str, Vec<String>)> {
        let previous = self.previous.iter().map(ToString::to_string).collect();
        let limits = self.limits.iter().map(ToString::to_string).collect();
        let lists = [
            ("Seen once, and not again", self.unrepeated.clone()),
            ("The last run's bugs", previous),
            ("Limits found", limits),
            ("Everyday commands", self.command_table()),
        ];
        lists.into_iter().filter(|(_, lines)| !lines.is_empty())
    }

    /// A line for each result, with the commands that have it.
    fn command_table(&self) -> Vec<String> {
        let mut rows: Vec<(String, Vec<&str>)> = Vec::new();
        for command in &self.everyday {
            let result = format!("{command}:");
            match rows.iter_mut().find(|(own, _)| *own == result) {
                Some((_, names)) => names.push(command.name()),
                None => rows.push((result, vec![command.name()])),
            }
        }
        let width = rows.iter().map(|(result, _)| result.len()).max().unwrap_or(0);
        rows.iter().map(|(result, names)| format!("{result:width$} {}", names.join(", "))).collect()
    }

    pub(super) fn remarks(&self) -> Vec<String> {
        let lacking = (!self.not_implemented.is_empty())
            .then(|| format!("Not implemented: {}.", list(&self.not_implemented)));
        lacking.into_iter().chain(self.notes.iter().cloned()).collect()
    }

    /// If the run was cut short, the last line says so.
    fn summary(&self) -> String {
        let end = if self.all_bugs().next().is_none() { "." } else { ":" };
        let mut lines = vec![self.verdict() + end];
        lines.extend(self.all_bugs().map(|bug| format!("  {}: {}", bug.label, bug.title())));
        if !self.direct_io_bugs.is_empty() {
            lines.push("What is marked 'direct' is not counted: the kernel's cache hides it from ordinary use.".into());
        }
        for (heading, items) in self.lists() {
            lines.push(format!("{heading}:"));
            lines.extend(items.iter().map(|item| format!("  {}", shortened(item))));
        }
        lines.extend(self.remarks().into_iter().chain([self.effort()]).chain(self.shortfall()));
        lines.join("\n") + "\n"
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.text_after(&[]))
    }
}
