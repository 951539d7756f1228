//! The answers that a correct driver may give to an operation.
//!
//! POSIX decides first: a missing name is not found, and a directory with entries is not removed.
//! Then the handout does, if there is one. Without a handout a driver may refuse nearly any change,
//! and the measured limits only say which limit an operation runs into.

use super::feature::Feature;
use super::limit::{Beyond, Dimension};
use super::requirements::{Absence, LONGEST_NAME, Requirements};
use super::stated::{Expectation, Obstacle, Rules};
use super::steps::steps;
use super::tree::Model;
use crate::format::Call;
use crate::format::FileType::Directory;
use crate::trial::shared::case::data::Pattern;
use crate::trial::shared::case::everyday::Everyday;
use crate::trial::shared::case::operation::{OpenMode, Operation};
use crate::trial::shared::case::path::{ancestors, depth, is_odd, is_within, leaf, parent};
use crate::trial::shared::kind::SystemKind;

/// None for an operation that is not asked for, makes no sense here, or never reaches the driver.
pub fn expect(
    operation: &Operation,
    model: &Model,
    requirements: &Requirements,
) -> Option<Expectation> {
    let rules = Rules { model, requirements };
    if let Operation::Command { .. } = operation {
        return rules.of_command(operation);
    } else if !rules.is_asked(operation) {
        return None;
    } else if requirements.kind == SystemKind::Kernel {
        return rules.in_xv6(operation);
    } else if !rules.can_follow(operation) {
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
    (!is_past_limit || requirements.has(Feature::Limits)).then_some(expectation)
}

/// Whether a driver could have a reason of its own to refuse. Removing takes no room and no new
/// name, so a driver that can remove at all has none.
fn needs_a_decision(operation: &Operation) -> bool {
    operation.is_change() && !matches!(operation.call(), Call::Unlink | Call::Rmdir)
}

impl Rules<'_> {
    /// An everyday command has to work if the driver has every call that it needs. Only a rename
    /// onto a name may be refused, as some handouts ask for that.
    fn of_command(&self, command: &Operation) -> Option<Expectation> {
        let mut model = self.model.clone();
        // Many layouts have no owners.
        let mut may_fail =
            matches!(command, Operation::Command { command: Everyday::SetOwner, .. });
        for step in steps(command) {
            let step = model.resolve(&step)?;
            expect(&step, &model, self.requirements).filter(|one| one.obstacle.is_none())?;
            may_fail |= self.requirements.absence(step.call()).is_some()
                || step.call() == Call::Rename && model.get(step.path()).is_some();
            model.apply(&step);
        }
        Some(Expectation { may_fail, ..Expectation::SUCCESS })
    }

    /// False for what the model does not hold, and for what libfuse does in place of the driver.
    fn can_follow(&self, operation: &Operation) -> bool {
        let (model, path) = (self.model, operation.path());
        if model.has_huge_file {
            return match operation {
                Operation::Read { range, .. } => {
                    range.as_ref().is_some_and(|range| range.end <= model.size(path))
                }
                _ => matches!(operation, Operation::Stat(_) | Operation::Close { .. }),
            };
        }
        match operation {
            // libfuse hides an open file under another name, and does not remove it.
            Operation::Unlink(_) | Operation::Rename { .. } => !model.is_open(path),
            // It caches each name of a file apart.
            Operation::Link { from, .. } => !model.is_open(from),
            Operation::Open { .. } => model.get(path).is_none_or(|node| !node.was_linked),
            _ => true,
        }
    }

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
            (Feature::OpenFiles, operation.descriptor().is_some()),
            (Feature::SpaceReuse, operation.is_loop()),
            (Feature::OddNames, !operation.is_loop() && is_odd(path)),
            (Feature::LargeSizes, operation.is_huge()),
            (
                Feature::NonemptyRmdir,
                matches!(operation, Operation::Rmdir(_)) && model.names_in(path).next().is_some(),
            ),
        ];
        // libfuse 3 leaves O_TRUNC to open, so that can succeed in a driver without truncate.
        let needs_no_truncate =
            matches!(operation, Operation::Open { mode: OpenMode::Truncate, .. })
                && matches!(requirements.absence(Call::Truncate), Some(Absence::Refuses(_)));
        let top = ancestors(path).last().map_or("", leaf);
        (requirements.asks(operation.call()) || needs_no_truncate)
            && leaf(path).len() <= LONGEST_NAME
            && needs.iter().all(|(feature, is_needed)| !is_needed || requirements.has(*feature))
            && requirements.existing_names.iter().all(|name| name != top.as_bytes())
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
        // What a driver spends on partly used blocks and on directories is not known. A tiny disk has
        // tiny blocks, or it would count as full before the first call.
        let of_a_node =
            requirements.most(Dimension::Capacity).map_or(0, |all| (all / 16).min(1024));
        let with_overhead = |bytes: u64| bytes + bytes / 16 + (model.len() + 1) * of_a_node;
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
            let new = crate::trial::shared::case::path::moved(old, from, path);
            (longest.max(new.len() as u64), deepest.max(levels(&new, Some(node.body.kind()))))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trial::driver::requirements_of;
    use crate::trial::shared::case::data::Data;
    use crate::trial::shared::case::fixture::Fixture;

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
    fn a_tiny_disk_has_room_for_a_few_small_files() {
        let requirements = Requirements::everything().with_limit(Dimension::Capacity, 650);
        let obstacle = |operation| expect(&operation, &model(), &requirements).unwrap().obstacle;
        assert_eq!(obstacle(Operation::Create("/g".into())), None);
        assert_eq!(obstacle(Operation::truncate("/d/f.txt", 600)), Some(Obstacle::DiskFull));
    }

    #[test]
    fn renaming_a_directory_can_make_a_path_in_it_too_long() {
        let requirements = Requirements::everything().with_limit(Dimension::PathLength, 9);
        let obstacle =
            |to| expect(&Operation::rename("/d", to), &model(), &requirements).unwrap().obstacle;
        assert_eq!([obstacle("/dd"), obstacle("/ddd")], [None, Some(Obstacle::PathTooLong)]);
    }
}
