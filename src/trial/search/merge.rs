//! Deciding whether two shrunk failures have one cause.
//!
//! From outside a driver this is a judgement. Each rule below has a test, with the kind of bug
//! that needs it.

use super::isolate::Isolated;
use crate::format::Call;
use crate::trial::condition::Condition::{self, *};
use crate::trial::condition::Conditions;
use crate::trial::driver::output::crash_site;
use crate::trial::operation::Operation;
use crate::trial::runner::{Executed, Failure, Trigger};
use crate::trial::symptom::{Mismatch, Symptom};

/// A failure, with its trigger as the passes so far make it.
#[derive(Clone, Copy)]
pub struct MergeInput<'a> {
    pub isolated: &'a Isolated,
    pub trigger: Trigger,
    /// The trigger has always led to a failure, and that failure hides or spoils what comes after.
    pub is_decisive: bool,
}

impl MergeInput<'_> {
    fn symptom(&self) -> &Symptom {
        self.isolated.failure.symptom()
    }

    fn family(&self) -> Call {
        family(self.isolated.failure.context.call)
    }

    /// The rarest of its unusual conditions. The traces that a removal leaves count as one, and
    /// count even if unnamed: shrinking would have taken out a removal that is not needed.
    fn main_condition(&self) -> Option<Condition> {
        let of_removal =
            Conditions::of([WasShrunk, FreedBlocks, AfterFreeSlot, ReusedName, AfterRemoval]);
        let unusual = self.isolated.named.filter(|one| {
            one.is_unusual() && !one.is_mode() && ![InTurns, BehindFreeSlot].contains(&one)
        });
        let follows_removal = !self.isolated.needed.intersection(of_removal).is_empty();
        unusual.without(of_removal).iter().next().or(follows_removal.then_some(AfterRemoval))
    }

    /// Whether something that the call did not name was changed, or has crashed the driver.
    fn harms_others(&self) -> bool {
        let failure = &self.isolated.failure;
        let is_of_other = |query: &Operation| query.path() != failure.blamed().operation.path();
        *self.symptom() == Symptom::OtherFileChanged
            || matches!(self.symptom(), Symptom::Crash(..))
                && failure.check.as_ref().is_some_and(is_of_other)
    }
}

/// Calls that a driver is likely to serve with the same code.
pub fn family(call: Call) -> Call {
    match call {
        Call::Mkdir | Call::Symlink | Call::Link | Call::Rename => Call::Create,
        Call::Truncate => Call::Write,
        Call::Rmdir => Call::Unlink,
        Call::Readdir => Call::Stat,
        other => other,
    }
}

pub fn have_one_cause(one: MergeInput, other: MergeInput) -> bool {
    let modes = |of: MergeInput| of.isolated.named.filter(|one| matches!(one, Threads | Direct));
    modes(one) == modes(other)
        && (sets_off(one, other)
            || sets_off(other, one)
            || look_alike(one, other)
            || write_out_of_bounds(one, other)
            || follows_an_overrun(one, other)
            || follows_an_overrun(other, one)
            || add_to_the_size(one, other)
            || add_to_the_size(other, one)
            || is_refused_anyway(one, other)
            || is_refused_anyway(other, one)
            || take_one_branch(one, other)
            || read_the_wrong_place(one, other)
            || share_a_kind_of_name(one, other)
            || is_about_zero_bytes(one, other)
            || crash_at_one_line(one, other))
}

/// The second failure does what is known to go wrong. A trigger with nothing unusual in it is met
/// by many calls, so then the two also have to go wrong in a similar way.
fn sets_off(known: MergeInput, other: MergeInput) -> bool {
    let failure = &other.isolated.failure;
    let is_narrow = known.trigger.conditions.iter().any(Condition::is_unusual);
    let is_similar = known.symptom().class() == other.symptom().class();
    known.is_decisive
        && match known.trigger.call {
            Some(_) => (is_narrow || is_similar) && known.trigger.matches(&failure.context),
            None => is_spoiled_by(&known.trigger, failure),
        }
}

