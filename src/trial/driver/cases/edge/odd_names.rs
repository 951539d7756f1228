//! The edge cases of names that a driver may take apart, or take for the start of another.

use super::builder::{EdgeCases, KINDS, make, queries_of, with};
use crate::format::FileType;
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::Operation::{self, List, Remount, Rmdir, Stat};
use crate::trial::shared::case::path::{child, parent};

/// What layouts in text use as separators, and what printf, a shell or a pattern gives a meaning.
const STEMS: [&[&str]; 4] = [
    &["a;b", "c,d", "e:f", "g|h", "i=j", "k l"],
    &["a\"b", "c'd", "e\\f", "%s%d", "g$h"],
    &["a*b", "c?d", "(e)", "[f]", "g&h", "<i>", "-j", "k~"],
    &["café"],
];

impl EdgeCases<'_> {
    pub(super) fn odd_names(&mut self) {
        let directory = self.requirements.file_directory();
        let [plain] = self.files(directory, ["z"]);
        for (kind, directory) in [(FileType::File, directory), (FileType::Directory, "/")] {
            for stems in STEMS {
                let paths: Vec<String> =
                    stems.iter().map(|stem| self.path(directory, stem, kind)).collect();
                let making = paths.iter().map(|path| make(path, kind));
                let asking = paths.iter().cloned().map(Stat).chain([List(directory.into())]);
                self.add(Fixture::default().file(&plain, 9), making.chain([Remount]).chain(asking));
            }
        }
    }

    /// The path of a directory is the start of a path that does not lie in it.
    pub(super) fn path_prefixes(&mut self, directory: &str) {
        let short = child(directory, "a");
        let beside = KINDS.map(|kind| (self.path(directory, "ab", kind), kind));
        let beneath = (self.requirements.file_in(&child(directory, "ab"), "f"), FileType::File);
        for (path, kind) in beside.into_iter().chain([beneath]) {
            let fixture = with(Fixture::default().directory(&short), &path, kind);
            for change in [Rmdir(short.clone()), Operation::rename(&short, &child(directory, "n"))]
            {
                let after = [change, Stat(path.clone()), List(parent(&path).into())];
                self.add(fixture.clone(), queries_of(&fixture).into_iter().chain(after));
            }
        }
    }
}
