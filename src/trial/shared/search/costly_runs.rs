//! Shrinking and isolating where each run takes a boot, and so only a few can be made.
//!
//! The model rules most smaller cases out without a run. The conditions that are left when shrinking
//! ends are taken to be needed, as it has tried to do without each.

use super::experiment::Experiments;
use super::isolate::Isolated;
use crate::error::Result;
use crate::format::Call;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::fixture::Room;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::model::condition::Condition::{self, *};
use crate::trial::shared::model::condition::Conditions;
use crate::trial::shared::model::requirements::Requirements;
use crate::trial::shared::model::{Model, Obstacle, expect};
use crate::trial::shared::runner::{Executed, Failure};

/// The conditions that shrinking tries to take away. Of each group, the first that holds is named.
const NAMED: [&[Condition]; 6] = [
    &[Killed],
    &[ThenRemount, AfterRemount],
    &[LongTarget],
    &[ThroughChain, ThroughSymlink, OfSymlink],
    &[TriplyIndirect, DoublyIndirect, Indirect],
    &[HardLinked],
];

/// False if the model drops one of the case's operations, or refuses more of them than were refused in
/// the failure. It has then lost a call that a later one needs.
pub fn may_fail_alike(case: &Case, failure: &Failure, requirements: &Requirements) -> bool {
    let must_fail = |one: &&Executed| !one.expectation.may_succeed;
    let mut allowed: Vec<_> = failure
        .executed
        .iter()
        .filter(must_fail)
        .map(|one| (one.context.call, one.expectation.obstacle))
        .collect();
    let mut model = Model::of(&case.fixture);
    case.operations.iter().all(|operation| {
        let Some(operation) = model.resolve(operation) else { return false };
        let Some(expectation) = expect(&operation, &model, requirements) else { return false };
        if expectation.may_succeed {
            model.apply(&operation);
            return true;
        }
        let own = allowed.iter().position(|one| *one == (operation.call(), expectation.obstacle));
        own.map(|at| allowed.remove(at)).is_some()
    })
}

fn keeping(failure: &Failure, keeps: impl Fn(usize, &Executed) -> bool) -> Case {
    let kept = failure
        .executed
        .iter()
        .enumerate()
        .filter(|(at, one)| *at >= failure.blamed || keeps(*at, one));
    Case::new(failure.fixture.clone(), kept.map(|(_, one)| one.operation.clone()))
}

/// Without the refused calls, and then with only the last of them.
pub fn without_refusals(failure: &Failure) -> Vec<Case> {
    let last = failure.executed[..failure.blamed].iter().rposition(|one| one.was_refused);
    vec![
        keeping(failure, |_, one| !one.was_refused),
        keeping(failure, |at, one| !one.was_refused || Some(at) == last),
    ]
}

/// Without the calls that only look, and then without the reboots and the writes too.
pub fn without_looks(failure: &Failure) -> Vec<Case> {
    let is_look = |one: &Executed| {
        one.operation.is_query() && !one.was_refused && one.operation.descriptor().is_none()
    };
    let is_content =
        |one: &Executed| one.operation == Operation::Remount || one.context.call == Call::Write;
    vec![
        keeping(failure, |_, one| !is_look(one)),
        keeping(failure, |_, one| !is_look(one) && !is_content(one)),
    ]
}

/// A refused call should change nothing. So if the failure needs one, that call has left a
/// transaction open or an inode in use, and the later one is not to blame.
fn needed_refusal(experiments: &mut Experiments, failure: &Failure) -> Result<Option<usize>> {
    // A refused write may have been done in part, and what follows may need that part.
    let is_refusal = |one: &Executed| {
        one.was_refused && !(one.context.call == Call::Write && one.expectation.may_succeed)
    };
    let Some(at) = failure.executed[..failure.blamed].iter().rposition(is_refusal) else {
        return Ok(None);
    };
    Ok(experiments.run(&keeping(failure, |own, _| own != at))?.failure.is_none().then_some(at))
}

pub fn isolate(experiments: &mut Experiments, mut failure: Failure) -> Result<Isolated> {
    let refusal = needed_refusal(experiments, &failure)?;
    // The model counts no pointer blocks, so a call may meet a full disk though the model sees room.
    if refusal.is_none() && failure.fixture.room != Room::Plenty {
        failure.context.obstacle.get_or_insert(Obstacle::DiskFull);
    }
    let Failure { context, .. } = failure;
    let first =
        |group: &&[Condition]| group.iter().copied().find(|one| context.conditions.has(*one));
    let mut isolated = Isolated::new(failure, &[], &[]);
    isolated.named = Conditions::of(NAMED.iter().filter_map(first));
    isolated.names_obstacle = context.obstacle.is_some();
    if let Some(at) = refusal {
        isolated.blame(at);
        isolated.is_of_cleanup = true;
    }
    Ok(isolated)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trial::kernel::test_requirements;
    use crate::trial::shared::case::data::Data;
    use crate::trial::shared::model::symptom::{Discrepancy, Symptom};

    #[test]
    fn a_case_that_has_lost_a_needed_call_is_not_run() {
        let calls = vec![
            Operation::Create("/f".into()),
            Operation::write("/f", 0, Data::text(0, 9)),
            Operation::Mkdir("/d".into()),
            Operation::write("/f", 9, Data::text(0, 9)),
        ];
        let failure =
            Failure::plain(Default::default(), calls, Discrepancy::new(Symptom::Hang, "", ""));
        let without = |at| {
            may_fail_alike(&keeping(&failure, |own, _| own != at), &failure, &test_requirements())
        };
        assert_eq!([0, 1, 2].map(without), [false, false, true]);
    }
}
