//! Running the phases of a trial while its progress and its bugs are told.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::case::Case;
use super::progress::{Phase, Progress};
use super::report::{Bug, Completeness, Subject};
use super::runner::{Harness, RunPurpose};
use super::search::Search;
use crate::error::Result;

/// Who is told how the trial goes.
#[derive(Clone, Copy)]
pub struct Listeners<'a> {
    pub progress: &'a (dyn Fn(&Progress) + Sync),
    pub bug: Option<&'a (dyn Fn(&Bug) + Sync)>,
}

#[derive(Clone, Copy)]
pub struct Teller<'a> {
    pub listeners: Listeners<'a>,
    pub subject: &'a Subject,
    pub told_bugs: &'a Cell<usize>,
}

impl Teller<'_> {
    pub fn tell(self, phase: Phase, fraction: f64, search: &Search) {
        let found = search.known.found_so_far();
        let (fraction, calls, bugs) = (fraction.min(1.0), search.calls, found.len());
        (self.listeners.progress)(&Progress { phase, fraction, calls, bugs });
        if let Some(tell) = self.listeners.bug {
            // If this fails, so does the outcome, which says why.
            let new = Bug::all(&found, self.told_bugs.replace(bugs), self.subject);
            new.iter().flatten().for_each(tell);
        }
    }

    /// Runs the cases of one phase.
    pub fn run_cases(
        self,
        phase: Phase,
        search: &mut Search,
        harness: &Harness,
        (purpose, cases): (RunPurpose, Vec<Case>),
    ) -> Result<()> {
        if cases.is_empty() {
            return Ok(());
        }
        let total = cases.len() as f64;
        let goes_on = |search: &Search, taken: u64| {
            self.tell(phase, taken as f64 / total, search);
            true
        };
        search.run_all(harness, cases.into_iter(), purpose, goes_on).map(drop)
    }

    /// Runs random sequences, each made from its number. The time spent on failures does not count.
    pub fn run_sequences(
        self,
        search: &mut Search,
        harness: &Harness,
        Effort { time, wanted, most }: Effort,
        case: impl Fn(u64) -> Case,
    ) -> Result<Completeness> {
        let (start, before) = (Instant::now(), search.shrinking_time);
        let goes_on = |search: &Search, taken: u64| {
            let spent = start.elapsed().saturating_sub(search.shrinking_time - before);
            let fraction = spent.div_duration_f64(time).max(taken as f64 / most.max(1) as f64);
            self.tell(Phase::Sequences, fraction, search);
            spent <= time
        };
        let done = search.run_all(harness, (0..most).map(case), RunPurpose::Explore, goes_on)?;
        Ok(if done < wanted {
            Completeness::OutOfTime { done, wanted }
        } else {
            Completeness::Complete
        })
    }
}

/// How long the random search goes on.
#[derive(Clone, Copy)]
pub struct Effort {
    time: Duration,
    /// So many sequences make a complete search.
    wanted: u64,
    most: u64,
}

impl Effort {
    const USUAL_TIME: Duration = Duration::from_secs(20);

    /// A time alone lifts the limit on sequences.
    pub fn new(time: Option<Duration>, sequences: Option<u64>, usual_sequences: u64) -> Self {
        let wanted = sequences.unwrap_or(usual_sequences);
        let most = if sequences.is_none() && time.is_some() { u64::MAX } else { wanted };
        Self { time: time.unwrap_or(Self::USUAL_TIME), wanted, most }
    }
}
