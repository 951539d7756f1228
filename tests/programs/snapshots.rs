//! Pins fsck's whole output for the kinds of damage that real drivers have left.

use crate::layouts::TOOLS;
use crate::shell::Shell;

/// The entries of /a, /b and /d are at 16, 80 and 144. Their blocks are 0-2, 3-5 and 6-7.
const SFS: &str = "$MKFS -q img /a:a /b:b /d/c:small; link() { bytes 4112+2*$1 $2 $3; }";
/// The entries of /d/a and /d/b are at 516 and 545. Their blocks are 2-4 and 5-7.
const CS1550: &str = "$MKFS -q -t cs1550:$DIALECT img /d/a:a /d/b:b";
/// The inodes of /a and /b are at 640 and 896.
const CS518: &str = "$MKFS -q -t cs518 img /a:a /b:b";
/// /a is inode 2, /b is 3, and /d is 4. The root's entries are at `$root`.
const FISOPFS: &str = "$MKFS -q -t fisopfs img /a:a /b:b /d/c:small; root=$($LSIMG img --stat /a --json | grep -oE '\"offset\":[0-9]+' | head -n 1 | cut -d: -f2)";
/// The inodes of /a, /b and /s are at 544, 576 and 608.
const LARD: &str = "$MKFS -q -t lard img /a:a /b:b; ln -s a s; $CPIN -r img s /s";
/// The inode of /f is at 33920.
const LAB: &str = "seq 60000 >f; $MKFS -q -t xv6:lab --size 2M img /f:f";
/// /d is inode 2, at 1152.
const NO_LOG: &str = "$MKFS -q -t xv6:no-log img /d/a:a";

const RECIPES: &[(&str, &str, &str)] = &[
    ("sfs-chain-into-free", SFS, "link 1 255 255"),
    ("sfs-chain-long", SFS, "set32 76 600"),
    ("sfs-chain-loop", SFS, "link 1 0 0"),
    ("sfs-chain-out-of-range", SFS, "link 0 0 128"),
    ("sfs-chain-short", SFS, "link 0 254 255"),
    ("sfs-control-in-name", SFS, "bytes 16 27 91"),
    ("sfs-cross-link", SFS, "link 3 1 0"),
    ("sfs-cut-short", SFS, "truncate -s 39000 img"),
    ("sfs-directory-cycle", SFS, "move 144 36880+6*512+64 64"),
    ("sfs-directory-not-consecutive", SFS, "link 6 20 0; link 20 254 255"),
    ("sfs-directory-with-size", SFS, "bytes 204 9"),
    ("sfs-dirty-free-slot", SFS, "bytes 16+64*5+58 0 0"),
    ("sfs-dot-dot-name", SFS, "poke img 16 .."),
    ("sfs-duplicate-name", SFS, "poke img 80 a"),
    ("sfs-grow-took-block-0", SFS, "link 5 0 0; set32 140 2000"),
    ("sfs-magic-overwritten", SFS, "move 80 0 16"),
    ("sfs-mkdir-on-full-disk", SFS, "poke img 208 e; bytes 266 254 255 0 0 0 128"),
    ("sfs-name-of-58-bytes", SFS, "poke img 16 $(printf %058d 0)"),
    ("sfs-one-block-too-many", SFS, "link 2 9 0; link 9 254 255"),
    ("sfs-orphan-chain", SFS, "move 208 80 64"),
    ("sfs-slash-in-name", SFS, "poke img 16 x/y"),
    ("sfs-unknown-flag", SFS, "bytes 79 64"),
    (
        "sfs-wrong-mark-in-every-file",
        "$MKFS -q img /a /b /c",
        "for at in 74 138 202; do bytes at 255 255; done",
    ),
    ("cs1550-a-counts", CS1550, "bytes 512 1"),
    ("cs1550-a-broken-link", CS1550, "set32 1024 70000"),
    ("cs1550-f-cross-link", CS1550, "move 1024+4+21 1024+4+29+21 8"),
    ("cs518-impossible-size", CS518, "set32 640+12 2000000000"),
    ("cs518-typeless-inode", CS518, "bytes 905 1"),
    (
        "fisopfs-directory-overwritten",
        FISOPFS,
        "dd if=a of=img bs=1 seek=$root conv=notrunc status=none",
    ),
    (
        "fisopfs-wrong-entry-removed",
        FISOPFS,
        "cp img old; $RMIMG img /a; dd if=old of=img bs=1 skip=$root seek=$root count=256 conv=notrunc status=none",
    ),
    ("lard-symlink-shares-data", LARD, "move 544+24 608+24 8"),
    ("lard-link-count", LARD, "bytes 576+3 2"),
    ("xv6-leaked-tree", LAB, "set32 33920+8 267*1024; set32 33920+60 0"),
    ("xv6-parent-freed", NO_LOG, "bytes 1152 0"),
];

#[test]
fn fsck_prints_what_was_recorded() {
    for (name, image, damage) in RECIPES {
        let sh = Shell::new();
        let dialect = name.split('-').nth(1).unwrap();
        sh.ok(&format!(
            "{TOOLS}; seq 400 >a; seq 1000 1280 >b; DIALECT={dialect}; {image}; {damage}"
        ));
        sh.exits(4, "$FSCK img");
        let transcript = sh.ok(r#"for options in -l '-r --no-undo' -ld; do
            echo "\$ fsck $options img"; $FSCK $options img 2>&1 && echo exit 0 || echo exit $?
        done"#);
        insta::with_settings!({ prepend_module_to_snapshot => false, omit_expression => true, snapshot_path => "recorded" }, {
            insta::assert_snapshot!(*name, transcript);
        });
    }
}
