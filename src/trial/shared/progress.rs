//! How far a trial has come.

use std::fmt;

use crate::text::count;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Build,
    Layout,
    Calls,
    PreviousBugs,
    Limits,
    EdgeCases,
    AtLimits,
    Sequences,
    Threads,
    Everyday,
    FullDisk,
    Kills,
}

/// A running trial's state. It displays as one line.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub(in crate::trial) phase: Phase,
    pub(in crate::trial) fraction: f64,
    pub(in crate::trial) calls: u64,
    pub(in crate::trial) bugs: usize,
}

impl Progress {
    /// What the trial is doing, such as `edge cases`.
    pub fn phase(&self) -> &'static str {
        match self.phase {
            Phase::Build => "the build",
            Phase::Layout => "what the kernel has",
            Phase::FullDisk => "a full disk",
            Phase::Kills => "kills during writes",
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

    /// False while a kernel is being built and booted for the first time.
    #[cfg(feature = "mount")]
    pub(crate) fn has_started(&self) -> bool {
        self.phase != Phase::Build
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
