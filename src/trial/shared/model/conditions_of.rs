//! Which conditions hold for an operation, by the model.

use super::condition::Condition::*;
use super::condition::{Conditions, FIRST_SLOTS, ONE_REPLY};
use super::requirements::{PAGE, Requirements};
use super::tree::Destination;
use super::xv6::SHORT_TARGET;
use crate::format::{Call, FileType};
use crate::trial::shared::case::data::Pattern;
use crate::trial::shared::case::operation::{OpenMode, Operation, Route};
use crate::trial::shared::case::path::{ancestors, child, depth, leaf, parent};
use crate::trial::shared::kind::SystemKind;
use crate::trial::shared::model::{Model, Time};

/// A path buffer is seldom shorter than this.
const LONG_PATH: usize = 100;

/// The conditions that follow from the model alone.
pub fn from_model(operation: &Operation, model: &Model, requirements: &Requirements) -> Conditions {
    let mut all = Conditions::default();
    match operation {
        Operation::Race(_) => all.set(Threads, true),
        Operation::Remount => all.set(ThenRemount, true),
        Operation::FillAndEmpty { .. } => {}
        Operation::Rounds { .. } => all.set(Repeated, true),
        Operation::Command { .. } => all.set(ByCommand, true),
        _ => {
            note_opening(operation, model, &mut all);
            all.set(Huge, operation.is_huge());
            all.set(Hole, operation.is_huge() && operation.call() == Call::Write);
            all.set(Direct, operation.is_direct());
            all.set(AfterRemount, model.was_remounted);
            note_names(operation, model, requirements, &mut all);
            note_sizes(operation, model, requirements.block, &mut all);
            if requirements.kind == SystemKind::Kernel {
                all.set(Killed, model.was_killed || operation.is_killed());
                note_symlinks(operation, model, &mut all);
                note_depth(operation, model, requirements, &mut all);
            }
        }
    }
    all
}

/// Stand-ins for the conditions that an oracle would read from the image.
pub fn from_history(operation: &Operation, model: &Model, block: u64) -> Conditions {
    let mut all = Conditions::default();
    if matches!(operation, Operation::Race(_) | Operation::Remount | Operation::Command { .. })
        || operation.is_loop()
    {
        return all;
    }
    let path = operation.path();
    let directory = directory_of(operation);
    let old = model.size(path);
    let new = operation.new_size(old).unwrap_or(old);
    let new_blocks = new.div_ceil(block).saturating_sub(old.div_ceil(block));
    let in_turns = model.get(path).is_some_and(|node| node.grew_in_turns);
    all.set(LateSlot, model.names_in(directory).nth(FIRST_SLOTS as usize - 1).is_some());
    all.set(AfterFreeSlot, model.has_lost_entry(directory) && new == old);
    all.set(AfterRemoval, model.removed_paths().next().is_some());
    all.set(FreedBlocks, model.has_freed_blocks && operation.is_change());
    all.set(InTurns, in_turns || new > old && model.would_grow_in_turns(path));
    all.set(NewBlocks, new_blocks > 0);
    all.set(ManyNewBlocks, new_blocks > 1);
    all
}

/// The directory whose entries the operation goes through last.
pub fn directory_of(operation: &Operation) -> &str {
    let path = operation.path();
    if operation.call() == Call::Readdir { path } else { parent(path) }
}

fn note_symlinks(operation: &Operation, model: &Model, all: &mut Conditions) {
    let path = operation.path();
    let is_followed = matches!(operation.call(), Call::Read | Call::Write | Call::Truncate);
    let own = model.get(path).filter(|node| node.body.kind() == FileType::Symlink);
    all.set(OfSymlink, own.is_some() && !is_followed && !operation.adds_name());
    if let Operation::Symlink { target, .. } = operation {
        all.set(LongTarget, target.len() > SHORT_TARGET);
    } else if let Destination::Path { symlinks, .. } = model.destination(path)
        && is_followed
    {
        all.set(LongTarget, own.is_some_and(|node| node.body.bytes().len() > SHORT_TARGET));
        all.set(ThroughSymlink, symlinks > 0);
        all.set(ThroughChain, symlinks > 1);
    }
}

