//! Seeded sequences of operations, each on a fixture of its own.

use super::data::Data;
use super::fixture::{Fixture, Room};
use super::operation::{DESCRIPTORS, Handle, OpenMode, Operation, Route};
use super::path::{child, leaf};
use crate::format::{Call, FileType, SeededRng};
use crate::trial::shared::case::Case;
use crate::trial::shared::kind::SystemKind;
use crate::trial::shared::model::feature::Feature;
use crate::trial::shared::model::requirements::{LONGEST_NAME, Requirements};
use crate::trial::shared::model::{Model, expect};

const LENGTH: usize = 30;
/// One sequence in so many keeps files open. No check is made while one is, so most do not.
const WITH_OPEN_FILES: u64 = 5;
/// Where the pointers are known, this file ends just before one of them starts.
const LARGE_FILE: &str = "/large";
const MOST_PREPARED: u64 = 300 << 10;

/// `varies_image` allows fixtures that only mkfs can make: scattered, or nearly full.
pub fn case(requirements: &Requirements, varies_image: bool, seed: u64, number: u64) -> Case {
    let rng = SeededRng::new(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_add(number));
    let blocks = requirements.block_sizes();
    let block = blocks[number as usize % blocks.len()];
    let mut generator = Generator { requirements, block, rng, model: Model::default(), marks: 0 };
    let fixture = generator.fixture(varies_image);
    // One shallow bug would hide all others if every sequence made every kind of call.
    let mut calls = Vec::new();
    for &call in &requirements.calls {
        if generator.rng.below(3) > 0 {
            calls.push(call);
        }
    }
    if calls.is_empty() {
        calls.clone_from(&requirements.calls);
    }
    if (number + 1).is_multiple_of(WITH_OPEN_FILES) && requirements.has(Feature::OpenFiles) {
        calls.extend(vec![Call::Open; calls.len()]);
    }
    let mut operations = Vec::new();
    for _ in 0..4 * LENGTH {
        let operation = generator.pick(&calls).and_then(|call| generator.operation(call));
        if let Some(operation) = operation
            && operations.len() < LENGTH
        {
            generator.take(&operation);
            operations.push(operation);
        }
    }
    operations
        .insert(generator.rng.below(operations.len() as u32 + 1) as usize, Operation::Remount);
    Case { fixture, operations }
}

struct Generator<'a> {
    requirements: &'a Requirements,
    block: u64,
    rng: SeededRng,
    /// As it will be if there is room for everything.
    model: Model,
    marks: u32,
}

