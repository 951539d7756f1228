//! The answers that a correct driver may give to an operation.
//!
//! POSIX decides first: a missing name is not found, and a directory with entries is not removed.
//! Then the handout does, if there is one. Without a handout a driver may refuse nearly any change,
//! and the measured limits only say which limit an operation runs into.

use std::fmt;

use rustix::io::Errno;

use super::tree::Model;
use crate::error::{Error, ErrorKind};
use crate::format::FileType::{self, Directory, File, Symlink};
use crate::trial::errno::errno_name;
use crate::trial::feature::Feature;
use crate::trial::limit::{Beyond, Dimension};
use crate::trial::operation::{Operation, Pattern};
use crate::trial::path::{ancestors, depth, is_within, leaf, parent};
use crate::trial::requirements::{Handout, LONGEST_NAME, Requirements};

/// The model holds no larger file.
const MOST_BYTES: u64 = 64 << 20;

/// Why an operation cannot simply succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Obstacle {
    Missing,
    NotEmpty,
    WrongLevel,
    PastTheEnd,
    NameTooLong,
    PathTooLong,
    TooDeep,
    FileTooLarge,
    DirectoryFull,
    TooManyNodes,
    DiskFull,
}

impl Obstacle {
    /// Whether it is a limit on a length or a number.
    pub fn is_limit(self) -> bool {
        !matches!(self, Self::Missing | Self::NotEmpty | Self::WrongLevel | Self::PastTheEnd)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Expectation {
    pub obstacle: Option<Obstacle>,
    pub may_succeed: bool,
    pub may_fail: bool,
    /// What a failure has to be one of. If there are none, any errno will do.
    pub errnos: Vec<Errno>,
}

impl Expectation {
    pub const SUCCESS: Self =
        Self { obstacle: None, may_succeed: true, may_fail: false, errnos: Vec::new() };

    /// With any refusal allowed as well.
    pub fn or_refusal(self, obstacle: Option<Obstacle>) -> Self {
        Self { obstacle: self.obstacle.or(obstacle), may_fail: true, errnos: Vec::new(), ..self }
    }

    pub fn allows(&self, errno: Errno) -> bool {
        self.may_fail && (self.errnos.is_empty() || self.errnos.contains(&errno))
    }
}

impl fmt::Display for Expectation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<String> = self.errnos.iter().copied().map(errno_name).collect();
        if self.may_succeed {
            out.write_str(if self.may_fail { "success, or an error" } else { "success" })
        } else if names.is_empty() {
            out.write_str("an error")
        } else {
            out.write_str(&names.join(" or "))
        }
    }
}

/// None for an operation that is not asked for, makes no sense here, or never reaches the driver.
pub fn expect(
    operation: &Operation,
    model: &Model,
    requirements: &Requirements,
) -> Option<Expectation> {
    let rules = ExpectationRules { model, requirements };
    if !rules.is_asked(operation) {
        return None;
    }
    let mut expectation = rules.stated(operation)?;
    if let Some(obstacle) = rules.measured_obstacle(operation) {
        expectation = match operation {
            _ if operation.is_change() => expectation.or_refusal(Some(obstacle)),
            _ => Expectation { obstacle: Some(obstacle), errnos: Vec::new(), ..expectation },
        };
    } else if requirements.handout.is_none() && needs_a_decision(operation) {
        expectation = expectation.or_refusal(None);
    }
    let is_past_limit = expectation.obstacle.is_some_and(Obstacle::is_limit);
    let is_too_large = operation.new_size(0).is_some_and(|size| size > MOST_BYTES);
    let is_left_out = is_past_limit && !requirements.has(Feature::Limits)
        || is_too_large && expectation.may_succeed;
    (!is_left_out).then_some(expectation)
}

/// Whether a driver could have a reason of its own to refuse. Removing takes no room and no new
/// name, so a driver that can remove at all has none.
fn needs_a_decision(operation: &Operation) -> bool {
    operation.is_change() && !matches!(operation, Operation::Unlink(_) | Operation::Rmdir(_))
}

struct ExpectationRules<'a> {
    model: &'a Model,
    requirements: &'a Requirements,
}

