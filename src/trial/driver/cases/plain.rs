//! The plainest use of each call, within any driver's limits.
//!
//! These run before the limits are measured. A bug that they find is worked around from then on,
//! and so is not taken for a limit.

use crate::trial::shared::case::Case;
use crate::trial::shared::case::data::Data;
use crate::trial::shared::case::operation::Operation::{
    self, Create, List, Mkdir, Remount, Rmdir, Unlink,
};
use crate::trial::shared::model::requirements::Requirements;

/// Groups of cases. Each builds on the calls of those before it.
pub fn groups(requirements: &Requirements) -> [Vec<Case>; 4] {
    let directory = requirements.file_directory();
    let [one, two] = ["f", "g"].map(|stem| requirements.file_in(directory, stem));
    let case = |operations: &[&[Operation]]| {
        let parent = if directory == "/" { None } else { Some(Mkdir(directory.into())) };
        Case::of(parent.into_iter().chain(operations.concat()))
    };
    let create = |path: &str| [Create(path.into())];
    let written =
        |path: &str, mark| [Create(path.into()), Operation::write(path, 0, Data::text(mark, 20))];
    let mkdir = [Mkdir("/e".into())];
    [
        vec![
            Case::of([List("/".into())]),
            Case::of([Remount]),
            case(&[&create(&one)]),
            case(&[&mkdir]),
        ],
        vec![case(&[&written(&one, 0)]), case(&[&create(&one), &create(&two)])],
        vec![
            case(&[&written(&one, 0), &written(&two, 1)]),
            case(&[&create(&one), &written(&two, 1)]),
            case(&[&mkdir, &create(&requirements.file_in("/e", "h"))]),
            case(&[&create(&one), &[Unlink(one.clone())]]),
            case(&[&mkdir, &[Rmdir("/e".into())]]),
        ],
        vec![case(&[&written(&one, 0), &[Remount], &written(&two, 1)])],
    ]
}
