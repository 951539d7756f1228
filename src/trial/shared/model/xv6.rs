//! The answers that a correct xv6 kernel may give.
//!
//! It looks its own paths up, so it also gets calls that Linux would refuse in a driver's place.
//! Where courses differ, either answer is allowed, or the operation is not made.

use super::stated::{Expectation, Obstacle, Rules};
use super::tree::Destination;
use crate::format::FileType::{Directory, File, Symlink};
use crate::trial::shared::case::operation::{OpenMode, Operation};
use crate::trial::shared::case::path::{ancestors, is_odd, leaf, parent};

/// Two paths have to fit in one line of the console.
const LONGEST_PATH: usize = 55;
/// Every kernel stores a target of this length. Some refuse a longer one.
pub const SHORT_TARGET: usize = 13;
/// Courses end a chain of symlinks after 5, 10 or 20.
const LONGEST_CHAIN: usize = 4;

impl Rules<'_> {
    /// None for an operation that is not made.
    pub fn in_xv6(&self, operation: &Operation) -> Option<Expectation> {
        use Operation as Op;
        let (model, path) = (self.model, operation.path());
        let success = Some(Expectation::SUCCESS);
        let refusal = |obstacle| Some(self.refusal(obstacle, &[]));
        let paths = operation.paths();
        if matches!(operation, Op::Remount | Op::Close { .. }) {
            return success;
        } else if !paths.iter().all(|path| self.is_plain(path)) {
            return None;
        } else if let Some(obstacle) = paths.iter().find_map(|path| self.obstacle_above(path)) {
            return refusal(obstacle);
        }
        match (operation, model.kind(path)) {
            (Op::Open { descriptor, .. }, _) if model.open_files.contains_key(descriptor) => None,
            (Op::Open { mode: OpenMode::Append, .. }, _) => None,
            (Op::Create(_) | Op::Open { mode: OpenMode::New, .. }, kind) => match kind {
                None => success,
                Some(Directory) => refusal(Obstacle::IsDirectory),
                Some(_) => None,
            },
            (Op::Symlink { target, .. }, _) if !self.is_plain(target) => None,
            (Op::Link { from, .. }, kind) => match (model.kind(from), kind) {
                (Some(Symlink), _) => None,
                (None, _) => refusal(Obstacle::Missing),
                (Some(Directory), _) => refusal(Obstacle::IsDirectory),
                (_, Some(_)) => refusal(Obstacle::Exists),
                (_, None) => success,
            },
            (Op::Mkdir(_) | Op::Symlink { .. }, Some(_)) => refusal(Obstacle::Exists),
            (Op::Mkdir(_), None) => success,
            (Op::Symlink { target, .. }, None) => {
                let may_fail = model.kind(target) != Some(File) || target.len() > SHORT_TARGET;
                Some(Expectation { may_fail, ..Expectation::SUCCESS })
            }
            (Op::Stat(_) | Op::Unlink(_) | Op::Read { .. } | Op::Write { .. }, None) => {
                refusal(Obstacle::Missing)
            }
            (Op::Stat(_) | Op::FullStat(_), Some(File | Directory)) => success,
            (Op::FullStat(_), Some(Symlink)) if self.requirements.has_nofollow => success,
            (Op::List(_), Some(Directory)) | (Op::Unlink(_), Some(File | Symlink)) => success,
            (Op::Rmdir(_), Some(Directory)) if path != "/" => match model.names_in(path).next() {
                Some(_) => refusal(Obstacle::NotEmpty),
                None => success,
            },
            (Op::Write { .. }, Some(Directory)) => refusal(Obstacle::IsDirectory),
            (Op::Open { .. }, Some(File)) => success,
            (Op::Read { .. } | Op::Write { .. } | Op::Truncate { .. }, Some(File | Symlink)) => {
                self.of_content(operation)
            }
            _ => None,
        }
    }

    /// Stock xv6 cuts a long name short, and only some kernels follow a symlink on the way.
    fn is_plain(&self, path: &str) -> bool {
        let longest = self.requirements.handout.as_ref().map_or(0, |handout| handout.max_name);
        path.starts_with('/')
            && path.len() <= LONGEST_PATH
            && !is_odd(path)
            && ancestors(path).all(|own| leaf(own).len() <= longest)
            && ancestors(parent(path)).all(|own| self.model.kind(own) != Some(Symlink))
    }

    fn obstacle_above(&self, path: &str) -> Option<Obstacle> {
        match self.model.kind(parent(path)) {
            Some(Directory) => None,
            Some(_) => Some(Obstacle::NotDirectory),
            None => Some(Obstacle::NoDirectory),
        }
    }

    fn of_content(&self, operation: &Operation) -> Option<Expectation> {
        let (model, path) = (self.model, operation.path());
        let Destination::Path { path: file, symlinks } = model.destination(path) else {
            return Some(self.refusal(Obstacle::SymlinkCycle, &[]));
        };
        if symlinks > LONGEST_CHAIN || !self.is_plain(file) {
            return None;
        }
        let size = model.size(file);
        let most = self.requirements.handout.as_ref().map_or(u64::MAX, |handout| handout.max_file);
        match (operation, model.kind(file)) {
            (_, None) => Some(self.refusal(Obstacle::DanglingSymlink, &[])),
            (_, Some(Directory)) => None,
            // Only reading moves an offset, so it never passes the end.
            (Operation::Read { range: Some(range), .. }, _)
                if range.start > size || range.is_empty() =>
            {
                None
            }
            (Operation::Write { data, .. }, _) if data.len == 0 || operation.is_huge() => None,
            _ if operation.new_size(size).is_some_and(|new| new > most) => {
                Some(Expectation::SUCCESS.or_refusal(Some(Obstacle::FileTooLarge)))
            }
            _ => Some(Expectation { may_fail: operation.is_killed(), ..Expectation::SUCCESS }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trial::kernel::test_requirements;
    use crate::trial::shared::case::fixture::Fixture;
    use crate::trial::shared::model::Model;

    fn symlink(target: &str, path: &str) -> Operation {
        Operation::Symlink { target: target.into(), path: path.into() }
    }

    /// The obstacle, and whether it may succeed and may fail.
    fn after(
        symlinks: &[(&str, &str)],
        operation: Operation,
    ) -> Option<(Option<Obstacle>, bool, bool)> {
        let mut model = Model::of(&Fixture::default().file("/d/f", 9));
        symlinks.iter().for_each(|(target, path)| model.apply(&symlink(target, path)));
        let rules = Rules { model: &model, requirements: &test_requirements() };
        rules.in_xv6(&operation).map(|one| (one.obstacle, one.may_succeed, one.may_fail))
    }

    #[test]
    fn a_symlink_has_to_lead_to_its_file_or_else_fail() {
        let read = || Operation::read("/s");
        let refused = |obstacle| Some((Some(obstacle), false, true));
        assert_eq!(after(&[("/d/f", "/t"), ("/t", "/s")], read()), Some((None, true, false)));
        assert_eq!(after(&[("/s", "/t"), ("/t", "/s")], read()), refused(Obstacle::SymlinkCycle));
        assert_eq!(after(&[("/g", "/s")], read()), refused(Obstacle::DanglingSymlink));
        assert_eq!(after(&[], symlink("/d/f", "/d")), refused(Obstacle::Exists));
    }

    #[test]
    fn what_courses_decide_differently_is_never_a_bug() {
        for target in ["/missing", "/d"] {
            assert_eq!(after(&[], symlink(target, "/s")), Some((None, true, true)));
        }
        assert_eq!(after(&[("/d", "/s")], Operation::read("/s/f")), None);
        assert_eq!(after(&[("/d", "/s")], Operation::read("/s")), None);
        assert_eq!(after(&[("/d/f", "/s")], Operation::Stat("/s".into())), None);
        assert_eq!(after(&[("/d/f", "/s")], Operation::Create("/s".into())), None);
        assert_eq!(after(&[], Operation::Create("/a-name-of-15-by".into())), None);
    }
}
