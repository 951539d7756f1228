//! What POSIX and the handout say of an operation.

use std::fmt;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::errno::errno_name;
use super::requirements::{Handout, Requirements};
use super::tree::Model;
use crate::error::{Error, ErrorKind};
use crate::format::FileType::{self, Directory, File, Symlink};
use crate::trial::shared::case::operation::{OpenMode, Operation};
use crate::trial::shared::case::path::{is_within, leaf, parent};

/// Why an operation cannot simply succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Obstacle {
    Missing,
    NotEmpty,
    WrongLevel,
    PastTheEnd,
    BadName,
    /// Only a kernel meets the next six. Linux answers for a driver.
    Exists,
    NoDirectory,
    NotDirectory,
    IsDirectory,
    DanglingSymlink,
    SymlinkCycle,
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
        use Obstacle::*;
        matches!(self, NameTooLong | PathTooLong | TooDeep | FileTooLarge)
            || matches!(self, DirectoryFull | TooManyNodes | DiskFull)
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

pub struct Rules<'a> {
    pub model: &'a Model,
    pub requirements: &'a Requirements,
}

impl Rules<'_> {
    /// None for an operation that makes no sense here.
    pub fn stated(&self, operation: &Operation) -> Option<Expectation> {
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
            Op::Remount | Op::Close { .. } | Op::Command { .. } => Some(Expectation::SUCCESS),
            Op::Race(paths) => paths
                .iter()
                .all(|path| model.kind(path) == Some(File))
                .then_some(Expectation::SUCCESS),
            Op::FillAndEmpty { .. } | Op::Rounds { .. } => {
                (model.kind(parent(path)) == Some(Directory)).then_some(Expectation::SUCCESS)
            }
            Op::Stat(_) => self.of_lookup(path),
            Op::FullStat(_) | Op::Access { .. } => success_for(&[File, Directory]),
            // POSIX lets a filesystem say that it cannot sync.
            Op::Fsync(_) => success_for(&[File, Directory]).map(|success| Expectation {
                may_fail: true,
                errnos: vec![Errno::INVAL],
                ..success
            }),
            Op::Open { descriptor, .. } if model.open_files.contains_key(descriptor) => None,
            Op::Open { mode: OpenMode::New, .. } => self.of_new_name(path, File),
            Op::Open { .. } => success_for(&[File]),
            Op::List(_) | Op::ListTypes(_) => success_for(&[Directory]),
            Op::Read { range: Some(range), .. } if range.is_empty() => None,
            Op::Read { .. } => success_for(&[File]),
            Op::ReadLink(_) => success_for(&[Symlink]),
            Op::Chmod { .. } | Op::Touch(_) | Op::Rmdir(_) if path == "/" => None,
            // No handout asks for it.
            Op::Touch(_) => success_for(&[File, Directory]).map(|one| one.or_refusal(None)),
            Op::Chmod { .. } => success_for(&[File, Directory]),
            Op::Unlink(_) => success_for(&[File, Symlink]),
            Op::Rmdir(_) if model.names_in(path).next().is_some() => {
                Some(self.refusal(Obstacle::NotEmpty, &[ErrorKind::DirectoryNotEmpty]))
            }
            Op::Rmdir(_) => success_for(&[Directory]),
            Op::Write { data, .. } if data.len == 0 => None,
            Op::Write { offset, .. }
                if *offset > model.size(path)
                    && handout.is_some_and(|rules| !rules.allows_holes) =>
            {
                refusal_for_file(Obstacle::PastTheEnd, &[ErrorKind::FileTooLarge])
            }
            _ if operation.is_huge() && handout.is_some() => {
                refusal_for_file(Obstacle::DiskFull, &[])
            }
            Op::Truncate { size, .. } if handout.is_some_and(|rules| *size > rules.max_file) => {
                success_for(&[File]).map(|success| success.or_refusal(Some(Obstacle::DiskFull)))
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
    pub fn refusal(&self, obstacle: Obstacle, kinds: &[ErrorKind]) -> Expectation {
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
            // If the driver stores such a name, the check of its image says so.
            let expectation = Expectation::SUCCESS.or_refusal(Some(Obstacle::BadName));
            return (!name.is_ascii()).then_some(expectation);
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