/// A file that has the deeper pointers has the others too.
fn note_depth(
    operation: &Operation,
    model: &Model,
    requirements: &Requirements,
    all: &mut Conditions,
) {
    let size = model.size(operation.path());
    let end = match operation {
        Operation::Write { offset, data, .. } => offset + data.len,
        Operation::Read { range, .. } => range.as_ref().map_or(size, |range| range.end.min(size)),
        Operation::Close { descriptor, .. } => {
            model.open_files.get(descriptor).and_then(|file| file.unlinked_size).unwrap_or(0)
        }
        _ if matches!(operation.call(), Call::Unlink | Call::Truncate) => size,
        _ => 0,
    };
    let deeper = [Indirect, DoublyIndirect, TriplyIndirect].into_iter();
    deeper.take(requirements.depth_at(end)).for_each(|one| all.set(one, true));
}

fn note_opening(operation: &Operation, model: &Model, all: &mut Conditions) {
    let own = operation.descriptor().and_then(|descriptor| model.open_files.get(&descriptor));
    let is_in = |mode| own.is_some_and(|file| file.mode == mode);
    let uses_content = operation.route().is_some();
    all.set(SeveralOpen, own.map_or(!model.open_files.is_empty(), |file| file.had_company));
    all.set(OnOpen, matches!(operation, Operation::Open { mode: OpenMode::Truncate, .. }));
    all.set(Appending, operation.route() == Some(Route::Append) || is_in(OpenMode::Append));
    all.set(AfterCreate, is_in(OpenMode::New));
    all.set(StaysOpen, own.is_some() && uses_content);
    all.set(TimeGiven, model.get(operation.path()).is_some_and(|node| node.time != Time::Unknown));
}

/// The bytes that FUSE needs for the entry of a listing.
pub fn listed_len(name_len: usize) -> usize {
    (24 + name_len).next_multiple_of(8)
}

fn note_names(
    operation: &Operation,
    model: &Model,
    requirements: &Requirements,
    all: &mut Conditions,
) {
    let path = operation.path();
    let paths = operation.paths();
    let directory = directory_of(operation);
    let on_the_way = || paths.iter().flat_map(|path| ancestors(path));
    let has_similar = |path: &str| {
        let stem = requirements.stem(leaf(path));
        let others = model.names_in(parent(path)).filter(|other| *other != leaf(path));
        others.map(|other| requirements.stem(other)).any(|other| {
            other.starts_with(stem) || stem.starts_with(other) || other.eq_ignore_ascii_case(stem)
        })
    };
    let has_same =
        |path: &str| model.entries().any(|(other, _)| other != path && leaf(other) == leaf(path));
    let subject = paths.first().and_then(|path| model.kind(path));
    // A listing handles the names of the entries, and any other call the name that it is given.
    let handled: Vec<String> = match operation.call() {
        Call::Readdir => model.names_in(path).map(|name| child(path, name)).collect(),
        _ => vec![path.into()],
    };
    let longest = [FileType::File, FileType::Directory].map(|kind| requirements.longest_stem(kind));
    for path in &handled {
        let (name, stem) = (leaf(path), requirements.stem(leaf(path)));
        let is_file =
            model.kind(path) == Some(FileType::File) || matches!(operation, Operation::Create(_));
        all.set(
            LongestName,
            stem.len() > 5 && longest.iter().any(|longest| stem.len() >= *longest),
        );
        all.set(NoExtension, is_file && !requirements.extension.is_empty() && !name.contains('.'));
        all.set(NotAscii, !stem.is_ascii());
        all.set(OddName, stem.chars().any(|c| c.is_ascii() && !c.is_ascii_alphanumeric()));
    }
    let listing: usize = model.names_in(directory).map(|name| listed_len(name.len())).sum();
    all.set(LongListing, listing > ONE_REPLY);
    all.set(LongPath, path.len() > LONG_PATH);
    all.set(ReusedName, on_the_way().any(|path| model.was_removed(path)));
    all.set(SameName, on_the_way().any(has_same));
    all.set(SimilarName, on_the_way().any(has_similar));
    all.set(EmptyDisk, model.is_empty());
    all.set(EmptyDirectory, model.names_in(directory).next().is_none());
    all.set(
        OtherEntry,
        model
            .names_in(directory)
            .any(|other| other != handled.first().map_or("", |path| leaf(path))),
    );
    all.set(OtherContent, model.total_bytes > model.size(path));
    all.set(Deep, depth(directory) > 1);
    all.set(if directory == "/" { InRoot } else { InSubdirectory }, true);
    all.set(HardLinked, paths.iter().any(|path| model.links(path) > 1));
    if let Operation::Rename { from, .. } = operation {
        all.set(Replaces, model.get(path).is_some());
        all.set(Across, parent(from) != directory);
    }
    if takes_either_kind(operation.call()) {
        all.set(OfDirectory, subject == Some(FileType::Directory));
        all.set(OfFile, subject == Some(FileType::File));
    }
}

