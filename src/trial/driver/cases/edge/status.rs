//! The edge cases of what a driver says about a file: its rights, times, counts and type.

use super::builder::{EdgeCases, text};
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::Operation::{
    self, FullStat, Link, ListTypes, Touch, Unlink,
};

impl EdgeCases<'_> {
    pub(super) fn status(&mut self) {
        let directory = self.requirements.file_directory();
        let [file, new] = self.files(directory, ["f", "n"]);
        let small = Fixture::default().file(&file, 20).directory("/e");
        let access = |path: &str, is_write| Operation::Access { path: path.into(), is_write };
        let stat = || FullStat(file.clone());
        let lives = [
            vec![
                access(&file, false),
                access(&file, true),
                access("/e", false),
                access("/", false),
            ],
            vec![ListTypes("/".into()), ListTypes(directory.into())],
            vec![stat(), FullStat("/e".into())],
            vec![Touch(file.clone()), stat(), Operation::write(&file, 20, text(1)), stat()],
            vec![Touch("/e".into()), FullStat("/e".into())],
            vec![Link { from: file.clone(), path: new.clone() }, Unlink(new), stat()],
        ];
        lives.into_iter().for_each(|life| self.add(small.clone(), life));
        let len = self.requirements.largest_file().min(12_000);
        self.add(Fixture::default().file(&file, len), [stat()]);
    }
}
