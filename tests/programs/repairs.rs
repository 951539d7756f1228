//! Damage that is more than one field: stale, zeroed and misplaced blocks, and large leaks.

use serde_json::{Value, json};

use crate::shell::Shell;

/// `stale SIZE N` puts a block of `old` into `img`, and `copy SIZE FROM TO` one of `img` itself.
const TOOLS: &str = "
    stale() { dd if=old of=img bs=$1 skip=$2 seek=$2 count=${3:-1} conv=notrunc status=none; }
    zero() { dd if=/dev/zero of=img bs=$1 seek=$2 count=1 conv=notrunc status=none; }
    copy() { dd if=img of=img bs=$1 skip=$2 seek=$3 count=1 conv=notrunc status=none; }
    seq -f 'text %g' 600 >text; echo keep >keep; echo gone >gone";

/// Makes a damaged `img`, and repairs it.
fn repaired(script: &str) -> (Shell, Value) {
    let sh = Shell::new();
    sh.ok(&format!("{TOOLS}\n{script}; cp img damaged"));
    let outcome = serde_json::from_str(&sh.exits(1, "$FSCK -r --json img").0).unwrap();
    sh.ok("$FSCK --strict img");
    (sh, outcome)
}

fn doubtful(outcome: &Value) -> Vec<&str> {
    outcome["doubtful"]
        .as_array()
        .unwrap()
        .iter()
        .map(|file| file["path"].as_str().unwrap())
        .collect()
}

#[track_caller]
fn blames_a_block(outcome: &Value, words: &str) {
    let cause = &outcome["causes"][0];
    assert!(
        cause["block"] == true && cause["message"].as_str().unwrap().contains(words),
        "{outcome:#}"
    );
    assert!(
        outcome["causes"].as_array().unwrap().iter().all(|cause| cause["certain"] == false),
        "{outcome:#}"
    );
}

#[test]
fn stale_inodes_do_not_lead_a_sound_name_to_a_removed_file() {
    let sh = Shell::new();
    sh.ok(&format!("{TOOLS}; $MKFS -q -t xv6 img /d/ /e/ /d/gone:gone /e/keep:keep; cp img old; $RMIMG img /d/gone"));
    chalkfs::Image::open_writable(sh.path("img")).unwrap().hard_link("/e/keep", "/d/n").unwrap();
    sh.ok(&format!("{TOOLS}; stale 1024 33; stale 1024 46"));
    assert_eq!(doubtful(&sh.json("$FSCK -r --json img || :")), ["/d/n", "/e/keep"]);
    assert_eq!(sh.ok("$CPOUT img /e/keep /d/n '/lost+found/*' -"), "keep\nkeep\ngone\n");
}

#[test]
fn a_stale_table_gets_the_files_own_blocks_and_not_a_removed_files() {
    let (sh, outcome) = repaired(
        "head -c 1400 < <(yes deleted) >o; head -c 1900 < <(yes new) >n
         $MKFS -q img /gone:o; cp img old; $CPIN img n /f; $RMIMG img /gone
         dd if=img of=root bs=4112 count=1 status=none; stale 512 8; dd if=root of=img conv=notrunc status=none",
    );
    blames_a_block(&outcome, "as if a write to it had been lost");
    assert_eq!(doubtful(&outcome), ["/f"]);
    sh.ok("$CPOUT img /f - | cmp - n; $CPOUT img '/lost+found/*' - | cmp -n 1400 - o");
}

#[test]
fn a_stale_bitmap_moves_no_pointer() {
    let (sh, outcome) = repaired(
        "noise 8192 >pad; head -c 1126 text >new; $MKFS -q -t xv6 img /pad:pad /f:keep
         $RMIMG img /pad; cp img old; $CPIN img new /f; stale 1024 46",
    );
    blames_a_block(&outcome, "bitmap");
    sh.ok("$CPOUT img /f - | cmp - new");
}

#[test]
fn one_wrong_byte_of_a_bitmap_moves_no_pointer() {
    // The byte marks block 49, which has a removed file's data, in place of /f's block 50.
    let (sh, _) = repaired(
        "noise 2048 >pad; head -c 1024 text >f; $MKFS -q -t xv6 img /pad:pad /f:f
         $RMIMG img /pad; poke img 0xb806 '\\x02'",
    );
    sh.ok("$CPOUT img /f - | cmp - f");
}

#[test]
fn content_that_a_wrong_indirect_pointer_leads_to_is_not_written_over() {
    let (sh, outcome) =
        repaired("seq 6000 >f; $MKFS -q -t xv6 img /f:f; cp img old; poke img 0x84bc '\\x3d'");
    assert_eq!(outcome["causes"][0]["offset"], 0x84bc, "{outcome:#}");
    sh.ok("cmp img old");
}

