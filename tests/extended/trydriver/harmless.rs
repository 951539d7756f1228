//! trydriver removes only what it wrote, and leaves nothing running.

use std::time::Duration;

use super::bench::Bench;

const SHORT: &str = "$TRYDRIVER --only stat,mkdir,rmdir --without limits,space-reuse --sequences 0";

#[test]
fn files_with_the_names_of_reports_are_left_alone() {
    let Some(bench) = Bench::new() else { return };
    bench.sh.ok(
        "mkdir out; cd out; for name in index.html junit.xml cases.txt bug-1.sh bug-7-after.img; do
                     echo mine >$name
                 done; cp -r . ../copy",
    );
    let report = bench.json(1, "rmdir_ignores_entries", &format!("{SHORT} --json --out out ./sfs"));
    assert!(
        report["bugs"][0]["script"].as_str().unwrap().ends_with("out/trydriver-report/bug-1.sh")
    );
    let report = bench.json(0, "", &format!("{SHORT} --json --out out ./sfs"));
    assert_eq!(report["previous"][0]["status"], "fixed");
    assert_eq!(bench.sh.ok("ls out/trydriver-report"), "cases.txt\nindex.html\njunit.xml\n");
    bench.sh.ok("diff -r -x trydriver-report out copy");
}

#[test]
fn a_driver_that_will_not_start_costs_no_report() {
    let Some(bench) = Bench::new() else { return };
    bench.exits(3, "unknown", "$TRYDRIVER --out out ./sfs");
    bench.sh.ok("xmllint --xpath '/testsuites[not(@skipped)]//testcase/error' out/junit.xml");
    bench.exits(1, "rmdir_ignores_entries", &format!("{SHORT} --out out ./sfs"));
    bench.sh.ok("cp -r out copy");
    bench.exits(3, "", "$TRYDRIVER --out out ./misspelt");
    assert!(bench.sh.read("complaints").contains("those of an earlier run"));
    bench.sh.ok("diff -r out copy");
}

#[test]
fn after_sigkill_no_driver_and_no_mount_stays() {
    let Some(bench) = Bench::new() else { return };
    bench.sh.ok(r#"QUIRKS=rmdir_calls_own_mount,leaves_a_child TMPDIR=$PWD/temporary \
                       $TRYDRIVER --only mkdir,rmdir --timeout 600 ./sfs &>/dev/null &
                   mounts() { grep -F "$PWD/temporary" /proc/self/mounts || :; }
                   for _ in {1..300}; do old=$(mounts); sleep 1; [[ -z $old || $old != "$(mounts)" ]] || break; done
                   kill -KILL $!"#);
    // The loop above has waited for a mount that stays, as its driver hangs.
    for _ in 0..600 {
        if bench.left_behind().is_empty() {
            break;
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    assert_eq!(bench.left_behind(), [""; 0]);
}
