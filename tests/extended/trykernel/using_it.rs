//! What a student and a grader see: reports, replays, exit codes, and nothing left behind.

use super::{bench, try_kernel};

const CHECKSUMS: &str =
    "find xv6 -type f -exec md5sum {} + | sort; find xv6 -printf '%p %T@\\n' | sort";

#[test]
fn a_fix_is_tried_with_a_replay_or_with_the_script() {
    let bench = bench();
    let before = bench.sh.ok(CHECKSUMS);
    let said = bench.exits(1, "itrunc-panics", "$TRYKERNEL -q --sequences 0 --without symlink xv6");
    assert_eq!(bench.sh.ok(CHECKSUMS), before);
    assert_eq!(bench.sh.read("complaints"), "");
    for line in [r#"    unlink("/f");   // goes wrong"#, "  actual:   panic: freeing free block"] {
        assert!(said.lines().any(|own| own == line), "no '{line}' in {said}");
    }
    assert!(said.contains("  line:     bfree at bitmap.c:"), "{said}");
    bench.sh.ok("cd trykernel-report; xmllint --noout junit.xml; grep -q 'freeing free block' index.html; $FSCK bug-1-before.img");

    let script = "env -u CHALKFS_PROGRAMS bash trykernel-report/bug-1.sh";
    for command in ["$TRYKERNEL --replay xv6", script] {
        assert!(bench.exits(1, "itrunc-panics", command).contains("bug 1: still there: unlink"));
        bench.exits(0, "", command);
        bench.exits(3, "no-boot", command);
    }
    let said = bench.exits(0, "", "$TRYKERNEL --sequences 0 --without symlink xv6");
    assert!(said.contains("  fixed: unlink with doubly"), "{said}");
    assert_eq!(bench.sh.ok("ls trykernel-report"), "cases.txt\nindex.html\njunit.xml\n");
}

#[test]
fn a_tree_that_does_not_build_or_boot_gets_3_and_the_last_output() {
    let bench = bench();
    bench.exits(3, "no-boot", "$TRYKERNEL --out report xv6");
    let complaints = bench.sh.read("complaints");
    assert!(complaints.contains("the kernel does not boot: panic: kinit"), "{complaints}");
    assert!(bench.sh.read("report/junit.xml").contains("the kernel starts at all"));

    bench.exits(3, "", "$TRYKERNEL --make QEMU=no-such-qemu xv6");
    assert!(bench.sh.read("complaints").contains("no-such-qemu, which is not installed"));

    bench.sh.ok(r"printf '#!/bin/sh\n: >fs.img; echo disk full; exit 1' >xv6/fails");
    bench.exits(3, "", "$TRYKERNEL --make MKFS=./fails xv6");
    assert!(bench.sh.read("complaints").contains("| disk full"));

    bench.sh.ok("echo 'oops' >>xv6/kernel/tree.c");
    bench.exits(3, "", "$TRYKERNEL xv6");
    let complaints = bench.sh.read("complaints");
    assert!(
        complaints.contains("does not build") && complaints.contains("| kernel/tree.c:"),
        "{complaints}"
    );
}

#[test]
fn wrong_usage_gets_2() {
    let bench = bench();
    let uses = [
        ("", "has no Makefile"),
        ("none", "is not a folder"),
        ("--replay xv6", "nothing to replay"),
        ("--symlink mylink xv6", "user.h declares no call mylink"),
        ("-t sfs xv6", "expected xv6:"),
        ("-t xv6:lab xv6", "does not have that layout"),
    ];
    for (arguments, words) in uses {
        bench.exits(2, "", &format!("$TRYKERNEL {arguments}"));
        let complaints = bench.sh.read("complaints");
        assert!(complaints.contains(words), "{arguments}: {complaints}");
    }
}

#[test]
fn without_images_the_answers_still_show_a_bug() {
    let outcome = try_kernel(&bench(), 1, "bmap-index", "-t any --sequences 0");
    assert_eq!(outcome["checked_images"], false);
}

#[test]
fn no_machine_outlives_a_run_that_is_killed() {
    let bench = bench();
    for signal in ["TERM", "KILL"] {
        let script = format!(
            r#"$TRYKERNEL --timeout 600 xv6 &
               is_running() {{ grep -aqs "$TMPDIR/[t]rykernel.*/machine.-drive" /proc/[0-9]*/cmdline; }}
               is_gone() {{ [ -z "$(ls "$TMPDIR")" ]; }}
               for _ in 1 2 3 4 5 6; do await is_running && break; done
               is_running; kill -{signal} $!; wait $! || :; await is_gone"#
        );
        bench.exits(0, "login", &script);
    }
}
