//! Small changes to a case, for shrinking it and for finding what its failure needs.

use crate::format::FileType;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::data::Data;
use crate::trial::shared::case::fixture::{FixtureItem, Room};
use crate::trial::shared::case::operation::{OpenMode, Operation, Route};
use crate::trial::shared::case::path::{ancestors, child, is_within, leaf, parent};
use crate::trial::shared::case::series;
use crate::trial::shared::model::Body;
use crate::trial::shared::model::requirements::Requirements;
use crate::trial::shared::runner::Failure;

/// Without `O_DIRECT`.
pub fn cached(case: &Case) -> Case {
    let cached =
        |one: &Operation| if one.is_direct() { one.clone().by(Route::Cached) } else { one.clone() };
    Case::new(case.fixture.clone(), case.operations.iter().map(cached))
}

/// With no flag of open, and no file that stays open. The operations must have been resolved.
fn without_descriptors(case: &Case) -> Case {
    let plain = |one: &Operation| match one {
        Operation::Open { mode: OpenMode::New, path, .. } => Some(Operation::Create(path.clone())),
        Operation::Open { mode: OpenMode::Truncate, path, .. } => {
            Some(Operation::truncate(path, 0))
        }
        Operation::Open { .. } | Operation::Close { .. } => None,
        _ if one.is_direct() => Some(one.clone()),
        _ => Some(one.clone().by(Route::Cached)),
    };
    Case::new(case.fixture.clone(), case.operations.iter().filter_map(plain))
}

/// Each with one special thing about the image, the data or the names made plain.
pub fn plainer(case: &Case) -> Vec<Case> {
    let changes: [fn(&mut Case); 9] = [
        |case| case.fixture.room = Room::Plenty,
        |case| case.fixture.scatter = None,
        |case| case.fixture.is_short = false,
        |case| case.fixture.items.retain(|item| !item.is_removed),
        |case| case.fixture.items.iter_mut().for_each(|item| item.is_removed = false),
        |case| {
            let named = case.paths();
            let others = case.fixture.items.iter_mut().filter(|item| !named.contains(&item.path));
            others.filter_map(|item| item.content.as_mut()).for_each(|data| data.len = 0);
        },
        |case| each_data(case).for_each(|data| *data = data.plain()),
        |case| {
            each_path(case).for_each(|path| {
                *path =
                    path.replace(|c: char| !c.is_ascii_alphanumeric() && !"/.#".contains(c), "x")
            })
        },
        |case| {
            if let Room::Blocks(free) = &mut case.fixture.room {
                *free = 0;
            }
        },
    ];
    changes
        .iter()
        .map(|change| case.changed(change))
        .chain([cached(case), without_descriptors(case)])
        .collect()
}

/// Without these items and what they hold, unless an operation needs them.
pub fn without_items(case: &Case, is_unwanted: impl Fn(usize, &FixtureItem) -> bool) -> Case {
    let named = case.paths();
    let items = case.fixture.items.iter().enumerate();
    let gone = items.filter(|(at, item)| {
        is_unwanted(*at, item) && !named.iter().any(|path| is_within(path, &item.path))
    });
    let gone: Vec<&str> = gone.map(|(_, item)| item.path.as_str()).collect();
    case.changed(|case| {
        case.fixture.items.retain(|item| !gone.iter().any(|gone| is_within(&item.path, gone)));
    })
}

/// With only the operations on these paths, and on the directories above them.
pub fn only_about(case: &Case, paths: &[String]) -> Case {
    let is_related = |own: &String| paths.iter().any(|path| is_within(path, own));
    case.changed(|case| {
        case.operations
            .retain(|one| *one == Operation::Remount || one.all_paths().iter().any(is_related));
    })
}

/// With fewer directories on the way to `path`.
pub fn shallower(case: &Case, path: &str) -> Vec<Case> {
    let directories: Vec<&str> = ancestors(path).skip(1).collect();
    let halfway = directories.get(directories.len() / 2).map(|one| case.renamed(one, "/"));
    let hoisted = directories.first().map(|one| case.renamed(one, parent(one)));
    halfway.into_iter().chain(hoisted).map(without_root).filter(has_no_twins).collect()
}

/// Each with one name on the way to `path` replaced by a letter.
pub fn with_plain_names(case: &Case, path: &str, requirements: &Requirements) -> Vec<Case> {
    let rename = |(old, letter): (&str, char)| {
        let name = leaf(old);
        let is_file = old == path
            && !case.operations.contains(&Operation::Mkdir(old.into()))
            && !case.fixture.items.iter().any(|item| item.path == old && item.content.is_none());
        let has_extension = is_file && (name.contains('.') || parent(old) != "/");
        let extension = if has_extension { requirements.extension } else { "" };
        case.renamed(old, &child(parent(old), &format!("{letter}{extension}")))
    };
    ancestors(path).zip('u'..='x').map(rename).filter(has_no_twins).collect()
}

