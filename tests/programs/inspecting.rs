//! fsck and lsimg.

use serde_json::json;

use crate::shell::{Shell, each_format};

#[test]
fn the_listing_has_the_columns_of_the_sfs_original() {
    let sh = Shell::new();
    let listing = sh.ok("printf abc | $MKFS -q img /d/f:-; $FSCK --list --md5 -bct img");
    let expected = "                                  80000000 0000  /d/\n\
                    900150983cd24fb0d6963f7d28e17f72  00000003 0002  /d/f\n Blocklist: 0002 \n\nabc\n\n\
                    Dumping contents of block table.\nShowing 4 entries per row.\n\
                    Skipping rows where all values are EMPTY (ffff).\nFormat <address>: <value>... (all in hex)\n\n\
                    0000: 0001 fffe fffe ffff \n  ... skipped 4095 empty rows in total ...\n";
    assert_eq!(listing, expected);
}

/// `bad` is `good` with its chain cut short, and `before` is a copy of that.
fn good_and_bad() -> Shell {
    let sh = Shell::new();
    sh.ok("$MKFS good /f:<(noise 1500)
           cp good bad
           poke bad 0x1010 '\\xfe\\xff'
           cp bad before
           echo text >text
           head -c 999 good >cut");
    sh
}

#[test]
fn exit_codes_are_or_ed_and_json_has_a_line_for_each_image() {
    let lines: Vec<serde_json::Value> = good_and_bad()
        .exits(12, "$FSCK --json good bad text cut")
        .0
        .lines()
        .map(|line| line.parse().unwrap())
        .collect();
    assert_eq!(
        lines.iter().map(|line| &line["status"]).collect::<Vec<_>>(),
        ["clean", "damaged", "failed", "damaged"]
    );
    let finding = &lines[1]["findings"][1];
    assert_eq!(
        (&finding["code"], &finding["path"], &finding["offset"]),
        (&json!("chain-too-short"), &json!("/f"), &json!(0x1010))
    );
}

#[test]
fn a_rehearsal_changes_nothing() {
    let sh = good_and_bad();
    assert!(sh.exits(4, "$FSCK -rn bad").1.contains("would repair: set block table entry"));
    sh.ok("cmp bad before");
}

#[test]
fn a_repair_restores_the_damaged_image_and_leaves_the_clean_one_alone() {
    let sh = good_and_bad();
    sh.ok("touch -d @5 good");
    sh.exits(1, "$FSCK -y good bad");
    assert_eq!(
        sh.exits(
            0,
            "$FSCK good bad
             cmp good bad
             stat -c %Y good"
        ),
        ("5\n".into(), "".into())
    );
}

#[test]
fn a_warning_counts_only_with_strict() {
    let sh = Shell::new();
    assert!(
        sh.exits(
            0,
            "$MKFS -t fisopfs img
             poke img 5000 '\\2'
             $FSCK img"
        )
        .1
        .contains("warning [idle-blocks]")
    );
    sh.exits(4, "$FSCK --strict img");
    sh.ok("$FSCK -r img; $FSCK --strict img");
}

#[test]
fn what_is_not_ours_is_named() {
    let sh = Shell::new();
    sh.fails(
        "$MKFS img
         gzip img
         $RMIMG img.gz /f",
        "gzip",
    );
    sh.fails(
        "truncate -s 5M ext
         poke ext 1080 '\\x53\\xef'
         $LSIMG ext",
        "ext4",
    );
    sh.fails("$MKFS -t lard img; $LSIMG --type sfs img", "not an image of type sfs");
    sh.fails("mkfifo fifo; $LSIMG fifo", "not an image");
}

#[test]
fn names_reach_no_terminal_raw_and_json_keeps_them() {
    let sh = Shell::new();
    sh.ok(r"$MKFS -q -t lard img $'/esc\e[2J\xc2\x9b' $'/bad\xff' '/<&>'");
    for view in [
        "$LSIMG img",
        "$LSIMG --tree img",
        "$LSIMG --json img",
        "$FSCK -l img",
        "$LSIMG img --explain 0x9044",
    ] {
        let shown = sh.ok(view);
        assert!(shown.contains("esc") && !shown.contains(['\x1b', '\u{9b}', '\u{fffd}']), "{view}");
    }
    let listed = sh.json("$LSIMG --json img");
    assert_eq!(
        (&listed[0]["path"], &listed[1]["path_hex"]),
        (&json!("/esc\x1b[2J\u{9b}"), &json!("2f626164ff"))
    );
    assert!(sh.ok("$LSIMG img --map --svg - '/<&>'").contains(">/&lt;&amp;&gt;</text>"));
}

#[test]
fn explain_speaks_in_the_formats_terms() {
    let sh = Shell::new();
    sh.ok("$MKFS img /first:<(echo) /d/x:<(noise 600)");
    assert_eq!(
        sh.ok("$LSIMG img --explain 0x1016"),
        "0x1016: block table, entry 3, value 4, the next block of /d/x\n"
    );
    sh.fails("$LSIMG img --explain 9999999", "past the end");
}

#[test]
fn stat_explain_and_map_agree_on_where_a_file_is() {
    for sh in each_format() {
        let stat = sh.json("$MKFS -q -t $FORMAT img -d src; $LSIMG img --json --stat /docs/a.txt");
        let start = stat["blocks"][0]["offset"].as_u64().unwrap();
        assert!(sh.ok(&format!("$LSIMG img --explain {}", start + 8)).contains("of /docs/a.txt"));
        for field in stat["records"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|record| record["fields"].as_array().unwrap())
        {
            let said = sh.ok(&format!("$LSIMG img --explain {}", field["offset"]));
            assert!(
                [&field["name"], &field["value"], &json!("/docs/a.txt")]
                    .iter()
                    .all(|part| said.contains(part.as_str().unwrap())),
                "{said}"
            );
        }
        let runs = sh.json("$LSIMG img --map --json /docs/a.txt");
        let runs = runs.as_array().unwrap();
        assert_eq!(runs.iter().find(|run| run["use"] == "selected").unwrap()["offset"], start);
        assert_eq!(
            runs.iter().map(|run| run["length"].as_u64().unwrap()).sum::<u64>(),
            sh.limit("image_size")
        );
        let drawn = sh.ok("COLUMNS=50 $LSIMG img --map /docs/a.txt");
        assert!(
            drawn.lines().all(|line| line.len() <= 50)
                && drawn.matches('@').count() > 1
                && !drawn.contains('\x1b'),
            "{drawn}"
        );
    }
}

#[test]
fn diff_names_each_kind_of_difference() {
    let sh = Shell::new();
    sh.ok("mkdir -p a/extra a/kind b
           echo same1 >a/f
           echo same2 >b/f
           touch a/extra/x b/{missing,kind} {a,b}/mode
           ln -s one a/l
           ln -s two b/l
           chmod 600 a/mode
           export SOURCE_DATE_EPOCH=1
           $MKFS -t lard a.img -d a
           $MKFS -t fisopfs -r b.img -d b
           $LSIMG a.img --diff b.img /mode");
    let expected = "+ /extra: only in a.img: directory\n+ /extra/x: only in a.img: file of 0 bytes\n\
                    ~ /f: content differs: from byte 4, with sizes 6 and 6\n~ /kind: type differs: directory against file of 0 bytes\n\
                    ~ /l: target differs: 'one' against 'two'\n- /missing: only in b.img: file of 0 bytes\n";
    assert_eq!(sh.exits(1, "$LSIMG a.img --diff b.img").0, expected);
    assert_eq!(
        sh.exits(1, "$LSIMG a.img --diff b.img --metadata").0,
        format!("{expected}~ /mode: mode differs: 0600 against 0644\n")
    );
}

#[test]
fn a_place_can_be_given_by_its_block() {
    for sh in each_format() {
        let listing =
            sh.ok("printf chalk | $MKFS -q -t $FORMAT img /d/f:-; $FSCK -l img | tail -n 1");
        let block = u32::from_str_radix(listing.split_whitespace().nth(1).unwrap(), 16).unwrap();
        let explained = sh.ok(&format!("$LSIMG img --explain block:{block}+9"));
        assert!(explained.contains("/d/f"), "{explained}");
        let dump = sh.ok(&format!("$LSIMG img --dump 'blocks {block}-{block}'"));
        assert!(dump.contains("6368 616c 6b"), "{dump}");
        sh.fails("$LSIMG img --dump block:4000000000", "there is no block 4000000000");
        sh.exits(2, "$LSIMG img --dump block:3-2");
    }
}

#[test]
fn the_options_that_people_try_first_are_taken() {
    let sh = good_and_bad();
    assert_eq!(sh.ok("$LSIMG -laR good"), sh.ok("$LSIMG good"));
    assert_eq!(sh.exits(0, "$LSIMG -q bad").1, "");
    assert_eq!(sh.exits(4, "$FSCK -q bad").1, "");
    assert!(sh.exits(8, "$FSCK -q text").1.contains("not an image"));
    for copy in ["$CPIN good text", "$CPOUT good /f"] {
        assert!(sh.exits(2, copy).1.contains("DEST is missing"));
    }
}
