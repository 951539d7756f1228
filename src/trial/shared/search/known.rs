//! The bugs found so far: what they explain, and how later runs get past them.

use std::collections::BTreeMap;

use super::confirm::Confirmed;
use super::facts::{Facts, family, is_spoiled_by};
use super::isolate::Isolated;
use super::keys::{share_a_kernel_function, share_a_key};
use super::passes::Passes;
use crate::format::Call;
use crate::trial::shared::model::Obstacle;
use crate::trial::shared::model::condition::Condition::{self, *};
use crate::trial::shared::model::condition::{Conditions, Context};
use crate::trial::shared::model::limit::Limit;
use crate::trial::shared::model::symptom::{Class, Mismatch, Symptom};
use crate::trial::shared::runner::{Failure, Trigger, Waiver, Workarounds};

/// A call is left out once it has answered this often that it is not implemented, and has never
/// worked.
const REFUSALS_TO_GIVE_UP: u32 = 6;

/// What holds for the plainest create, write or removal, so that no case can avoid it.
const PLAIN: [Condition; 10] = [
    FromEmpty,
    Grows,
    NewBlocks,
    EmptyDisk,
    EmptyDirectory,
    OtherEntry,
    OfFile,
    OfDirectory,
    InRoot,
    InSubdirectory,
];

/// A failure with its trigger, which is worked out again as more calls go well.
#[derive(Clone)]
pub struct KnownFailure {
    pub isolated: Isolated,
    trigger: Trigger,
    is_reliable: bool,
}

pub struct KnownBug {
    /// The failure that is reported.
    pub main: KnownFailure,
    pub confirmed: Confirmed,
    /// Others that are taken to have the same cause.
    pub variants: Vec<KnownFailure>,
    /// As they were known when it was found.
    pub limits: Vec<Limit>,
    /// How many bugs were found before it.
    pub order: usize,
}

#[derive(Default)]
pub struct KnownBugs {
    has_oracle: bool,
    pub bugs: Vec<KnownBug>,
    /// The bugs that had passed for limits. Later runs do not check what those spoil, and so cannot
    /// meet them again.
    waived_bugs: Vec<KnownBug>,
    waived_past: BTreeMap<Waiver, u64>,
    /// Failures that get no report. Others like them are not looked into.
    pub left_out: Vec<Failure>,
    /// The summaries of the failures that would not happen again.
    pub unrepeated: Vec<String>,
    /// How many failures chalkfs's own filesystem has too.
    pub dismissed: u64,
    pub passes: Passes,
    /// How often each call has answered that it is not implemented.
    pub absent: BTreeMap<Call, u32>,
}

/// The check to leave out, for a bug that cannot be avoided and does no further harm.
fn waiver_for(isolated: &Isolated) -> Option<Waiver> {
    let failure = &isolated.failure;
    let call = failure.context.call;
    if *failure.symptom() == Symptom::ImageGrows && failure.start.most_image_len.is_none() {
        return if failure.context.obstacle.is_some() { Some(Waiver::ImageSize) } else { None };
    } else if call == Call::Close && failure.symptom().class() == Class::Refusal {
        return Some(Waiver::Closes);
    } else if failure.context.obstacle.is_some()
        || !Conditions::of(PLAIN).includes(failure.context.conditions)
    {
        return None;
    }
    let is_needed = matches!(call, Call::Create | Call::Mkdir | Call::Write);
    match (failure.check.as_ref()?.call(), failure.symptom().mismatch()) {
        (_, Some(Mismatch::Extra | Mismatch::Names))
            if matches!(call, Call::Unlink | Call::Rmdir) =>
        {
            Some(Waiver::RemovedNames)
        }
        (Call::Stat, Some(Mismatch::TooLong | Mismatch::TooShort)) if is_needed => {
            Some(Waiver::Sizes)
        }
        _ if *failure.symptom() == Symptom::OtherFileChanged => None,
        (Call::Readdir, _) if is_needed => Some(Waiver::Listings),
        (Call::Read, _) if is_needed => Some(Waiver::Contents),
        _ => None,
    }
}