/// With a letter for every name, so that no name starts like another. Series keep their names.
pub fn with_letters_for_names(case: &Case, requirements: &Requirements) -> Case {
    const LETTERS: &str = "fghabcimnopqrstyz";
    let mut names: Vec<String> = Vec::new();
    let mut rename = |path: &str| {
        let name = leaf(path);
        let stem = requirements.stem(name);
        if series::is_member(path)
            || name.contains('#')
            || stem.contains('.') && !requirements.extension.is_empty()
        {
            return format!("/{name}");
        } else if !names.iter().any(|known| known == stem) {
            names.push(stem.into());
        }
        let at = names.iter().position(|known| known == stem).unwrap_or(0);
        format!("/{}{}", LETTERS.get(at..=at).unwrap_or(stem), &name[stem.len()..])
    };
    case.changed(|case| {
        for path in each_path(case).filter(|path| *path != "/") {
            let way: Vec<&str> = ancestors(path).collect();
            *path = way.into_iter().rev().map(&mut rename).collect();
        }
    })
}

/// With everything one directory further down.
pub fn in_subdirectory(case: &Case, as_fixture: bool) -> Case {
    let mut moved = case.changed(|case| {
        for path in each_path(case) {
            *path = format!("/k{}", path.trim_end_matches('/'));
        }
    });
    prepend(&mut moved, "/k", None, as_fixture);
    moved
}

/// With another entry made first, in `directory` or else in the root.
pub fn with_neighbour(
    case: &Case,
    directory: &str,
    requirements: &Requirements,
    as_fixture: bool,
) -> Case {
    let file = requirements.file_in(directory, "j");
    let (path, content) = if requirements.can_name(&file, FileType::File) {
        (file, Some(Data::text(806, 1)))
    } else {
        (child(directory, "j"), None)
    };
    case.changed(|case| prepend(case, &path, content, as_fixture))
}

/// Adds an entry as early as its directory allows.
fn prepend(case: &mut Case, path: &str, content: Option<Data>, as_fixture: bool) {
    let mkdir = Operation::Mkdir(parent(path).into());
    let made = case.operations.iter().position(|one| *one == mkdir);
    if as_fixture && made.is_none() {
        let items = &mut case.fixture.items;
        let at = items.iter().position(|item| item.path == parent(path)).map_or(0, |at| at + 1);
        return items.insert(at, FixtureItem { path: path.into(), content, is_removed: false });
    }
    let making = match content {
        Some(data) => vec![Operation::Create(path.into()), Operation::write(path, 0, data)],
        None => vec![Operation::Mkdir(path.into())],
    };
    let at = made.map_or(0, |at| at + 1);
    case.operations.splice(at..at, making);
}

fn without_root(mut case: Case) -> Case {
    case.operations.retain(|one| *one != Operation::Mkdir("/".into()));
    case
}

fn has_no_twins(case: &Case) -> bool {
    let items = &case.fixture.items;
    (0..items.len()).all(|at| items[..at].iter().all(|other| other.path != items[at].path))
}

fn each_path(case: &mut Case) -> impl Iterator<Item = &mut String> {
    let in_fixture = case.fixture.items.iter_mut().map(|item| &mut item.path);
    in_fixture.chain(case.operations.iter_mut().flat_map(Operation::all_paths_mut))
}

fn each_data(case: &mut Case) -> impl Iterator<Item = &mut Data> {
    let written = case.operations.iter_mut().filter_map(|operation| match operation {
        Operation::Write { data, .. } => Some(data),
        _ => None,
    });
    written.chain(case.fixture.items.iter_mut().filter_map(|item| item.content.as_mut()))
}

/// The sizes and offsets, those of the last operation first.
fn each_number(case: &mut Case) -> impl Iterator<Item = &mut u64> {
    // Anything near a huge size is as huge, and anything plain is another case.
    let operations = case.operations.iter_mut().rev().filter(|one| !one.is_huge());
    let in_operations = operations.flat_map(|operation| match operation {
        Operation::Truncate { size, .. } => vec![size],
        Operation::Write { offset, data, .. } => vec![&mut data.len, offset],
        Operation::Read { range: Some(range), .. } => vec![&mut range.start, &mut range.end],
        _ => Vec::new(),
    });
    let items = case.fixture.items.iter_mut().rev();
    in_operations.chain(items.filter_map(|item| Some(&mut item.content.as_mut()?.len)))
}

