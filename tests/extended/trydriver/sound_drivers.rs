//! A driver without a bug gets no report. `SEEDS` says how many seeds each is tried with.

use std::ops::RangeInclusive;

use serde_json::{Value, json};

use super::bench::{AS_ANY, Bench, setting};
use super::report::{calls_made, list, status_of};
use crate::formats::formats;

fn seeds() -> RangeInclusive<usize> {
    1..=setting("SEEDS", 1)
}

#[test]
fn our_mount_in_every_format() {
    let Some(bench) = Bench::new() else { return };
    let variants = ["sfs:old", "cs1550:e", "xv6:lab", "xv6:no-log"].map(String::from);
    for seed in seeds() {
        for format in formats().iter().chain(&variants) {
            let arguments =
                format!("--type {format} --seed {seed} --sequences 24 --with all $MOUNT");
            let report = bench.try_driver(0, "", &arguments);
            assert_eq!(report["direct_io_bugs"], json!([]), "{arguments}");
            assert_eq!(report["not_implemented"], json!([]), "{arguments}");
            assert!(calls_made(&report) > 1000, "{arguments}: {report}");
            assert_eq!(report["checked_images"], true, "{arguments}");
            assert_eq!(report["complete"], true, "{arguments}");
            assert_eq!(report["unrepeated"], json!([]), "{arguments}");
            assert_eq!(status_of(&report, "cp"), "works", "{arguments}");
        }
    }
}

#[test]
fn our_mount_without_the_layout() {
    let Some(bench) = Bench::new() else { return };
    for seed in seeds() {
        for format in formats() {
            let size = if format == "lard" { "--size 1M --inodes 200" } else { "" };
            let arguments = format!(
                "--type any --seed {seed} --sequences 24 \
                 --setup \"$MKFS -q -t {format} {size} {{image}}\" \
                 $MOUNT -f --no-sync --type={format} {{image}} {{mount}}"
            );
            let report = bench.try_driver(0, "", &arguments);
            assert!(calls_made(&report) > 5000, "{arguments}: {report}");
            assert_eq!(report["checked_images"], false, "{arguments}");
            let limits = list(&report, "limits");
            assert!(limits.iter().any(|limit| limit["reached"] == true), "{format}: {limits:?}");
            for limit in limits {
                assert_eq!(limit["reached"], !limit["refusal"].is_null(), "{format}: {limit}");
            }
        }
    }
}

#[test]
fn the_test_driver() {
    let Some(bench) = Bench::new() else { return };
    for seed in seeds() {
        for driver in ["./sfs", "./sfs3"] {
            let report = bench.try_driver(0, "", &format!("--seed {seed} --sequences 60 {driver}"));
            for member in ["direct_io_bugs", "notes", "unrepeated"] {
                assert_eq!(report[member], json!([]), "{driver}, seed {seed}");
            }
            let statuses =
                ["cp onto a file", "mv", "touch"].map(|command| status_of(&report, command));
            assert_eq!(statuses, ["works", "needs-callback", "needs-callback"], "{driver}");
        }
    }
}

fn limit<'a>(report: &'a Value, name: &str) -> &'a Value {
    &list(report, "limits").iter().find(|limit| limit["name"] == name).unwrap()["value"]
}

#[test]
fn the_test_driver_without_the_layout() {
    let Some(bench) = Bench::new() else { return };
    for seed in seeds() {
        let arguments = format!("--seed {seed} --sequences 100 --with threads {AS_ANY}");
        let report = bench.try_driver(0, "", &arguments);
        assert_eq!(limit(&report, "name-length"), 57, "seed {seed}");
        assert_eq!(limit(&report, "directory-entries"), 16, "seed {seed}");
    }
}

#[test]
fn what_a_handout_leaves_open() {
    let Some(bench) = Bench::new() else { return };
    let habits = "full_is_eperm,takes_highest_first,writes_what_fits,leaves_a_child";
    bench.try_driver(0, habits, "--sequences 40 --timeout 1 ./sfs");

    let habits = "full_directory_is_enoent,lacks_write,floods_output";
    let report = bench.try_driver(0, habits, "--sequences 8 ./sfs");
    assert_eq!(report["not_implemented"], json!(["write"]));

    let arguments = "--sequences 8 ./sfs --background -s -i {image} {mount}";
    let report = bench.try_driver(0, "read_ignores_offset_in_block", arguments);
    assert_eq!(list(&report, "direct_io_bugs").len(), 1, "{report}");

    let habits = "full_is_eperm,writes_what_fits,full_directory_is_enoent,unlink_is_a_stub";
    let report = bench.try_driver(0, habits, &format!("--sequences 8 {AS_ANY}"));
    assert!(list(&report, "not_implemented").contains(&json!("unlink")), "{report}");

    let arguments = format!("--sequences 8 --without holes,truncate-nonzero {AS_ANY}");
    bench.try_driver(0, "gap_keeps_freed,truncate_keeps_tail", &arguments);
}
