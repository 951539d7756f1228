//! Working through a list of cases.
//!
//! Cases run side by side in batches of a fixed size. What they show is taken in between two
//! batches, and in order. So a seed gives the same result on any number of cores.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use foldhash::HashSet;
use rayon::prelude::*;
use rustix::io::Errno;

use super::confirm::{Confirmed, confirm};
use super::costly_runs;
use super::experiment::{Experiments, Tally};
use super::isolate::{Isolated, isolate};
use super::known::KnownBugs;
use super::redirections;
use super::shrink::Shrinker;
use crate::error::Result;
use crate::format::Call;
use crate::trial::shared::case::Case;
use crate::trial::shared::kind::SystemKind;
use crate::trial::shared::model::Obstacle;
use crate::trial::shared::model::condition::Context;
use crate::trial::shared::model::symptom::Symptom;
use crate::trial::shared::runner::{
    Failure, Harness, RunPurpose, RunResult, SeenFailure, Workarounds, run,
};

const BATCH: usize = 8;
/// After this many useless cases in a row, the batch ends, so that the time limit is checked.
const MOST_SKIPPED: u64 = 1000;
/// How often a case is run again to see what lies behind its failure.
const MOST_RETRIES: u32 = 5;
/// The same for a kernel's edge case. Its random sequences are not run again.
const MOST_KERNEL_RETRIES: u32 = 1;

struct Job {
    case: Case,
    purpose: RunPurpose,
    retries: u32,
    is_random: bool,
}

pub struct Search {
    pub known: KnownBugs,
    pub runs: u64,
    pub calls: u64,
    /// The changes in edge cases that were refused with no known reason.
    pub refusals: Vec<(Context, Errno)>,
    seen: HashSet<Case>,
    /// The time spent on failures, as opposed to looking for them.
    pub shrinking_time: Duration,
}

impl Search {
    pub fn new(harness: &Harness) -> Self {
        let known = KnownBugs::new(harness.oracle.is_some());
        Self {
            known,
            runs: 0,
            calls: 0,
            refusals: Vec::new(),
            seen: HashSet::default(),
            shrinking_time: Duration::ZERO,
        }
    }

    /// Runs the cases. Before each batch, `goes_on` is told how many have been taken, and says whether to
    /// take more. Returns that number.
    pub fn run_all(
        &mut self,
        harness: &Harness,
        mut cases: impl Iterator<Item = Case>,
        purpose: RunPurpose,
        goes_on: impl Fn(&Self, u64) -> bool,
    ) -> Result<u64> {
        let mut retries = VecDeque::new();
        let mut taken = 0;
        while !harness.is_stopped() {
            let mut batch: Vec<Job> = retries.drain(..retries.len().min(BATCH)).collect();
            let takes_more = goes_on(self, taken);
            let limit = taken + MOST_SKIPPED;
            while takes_more && batch.len() < BATCH && taken < limit {
                let Some(case) = cases.next() else { break };
                taken += 1;
                let is_new =
                    |case: &Case| purpose != RunPurpose::EdgeCase || self.seen.insert(case.clone());
                let case =
                    harness.adapt(case).filter(is_new).filter(|case| self.is_of_use(harness, case));
                batch.extend(case.map(|case| Job {
                    case,
                    purpose,
                    retries: 0,
                    is_random: purpose == RunPurpose::Explore,
                }));
            }
            if batch.is_empty() && taken < limit {
                break;
            }
            retries.extend(self.run_batch(harness, batch)?);
        }
        Ok(taken)
    }

    fn is_of_use(&self, harness: &Harness, case: &Case) -> bool {
        let mut calls = case.operations.iter().map(|operation| operation.call());
        calls.any(|call| harness.requirements.asks(call) && !self.known.has_given_up_on(call))
    }

    /// Runs one case, and takes in all but its failure.
    pub fn run_one(&mut self, harness: &Harness, case: &Case) -> Result<RunResult> {
        let result = run(harness, case, RunPurpose::EdgeCase, &self.known.workarounds(), false)?;
        self.note(&result);
        Ok(result)
    }

    /// Looks into a failure that was met outside the search.
    pub fn repeat(&mut self, harness: &Harness, seen: SeenFailure) -> Result<()> {
        let workarounds = self.known.workarounds();
        let result = run(harness, &seen.case, RunPurpose::Shrink, &workarounds, false)?;
        self.note(&result);
        if let Some(failure) = result.failure {
            return self.look_into(harness, vec![failure]);
        }
        // Otherwise the user has switched off what it needs, or it is a known bug that is waived.
        let was_made = result.calls > 0
            && result.executed.len()
                >= seen.case.operations.iter().filter(|one| one.is_change()).count();
        if was_made && workarounds.only_checks() == Workarounds::default() {
            self.known.unrepeated.push(seen.summary);
        }
        Ok(())
    }

