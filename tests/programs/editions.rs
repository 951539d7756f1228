//! Variants: naming them, refusing to guess, and writing what the original drivers need.

use crate::shell::Shell;

/// A contiguous file of one byte, which reads as a link just as well.
const DOUBTFUL: &str = r"$MKFS -q -t cs1550:contiguous,bitmap=10239 img /d/f:- < <(printf a)";

#[test]
fn readings_that_differ_are_listed_and_none_is_acted_on() {
    let shell = Shell::new();
    shell.ok(DOUBTFUL);
    for script in ["$CPOUT img /d/f -", "$LSIMG img", "$CPIN img before /d/", "$RMIMG img /d/f"] {
        shell.refuses(script, "choose one: --type cs1550:");
    }
    shell.refuses("$MKFS -t lard new -d img", "--from-type cs1550:contiguous");
    let said = shell.exits(8, "$FSCK -r img").1;
    shell.ok("cmp img before");
    let options = said.split("--type ").skip(1).map(|rest| rest.split(' ').next().unwrap());
    let mut contents: Vec<_> =
        options.map(|option| shell.ok(&format!("$CPOUT -t {option} img /d/f - || :"))).collect();
    contents.sort();
    contents.dedup();
    assert!(contents.len() > 1 && contents.contains(&"a".into()), "{said}");
    shell.ok("$MKFS -q -t lard new -d img --from-type cs1550:contiguous
              $LSIMG new --diff img --other-type cs1550:contiguous");
}

#[test]
fn info_prints_the_type_that_selects_the_image_in_every_tool() {
    for (named, printed) in [
        ("SFS:Old", "sfs:old"),
        ("cs1550:b", "cs1550:b"),
        ("cs1550", "cs1550:a"),
        ("cs1550:table=1", "cs1550:table=1,blocks,end=-1"),
        ("cs1550:index,wide", "cs1550:index,wide,blocks,counter=0,last-given"),
        ("fisopfs:early", "fisopfs:early"),
        ("lard", "lard"),
    ] {
        let shell = Shell::new();
        shell.ok(&format!("seq 900 >f; $MKFS -q -t {named} img /d/f:f"));
        assert_eq!(shell.json("$LSIMG --info --json img")["type"], printed);
        shell.is_silent(&format!(
            "$LSIMG --info img | grep -Fx 'type:         {printed}'
             $CPIN -t {printed} img f /d/g
             $RMIMG -t {printed} img /d/f
             $FSCK --strict --type {printed} img
             $CPOUT img /d/g - | cmp - f"
        ));
    }
}

#[test]
fn a_wrong_variant_is_a_usage_error_that_says_what_there_is() {
    let shell = Shell::new();
    for (named, advice) in [
        ("sfs:older", "its variants are new, old"),
        ("lard:x", "it has none"),
        ("cs1550:", "a dialect from a to g"),
        ("cs1550:bitmap=5000", "blocks of an end"),
        ("cs1550:table=1,bitmap=10237", "its own record"),
        ("cs1550:counter=0", "block 0 has room only"),
    ] {
        assert!(shell.exits(2, &format!("$MKFS -t {named} img")).1.contains(advice), "{named}");
    }
}

#[test]
fn an_edition_that_is_only_detected_is_not_written() {
    let shell = Shell::new();
    shell.ok("seq 900 >f; $MKFS -q -t cs1550:link-last,bitmap=10237,high-first img /d/f:f");
    shell.is_silent("$CPOUT img /d/f - | cmp - f");
    shell.refuses(
        "$CPIN img f /d/g",
        "to write to this edition, name it with --type cs1550:link-last",
    );
    // The bitmap was found, so it is checked.
    shell.ok(r"poke img 5241344 '\x77'; cp img before");
    assert!(shell.exits(4, "$FSCK -r img").1.contains("[block-marked-free] /d/f"));
    shell.ok("cmp img before");
    shell.exits(1, "$FSCK -r --type cs1550:link-last img");
}

#[test]
fn a_named_variant_opens_an_image_whose_only_file_is_broken() {
    let shell = Shell::new();
    shell.ok(r"noise 900 >f; $MKFS -q -t cs1550:b img /d/f:f; poke img 1024 overrun!");
    assert!(shell.exits(4, "$FSCK --type cs1550:b img").1.contains("[block-out-of-range] /d/f"));
}

#[test]
fn a_file_that_fsck_flags_is_never_delivered_with_exit_0() {
    let shell = Shell::new();
    shell.ok(r"seq 400 >f; $MKFS -q -t cs1550 img /d/f:f /d/g:f; poke img 2048 '\x01\x01\x01'");
    assert!(shell.exits(4, "$FSCK img").1.contains("/d/f"));
    for script in
        ["$CPOUT img /d/f out", "$CPOUT -r img / all", "$CPOUT --tar img >t", "$MKFS new -d img"]
    {
        shell.fails(script, "/d/f: damaged: it can be read, but may be wrong");
    }
    shell.ok("cmp out f; cmp all/d/f f; $CPOUT img /d/g - | cmp - f");
}

#[test]
fn a_cs1550_file_that_fills_its_last_block_has_a_spare_where_the_dialect_has_them() {
    for (dialect, blocks) in [("a", 3), ("b", 2), ("e", 3)] {
        let shell = Shell::new();
        shell.ok(&format!(
            "noise 1008 >f; $MKFS -q -t cs1550:{dialect} img /d/f:f; $CPIN img f /d/g"
        ));
        for path in ["/d/f", "/d/g"] {
            assert_eq!(
                shell.json(&format!("$LSIMG --json --stat img {path}"))["blocks"][0]["count"],
                blocks
            );
        }
        shell.is_silent("$FSCK --strict img");
    }
}

#[test]
fn what_repair_saves_in_cs1550_has_an_extension_and_a_spare() {
    let shell = Shell::new();
    shell.ok(r"seq 200 >f; $MKFS -q -t cs1550 img /d/f:f /d/g:f; $RMIMG img /d/f; cp img before
               $MKFS -q -t cs1550 whole /d/f:f; dd if=whole of=img bs=512 skip=2 seek=2 count=2 conv=notrunc status=none
               poke img 5241344 '\x1f'");
    shell.exits(1, "$FSCK -r img");
    let saved = shell.json("$LSIMG --json --stat img '/lost+fnd/#b2.dat'");
    let blocks =
        saved["blocks"].as_array().unwrap().iter().map(|run| run["count"].as_u64().unwrap());
    assert_eq!((saved["size"].as_u64(), blocks.sum::<u64>()), (Some(1008), 3));
}

#[test]
fn a_fisopfs_directory_without_subdirectories_has_one_link() {
    let shell = Shell::new();
    shell.ok("$MKFS -q -t fisopfs img /a/b/ /c/d/; $RMIMG -r img /c/d; $FSCK --strict img");
    for (path, links) in [("/", "4"), ("/a", "2"), ("/a/b", "1"), ("/c", "1")] {
        let stat = shell.json(&format!("$LSIMG --json --stat img {path}"));
        assert_eq!(
            stat["records"].as_array().unwrap().last().unwrap()["fields"][1]["value"],
            links,
            "{path}"
        );
    }
}

#[test]
fn a_removal_leaves_no_hole_in_a_lard_directory() {
    let shell = Shell::new();
    // Entry b is wiped as the original driver would, with its inode, before we remove a.
    shell.ok(r"$MKFS -q -t lard img /a /b /c /d /e
               dd if=/dev/zero of=img bs=1 seek=$((72 * 512 + 3 * 32)) count=32 conv=notrunc status=none
               $RMIMG img /a");
    assert_eq!(shell.json("$LSIMG --json --stat img /")["size"], 5 * 32);
    assert_eq!(shell.ok("$LSIMG img | cut -f8 | sort | xargs"), "/c /d /e\n");
}

#[test]
fn an_inode_count_that_the_cs518_driver_cannot_use_gets_a_warning() {
    let shell = Shell::new();
    shell.warns("$MKFS -t cs518 --inodes 32 img /f{1..10}", "cannot open 2 entries");
    shell.is_silent("$MKFS -t cs518 --inodes 32 img /f{1..8}");
}

#[test]
fn the_older_sfs_is_listed_as_its_own_checker_lists_it() {
    let shell = Shell::new();
    shell.ok(r"printf 'a\0\tb\n' >f; $MKFS -q -t sfs:old img /f:f /d/ /e");
    let listing = "00000005 0001  /f\n Blocklist: 0001 \n\na..b\n\n\n80000000 0002  /d/\n\
                   00000000 fffe  /e\n Blocklist: \n\n\n\n";
    assert_eq!(shell.ok("$FSCK -lbc img"), listing);
}

#[test]
fn a_change_that_hides_the_edition_gets_a_warning() {
    let sh = Shell::new();
    let make =
        |dialect: &str| format!("seq 3000 >h; $MKFS -q --force -t cs1550:{dialect} img /d/f.txt:h");
    sh.warns(
        &format!("{}; $RMIMG img /d/f.txt", make("e")),
        "without --type cs1550:e, it now is read-only",
    );
    sh.warns(&format!("{}; $CPIN img /dev/null /d/f.txt", make("e")), "--type cs1550:e");
    sh.warns(&format!("{}; $RMIMG -r img /d", make("b")), "it now is taken for cs1550:a");
    sh.is_silent(&format!("{}; $RMIMG img /d/f.txt", make("b")));
    sh.is_silent(&format!("{}; $RMIMG -r img /d", make("a")));
}
