//! A run that does not finish never passes for one that found nothing.

use super::bench::Bench;

const OUT_OF_TIME: &str = "$TRYDRIVER --out report --time 0.001 ./sfs";

#[test]
fn a_run_that_is_cut_short_says_so_and_finishes_the_edge_cases() {
    let Some(bench) = Bench::new() else { return };
    let said = bench.exits(1, "write_cuts_the_rest", OUT_OF_TIME);
    assert!(said.lines().last().unwrap().starts_with("The run was cut short"), "{said}");

    // Or else the first run's files could pass for the second's.
    bench.sh.ok("rm report/index.html report/junit.xml");
    let said = bench.exits(0, "", OUT_OF_TIME);
    for text in [said, bench.sh.read("report/index.html")] {
        assert!(!text.contains("No bugs found"), "{text}");
    }
    let junit = bench.sh.read("report/junit.xml");
    assert!(junit.contains(r#"name="complete" value="false""#), "{junit}");
}

#[test]
fn an_interrupt_during_a_deadlock_leaves_nothing_behind() {
    for (signal, exit_code) in [("INT", 130), ("TERM", 143)] {
        let Some(bench) = Bench::new() else { return };
        let command = format!(
            "timeout --preserve-status --signal {signal} 2 \
             $TRYDRIVER --json --out report --timeout 60 ./sfs"
        );
        let report = bench.json(exit_code, "rmdir_calls_own_mount,leaves_a_child", &command);
        assert_eq!(report["complete"], false, "{signal}");
        let junit = bench.sh.read("report/junit.xml");
        assert!(junit.contains(r#"<error message="The run was cut short"#), "{signal}: {junit}");
    }
}
