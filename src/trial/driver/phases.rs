//! A whole trial, phase by phase.
//!
//! 1. Choose the oracle, if there can be one, and find out which calls are implemented.
//! 2. Replay the last run's bugs.
//! 3. Without an oracle, try the plainest calls, and then measure the limits.
//! 4. Run the edge cases, many rounds, the random sequences, and reads from several threads.
//! 5. Try the everyday commands.
//!
//! Only the random sequences look at the clock.

use std::cell::Cell;
use std::path::Path;
use std::time::Instant;

use super::cases::{edge, plain, rounds};
use super::command_table;
use super::mount::instance::Launcher;
use super::probe::{self, limits::Measurement};
use super::select::select;
use super::settings::{Settings, USUAL_SEQUENCES};
use crate::error::Result;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::case::random;
use crate::trial::shared::kind::SystemKind;
use crate::trial::shared::listeners::{Effort, Listeners, Teller};
use crate::trial::shared::model::Obstacle;
use crate::trial::shared::model::feature::Feature;
use crate::trial::shared::model::limit::{Dimension, Limit};
use crate::trial::shared::model::symptom::Symptom;
use crate::trial::shared::previous::{PreviousStatus, SavedCases};
use crate::trial::shared::progress::Phase;
use crate::trial::shared::report::{Completeness, Findings, Outcome};
use crate::trial::shared::runner::{Failure, Harness, RunPurpose, Waiver};
use crate::trial::shared::search::Search;

/// A race is looked for on this many fresh mounts.
const RACE_TRIES: usize = 3;

struct Phases<'a> {
    settings: &'a Settings,
    harness: Harness<Launcher>,
    search: Search,
    teller: Teller<'a>,
    /// The limits that were only bugs. Later cases go past them.
    waived_limits: Vec<Limit>,
}

pub fn run(settings: &Settings, scratch: &Path, listeners: Listeners) -> Result<Outcome> {
    let start = Instant::now();
    let selection = select(settings, scratch)?;
    let harness = selection.harness.clone();
    let mut subject = selection.into_subject(settings);
    let asked = harness.requirements.calls.clone();
    let search = Search::new(&harness.general());
    let teller = Teller { listeners, subject: &subject, told_bugs: &Cell::new(0) };
    let mut phases = Phases { settings, search, harness, teller, waived_limits: Vec::new() };
    phases.tell(Phase::Calls, 0.0);
    let probed = probe::calls::find_absent(&mut phases.harness)?;

    let load = |folder| SavedCases::load_own(folder, SystemKind::Driver, &subject.identity);
    let saved = settings.previous.as_deref().and_then(load).unwrap_or_default();
    if !saved.cases.is_empty() {
        phases.tell(Phase::PreviousBugs, 0.0);
    }
    let previous = saved.replay(&phases.harness.with_unassigned_calls().general())?;

    let at_limits = if phases.harness.oracle.is_none() { phases.measure()? } else { Vec::new() };
    phases.edge_cases(Phase::EdgeCases, edge::cases(&phases.harness.requirements))?;
    phases.edge_cases(Phase::EdgeCases, probed.cases)?;
    phases.cases(Phase::AtLimits, RunPurpose::Explore, at_limits)?;
    phases.rounds()?;
    let has_edge_cases = !phases.harness.is_stopped();
    let mut completeness = phases.random_sequences()?;
    phases.race()?;
    let requirements = phases.harness.requirements.clone();
    phases.harness = phases.harness.with_unassigned_calls();
    for seen in probed.failures {
        phases.search.repeat(&phases.harness.general(), seen)?;
    }
    phases.tell(Phase::Everyday, 0.0);
    let everyday = command_table::try_all(&phases.harness.general(), &mut phases.search)?;
    // Another seed may have found them, and they must not drop out of the reports unfixed.
    let remaining = saved
        .cases
        .iter()
        .zip(&previous)
        .filter(|(_, bug)| bug.status() == PreviousStatus::StillThere);
    phases.edge_cases(Phase::Everyday, remaining.map(|(saved, _)| saved.case.clone()).collect())?;
    let Phases { harness, mut search, waived_limits, .. } = phases;
    let harness = harness.general();
    search.finish(&harness)?;

    if harness.is_stopped() {
        completeness = Completeness::Interrupted { has_edge_cases };
    }
    let shown = |limit: &Limit| {
        *waived_limits.iter().find(|own| own.dimension == limit.dimension).unwrap_or(limit)
    };
    let limits = requirements.measured.iter().map(shown).collect();
    subject.harness = Harness { requirements, ..harness };
    let findings =
        Findings { subject, search, asked, limits, everyday, saved, previous, completeness };
    Outcome::new(findings, settings.seed, start.elapsed())
}