/// For a trigger that any call can meet, an earlier operation counts too: an overrun may show only
/// in a later, innocent call. But a block that was not cleared is a bug of its own.
pub fn is_spoiled_by(trigger: &Trigger, failure: &Failure) -> bool {
    let earlier = failure.executed.iter().map(|one| one.context);
    let is_uncleared = failure.symptom().mismatch() == Some(Mismatch::OldBytes);
    !(is_uncleared && trigger.conditions.has(FreedBlocks))
        && earlier.chain([failure.context]).any(|context| trigger.matches(&context))
}

/// Calls of one family go wrong in the same way, and nothing unusual tells them apart.
fn look_alike(one: MergeInput, other: MergeInput) -> bool {
    let is_same_symptom = match (one.symptom(), other.symptom()) {
        (Symptom::Damage(own), Symptom::Damage(others)) => own.first() == others.first(),
        (own, others) => own == others,
    };
    // Bytes that were never cleared show after any kind of removal. fsck's findings are exact enough.
    let is_telling = matches!(one.symptom(), Symptom::Damage(_))
        || one.symptom().mismatch() == Some(Mismatch::OldBytes);
    let context = |of: MergeInput| of.isolated.failure.context;
    // Every search for a leak fills the disk and empties it, and so meets a leak in unlink.
    let is_plain_leak =
        |of: MergeInput| *of.symptom() == Symptom::Leak && context(of).call == Call::Unlink;
    is_same_symptom && (is_plain_leak(one) || is_plain_leak(other))
        || is_same_symptom
            && one.family() == other.family()
            && context(one).obstacle == context(other).obstacle
            && one.isolated.named.has(ThenRemount) == other.isolated.named.has(ThenRemount)
            && (is_telling || one.main_condition() == other.main_condition())
}

/// A call that writes outside its own blocks spoils whatever lies there, or crashes.
fn write_out_of_bounds(one: MergeInput, other: MergeInput) -> bool {
    let [own, others] = [one, other].map(|of| of.isolated.failure.context.obstacle);
    let crashes = |of: MergeInput| matches!(of.symptom(), Symptom::Crash(..));
    let is_alike = own == others && one.main_condition() == other.main_condition();
    one.family() == other.family()
        && match [one.harms_others(), other.harms_others()] {
            [true, true] => own == others || own.is_none() || others.is_none(),
            [false, false] => false,
            _ => is_alike && (crashes(one) || crashes(other)),
        }
}

/// An overrun may spoil something that only a later call meets. The sign of that is a long read or
/// write, which shrinking has kept, of a file whose content the later call does not use.
fn follows_an_overrun(known: MergeInput, later: MergeInput) -> bool {
    let failure = &later.isolated.failure;
    let blamed = &failure.blamed().operation;
    let is_wild = |of: MergeInput| of.harms_others() || matches!(of.symptom(), Symptom::Crash(..));
    let is_overrun = |one: &Executed| {
        let is_long =
            one.context.conditions.has(OverPage) || one.context.conditions.has(ManyBlocks);
        let is_unrelated = one.operation.path() != blamed.path() || blamed.call() == Call::Stat;
        family(one.context.call) == known.family() && is_long && is_unrelated
    };
    is_wild(known)
        && is_wild(later)
        && known.isolated.failure.context.obstacle.is_none()
        && known.family() != later.family()
        && failure.executed[..failure.blamed].iter().any(is_overrun)
}

/// `size += count` gives too much after an overwrite, and too little after a hole.
fn add_to_the_size(overwrite: MergeInput, hole: MergeInput) -> bool {
    let is = |of: MergeInput, condition, mismatch| {
        of.isolated.named.has(condition) && of.symptom().mismatch() == Some(mismatch)
    };
    is(overwrite, Overwrites, Mismatch::TooLong) && is(hole, Hole, Mismatch::TooShort)
}

/// If a query fails on a fresh image, the same errno after a change is the same bug.
fn is_refused_anyway(alone: MergeInput, later: MergeInput) -> bool {
    let [own, others] = [alone, later].map(|of| &of.isolated.failure);
    own.executed.len() == 1
        && own.context.call == others.showing_call()
        && own.blamed().operation.is_query()
        && matches!(alone.symptom(), Symptom::Refused(_))
        && alone.symptom() == later.symptom()
}