    pub fn note(&mut self, result: &RunResult) {
        self.runs += u64::from(result.calls > 0);
        self.calls += result.calls;
        result.passes.iter().for_each(|pass| self.known.passes.add(*pass));
        result.absent.iter().for_each(|call| *self.known.absent.entry(*call).or_default() += 1);
    }

    fn add_tally(&mut self, tally: Tally) {
        self.runs += tally.runs;
        self.calls += tally.calls;
        tally.passes.into_iter().for_each(|pass| self.known.passes.add(pass));
    }

    /// Returns the cases that may hide more behind their failure.
    fn run_batch(&mut self, harness: &Harness, batch: Vec<Job>) -> Result<Vec<Job>> {
        let before = self.known.workarounds();
        // The longest start first, so that none of them runs alone at the end.
        let mut longest_first: Vec<_> = batch.iter().enumerate().collect();
        longest_first.sort_by_cached_key(|(_, job)| Reverse(harness.system.cost(&job.case)));
        let run_job = |(at, job): (usize, &Job)| {
            Ok((at, run(harness, &job.case, job.purpose, &before, false)?))
        };
        let results: BTreeMap<usize, RunResult> =
            longest_first.into_iter().par_bridge().map(run_job).collect::<Result<_>>()?;
        let mut failed = Vec::new();
        for (job, result) in batch.into_iter().zip(results.into_values()) {
            self.note(&result);
            if job.purpose == RunPurpose::EdgeCase {
                self.refusals.extend(&result.refusals);
            }
            failed.extend(result.failure.map(|failure| (job, failure)));
        }
        let start = Instant::now();
        let is_new =
            |(job, failure): &&(Job, Failure)| !job.is_random || !self.known.has_one_like(failure);
        self.look_into(
            harness,
            failed.iter().filter(is_new).map(|(_, failure)| failure.clone()).collect(),
        )?;
        self.shrinking_time += start.elapsed();
        let after = self.known.workarounds();
        let most = |job: &Job| match harness.requirements.kind {
            SystemKind::Driver => MOST_RETRIES,
            SystemKind::Kernel if job.is_random => 0,
            SystemKind::Kernel => MOST_KERNEL_RETRIES,
        };
        Ok(failed
            .into_iter()
            .filter(|(job, _)| job.retries < most(job))
            .filter_map(|(job, failure)| retry(job, &failure, &before, &after))
            .collect())
    }

    pub fn look_into(&mut self, harness: &Harness, mut failures: Vec<Failure>) -> Result<()> {
        let first_checks = self.known.workarounds().only_checks();
        while !harness.is_stopped() {
            self.known.update_triggers();
            failures.retain(|failure| !self.known.explains(failure));
            if failures.is_empty() {
                break;
            }
            // Failures of one call wait their turn, as the first may explain the rest.
            let mut calls = HashSet::default();
            let firsts: Vec<Failure> =
                failures.extract_if(.., |one| calls.insert(turn_of(harness, one))).collect();
            let workarounds = self.known.workarounds();
            let examine = |failure: Failure| self.examine(harness, &workarounds, failure);
            let examined: Vec<_> =
                firsts.par_iter().cloned().with_max_len(1).map(examine).collect::<Result<_>>()?;
            for ((tally, isolated), first) in examined.into_iter().zip(firsts) {
                self.add_tally(tally);
                self.known.update_triggers();
                if !self.known.absorb(&isolated)
                    && let Some(isolated) = self.known.add_variant(isolated)
                {
                    let unrepeated =
                        self.add_if_confirmed(harness, &workarounds, isolated, Some(first))?;
                    // Otherwise the check that showed it may have been waived since.
                    if workarounds.only_checks() == first_checks {
                        self.known.unrepeated.extend(unrepeated);
                    }
                }
            }
        }
        Ok(())
    }

