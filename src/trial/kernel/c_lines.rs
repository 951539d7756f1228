//! Operations as the C of an xv6 user program.

use std::fmt;

use crate::format::FileType;
use crate::trial::shared::case::operation::{Descriptor, OpenMode, Operation, Route};

/// The flags of an open, each as its letter in a request and as its name.
#[derive(Clone, Copy)]
pub struct Flags(&'static [(char, &'static str)]);

const READ: (char, &str) = ('r', "O_RDONLY");
const WRITE: (char, &str) = ('w', "O_WRONLY");
const BOTH: (char, &str) = ('b', "O_RDWR");
const CREATE: (char, &str) = ('c', "O_CREATE");
const TRUNCATE: (char, &str) = ('t', "O_TRUNC");
const NOFOLLOW: (char, &str) = ('n', "O_NOFOLLOW");

impl Flags {
    /// `kind` is what the operation's path is.
    pub fn of(operation: &Operation, kind: Option<FileType>) -> Self {
        use Operation::*;
        Self(match operation {
            Create(_) | Open { mode: OpenMode::New, .. } => &[CREATE, BOTH],
            Truncate { .. } | Open { mode: OpenMode::Truncate, .. } => &[WRITE, TRUNCATE],
            Write { offset: 0, .. } => &[WRITE],
            Write { .. } | Open { mode: OpenMode::ReadWrite, .. } => &[BOTH],
            FullStat(_) if kind == Some(FileType::Symlink) => &[READ, NOFOLLOW],
            _ => &[READ],
        })
    }

    pub fn letters(self) -> String {
        self.0.iter().map(|(letter, _)| letter).collect()
    }
}

impl fmt::Display for Flags {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0.iter().map(|(_, name)| *name).collect::<Vec<_>>().join(" | "))
    }
}

/// How many bytes have to be read before the operation's own.
pub fn offset_of(operation: &Operation) -> u64 {
    match operation {
        Operation::Write { offset, .. } => *offset,
        Operation::Read { range: Some(range), .. } => range.start,
        _ => 0,
    }
}

pub fn call(name: &str, paths: &[&str]) -> String {
    format!("{name}(\"{}\")", paths.join("\", \""))
}

pub fn open(path: &str, flags: Flags) -> String {
    format!("open(\"{path}\", {flags})")
}

/// What the line of an operation needs to know besides the operation.
#[derive(Clone, Copy)]
pub struct Circumstances<'a> {
    pub symlink_call: &'a str,
    pub swaps_symlink_arguments: bool,
    pub sync_call: Option<&'a str>,
    /// Of the operation's path.
    pub kind: Option<FileType>,
    pub size: u64,
}

pub fn line(operation: &Operation, around: Circumstances) -> String {
    use Operation::*;
    let path = operation.path();
    let file =
        operation.descriptor().map_or("fd".into(), |Descriptor(number)| format!("fd{number}"));
    let opening = open(path, Flags::of(operation, around.kind));
    let own = match operation {
        Mkdir(_) => return call("mkdir", &[path]) + ";",
        Unlink(_) | Rmdir(_) => return call("unlink", &[path]) + ";",
        Link { from, .. } => return call("link", &[from, path]) + ";",
        Symlink { target, .. } if around.swaps_symlink_arguments => {
            return call(around.symlink_call, &[path, target]) + ";";
        }
        Symlink { target, .. } => return call(around.symlink_call, &[target, path]) + ";",
        Remount => {
            let sync = around.sync_call.map(|name| format!("{name}(); ")).unwrap_or_default();
            return format!("{sync}/* quit qemu, and boot again */");
        }
        Create(_) | Truncate { .. } => return format!("close({opening});"),
        Open { .. } => return format!("{file} = {opening};"),
        Close { .. } => return format!("close({file});"),
        Stat(_) | FullStat(_) => "fstat(fd, &st);".into(),
        Read { range: Some(range), .. } => {
            format!("read({file}, buf, {});", range.end - range.start)
        }
        Read { .. } => format!("read(fd, buf, {});", around.size + 1),
        Write { data, .. } => format!("write({file}, buf, {});", data.len),
        _ => "while (read(fd, &entry, sizeof entry) > 0) {}".into(),
    };
    let skip = match offset_of(operation) {
        0 => String::new(),
        offset => format!(" read(fd, buf, {offset});"),
    };
    match operation.route() {
        Some(Route::Held(_)) => own,
        Some(Route::Killed(_)) => {
            format!("fd = {opening};{skip} {own} /* qemu is killed in this write */")
        }
        _ => format!("fd = {opening};{skip} {own} close(fd);"),
    }
}