/// One call goes wrong in one of its branches, and what follows from that varies. A read has few
/// branches, so for it even a plain condition counts as one.
fn take_one_branch(one: MergeInput, other: MergeInput) -> bool {
    let [own, others] = [one, other].map(|of| of.isolated.failure.context);
    let [named, others_named] = [one, other].map(|of| of.isolated.named);
    let main = one.main_condition().filter(|main| *main != AfterRemoval);
    (own.call, own.obstacle) == (others.call, others.obstacle)
        && (own.obstacle.is_some()
            || main.is_some() && main == other.main_condition()
            || own.call == Call::Read && !named.is_empty() && named == others_named)
}

/// A read is blamed only if the bytes were stored right. If it takes them from the wrong place, it
/// does not matter whether the right ones were zeros.
fn read_the_wrong_place(one: MergeInput, other: MergeInput) -> bool {
    let reads_wrong_bytes = |of: MergeInput| {
        of.isolated.failure.context.call == Call::Read
            && matches!(of.symptom().mismatch(), Some(Mismatch::Bytes | Mismatch::OldBytes))
    };
    let in_common = one.isolated.named.intersection(other.isolated.named);
    reads_wrong_bytes(one) && reads_wrong_bytes(other) && !in_common.is_empty()
}

/// A lookup that finds the wrong entry shows in any call, and in any way.
fn share_a_kind_of_name(one: MergeInput, other: MergeInput) -> bool {
    let kind = one.main_condition().filter(|kind| kind.is_of_the_name());
    kind.is_some() && kind == other.main_condition()
        || one.isolated.named.has(ReusedName) && other.isolated.named.has(ReusedName)
}

/// A driver that keeps content as a C string loses all from the first zero byte on. A hole, and a
/// file that a truncate has grown, hold zero bytes too.
fn is_about_zero_bytes(one: MergeInput, other: MergeInput) -> bool {
    let loses_zeros = |of: MergeInput| {
        let context = of.isolated.failure.context;
        let makes_zeros =
            !context.conditions.intersection(Conditions::of([Binary, Hole])).is_empty()
                || context.call == Call::Truncate && context.conditions.has(Grows);
        makes_zeros && matches!(of.symptom().mismatch(), Some(Mismatch::TooShort | Mismatch::Bytes))
    };
    [one, other].iter().any(|of| of.isolated.named.has(Binary))
        && loses_zeros(one)
        && loses_zeros(other)
}

/// A sanitizer has stopped both at the same line.
fn crash_at_one_line(one: MergeInput, other: MergeInput) -> bool {
    let [own, others] = [one, other].map(|of| crash_site(&of.isolated.failure.output));
    own.is_some() && own == others && one.family() == other.family()
}

#[cfg(test)]
mod tests {
    use super::super::passes::Passes;
    use super::super::testing::{context, executed, isolated};
    use super::*;
    use crate::trial::model::Obstacle::*;
    use crate::trial::symptom::Exit;

    const WRONG: Symptom = Symptom::WrongAnswer(Mismatch::Bytes);
    const SHORT: Symptom = Symptom::WrongAnswer(Mismatch::TooShort);
    const HANG: Symptom = Symptom::Hang;

    fn merge(has_oracle: bool, one: &Isolated, other: &Isolated) -> bool {
        let [one, other] = [one, other].map(|isolated| {
            let (trigger, is_decisive) = isolated.trigger(&Passes::default(), has_oracle);
            MergeInput { isolated, trigger, is_decisive }
        });
        have_one_cause(one, other)
    }

    #[test]
    fn a_special_case_of_a_known_bug_is_that_bug() {
        let overwrite = isolated(Call::Write, None, &[Overwrites], SHORT);
        assert!(merge(
            false,
            &overwrite,
            &isolated(Call::Write, None, &[Overwrites, OverPage], HANG)
        ));
        assert!(!merge(false, &overwrite, &isolated(Call::Write, None, &[Hole], SHORT)));
    }

    #[test]
    fn a_listing_that_fails_on_an_empty_disk_fails_after_the_last_unlink_too() {
        let refused = Symptom::Refused(rustix::io::Errno::BADF);
        let mut alone = isolated(Call::Readdir, None, &[EmptyDisk], refused.clone());
        alone.failure.executed[0].operation = Operation::List("/".into());
        let mut later = isolated(Call::Unlink, None, &[], refused);
        assert!(!merge(false, &alone, &later));
        later.failure.check = Some(Operation::List("/".into()));
        assert!(merge(false, &alone, &later));
    }