impl KnownFailure {
    /// Whether runs can go on past it, so that it explains only failures like itself.
    fn is_tolerated(&self) -> bool {
        self.isolated.failure.symptom().is_harmless() || waiver_for(&self.isolated).is_some()
    }

    /// Its trigger has always led to a failure, and that failure hides or spoils what comes after.
    fn is_decisive(&self) -> bool {
        self.is_reliable && !self.is_tolerated()
    }

    pub fn facts(&self) -> Facts {
        Facts::of(&self.isolated, self.is_decisive().then_some(self.trigger))
    }

    /// Whether it shows that the other's obstacle is beside the point.
    fn is_plainer_than(&self, other: &Self) -> bool {
        let [own, others] = [self, other].map(|known| known.isolated.failure.context);
        own.obstacle.is_none()
            && others.obstacle.is_some()
            && self.is_reliable
            && self.trigger.matches(&Context { obstacle: None, ..others })
    }

    /// Whether a failure is so like this one that it need not be shrunk.
    fn explains(&self, failure: &Failure) -> bool {
        let symptoms = &self.isolated.symptoms;
        let is_decisive = self.is_decisive();
        if share_a_kernel_function(&self.isolated.failure, failure) {
            return true;
        } else if is_decisive && self.trigger.call.is_none() {
            let contexts = failure.executed.iter().map(|one| one.context).chain([failure.context]);
            return is_spoiled_by(&self.trigger, failure.symptom(), contexts);
        }
        let is_alike = symptoms.contains(failure.symptom())
            || is_decisive && symptoms.iter().any(|one| one.may_share_cause(failure.symptom()));
        is_alike && failure.contexts().any(|context| self.trigger.matches(&context))
    }

    /// A call of the same family goes wrong in the same way, with all that is unusual about this one.
    fn resembles(&self, failure: &Failure) -> bool {
        let own = self.isolated.failure.context;
        let unusual = self.isolated.named.filter(Condition::is_unusual);
        let is_alike = |own: &Symptom| match (own, failure.symptom()) {
            (Symptom::Damage(own), Symptom::Damage(others)) => {
                own.iter().any(|code| others.contains(code))
            }
            (own, other) => own == other,
        };
        self.isolated.symptoms.iter().any(is_alike)
            && failure.contexts().any(|context| {
                (family(context.call), context.obstacle) == (family(own.call), own.obstacle)
                    && context.conditions.includes(unusual)
            })
    }
}

impl KnownBug {
    pub fn failures(&self) -> impl Iterator<Item = &KnownFailure> {
        [&self.main].into_iter().chain(&self.variants)
    }

    fn failures_mut(&mut self) -> impl Iterator<Item = &mut KnownFailure> {
        [&mut self.main].into_iter().chain(&mut self.variants)
    }

    /// Only a variant that looks like the main failure counts: a chain of others would join any two bugs.
    fn has_cause_of(&self, known: &KnownFailure) -> bool {
        let look = |known: &KnownFailure| {
            let failure = &known.isolated.failure;
            (family(failure.context.call), failure.symptom().clone())
        };
        let mut alike = self.failures().filter(|own| look(own) == look(&self.main));
        let facts = known.facts();
        alike.any(|own| share_a_key(&own.facts(), &facts))
    }

    pub fn is_direct(&self) -> bool {
        self.confirmed.replay.executed.iter().any(|one| one.operation.is_direct())
    }
}

impl KnownBugs {
    pub fn new(has_oracle: bool) -> Self {
        Self { has_oracle, ..Self::default() }
    }

    pub fn failures(&self) -> impl Iterator<Item = &KnownFailure> {
        self.bugs.iter().flat_map(KnownBug::failures)
    }

