//! Replaying the last run's bugs.

use rayon::prelude::*;

use super::saved::{SavedCase, SavedCases, SavedLimit};
use super::status::{PreviousBug, PreviousStatus};
use crate::error::Result;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::model::limit::{Beyond, Limit};
use crate::trial::shared::runner::{Executed, Failure, Harness, RunPurpose, run};

/// A bug that does not show every time counts as fixed after this many runs without it.
const FLAKY_TRIES: u32 = 10;

impl SavedCases {
    pub fn replay(&self, harness: &Harness) -> Result<Vec<PreviousBug>> {
        let mut harness = harness.clone();
        let limit = |&SavedLimit { dimension, value }| Limit {
            dimension,
            value,
            beyond: Beyond::GoesWrong,
        };
        harness.requirements.measured = self.limits.iter().map(limit).collect();
        harness.requirements.image_limit.clone_from(&self.image_limit);
        let replay = |saved: &SavedCase| {
            let (status, failure) = saved.status(&harness)?;
            Ok(PreviousBug { title: saved.title.clone(), status, failure })
        };
        self.cases.par_iter().with_max_len(1).map(replay).collect()
    }
}

impl SavedCase {
    fn status(&self, harness: &Harness) -> Result<(PreviousStatus, Option<Failure>)> {
        let operations = &self.case.operations;
        let requirements = &harness.requirements;
        let is_served = |call| requirements.asks(call) && requirements.absence(call).is_none();
        let is_asked = |one: &Operation| *one == Operation::Remount || is_served(one.call());
        for _ in 0..if self.is_flaky { FLAKY_TRIES } else { 1 } {
            let result = run(harness, &self.case, RunPurpose::Replay(0), &self.workarounds, false)?;
            if let Some(failure) = result.failure {
                let index = failure.executed.last().and_then(|one| one.index).unwrap_or(usize::MAX);
                let is_reached = index >= self.blamed;
                let status =
                    if is_reached { PreviousStatus::StillThere } else { PreviousStatus::Unknown };
                return Ok((status, Some(failure)));
            }
            // A driver that now refuses at a limit keeps the later operations from being made. Any
            // other refusal before the blamed one leaves the bug untried.
            let is_fix = |one: &Executed| {
                let is_due = one.context.obstacle.is_some() || one.index >= Some(self.blamed);
                one.was_refused && one.expectation.may_succeed && is_due
            };
            let is_all_made =
                result.executed.len() >= operations.len() || result.executed.iter().any(is_fix);
            if !is_all_made || !result.absent.is_empty() || !operations.iter().all(is_asked) {
                return Ok((PreviousStatus::Unknown, None));
            }
        }
        Ok((PreviousStatus::Fixed, None))
    }
}