impl Phases<'_> {
    fn tell(&self, phase: Phase, fraction: f64) {
        self.teller.tell(phase, fraction, &self.search);
    }

    fn edge_cases(&mut self, phase: Phase, cases: Vec<Case>) -> Result<()> {
        self.cases(phase, RunPurpose::EdgeCase, cases)
    }

    fn cases(&mut self, phase: Phase, purpose: RunPurpose, cases: Vec<Case>) -> Result<()> {
        self.teller.run_cases(phase, &mut self.search, &self.harness.general(), (purpose, cases))
    }

    /// Phase 3. Returns the cases at the limits that are left for later.
    fn measure(&mut self) -> Result<Vec<Case>> {
        for group in plain::groups(&self.harness.requirements) {
            self.edge_cases(Phase::Limits, group)?;
        }
        let mut measurement = self.go_past_limits()?;
        if self.waive_limits(&measurement)? {
            measurement = self.go_past_limits()?;
        }
        let workarounds = self.search.known.workarounds();
        let shapes = measurement.shapes(&self.harness.requirements);
        // A driver whose sizes are wrong, or whose removed names stay, cannot show what is free.
        let can_measure =
            !workarounds.waives(Waiver::Sizes) && !workarounds.waives(Waiver::RemovedNames);
        let leaks = if can_measure { shapes.leak_cases() } else { Vec::new() };
        Ok([shapes.later_cases(), leaks].concat())
    }

    /// Measures the limits, and looks into all that goes wrong at them or on the way.
    fn go_past_limits(&mut self) -> Result<Measurement> {
        let workarounds = self.search.known.workarounds();
        let measurement = probe::limits::measure(&mut self.harness, &workarounds)?;
        self.edge_cases(
            Phase::Limits,
            measurement.shapes(&self.harness.requirements).first_cases(),
        )?;
        for seen in &measurement.failures {
            self.search.repeat(&self.harness.general(), seen.clone())?;
        }
        Ok(measurement)
    }

    /// Returns whether any limit has turned out to be only a bug that later cases can get past.
    fn waive_limits(&mut self, measurement: &Measurement) -> Result<bool> {
        let known = &mut self.search.known;
        let workarounds = known.workarounds();
        let limits = self.harness.requirements.measured.iter();
        let with_obstacles = limits.map(|limit| match limit.dimension {
            Dimension::FileSize => (*limit, Obstacle::FileTooLarge),
            _ => (*limit, Obstacle::DirectoryFull),
        });
        let reported: Vec<_> =
            with_obstacles.filter(|(_, obstacle)| known.has_bug_at(*obstacle)).collect();
        for (limit, obstacle) in reported {
            let waivers = measurement.waivers_past(limit, &self.harness.general(), &workarounds)?;
            if !waivers.is_empty() {
                known.waive_past(obstacle, waivers, limit.value);
                self.waived_limits.push(limit);
            }
        }
        Ok(!self.waived_limits.is_empty())
    }

    /// Many rounds would only show a known leak, or a known bug in the removal, once more.
    fn rounds(&mut self) -> Result<()> {
        let harness = &self.harness.general();
        for cases in rounds::cases(&harness.requirements) {
            let [Some(few), Some(many)] = cases.map(|case| harness.adapt(case)) else { continue };
            let removal = many.operations.last().map(Operation::call);
            let is_in_the_way = |failure: &Failure| {
                *failure.symptom() == Symptom::Leak
                    || Some(failure.context.call) == removal && failure.context.obstacle.is_none()
            };
            if self.search.known.failures().any(|known| is_in_the_way(&known.isolated.failure)) {
                continue;
            }
            for case in [few, many] {
                let result = self.search.run_one(harness, &case)?;
                if result.failure.is_some() || result.executed.len() < case.operations.len() {
                    self.search.look_into(harness, Vec::from_iter(result.failure))?;
                    break;
                }
            }
        }
        Ok(())
    }

    fn random_sequences(&mut self) -> Result<Completeness> {
        let Settings { seed, time, sequences, .. } = *self.settings;
        let harness = &self.harness.general();
        let varies_image = harness.makes_fixtures();
        let case = |number| random::case(&harness.requirements, varies_image, seed, number);
        let effort = Effort::new(time, sequences, USUAL_SEQUENCES);
        self.teller.run_sequences(&mut self.search, harness, effort, case)
    }

    /// No handout asks for locks around changes, so the threads only read.
    fn race(&mut self) -> Result<()> {
        let harness = &self.harness.general();
        let cases = edge::race(&harness.requirements).map(|case| harness.adapt(case));
        let [Some(one_by_one), Some(at_once)] = cases else { return Ok(()) };
        if !harness.requirements.has(Feature::Threads) {
            return Ok(());
        }
        self.tell(Phase::Threads, 0.0);
        let calm = self.search.run_one(harness, &one_by_one)?;
        if calm.failure.is_some() || !calm.absent.is_empty() || calm.calls == 0 {
            return Ok(());
        }
        for _ in 0..RACE_TRIES {
            let failure = self.search.run_one(harness, &at_once)?.failure;
            if let Some(failure) =
                failure.filter(|one| matches!(one.blamed().operation, Operation::Race(_)))
            {
                return self.search.look_into(harness, vec![failure]);
            }
        }
        Ok(())
    }
}