/// Each with one of the first `most` numbers replaced by one of its `values`.
pub fn with_other_numbers(case: &Case, most: usize, values: impl Fn(u64) -> Vec<u64>) -> Vec<Case> {
    let numbers: Vec<u64> =
        each_number(&mut case.clone()).map(|number| *number).take(most).collect();
    let replace = |at: usize, new: u64| {
        case.changed(|case| each_number(case).skip(at).take(1).for_each(|number| *number = new))
    };
    let of_each = numbers.into_iter().enumerate().flat_map(|(at, old)| {
        values(old).into_iter().filter(move |new| *new != old).map(move |new| (at, new))
    });
    of_each.map(|(at, new)| replace(at, new)).collect()
}

/// For each shallower pointer of a kernel's inode, and for the direct ones: the case moved to there.
/// The sizes and offsets keep their distance from where the pointer starts, as far as there is room.
pub fn shallower_pointers(case: &Case, requirements: &Requirements) -> Vec<Case> {
    let near = 4 * requirements.block;
    let end_of = |one: &Operation| one.new_size(0).unwrap_or(0);
    let ends = case.clone().made_by_calls().operations.iter().map(end_of).collect::<Vec<_>>();
    let largest = ends.into_iter().max().unwrap_or(0);
    let starts = requirements.pointer_starts.iter().filter(|start| start.byte < largest);
    let mut starts: Vec<_> = starts.collect();
    let own = starts.last().map_or(0, |start| start.byte);
    starts.dedup_by_key(|start| start.depth);
    starts.pop();
    let moved = |new: u64| {
        case.changed(|case| {
            for number in each_number(case).filter(|number| **number > own.saturating_sub(near)) {
                *number = ((*number).min(own + near - 1) + new).saturating_sub(own);
            }
        })
    };
    let direct = (own > 0).then_some(requirements.block * 2);
    direct.into_iter().chain(starts.iter().map(|start| start.byte)).map(moved).collect()
}

/// With the blamed operation made on the file itself, and on the last symlink before it.
pub fn without_symlinks(failure: &Failure) -> Vec<Case> {
    let model = failure.model_before(failure.blamed);
    let path = failure.blamed().operation.path();
    let file = model.followed(path);
    let last = model.entries().find(|(_, node)| node.body == Body::Symlink(file.into()));
    let instead = |other: &str| {
        failure.case().changed(|case| {
            let own = case.operations[failure.blamed].paths_mut().pop();
            own.into_iter().for_each(|own| *own = other.into());
        })
    };
    let others = [file].into_iter().chain(last.map(|(symlink, _)| symlink));
    others.filter(|_| file != path).map(instead).collect()
}

/// Each with every number that is `old` replaced by one of its `values`, so that a write which
/// appends still does.
pub fn with_linked_numbers(case: &Case, values: impl Fn(u64) -> Vec<u64>) -> Vec<Case> {
    let numbers: Vec<u64> = each_number(&mut case.clone()).map(|number| *number).take(8).collect();
    let is_repeated = |(at, old): &(usize, &u64)| **old > 0 && numbers[at + 1..].contains(old);
    let replace = |old: u64, new: u64| {
        case.changed(|case| each_number(case).filter(|one| **one == old).for_each(|one| *one = new))
    };
    let repeated = numbers.iter().enumerate().filter(is_repeated).map(|(_, old)| *old);
    repeated
        .flat_map(|old| values(old).into_iter().filter(|new| *new > 0).map(move |new| (old, new)))
        .map(|(old, new)| replace(old, new))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_append_stays_one_when_its_file_shrinks() {
        let case = |len| {
            let write = |offset, len| Operation::write("/f", offset, Data::text(0, len));
            Case::of([write(0, len), write(len, 5)])
        };
        assert_eq!(with_linked_numbers(&case(700), |_| vec![1]), [case(1)]);
    }

    #[test]
    fn equal_names_get_equal_letters() {
        let case = |paths: [&str; 3]| Case::of(paths.map(|path| Operation::Mkdir(path.into())));
        let renamed =
            with_letters_for_names(&case(["/ab", "/ab/a", "/a"]), &Requirements::everything());
        assert_eq!(renamed, case(["/f", "/f/g", "/g"]));
    }

    #[test]
    fn a_directory_that_is_left_out_is_not_made() {
        let case = Case::of([Operation::Mkdir("/d".into()), Operation::Create("/d/f".into())]);
        assert_eq!(shallower(&case, "/d/f")[0], Case::of([Operation::Create("/f".into())]));
    }
}
