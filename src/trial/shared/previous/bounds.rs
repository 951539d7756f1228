//! Whether a saved case is one that a trial could have made.
//!
//! The file may have been changed by anyone. So a path that could leave the mount, or a size that
//! no case has, makes it unreadable.

use crate::text::is_unprintable;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::fixture::Room;
use crate::trial::shared::case::operation::{DESCRIPTORS, MOST_BYTES, Operation};
use crate::trial::shared::case::path::is_odd;
use crate::trial::shared::kind::SystemKind;

const LONGEST_PATH: usize = 4000;
const LARGEST_SIZE: u64 = 1 << 50;
const MOST_ROUNDS: u64 = 10_000;
const MOST_RACED_FILES: usize = 9;
/// No case of a trial costs more than half of this.
const MOST_COST: u64 = 100_000;

fn is_inside(path: &str) -> bool {
    let is_name = |name: &str| !["", ".", ".."].contains(&name);
    let is_plain = path.len() <= LONGEST_PATH && !path.contains(is_unprintable);
    is_plain
        && (path == "/" || path.strip_prefix('/').is_some_and(|rest| rest.split('/').all(is_name)))
}

fn has_sound_fields(operation: &Operation, kind: SystemKind) -> bool {
    use Operation::*;
    match operation {
        Read { range: Some(range), .. } => range.start <= range.end && range.end <= MOST_BYTES,
        Write { offset, data, .. } => *offset <= LARGEST_SIZE && data.len <= MOST_BYTES,
        Command { data, .. } => data.len <= MOST_BYTES,
        Truncate { size, .. } => *size <= LARGEST_SIZE,
        Symlink { target, .. } if kind == SystemKind::Kernel => is_inside(target),
        Symlink { target, .. } => !target.is_empty() && is_inside(&format!("/{target}")),
        Chmod { mode, .. } => *mode <= 0o777,
        Race(paths) => paths.len() <= MOST_RACED_FILES,
        FillAndEmpty { len, .. } => *len <= MOST_BYTES,
        Rounds { len, count, .. } => {
            len.unwrap_or(0) <= 16 << 10 && (1..=MOST_ROUNDS).contains(count)
        }
        _ => true,
    }
}

fn is_sound(operation: &Operation, kind: SystemKind) -> bool {
    has_sound_fields(operation, kind)
        && operation.paths().iter().all(|path| is_inside(path))
        && operation.descriptor().is_none_or(|one| DESCRIPTORS.contains(&one))
        // A script has the path of a loop without quotes.
        && !(operation.is_loop() && is_odd(&operation.path().replace('#', "")))
}

pub fn is_within_bounds(case: &Case, kind: SystemKind) -> bool {
    let by_calls = case.clone().made_by_calls();
    let free = match case.fixture.room {
        Room::Plenty => 0,
        Room::Blocks(free) | Room::Inodes(free) => free,
    };
    free <= MOST_BYTES
        && by_calls.operations.iter().all(|one| is_sound(one, kind))
        && by_calls.cost() <= MOST_COST
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trial::shared::case::data::Data;

    #[test]
    fn no_case_leads_out_of_the_mount_or_asks_for_a_huge_write() {
        let symlink =
            |target: &str| Operation::Symlink { target: target.into(), path: "/s".into() };
        let unlinks = ["/../x", "//etc/x", "x", "/\x1b"].map(|path| Operation::Unlink(path.into()));
        let others = [
            symlink("/etc"),
            symlink("../x"),
            Operation::write("/f", 0, Data::text(0, u64::MAX)),
            Operation::Rounds { path: "/$(x)#".into(), len: None, count: 9 },
        ];
        for operation in unlinks.into_iter().chain(others) {
            assert!(
                !is_within_bounds(&Case::of([operation.clone()]), SystemKind::Driver),
                "{operation:?}"
            );
        }
    }
}
