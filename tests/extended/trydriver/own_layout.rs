//! `tests/driver/memory.c`, which has a layout of its own.

use serde_json::{Value, json};

use super::bench::Bench;
use super::known_bugs::{Search, listed_bugs};
use super::report::{list, matches, status_of, titles};

const OPTIONS: &str = "-t any --sequences 0 --timeout 1";
/// Enough for a bug in a call on directories.
const FEW_CALLS: &str =
    "--only stat,readdir,mkdir,rmdir,create,rename --without limits,space-reuse";

fn try_memory(bench: &Bench, exit_code: i32, quirks: &str, options: &str) -> Value {
    bench.try_driver(exit_code, quirks, &format!("{OPTIONS} {options} ./memory"))
}

#[test]
fn each_bug_is_found_and_replayed_on_one_version_of_libfuse_or_the_other() {
    let Some(bench) = Bench::new() else { return };
    let mut bugs = listed_bugs(&bench, "./memory", 2);
    // With the last one, no other case gets a byte written.
    let alone = bugs.split_off(bugs.len() - 1);
    for (driver, bugs) in [("./memory", alone), ("./memory3", bugs)] {
        let arguments = &format!("{OPTIONS} {driver}");
        let search =
            Search { bench: &bench, driver, arguments, most_commands: 8, check: |_, _, _| () };
        search.finds_each(&bugs);
    }
}

#[test]
fn its_own_output_and_its_errno_for_a_full_disk_get_no_report() {
    let Some(bench) = Bench::new() else { return };
    for driver in ["./memory", "./memory3"] {
        let report = bench.try_driver(
            0,
            "full_is_eio,prints_getattr",
            &format!("-t any --sequences 20 {driver}"),
        );
        assert_eq!(report["unrepeated"], json!([]), "{driver}");
        assert_eq!(
            ["an editor's save", "touch -d"].map(|one| status_of(&report, one)),
            ["works"; 2]
        );
    }
}

#[test]
fn a_bug_that_passes_for_a_limit_hides_no_other() {
    let Some(bench) = Bench::new() else { return };
    let report = try_memory(&bench, 1, "write_is_wrong_past_512,large_truncate_crashes", "");
    let titles = titles(&report);
    assert!(
        titles.len() == 2 && titles[0].contains("512 bytes") && titles[1].contains("crashes"),
        "{titles:?}"
    );
}

#[test]
fn a_failure_that_does_not_happen_again_is_in_the_verdict() {
    let Some(bench) = Bench::new() else { return };
    let once = |quirk| format!("MARK=$PWD/{quirk} $TRYDRIVER {OPTIONS} {FEW_CALLS} ./memory");
    let said = bench.exits(0, "first_rmdir_fails", &once("one"));
    assert!(said.starts_with("Something went wrong") && said.contains("rmdir mnt/"), "{said}");
    let said = bench.exits(0, "first_rename_crashes", &once("two"));
    assert!(said.starts_with("Something went wrong") && said.contains("SIGABRT"), "{said}");
}

#[test]
fn what_may_be_on_purpose_names_its_switch() {
    let Some(bench) = Bench::new() else { return };
    let quirks = "saves_nothing,rmdir_is_recursive,loses_first_option";
    let report = try_memory(&bench, 1, quirks, FEW_CALLS);
    let bugs = list(&report, "bugs");
    assert_eq!(bugs.len(), 2, "{report}");
    assert!(matches(&bugs[0]["notes"][0], "--without persistence"), "{report}");
    assert!(matches(&bugs[1]["notes"][0], "--without nonempty-rmdir"), "{report}");
    assert!(matches(&bugs[1]["callbacks"][0], "^rmdir"), "{report}");
    try_memory(&bench, 0, quirks, &format!("{FEW_CALLS},persistence,nonempty-rmdir"));
}

#[test]
fn a_stub_that_loses_data_is_in_the_verdict() {
    let Some(bench) = Bench::new() else { return };
    let said = bench.exits(0, "truncate_is_a_stub", &format!("$TRYDRIVER {OPTIONS} ./memory"));
    assert!(said.starts_with("Some calls of memory succeed and do nothing (truncate)"), "{said}");
    assert!(
        said.lines().any(|line| line.contains("needs truncate:") && line.contains("echo >old")),
        "{said}"
    );
}
