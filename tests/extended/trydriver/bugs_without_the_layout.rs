//! The test driver's bugs that show from outside, with `-t any`.

use super::bench::{AS_ANY, AS_ANY_WHEN_EMPTY, Bench};
use super::known_bugs::{KnownBug, Search, visible_bugs};
use super::pasting::shows_when_pasted;

#[derive(PartialEq)]
enum Needs {
    Nothing,
    Threads,
    EmptyDisk,
}

fn needs(bug: &KnownBug) -> Needs {
    match bug.name.as_str() {
        "lookup_races" => Needs::Threads,
        "block_16_is_root" | "empty_root_fails" => Needs::EmptyDisk,
        name if name.starts_with("short_image_") => Needs::EmptyDisk,
        _ => Needs::Nothing,
    }
}

fn bugs_that_need(bench: &Bench, need: Needs) -> Vec<KnownBug> {
    visible_bugs(bench).into_iter().filter(|bug| needs(bug) == need).collect()
}

fn search<'a>(bench: &'a Bench, arguments: &'a str) -> Search<'a> {
    Search {
        bench,
        driver: "./sfs",
        arguments,
        most_commands: usize::MAX,
        check: shows_when_pasted,
    }
}

const OPTIONS: &str = "--sequences 0 --timeout 1";

#[test]
fn each_is_found_and_replayed() {
    let Some(bench) = Bench::new() else { return };
    let bugs = bugs_that_need(&bench, Needs::Nothing);
    search(&bench, &format!("{OPTIONS} {AS_ANY}")).finds_each(&bugs);
}

#[test]
fn a_race_is_found_with_threads() {
    let Some(bench) = Bench::new() else { return };
    let bugs = bugs_that_need(&bench, Needs::Threads);
    search(&bench, &format!("{OPTIONS} --with threads {AS_ANY}")).finds_each(&bugs);
}

#[test]
fn those_of_an_empty_disk_are_found_on_one() {
    let Some(bench) = Bench::new() else { return };
    let bugs = bugs_that_need(&bench, Needs::EmptyDisk);
    search(&bench, &format!("{OPTIONS} {AS_ANY_WHEN_EMPTY}")).finds_in_groups(&bugs, 1);
}
