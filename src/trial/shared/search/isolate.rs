//! Finding the conditions that a shrunk failure needs.
//!
//! 1. Run the case with one thing changed at a time: a number, a name, an earlier operation.
//! 2. A condition may be needed only if it held in every variation that failed.
//! 3. Each variation that went well lacks some of those. Name the rarest of them, unless it
//!    already lacks one that is named. Unusual conditions are taken first, and then the
//!    variations that differ least. At a limit, only unusual ones are named.
//!
//! So a title names only conditions without which the bug was seen to go away.

use super::experiment::Experiments;
use super::passes::Passes;
use super::variations;
use crate::error::Result;
use crate::format::Call;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::fixture::Room;
use crate::trial::shared::case::operation::{Operation, Route};
use crate::trial::shared::model::Obstacle;
use crate::trial::shared::model::condition::{BlockSet, Condition, Conditions, Context};
use crate::trial::shared::model::conditions_of::directory_of;
use crate::trial::shared::model::requirements::PAGE;
use crate::trial::shared::model::symptom::{Mismatch, Symptom};
use crate::trial::shared::runner::{Executed, Failure, Trigger};

const BUDGET: u64 = 12_000;
/// How many of the operations before the blamed one, and of the fixture's items, are left out one
/// at a time.
const MOST_LEFT_OUT: usize = 6;

/// A shrunk failure, and what is known of its cause.
#[derive(Clone, Debug)]
pub struct Isolated {
    pub failure: Failure,
    /// The conditions that held whenever it failed.
    pub needed: Conditions,
    /// Those among them without which it was seen to go away.
    pub named: Conditions,
    /// The same goes for its obstacle.
    pub names_obstacle: bool,
    /// It went away when the directories on its way no longer started at these blocks.
    pub directory_blocks: BlockSet,
    /// How it has shown, before shrinking too.
    pub symptoms: Vec<Symptom>,
    /// Such as `find at sfs.c:12`, if gdb or a sanitizer has shown where it crashes.
    pub crash_line: Option<String>,
    /// A kernel has refused the blamed call, and has left something behind that a later call met.
    pub is_of_cleanup: bool,
}

impl Isolated {
    /// Steps 2 and 3.
    pub fn new(failure: Failure, failing: &[Context], passing: &[Context]) -> Self {
        let own = failure.context;
        let needed =
            failing.iter().fold(own.conditions, |all, one| all.intersection(one.conditions));
        let (at_obstacle, without): (Vec<&Context>, Vec<&Context>) =
            passing.iter().partition(|one| one.obstacle == own.obstacle);
        let mut lacking: Vec<Conditions> =
            at_obstacle.iter().map(|one| needed.without(one.conditions)).collect();
        let blocks =
            failing.iter().fold(own.directory_blocks, |all, one| all & one.directory_blocks);
        let blocks = passing.iter().fold(blocks, |all, one| all & !one.directory_blocks);
        let needs_block = blocks != 0 && lacking.iter().any(|one| one.is_empty());
        lacking.sort_by_key(|one| one.iter().count());
        let mut named = needed.filter(Condition::is_mode);
        let unusual = lacking.iter().map(|one| one.filter(Condition::is_unusual));
        let is_at_limit = own.obstacle.is_some_and(Obstacle::is_limit);
        let others: &[Conditions] = if is_at_limit { &[] } else { &lacking };
        if !needs_block {
            for lacking in unusual.chain(others.iter().copied()) {
                if lacking.intersection(named).is_empty() {
                    named = named.union(Conditions::of(lacking.iter().take(1)));
                }
            }
        }
        // These are about a refusal, which there would not be without the obstacle.
        let is_about_refusal =
            matches!(failure.symptom(), Symptom::Accepted | Symptom::WrongErrno(_) | Symptom::Leak);
        Self {
            crash_line: None,
            is_of_cleanup: false,
            names_obstacle: own.obstacle.is_some() && (is_about_refusal || !without.is_empty()),
            directory_blocks: if needs_block { blocks } else { 0 },
            symptoms: vec![failure.symptom().clone()],
            failure,
            needed,
            named,
        }
    }

