//! A bug in one line: the call, the rarest condition that it was seen to need, and what goes wrong.

use crate::finding::Code;
use crate::format::Call;
use crate::text::count;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::case::path::parent;
use crate::trial::shared::kind::SystemKind;
use crate::trial::shared::model::Obstacle;
use crate::trial::shared::model::condition::Condition;
use crate::trial::shared::model::errno::{NO_ERRNO, errno_name};
use crate::trial::shared::model::limit::Dimension;
use crate::trial::shared::model::requirements::Requirements;
use crate::trial::shared::model::symptom::{Class, Exit, Mismatch, Symptom};
use crate::trial::shared::model::wording::Wording::{self, Clause, Phrase};
use crate::trial::shared::runner::Failure;
use crate::trial::shared::search::Isolated;

/// The conditions without which the bug was seen to go away, the rarest first.
fn wordings(isolated: &Isolated, requirements: &Requirements) -> Vec<Wording> {
    let failure = &isolated.failure;
    let blamed = failure.blamed();
    // Whatever limit a huge size passes, it is the size that matters.
    let names_obstacle = isolated.names_obstacle && !isolated.named.has(Condition::Huge);
    let obstacle = if names_obstacle { failure.context.obstacle } else { None };
    let obstacle =
        obstacle.map(|obstacle| obstacle_wording(obstacle, &blamed.operation, requirements));
    let block = isolated
        .directory_block()
        .map(|block| Phrase(format!("under a directory that starts at block {block}")));
    // Without a handout, the driver's own block size is not known, so ours is given.
    let block_size = requirements.handout.is_none().then_some(requirements.block);
    let named = isolated
        .named
        .iter()
        .filter(|one| ![Condition::ThenRemount, Condition::ByCommand].contains(one));
    let wording = |one: Condition| match one {
        Condition::AfterRemount => {
            Clause(format!("there was a {} before", requirements.kind.restart()))
        }
        _ => one.wording(block_size),
    };
    obstacle.into_iter().chain(block).chain(named.map(wording)).collect()
}

/// It has only the rarest condition. With two, a title has to be read twice.
pub fn title(isolated: &Isolated, requirements: &Requirements) -> String {
    let (failure, kind) = (&isolated.failure, requirements.kind);
    // A clause reads best at the end of the sentence, and a phrase right after the call.
    match wordings(isolated, requirements).first() {
        None => sentence(failure, kind, None),
        Some(Phrase(words)) => sentence(failure, kind, Some(words)),
        Some(clause) => format!("{} {clause}", sentence(failure, kind, None)),
    }
}

/// Those that the title leaves out.
pub fn other_conditions(isolated: &Isolated, requirements: &Requirements) -> Vec<String> {
    wordings(isolated, requirements).iter().skip(1).map(Wording::to_string).collect()
}

