//! The edge cases of open's flags, and of descriptors that stay open.

use super::builder::{EdgeCases, text};
use crate::trial::shared::case::data::Data;
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::OpenMode::{Append, New, Read, ReadWrite, Truncate};
use crate::trial::shared::case::operation::{DESCRIPTORS, Handle, Operation, Route};

impl EdgeCases<'_> {
    pub(super) fn one_open_file(&mut self) {
        let directory = self.requirements.file_directory();
        let [file, new] = self.files(directory, ["f", "n"]);
        let (f, n) = (Handle(DESCRIPTORS[0], &file), Handle(DESCRIPTORS[0], &new));
        let (first, second) = (Data::text(701, 7), Data::text(702, 9));
        let append = |data| Operation::write(&file, 0, data).by(Route::Append);
        let lives = [
            vec![f.open(Read), f.read(9), f.read(99), f.close()],
            vec![n.open(New), n.write(first), n.write(second), n.close()],
            vec![f.open(Truncate), f.close()],
            vec![f.open(Truncate), f.write(first), f.close()],
            vec![append(first), append(second), append(text(self.block))],
            vec![f.open(Append), f.write(first), f.write(second), f.close()],
            vec![f.open(ReadWrite), f.read(5), f.write(first), f.read(5), f.close()],
            vec![f.open(Append), Operation::rename(&file, &new), f.write(first), f.close()],
            vec![f.open(Append), Operation::truncate(&file, 0), f.write(first), f.close()],
            vec![f.open(ReadWrite), f.write(first), Operation::Fsync(file.clone()), f.close()],
            vec![Operation::Fsync(file.clone()), Operation::Fsync(directory.into())],
        ];
        lives.into_iter().for_each(|life| self.add(Fixture::default().file(&file, 20), life));
        let long = Fixture::default().file(&file, 2 * self.block + 1);
        self.add(long, [f.open(Truncate), f.write(text(self.block + 1)), f.close()]);
    }

    pub(super) fn several_open_files(&mut self) {
        let [file, other, new] = self.files(self.requirements.file_directory(), ["f", "g", "n"]);
        let [f, g, n] =
            [(0, &file), (1, &other), (2, &new)].map(|(at, path)| Handle(DESCRIPTORS[at], path));
        let twin = Handle(DESCRIPTORS[1], &file);
        let [one, two, three] = [701, 702, 703].map(|mark| Data::text(mark, 7));
        let lives = [
            vec![f.open(Read), g.open(Read), f.read(9), g.read(9)],
            vec![f.open(Read), n.open(New), f.read(20), n.write(one)],
            vec![f.open(Append), g.open(Append), f.write(one), g.write(two), f.write(three)],
            vec![f.open(ReadWrite), g.open(Read), g.close(), f.write(one), f.read(5)],
            vec![f.open(Append), twin.open(Append), f.write(one), twin.write(two), f.write(three)],
            vec![f.open(Read), twin.open(Append), f.close(), twin.write(one)],
            vec![f.open(Append), Operation::Unlink(other.clone()), f.write(one)],
            vec![
                g.open(Append),
                Operation::Unlink(file.clone()),
                n.open(New),
                g.write(one),
                n.write(two),
            ],
            vec![f.open(Read), g.open(Append), n.open(New), g.write(one), f.read(9), n.write(two)],
        ];
        let fixture = Fixture::default().file(&file, 20).file(&other, 30);
        lives.into_iter().for_each(|life| self.add(fixture.clone(), life));
    }
}
