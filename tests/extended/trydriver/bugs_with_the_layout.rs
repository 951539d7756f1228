//! The test driver's bugs, when trydriver knows the format and checks the images.

use super::bench::{Bench, replay};
use super::known_bugs::{Search, all_bugs};
use super::report::{list, matches, titles};

#[test]
fn each_is_found_shrunk_and_replayed() {
    let Some(bench) = Bench::new() else { return };
    let arguments = "--sequences 8 --timeout 1 ./sfs";
    Search { bench: &bench, arguments, most_commands: 4 }.finds_each(&all_bugs(&bench));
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
