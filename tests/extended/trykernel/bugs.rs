//! Each planted bug gets one short report, with the function that is at fault.

use std::collections::BTreeSet;

use regex_lite::Regex;

use super::{SOURCES, bench, texts, titles, try_kernel};

/// A quirk, a pattern for its title, and a function that its note has to name.
type Planted = (&'static str, &'static str, &'static str);

/// The bugs of one run lie in different functions, so that none hides another.
const RUNS: [&[Planted]; 6] = [
    &[
        ("itrunc-leak", "^unlink with doubly indirect blocks leaks blocks$", "itrunc"),
        ("symlink-replaces", "^symlink with a name that exists succeeds", "sys_symlink"),
        ("no-recovery", "killed during a write$", "recover_from_log"),
    ],
    &[
        ("triple-leak", "^unlink with triply indirect blocks leaks blocks$", "itrunc"),
        ("symlink-no-end-op", "^after a refused symlink ", "end_op"),
        ("unchecked-balloc", "^write on a full disk ", "balloc"),
    ],
    &[
        ("itrunc-keeps-pointer", "^truncate with doubly indirect blocks ", "itrunc"),
        ("triple-index", "^(read|write) with triply indirect blocks ", "bmap"),
        ("cycle-hangs", "^read through a cycle of symlinks hangs$", "sys_open"),
    ],
    &[
        (
            "itrunc-panics",
            r"^unlink with doubly indirect blocks panics \(freeing free block\)$",
            "itrunc",
        ),
        ("symlink-ref-leak", "^unlink of a symlink leaks an inode$", "sys_symlink"),
        ("unlogged-pointer", "killed during a write$", "log_write"),
    ],
    &[("bmap-index", "^(read|write) with doubly indirect blocks ", "bmap")],
    &[("bmap-no-log", "^write with doubly indirect blocks damages", "bmap")],
];
/// It also keeps itrunc from seeing the pointers, so it gets a second report.
const IUPDATE_OMITS: Planted =
    ("iupdate-omits", "^write with doubly indirect blocks damages", "iupdate");
const MOST_CALLS: usize = 6;

fn check(planted: &[Planted], most_reports: usize) {
    let quirks: Vec<&str> = planted.iter().map(|(quirk, ..)| *quirk).collect();
    let outcome = try_kernel(&bench(), 1, &quirks.join(","), "--sequences 0 --timeout 2");
    let titles = titles(&outcome);
    for (quirk, title, function) in planted {
        let at = titles.iter().position(|own| Regex::new(title).unwrap().is_match(own));
        let bug =
            &outcome["bugs"][at.unwrap_or_else(|| panic!("{quirk} is not among {titles:#?}"))];
        assert!(texts(&bug["notes"]).concat().contains(function), "{quirk}: {bug:#}");
        assert!(texts(&bug["commands"]).len() <= MOST_CALLS, "{quirk}: {bug:#}");
    }
    assert!(titles.len() <= most_reports, "{quirks:?} give {titles:#?}");
}

#[test]
fn each_is_reported_once() {
    RUNS.iter().for_each(|planted| check(planted, planted.len()));
}

#[test]
fn a_pointer_that_is_never_saved_is_not_taken_for_a_layout() {
    check(&[IUPDATE_OMITS], 3);
}

#[test]
fn a_panic_is_reported_though_another_bug_comes_before_it() {
    let outcome = try_kernel(&bench(), 1, "iupdate-omits,itrunc-panics", "--sequences 0");
    let titles = titles(&outcome);
    assert!(titles.iter().any(|title| title.ends_with("(freeing free block)")), "{titles:#?}");
}

#[test]
fn every_planted_bug_is_tested() {
    let header = std::fs::read_to_string(format!("{SOURCES}/kernel/quirks.h")).unwrap();
    let bugs = header.split("HABITS").next().unwrap().split(" X(").skip(1);
    let planted: BTreeSet<String> =
        bugs.map(|rest| rest.split(')').next().unwrap().replace('_', "-")).collect();
    let tested =
        RUNS.into_iter().flatten().chain([&IUPDATE_OMITS]).map(|(quirk, ..)| quirk.to_string());
    assert_eq!(planted, tested.collect());
}
