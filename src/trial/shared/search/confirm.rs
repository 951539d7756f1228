//! Running a shrunk failure again with just the commands of its report.

use rustix::process::Signal;

use super::redirections::Redirection;
use crate::error::Result;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::evidence::Evidence;
use crate::trial::shared::host::snapshot::Snapshot;
use crate::trial::shared::kind::SystemKind;
use crate::trial::shared::model::condition::Condition;
use crate::trial::shared::model::symptom::{Class, Exit, Symptom};
use crate::trial::shared::runner::{Executed, Failure, Harness, RunPurpose, Workarounds, run};

/// A failure that depends on timing, or on memory that was never set, is tried this many times.
const MOST_TRIES: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frequency {
    Always,
    Sometimes,
    /// A crash that would not happen again.
    Once,
}

#[derive(Clone, Debug)]
pub struct Confirmed {
    /// Its last operation is the one that shows it.
    pub replay: Failure,
    /// The index of the blamed operation in that.
    pub blamed: usize,
    /// Before the blamed operation, and at the end.
    pub images: [Snapshot; 2],
    pub callbacks: Vec<String>,
    pub frequency: Frequency,
    /// The checks that were left out, and the findings that were passed over.
    pub workarounds: Workarounds,
    /// These two are filled in once it is known to be a new bug.
    pub evidence: Evidence,
    pub redirections: Vec<Option<Redirection>>,
}

impl Confirmed {
    /// No correct driver crashes, so a crash needs no second showing.
    pub fn of_lone_crash(failure: &Failure, workarounds: &Workarounds) -> Option<Self> {
        let mut replay = failure.clone();
        replay.executed.extend(replay.check.take().map(Executed::plain));
        is_crash(failure).then(|| Self {
            blamed: replay.blamed,
            replay,
            images: Default::default(),
            callbacks: Vec::new(),
            frequency: Frequency::Once,
            workarounds: workarounds.only_checks(),
            evidence: Evidence::default(),
            redirections: Vec::new(),
        })
    }

    /// Replays the report on a correct system. Returns false if that goes wrong in the same
    /// way, so that the model is at fault. Any other call that it refuses, a fixed driver may too.
    pub fn passes_on_reference(&mut self, harness: &Harness) -> Result<bool> {
        let Some(own) = harness.with_reference() else { return Ok(true) };
        let purpose = RunPurpose::Replay(self.blamed);
        let result = run(&own, &self.replay.case(), purpose, &self.workarounds, false)?;
        let Some(failure) = result.failure else { return Ok(true) };
        let index = failure.executed.last().and_then(|one| one.index);
        let is_refused = |failure: &Failure| matches!(failure.symptom(), Symptom::Refused(_));
        let is_alike = failure.symptom() == self.replay.symptom()
            || is_refused(&failure) && is_refused(&self.replay);
        if is_alike && index == Some(self.replay.executed.len() - 1) {
            return Ok(false);
        }
        if let Some(refused) = index.and_then(|at| self.replay.executed.get_mut(at))
            && is_refused(&failure)
        {
            refused.expectation = refused.expectation.clone().or_refusal(None);
        }
        Ok(true)
    }
}

/// SIGKILL comes from outside, as when the machine runs out of memory.
fn is_crash(failure: &Failure) -> bool {
    let killed = Exit::Signal(Signal::KILL.as_raw());
    matches!(failure.symptom(), Symptom::Crash(exit, _) if ![killed, Exit::Unknown].contains(exit))
}

/// None if the failure does not happen again.
pub fn confirm(
    harness: &Harness,
    workarounds: &Workarounds,
    failure: &Failure,
) -> Result<Option<Confirmed>> {
    let workarounds = workarounds.only_checks();
    let case = failure.case();
    let plain = case.changed(|case| case.operations.extend(failure.check.clone()));
    if let Some(confirmed) = replay(harness, &workarounds, failure, &plain, failure.blamed)? {
        return Ok(Some(confirmed));
    } else if harness.oracle.is_some() {
        return Ok(None);
    }
    // The queries that the runner adds can be part of the cause, as when one of them overruns a buffer.
    let log = run(harness, &case, RunPurpose::Shrink, &workarounds, false)?.log;
    let blamed = log.iter().rposition(|one| *one == failure.blamed().operation).unwrap_or(0);
    replay(harness, &workarounds, failure, &Case::new(case.fixture, log), blamed)
}

fn replay(
    harness: &Harness,
    workarounds: &Workarounds,
    original: &Failure,
    case: &Case,
    blamed: usize,
) -> Result<Option<Confirmed>> {
    let is_fatal = |failure: &Failure| failure.symptom().class() == Class::Death;
    let is_the_same = |failure: &Failure| {
        // A spoiled heap ends the driver at any later call.
        let is_in_place = failure.executed.len() >= case.operations.len()
            || is_crash(failure) && failure.executed.len() > blamed;
        is_in_place && is_fatal(failure) == is_fatal(original)
    };
    let attempt = |workarounds: &Workarounds, is_traced| {
        let result = run(harness, case, RunPurpose::Replay(blamed), workarounds, is_traced)?;
        Result::Ok(result.failure.filter(is_the_same).map(|failure| (failure, result.images)))
    };
    let is_race = original.context.conditions.has(Condition::Threads);
    let hangs = *original.symptom() == Symptom::Hang;
    // A kernel on one processor does the same each time, unless it is killed.
    let is_killed = original.context.conditions.has(Condition::Killed);
    let is_steady = harness.requirements.kind == SystemKind::Kernel && !is_killed;
    // Each try at a hang takes the whole timeout.
    let (wanted, most) =
        if hangs { (1, 1) } else { (if is_race || is_steady { 1 } else { 2 }, MOST_TRIES) };
    let (mut seen, mut tries) = (Vec::new(), 0);
    while seen.len() < wanted && tries < most {
        seen.extend(attempt(workarounds, false)?);
        tries += 1;
    }
    if seen.len() != wanted && !is_crash(original) {
        return Ok(None);
    }
    let Some((replay, images)) = seen.pop() else {
        return Ok(None);
    };
    let mut callbacks = Vec::new();
    let hanging = Vec::from_iter(hangs.then(|| replay.showing_call()));
    if harness.system.can_trace()
        && !is_race
        && let Some((traced, _)) = attempt(&Workarounds { hanging, ..workarounds.clone() }, true)?
    {
        let last = traced.executed.len() - 1;
        let shown =
            traced.executed.iter().enumerate().filter(|(at, one)| {
                [blamed, last].contains(at) && one.operation != Operation::Remount
            });
        callbacks = shown.flat_map(|(_, one)| one.callbacks.clone()).collect();
    }
    let is_flaky = is_race || is_killed || tries > wanted as u32;
    let frequency = if is_flaky { Frequency::Sometimes } else { Frequency::Always };
    Ok(Some(Confirmed {
        replay,
        blamed,
        images,
        callbacks,
        frequency,
        workarounds: workarounds.clone(),
        evidence: Evidence::default(),
        redirections: Vec::new(),
    }))
}
