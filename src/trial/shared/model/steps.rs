//! The calls that an everyday command comes down to.

use crate::trial::shared::case::everyday::Everyday;
use crate::trial::shared::case::operation::OpenMode::{Append, New, Read, Truncate};
use crate::trial::shared::case::operation::{DESCRIPTORS, Handle, Operation};

/// Any other operation is its own only step.
pub fn steps(operation: &Operation) -> Vec<Operation> {
    let Operation::Command { command, from, path, data } = operation else {
        return vec![operation.clone()];
    };
    let (source, target) = (Handle(DESCRIPTORS[0], from), Handle(DESCRIPTORS[1], path));
    let echo = |file: Handle, mode| vec![file.open(mode), file.write(*data), file.close()];
    let copy = |mode| {
        let opening = [source.open(Read), target.open(mode), source.read(data.len)];
        [opening, [target.write(*data), target.close(), source.close()]].concat()
    };
    let path = path.clone();
    match command {
        Everyday::NewFile => echo(target, New),
        Everyday::Overwrite => echo(target, Truncate),
        Everyday::Append => echo(target, Append),
        Everyday::Cat => vec![target.open(Read), target.read(data.len), target.close()],
        Everyday::Copy => copy(New),
        Everyday::CopyOver => copy(Truncate),
        Everyday::Move => vec![Operation::rename(from, &path)],
        Everyday::Remove => vec![Operation::Unlink(path)],
        Everyday::Touch => vec![target.open(New), Operation::Touch(path), target.close()],
        Everyday::SetTime => vec![target.open(Append), Operation::Touch(path), target.close()],
        Everyday::MakeExecutable => vec![Operation::Chmod { path, mode: 0o755 }],
        Everyday::MakeDirectory => vec![Operation::Mkdir(path)],
        Everyday::RemoveDirectory => vec![Operation::Rmdir(path)],
        Everyday::ChangeDirectory => vec![Operation::Access { path, is_write: false }],
        Everyday::ListLong => vec![Operation::List(path), Operation::Stat(from.clone())],
        Everyday::SetOwner | Everyday::DiskUsage | Everyday::DiskFree => {
            vec![Operation::Stat(path)]
        }
        Everyday::Save => {
            let ending = vec![Operation::Fsync(from.clone()), Operation::rename(from, &path)];
            [echo(source, New), ending].concat()
        }
    }
}
