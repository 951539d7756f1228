//! The drivers of other assignments. `tests/driver/course` stands in for their programs.

use serde_json::json;

use super::bench::{Bench, SOURCES};
use super::report::{calls_made, matches};

/// Tells the stand-in where our programs are.
const WITH_PROGRAMS: &str = r#"PROGRAMS=$(dirname "$MKFS")"#;

/// Keeps a run short.
const OPTIONS: &str =
    "--json --only stat,readdir,create --without limits,space-reuse,odd-names --sequences 0";

/// The arguments of each of the manual's commands.
fn arguments_in_the_manual() -> Vec<&'static str> {
    let manual = include_str!("../../../docs/guides/any-driver.md");
    let blocks = manual.split("```sh assignment\n").skip(1);
    let lines = blocks.flat_map(|rest| rest.split("```").next().unwrap().lines());
    let commands = lines.filter(|line| !line.is_empty() && !line.starts_with('#'));
    commands.map(|line| line.strip_prefix("trydriver ").unwrap()).collect()
}

#[test]
fn the_manuals_command_works_for_each() {
    let Some(bench) = Bench::new() else { return };
    bench.sh.ok(&format!(
        "for name in nufs wfs rufs fisopfs sfs a1fs hw3fuse mkfs mkfs.a1fs; do
             install -D '{SOURCES}/course' course/$name
         done
         $MKFS -q -t lard --size 1M --inodes 40 course/test.img /given/
         cp course/test.img given.img"
    ));
    let lines = arguments_in_the_manual();
    assert_eq!(lines.len(), 7, "{lines:?}");
    for arguments in lines {
        let command = format!("cd course; {WITH_PROGRAMS} $TRYDRIVER {OPTIONS} {arguments}");
        let report = bench.json(0, "", &command);
        assert!(calls_made(&report) > 200, "{arguments}: {report}");
        assert_eq!(report["not_implemented"], json!([]), "{arguments}");
    }
    bench.sh.assert_same_bytes("course/test.img", "given.img");
}

#[test]
fn a_driver_of_another_group_is_tried_without_the_layout() {
    let Some(bench) = Bench::new() else { return };
    bench.sh.ok(&format!("install '{SOURCES}/course' fisopfs"));
    let arguments = "--json --out report --time 120 --type fisopfs --sequences 8 ./fisopfs";
    let report = bench.json(0, "", &format!("{WITH_PROGRAMS} $TRYDRIVER {arguments}"));
    assert_eq!(report["checked_images"], false);
    assert!(matches(&report["notes"][0], "does not read an image from mkfs"), "{report}");
}
