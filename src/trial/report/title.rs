//! A bug in one line: the call, the conditions that it was seen to need, and what goes wrong.

use crate::format::Call;
use crate::text::count;
use crate::trial::condition::Condition;
use crate::trial::errno::errno_name;
use crate::trial::limit::Dimension;
use crate::trial::model::Obstacle;
use crate::trial::operation::Operation;
use crate::trial::path::parent;
use crate::trial::requirements::Requirements;
use crate::trial::runner::Failure;
use crate::trial::search::Isolated;
use crate::trial::symptom::{Mismatch, Symptom};

/// More conditions than this make a title hard to read, and the commands show them all.
const MOST_CONDITIONS: usize = 2;

pub fn title(isolated: &Isolated, requirements: &Requirements) -> String {
    let failure = &isolated.failure;
    let blamed = failure.blamed();
    let obstacle = if isolated.names_obstacle { failure.context.obstacle } else { None };
    let obstacle =
        obstacle.map(|obstacle| obstacle_words(obstacle, &blamed.operation, requirements));
    let block = isolated
        .directory_block()
        .map(|block| format!("under a directory that starts at block {block}"));
    let named = isolated.named.iter().filter(|one| *one != Condition::ThenRemount);
    let named = named.map(|one| condition_words(one, requirements));
    let conditions = obstacle.into_iter().chain(block).chain(named).take(MOST_CONDITIONS);
    // A clause reads best at the end of the sentence, and a phrase right after the call.
    let is_clause = |words: &String| words.starts_with("when ");
    let (clauses, phrases): (Vec<String>, Vec<String>) = conditions.partition(is_clause);
    let call = failure.context.call.name();
    let call = match &phrases[..] {
        [] => call.into(),
        [only] => format!("{call} {only}"),
        several => format!("{call} {},", several.join(", ")),
    };
    let sentence =
        sentence(failure, &call).replace(",,", ",").replace(", and a remount", " and a remount");
    format!("{sentence} {}", clauses.join(" and ").replace(" and when ", " and ")).trim_end().into()
}

fn sentence(failure: &Failure, call: &str) -> String {
    let blamed = failure.blamed();
    let symptom = failure.symptom();
    let refused = if blamed.was_refused { "a refused " } else { "" };
    let earlier = match (&blamed.operation, failure.needs_remount()) {
        (Operation::Remount, true) => "a remount".into(),
        (Operation::Remount, false) => return format!("mounting {}", own_outcome(failure)),
        (_, true) => format!("{refused}{call} and a remount"),
        (_, false) => format!("{refused}{call}"),
    };
    let yet = if blamed.was_refused { "fails, yet " } else { "" };
    let last = failure.executed[failure.blamed + 1..].last().map(|one| &one.operation);
    match (symptom, failure.check.as_ref().or(last)) {
        (Symptom::NoStart, _) => format!("after {earlier}, the driver does not start"),
        // The refused write at the end of each filling may leak just as well as the unlink.
        (Symptom::Leak, _) if call == Call::Unlink.name() => {
            format!("unlink, or a call on a full disk, {}", own_outcome(failure))
        }
        (Symptom::Leak, _) => format!("{call} {}", own_outcome(failure)),
        (Symptom::OtherFileChanged, _) => format!("{call} {yet}changes another file or directory"),
        (Symptom::WrongImage(mismatch), _) => format!("{call} {yet}{}", stored(*mismatch)),
        (Symptom::Damage(codes), _) => {
            let names: Vec<&str> = codes.iter().take(3).map(|code| code.info().name).collect();
            format!("{call} {yet}damages the image ({})", names.join(", "))
        }
        // From outside, it cannot be told whether the change or the query is at fault.
        (_, Some(query)) => {
            format!("after {earlier}, {} {}", query_name(query), own_outcome(failure))
        }
        (_, None) => format!("{call} {}", own_outcome(failure)),
    }
}

fn query_name(query: &Operation) -> &'static str {
    if let Operation::ReadLink(_) = query { "readlink" } else { query.call().name() }
}

fn condition_words(condition: Condition, requirements: &Requirements) -> String {
    match requirements.handout {
        Some(_) => condition.words().into(),
        // The driver's own block size is not known.
        None => {
            let sized = format!("{}-byte block", requirements.block);
            condition
                .words()
                .replace(" a block", &format!(" a {sized}"))
                .replace("new block", &format!("new {sized}"))
        }
    }
}

