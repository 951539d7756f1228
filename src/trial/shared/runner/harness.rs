//! What all the runs of one trial share.

use std::sync::Arc;

use super::result::{Failure, SeenFailure};
use crate::error::Result;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::fixture::{Fixture, Room};
use crate::trial::shared::image::oracle::{Oracle, StartState};
use crate::trial::shared::model::requirements::{Absence, Requirements};
use crate::trial::shared::model::symptom::Discrepancy;
use crate::trial::shared::system::SystemUnderTest;

/// `S` is named only where a part of the trial needs more than the trait.
pub struct Harness<S: ?Sized = dyn SystemUnderTest> {
    pub system: Arc<S>,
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

impl<S: ?Sized> Clone for Harness<S> {
    fn clone(&self) -> Self {
        self.with_system(self.system.clone())
    }
}

impl<S: ?Sized> Harness<S> {
    fn with_system<T: ?Sized>(&self, system: Arc<T>) -> Harness<T> {
        let Self { requirements, oracle, empty, .. } = self;
        Harness {
            system,
            requirements: requirements.clone(),
            oracle: oracle.clone(),
            empty: empty.clone(),
        }
    }
}

impl<S: SystemUnderTest + 'static> Harness<S> {
    /// The form that the runner and the search take.
    pub fn general(&self) -> Harness {
        self.with_system(self.system.clone() as _)
    }
}

impl<S: SystemUnderTest + ?Sized> Harness<S> {
    pub fn is_stopped(&self) -> bool {
        self.system.is_stopped()
    }

    /// None for a fixture that cannot be made.
    pub fn start_state(&self, fixture: &Fixture) -> Result<Option<Arc<StartState>>> {
        match &self.oracle {
            Some(oracle) => oracle.start_state(fixture),
            None => Ok((*fixture == Fixture::default()).then(|| self.empty.clone())),
        }
    }

    /// The same with a correct system in the place of the one under test, if there is any.
    pub fn with_reference(&self) -> Option<Harness> {
        Some(self.with_system(self.system.reference(self.oracle.as_ref()?.format())?))
    }

    pub fn seen(&self, failure: &Failure) -> SeenFailure {
        let last = &failure.executed[failure.executed.len() - 1].operation;
        let shown = failure.check.as_ref().unwrap_or(last);
        let command = self.system.spell(shown, Some(failure.symptom()));
        let Discrepancy { expected, actual, .. } = &failure.discrepancy;
        let summary = format!("{command} (expected: {expected}; actual: {actual})");
        SeenFailure { case: failure.case(), summary }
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
        let of_start = start.most_image_len.map(|len| (self.system.image_name(), len));
        of_start.or(self.requirements.image_limit.as_ref().map(|(name, len)| (&name[..], *len)))
    }
}
