//! How far a trial has come.

use std::fmt;

use crate::text::count;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Calls,
    PreviousBugs,
    Limits,
    EdgeCases,
    AtLimits,
    Sequences,
    Threads,
    Everyday,
}

/// A running trial's state. It displays as one line.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub(super) phase: Phase,
    pub(super) fraction: f64,
    pub(super) calls: u64,
    pub(super) bugs: usize,
}

impl Progress {
    /// What the trial is doing, such as `edge cases`.
    pub fn phase(&self) -> &'static str {
        match self.phase {
            Phase::Calls => "which calls are implemented",
            Phase::PreviousBugs => "the last run's bugs",
            Phase::Limits => "limits",
            Phase::EdgeCases => "edge cases",
            Phase::AtLimits => "calls at the limits",
            Phase::Sequences => "random sequences",
            Phase::Threads => "threads",
            Phase::Everyday => "everyday commands",
        }
    }

    /// How much of that phase is done, from 0 to 1.
    pub fn fraction(&self) -> f64 {
        self.fraction
    }
}

impl fmt::Display for Progress {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [calls, failures] =
            [count(self.calls, "call"), count(self.bugs as u64, "distinct failure")];
        write!(out, "{} ({calls} and {failures} so far)", self.phase())
    }
}
