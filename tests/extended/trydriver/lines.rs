//! From a report to the driver's line.

use serde_json::{Value, json};

use super::bench::{Bench, SOURCES};
use super::report::{list, matches, stack, titles};

const NOTHING_WROTE_IT: &str = "nothing";

/// For each crash, hang and wrong write of the test driver, a pattern for the start of its stack.
const LINES: [(&str, &str); 35] = [
    ("full_disk_aborts", r"^resize: .*full_disk_aborts"),
    ("full_directory_crashes", r"^add_entry: .*full_directory_crashes"),
    ("short_image_exits", r"^disk_read: exit.*\nclear_block: .*short_image_exits"),
    ("long_path_crashes", r"^find: .*long_path_crashes"),
    ("append_at_boundary_aborts", r"^do_write: .*append_at_boundary_aborts"),
    ("create_grows_image", r"^disk_write: .*\ndo_create: .*create_grows_image"),
    ("rmdir_hangs", r"^do_rmdir: .*rmdir_hangs"),
    ("rmdir_calls_own_mount", r"^wait_on_own_mount: .*statvfs"),
    ("full_disk_gives_block_0", r"^do_(truncate|write): .*disk_write.&place|^set_next.*\nresize"),
    ("full_disk_leaks", r"^set_next: .*\ntake: .*\nresize: .*full_disk_leaks"),
    ("full_disk_hole_leaks", r"^set_next: .*\ntake: .*\ndo_write: .*full_disk_hole_leaks"),
    ("full_disk_mkdir_succeeds", r"^add_entry: disk_write"),
    ("full_directory_replaces", r"^add_entry: disk_write"),
    ("full_directory_leaks", r"^set_next: .*\ngive_blocks.*\nadd_entry: .*full_directory_leaks"),
    ("full_directory_hits_magic", r"^add_entry: disk_write"),
    ("mkdir_takes_any_two", r"^set_next: .*\ngive_blocks_to_directory: set_next.first, second"),
    ("mkdir_takes_the_next", r"^give_blocks_to_directory: disk_write"),
    ("long_name_is_cut", r"^add_entry: disk_write"),
    ("long_name_lacks_nul", r"^add_entry: disk_write"),
    ("name_takes_any_byte", r"^add_entry: disk_write"),
    ("block_too_many", r"^set_next: .*\nresize: .*set_next.last, block"),
    ("block_too_few", r"^set_next: .*\n(take: .*\n)?resize: "),
    ("rmdir_ignores_entries", r"^do_unlink: disk_write.*\ndo_rmdir"),
    ("write_adds_to_size", r"^do_write: disk_write.&place"),
    ("write_cuts_the_rest", r"^do_write: disk_write.&place"),
    ("append_adds_the_size", r"^do_write: disk_write.&place"),
    ("size_has_32_bits", r"^do_truncate: .*disk_write.&place"),
    ("write_starts_at_block", r"^do_write: disk_write.bytes"),
    // The block is cleared, and the bytes after the zero byte are never written over that.
    ("write_stops_at_nul", r"^clear_block: .*\nresize: .*\ndo_write"),
    ("short_image_stays_short", NOTHING_WROTE_IT),
    ("truncate_keeps_tail", NOTHING_WROTE_IT),
    ("truncate_keeps_freed", NOTHING_WROTE_IT),
    ("gap_keeps_freed", NOTHING_WROTE_IT),
    ("unlink_leaks", NOTHING_WROTE_IT),
    ("write_forgets_entry", NOTHING_WROTE_IT),
];

