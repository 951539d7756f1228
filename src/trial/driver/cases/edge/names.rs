//! The edge cases of names, paths and directories.

use super::builder::{EdgeCases, KINDS, make, queries_of, remove, text, with};
use crate::format::FileType;
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::case::path::{child, leaf, parent};
use crate::trial::shared::case::series;
use crate::trial::shared::model::condition::ONE_REPLY;
use crate::trial::shared::model::conditions_of::listed_len;
use crate::trial::shared::model::limit::Dimension;
use crate::trial::shared::model::requirements::LONGEST_NAME;

/// A directory is filled to its limit only if that is at most this many entries.
const MOST_FILLED: u64 = 64;
/// Without a handout, this many entries are assumed to need a second block.
const USUAL_TWO_BLOCKS_OF_ENTRIES: usize = 20;

impl EdgeCases<'_> {
    pub(super) fn long_names(&mut self, directory: &str) {
        let base = Fixture::default()
            .file(&self.requirements.file_in(self.requirements.file_directory(), "g"), 1)
            .directory(directory);
        for kind in KINDS {
            let longest = self.requirements.longest_stem(kind);
            let named = |len: usize| self.path(directory, &"n".repeat(len), kind);
            let legal = named(longest);
            let room = LONGEST_NAME - self.requirements.extension.len();
            let mut excessive = [longest + 1, longest + 2, 2 * longest + 9, room]
                .map(|len| named(len.min(room)))
                .to_vec();
            if kind == FileType::File && !self.requirements.extension.is_empty() {
                excessive
                    .extend(["x", "xxxxxxxxx"].map(|more| self.path(directory, "n", kind) + more));
            }
            self.query_all(with(base.clone(), &legal, kind));
            self.add(
                base.clone(),
                [
                    make(&legal, kind),
                    Operation::List(directory.into()),
                    Operation::Remount,
                    remove(&legal, kind),
                ],
            );
            self.add(base.clone(), excessive.iter().map(|path| make(path, kind)));
            self.add(
                with(base.clone(), &legal, kind),
                excessive.iter().cloned().map(Operation::Stat),
            );
            // A short name in the slot of a long one must not keep the long one's tail.
            let short = self.path(directory, "s", kind);
            self.add(with(base.clone(), &legal, kind), [remove(&legal, kind), make(&short, kind)]);
        }
    }

    pub(super) fn similar_names(&mut self, directory: &str) {
        let base = Fixture::default().directory(directory);
        for kind in KINDS {
            let [long, short, longer, capital] =
                ["ab", "a", "abc", "AB"].map(|stem| self.path(directory, stem, kind));
            let mut others = vec![short, longer];
            // Without a handout, a driver may choose to ignore case.
            if self.requirements.handout.is_some() {
                others.push(capital);
            }
            for other in others {
                let fixture = with(base.clone(), &long, kind);
                self.add(fixture.clone(), [Operation::Stat(other.clone()), make(&other, kind)]);
                let both = if kind == FileType::File {
                    fixture.file(&other, 9)
                } else {
                    fixture.directory(&other)
                };
                self.add(both.clone(), queries_of(&both).into_iter().chain([remove(&other, kind)]));
            }
            let odd =
                ["a b", "x-y_z", "a.b.c", ".h", "1"].map(|stem| self.path(directory, stem, kind));
            let odd: Vec<&String> =
                odd.iter().filter(|path| self.requirements.can_name(path, kind)).collect();
            self.query_all(
                odd.iter().fold(base.clone(), |fixture, path| with(fixture, path, kind)),
            );
            self.add(
                base.clone(),
                odd.iter().map(|path| make(path, kind)).chain([Operation::List(directory.into())]),
            );
        }
        let [file] = self.files(directory, ["f"]);
        let other_extension = child(directory, "f.c");
        let twins = base.file(&file, 5).file(&other_extension, 9);
        self.add(
            twins.clone(),
            queries_of(&twins).into_iter().chain([Operation::write(&other_extension, 9, text(1))]),
        );

        let bare = child(directory, "g");
        self.add(
            twins,
            [
                Operation::Create(bare.clone()),
                Operation::List(directory.into()),
                Operation::Stat(bare),
            ],
        );

        let [elsewhere] = self.files("/e", ["f"]);
        let twice = Fixture::default().file(&file, 5).file(&elsewhere, 9);
        let changes = [
            Operation::write(&elsewhere, 9, text(1)),
            Operation::truncate(&elsewhere, 1),
            Operation::Unlink(elsewhere.clone()),
        ];
        self.add(twice.clone(), queries_of(&twice).into_iter().chain(changes));
        let apart = Fixture::default().file(&file, 5).directory("/e");
        self.add(apart, [Operation::Stat(elsewhere.clone()), Operation::Create(elsewhere)]);
        for kind in KINDS {
            let namesake = self.path(&child(directory, "e"), "e", kind);
            let fixture = Fixture::default().directory(parent(&namesake));
            self.add(fixture.clone(), [Operation::Stat(namesake.clone()), make(&namesake, kind)]);
            let fixture = with(fixture, &namesake, kind);
            self.add(
                fixture.clone(),
                queries_of(&fixture).into_iter().chain([remove(&namesake, kind)]),
            );
        }
    }

    /// Entries are removed from the start, the middle and the end, and new ones take their slots.
    pub(super) fn reused_slots(&mut self, directory: &str) {
        for kind in KINDS {
            let [a, b, c, d, new, last] =
                ["a", "b", "c", "h", "n", "o"].map(|stem| self.path(directory, stem, kind));
            let base = Fixture::default().directory(directory);
            let fixture =
                [&a, &b, &c, &d].into_iter().fold(base, |all, path| with(all, path, kind));
            for gone in [&[&a][..], &[&d], &[&b, &c], &[&d, &c, &b, &a]] {
                let removals = gone.iter().map(|path| remove(path, kind));
                let reuse =
                    [make(&new, kind), make(&last, kind), remove(&new, kind), make(gone[0], kind)];
                self.add(fixture.clone(), removals.chain(reuse));
            }
        }
    }

    pub(super) fn large_directories(&mut self, directory: &str) {
        let most = self.requirements.most_entries(directory);
        let handout = self.requirements.handout.as_ref();
        let two_blocks =
            handout.map_or(USUAL_TWO_BLOCKS_OF_ENTRIES, |handout| handout.two_blocks_of_entries);
        let count = if most <= MOST_FILLED && handout.is_some() {
            most as usize
        } else {
            two_blocks.min(most as usize)
        };
        if count < 4 {
            return;
        }
        let filling = if self.requirements.can_hold(&self.requirements.file_in(directory, "f")) {
            FileType::File
        } else {
            FileType::Directory
        };
        let paths: Vec<String> = (0..count)
            .map(|number| self.path(directory, &series::stem(number as u64), filling))
            .collect();
        let base = Fixture::default().directory(directory);
        let holding = |count: usize| {
            paths[..count].iter().fold(base.clone(), |fixture, path| with(fixture, path, filling))
        };
        let full = holding(count);
        let slots = [0, count / 2 - 1, count / 2, count - 1];
        self.query_all(full.clone());
        self.add(
            full.clone(),
            paths
                .iter()
                .map(|path| remove(path, filling))
                .chain([Operation::List(directory.into())]),
        );
        self.add(
            full.clone(),
            slots.map(|slot| Operation::write(&paths[slot], 1, text(self.block))),
        );
        self.add(full.clone(), slots.map(|slot| Operation::truncate(&paths[slot], 0)));
        for kind in KINDS {
            let new = self.path(directory, "new", kind);
            self.add(full.clone(), [make(&new, kind)]);
            self.add(
                holding(count - 1),
                [make(&new, kind), Operation::List(directory.into()), remove(&new, kind)],
            );
            let all = (0..=count).map(|number| {
                make(&self.path(directory, &series::stem(number as u64), kind), kind)
            });
            self.add(base.clone(), all.collect::<Vec<_>>());
        }
        for slot in slots {
            let new = self.path(directory, "new", filling);
            let reuse = [
                Operation::List(directory.into()),
                Operation::Stat(paths[count - 2].clone()),
                make(&new, filling),
            ];
            self.add(full.clone().removed(&paths[slot]), reuse);
            let others = paths.iter().filter(|path| **path != paths[slot]);
            let lone = others.fold(full.clone(), |fixture, path| fixture.removed(path));
            self.add(lone, [Operation::Rmdir(directory.into())]);
        }
    }

    /// A listing that takes many replies, and more than one buffer of `ls`.
    pub(super) fn long_listing(&mut self) {
        const LISTING: usize = 36 << 10;
        let requirements = self.requirements;
        let directory = requirements.file_directory();
        let len = requirements.longest_stem(FileType::File).min(200);
        let each = listed_len(len + requirements.extension.len());
        let own =
            if directory == "/" { Dimension::RootEntries } else { Dimension::DirectoryEntries };
        let is_bounded = requirements.handout.is_some()
            || [own, Dimension::Nodes].iter().any(|one| requirements.reached(*one).is_some());
        let most = if is_bounded { requirements.most_entries(directory) * 3 / 4 } else { u64::MAX };
        let count = most.min((LISTING / each) as u64);
        if count as usize * each > ONE_REPLY && len >= series::long_stem(0).len() {
            let stems = (0..count).map(|number| format!("{:n<len$}", series::long_stem(number)));
            let paths = stems.map(|stem| requirements.file_in(directory, &stem));
            let fixture = paths.fold(Fixture::default(), |fixture, path| fixture.file(&path, 0));
            self.add(fixture, [Operation::List(directory.into())]);
        }
    }

    pub(super) fn moves_and_links(&mut self, directory: &str) {
        let [file, other, new] = self.files(directory, ["f", "g", "n"]);
        let [elsewhere] = self.files("/e", ["f"]);
        let fixture =
            Fixture::default().file(&file, self.block + 1).file(&other, 9).directory("/e");
        let rename = Operation::rename;
        let link = |path: &str| Operation::Link { from: file.clone(), path: path.into() };
        let symlink =
            |target: &str| Operation::Symlink { target: target.into(), path: new.clone() };
        let stat = |path: &str| Operation::Stat(path.into());
        let too_long = self
            .requirements
            .file_in(directory, &"n".repeat(self.requirements.longest_stem(FileType::File) + 2));
        let lives = [
            vec![rename(&file, &new), Operation::read(&new)],
            vec![rename(&file, &other), Operation::read(&other)],
            vec![rename(&file, &elsewhere), Operation::List("/e".into())],
            vec![rename(&file, &too_long)],
            vec![
                rename(&file, &new),
                Operation::Create(file.clone()),
                Operation::Unlink(new.clone()),
            ],
            vec![Operation::Create(elsewhere.clone()), rename("/e", "/moved")],
            vec![
                rename("/e", &child(directory, "moved")),
                Operation::List(child(directory, "moved")),
            ],
            vec![
                link(&new),
                stat(&file),
                Operation::write(&new, 0, text(5)),
                Operation::Unlink(file.clone()),
                Operation::read(&new),
                Operation::Unlink(new.clone()),
            ],
            vec![link(&elsewhere), Operation::Remount, stat(&elsewhere)],
            vec![
                symlink(leaf(&file)),
                stat(&new),
                Operation::ReadLink(new.clone()),
                Operation::Remount,
                Operation::ReadLink(new.clone()),
                Operation::Unlink(new.clone()),
            ],
            vec![symlink("no/such/file"), Operation::ReadLink(new.clone())],
            vec![
                Operation::Chmod { path: file.clone(), mode: 0o751 },
                Operation::Remount,
                stat(&file),
            ],
            vec![Operation::Chmod { path: "/e".into(), mode: 0o700 }, stat("/e")],
        ];
        lives.into_iter().for_each(|operations| self.add(fixture.clone(), operations));
    }

    pub(super) fn deep_paths(&mut self) {
        let long = "p".repeat(self.requirements.longest_stem(FileType::Directory).min(57) - 1);
        let nested = |depth: usize, stem: &str| -> String {
            (b'a'..).take(depth).map(|letter| format!("/{}{stem}", char::from(letter))).collect()
        };
        let directories = [
            nested(2, ""),
            nested(4, ""),
            nested(12, ""),
            nested(2, &long),
            nested(5, &long),
            nested(20, &long),
        ];
        for directory in directories {
            let [file, new] = self.files(&directory, ["f", "n"]);
            let inner = child(&directory, "sub");
            let fixture = Fixture::default().file(&file, 9);
            self.query_all(fixture.clone());
            let changes = [
                Operation::Create(new.clone()),
                Operation::Mkdir(inner.clone()),
                Operation::write(&file, 9, text(9)),
                Operation::truncate(&file, 1),
                Operation::Unlink(file),
                Operation::Rmdir(inner),
            ];
            self.add(fixture, changes);
        }
    }

    /// A directory starts at each of the first blocks, in one of the two images.
    pub(super) fn many_directories(&mut self) {
        for lead in [0, 1] {
            let mut fixture = Fixture::default()
                .file(&self.requirements.file_in(self.requirements.file_directory(), "lead"), lead);
            let directories: Vec<String> = (0..20).map(series::directory).collect();
            fixture =
                directories.iter().fold(fixture, |fixture, directory| fixture.directory(directory));
            let files =
                directories.iter().map(|directory| self.requirements.file_in(directory, "f"));
            self.query_all(
                files.clone().fold(fixture.clone(), |fixture, path| fixture.file(&path, 0)),
            );
            self.add(fixture, files.map(Operation::Create).collect::<Vec<_>>());
        }
    }
}