/// Whether a call is made on files and on directories alike.
fn takes_either_kind(call: Call) -> bool {
    use Call::*;
    matches!(call, Stat | Rename | Chmod | Access | Fsync | Utimens)
}

fn note_sizes(operation: &Operation, model: &Model, block: u64, all: &mut Conditions) {
    let Some(node) = model.get(model.followed(operation.path())) else { return };
    let is_of_content = !matches!(operation.call(), Call::Stat | Call::Chmod | Call::Access);
    if node.body.kind() != FileType::File || !is_of_content || operation.is_huge() {
        return;
    }
    let old = node.body.bytes().len() as u64;
    let new = operation.new_size(old).unwrap_or(old);
    let bytes = match operation {
        Operation::Write { offset, data, .. } => *offset..offset + data.len,
        Operation::Read { range: Some(range), .. } => range.clone(),
        _ => 0..new,
    };
    all.set(if old == 0 { FromEmpty } else { HasContent }, true);
    all.set(ManyBlocks, old > block);
    all.set(AtOffset, bytes.start > 0);
    all.set(OverPage, bytes.end > PAGE);
    all.set(ToBoundary, bytes.end > 0 && bytes.end.is_multiple_of(block));
    all.set(JustOver, bytes.end > block && bytes.end % block == 1);
    match operation {
        Operation::Write { data, .. } => {
            all.set(Hole, bytes.start > old);
            all.set(Overwrites, bytes.start < old);
            all.set(Appends, old > 0 && bytes.start == old);
            all.set(Binary, matches!(data.pattern, Pattern::Binary(_)));
            all.set(CrossesPage, bytes.start % PAGE > 0 && bytes.start % PAGE + data.len > PAGE);
        }
        Operation::Read { .. } => all.set(Binary, node.body.bytes().contains(&0)),
        _ => {}
    }
    if operation.new_size(old).is_some() {
        all.set(Grows, new > old);
        all.set(Shrinks, new < old);
        all.set(SameSize, new == old);
        all.set(ToEmpty, new == 0 && old > 0);
        all.set(WasShrunk, new > old && node.was_shrunk);
        all.set(FromBoundary, old > 0 && new > old && old.is_multiple_of(block));
        all.set(FreesBlocks, new.div_ceil(block) < old.div_ceil(block));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trial::shared::case::data::Data;
    use crate::trial::shared::case::fixture::Fixture;

    fn conditions(operation: &Operation, model: &Model) -> Conditions {
        from_model(operation, model, &Requirements::everything())
    }

    #[test]
    fn a_file_counts_as_shrunk_only_after_a_truncate() {
        let mut model = Model::of(&Fixture::default().file("/f", 9));
        let grow = Operation::truncate("/f", 20);
        assert!(!conditions(&grow, &model).has(WasShrunk));
        model.apply(&Operation::truncate("/f", 1));
        assert!(conditions(&grow, &model).has(WasShrunk));
    }

    #[test]
    fn a_write_is_an_overwrite_an_append_or_leaves_a_hole() {
        let model = Model::of(&Fixture::default().file("/f", 9));
        let kinds = Conditions::of([Overwrites, Appends, Hole]);
        for (offset, kind) in [(8, Overwrites), (9, Appends), (10, Hole)] {
            let all = conditions(&Operation::write("/f", offset, Data::text(0, 2)), &model);
            assert_eq!(all.intersection(kinds), Conditions::of([kind]));
        }
    }
}