impl ExpectationRules<'_> {
    fn is_asked(&self, operation: &Operation) -> bool {
        let Self { model, requirements } = self;
        let path = operation.path();
        let (mut is_nested, mut is_across) = (false, false);
        let (mut is_over, mut is_hole, mut is_binary) = (false, false, false);
        match operation {
            Operation::Remount => return requirements.has(Feature::Persistence),
            Operation::Mkdir(_) => is_nested = depth(path) > 1,
            Operation::Rename { from, .. } => {
                is_nested = depth(path) > 1 && model.kind(from) == Some(Directory);
                is_across = parent(from) != parent(path);
                is_over = model.get(path).is_some();
            }
            Operation::Write { offset, data, .. } => {
                is_hole = *offset > model.size(path);
                is_binary = !matches!(data.pattern, Pattern::Text(_));
            }
            _ => {}
        }
        let needs = [
            (Feature::NestedDirectories, is_nested),
            (Feature::RenameAcross, is_across),
            (Feature::RenameOver, is_over),
            (Feature::Holes, is_hole),
            (Feature::BinaryData, is_binary),
            (Feature::TruncateNonzero, matches!(operation, Operation::Truncate { size: 1.., .. })),
            (Feature::DirectIo, operation.is_direct()),
            (Feature::Threads, matches!(operation, Operation::Race(_))),
        ];
        let top = ancestors(path).last().map_or("", leaf);
        requirements.asks(operation.call())
            && leaf(path).len() <= LONGEST_NAME
            && needs.iter().all(|(feature, is_needed)| !is_needed || requirements.has(*feature))
            && requirements.existing_names.iter().all(|name| name != top.as_bytes())
    }

    /// What POSIX and the handout say.
    fn stated(&self, operation: &Operation) -> Option<Expectation> {
        use Operation as Op;
        let model = self.model;
        let handout = self.requirements.handout.as_ref();
        let path = operation.path();
        let success_for = |kinds: &[FileType]| {
            model.kind(path).filter(|kind| kinds.contains(kind)).map(|_| Expectation::SUCCESS)
        };
        let refusal_for_file = |obstacle, errnos: &[ErrorKind]| {
            success_for(&[File]).map(|_| self.refusal(obstacle, errnos))
        };
        match operation {
            Op::Remount => Some(Expectation::SUCCESS),
            Op::Race(paths) => paths
                .iter()
                .all(|path| model.kind(path) == Some(File))
                .then_some(Expectation::SUCCESS),
            Op::FillAndEmpty { .. } => {
                (model.kind(parent(path)) == Some(Directory)).then_some(Expectation::SUCCESS)
            }
            Op::Stat(_) => self.of_lookup(path),
            Op::List(_) => success_for(&[Directory]),
            Op::Read { range: Some(range), .. } if range.is_empty() => None,
            Op::Read { .. } => success_for(&[File]),
            Op::ReadLink(_) => success_for(&[Symlink]),
            Op::Chmod { .. } | Op::Rmdir(_) if path == "/" => None,
            Op::Chmod { .. } => success_for(&[File, Directory]),
            Op::Unlink(_) => success_for(&[File, Symlink]),
            Op::Rmdir(_) if model.names_in(path).next().is_some() => {
                Some(self.refusal(Obstacle::NotEmpty, &[ErrorKind::DirectoryNotEmpty]))
            }
            Op::Rmdir(_) => success_for(&[Directory]),
            Op::Truncate { size, .. } if handout.is_some_and(|rules| *size > rules.max_file) => {
                let success = success_for(&[File])?;
                if *size > MOST_BYTES {
                    Some(self.refusal(Obstacle::DiskFull, &[]))
                } else {
                    Some(success.or_refusal(Some(Obstacle::DiskFull)))
                }
            }
            Op::Write { data, .. } if data.len == 0 => None,
            Op::Write { offset, .. }
                if *offset > model.size(path)
                    && handout.is_some_and(|rules| !rules.allows_holes) =>
            {
                refusal_for_file(Obstacle::PastTheEnd, &[ErrorKind::FileTooLarge])
            }
            Op::Truncate { .. } | Op::Write { .. } => success_for(&[File]),
            Op::Mkdir(_) => self.of_new_name(path, Directory),
            Op::Create(_) => self.of_new_name(path, File),
            Op::Symlink { .. } => self.of_new_name(path, Symlink),
            Op::Link { from, .. } => {
                self.of_new_name(path, model.kind(from).filter(|kind| *kind == File)?)
            }
            Op::Rename { from, .. } => self.of_rename(from, path),
        }
    }

    /// The errnos count only if the handout prescribes the first.
    fn refusal(&self, obstacle: Obstacle, kinds: &[ErrorKind]) -> Expectation {
        let prescribed = self.requirements.handout.as_ref().map_or(&[][..], |rules| rules.errnos);
        let is_prescribed = kinds.first().is_some_and(|kind| prescribed.contains(kind));
        let errnos = if is_prescribed {
            kinds.iter().map(|kind| Error::from(*kind).errno()).collect()
        } else {
            Vec::new()
        };
        Expectation { obstacle: Some(obstacle), may_succeed: false, may_fail: true, errnos }
    }

    fn of_lookup(&self, path: &str) -> Option<Expectation> {
        if self.model.get(path).is_some() {
            return Some(Expectation::SUCCESS);
        }
        self.model.kind(parent(path)).filter(|kind| *kind == Directory)?;
        let is_too_long = self.requirements.handout.as_ref().is_some_and(|handout| {
            let is_among_directories = parent(path) == "/" && !self.requirements.root_holds_files;
            is_too_long(handout, leaf(path), if is_among_directories { Directory } else { File })
        });
        Some(if is_too_long {
            self.refusal(Obstacle::NameTooLong, &[ErrorKind::NotFound, ErrorKind::NameTooLong])
        } else {
            self.refusal(Obstacle::Missing, &[ErrorKind::NotFound])
        })
    }

    fn of_new_name(&self, path: &str, kind: FileType) -> Option<Expectation> {
        let Self { model, requirements } = self;
        let (directory, name) = (parent(path), leaf(path));
        if model.get(path).is_some() || model.kind(directory)? != Directory {
            return None;
        }
        let Some(handout) = &requirements.handout else { return Some(Expectation::SUCCESS) };
        let verdict = |name: &str| (handout.name_rule)(name, kind, directory == "/");
        let is_misplaced =
            verdict(&format!("n{}", requirements.extension)) == Some(ErrorKind::NotPermitted);
        let room =
            requirements.most_entries(directory) as i64 - model.names_in(directory).count() as i64;
        let tolerance = i64::from(handout.entries_tolerance);
        // In the wrong place, a driver may measure the name as one of the kind that belongs there.
        let measured_as: &[FileType] = if is_misplaced { &[File, Directory] } else { &[kind] };
        let is_too_long = measured_as.iter().any(|kind| is_too_long(handout, name, *kind));
        let obstacles = [
            (is_misplaced, Obstacle::WrongLevel, ErrorKind::NotPermitted),
            (is_too_long, Obstacle::NameTooLong, ErrorKind::NameTooLong),
            (room <= 0 && tolerance == 0, Obstacle::DirectoryFull, ErrorKind::NoSpace),
        ];
        let refusals = obstacles.into_iter().filter(|(applies, ..)| *applies);
        let refusal = refusals.map(|(_, obstacle, kind)| self.refusal(obstacle, &[kind]));
        if let Some(refusal) = refusal.reduce(either) {
            return Some(refusal);
        } else if verdict(name).is_some() {
            return None;
        } else if room <= tolerance {
            return Some(Expectation::SUCCESS.or_refusal(Some(Obstacle::DirectoryFull)));
        }
        // Where the handout says nothing of long names, a driver may keep a byte for a NUL.
        let may_lack_a_byte =
            !handout.errnos.contains(&ErrorKind::NameTooLong) && name.len() == handout.max_name;
        let lacks_extension =
            kind != Directory && !requirements.extension.is_empty() && !name.contains('.');
        Some(Expectation { may_fail: may_lack_a_byte || lacks_extension, ..Expectation::SUCCESS })
    }

    fn of_rename(&self, from: &str, path: &str) -> Option<Expectation> {
        let model = self.model;
        let is_possible = from != "/" && !is_within(path, from) && !model.is_same_node(from, path);
        if !is_possible {
            return None;
        }
        let kind = model.kind(from)?;
        if let Some(replaced) = model.kind(path) {
            return (kind != Directory && replaced != Directory).then_some(Expectation::SUCCESS);
        }
        let expectation = self.of_new_name(path, kind)?;
        // Within a full directory, a driver may or may not reuse the slot.
        let may_reuse_slot =
            expectation.obstacle == Some(Obstacle::DirectoryFull) && parent(from) == parent(path);
        Some(Expectation { may_succeed: expectation.may_succeed || may_reuse_slot, ..expectation })
    }

    /// A measured limit that the operation passes. One at which the driver goes wrong comes first.
    fn measured_obstacle(&self, operation: &Operation) -> Option<Obstacle> {
        let Self { model, requirements } = self;
        let path = operation.path();
        // Renaming a directory changes the paths of all that it holds.
        let (longest, deepest) = self.extent_of(operation);
        let is_rename = matches!(operation, Operation::Rename { .. });
        let adds_entry = operation.adds_name() || is_rename && model.get(path).is_none();
        let entries = match parent(path) {
            "/" => Dimension::RootEntries,
            _ => Dimension::DirectoryEntries,
        };
        let old = model.size(path);
        let new = operation.new_size(old).unwrap_or(0);
        let growth = new.saturating_sub(old);
        // What a driver spends on partly used blocks and on directories is not known.
        let with_overhead = |bytes: u64| bytes + bytes / 16 + (model.len() + 1) * 1024;
        let takes_room = growth > 0 || adds_entry;
        let checks = [
            (Dimension::NameLength, leaf(path).len() as u64, Obstacle::NameTooLong),
            (Dimension::PathLength, longest, Obstacle::PathTooLong),
            (Dimension::Depth, deepest, Obstacle::TooDeep),
            (Dimension::FileSize, new, Obstacle::FileTooLarge),
            (
                entries,
                if adds_entry { model.names_in(parent(path)).count() as u64 + 1 } else { 0 },
                Obstacle::DirectoryFull,
            ),
            (
                Dimension::Nodes,
                if operation.adds_name() { model.len() + 1 } else { 0 },
                Obstacle::TooManyNodes,
            ),
            (
                Dimension::Capacity,
                if takes_room { with_overhead(model.total_bytes + growth) } else { 0 },
                Obstacle::DiskFull,
            ),
        ];
        let passed = checks.into_iter().filter_map(|(dimension, amount, obstacle)| {
            let limit = requirements
                .limit(dimension)
                .filter(|limit| limit.is_reached() && amount > limit.value)?;
            Some((limit.beyond != Beyond::GoesWrong, obstacle))
        });
        passed.min_by_key(|(is_refused, _)| *is_refused).map(|(_, obstacle)| obstacle)
    }

    /// The longest path and the deepest directory that the operation uses or brings about.
    fn extent_of(&self, operation: &Operation) -> (u64, u64) {
        let path = operation.path();
        let levels = |path: &str, kind| depth(path) - u64::from(kind != Some(Directory));
        let Operation::Rename { from, .. } = operation else {
            let is_mkdir = matches!(operation, Operation::Mkdir(_));
            let kind = if is_mkdir { Some(Directory) } else { self.model.kind(path) };
            return (path.len() as u64, levels(path, kind));
        };
        let carried = self.model.entries().filter(|(old, _)| is_within(old, from));
        carried.fold((0, 0), |(longest, deepest), (old, node)| {
            let new = crate::trial::path::moved(old, from, path);
            (longest.max(new.len() as u64), deepest.max(levels(&new, Some(node.body.kind()))))
        })
    }
}

