//! A whole trial, phase by phase.
//!
//! 1. Choose the oracle, if there can be one, and find out which calls are implemented.
//! 2. Replay the last run's bugs.
//! 3. Without an oracle, try the plainest calls, and then measure the limits.
//! 4. Run the edge cases, the random sequences, and reads from several threads.
//!
//! Only the random sequences look at the clock.

use std::path::Path;
use std::time::Instant;

use super::case::Case;
use super::cases::limits::Shapes;
use super::cases::{edge, plain, random};
use super::feature::Feature;
use super::operation::Operation;
use super::previous::{PreviousStatus, SavedCases};
use super::probe;
use super::progress::{Phase, Progress};
use super::report::{Completeness, Findings, Outcome};
use super::runner::{Harness, RunPurpose, Waiver};
use super::search::Search;
use super::select::select;
use super::settings::{Settings, USUAL_SEQUENCES, USUAL_TIME};
use crate::error::Result;

/// A race is looked for on this many fresh mounts.
const RACE_TRIES: usize = 3;

struct Phases<'a> {
    settings: &'a Settings,
    harness: Harness,
    search: Search,
    tell: &'a (dyn Fn(&Progress) + Sync),
}

pub fn run(
    settings: &Settings,
    scratch: &Path,
    tell: &(dyn Fn(&Progress) + Sync),
) -> Result<Outcome> {
    let start = Instant::now();
    let mut selection = select(settings, scratch)?;
    let mut harness = selection.harness.clone();
    let asked = harness.requirements.calls.clone();
    let absent = match harness.requirements.handout {
        Some(_) => Vec::new(),
        None => probe::calls::find_absent(&mut harness)?,
    };
    let mut phases = Phases { settings, search: Search::new(&harness), harness, tell };

    let identity = SavedCases::identity(&phases.harness, settings.format);
    let saved = settings.previous.as_ref().and_then(|folder| SavedCases::load(folder, &identity));
    let saved = saved.unwrap_or_default();
    if !saved.cases.is_empty() {
        phases.tell(Phase::PreviousBugs, 0.0);
    }
    let previous = saved.replay(&phases.harness)?;

    let at_limits = if phases.harness.oracle.is_none() { phases.measure()? } else { Vec::new() };
    phases.edge_cases(Phase::EdgeCases, edge::cases(&phases.harness.requirements))?;
    phases.cases(Phase::AtLimits, RunPurpose::Explore, at_limits)?;
    let has_edge_cases = !phases.harness.is_stopped();
    let (done, wanted) = phases.random_sequences()?;
    phases.race()?;
    // Another seed may have found them, and they must not drop out of the reports unfixed.
    let remaining = saved
        .cases
        .iter()
        .zip(&previous)
        .filter(|(_, bug)| bug.status() == PreviousStatus::StillThere);
    phases.edge_cases(Phase::Threads, remaining.map(|(saved, _)| saved.case.clone()).collect())?;
    let Phases { harness, mut search, .. } = phases;
    search.finish(&harness)?;

    let completeness = if harness.is_stopped() {
        Completeness::Interrupted { has_edge_cases }
    } else if done < wanted {
        Completeness::OutOfTime { done, wanted }
    } else {
        Completeness::Complete
    };
    selection.harness = harness;
    let findings =
        Findings { selection, search, asked, absent, saved, previous, identity, completeness };
    Outcome::new(findings, settings.seed, start.elapsed())
}

fn progress(phase: Phase, fraction: f64, search: &Search) -> Progress {
    Progress {
        phase,
        fraction: fraction.min(1.0),
        calls: search.calls,
        bugs: search.known.bugs.len(),
    }
}

impl Phases<'_> {
    fn tell(&self, phase: Phase, fraction: f64) {
        (self.tell)(&progress(phase, fraction, &self.search));
    }

    fn edge_cases(&mut self, phase: Phase, cases: Vec<Case>) -> Result<()> {
        self.cases(phase, RunPurpose::EdgeCase, cases)
    }

    fn cases(&mut self, phase: Phase, purpose: RunPurpose, cases: Vec<Case>) -> Result<()> {
        if cases.is_empty() {
            return Ok(());
        }
        let total = cases.len() as f64;
        let goes_on = |search: &Search, taken: u64| {
            (self.tell)(&progress(phase, taken as f64 / total, search));
            true
        };
        self.search.run_all(&self.harness, cases.into_iter(), purpose, goes_on).map(drop)
    }

    /// Phase 3. Returns the cases at the limits that are left for later.
    fn measure(&mut self) -> Result<Vec<Case>> {
        for group in plain::groups(&self.harness.requirements) {
            self.edge_cases(Phase::Limits, group)?;
        }
        let workarounds = self.search.known.workarounds();
        let neighbours_have_content = probe::limits::measure(&mut self.harness, &workarounds)?;
        let requirements = self.harness.requirements.clone();
        let shapes = Shapes { requirements: &requirements, neighbours_have_content };
        self.edge_cases(Phase::Limits, shapes.first_cases())?;
        // A driver whose sizes are wrong, or whose removed names stay, cannot show what is free.
        let can_measure =
            !workarounds.waives(Waiver::Sizes) && !workarounds.waives(Waiver::RemovedNames);
        let leaks = if can_measure { shapes.leak_cases() } else { Vec::new() };
        Ok([shapes.later_cases(), leaks].concat())
    }

    /// Returns how many were run, and how many make a complete search.
    fn random_sequences(&mut self) -> Result<(u64, u64)> {
        let Settings { seed, time, sequences, .. } = *self.settings;
        let wanted = sequences.unwrap_or(USUAL_SEQUENCES);
        let most = if sequences.is_none() && time.is_some() { u64::MAX } else { wanted };
        let (start, time) = (Instant::now(), time.unwrap_or(USUAL_TIME));
        let harness = &self.harness;
        let varies_image = harness.makes_fixtures();
        let cases =
            (0..most).map(|number| random::case(&harness.requirements, varies_image, seed, number));
        let before = self.search.shrinking_time;
        let goes_on = |search: &Search, taken: u64| {
            let spent = start.elapsed().saturating_sub(search.shrinking_time - before);
            let fraction = spent.div_duration_f64(time).max(taken as f64 / most.max(1) as f64);
            (self.tell)(&progress(Phase::Sequences, fraction, search));
            spent <= time
        };
        Ok((self.search.run_all(harness, cases, RunPurpose::Explore, goes_on)?, wanted))
    }

    /// No handout asks for locks around changes, so the threads only read.
    fn race(&mut self) -> Result<()> {
        let harness = &self.harness;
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
