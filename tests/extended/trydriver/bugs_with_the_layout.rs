//! The test driver's bugs, when trydriver knows the format and checks the images.

use super::bench::{Bench, replay};
use super::known_bugs::{KnownBug, Search, all_bugs};
use super::lines::has_the_right_line;
use super::pasting::shows_when_pasted;
use super::report::{list, matches, status_of, titles};

fn search<'a>(bench: &'a Bench, arguments: &'a str) -> Search<'a> {
    let check = |bench: &Bench, quirk: &str, bug: &serde_json::Value| {
        has_the_right_line(quirk, bug);
        shows_when_pasted(bench, quirk, bug);
    };
    Search { bench, driver: "./sfs", arguments, most_commands: 5, check }
}

fn hangs(bug: &KnownBug) -> bool {
    ["rmdir_hangs", "rmdir_calls_own_mount"].contains(&&*bug.name)
}

/// The long timeout gives the tools their time on a busy machine.
#[test]
fn each_is_found_shrunk_and_replayed_and_has_its_line() {
    let Some(bench) = Bench::new() else { return };
    let bugs: Vec<_> = all_bugs(&bench).into_iter().filter(|bug| !hangs(bug)).collect();
    search(&bench, "--sequences 8 --timeout 40 ./sfs-g").finds_each(&bugs);
}

#[test]
fn so_is_each_hang() {
    let Some(bench) = Bench::new() else { return };
    let bugs: Vec<_> = all_bugs(&bench).into_iter().filter(hangs).collect();
    let arguments = "--only mkdir,rmdir --without limits --sequences 0 --timeout 8 ./sfs-g";
    search(&bench, arguments).finds_in_groups(&bugs, 1);
}

#[test]
fn five_at_once_get_a_report_each_and_the_next_run_says_which_are_fixed() {
    let Some(bench) = Bench::new() else { return };
    let five = [
        "full_directory_replaces",
        "truncate_keeps_tail",
        "mkdir_takes_any_two",
        "unlink_leaks",
        "append_at_boundary_aborts",
    ];
    let report = bench.try_driver(1, &five.join(","), "--sequences 100 ./sfs");
    assert_eq!(titles(&report).len(), 5, "{:?}", titles(&report));
    for bug in five {
        let mut exit_codes = [0, 1, 2, 3, 4].map(|index| bench.run(bug, &replay(index, "./sfs")));
        exit_codes.sort();
        assert_eq!(exit_codes, [0, 0, 0, 0, 1], "{bug} must show in one of {:?}", titles(&report));
    }
    assert!(!bench.sh.path("report/bug-6.sh").exists());

    let report = bench.try_again(1, "unlink_leaks", "--sequences 0 ./sfs");
    let previous = list(&report, "previous");
    assert_eq!(previous.len(), 5, "{previous:?}");
    let unfixed: Vec<_> = previous.iter().filter(|bug| bug["status"] != "fixed").collect();
    assert!(unfixed.len() == 1 && matches(&unfixed[0]["title"], "^unlink"), "{previous:?}");
    let callback = &report["bugs"][0]["callbacks"][0];
    assert!(matches(callback, r#"^unlink\("/.*"\) returned 0$"#), "{callback}");
}

#[test]
fn on_libfuse_3_open_has_to_truncate() {
    let Some(bench) = Bench::new() else { return };
    let report = bench.try_driver(1, "open_ignores_trunc", "--sequences 8 ./sfs3");
    assert!(titles(&report).len() == 1 && titles(&report)[0].contains("O_TRUNC"), "{report}");
    assert_eq!(status_of(&report, "echo >old"), "goes-wrong");
    bench.exits(1, "open_ignores_trunc", &replay(0, "./sfs3"));
    bench.exits(0, "", &replay(0, "./sfs3"));
    bench.exits(0, "open_ignores_trunc", &replay(0, "./sfs"));
}

#[test]
fn an_open_that_returns_its_descriptor_is_named_once() {
    let Some(bench) = Bench::new() else { return };
    for driver in ["./sfs", "./sfs3"] {
        let report = bench.try_driver(
            1,
            "open_returns_3",
            &format!("--sequences 0 --without limits {driver}"),
        );
        assert!(
            titles(&report).len() == 1 && titles(&report)[0].contains("open "),
            "{:?}",
            titles(&report)
        );
    }
}

#[test]
fn no_script_fails_on_our_mount_when_the_image_has_misled_the_model() {
    let Some(bench) = Bench::new() else { return };
    let report = bench.try_driver(1, "mkdir_keeps_old_bytes", "--sequences 8 ./sfs");
    for (index, title) in titles(&report).into_iter().enumerate() {
        assert!(!title.contains("ENOSPC"), "{title}");
        bench.exits(0, "", &replay(index, "$MOUNT"));
    }
}
