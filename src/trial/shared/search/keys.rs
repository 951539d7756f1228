//! The keys of a failure. Two failures are one bug if they share a key.
//!
//! From outside a driver this is a judgement. Each row of [`KEYS`] has a test, with the kind of bug
//! that needs it, and `recorded.jsonl` holds failures whose causes are known.

use super::facts::{Facts, family, is_spoiled_by};
use crate::format::Call;
use crate::trial::shared::model::Obstacle;
use crate::trial::shared::model::condition::Condition::{self, *};
use crate::trial::shared::model::condition::{Conditions, Context};
use crate::trial::shared::model::errno::NO_ERRNO;
use crate::trial::shared::model::symptom::{Class, Mismatch, Symptom};
use crate::trial::shared::runner::{Failure, Trigger};

/// What two failures have to agree in. Only keys from the same row are compared.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Key {
    call: Option<Call>,
    obstacle: Option<Obstacle>,
    conditions: Conditions,
    symptom: Option<Symptom>,
    class: Option<Class>,
    trigger: Option<Trigger>,
    place: Option<String>,
}

/// A row gives a failure's keys of one kind. It is told the triggers that are in question.
type Row = fn(&Facts, &[Trigger]) -> Vec<Key>;

const KEYS: [Row; 15] = [
    triggers_met,
    |facts, _| Vec::from_iter(crash_site(facts)),
    |facts, _| Vec::from_iter(bad_callback(facts)),
    |facts, _| vec![look(facts)],
    |facts, _| Vec::from_iter(branch(facts)),
    |facts, _| Vec::from_iter(refused_query(facts)),
    |facts, _| shared_code(facts),
    |facts, _| overruns(facts),
    |facts, _| Vec::from_iter(wild_branch(facts)),
    |facts, _| misplaced_reads(facts),
    |facts, _| key_if(uses_up_space(facts)),
    |facts, _| key_if(adds_to_the_size(facts)),
    |facts, _| key_if(loses_zero_bytes(facts)),
    |facts, _| Vec::from_iter(cleanup(facts)),
    |facts, _| Vec::from_iter(kernel_function(&facts.context, &facts.symptom)),
];

pub fn share_a_key(one: &Facts, other: &Facts) -> bool {
    let triggers: Vec<Trigger> = one.trigger.into_iter().chain(other.trigger).collect();
    let modes =
        |of: &Facts| (of.named.filter(|one| matches!(one, Threads | Direct)), of.is_of_cleanup);
    let share = |row: &Row| {
        let own = row(one, &triggers);
        row(other, &triggers).iter().any(|key| own.contains(key))
    };
    modes(one) == modes(other) && KEYS.iter().any(share)
}

fn key_if(holds: bool) -> Vec<Key> {
    Vec::from_iter(holds.then(Key::default))
}

fn of_condition(condition: Condition) -> Key {
    Key { conditions: Conditions::of([condition]), ..Key::default() }
}

/// The triggers that it sets off. One with nothing unusual in it is met by many calls, so its key
/// has the class of the symptom too.
fn triggers_met(facts: &Facts, triggers: &[Trigger]) -> Vec<Key> {
    let is_met = |trigger: &&Trigger| match trigger.call {
        _ if facts.trigger == Some(**trigger) => true,
        Some(_) => trigger.matches(&facts.context),
        None => is_spoiled_by(
            trigger,
            &facts.symptom,
            facts.history.iter().copied().chain([facts.context]),
        ),
    };
    let key = |trigger: &Trigger| {
        let is_wide =
            trigger.call.is_some() && !trigger.conditions.iter().any(Condition::is_unusual);
        Key {
            trigger: Some(*trigger),
            class: is_wide.then(|| facts.symptom.class()),
            ..Key::default()
        }
    };
    triggers.iter().filter(is_met).map(key).collect()
}

/// The line at which the driver has crashed, by gdb, a sanitizer or an assertion.
fn crash_site(facts: &Facts) -> Option<Key> {
    Some(Key { place: Some(facts.crash_site.clone()?), ..Key::default() })
}

/// The callback that returned no errno. Many calls go through open or getattr.
fn bad_callback(facts: &Facts) -> Option<Key> {
    let Symptom::BadReturnValue(Some(name)) = &facts.symptom else { return None };
    Some(Key { place: Some(name.clone()), ..Key::default() })
}

/// The family of the call, the symptom, and what is unusual about it. Bytes that were never cleared
/// show after any kind of removal, and fsck's first finding is exact enough, so those need no more.
fn look(facts: &Facts) -> Key {
    let (symptom, main) = match &facts.symptom {
        Symptom::Damage(codes) => (Symptom::Damage(codes.iter().take(1).copied().collect()), None),
        old if old.mismatch() == Some(Mismatch::OldBytes) => (old.clone(), None),
        other => (other.clone(), facts.main_condition),
    };
    Key {
        call: Some(family(facts.context.call)),
        obstacle: facts.context.obstacle,
        conditions: facts.named.filter(|one| one == ThenRemount).union(Conditions::of(main)),
        symptom: Some(symptom),
        ..Key::default()
    }
}

/// One call goes wrong in one of its branches, and what follows from that varies. A read has few
/// branches, so for it even plain conditions count as one.
fn branch(facts: &Facts) -> Option<Key> {
    let (call, obstacle) = (facts.context.call, facts.context.obstacle);
    let conditions = match facts.main_condition {
        _ if obstacle.is_some() => Conditions::default(),
        Some(main) if main != AfterRemoval => Conditions::of([main]),
        _ if call == Call::Read && !facts.named.is_empty() => facts.named,
        _ => return None,
    };
    Some(Key { call: Some(call), obstacle, conditions, ..Key::default() })
}