    /// Leaves the blocks at which the same call has never gone well.
    pub fn rule_out_blocks(&mut self, passes: &Passes) {
        // A search in the wrong directory can be right by chance.
        let is_telling =
            |pass: &&Context| pass.obstacle.is_none() && !pass.conditions.has(Condition::SameName);
        let sound = passes.of(self.failure.context.call).filter(is_telling);
        self.directory_blocks &= !sound.fold(0, |all, pass| all | pass.directory_blocks);
    }

    /// The one block at which a directory must not start.
    pub fn directory_block(&self) -> Option<u32> {
        self.directory_blocks.is_power_of_two().then(|| self.directory_blocks.ilog2())
    }

    /// If an earlier operation has passed a limit, the one that failed only met what that left behind.
    pub fn blame_overrun(&mut self) {
        let failure = &self.failure;
        let is_overrun = |one: &Executed| one.context.obstacle.is_some_and(Obstacle::is_limit);
        let overrun = failure.executed[..failure.blamed].iter().position(is_overrun);
        if let Some(at) = overrun
            && failure.context.obstacle.is_none()
            && !failure.symptom().is_harmless()
        {
            self.blame(at);
        }
    }

    /// Blames an earlier operation for the obstacle that it met.
    pub fn blame(&mut self, at: usize) {
        let failure = &mut self.failure;
        self.named = self.named.filter(Condition::is_mode);
        let context = failure.executed[at].context;
        (failure.blamed, self.names_obstacle, self.needed) = (at, true, self.named);
        failure.context = Context { conditions: context.conditions.union(self.named), ..context };
    }

    /// The conditions under which any call can go wrong, for the bugs that are of that kind.
    fn conditions_of_any_call(&self, has_oracle: bool) -> Option<Conditions> {
        let failure = &self.failure;
        let of_the_name = self.named.filter(Condition::is_of_the_name);
        let is_corruption = match failure.symptom().mismatch() {
            Some(mismatch) => matches!(mismatch, Mismatch::Bytes | Mismatch::Missing),
            None => matches!(failure.symptom(), Symptom::OtherFileChanged | Symptom::Crash(..)),
        };
        if failure.context.call == Call::Stat && !of_the_name.is_empty()
            || self.directory_block().is_some()
        {
            // Every call looks a name up.
            Some(of_the_name)
        } else if failure.blamed().operation == Operation::Remount && failure.needs_remount() {
            Some(Conditions::default())
        } else {
            // Once a block has two owners, either can spoil the other. An oracle sees that at once.
            let shares_blocks =
                !has_oracle && is_corruption && self.named.has(Condition::FreedBlocks);
            shares_blocks.then(|| Conditions::of([Condition::FreedBlocks]))
        }
    }

    /// The calls that set it off, and whether they always do. The trigger starts from the named
    /// conditions, and takes more of the needed ones for as long as calls that went well match it.
    pub fn trigger(&self, passes: &Passes, has_oracle: bool) -> (Trigger, bool) {
        let Context { call, obstacle, .. } = self.failure.context;
        let directory_block = self.directory_block();
        let named = Trigger { call: Some(call), obstacle, conditions: self.named, directory_block };
        let modes = self.named.filter(Condition::is_mode);
        // An overrun shows wherever it happens to land.
        if obstacle == Some(Obstacle::NameTooLong)
            || !has_oracle && obstacle.is_some_and(Obstacle::is_limit)
        {
            return (Trigger { call: None, conditions: modes, ..named }, true);
        } else if let Some(conditions) = self.conditions_of_any_call(has_oracle) {
            let conditions = conditions.union(modes);
            return (Trigger { call: None, obstacle: None, conditions, ..named }, true);
        }
        let mut trigger = named;
        while passes.refute(&trigger) {
            let with = |one| Trigger {
                conditions: trigger.conditions.union(Conditions::of([one])),
                ..trigger
            };
            let matched =
                |trigger: &Trigger| passes.of(call).filter(|one| trigger.matches(one)).count();
            let more = self.needed.without(trigger.conditions).iter().map(with);
            match more.min_by_key(matched).filter(|next| matched(next) < matched(&trigger)) {
                Some(next) => trigger = next,
                None => return (trigger, false),
            }
        }
        (trigger, true)
    }
}

