//! Running variations of one failing case, within a budget.

use foldhash::HashSet;

use crate::error::Result;
use crate::trial::shared::case::Case;
use crate::trial::shared::model::condition::Context;
use crate::trial::shared::model::symptom::Symptom;
use crate::trial::shared::runner::{Failure, Harness, RunPurpose, RunResult, Workarounds, run};

/// What a run that hangs adds to [`Case::cost`].
const COST_OF_A_HANG: u64 = 3000;

/// What runs add to the totals of a trial.
#[derive(Default)]
pub struct Tally {
    pub runs: u64,
    pub calls: u64,
    pub passes: Vec<Context>,
}

pub struct Experiments<'a> {
    pub harness: &'a Harness,
    pub workarounds: Workarounds,
    tried: HashSet<Case>,
    /// In the units of [`Case::cost`].
    budget: u64,
    pub tally: Tally,
}

impl<'a> Experiments<'a> {
    pub fn new(harness: &'a Harness, workarounds: &Workarounds, failure: &Failure) -> Self {
        let mut workarounds = workarounds.clone();
        if *failure.symptom() == Symptom::Hang {
            workarounds.hanging.push(failure.showing_call());
        }
        Self { harness, workarounds, tried: HashSet::default(), budget: 0, tally: Tally::default() }
    }

    /// Begins a stage, in which a case may be run again.
    pub fn allow(&mut self, budget: u64) {
        self.budget = budget;
        self.tried.clear();
    }

    pub fn is_spent(&self) -> bool {
        self.budget == 0
    }

    /// None if the case has been tried, or the budget is spent.
    pub fn run_new(&mut self, case: &Case) -> Result<Option<RunResult>> {
        if self.is_spent() || !self.tried.insert(case.clone()) {
            return Ok(None);
        }
        self.run(case).map(Some)
    }

    /// Runs a case whatever is left of the budget.
    pub fn run(&mut self, case: &Case) -> Result<RunResult> {
        let mut result = run(self.harness, case, RunPurpose::Shrink, &self.workarounds, false)?;
        let hangs =
            result.failure.as_ref().is_some_and(|failure| *failure.symptom() == Symptom::Hang);
        let cost = self.harness.system.cost(case) + COST_OF_A_HANG * u64::from(hangs);
        self.budget = self.budget.saturating_sub(cost);
        self.tally.runs += u64::from(result.calls > 0);
        self.tally.calls += result.calls;
        self.tally.passes.append(&mut result.passes);
        Ok(result)
    }
}