#[test]
fn no_link_count_is_taken_from_a_directory_that_is_read_twice() {
    // /a gets /b's block, and in that block the entry of /b/d names /b/f's inode.
    let (_, outcome) = repaired(
        "$MKFS -q -t xv6 img /a/x:keep /b/d/y:keep /b/f:keep
         poke img 0x848c '\\x32'; poke img 0xc820 '\\x07'",
    );
    let offsets = outcome["causes"].as_array().unwrap().iter().map(|cause| &cause["offset"]);
    assert_eq!(offsets.collect::<Vec<_>>(), [0x848c, 0xc820, 0xc830], "{outcome:#}");
}

#[test]
fn the_root_keeps_its_block_when_a_file_starts_there() {
    // The file's last two sectors are a lost chain, so it looks as if the root had cut it off.
    let (sh, outcome) = repaired(
        "head -c 1300 text >f; $MKFS -q -t lard img /f:f /k:keep
         poke img 0x23f '\\x00'; poke img 0x8404 '\\xff\\xff\\xff\\xfe'",
    );
    assert_eq!(doubtful(&outcome), ["/f"]);
    assert_eq!(sh.ok("$CPOUT img /k -"), "keep\n");
}

#[test]
fn an_empty_file_does_not_take_the_block_of_an_empty_directory() {
    let (_, outcome) = repaired("$MKFS -q -t cs1550 img /a/f /b/; poke img 0x219 '\\x03'");
    let findings = outcome["findings"].as_array().unwrap().iter();
    let shared = findings.filter(|finding| finding["code"] == "cross-link");
    assert_eq!(shared.map(|finding| &finding["path"]).collect::<Vec<_>>(), ["/a/f"]);
}

#[test]
fn a_symlink_with_a_wrong_size_is_no_sign_of_another_layout() {
    let (sh, _) = repaired(
        "mkdir d; ln -s target d/l; $MKFS -q -t xv6:lab img -d d; poke img 0x8489 '\\x1e'",
    );
    assert_eq!(sh.ok("$CPOUT -r img / out; readlink out/l"), "target\n");
}

#[test]
fn a_file_with_a_misplaced_block_is_doubtful_and_no_other_is() {
    let (_, outcome) = repaired("$MKFS -q -t cs1550 img /d/a.txt:text /d/b.txt:text; copy 512 3 4");
    blames_a_block(&outcome, "same bytes as the block at 0x600");
    assert_eq!(doubtful(&outcome), ["/d/a.txt"]);
}

#[test]
fn the_data_of_a_zeroed_inode_is_saved() {
    for (format, damage) in [
        ("fisopfs", "zero 256 34"),
        ("fisopfs", "zero 4096 2"),
        ("lard", "zero 512 1"),
        ("xv6", "zero 1024 33"),
        ("cs518", "zero 512 1"),
    ] {
        let (sh, outcome) = repaired(&format!("$MKFS -q -t {format} img /f:text; {damage}"));
        blames_a_block(&outcome, "is all zeros");
        assert_eq!(
            sh.ok("$CPOUT -r img / out; grep -rac '^text [0-9]*$' out | grep -c ':600$'"),
            "1\n",
            "{format}"
        );
        assert!(damage != "zero 256 34" || doubtful(&outcome) == ["/f"]);
    }
}

#[test]
fn a_zeroed_directory_block_is_named_and_no_count_is_blamed() {
    let (sh, outcome) = repaired("$MKFS -q -t xv6 img /d/e/a:keep; zero 1024 48");
    blames_a_block(&outcome, "a block of the directory /d (0xc000-0xc3ff) is all zeros");
    assert_eq!(outcome["causes"].as_array().unwrap().len(), 1, "{outcome:#}");
    assert_eq!(sh.ok("$CPOUT img '/lost+found/*/a' -"), "keep\n");
}

#[test]
fn a_zeroed_table_or_pointer_block_is_rebuilt() {
    for (format, damage) in
        [("sfs", "zero 512 8"), ("lard", "zero 512 66"), ("xv6:x86", "zero 512 72")]
    {
        let (sh, outcome) =
            repaired(&format!("seq 3000 >f; $MKFS -q -t {format} img /f:f /g:text; {damage}"));
        blames_a_block(&outcome, "is all zeros");
        assert!(doubtful(&outcome).contains(&"/f"), "{outcome:#}");
        sh.ok("$CPOUT img /f - | cmp - f; $CPOUT img /g - | cmp - text; $LSIMG img >listed; not grep lost listed");
    }
}

#[test]
fn a_zeroed_bitmap_casts_no_doubt_on_any_file() {
    let (sh, outcome) = repaired("$MKFS -q -t xv6 img /f:text /d/g:text; cp img old; zero 1024 46");
    blames_a_block(&outcome, "bitmap (0xb800-0xbbff) is all zeros");
    assert_eq!(outcome["doubtful"], json!([]));
    sh.ok("cmp img old");
}