    /// Shrinks a failure, and isolates it unless it has shrunk to one that is known.
    fn examine(
        &self,
        harness: &Harness,
        workarounds: &Workarounds,
        failure: Failure,
    ) -> Result<(Tally, Isolated)> {
        let mut experiments = Experiments::new(harness, workarounds, &failure);
        let (first_call, first_symptom) = (failure.context.call, failure.symptom().clone());
        let is_known = |failure: &Failure| self.known.explains(failure);
        let mut shrinker =
            Shrinker { experiments: &mut experiments, is_known: &is_known, best: failure };
        shrinker.shrink()?;
        let smallest = shrinker.best;
        let mut isolated = if is_known(&smallest) {
            Isolated::new(smallest, &[], &[])
        } else if harness.requirements.kind == SystemKind::Kernel {
            costly_runs::isolate(&mut experiments, smallest)?
        } else {
            isolate(&mut experiments, smallest)?
        };
        if isolated.failure.context.call == first_call {
            isolated.symptoms.push(first_symptom);
        }
        Ok((experiments.tally, isolated))
    }

    /// Returns the summary of a failure that does not happen again.
    ///
    /// `unshrunk` is tried if the shrunk failure does not happen again: it may have shrunk too far.
    fn add_if_confirmed(
        &mut self,
        harness: &Harness,
        workarounds: &Workarounds,
        mut isolated: Isolated,
        unshrunk: Option<Failure>,
    ) -> Result<Option<String>> {
        let mut confirmed = confirm(harness, workarounds, &isolated.failure)?;
        if let Some(first) = unshrunk.filter(|first| first.case() != isolated.failure.case())
            && confirmed.is_none()
        {
            confirmed = confirm(harness, workarounds, &first)?;
            isolated = Isolated::new(first, &[], &[]);
        }
        if harness.is_stopped() {
            return Ok(None);
        }
        let failure = &isolated.failure;
        let Some(mut confirmed) =
            confirmed.or_else(|| Confirmed::of_lone_crash(failure, workarounds))
        else {
            // A call that is known to hang gets so short a wait that a busy machine may miss it.
            let was_hurried = *failure.symptom() == Symptom::Hang
                && workarounds.hanging.contains(&failure.showing_call());
            let summary = (!was_hurried).then(|| harness.seen(failure).summary);
            self.known.left_out.push(isolated.failure);
            return Ok(summary);
        };
        if !confirmed.passes_on_reference(harness)? {
            self.known.dismissed += 1;
            self.known.left_out.push(isolated.failure);
            return Ok(None);
        }
        // Only the replay's output has the names of the functions in a sanitizer's report.
        isolated.failure.output.clone_from(&confirmed.replay.output);
        let Confirmed { replay, blamed, images, workarounds, .. } = &confirmed;
        let debugger = harness.system.debug(replay, *blamed)?;
        isolated.crash_line = debugger.crash_line();
        if let Some(isolated) = self.known.add_variant(isolated) {
            let evidence = debugger.finish(harness.oracle.as_deref(), images)?;
            confirmed.redirections =
                redirections::find(harness, workarounds, replay, evidence.block_size)?;
            confirmed.evidence = evidence;
            self.known.add_bug(isolated, confirmed, &harness.requirements.measured);
        }
        Ok(None)
    }

    /// Decides finally which failures are one bug, now that all passes are known.
    pub fn finish(&mut self, harness: &Harness) -> Result<()> {
        self.known.update_triggers();
        let workarounds = self.known.workarounds();
        for stray in self.known.take_strays() {
            if let Some(isolated) = self.known.add_variant(stray) {
                let unrepeated = self.add_if_confirmed(harness, &workarounds, isolated, None)?;
                self.known.unrepeated.extend(unrepeated);
            }
        }
        self.known.merge();
        Ok(())
    }
}

/// Failures with the same value are looked into one after the other. A kernel has few runs to spare,
/// and its calls with different obstacles go through different code.
fn turn_of(harness: &Harness, failure: &Failure) -> (Call, Option<Obstacle>) {
    let is_kernel = harness.requirements.kind == SystemKind::Kernel;
    (failure.context.call, failure.context.obstacle.filter(|_| is_kernel))
}

/// The same case if a check has been waived since, and else the case without the blamed operation.
fn retry(job: Job, failure: &Failure, before: &Workarounds, after: &Workarounds) -> Option<Job> {
    let Job { mut case, retries, is_random, .. } = job;
    if before.waivers == after.waivers {
        let is_avoided =
            failure.contexts().any(|context| after.avoided.iter().any(|one| one.matches(&context)));
        let index = failure.blamed().index.filter(|index| index + 1 < case.operations.len());
        match (is_avoided, index) {
            (_, Some(index)) => drop(case.operations.remove(index)),
            (true, None) if !failure.suspects.is_empty() => {}
            _ => return None,
        }
    }
    Some(Job { case, purpose: RunPurpose::Explore, retries: retries + 1, is_random })
}