fn obstacle_words(
    obstacle: Obstacle,
    operation: &Operation,
    requirements: &Requirements,
) -> String {
    let entries = match parent(operation.path()) {
        "/" => Dimension::RootEntries,
        _ => Dimension::DirectoryEntries,
    };
    let measured = |dimension, unit: &str, before: &str, after: &str| {
        requirements.reached(dimension).map(|most| format!("{before} {}{after}", count(most, unit)))
    };
    let (by_measure, plain) = match obstacle {
        Obstacle::Missing => (None, "of a name that does not exist"),
        Obstacle::NotEmpty => (None, "of a directory that is not empty"),
        Obstacle::WrongLevel => (None, "at a level where it is not allowed"),
        Obstacle::PastTheEnd => (None, "that starts past the end of the file"),
        Obstacle::NameTooLong => (
            measured(Dimension::NameLength, "byte", "of a name longer than", ""),
            "of a name that is too long",
        ),
        Obstacle::PathTooLong => (
            measured(Dimension::PathLength, "byte", "on a path longer than", ""),
            "on a path that is too long",
        ),
        Obstacle::TooDeep => (
            measured(Dimension::Depth, "directory", "more than", " down"),
            "too many directories down",
        ),
        Obstacle::FileTooLarge => (
            measured(Dimension::FileSize, "byte", "beyond a file's first", ""),
            "beyond the largest file size",
        ),
        Obstacle::DirectoryFull => {
            (measured(entries, "entry", "in a directory that has", ""), "in a full directory")
        }
        Obstacle::TooManyNodes => {
            let nodes = requirements.reached(Dimension::Nodes);
            (
                nodes.map(|most| format!("when there are {most} files and directories")),
                "when no inode is free",
            )
        }
        Obstacle::DiskFull => (
            measured(Dimension::Capacity, "byte", "when all files together pass about", ""),
            "on a full disk",
        ),
    };
    by_measure.unwrap_or(plain.into())
}

/// What a call does wrong in its own answer.
fn own_outcome(failure: &Failure) -> String {
    let is_write = failure.showing_call() == Call::Write;
    match failure.symptom() {
        Symptom::NoStart => "fails".into(),
        Symptom::ImageGrows => "makes the image file grow past its size".into(),
        Symptom::Crash(_, Some(verdict)) => format!("crashes the driver ({verdict})"),
        Symptom::Crash(..) => "crashes the driver".into(),
        Symptom::Hang => "hangs".into(),
        Symptom::Refused(errno) => format!("fails with {}", errno_name(*errno)),
        Symptom::WrongErrno(errno) => {
            format!(
                "gives {}, not {}",
                errno_name(*errno),
                failure.executed[failure.executed.len() - 1].expectation
            )
        }
        Symptom::BadReturnValue => "returns something other than 0 or a negative errno".into(),
        Symptom::FalseSuccess(_) if is_write => "returns a wrong count".into(),
        Symptom::FalseSuccess(_) if failure.showing_call() == Call::Read => {
            "returns too large a count".into()
        }
        Symptom::FalseSuccess(_) => "returns 0 without making the right entry".into(),
        Symptom::Accepted => "succeeds, and should fail".into(),
        Symptom::Leak => "loses space: less fits each time the disk is filled and emptied".into(),
        Symptom::WrongAnswer(mismatch) | Symptom::WrongImage(mismatch) => {
            answered(*mismatch, failure.showing_call()).into()
        }
        Symptom::Damage(_) | Symptom::OtherFileChanged => "damages the filesystem".into(),
    }
}

fn stored(mismatch: Mismatch) -> &'static str {
    match mismatch {
        Mismatch::Missing => "leaves the entry out of the image",
        Mismatch::Extra => "leaves an entry that should not be there",
        Mismatch::Names => "leaves the wrong names",
        Mismatch::Kind => "stores the wrong type",
        Mismatch::TooLong => "leaves too large a size",
        Mismatch::TooShort => "leaves too small a size",
        Mismatch::OldBytes => "leaves other bytes where there should be zeros",
        Mismatch::Bytes => "stores the wrong bytes",
        Mismatch::Mode => "stores the wrong mode",
        Mismatch::Links => "stores the wrong link count",
    }
}

fn answered(mismatch: Mismatch, call: Call) -> &'static str {
    match mismatch {
        Mismatch::Missing => "does not find a name that should be there",
        Mismatch::Extra => "finds a name that should not be there",
        Mismatch::Names => "gives the wrong names",
        Mismatch::Kind => "gives the wrong type",
        Mismatch::TooLong if call == Call::Stat => "gives too large a size",
        Mismatch::TooShort if call == Call::Stat => "gives too small a size",
        Mismatch::TooLong => "gives too many bytes",
        Mismatch::TooShort => "gives too few bytes",
        Mismatch::OldBytes => "gives other bytes where there should be zeros",
        Mismatch::Bytes => "gives the wrong bytes",
        Mismatch::Mode => "gives the wrong mode",
        Mismatch::Links => "gives the wrong link count",
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trial::condition::Condition::*;
    use crate::trial::search::testing::isolated;

    #[test]
    fn a_phrase_follows_the_call_and_a_clause_ends_the_title() {
        let bug = isolated(Call::Read, None, &[SameName, AtOffset], Symptom::Hang);
        let expected = "read at an offset hangs when two directories hold the same name";
        assert_eq!(title(&bug, &Requirements::everything()), expected);
    }

    #[test]
    fn without_an_image_both_the_change_and_the_query_are_named() {
        let mut bug =
            isolated(Call::Write, None, &[Overwrites], Symptom::WrongAnswer(Mismatch::TooLong));
        bug.failure.check = Some(Operation::Stat("/f".into()));
        let expected = "after write over existing bytes, stat gives too large a size";
        assert_eq!(title(&bug, &Requirements::everything()), expected);
    }
}