/// A bug that is not in the table changes no byte, and must get no line.
pub fn has_the_right_line(quirk: &str, bug: &Value) {
    let marked = list(bug, "accesses").iter().filter(|access| access["wrong"] == true);
    let marked: Vec<Value> = marked.map(stack).collect();
    match LINES.iter().find(|(name, _)| *name == quirk) {
        Some((_, NOTHING_WROTE_IT)) => {
            assert!(matches(&bug["wrong"], "nothing in this call wrote it"), "{quirk}: {bug:#}");
            assert!(marked.is_empty() && stack(bug) == "", "{quirk}: {bug:#}");
        }
        Some((_, pattern)) => {
            assert!(matches(&stack(bug), pattern), "{quirk}: {bug:#}");
            assert!(bug["wrong"].is_null() || marked == [stack(bug)], "{quirk}: {bug:#}");
        }
        None => assert!(bug["wrong"].is_null() && stack(bug) == "", "{quirk}: {bug:#}"),
    }
}

pub const QUICK: &str = "--sequences 0 --timeout 40 --without limits,space-reuse,threads,direct-io";

/// Puts all programs but the tools into the folder `bin`.
const HIDE_TOOLS: &str =
    "mkdir bin; cp -s /usr/bin/[a-z]* bin; rm -f bin/{gdb,strace,valgrind,addr2line,stdbuf}";

#[test]
fn crashes_at_one_line_are_one_bug_and_without_the_tools_only_the_lines_are_lost() {
    let Some(bench) = Bench::new() else { return };
    let arguments = format!("--only stat,unlink,truncate {QUICK} ./sfs-g");
    let report = bench.try_driver(1, "release_crashes", &arguments);
    let [bug] = list(&report, "bugs") else { panic!("{:?}", titles(&report)) };
    assert!(matches(&stack(bug), "^release: .*release_crashes"), "{bug:#}");
    assert!(matches(&bug["output"][0], "^freeing block") && bug["advice"].is_null(), "{bug:#}");
    assert_eq!(bug["stack"][0]["file"], format!("{SOURCES}/sfs.c"));

    bench.sh.ok(HIDE_TOOLS);
    let command = format!("PATH=$PWD/bin $TRYDRIVER --json --out bare {arguments}");
    let report = bench.json(1, "release_crashes", &command);
    assert_eq!(titles(&report).len(), 2, "{:?}", titles(&report));
    for bug in list(&report, "bugs") {
        assert_eq!([&bug["stack"], &bug["accesses"]], [&json!([]); 2]);
        assert_eq!(bug["advice"], "To see more: install gdb, strace, valgrind.");
    }
}

#[test]
fn without_debug_information_the_functions_are_still_named() {
    let Some(bench) = Bench::new() else { return };
    let report =
        bench.try_driver(1, "rmdir_ignores_entries", &format!("--only rmdir {QUICK} ./sfs"));
    let bug = &report["bugs"][0];
    assert!(
        matches(&stack(bug), "do_(unlink|rmdir)") && bug["stack"][0]["line"].is_null(),
        "{bug:#}"
    );
    assert_eq!(bug["advice"], "To see more: build the driver with -g.");
}

#[test]
fn behind_a_script_a_crash_has_its_line_only_with_exec() {
    let Some(bench) = Bench::new() else { return };
    let bug = |exec: &str| {
        bench.sh.ok(&format!(
            r#"printf '#!/bin/bash\n{exec} %s "$@"; exit $?\n' "$PWD/sfs-g" >start; chmod +x start"#
        ));
        bench.try_driver(1, "release_crashes", &format!("--only unlink {QUICK} ./start"))["bugs"][0]
            .clone()
    };
    assert!(matches(&stack(&bug("exec")), "^release: "));
    assert_eq!(bug("")["advice"], "To see more: start the driver with exec in your script.");
}

#[test]
fn a_crash_at_the_start_has_its_line() {
    let Some(bench) = Bench::new() else { return };
    bench.exits(3, "start_crashes", "$TRYDRIVER --timeout 40 --out report ./sfs-g");
    for file in ["complaints", "report/junit.xml"] {
        let text = Value::from(bench.sh.read(file));
        assert!(matches(&text, r"main at sfs.c:\d+: if .quirk.start_crashes"), "{text}");
    }
}

