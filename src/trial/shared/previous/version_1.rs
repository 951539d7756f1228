//! Reading version 1 of the saved cases: lines of text, with tabs between the fields.

use super::saved::{SavedCase, SavedCases, SavedLimit};
use crate::trial::shared::by_name::Stored;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::data::{Data, Pattern};
use crate::trial::shared::case::fixture::{FixtureItem, Room};
use crate::trial::shared::case::operation::{Operation, Route};
use crate::trial::shared::model::limit::{Beyond, Dimension, Limit};

pub fn parse(text: &str) -> Option<SavedCases> {
    let mut saved = SavedCases::default();
    text.lines()
        .try_for_each(|line| add_line(&mut saved, &line.split('\t').collect::<Vec<_>>()))?;
    Some(saved)
}

fn add_line(saved: &mut SavedCases, fields: &[&str]) -> Option<()> {
    match *fields {
        ["limit", name, value] => {
            let is_named = |dimension: &Dimension| {
                Limit { dimension: *dimension, value: 0, beyond: Beyond::GoesWrong }.name() == name
            };
            let dimension = Dimension::ALL.into_iter().find(is_named)?;
            saved.limits.push(SavedLimit { dimension, value: value.parse().ok()? });
        }
        ["image-limit", name, len] => saved.image_limit = Some((name.into(), len.parse().ok()?)),
        ["bug", title, blamed, is_flaky] => saved.cases.push(SavedCase {
            title: title.into(),
            blamed: blamed.parse().ok()?,
            is_flaky: is_flaky.parse().ok()?,
            ..SavedCase::default()
        }),
        ["waiver", name] => {
            let waiver = serde_json::from_value(name.into()).ok()?;
            saved.cases.last_mut()?.workarounds.waivers.insert(waiver);
        }
        ["tolerated", call, code] => {
            let tolerated = Stored::from_form((call.to_owned(), code.to_owned()))?;
            saved.cases.last_mut()?.workarounds.tolerated.push(tolerated);
        }
        _ => add_to_case(&mut saved.cases.last_mut()?.case, fields)?,
    }
    Some(())
}

fn add_to_case(case: &mut Case, fields: &[&str]) -> Option<()> {
    let fixture = &mut case.fixture;
    match *fields {
        [kind @ ("item" | "removed"), path, ref rest @ ..] => {
            let content = if rest.is_empty() { None } else { Some(data(rest)?) };
            fixture.items.push(FixtureItem {
                path: path.into(),
                content,
                is_removed: kind == "removed",
            });
        }
        ["free-blocks", free] => fixture.room = Room::Blocks(free.parse().ok()?),
        ["free-inodes", free] => fixture.room = Room::Inodes(free.parse().ok()?),
        ["scatter", seed] => fixture.scatter = Some(seed.parse().ok()?),
        ["short"] => fixture.is_short = true,
        ["direct", ref rest @ ..] => case.operations.push(operation(rest)?.by(Route::Direct)),
        _ => case.operations.push(operation(fields)?),
    }
    Some(())
}

fn data(fields: &[&str]) -> Option<Data> {
    let [len, kind, first] = *fields else { return None };
    let pattern = match kind {
        "text" => Pattern::Text(first.parse().ok()?),
        "binary" => Pattern::Binary(first.parse().ok()?),
        "zeros" => Pattern::Zeros,
        _ => return None,
    };
    Some(Data { len: len.parse().ok()?, pattern })
}

fn operation(fields: &[&str]) -> Option<Operation> {
    use Operation::*;
    let [name, path, ref rest @ ..] = *fields else { return None };
    let path = path.to_owned();
    Some(match (name, rest) {
        ("race", _) => Race(fields[1..].iter().map(ToString::to_string).collect()),
        ("stat", []) => Stat(path),
        ("list", []) => List(path),
        ("read", []) => Operation::read(&path),
        ("read", [start, end]) => {
            Read { path, range: Some(start.parse().ok()?..end.parse().ok()?), route: Route::Cached }
        }
        ("readlink", []) => ReadLink(path),
        ("mkdir", []) => Mkdir(path),
        ("rmdir", []) => Rmdir(path),
        ("create", []) => Create(path),
        ("unlink", []) => Unlink(path),
        ("truncate", [size]) => Truncate { path, size: size.parse().ok()? },
        ("write", [offset, rest @ ..]) => {
            Operation::write(&path, offset.parse().ok()?, data(rest)?)
        }
        ("rename", &[from]) => Rename { from: from.into(), path },
        ("link", &[from]) => Link { from: from.into(), path },
        ("symlink", &[target]) => Symlink { target: target.into(), path },
        ("chmod", [mode]) => Chmod { path, mode: mode.parse().ok()? },
        ("fill", [len]) => FillAndEmpty { path, len: len.parse().ok()? },
        ("remount", []) => Remount,
        _ => return None,
    })
}