/// Step 1.
pub fn isolate(experiments: &mut Experiments, failure: Failure) -> Result<Isolated> {
    let (mut failing, mut passing) = (Vec::new(), Vec::new());
    let own = failure.context;
    experiments.allow(if failure.needs_whole_case() { 0 } else { BUDGET });
    for case in cases(experiments, &failure).into_iter().filter(|case| *case != failure.case()) {
        let Some(result) = experiments.run_new(&case)? else { continue };
        let kind = |one: &Operation| (one.call(), *one == Operation::Remount);
        let counterpart =
            case.operations.iter().rposition(|one| kind(one) == kind(&failure.blamed().operation));
        let is_counterpart = |one: &&Executed| one.index == counterpart;
        if let Some(other) = result.failure {
            // With an unusual condition more, it may have met another bug.
            let is_alike = is_counterpart(&other.blamed())
                && own.conditions.includes(other.context.conditions.filter(Condition::is_unusual))
                && other.symptom().class() == failure.symptom().class();
            if is_alike {
                failing.push(other.context);
            }
            continue;
        }
        // If the blamed operation no longer applies, the run says nothing about it.
        let counterpart = result.executed.iter().find(is_counterpart);
        let modes = own.conditions.intersection(Conditions::of([Condition::ThenRemount]));
        passing.extend(
            counterpart.map(|one| Context {
                conditions: one.context.conditions.union(modes),
                ..one.context
            }),
        );
    }
    let mut isolated = Isolated::new(failure, &failing, &passing);
    isolated.blame_overrun();
    // The image has room, but none that the call can use. Shrinking has tried it with plenty.
    let context = &mut isolated.failure.context;
    if isolated.failure.fixture.room != Room::Plenty
        && context.obstacle.is_none()
        && !passing.is_empty()
    {
        (context.obstacle, isolated.names_obstacle) = (Some(Obstacle::DiskFull), true);
    }
    Ok(isolated)
}

/// With the blamed write made to append, and to overwrite.
fn with_other_offsets(failure: &Failure) -> Vec<Case> {
    let Operation::Write { path, data, route: Route::Cached | Route::Direct, .. } =
        &failure.blamed().operation
    else {
        return Vec::new();
    };
    let size = failure.model_before(failure.blamed).size(path);
    let at = |offset| {
        failure
            .case()
            .changed(|case| case.operations[failure.blamed] = Operation::write(path, offset, *data))
    };
    vec![at(size), at(size.saturating_sub(data.len))]
}