    /// In the order in which they were found. Some may yet be merged.
    pub fn found_so_far(&self) -> Vec<&KnownBug> {
        let mut all: Vec<&KnownBug> = self.bugs.iter().chain(&self.waived_bugs).collect();
        all.sort_by_key(|bug| bug.order);
        all
    }

    fn with_trigger(&self, mut isolated: Isolated) -> KnownFailure {
        isolated.rule_out_blocks(&self.passes);
        let (trigger, is_reliable) = isolated.trigger(&self.passes, self.has_oracle);
        KnownFailure { isolated, trigger, is_reliable }
    }

    /// Narrows the triggers that calls which went well have refuted.
    pub fn update_triggers(&mut self) {
        let failures = self.bugs.iter_mut().flat_map(KnownBug::failures_mut);
        for known in
            failures.filter(|known| known.is_reliable && self.passes.refute(&known.trigger))
        {
            (known.trigger, known.is_reliable) =
                known.isolated.trigger(&self.passes, self.has_oracle);
        }
    }

    pub fn explains(&self, failure: &Failure) -> bool {
        let is_same = |other: &Failure| {
            (other.context, other.symptom()) == (failure.context, failure.symptom())
        };
        self.failures().any(|known| known.explains(failure)) || self.left_out.iter().any(is_same)
    }

    /// Returns whether a known bug explains a shrunk failure. If so, that bug learns how the failure
    /// looked at first, and the next one like it need not be shrunk.
    pub fn absorb(&mut self, shrunk: &Isolated) -> bool {
        let is_known = self.explains(&shrunk.failure);
        let failures = self.bugs.iter_mut().flat_map(KnownBug::failures_mut);
        let mut own = failures
            .filter(|known| known.isolated.failure.context.call == shrunk.failure.context.call);
        if let Some(known) = own.find(|known| known.explains(&shrunk.failure)) {
            known.isolated.symptoms.extend(shrunk.symptoms.iter().cloned());
        }
        is_known
    }

    /// A looser test, for random sequences. Those meet a known bug in ever new ways.
    pub fn has_one_like(&self, failure: &Failure) -> bool {
        self.failures().any(|known| known.resembles(failure))
    }

    /// Adds a failure to the bug that has its cause. It is given back if there is none, or if it
    /// would make the better report.
    pub fn add_variant(&mut self, isolated: Isolated) -> Option<Isolated> {
        let known = self.with_trigger(isolated);
        let takes_it =
            |bug: &&mut KnownBug| bug.has_cause_of(&known) && !known.is_plainer_than(&bug.main);
        let Some(bug) = self.bugs.iter_mut().find(takes_it) else {
            return Some(known.isolated);
        };
        bug.variants.push(known);
        None
    }

    pub fn add_bug(&mut self, isolated: Isolated, confirmed: Confirmed, limits: &[Limit]) {
        self.bugs.push(KnownBug {
            main: self.with_trigger(isolated),
            confirmed,
            variants: Vec::new(),
            limits: limits.into(),
            order: self.bugs.len() + self.waived_bugs.len(),
        });
    }

    pub fn has_bug_at(&self, obstacle: Obstacle) -> bool {
        self.bugs.iter().any(|bug| bug.main.isolated.failure.context.obstacle == Some(obstacle))
    }

    /// From now on, these checks are left out past `amount`, and the bugs at the obstacle explain
    /// nothing.
    pub fn waive_past(&mut self, obstacle: Obstacle, waivers: &[Waiver], amount: u64) {
        for waiver in waivers {
            self.waived_past
                .entry(*waiver)
                .and_modify(|most| *most = amount.min(*most))
                .or_insert(amount);
        }
        let is_there =
            |bug: &mut KnownBug| bug.main.isolated.failure.context.obstacle == Some(obstacle);
        self.waived_bugs.extend(self.bugs.extract_if(.., is_there));
    }

