//! For each row of the keys, the kind of bug that needs it.

use super::*;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::model::Obstacle::*;
use crate::trial::shared::model::symptom::Exit;
use crate::trial::shared::search::isolate::Isolated;
use crate::trial::shared::search::passes::Passes;
use crate::trial::shared::search::testing::{context, executed, isolated};

const WRONG: Symptom = Symptom::WrongAnswer(Mismatch::Bytes);
const SHORT: Symptom = Symptom::WrongAnswer(Mismatch::TooShort);
const HANG: Symptom = Symptom::Hang;

fn merge(has_oracle: bool, one: &Isolated, other: &Isolated) -> bool {
    let [one, other] = [one, other].map(|isolated| {
        let (trigger, is_decisive) = isolated.trigger(&Passes::default(), has_oracle);
        Facts::of(isolated, is_decisive.then_some(trigger))
    });
    share_a_key(&one, &other)
}

#[test]
fn a_special_case_of_a_known_bug_is_that_bug() {
    let overwrite = isolated(Call::Write, None, &[Overwrites], SHORT);
    assert!(merge(false, &overwrite, &isolated(Call::Write, None, &[Overwrites, OverPage], HANG)));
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
    let old = |call, one| isolated(call, None, &[one], Symptom::WrongAnswer(Mismatch::OldBytes));
    assert!(merge(false, &old(Call::Truncate, WasShrunk), &old(Call::Write, Hole)));
}

#[test]
fn a_leak_in_unlink_shows_in_every_search_for_leaks() {
    let leak = |call| isolated(call, None, &[], Symptom::Leak);
    assert!(merge(false, &leak(Call::Unlink), &leak(Call::Rename)));
    assert!(!merge(false, &leak(Call::Truncate), &isolated(Call::Rename, None, &[], WRONG)));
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
    assert!(merge(true, &crash, &isolated(Call::Truncate, Some(DiskFull), &[HasContent], WRONG)));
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
    let names =
        |call, conditions| isolated(call, None, conditions, Symptom::WrongAnswer(Mismatch::Names));
    let rename = Isolated { named: Conditions::default(), ..names(Call::Rename, &[AfterRemoval]) };
    assert!(merge(false, &names(Call::Create, &[AfterFreeSlot]), &rename));
}

#[test]
fn a_copy_that_overruns_its_block_is_one_bug_whatever_it_hits() {
    let harms = |one| isolated(Call::Write, None, &[one], Symptom::OtherFileChanged);
    let crash = |one| isolated(Call::Truncate, None, &[one], Symptom::Crash(Exit::Unknown, None));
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
        let call = if condition == Hole { Call::Write } else { Call::Unlink };
        let mut crash = isolated(call, None, &[condition], HANG);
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

#[test]
fn an_open_that_returns_its_descriptor_fails_every_call_that_opens() {
    let bad =
        |call, name: &str| isolated(call, None, &[], Symptom::BadReturnValue(Some(name.into())));
    assert!(merge(false, &bad(Call::Create, "open"), &bad(Call::Read, "open")));
    assert!(!merge(false, &bad(Call::Create, "open"), &bad(Call::Rmdir, "rmdir")));
}

#[test]
fn one_current_file_spoils_reads_and_writes() {
    let several = |call| isolated(call, None, &[SeveralOpen], WRONG);
    assert!(merge(false, &several(Call::Read), &several(Call::Write)));
}

/// A line of `recorded.jsonl`: the failures of one bug in a student's driver, the reported one first.
/// Which failures have one cause is model-labelled.
#[derive(serde::Deserialize)]
struct RecordedBug {
    driver: u32,
    title: String,
    failures: Vec<Facts>,
}

#[test]
fn recorded_failures_share_keys_within_a_bug_and_no_reported_two_do() {
    let lines = include_str!("recorded.jsonl").lines();
    let bugs: Vec<RecordedBug> = lines.map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(bugs.iter().filter(|bug| bug.failures.len() > 1).count() > 10);
    for (at, bug) in bugs.iter().enumerate() {
        for (own, failure) in bug.failures.iter().enumerate().skip(1) {
            let mut others = bug.failures.iter().enumerate().filter(|(other, _)| *other != own);
            assert!(
                others.any(|(_, other)| share_a_key(failure, other)),
                "{}: {failure:?}",
                bug.title
            );
        }
        for other in bugs[..at].iter().filter(|other| other.driver == bug.driver) {
            assert!(
                !share_a_key(&bug.failures[0], &other.failures[0]),
                "{} and {}",
                bug.title,
                other.title
            );
        }
    }
}

#[test]
fn a_missing_end_op_is_one_bug_and_is_not_the_acceptance_beside_it() {
    let missing = Symptom::WrongImage(Mismatch::Missing);
    let left_open = |obstacle| Isolated {
        is_of_cleanup: true,
        ..isolated(Call::Symlink, Some(obstacle), &[], missing.clone())
    };
    assert!(merge(true, &left_open(Exists), &left_open(DiskFull)));
    let accepted = isolated(Call::Symlink, Some(Exists), &[], Symptom::Accepted);
    assert!(!merge(true, &left_open(Exists), &accepted));
}

#[test]
fn a_kernels_calls_that_share_a_function_share_its_bug() {
    let deep = |call, symptom| isolated(call, None, &[Indirect], symptom);
    assert!(merge(true, &deep(Call::Read, WRONG), &deep(Call::Write, SHORT)));
    assert!(merge(true, &deep(Call::Truncate, WRONG), &deep(Call::Unlink, SHORT)));
    assert!(!merge(true, &deep(Call::Write, WRONG), &deep(Call::Unlink, SHORT)));
    assert!(!merge(true, &deep(Call::Close, HANG), &deep(Call::Unlink, SHORT)));
    let chain = |call, symptom| isolated(call, None, &[ThroughChain], symptom);
    assert!(merge(true, &chain(Call::Read, SHORT), &chain(Call::Write, Symptom::Complains)));
    let refused = |call| isolated(call, None, &[], Symptom::Refused(NO_ERRNO));
    assert!(merge(true, &refused(Call::Stat), &refused(Call::Write)));
    assert!(!merge(true, &refused(Call::Stat), &refused(Call::Mkdir)));
}
