//! The edge cases of reading, resizing and writing one file.

use super::builder::{EdgeCases, text};
use crate::trial::shared::case::data::Data;
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::{Operation, Route};
use crate::trial::shared::model::limit::Dimension;
use crate::trial::shared::model::requirements::PAGE;

impl EdgeCases<'_> {
    pub(super) fn reads(&mut self) {
        let directory = self.requirements.file_directory();
        let block = self.block;
        let mut lens = self.requirements.edge_sizes(self.block);
        lens.push(self.requirements.largest_file().min(140_000));
        let jobs: Vec<(u64, ())> = lens.into_iter().map(|len| (len, ())).collect();
        for base in [Fixture::default(), Fixture::default().scattered(5)] {
            self.on_files(base, directory, &jobs, |path, ()| {
                vec![Operation::Stat(path.into()), Operation::read(path)]
            });
        }
        let [path] = self.files(directory, ["f"]);
        self.query_all(Fixture::default().add(&path, Some(text(2 * block).binary())));
        let len = (5 * PAGE + 1).min(self.requirements.largest_file());
        let ranges = [
            PAGE..PAGE + 1,
            4 * PAGE..5 * PAGE + 1,
            len.saturating_sub(1)..len + 9,
            1..2,
            block - 1..block + 1,
            block..2 * block,
            7..3 * block,
            0..block + 1,
        ];
        for route in [Route::Cached, Route::Direct] {
            let read = |range| Operation::Read { path: path.clone(), range: Some(range), route };
            for base in [Fixture::default(), Fixture::default().scattered(6)] {
                self.add(base.file(&path, len), ranges.clone().map(read));
            }
        }
    }

    pub(super) fn truncates(&mut self) {
        let directory = self.requirements.file_directory();
        let block = self.block;
        let resize = |path: &str, size: &u64| vec![Operation::truncate(path, *size)];
        let sizes = self.requirements.edge_sizes(self.block);
        for old in [0, 1, block, block + 1, 3 * block] {
            let jobs: Vec<(u64, u64)> = sizes.iter().map(|new| (old, *new)).collect();
            self.on_files(Fixture::default(), directory, &jobs, resize);
        }
        let few =
            [(0, 1), (1, 3 * block), (4 * block, block + 1), (block, 2 * block), (5 * block, 0)];
        self.on_files(Fixture::default().scattered(7), directory, &few, resize);
        few.iter()
            .for_each(|job| self.on_files(Fixture::default().short(), directory, &[*job], resize));
        self.on_files(
            Fixture::default(),
            directory,
            &[(0, self.requirements.largest_file().min(70_000))],
            resize,
        );
    }

    pub(super) fn writes(&mut self) {
        let directory = self.requirements.file_directory();
        let block = self.block;
        let write = |path: &str, (offset, len): &(u64, u64)| {
            vec![Operation::write(path, *offset, text(*len))]
        };
        let sizes = self.requirements.edge_sizes(self.block).into_iter().filter(|size| *size > 0);
        // The kernel splits a longer write, so it comes after the plain calls that it consists of.
        let (first, long): (Vec<_>, Vec<_>) =
            sizes.clone().map(|len| (0, (0, len))).partition(|(_, (_, len))| *len <= PAGE);
        let appends: Vec<_> =
            sizes.flat_map(|size| [(size, (size, 1)), (size, (size, block))]).collect();
        let overwrites = [
            (0, 1),
            (5, 10),
            (block - 1, 2),
            (block, block),
            (1, 2 * block),
            (0, 3 * block),
            (3 * block - 1, 1),
        ];
        let overwrites = overwrites.map(|job| (3 * block, job));
        let both = [
            (1, (0, 2)),
            (1, (0, block + 1)),
            (block, (block - 1, 2)),
            (block + 9, (5, 3 * block)),
            (100, (50, 2 * PAGE)),
        ];
        let gaps = [
            (0, (1, 1)),
            (1, (9, 1)),
            (0, (block, 1)),
            (1, (3 * block + 5, 9)),
            (block, (2 * block, block)),
        ];
        for jobs in [&first[..], &appends, &overwrites, &both, &long] {
            self.on_files(Fixture::default(), directory, jobs, write);
        }
        // A driver that measures its buffer with strlen gets this far only while the buffer is new.
        self.on_files(Fixture::default(), directory, &[(20, ())], |path, ()| {
            vec![Operation::Remount, Operation::write(path, 5, text(1))]
        });
        // A hole reads as zero bytes, so those come first.
        self.on_files(Fixture::default(), directory, &[(0, 20), (0, 2 * block)], |path, len| {
            vec![Operation::write(path, 0, text(*len).binary())]
        });
        self.on_files(Fixture::default(), directory, &gaps, write);
        let piece = block / 2 + block / 5;
        let pieces = (0..6).map(|number| number * piece);
        self.on_files(Fixture::default(), directory, &[(0, ())], |path, ()| {
            let append = |offset| Operation::write(path, offset, Data::text(offset as u32, piece));
            pieces.clone().map(append).collect()
        });
        for jobs in [&overwrites[..], &both] {
            self.on_files(Fixture::default().scattered(8), directory, jobs, write);
        }
        for job in [(0, (0, 1)), (1, (1, 2 * block)), (block, (block, 1)), gaps[3]] {
            self.on_files(Fixture::default().short(), directory, &[job], write);
        }
        self.on_files(
            Fixture::default(),
            directory,
            &[(0, (0, self.requirements.largest_file().min(70_000)))],
            write,
        );
        self.on_files(
            Fixture::default(),
            directory,
            &[(0, (0, 3 * PAGE)), (2 * PAGE, (PAGE - 1, 2 * PAGE))],
            |path, (offset, len)| {
                vec![Operation::write(path, *offset, text(*len)).by(Route::Direct)]
            },
        );
    }

    /// Bytes that were cut off or freed must not come back.
    pub(super) fn old_bytes(&mut self) {
        let directory = self.requirements.file_directory();
        let block = self.block;
        let [file, gone, other] = self.files(directory, ["f", "gone", "g"]);
        let growths =
            |size| [Operation::truncate(&file, size), Operation::write(&file, size - 1, text(1))];
        for (old, cut) in [(block, 1), (3 * block, block), (3 * block, block + 1), (2 * block, 0)] {
            for grow in growths(old) {
                self.add(
                    Fixture::default().file(&file, old),
                    [Operation::truncate(&file, cut), grow],
                );
            }
        }
        let fixture = Fixture::default()
            .directory(directory)
            .file(&gone, 4 * block)
            .file(&other, 1)
            .file(&file, 0);
        for reuse in growths(3 * block).into_iter().chain([Operation::Mkdir("/new".into())]) {
            self.add(fixture.clone().removed(&gone), [reuse.clone()]);
            self.add(fixture.clone(), [Operation::Unlink(gone.clone()), reuse]);
        }
        let in_place_of_a_directory =
            [Operation::Rmdir("/old".into()), Operation::truncate(&file, 2 * block)];
        self.add(Fixture::default().directory("/old").file(&file, 0), in_place_of_a_directory);
        let refill = [Operation::write(&file, 0, text(1)), Operation::truncate(&file, block)];
        self.add(fixture.removed(&gone), refill);
    }

    /// A new file must not inherit the blocks of the removed one whose inode it gets.
    pub(super) fn reused_nodes(&mut self) {
        let directory = self.requirements.file_directory();
        let [gone, one, two] = self.files(directory, ["gone", "a", "b"]);
        for len in [20, 3 * self.block] {
            let written = |path: &String, mark| {
                [Operation::Create(path.clone()), Operation::write(path, 0, Data::text(mark, len))]
            };
            for pause in [None, Some(Operation::Remount)] {
                let removal = [Operation::Unlink(gone.clone())].into_iter().chain(pause);
                let operations = removal.chain(written(&one, 701)).chain(written(&two, 702));
                self.add(Fixture::default().file(&gone, len), operations);
            }
        }
    }

    /// Sizes that become small, or negative, in 32 bits. They are far more than any machine has
    /// memory for, so a driver that tries to allocate them is refused at once.
    pub(super) fn huge_sizes(&mut self) {
        let [file] = self.files(self.requirements.file_directory(), ["f"]);
        for size in [(1 << 40) + 5, (1 << 40) + (1 << 31) + 5] {
            for grow in [Operation::truncate(&file, size), Operation::write(&file, size, text(1))] {
                self.add(Fixture::default().file(&file, 20), [grow, Operation::Stat(file.clone())]);
            }
        }
    }

    /// Files large enough for indirect blocks, changed in the middle, cut and removed.
    pub(super) fn large_files(&mut self) {
        let directory = self.requirements.file_directory();
        let [file, other, new] = self.files(directory, ["f", "g", "n"]);
        let capacity = self.requirements.reached(Dimension::Capacity).unwrap_or(u64::MAX);
        let len = self.requirements.largest_file().min(capacity / 3).min(150_000);
        let fixture = Fixture::default().file(&file, len).file(&other, 20);
        let write = |path: &str, offset, len| Operation::write(path, offset, text(len));
        let again = [Operation::Create(new.clone()), write(&new, 0, len)];
        let endings = [
            vec![write(&file, len / 2, len / 4), write(&file, len - len / 8, 1)],
            vec![Operation::truncate(&file, len / 2), write(&file, len / 2, len / 2)],
            vec![Operation::truncate(&file, 20), Operation::truncate(&file, len)],
            vec![Operation::truncate(&file, 0), write(&file, 0, len / 2)],
            vec![Operation::Unlink(file.clone())],
            vec![Operation::Remount],
        ];
        for ending in endings {
            self.add(fixture.clone(), ending.into_iter().chain(again.clone()));
        }
        self.add(Fixture::default().file(&file, 0), [write(&file, len.saturating_sub(1), 1)]);
    }
}