    /// Takes out the variants that were merged by a trigger which has since been refuted.
    pub fn take_strays(&mut self) -> Vec<Isolated> {
        let mut strays = Vec::new();
        for bug in &mut self.bugs {
            for known in std::mem::take(&mut bug.variants) {
                if bug.has_cause_of(&known) {
                    bug.variants.push(known)
                } else {
                    strays.push(known.isolated)
                }
            }
        }
        strays
    }

    /// Joins each bug to an earlier one that a later variant has shown to have its cause.
    pub fn merge(&mut self) {
        for bug in std::mem::take(&mut self.bugs) {
            let is_the_same = |earlier: &&mut KnownBug| earlier.has_cause_of(&bug.main);
            match self.bugs.iter_mut().find(is_the_same) {
                Some(earlier) => {
                    let is_plainer = bug.main.is_plainer_than(&earlier.main);
                    let other = if is_plainer { std::mem::replace(earlier, bug) } else { bug };
                    earlier.variants.extend([other.main].into_iter().chain(other.variants));
                }
                None => self.bugs.push(bug),
            }
        }
        self.bugs.append(&mut self.waived_bugs);
    }

    pub fn has_given_up_on(&self, call: Call) -> bool {
        self.absent.get(&call).is_some_and(|times| *times >= REFUSALS_TO_GIVE_UP)
            && !self.passes.has_worked(call)
    }

    pub fn workarounds(&self) -> Workarounds {
        let mut all =
            Workarounds { waived_past: self.waived_past.clone(), ..Workarounds::default() };
        for known in self.failures() {
            let failure = &known.isolated.failure;
            let (context, symptom) = (failure.context, failure.symptom());
            all.waivers.extend(waiver_for(&known.isolated));
            if let Symptom::Damage(codes) = symptom
                && symptom.is_harmless()
                && context.obstacle.is_none()
            {
                all.tolerated.extend(codes.iter().map(|code| (context.call, *code)));
            }
            if *symptom == Symptom::Hang {
                all.hanging.push(failure.showing_call());
            }
            if known.is_decisive() {
                all.avoided.push(known.trigger);
                // Without an oracle, an edge case makes its own fixture, and would seldom get past these.
                let is_costly = known.trigger.call.is_none() || symptom.class() == Class::Death;
                if *symptom == Symptom::Hang || is_costly && !self.has_oracle {
                    all.always_avoided.push(known.trigger);
                }
            }
        }
        all.absent =
            self.absent.keys().copied().filter(|call| self.has_given_up_on(*call)).collect();
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trial::shared::case::operation::Operation;
    use crate::trial::shared::search::testing::isolated;

    fn seen_by_stat(call: Call, conditions: &[Condition], mismatch: Mismatch) -> Isolated {
        let mut isolated = isolated(call, None, conditions, Symptom::WrongAnswer(mismatch));
        isolated.failure.check = Some(Operation::Stat("/f".into()));
        isolated
    }

    #[test]
    fn a_long_path_is_reported_in_place_of_the_long_name_that_made_one() {
        let known = KnownBugs::new(true);
        let too_long = Some(crate::trial::shared::model::Obstacle::NameTooLong);
        let name = known.with_trigger(isolated(Call::Stat, too_long, &[LongPath], Symptom::Hang));
        let path =
            |condition| known.with_trigger(isolated(Call::Stat, None, &[condition], Symptom::Hang));
        assert!(path(LongPath).is_plainer_than(&name) && !path(OddName).is_plainer_than(&name));
    }

    #[test]
    fn only_a_bug_that_no_case_can_avoid_is_waived() {
        let waiver =
            |call, conditions, mismatch| waiver_for(&seen_by_stat(call, conditions, mismatch));
        assert_eq!(waiver(Call::Create, &[], Mismatch::TooLong), Some(Waiver::Sizes));
        assert_eq!(waiver(Call::Unlink, &[], Mismatch::Extra), Some(Waiver::RemovedNames));
        assert_eq!(waiver(Call::Write, &[Overwrites], Mismatch::TooLong), None);
        assert_eq!(waiver(Call::Truncate, &[], Mismatch::TooLong), None);
    }
}
