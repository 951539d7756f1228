//! The edge cases of finding free blocks, and running out of them.

use super::builder::{EdgeCases, text};
use crate::trial::shared::case::data::Data;
use crate::trial::shared::case::fixture::{Fixture, Room};
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::case::path::child;
use crate::trial::shared::case::series;

impl EdgeCases<'_> {
    /// Cases in which a file or directory grows, and must not overwrite what lies beside it.
    pub(super) fn neighbours(&mut self, directory: &str) {
        let block = self.block;
        let [one, two, three] = self.files(directory, ["a", "b", "c"]);
        let base = Fixture::default().directory(directory);
        let by_turns = [
            Operation::Create(one.clone()),
            Operation::Create(two.clone()),
            Operation::write(&two, 0, Data::text(701, 9)),
            Operation::write(&one, 0, Data::text(702, 2 * block)),
            Operation::write(&two, 9, Data::text(703, 2 * block)),
            Operation::write(&one, 2 * block, Data::text(704, block)),
        ];
        self.add(base.clone(), by_turns.clone());
        self.add(base.clone(), by_turns.into_iter().flat_map(|step| [step, Operation::Remount]));
        let holed = base.file(&one, block).file(&two, 2 * block).file(&three, 0).removed(&one);
        let mkdir = Operation::Mkdir(child(directory, "new"));
        for step in [
            mkdir.clone(),
            Operation::truncate(&three, 3 * block),
            Operation::write(&three, 0, text(3 * block)),
        ] {
            self.add(holed.clone(), [step.clone()]);
            self.add(holed.clone().short(), [step]);
        }
        let inner =
            |number| self.requirements.file_in(&child(directory, "new"), &series::stem(number));
        let count = self.requirements.most_entries("/new").min(12);
        let entries: Vec<Operation> =
            (0..count).map(|number| Operation::Create(inner(number))).collect();
        let write = Operation::write(&inner(0), 0, text(block));
        self.add(holed, [mkdir].into_iter().chain(entries).chain([write]));
    }

    pub(super) fn full_disks(&mut self) {
        let directory = self.requirements.file_directory();
        let block = self.block;
        let [file, empty, new, one, two] = self.files(directory, ["f", "e", "n", "a", "b"]);
        let base = Fixture::default().file(&file, block).file(&empty, 0);
        let directories = ["/n1", "/n2", "/n3", "/n4"].map(|path| Operation::Mkdir(path.into()));
        for free in 0..=3 {
            let fixture = base.clone().leaving(Room::Blocks(free));
            let too_much = (free + 1) * block;
            self.add(
                fixture.clone(),
                directories.clone().into_iter().chain([Operation::Create(new.clone())]),
            );
            self.add(
                fixture.clone(),
                [
                    Operation::truncate(&empty, too_much),
                    Operation::truncate(&file, block + too_much),
                    Operation::truncate(&empty, free * block),
                ],
            );
            // The hole fits, and the bytes after it do not. Then neither does.
            let after_hole = |offset| Operation::write(&empty, offset, text(1));
            self.add(fixture.clone(), [after_hole(free * block), after_hole(too_much + block)]);
            self.add(
                fixture,
                [
                    Operation::write(&empty, 0, text(too_much)),
                    Operation::write(&file, block, text(too_much)),
                ],
            );
        }
        let full = base.clone().leaving(Room::Blocks(0));
        let frees = [
            Operation::write(&file, 0, text(9)),
            Operation::truncate(&file, 1),
            Operation::Unlink(file.clone()),
            Operation::write(&empty, 0, text(1)),
        ];
        self.add(full.clone(), frees);
        self.add(full, [Operation::truncate(&file, self.requirements.largest_file() + 1)]);
        let apart = Fixture::default()
            .file(&one, block)
            .file(&file, block)
            .file(&two, block)
            .file(&empty, 0);
        let apart = apart.removed(&one).removed(&two).leaving(Room::Blocks(0));
        self.add(apart.clone(), [directories[0].clone()]);
        self.add(apart, [Operation::write(&empty, 0, text(2 * block))]);
        for free in 0..=1 {
            let operations = [
                Operation::Create(new.clone()),
                directories[0].clone(),
                Operation::Create(one.clone()),
                Operation::Unlink(file.clone()),
                Operation::Create(two.clone()),
            ];
            self.add(base.clone().leaving(Room::Inodes(free)), operations);
        }
    }
}
