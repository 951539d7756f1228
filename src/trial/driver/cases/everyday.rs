//! The case in which an everyday command is tried.

use crate::trial::shared::case::Case;
use crate::trial::shared::case::data::Data;
use crate::trial::shared::case::everyday::Everyday::{self, *};
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::model::requirements::Requirements;

/// One line of [`Data::text`], so that `echo` can write it.
const LINE: u64 = 7;

pub fn case(command: Everyday, requirements: &Requirements) -> Case {
    let directory = requirements.file_directory();
    let [file, longer, new] = ["f", "g", "n"].map(|stem| requirements.file_in(directory, stem));
    let (line, content) = (Data::text(700, LINE), Data::text(701, 2 * LINE));
    let empty = Fixture::default().directory(directory);
    let one = empty.clone().add(&file, Some(content));
    let (fixture, from, path, data): (_, &str, &str, _) = match command {
        NewFile | Touch => (empty, &new, &new, line),
        Overwrite | Append => (one, &file, &file, line),
        Cat | Remove | SetTime | MakeExecutable | SetOwner | DiskUsage => {
            (one, &file, &file, content)
        }
        Copy | Move => (one, &file, &new, content),
        CopyOver => (one.file(&longer, 3 * LINE), &file, &longer, content),
        Save => (one, &new, &file, line),
        ListLong => (one, &file, directory, line),
        MakeDirectory => (empty, "/e", "/e", line),
        RemoveDirectory | ChangeDirectory => (empty.directory("/e"), "/e", "/e", line),
        DiskFree => (empty, "/", "/", line),
    };
    Case::new(fixture, [Operation::Command { command, from: from.into(), path: path.into(), data }])
}
