//! The commands that a student types first. A trial runs the real programs.

use serde::{Deserialize, Serialize};

use crate::format::Call::{self, *};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Everyday {
    NewFile,
    Overwrite,
    Append,
    Cat,
    Copy,
    CopyOver,
    Move,
    Remove,
    Touch,
    SetTime,
    MakeExecutable,
    SetOwner,
    MakeDirectory,
    RemoveDirectory,
    ChangeDirectory,
    ListLong,
    DiskUsage,
    DiskFree,
    Save,
}

/// The modification time that is given to a file, in 2001.
pub const GIVEN_MTIME: i64 = 1_000_000_000;

struct Row {
    command: Everyday,
    label: &'static str,
    /// `{from}` and `{path}` stand for the paths, `{text}` for a word, and `{time}` for a time.
    line: &'static str,
    /// The calls that the driver has to serve. The first is the one that it is about.
    calls: &'static [Call],
}

const fn row(
    command: Everyday,
    label: &'static str,
    line: &'static str,
    calls: &'static [Call],
) -> Row {
    Row { command, label, line, calls }
}

const ROWS: [Row; 19] = [
    row(Everyday::NewFile, "echo >new", "echo {text} >{path}", &[Write, Create]),
    row(Everyday::Overwrite, "echo >old", "echo {text} >{path}", &[Truncate, Write]),
    row(Everyday::Append, "echo >>old", "echo {text} >>{path}", &[Write]),
    row(Everyday::Cat, "cat", "cat {path}", &[Read]),
    row(Everyday::Copy, "cp", "cp {from} {path}", &[Write, Read, Create]),
    row(Everyday::CopyOver, "cp onto a file", "cp {from} {path}", &[Truncate, Read, Write]),
    row(Everyday::Move, "mv", "mv {from} {path}", &[Rename]),
    row(Everyday::Remove, "rm", "rm {path}", &[Unlink]),
    row(Everyday::Touch, "touch", "touch {path}", &[Utimens, Create]),
    row(Everyday::SetTime, "touch -d", "touch -d @{time} {path}; stat -c %Y {path}", &[Utimens]),
    row(Everyday::MakeExecutable, "chmod", "chmod 755 {path}", &[Chmod]),
    row(Everyday::SetOwner, "chown", "chown $UID {path}", &[Stat]),
    row(Everyday::MakeDirectory, "mkdir", "mkdir {path}", &[Mkdir]),
    row(Everyday::RemoveDirectory, "rmdir", "rmdir {path}", &[Rmdir]),
    row(Everyday::ChangeDirectory, "cd", "(cd {path})", &[Stat]),
    row(Everyday::ListLong, "ls -l", "ls -l {path}", &[Readdir, Stat]),
    row(Everyday::DiskUsage, "du", "du -k {path}", &[Stat]),
    row(Everyday::DiskFree, "df", "df -Pk {path}", &[Stat]),
    row(
        Everyday::Save,
        "an editor's save",
        "echo {text} >{from}; sync {from}; mv {from} {path}",
        &[Rename, Create, Write],
    ),
];

impl Everyday {
    pub fn all() -> impl Iterator<Item = Self> {
        ROWS.iter().map(|row| row.command)
    }

    pub fn label(self) -> &'static str {
        ROWS[self as usize].label
    }

    pub fn line(self) -> &'static str {
        ROWS[self as usize].line
    }

    pub fn calls(self) -> &'static [Call] {
        ROWS[self as usize].calls
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rows_are_in_the_order_of_the_commands() {
        assert!(Everyday::all().enumerate().all(|(at, command)| command as usize == at));
    }
}
