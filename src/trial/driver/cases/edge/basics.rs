//! The edge cases of making, finding and removing one entry.

use super::builder::{EdgeCases, KINDS, make, queries_of, remove, text, with};
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::case::path::{child, parent};

impl EdgeCases<'_> {
    pub(super) fn basics(&mut self, directory: &str) {
        let [file, other] = self.files(directory, ["f", "g"]);
        let empty = Fixture::default().directory(directory);
        let populated = empty.clone().file(&other, 100);
        for fixture in [populated.clone(), empty.clone(), populated.clone().scattered(1)] {
            let missing = KINDS.map(|kind| Operation::Stat(self.path(directory, "none", kind)));
            self.add(fixture.clone(), queries_of(&fixture).into_iter().chain(missing));
        }
        for kind in KINDS {
            let path = self.path(directory, "n", kind);
            let bases = [
                populated.clone(),
                empty.clone(),
                populated.clone().short(),
                empty.clone().short(),
                populated.clone().scattered(2),
            ];
            for fixture in bases {
                self.add(
                    fixture,
                    [make(&path, kind), Operation::List(directory.into()), remove(&path, kind)],
                );
            }
            for fixture in [populated.clone(), populated.clone().scattered(3)] {
                self.add(
                    with(fixture, &path, kind),
                    [remove(&path, kind), make(&path, kind), remove(&path, kind)],
                );
            }
            let twice =
                [make(&path, kind), remove(&path, kind), make(&path, kind), remove(&path, kind)];
            self.add(empty.clone(), twice);
            let inside = self.path(&child(directory, "n"), "x", kind);
            let rmdir = Operation::Rmdir(parent(&inside).into());
            self.add(
                with(populated.clone(), &inside, kind),
                [rmdir.clone(), remove(&inside, kind), rmdir],
            );
        }
        for len in [0, self.block, 3 * self.block + 1] {
            self.add(
                populated.clone().scattered(4).file(&file, len),
                [Operation::Unlink(file.clone())],
            );
        }
        let life = [
            Operation::Create(file.clone()),
            Operation::write(&file, 0, text(100)),
            Operation::Remount,
            Operation::read(&file),
            Operation::write(&file, 100, text(self.block)),
        ];
        self.add(
            Fixture::default().short(),
            [Operation::Mkdir(directory.into())].into_iter().chain(life),
        );
    }
}
