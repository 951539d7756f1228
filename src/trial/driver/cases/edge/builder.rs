//! Collecting edge cases, and what their groups share.

use crate::format::FileType;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::data::Data;
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::case::path::child;
use crate::trial::shared::model::requirements::Requirements;

/// A stat of everything, and a listing or a read of it.
pub fn queries_of(fixture: &Fixture) -> Vec<Operation> {
    let queries = fixture.present().flat_map(|item| {
        let path = &item.path;
        let inside =
            item.content.map_or_else(|| Operation::List(path.clone()), |_| Operation::read(path));
        [Operation::Stat(path.clone()), inside]
    });
    [Operation::List("/".into())].into_iter().chain(queries).collect()
}

pub fn make(path: &str, kind: FileType) -> Operation {
    if kind == FileType::File {
        Operation::Create(path.into())
    } else {
        Operation::Mkdir(path.into())
    }
}

pub fn remove(path: &str, kind: FileType) -> Operation {
    if kind == FileType::File {
        Operation::Unlink(path.into())
    } else {
        Operation::Rmdir(path.into())
    }
}

pub fn with(fixture: Fixture, path: &str, kind: FileType) -> Fixture {
    if kind == FileType::File { fixture.file(path, 1) } else { fixture.directory(path) }
}

pub fn text(len: u64) -> Data {
    Data::text(700, len)
}

pub const KINDS: [FileType; 2] = [FileType::File, FileType::Directory];

pub struct EdgeCases<'a> {
    pub requirements: &'a Requirements,
    /// The block size whose edges are tried.
    pub block: u64,
    pub cases: Vec<Case>,
}

impl EdgeCases<'_> {
    pub fn add(&mut self, fixture: Fixture, operations: impl IntoIterator<Item = Operation>) {
        self.cases.push(Case::new(fixture, operations));
    }

    pub fn query_all(&mut self, fixture: Fixture) {
        let queries = queries_of(&fixture);
        self.add(fixture, queries);
    }

    pub fn path(&self, directory: &str, stem: &str, kind: FileType) -> String {
        if kind == FileType::File {
            self.requirements.file_in(directory, stem)
        } else {
            child(directory, stem)
        }
    }

    pub fn files<const N: usize>(&self, directory: &str, stems: [&str; N]) -> [String; N] {
        stems.map(|stem| self.requirements.file_in(directory, stem))
    }

    /// Each job gets a file of its own, so that one mount serves them all.
    pub fn on_files<T>(
        &mut self,
        base: Fixture,
        directory: &str,
        jobs: &[(u64, T)],
        operations: impl Fn(&str, &T) -> Vec<Operation>,
    ) {
        for batch in jobs.chunks(7) {
            let mut case = Case::new(base.clone(), []);
            for (number, (len, job)) in batch.iter().enumerate() {
                let path = self.requirements.file_in(directory, &format!("f{number}"));
                case.fixture = case.fixture.file(&path, *len);
                case.operations.extend(operations(&path, job));
            }
            self.cases.push(case);
        }
    }
}