fn sentence(failure: &Failure, kind: SystemKind, phrase: Option<&str>) -> String {
    let name = match &failure.blamed().operation {
        Operation::Command { command, .. } => command.label(),
        _ => failure.context.call.name(),
    };
    let call = phrase.map_or(name.into(), |phrase| format!("{name} {phrase}"));
    let blamed = failure.blamed();
    let symptom = failure.symptom();
    let was_refused = blamed.was_refused && !blamed.operation.is_killed();
    let refused = if was_refused { "a refused " } else { "" };
    let (noun, restart) = (kind.noun(), kind.restart());
    let earlier = match (&blamed.operation, failure.needs_remount()) {
        (Operation::Remount, true) => format!("a {restart}"),
        (Operation::Remount, false) if kind == SystemKind::Kernel => {
            return format!("a reboot {}", own_outcome(failure, kind));
        }
        (Operation::Remount, false) => return format!("mounting {}", own_outcome(failure, kind)),
        (_, true) => format!("{refused}{call} and a {restart}"),
        (_, false) => format!("{refused}{call}"),
    };
    let yet = if was_refused { "fails, yet " } else { "" };
    let last = failure.executed[failure.blamed + 1..].last().map(|one| &one.operation);
    let last = last
        .filter(|one| !matches!(one, Operation::Close { .. }) || symptom.class() != Class::Content);
    let effect = effect(symptom, kind);
    match (symptom, failure.check.as_ref().or(last)) {
        (Symptom::NoStart, _) => format!("after {earlier}, the {noun} does not start"),
        // The refused write at the end of each filling may leak just as well as the unlink.
        (Symptom::Leak, _) if matches!(blamed.operation, Operation::Rounds { .. }) => {
            format!("{call} does not give back all that was taken")
        }
        (Symptom::Leak, _) if failure.context.call == Call::Unlink && phrase.is_none() => {
            format!("unlink, or a call on a full disk, {}", own_outcome(failure, kind))
        }
        (Symptom::Leak, _) => format!("{call} {}", own_outcome(failure, kind)),
        (_, Some(later)) if kind == SystemKind::Kernel && was_refused && later.is_change() => {
            let outcome = if effect.is_empty() { own_outcome(failure, kind) } else { effect };
            format!("after {earlier}, {} {outcome}", later.call())
        }
        _ if !effect.is_empty() => format!("{call} {yet}{effect}"),
        // From outside, it cannot be told whether the change or the query is at fault.
        (_, Some(query)) => {
            format!("after {earlier}, {} {}", query_name(query), own_outcome(failure, kind))
        }
        (_, None) => format!("{call} {}", own_outcome(failure, kind)),
    }
}

/// What a call has done to the image or to other files. It is empty for any other symptom.
fn effect(symptom: &Symptom, kind: SystemKind) -> String {
    match (symptom, kind) {
        (Symptom::OtherFileChanged, _) => "changes another file or directory".into(),
        (Symptom::WrongImage(mismatch), _) => stored(*mismatch).into(),
        (Symptom::Damage(codes), SystemKind::Kernel) if codes[..] == [Code::Leak] => {
            "leaks blocks".into()
        }
        (Symptom::Damage(codes), SystemKind::Kernel)
            if matches!(codes[..], [Code::Unlinked | Code::Orphan]) =>
        {
            "leaks an inode".into()
        }
        (Symptom::Damage(codes), _) => {
            let names: Vec<&str> = codes.iter().take(3).map(|code| code.info().name).collect();
            format!("damages the image ({})", names.join(", "))
        }
        _ => String::new(),
    }
}

fn query_name(operation: &Operation) -> &'static str {
    match operation {
        Operation::ReadLink(_) => "readlink",
        _ => operation.call().name(),
    }
}

fn obstacle_wording(
    obstacle: Obstacle,
    operation: &Operation,
    requirements: &Requirements,
) -> Wording {
    let entries = match parent(operation.path()) {
        "/" => Dimension::RootEntries,
        _ => Dimension::DirectoryEntries,
    };
    let measured = |dimension, unit: &str, before: &str, after: &str| {
        requirements.reached(dimension).map(|most| format!("{before} {}{after}", count(most, unit)))
    };
    let phrase = |words: &str| Phrase(words.into());
    match obstacle {
        Obstacle::Missing => phrase("of a name that does not exist"),
        Obstacle::Exists => phrase("with a name that exists"),
        Obstacle::NoDirectory => phrase("in a directory that does not exist"),
        Obstacle::NotDirectory => phrase("on a path that leads through a file"),
        Obstacle::IsDirectory => phrase("on a directory"),
        Obstacle::DanglingSymlink => phrase("through a symlink whose target is missing"),
        Obstacle::SymlinkCycle => phrase("through a cycle of symlinks"),
        Obstacle::NotEmpty => phrase("of a directory that is not empty"),
        Obstacle::WrongLevel => phrase("at a level where it is not allowed"),
        Obstacle::PastTheEnd => phrase("that starts past the end of the file"),
        Obstacle::BadName => phrase("of a name that the format does not allow"),
        Obstacle::NameTooLong => {
            measured(Dimension::NameLength, "byte", "of a name longer than", "")
                .map_or(phrase("of a name that is too long"), Phrase)
        }
        Obstacle::PathTooLong => {
            measured(Dimension::PathLength, "byte", "on a path longer than", "")
                .map_or(phrase("on a path that is too long"), Phrase)
        }
        Obstacle::TooDeep => measured(Dimension::Depth, "directory", "more than", " down")
            .map_or(phrase("too many directories down"), Phrase),
        Obstacle::FileTooLarge => {
            measured(Dimension::FileSize, "byte", "beyond a file's first", "")
                .map_or(phrase("beyond the largest file size"), Phrase)
        }
        Obstacle::DirectoryFull => measured(entries, "entry", "in a directory that has", "")
            .map_or(phrase("in a full directory"), Phrase),
        Obstacle::TooManyNodes => Clause(match requirements.reached(Dimension::Nodes) {
            Some(most) => format!("there are {most} files and directories"),
            None => "no inode is free".into(),
        }),
        Obstacle::DiskFull => {
            measured(Dimension::Capacity, "byte", "all files together pass about", "")
                .map_or(phrase("on a full disk"), Clause)
        }
    }
}

