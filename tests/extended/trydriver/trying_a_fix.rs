//! `--replay`, the scripts under a tool, and bugs that are printed while the run goes on.

use super::bench::Bench;
use super::lines::QUICK;
use super::report::{list, matches};

const TWO: &str = "rmdir_ignores_entries,release_crashes";

#[test]
fn a_replay_fails_while_any_bug_is_left_and_changes_no_report() {
    let Some(bench) = Bench::new() else { return };
    bench.exits(2, "", "$TRYDRIVER --replay ./sfs-g");
    let setup = r#"-t any --setup "$MKFS -q disk.img" --only stat,mkdir,rmdir,create,write,unlink"#;
    bench.exits(
        1,
        "rmdir_ignores_entries,write_adds_to_size",
        &format!("$TRYDRIVER {setup} {QUICK} ./sfs -s -i disk.img mnt"),
    );
    bench.sh.ok("cp -r trydriver-report copy");

    let said = bench.exits(1, "write_adds_to_size", "$TRYDRIVER --replay ./sfs");
    assert!(said.contains("fixed: rmdir") && said.ends_with("Left: 1 of 2 bugs.\n"), "{said}");
    let replay = bench.json(1, "rmdir_ignores_entries", "$TRYDRIVER --replay --json ./sfs -o ro");
    assert!(list(&replay, "previous").iter().all(|bug| bug["status"] == "unknown"), "{replay}");
    let said = bench.exits(0, "", "$TRYDRIVER --replay ./sfs3");
    assert!(said.starts_with("These bugs were found in another program"), "{said}");
    bench.exits(2, "", "$TRYDRIVER --replay -t lard ./sfs");
    bench.sh.ok("diff -r trydriver-report copy");
}

#[test]
fn a_bug_is_printed_before_the_run_ends_and_only_once() {
    let Some(bench) = Bench::new() else { return };
    let command = "$TRYDRIVER -q --only mkdir,rmdir --time 900 --timeout 40 ./sfs >early &
                   until grep -q expected early || not kill -0 $!; do sleep 0.1; done
                   kill $!; wait $!";
    bench.exits(143, "rmdir_ignores_entries", command);
    let said = bench.sh.read("early");
    assert!(said.starts_with("bug 1: rmdir") && said.matches("expected:").count() == 1, "{said}");
}

#[test]
fn a_script_that_is_interrupted_in_a_hang_leaves_no_mount() {
    let Some(bench) = Bench::new() else { return };
    bench.try_driver(1, "rmdir_ignores_entries", &format!("--only rmdir {QUICK} ./sfs"));
    let command = "bash report/bug-1.sh ./sfs >early &
                   until grep -q '^+ rmdir' early || not kill -0 $!; do sleep 0.1; done
                   kill $!; wait $!";
    bench.exits(130, "rmdir_hangs", command);
}

#[test]
fn a_script_shows_printf_and_takes_a_flag_or_a_tool() {
    let Some(bench) = Bench::new() else { return };
    bench.try_driver(1, "release_crashes", &format!("--only unlink {QUICK} ./sfs-g -o noatime"));
    let line = r"release \(.*sfs.c:\d+";
    for (command, pattern) in [
        ("./sfs-g", r"\| freeing block"),
        ("./sfs-g -d", r"\| unlink /"),
        ("gdb ./sfs-g </dev/null", line),
        (
            "gdb -batch -ex run -ex 'frame function release' -ex 'print after' --args ./sfs-g",
            r"\$1 = \d",
        ),
        ("valgrind --leak-check=no ./sfs-g", "Process terminating"),
    ] {
        let said = bench.exits(1, TWO, &format!("bash report/bug-1.sh {command}"));
        assert!(matches(&said.clone().into(), pattern), "{command}: {said}");
    }
    bench.exits(0, "", "bash report/bug-1.sh valgrind ./sfs-g");
    let said = bench.exits(1, TWO, "$TRYDRIVER --replay --out report ./sfs-g");
    assert!(said.contains("release at sfs.c:"), "{said}");
}
