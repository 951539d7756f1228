//! Running a shrunk failure again with just the commands of its report.

use crate::error::Result;
use crate::trial::case::Case;
use crate::trial::condition::Condition;
use crate::trial::driver::snapshot::Snapshot;
use crate::trial::operation::Operation;
use crate::trial::runner::{Failure, Harness, RunPurpose, Workarounds, run};
use crate::trial::symptom::{Class, Symptom};

/// A failure that depends on timing, or on memory that was never set, is tried this many times.
const MOST_TRIES: u32 = 5;

#[derive(Clone, Debug)]
pub struct Confirmed {
    /// Its last operation is the one that shows it.
    pub replay: Failure,
    /// The index of the blamed operation in that.
    pub blamed: usize,
    /// Before the blamed operation, and at the end.
    pub images: [Snapshot; 2],
    pub callbacks: Vec<String>,
    /// It does not fail every time.
    pub is_flaky: bool,
    /// The checks that were left out, and the findings that were passed over.
    pub workarounds: Workarounds,
}

/// None if the failure does not happen again.
pub fn confirm(
    harness: &Harness,
    workarounds: &Workarounds,
    failure: &Failure,
) -> Result<Option<Confirmed>> {
    let workarounds = Workarounds {
        waivers: workarounds.waivers.clone(),
        tolerated: workarounds.tolerated.clone(),
        ..Workarounds::default()
    };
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
        failure.executed.len() == case.operations.len() && is_fatal(failure) == is_fatal(original)
    };
    let attempt = |workarounds: &Workarounds, is_traced| {
        let result = run(harness, case, RunPurpose::Replay(blamed), workarounds, is_traced)?;
        Result::Ok(result.failure.filter(is_the_same).map(|failure| (failure, result.images)))
    };
    let is_race = original.context.conditions.has(Condition::Threads);
    let hangs = *original.symptom() == Symptom::Hang;
    // Each try at a hang takes the whole timeout.
    let (wanted, most) = if hangs { (1, 1) } else { (if is_race { 1 } else { 2 }, MOST_TRIES) };
    let (mut seen, mut tries) = (Vec::new(), 0);
    while seen.len() < wanted && tries < most {
        seen.extend(attempt(workarounds, false)?);
        tries += 1;
    }
    if seen.len() != wanted {
        return Ok(None);
    }
    let Some((replay, images)) = seen.pop() else {
        return Ok(None);
    };
    let mut callbacks = Vec::new();
    let hanging = Vec::from_iter(hangs.then(|| replay.showing_call()));
    if harness.launcher.can_trace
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
    let is_flaky = is_race || tries > wanted as u32;
    Ok(Some(Confirmed {
        replay,
        blamed,
        images,
        callbacks,
        is_flaky,
        workarounds: workarounds.clone(),
    }))
}