#[test]
fn a_table_written_over_a_directory_is_repaired_in_one_run() {
    let (sh, _) = repaired("$MKFS -q img /d/a:text; copy 512 8 72");
    sh.ok("$CPOUT img '/lost+found/#b2' - | cmp -n $(wc -c <text) - text");
}

#[test]
fn a_stale_size_leaves_the_longer_file_whole_in_lost_and_found() {
    let (sh, outcome) = repaired(r"$MKFS -q img /f:text; poke img 76 '\xe7\x03\0'");
    assert_eq!(doubtful(&outcome), ["/f"]);
    sh.ok("$CPOUT img /f - | cmp - <(head -c 999 text); $CPOUT img '/lost+found/*' - | cmp -n $(wc -c <text) - text");
}

#[test]
fn doubt_holds_for_every_name_of_a_file() {
    let (_, outcome) = repaired(
        r"mkdir -p t/d; cp text t/a; ln t/a t/d/b; cp text t/other; $MKFS -q -t lard img -d t
          size=$($LSIMG img --stat --json /a | grep -o '.name.:.size.,[^}]*' | grep -oP 'offset.:\K\d+')
          poke img $size '\0\1'",
    );
    assert_eq!(doubtful(&outcome), ["/a", "/d/b"]);
}

#[test]
fn a_large_scattered_leak_is_a_few_lines_and_a_few_files_or_is_freed() {
    // With its pointer blocks whole, the leak would be a few trees.
    let (sh, outcome) = repaired(
        "seq 200000 >big; $MKFS -q -t xv6:lab -s 1 img /big:big /kept:big; cp img old; $RMIMG img /big; stale 1024 46 25
         for block in $($LSIMG old --stat /big --json | grep -oE '[0-9]+,[^{]*content.:false' | cut -d, -f1); do
             poke img $block*1024 junk
         done",
    );
    assert!(outcome["findings"].as_array().unwrap().len() > 1000);
    assert!(sh.limit("free_inodes") > 190);
    let lines = |options: &str| {
        sh.ok(&format!("cp damaged img; script -qc \"$FSCK {options} img\" /dev/null"))
            .lines()
            .filter(|line| line.starts_with("fsck: "))
            .count()
    };
    assert!(lines("") < 20 && lines("-r") < 30 && lines("-v") > 1000);
    sh.exits(1, "cp damaged img; $FSCK -r --discard=leaks img");
    assert_eq!(sh.ok("$FSCK --strict img; $LSIMG img | cut -f 8"), "/kept\n");
}

#[test]
fn lost_and_found_leaves_half_of_the_free_inodes() {
    let sh = Shell::new();
    // With no large file left, a saved one can have only 11 blocks.
    sh.ok(&format!("{TOOLS}; noise 200000 >f; $MKFS -q -t xv6 --inodes 21 img /f:f; cp img old; $RMIMG img /f; stale 1024 35"));
    assert!(sh.exits(4, "$FSCK -r img").1.contains("half of the free inodes"));
    assert_eq!(sh.limit("free_inodes"), 9);
    sh.exits(1, "$FSCK -r --discard img");
}

#[test]
fn many_equal_names_always_get_the_same_repair() {
    let sh = Shell::new();
    sh.ok("$MKFS -q -t xv6 img /f{100..199}
           for slot in {2..101}; do poke img '47*1024 + 16*'$slot+2 same; done; cp img twin");
    let rehearsed = sh.exits(4, "$FSCK -r -n img").1;
    let repaired = sh.exits(1, "$FSCK -r --no-undo img").1;
    assert_eq!(repaired.matches("renamed it").count(), 99, "{repaired}");
    assert_eq!(rehearsed.replace("would repair", "repaired"), repaired);
    sh.exits(1, "$FSCK -r twin");
    sh.ok("cmp img twin");
}

#[test]
fn a_zeroed_block_of_a_directory_is_named_though_only_its_files_have_findings() {
    let (sh, outcome) = repaired(
        "mkdir d; touch d/{1..70}; $MKFS -q -t xv6 img -d d
         zero 1024 $(($(grep -abo -P '\\x0070\\x00{12}|\\x009\\x00{13}' img | tail -n 1 | cut -d: -f1) / 1024))",
    );
    blames_a_block(&outcome, "a block of the directory /");
    assert_eq!(sh.ok("$LSIMG img /lost+found | grep -c '#'"), "8\n");
}

#[test]
fn a_repair_leaves_old_data_in_free_blocks() {
    // The entry of /lonely is cleared, so lost+found needs a block. The first free ones hold `text`.
    let (sh, _) = repaired(
        "$MKFS -q -t xv6 img /a:text /lonely:keep; $RMIMG img /a
         poke img $(($(grep -abo lonely img | cut -d: -f1) - 2)) '\\0\\0'",
    );
    sh.ok("$CPOUT img '/lost+found/*' - | cmp - keep; grep -aq '^text 2$' img");
}