    #[test]
    fn an_innocent_call_after_an_overlong_name_is_not_a_new_bug() {
        let overrun = isolated(Call::Stat, Some(NameTooLong), &[], HANG);
        let mut later = isolated(Call::Write, None, &[], WRONG);
        assert!(!merge(true, &overrun, &later));
        later.failure.executed.insert(0, executed(context(Call::Create, Some(NameTooLong), &[])));
        assert!(merge(true, &overrun, &later));
    }

    #[test]
    fn without_an_image_all_that_goes_wrong_at_one_limit_is_one_bug() {
        let create = isolated(Call::Create, Some(DirectoryFull), &[], HANG);
        let mkdir = isolated(Call::Mkdir, Some(DirectoryFull), &[], Symptom::Accepted);
        assert!(merge(false, &create, &mkdir));
        assert!(!merge(true, &create, &mkdir));
    }

    #[test]
    fn unlink_and_rmdir_share_their_code() {
        let stays = |call| isolated(call, None, &[], Symptom::WrongAnswer(Mismatch::Extra));
        assert!(merge(false, &stays(Call::Unlink), &stays(Call::Rmdir)));
        assert!(!merge(false, &stays(Call::Unlink), &stays(Call::Rename)));
    }

    #[test]
    fn blocks_that_are_never_cleared_are_one_bug() {
        let old =
            |call, one| isolated(call, None, &[one], Symptom::WrongAnswer(Mismatch::OldBytes));
        assert!(merge(false, &old(Call::Truncate, WasShrunk), &old(Call::Write, Hole)));
    }

    #[test]
    fn a_leak_in_unlink_shows_in_every_search_for_leaks() {
        let leak = |call| isolated(call, None, &[], Symptom::Leak);
        assert!(merge(false, &leak(Call::Unlink), &leak(Call::Rename)));
        assert!(!merge(false, &leak(Call::Truncate), &leak(Call::Rename)));
    }

    #[test]
    fn one_finding_of_fsck_is_one_bug() {
        let damage = |one| {
            isolated(Call::Write, None, &[one], Symptom::Damage(vec![crate::finding::Code::Leak]))
        };
        assert!(merge(true, &damage(ToBoundary), &damage(Overwrites)));
    }

    #[test]
    fn a_missing_check_for_a_full_disk_is_one_bug_in_each_call() {
        let crash = isolated(Call::Truncate, Some(DiskFull), &[FromEmpty], HANG);
        assert!(merge(
            true,
            &crash,
            &isolated(Call::Truncate, Some(DiskFull), &[HasContent], WRONG)
        ));
    }

    #[test]
    fn a_miscount_in_one_branch_damages_or_crashes() {
        let crash = isolated(Call::Write, None, &[Overwrites, JustOver], HANG);
        assert!(merge(true, &crash, &isolated(Call::Write, None, &[Overwrites, OverPage], WRONG)));
    }

    #[test]
    fn a_read_that_overruns_its_buffer_is_one_bug() {
        let long = |call, symptom| isolated(call, None, &[ManyBlocks], symptom);
        assert!(merge(true, &long(Call::Read, WRONG), &long(Call::Read, HANG)));
        assert!(!merge(true, &long(Call::Write, WRONG), &long(Call::Write, HANG)));
    }

    #[test]
    fn a_read_that_takes_the_wrong_block_is_one_bug_whatever_that_block_should_hold() {
        let read = |conditions, symptom| isolated(Call::Read, None, conditions, symptom);
        let of_zeros = read(&[JustOver, Binary], Symptom::WrongAnswer(Mismatch::OldBytes));
        assert!(merge(false, &read(&[JustOver, InTurns], WRONG), &of_zeros));
        assert!(!merge(false, &read(&[InTurns], WRONG), &of_zeros));
    }