impl Generator<'_> {
    fn pick<T: Clone>(&mut self, items: &[T]) -> Option<T> {
        items.get(self.rng.below(items.len() as u32) as usize).cloned()
    }

    fn one_in(&mut self, odds: u32) -> bool {
        self.rng.below(odds) == 0
    }

    /// Returns whether the operation is one that succeeds.
    fn take(&mut self, operation: &Operation) -> bool {
        let expectation = expect(operation, &self.model, self.requirements);
        let succeeds = expectation.is_some_and(|one| one.may_succeed && one.obstacle.is_none());
        if succeeds {
            self.model.apply(operation);
        }
        succeeds
    }

    fn fixture(&mut self, varies_image: bool) -> Fixture {
        let mut fixture = Fixture { is_short: self.one_in(3), ..Fixture::default() };
        for _ in 0..self.pick(&[0, 4, 8, 14]).unwrap_or(0) {
            let kind = if self.one_in(3) { FileType::Directory } else { FileType::File };
            let Some(path) =
                self.new_path(kind).filter(|path| self.requirements.can_name(path, kind))
            else {
                continue;
            };
            if kind == FileType::Directory && self.take(&Operation::Mkdir(path.clone())) {
                fixture = fixture.directory(&path);
            } else if kind == FileType::File && self.take(&Operation::Create(path.clone())) {
                let data = self.data();
                fixture = fixture.add(&path, Some(data));
                self.take(&Operation::write(&path, 0, data));
            }
        }
        if !varies_image {
            return fixture;
        }
        let starts = &self.requirements.pointer_starts;
        let near = starts.iter().map(|start| start.byte).filter(|byte| *byte <= MOST_PREPARED);
        let near: Vec<u64> = near.collect();
        if !near.is_empty() && self.take(&Operation::Create(LARGE_FILE.into())) {
            let len = self.pick(&near).unwrap_or(0).saturating_sub(self.size());
            fixture = fixture.add(LARGE_FILE, Some(Data::text(0, len)));
            self.take(&Operation::write(LARGE_FILE, 0, Data::text(0, len)));
        }
        for path in self.paths(FileType::File) {
            if self.one_in(4) {
                self.take(&Operation::Unlink(path.clone()));
                fixture = fixture.removed(&path);
            }
        }
        match self.rng.below(6) {
            0 | 1 => fixture.scattered(self.rng.below(1000).into()),
            2 => fixture.leaving(Room::Blocks(self.rng.below(12).into())),
            _ => fixture,
        }
    }

    fn paths(&self, kind: FileType) -> Vec<String> {
        self.model
            .entries()
            .filter(|(_, node)| node.body.kind() == kind)
            .map(|(path, _)| path.into())
            .collect()
    }

    fn existing(&mut self, kind: FileType) -> Option<String> {
        self.pick(&self.paths(kind))
    }

    fn is_for_a_kernel(&self) -> bool {
        self.requirements.kind == SystemKind::Kernel
    }

    /// A kernel follows symlinks itself, where Linux does that for a driver.
    fn path_to_open(&mut self) -> Option<String> {
        let is_symlink = self.is_for_a_kernel() && self.one_in(3);
        let symlink = if is_symlink { self.existing(FileType::Symlink) } else { None };
        symlink.or_else(|| self.existing(FileType::File))
    }

    fn directory(&mut self) -> Option<String> {
        let mut directories = self.paths(FileType::Directory);
        directories.push("/".into());
        self.pick(&directories)
    }

    fn new_path(&mut self, kind: FileType) -> Option<String> {
        let directory = self.directory()?;
        let longest = self.requirements.longest_stem(kind);
        let stem = match self.rng.below(16) {
            0 => "m".repeat(longest),
            1 => "m".repeat((longest + 1).min(LONGEST_NAME)),
            _ => self.pick(&["a", "b", "c", "ab", "abc", "x1", "x2", "x3", "Log", "notes"])?.into(),
        };
        Some(if kind == FileType::File {
            self.requirements.file_in(&directory, &stem)
        } else {
            child(&directory, &stem)
        })
    }

    fn size(&mut self) -> u64 {
        if self.one_in(2) {
            self.pick(&self.requirements.edge_sizes(self.block)).unwrap_or(0)
        } else {
            self.rng.below(3 * self.block as u32).into()
        }
    }

    fn data(&mut self) -> Data {
        self.marks += 1;
        let data = Data::text(self.marks, self.size());
        if self.one_in(6) { data.binary() } else { data }
    }

    fn route(&mut self) -> Route {
        if self.one_in(10) && self.requirements.has(Feature::DirectIo) {
            Route::Direct
        } else {
            Route::Cached
        }
    }

    fn operation(&mut self, call: Call) -> Option<Operation> {
        let any_kind = if self.one_in(3) { FileType::Directory } else { FileType::File };
        Some(match call {
            Call::Stat if self.one_in(3) => Operation::Stat(self.new_path(any_kind)?),
            Call::Stat => Operation::Stat(self.existing(any_kind)?),
            Call::Readdir => Operation::List(self.directory()?),
            Call::Read if self.one_in(2) => Operation::read(&self.path_to_open()?),
            Call::Read => {
                let start = self.size();
                let range = Some(start..start + self.size().max(1));
                Operation::Read { path: self.path_to_open()?, range, route: self.route() }
            }
            Call::Mkdir => Operation::Mkdir(self.new_path(FileType::Directory)?),
            Call::Rmdir => Operation::Rmdir(self.existing(FileType::Directory)?),
            Call::Create => Operation::Create(self.new_path(FileType::File)?),
            Call::Unlink if self.one_in(4) => Operation::Unlink(self.existing(FileType::Symlink)?),
            Call::Unlink => Operation::Unlink(self.existing(FileType::File)?),
            Call::Truncate if self.is_for_a_kernel() => {
                Operation::truncate(&self.path_to_open()?, 0)
            }
            Call::Truncate => Operation::truncate(&self.existing(FileType::File)?, self.size()),
            Call::Write => self.write()?,
            Call::Rename if self.one_in(4) => {
                Operation::rename(&self.existing(FileType::File)?, &self.existing(FileType::File)?)
            }
            Call::Rename => {
                Operation::Rename { from: self.existing(any_kind)?, path: self.new_path(any_kind)? }
            }
            Call::Link => Operation::Link {
                from: self.existing(FileType::File)?,
                path: self.new_path(FileType::File)?,
            },
            Call::Symlink if self.is_for_a_kernel() => Operation::Symlink {
                target: self.path_to_open()?,
                path: self.new_path(FileType::File)?,
            },
            Call::Symlink => {
                let target = leaf(&self.existing(FileType::File)?).into();
                Operation::Symlink { target, path: self.new_path(FileType::File)? }
            }
            // The owner keeps every right, so that no later call is refused.
            Call::Chmod => Operation::Chmod {
                path: self.existing(any_kind)?,
                mode: 0o700 | self.rng.below(0o100),
            },
            Call::Open | Call::Close | Call::Fsync | Call::Access | Call::Utimens => {
                self.on_a_descriptor()?
            }
        })
    }

    fn on_a_descriptor(&mut self) -> Option<Operation> {
        use OpenMode::*;
        let descriptor = self.pick(&DESCRIPTORS)?;
        let Some(path) = self.model.open_files.get(&descriptor).map(|file| file.path.clone())
        else {
            let mode = self.pick(&[Read, Append, ReadWrite, New, Truncate])?;
            let path = if mode == New {
                self.new_path(FileType::File)
            } else {
                self.existing(FileType::File)
            };
            return Some(Handle(descriptor, &path?).open(mode));
        };
        let handle = Handle(descriptor, &path);
        let operation = match self.rng.below(4) {
            0 => handle.close(),
            1 => handle.read(self.size().max(1)),
            _ => handle.write(self.data()),
        };
        let fits =
            |one: &Operation| one.new_size(0).unwrap_or(0) <= self.requirements.largest_file();
        self.model.resolve(&operation).filter(fits)
    }

    fn write(&mut self) -> Option<Operation> {
        let path = self.path_to_open()?;
        let size = self.model.size(&path);
        let offset = match self.rng.below(6) {
            0 => 0,
            1 | 2 => self.rng.below(size as u32 + 1).into(),
            3 => size + self.size(),
            _ => size,
        };
        let data = self.data();
        let fits = data.len > 0 && offset + data.len <= self.requirements.largest_file();
        fits.then(|| Operation::write(&path, offset, data).by(self.route()))
    }
}