/// A query that fails on a fresh image gives the same errno after any change.
fn refused_query(facts: &Facts) -> Option<Key> {
    let is_query = matches!(facts.showing_call, Call::Stat | Call::Readdir | Call::Read);
    let key = Key {
        call: Some(facts.showing_call),
        symptom: Some(facts.symptom.clone()),
        ..Key::default()
    };
    (is_query && matches!(facts.symptom, Symptom::Refused(_))).then_some(key)
}

/// Conditions that concern code which every call shares, so that the bug shows in any call and in
/// any way: finding a name, keeping track of open files, and the type that holds a size.
fn shared_code(facts: &Facts) -> Vec<Key> {
    let of_the_name = facts.main_condition.filter(|main| main.is_of_the_name());
    let others = facts.named.filter(|one| matches!(one, ReusedName | SeveralOpen | Huge));
    of_the_name.into_iter().chain(others.iter()).map(of_condition).collect()
}

/// The families of calls that may have written outside their own blocks. That spoils whatever lies
/// there, which only a later call may meet.
fn overruns(facts: &Facts) -> Vec<Key> {
    let own = family(facts.context.call);
    let earlier = facts.earlier_long_calls.iter().map(|call| family(*call));
    let earlier = earlier.filter(|call| *call != own && is_wild(facts));
    let calls = facts.harms_others.then_some(own).into_iter().chain(earlier);
    calls.map(|call| Key { call: Some(call), ..Key::default() }).collect()
}

fn is_wild(facts: &Facts) -> bool {
    facts.harms_others || matches!(facts.symptom, Symptom::Crash(..))
}

/// The same overrun spoils a neighbour in one case, and crashes in the next.
fn wild_branch(facts: &Facts) -> Option<Key> {
    is_wild(facts).then(|| Key {
        call: Some(family(facts.context.call)),
        obstacle: facts.context.obstacle,
        conditions: Conditions::of(facts.main_condition),
        ..Key::default()
    })
}

/// A read is blamed only if the bytes were stored right. If it takes them from the wrong place, it
/// does not matter whether the right ones were zeros.
fn misplaced_reads(facts: &Facts) -> Vec<Key> {
    let has_wrong_bytes =
        matches!(facts.symptom.mismatch(), Some(Mismatch::Bytes | Mismatch::OldBytes));
    if facts.context.call != Call::Read || !has_wrong_bytes {
        return Vec::new();
    }
    facts.named.iter().map(of_condition).collect()
}

/// Every search for a leak makes and removes entries, and so meets a leak in any of those calls.
fn uses_up_space(facts: &Facts) -> bool {
    facts.symptom == Symptom::Leak
}

/// `size += count` gives too much after an overwrite, and too little after a hole.
fn adds_to_the_size(facts: &Facts) -> bool {
    let is = |condition, mismatch| {
        facts.context.conditions.has(condition) && facts.symptom.mismatch() == Some(mismatch)
    };
    is(Overwrites, Mismatch::TooLong) || is(Hole, Mismatch::TooShort)
}

/// A driver that keeps content as a C string loses all from the first zero byte on. A hole, and a
/// file that a truncate has grown, hold zero bytes too.
fn loses_zero_bytes(facts: &Facts) -> bool {
    let conditions = facts.context.conditions;
    let makes_zeros = facts.named.has(Binary)
        || conditions.has(Hole)
        || facts.context.call == Call::Truncate && conditions.has(Grows);
    makes_zeros && matches!(facts.symptom.mismatch(), Some(Mismatch::TooShort | Mismatch::Bytes))
}

/// A system call mostly has one way out for all that can go wrong in it.
fn cleanup(facts: &Facts) -> Option<Key> {
    facts.is_of_cleanup.then(|| Key { call: Some(facts.context.call), ..Key::default() })
}

/// In xv6, open follows symlinks for every call. Reads and writes share bmap, and all that frees blocks
/// shares itrunc. A mistake at one depth is mostly copied to the next. A panic has its own line, and so
/// gets its own report.
fn kernel_function(context: &Context, symptom: &Symptom) -> Option<Key> {
    let has = |condition| context.conditions.has(condition);
    let function = match (context.obstacle, context.call) {
        _ if has(Killed) => "commit",
        _ if has(ThroughChain) || has(LongTarget) && has(ThroughSymlink) => "open",
        (None | Some(Obstacle::FileTooLarge), Call::Read | Call::Write) if has(Indirect) => "bmap",
        (None, _) if has(Indirect) => "itrunc",
        (None, _) if has(ThroughSymlink) && !has(AfterRemount) => "open",
        (Some(Obstacle::DanglingSymlink), _) => "open, without a target",
        _ if is_refused_by_open(context, symptom) => "open",
        _ => return None,
    };
    let class = Some(symptom.class()).filter(|class| *class == Class::Death);
    Some(Key { place: Some(function.into()), class, ..Key::default() })
}

/// In xv6, nothing but open has a reason to refuse a call on a small file that exists.
pub fn is_refused_by_open(context: &Context, symptom: &Symptom) -> bool {
    use Call::*;
    *symptom == Symptom::Refused(NO_ERRNO)
        && context.obstacle.is_none()
        && matches!(context.call, Stat | Readdir | Read | Write | Truncate)
        && !context.conditions.has(Indirect)
}

/// This key needs no shrinking, which saves a kernel many boots.
pub fn share_a_kernel_function(one: &Failure, other: &Failure) -> bool {
    let [one, other] = [one, other].map(|own| kernel_function(&own.context, own.symptom()));
    one.is_some() && one == other
}

#[cfg(test)]
mod tests;