/// What a call does wrong in its own answer.
fn own_outcome(failure: &Failure, kind: SystemKind) -> String {
    let is_write = failure.showing_call() == Call::Write;
    match failure.symptom() {
        Symptom::NoStart => "fails".into(),
        Symptom::ImageGrows => "makes the image file grow past its size".into(),
        Symptom::Crash(_, Some(message)) if kind == SystemKind::Kernel => {
            format!("panics ({message})")
        }
        Symptom::Crash(..) if kind == SystemKind::Kernel => "crashes the kernel".into(),
        Symptom::Refused(NO_ERRNO) => "fails".into(),
        Symptom::Crash(_, Some(verdict)) => format!("crashes the driver ({verdict})"),
        Symptom::Crash(Exit::Status(_), None) => "crashes the driver (it exits)".into(),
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
        Symptom::Complains => "fails".into(),
        Symptom::BadReturnValue(Some(callback)) if callback != failure.showing_call().name() => {
            let is_own =
                failure.executed.last().is_some_and(|one| query_name(&one.operation) == callback);
            let cause = if is_own { String::new() } else { format!("fails, as {callback} ") };
            format!("{cause}returns something other than 0 or a negative errno")
        }
        Symptom::BadReturnValue(_) => "returns something other than 0 or a negative errno".into(),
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
        Mismatch::OldBytes => "leaves old bytes instead of zeros",
        Mismatch::Bytes => "stores the wrong bytes",
        Mismatch::Mode => "stores the wrong mode",
        Mismatch::Links => "stores the wrong link count",
        Mismatch::Blocks => "stores the wrong number of blocks",
        Mismatch::SwappedTime | Mismatch::OldTime => "stores the wrong time",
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
        Mismatch::OldBytes => "gives old bytes instead of zeros",
        Mismatch::Bytes => "gives the wrong bytes",
        Mismatch::Mode => "gives the wrong mode",
        Mismatch::Links => "gives the wrong link count",
        Mismatch::Blocks => "gives st_blocks in the wrong unit",
        Mismatch::SwappedTime => "gives the access time as the modification time",
        Mismatch::OldTime => "gives the old modification time",
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trial::shared::model::condition::Condition::*;
    use crate::trial::shared::search::testing::isolated;

    #[test]
    fn the_rarest_condition_is_in_the_title_and_the_others_come_after_it() {
        let words = |conditions: &[Condition]| {
            let bug = isolated(Call::Read, None, conditions, Symptom::Hang);
            let requirements = Requirements { block: 512, ..Requirements::everything() };
            [vec![title(&bug, &requirements)], other_conditions(&bug, &requirements)].concat()
        };
        assert_eq!(
            words(&[SameName, AtOffset]),
            ["read hangs when two directories hold the same name", "at an offset"]
        );
        assert_eq!(
            words(&[AtOffset, JustOver]),
            ["read one byte past a multiple of 512 bytes hangs", "at an offset"]
        );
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