/// Whether the name is too long for this kind, wherever that kind may stand.
fn is_too_long(handout: &Handout, name: &str, kind: FileType) -> bool {
    let verdicts = [true, false].map(|in_root| (handout.name_rule)(name, kind, in_root));
    verdicts.contains(&Some(ErrorKind::NameTooLong))
}

/// With two things wrong, the driver may name either.
fn either(first: Expectation, second: Expectation) -> Expectation {
    let is_open = first.errnos.is_empty() || second.errnos.is_empty();
    let errnos = if is_open { Vec::new() } else { [&first.errnos[..], &second.errnos].concat() };
    Expectation { errnos, ..first }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trial::fixture::Fixture;
    use crate::trial::image::requirements_of;
    use crate::trial::operation::Data;

    fn model() -> Model {
        Model::of(&Fixture::default().file("/d/f.txt", 9))
    }

    #[test]
    fn with_two_things_wrong_either_errno_is_right() {
        let create = Operation::Create("/nnnnnnnn.txt".into());
        let expectation = expect(&create, &model(), &requirements_of("cs1550")).unwrap();
        assert_eq!(expectation.to_string(), "EPERM or ENAMETOOLONG");
    }

    #[test]
    fn a_write_of_no_bytes_is_never_made() {
        let write = Operation::write("/d/f.txt", 99, Data::text(0, 0));
        assert_eq!(expect(&write, &model(), &requirements_of("cs1550")), None);
    }

    #[test]
    fn without_a_handout_any_change_but_a_removal_may_be_refused() {
        let may_fail =
            |operation| expect(&operation, &model(), &Requirements::everything()).unwrap().may_fail;
        assert!(may_fail(Operation::truncate("/d/f.txt", 1)));
        assert!(!may_fail(Operation::Unlink("/d/f.txt".into())));
        assert!(!may_fail(Operation::read("/d/f.txt")));
    }

    #[test]
    fn a_feature_that_is_off_leaves_its_operations_out() {
        let mut requirements = Requirements::everything();
        requirements.features.retain(|feature| *feature != Feature::Holes);
        let write = |offset| Operation::write("/d/f.txt", offset, Data::text(0, 1));
        assert!(expect(&write(9), &model(), &requirements).is_some());
        assert!(expect(&write(10), &model(), &requirements).is_none());
    }

    #[test]
    fn renaming_a_directory_can_make_a_path_in_it_too_long() {
        let requirements = Requirements::everything().with_limit(Dimension::PathLength, 9);
        let obstacle =
            |to| expect(&Operation::rename("/d", to), &model(), &requirements).unwrap().obstacle;
        assert_eq!([obstacle("/dd"), obstacle("/ddd")], [None, Some(Obstacle::PathTooLong)]);
    }
}
