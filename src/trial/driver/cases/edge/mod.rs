//! Edge cases that follow from a driver's limits, the plainest first.
//!
//! They are written for any driver. One whose fixture cannot be made is dropped later, and so is
//! an operation that the trial leaves out.

mod basics;
mod builder;
mod content;
mod names;
mod odd_names;
mod open_files;
mod space;
mod status;

use builder::{EdgeCases, queries_of};

use crate::trial::shared::case::Case;
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::model::requirements::{PAGE, Requirements};

pub fn cases(requirements: &Requirements) -> Vec<Case> {
    let blocks = requirements.block_sizes();
    let mut all = EdgeCases { requirements, block: blocks[0], cases: Vec::new() };
    let in_each_directory = |all: &mut EdgeCases, group: fn(&mut EdgeCases, &str)| {
        requirements.directories().for_each(|directory| group(all, directory));
    };
    in_each_directory(&mut all, |all, directory| all.basics(directory));
    in_each_directory(&mut all, |all, directory| all.moves_and_links(directory));
    for block in &blocks {
        all.block = *block;
        all.writes();
        all.truncates();
        all.reads();
        all.old_bytes();
        all.reused_nodes();
    }
    all.large_files();
    all.block = blocks[0];
    all.one_open_file();
    all.several_open_files();
    all.status();
    in_each_directory(&mut all, |all, directory| all.long_names(directory));
    in_each_directory(&mut all, |all, directory| all.similar_names(directory));
    in_each_directory(&mut all, |all, directory| all.path_prefixes(directory));
    all.odd_names();
    in_each_directory(&mut all, |all, directory| all.reused_slots(directory));
    in_each_directory(&mut all, |all, directory| all.large_directories(directory));
    for block in &blocks {
        all.block = *block;
        in_each_directory(&mut all, |all, directory| all.neighbours(directory));
    }
    all.full_disks();
    all.deep_paths();
    all.many_directories();
    all.long_listing();
    all.huge_sizes();
    // Scattering varies several things at once, so a plainer case gets the first chance.
    all.cases.sort_by_key(|case| case.fixture.scatter.is_some());
    all.cases
}

/// Reads that go well one at a time, and then the same reads at once.
pub fn race(requirements: &Requirements) -> [Case; 2] {
    let deepest = requirements
        .reached(crate::trial::shared::model::limit::Dimension::Depth)
        .unwrap_or(u64::MAX);
    let directories =
        ["/one/two/three/four", "/alpha/beta/gamma", "/first/second", "/d", "/e", "/"];
    let directories = directories.into_iter().filter(|directory| {
        requirements.can_hold(&requirements.file_in(directory, "f"))
            && crate::trial::shared::case::path::depth(directory) <= deepest
    });
    let paths: Vec<String> =
        directories.take(3).map(|directory| requirements.file_in(directory, "big")).collect();
    let largest = requirements.largest_file();
    let lens = [(largest / 2).min(1 << 20), (largest / 3).min(3 * PAGE), largest.min(20)];
    let files = paths.iter().zip(lens);
    let fixture = files.fold(Fixture::default(), |fixture, (path, len)| fixture.file(path, len));
    [Case::new(fixture.clone(), queries_of(&fixture)), Case::new(fixture, [Operation::Race(paths)])]
}
