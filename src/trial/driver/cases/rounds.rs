//! Making and removing an entry many times, which uses up whatever a removal does not give back.

use crate::trial::shared::case::Case;
use crate::trial::shared::case::data::Data;
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::Operation::{
    self, Create, Mkdir, Rmdir, Rounds, Unlink,
};
use crate::trial::shared::model::requirements::Requirements;

/// Tables of inodes and of open files often have 1,024 entries.
const ROUNDS: u64 = 1100;
const LEN: u64 = 20;

/// For directories and for files: a few rounds as plain calls, and then many. A failure in the
/// first few has nothing to do with their number.
pub fn cases(requirements: &Requirements) -> [[Case; 2]; 2] {
    let directory = requirements.file_directory();
    let of_file = |stem: &str| {
        let path = requirements.file_in(directory, stem);
        [Create(path.clone()), Operation::write(&path, 0, Data::text(0, LEN)), Unlink(path)]
    };
    let of_directory = |stem: &str| [Mkdir(format!("/{stem}")), Rmdir(format!("/{stem}"))];
    let stems = ["ra", "rb", "rc", "rd"].into_iter();
    let fixture = Fixture::default().directory(directory);
    let files =
        Rounds { path: requirements.file_in(directory, "r#"), len: Some(LEN), count: ROUNDS };
    [
        [
            Case::of(stems.clone().flat_map(of_directory)),
            Case::of([Rounds { path: "/r#".into(), len: None, count: ROUNDS }]),
        ],
        [Case::new(fixture.clone(), stems.flat_map(of_file)), Case::new(fixture, [files])],
    ]
}