/// The cheapest and most telling come first, as the budget may not last for all.
fn cases(experiments: &Experiments, failure: &Failure) -> Vec<Case> {
    let harness = experiments.harness;
    let requirements = &harness.requirements;
    let case = failure.case();
    let operation = &failure.blamed().operation;
    let path = operation.path();
    let without_operation = |at: usize| case.changed(|case| drop(case.operations.remove(at)));
    let without_item = |at: usize| variations::without_items(&case, |own, _| own == at);
    let block = requirements.block;
    let near = |old: u64| vec![1, old.saturating_sub(1), old + 1, old + block, 0, old + PAGE + 7];
    let directory = directory_of(operation);
    let as_fixture = harness.makes_fixtures();

    let mut cases = vec![variations::only_about(&case, &operation.paths())];
    cases.extend(with_other_offsets(failure));
    cases.extend(variations::plainer(&case));
    cases.extend(variations::with_plain_names(&case, path, requirements));
    cases.push(variations::with_letters_for_names(&case, requirements));
    cases.extend((0..failure.blamed).rev().take(MOST_LEFT_OUT).map(without_operation));
    cases.extend((0..case.fixture.items.len()).rev().take(MOST_LEFT_OUT).map(without_item));
    cases.extend(variations::shallower(&case, path));
    cases.push(variations::with_neighbour(&case, "/", requirements, as_fixture));
    cases.push(variations::with_neighbour(&case, directory, requirements, as_fixture));
    cases.extend(variations::with_linked_numbers(&case, near));
    cases.extend(variations::with_other_numbers(&case, 4, near));
    if requirements.has_directories && requirements.root_holds_files {
        cases.push(variations::in_subdirectory(&case, as_fixture));
    }
    cases
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trial::shared::model::condition::Condition::*;
    use crate::trial::shared::search::testing::{context, executed, failure};

    fn write(conditions: &[Condition]) -> Context {
        context(Call::Write, None, conditions)
    }

    fn crash(conditions: &[Condition]) -> Failure {
        failure(Call::Write, None, conditions, Symptom::Hang)
    }

    #[test]
    fn a_condition_that_was_never_varied_is_not_named() {
        let isolated = Isolated::new(crash(&[SameName, Overwrites]), &[], &[write(&[SameName])]);
        assert_eq!(isolated.named, Conditions::of([Overwrites]));
    }

    #[test]
    fn a_condition_without_which_it_still_fails_is_not_named() {
        let all = [JustOver, NewBlocks];
        let isolated = Isolated::new(crash(&all), &[write(&[NewBlocks])], &[write(&[])]);
        assert_eq!(isolated.named, Conditions::of([NewBlocks]));
    }

    #[test]
    fn a_full_disk_is_named_only_if_the_call_works_with_room() {
        let full = || failure(Call::Write, Some(Obstacle::DiskFull), &[], Symptom::Hang);
        assert!(!Isolated::new(full(), &[], &[]).names_obstacle);
        assert!(Isolated::new(full(), &[], &[write(&[])]).names_obstacle);
    }

    #[test]
    fn a_block_is_named_only_if_nothing_else_differs() {
        let at =
            |block: u32, conditions| Context { directory_blocks: 1 << block, ..write(conditions) };
        let failure = || Failure { context: at(16, &[LateSlot]), ..crash(&[]) };
        assert_eq!(
            Isolated::new(failure(), &[], &[at(17, &[LateSlot])]).directory_block(),
            Some(16)
        );
        assert_eq!(Isolated::new(failure(), &[], &[at(2, &[])]).directory_block(), None);
    }

    #[test]
    fn an_overrun_is_blamed_and_not_the_call_that_meets_its_damage() {
        let mut failure = Failure { blamed: 1, ..crash(&[OtherEntry]) };
        let overrun = context(Call::Create, Some(Obstacle::NameTooLong), &[]);
        failure.executed.insert(0, executed(overrun));
        let mut isolated = Isolated::new(failure, &[], &[write(&[])]);
        isolated.blame_overrun();
        assert_eq!((isolated.failure.context, isolated.named), (overrun, Conditions::default()));
    }

    #[test]
    fn a_block_that_is_given_out_twice_can_spoil_any_call() {
        let trigger = |symptom| {
            let failure = failure(Call::Write, None, &[FreedBlocks], symptom);
            Isolated::new(failure, &[], &[write(&[])]).trigger(&Passes::default(), false).0
        };
        assert_eq!(trigger(Symptom::OtherFileChanged).call, None);
        assert_eq!(trigger(Symptom::WrongAnswer(Mismatch::OldBytes)).call, Some(Call::Write));
    }

    #[test]
    fn a_trigger_narrows_until_no_call_that_went_well_matches() {
        let isolated = Isolated::new(crash(&[Appends, OverPage]), &[], &[write(&[OverPage])]);
        let mut passes = Passes::default();
        passes.add(write(&[Appends]));
        let (trigger, is_reliable) = isolated.trigger(&passes, false);
        assert!(is_reliable && trigger.conditions == Conditions::of([Appends, OverPage]));
        passes.add(write(&[Appends, OverPage]));
        assert!(!isolated.trigger(&passes, false).1);
    }
}
