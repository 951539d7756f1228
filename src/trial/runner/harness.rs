//! What all the runs of one trial share.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::error::Result;
use crate::trial::case::Case;
use crate::trial::driver::instance::Launcher;
use crate::trial::fixture::{Fixture, Room};
use crate::trial::oracle::{Oracle, StartState};
use crate::trial::requirements::{Absence, Requirements};

#[derive(Clone)]
pub struct Harness {
    pub launcher: Launcher,
    pub requirements: Requirements,
    pub oracle: Option<Arc<dyn Oracle>>,
    /// The state from which a driver without an oracle always starts.
    pub empty: Arc<StartState>,
}

/// Why a case is run. It decides what is left out, and what is checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunPurpose {
    /// Makes nearly every call, even one that a known bug may spoil.
    EdgeCase,
    /// Leaves out the calls that a known bug would spoil.
    Explore,
    /// The same, and ends at the first refusal, which is always allowed.
    Measure,
    /// Makes every call, and adds no remount at the end.
    Shrink,
    /// Makes just the calls of a report. It keeps the image from before the one with this index.
    Replay(usize),
}

impl Harness {
    pub fn is_stopped(&self) -> bool {
        self.launcher.is_stopped.load(SeqCst)
    }

    /// None for a fixture that cannot be made.
    pub fn start_state(&self, fixture: &Fixture) -> Result<Option<Arc<StartState>>> {
        match &self.oracle {
            Some(oracle) => oracle.start_state(fixture),
            None => Ok((*fixture == Fixture::default()).then(|| self.empty.clone())),
        }
    }

    /// The same with chalkfs's own filesystem in the place of the driver. None without a format, and
    /// if the driver is that filesystem: its own bugs must not pass for right answers.
    pub fn with_own_filesystem(&self) -> Option<Self> {
        let mut own = self.clone();
        own.launcher.own_format = Some(self.oracle.as_ref()?.format());
        own.launcher.can_trace = false;
        (!self.launcher.command.is_ours).then_some(own)
    }

    /// The same for the calls that a user makes, whether or not the handout asks for them.
    pub fn with_unassigned_calls(&self) -> Self {
        let mut harness = self.clone();
        let Requirements { calls, unassigned, absent, .. } = &self.requirements;
        let refused = absent.iter().filter(|(_, absence)| *absence != Absence::NoEffect);
        let served = unassigned.iter().filter(|call| self.requirements.absence(**call).is_none());
        let more = served.chain(refused.map(|(call, _)| call));
        harness.requirements.calls = calls.iter().chain(more).copied().collect();
        harness
    }

    /// Whether fixtures come as images, so that a case needs no calls to make them.
    pub fn makes_fixtures(&self) -> bool {
        self.oracle.as_ref().is_some_and(|oracle| oracle.makes(&Fixture::default()))
    }

    /// The case as this driver can run it. Calls can neither scatter blocks nor leave an exact
    /// number free.
    pub fn adapt(&self, case: Case) -> Option<Case> {
        let fixture = &case.fixture;
        if self.oracle.as_ref().is_some_and(|oracle| oracle.makes(fixture)) {
            return Some(case);
        }
        (fixture.scatter.is_none() && fixture.room == Room::Plenty).then(|| case.made_by_calls())
    }

    /// The file that must not grow past a length, and that length.
    pub fn image_limit<'a>(&'a self, start: &StartState) -> Option<(&'a str, u64)> {
        let of_start = start.most_image_len.map(|len| (self.launcher.command.image_name, len));
        of_start.or(self.requirements.image_limit.as_ref().map(|(name, len)| (&name[..], *len)))
    }
}