#[test]
fn a_crash_in_the_start_after_a_remount_has_its_line() {
    let Some(bench) = Bench::new() else { return };
    let arguments = format!(
        r#"-t any --setup "$MKFS -q disk.img" --only stat,mkdir {QUICK} ./sfs-g -s -i disk.img mnt"#
    );
    let report = bench.try_driver(1, "second_start_crashes", &arguments);
    let bug = &report["bugs"][0];
    assert!(matches(&stack(bug), "^main: .*second_start_crashes[^\n]*$"), "{bug:#}");
    super::pasting::shows_when_pasted(&bench, "second_start_crashes", bug);
}

#[test]
fn a_memory_error_has_its_line() {
    let Some(bench) = Bench::new() else { return };
    let arguments =
        "--only mkdir --without space-reuse,odd-names --sequences 0 --timeout 40 ./sfs-g";
    let report = bench.try_driver(1, "long_name_is_cut", arguments);
    let [error] = list(&report["bugs"][0], "memory_errors") else { panic!("{report:#}") };
    assert_eq!([&error["during"], &error["message"]], ["mkdir", "Invalid write of size 1"]);
    for place in [error, &error["origin"]] {
        assert!(matches(&stack(place), r"^add_entry: .*strcpy.malloc"), "{error:#}");
    }
    let junit = bench.sh.read("report/junit.xml");
    assert!(junit.contains("Invalid write of size 1") && junit.contains("[58 bytes]"), "{junit}");
    assert!(!junit.contains(&"n".repeat(20)), "{junit}");
}

#[test]
fn a_write_to_a_mapped_image_has_its_line() {
    let Some(bench) = Bench::new() else { return };
    let report = bench.try_driver(
        1,
        "maps_its_image,rmdir_ignores_entries",
        &format!("--only rmdir {QUICK} ./sfs-g"),
    );
    let bug = &report["bugs"][0];
    has_the_right_line("rmdir_ignores_entries", bug);
    assert!(matches(&bug["notes"][0], "maps its image"), "{bug:#}");
    // One store changes both the first block, at 74, and the flags. The report folds the two.
    let fields = &list(bug, "accesses")[1];
    assert!(fields["offset"] == 74 && fields["times"] == 2, "{bug:#}");
}

#[test]
fn without_a_format_accesses_have_offsets_and_none_is_marked() {
    let Some(bench) = Bench::new() else { return };
    let arguments = format!(
        r#"-t any --setup "$MKFS -q disk.img" --only stat,mkdir,rmdir {QUICK} ./sfs-g -s -i disk.img mnt"#
    );
    let report = bench.try_driver(1, "rmdir_ignores_entries", &arguments);
    let bug = &report["bugs"][0];
    let last = list(bug, "accesses").last().unwrap();
    let expected = r"^wrote 64 bytes at offset 16, from do_unlink at sfs.c:\d+, called by do_rmdir";
    assert!(
        matches(&last["text"], expected) && last["wrong"] == false && bug["wrong"].is_null(),
        "{bug:#}"
    );
}

#[test]
fn a_driver_in_python_has_its_callbacks_and_the_line_of_an_exception() {
    let Some(bench) = Bench::new() else { return };
    let arguments = format!(
        "-t any --only stat,mkdir,readdir {QUICK},persistence,odd-names /usr/bin/python3 {SOURCES}/directories.py mnt"
    );
    let report = bench.try_driver(1, "", &arguments);
    let [bug] = list(&report, "bugs") else { panic!("{:?}", titles(&report)) };
    assert!(matches(&bug["callbacks"][0], r"^mkdir\('/.*', \d+\) returned None"), "{bug:#}");
    assert!(matches(&bug["callbacks"][1], r"^readdir\('/.*\) raised KeyError"), "{bug:#}");
    assert!(
        matches(&stack(bug), r"^dots: return .*\nreaddir: .*dots") && bug["advice"].is_null(),
        "{bug:#}"
    );
    assert!(
        bench
            .exits(1, "", "$TRYDRIVER --replay --out report /usr/bin/python3")
            .contains("still there")
    );
}
