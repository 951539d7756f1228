//! Each bug of the test driver, on at least three files. Every image with errors gets its findings.

use crate::shell::{Shell, skip_without_fuse};

/// What is done to each of three new files or directories, `$f`.
const WORKLOADS: [&str; 8] = [
    "head -c 1024 data >$f",
    "head -c 1025 data >$f",
    "head -c 1024 data >$f; echo more >>$f; dd if=data of=$f bs=700 seek=1 count=1 conv=notrunc; rm $f-old",
    "head -c 100 data >$f; truncate -s 50 $f; truncate -s 3000 $f; dd if=data of=$f bs=9 seek=999 count=1",
    "rm $f-old; mkdir $f; touch $f/{1..17}; mkdir $f/last; echo >$f/1; rmdir $f",
    "touch $f$(printf %056d 0); mkdir $f$(printf %056d 1)",
    "touch $f-{1..30}; mkdir $f",
    "truncate -s 3M $f; truncate -s 3M $f-old; dd if=data of=$f bs=1M seek=7 count=1; mkdir $f-dir",
];

/// The driver may crash, hang or write without end. `umount -f` also frees one that no signal can.
/// Each run has a mount point of its own, as a late command may still write to the last one.
fn run(sh: &Shell, bug: &str, workload: &str) {
    sh.ok(&format!(
        "$MKFS -q --force --no-sync img /{{a,b,c}}-old:old /kept
         mnt=$(mktemp -d \"$PWD/mnt.XXXXXX\")
         (ulimit -c 0 -f 65536; QUIRKS={bug} exec ./sfs -s -i img $mnt) &>/dev/null & driver=$!
         await grep -qF $mnt /proc/self/mounts
         (set +e; for f in $mnt/{{a,b,c}}; do {workload}; done; touch $mnt.done) &>/dev/null &
         for _ in {{1..200}}; do [ -e $mnt.done ] || sleep 0.01; done
         umount -f $mnt || umount -l $mnt; kill -KILL $driver $! || :; wait"
    ));
}

#[test]
fn every_image_with_errors_gets_its_findings() {
    if skip_without_fuse() {
        return;
    }
    let sh = Shell::new();
    let bugs = sh.ok(&format!(
        "cc -O1 -D_FILE_OFFSET_BITS=64 -o sfs '{}/tests/driver/sfs.c' -lfuse -lpthread
         seq 9999 >data; seq 9 >old; ./sfs --list-bugs | cut -f 1",
        env!("CARGO_MANIFEST_DIR")
    ));
    let (mut damaged, mut noted) = (Vec::new(), Vec::new());
    for bug in bugs.lines() {
        for workload in WORKLOADS {
            run(&sh, bug, workload);
            // With the format named and every error taken for damage, nothing can be refused.
            let truth = sh.json("$FSCK --json --type sfs --force img || :");
            let checked = sh.json("$FSCK --json img || :");
            for member in ["exit_code", "findings", "causes"] {
                assert_eq!(checked[member], truth[member], "{bug}: {workload}: {checked}");
            }
            if checked["exit_code"] != 0 {
                let (listing, said) = sh.exits(4, "$FSCK -l img");
                assert!(
                    !listing.is_empty() && said.contains("error ["),
                    "{bug}: {workload}: {said}"
                );
                damaged.push(bug);
            }
            if checked["note"].is_string() {
                noted.push(bug);
            }
        }
    }
    println!(
        "rates: {} images with errors, {} of them with a note: {noted:?}",
        damaged.len(),
        noted.len()
    );
    assert!(noted.contains(&"block_too_many") && noted.contains(&"block_too_few"), "{noted:?}");
}