    #[test]
    fn a_crash_after_a_long_write_to_another_file_is_that_writes_overrun() {
        let overrun = isolated(Call::Write, None, &[InTurns], Symptom::OtherFileChanged);
        let after = |conditions| {
            let mut crash = isolated(Call::Unlink, None, &[], Symptom::Crash(Exit::Unknown, None));
            let mut write = executed(context(Call::Write, None, conditions));
            write.operation = Operation::truncate("/other", 0);
            crash.failure.executed.insert(0, write);
            crash.failure.blamed = 1;
            crash
        };
        assert!(merge(false, &overrun, &after(&[OverPage])));
        assert!(!merge(false, &overrun, &after(&[FromEmpty])));
    }

    #[test]
    fn a_wide_trigger_does_not_absorb_another_kind_of_failure() {
        let wrong = isolated(Call::Write, None, &[ManyNewBlocks], WRONG);
        let other = |symptom| isolated(Call::Write, None, &[ManyNewBlocks, OtherEntry], symptom);
        assert!(merge(false, &wrong, &other(SHORT)));
        assert!(!merge(false, &wrong, &other(Symptom::Refused(rustix::io::Errno::NOSPC))));
    }

    #[test]
    fn a_path_buffer_overflows_in_any_call() {
        let long = |call, symptom| isolated(call, None, &[LongPath], symptom);
        assert!(merge(true, &long(Call::Create, HANG), &long(Call::Rmdir, WRONG)));
    }

    #[test]
    fn a_dead_entry_is_found_by_any_call() {
        let reused = |call, symptom| isolated(call, None, &[ReusedName], symptom);
        assert!(merge(false, &reused(Call::Unlink, HANG), &reused(Call::Rename, WRONG)));
    }

    #[test]
    fn a_removal_that_shrinking_has_kept_counts_though_it_is_not_named() {
        let names = |call, conditions| {
            isolated(call, None, conditions, Symptom::WrongAnswer(Mismatch::Names))
        };
        let rename =
            Isolated { named: Conditions::default(), ..names(Call::Rename, &[AfterRemoval]) };
        assert!(merge(false, &names(Call::Create, &[AfterFreeSlot]), &rename));
    }

    #[test]
    fn a_copy_that_overruns_its_block_is_one_bug_whatever_it_hits() {
        let harms = |one| isolated(Call::Write, None, &[one], Symptom::OtherFileChanged);
        let crash =
            |one| isolated(Call::Truncate, None, &[one], Symptom::Crash(Exit::Unknown, None));
        assert!(merge(false, &harms(FromBoundary), &harms(Hole)));
        assert!(merge(false, &harms(FromBoundary), &crash(ManyBlocks)));
        assert!(!merge(false, &harms(FromBoundary), &crash(Shrinks)));
    }

    #[test]
    fn adding_each_write_to_the_size_is_one_bug() {
        let overwrite =
            isolated(Call::Write, None, &[Overwrites], Symptom::WrongAnswer(Mismatch::TooLong));
        assert!(merge(false, &isolated(Call::Write, None, &[Hole], SHORT), &overwrite));
    }

    #[test]
    fn content_kept_as_a_string_is_one_bug() {
        let binary = isolated(Call::Write, None, &[Binary], SHORT);
        assert!(merge(false, &binary, &isolated(Call::Truncate, None, &[Grows], SHORT)));
        assert!(merge(false, &binary, &isolated(Call::Write, None, &[Hole], SHORT)));
        assert!(!merge(false, &binary, &isolated(Call::Write, None, &[Overwrites], SHORT)));
    }

    #[test]
    fn two_crashes_at_one_line_are_one_bug() {
        let crash = |condition, line: u32| {
            let mut crash = isolated(Call::Write, None, &[condition], HANG);
            crash.failure.output = format!("==ERROR: \n #0 0x1 in grow fs.c:{line}").into();
            crash
        };
        assert!(merge(true, &crash(Hole, 7), &crash(Overwrites, 7)));
        assert!(!merge(true, &crash(Hole, 7), &crash(Overwrites, 8)));
    }

    #[test]
    fn what_needs_o_direct_never_absorbs_an_ordinary_bug() {
        let read = |conditions| isolated(Call::Read, None, conditions, WRONG);
        assert!(!merge(true, &read(&[Direct]), &read(&[])));
    }
}
