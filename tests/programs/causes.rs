//! fsck's causes, repairs without room, and the views of fields.

use serde_json::json;

use crate::shell::{Shell, each_format};

/// `img` is `good`, but that /log goes on in a block of /notes.
const STRAYED: &str = r"
    seq 1000 1299 >notes
    seq 2000 2279 >log
    $MKFS -q good /notes:notes /log:log
    cp good img
    poke img 0x1016 '\x01'";

/// /d/a has blocks 2 and 3, /b has 4 and 5, and /fill has all the others.
const FULL: &str = "
    noise 1000 >a
    noise 900 >b
    head -c $((16378 * 512)) /dev/zero >fill
    $MKFS -q img /d/a:a /b:b /fill:fill";

#[test]
fn a_cause_comes_before_its_findings_and_is_put_back() {
    let shell = Shell::new();
    shell.ok(STRAYED);
    let said = shell.exits(4, "$FSCK img").1;
    let lines: Vec<&str> = said.lines().collect();
    assert_eq!(
        lines[0],
        "fsck: img: cause: block table entry 3 (at 0x1016) is 1, but should be 4. That would give /log back its blocks 4-5. This explains both findings."
    );
    assert!(
        lines.len() == 3 && lines[1..].iter().all(|line| line.starts_with("fsck: img: error ["))
    );

    let checked = shell.json("$FSCK --json img || :");
    let cause = &checked["causes"][0];
    let facts = ["offset", "length", "found", "expected", "certain"].map(|key| cause[key].clone());
    assert_eq!(facts, [json!(0x1016), json!(2), json!(1), json!(4), json!(true)]);
    assert_eq!(cause["findings"], checked["findings"]);

    assert!(!shell.exits(1, "$FSCK -r img").1.contains("wrong bytes"));
    shell.ok("cmp img good");
    assert_eq!(shell.json("$FSCK --json img")["causes"], json!([]));
}

#[test]
fn a_repair_that_guesses_names_the_file() {
    let shell = Shell::new();
    shell.ok(STRAYED);
    // Its real tail is freed as well, so nothing can bring that back.
    shell.ok(r"poke img 0x1018 '\xff\xff\xff\xff'; cp img copy");
    assert!(shell.exits(1, "$FSCK -r img").1.contains("/log: may hold wrong bytes"));
    assert_eq!(shell.json("$FSCK -r --json copy || :")["doubtful"], json!([{ "path": "/log" }]));
    shell.ok("$CPOUT img /notes - | cmp - notes");
}

#[test]
fn a_file_that_grows_into_another_is_blamed_and_its_victim_is_whole() {
    // /b claims a third block, takes the first of /d or of /d/a, and ends its chain there.
    for (block, entry) in [(0, 0x1010), (2, 0x1014)] {
        let shell = Shell::new();
        shell.ok(FULL);
        shell.ok(&format!(r"poke img 0x8c '\x05\x04'; poke img 0x101a '\x0{block}\x00'; poke img {entry} '\xfe\xff'"));
        let checked = shell.json("$FSCK --json img || :");
        assert_eq!(checked["causes"][0]["offset"], 0x101a);
        let findings = checked["findings"].as_array().unwrap();
        assert_eq!(
            findings.iter().find(|finding| finding["code"] == "cross-link").unwrap()["path"],
            "/b"
        );
        shell.exits(1, "$FSCK -r img");
        shell.ok(
            "$FSCK --strict img; $CPOUT img /d/a - | cmp - a; $CPOUT img /b - | cmp -n 900 - b",
        );
    }
}

#[test]
fn a_full_disk_does_not_stop_a_repair() {
    let shell = Shell::new();
    shell.ok(FULL);
    // A mkdir that found no block, and an unlink that freed none.
    shell.ok(r"poke img 0xd0 new; poke img 0x10f '\x80'
               poke img 0x50 '\0'; poke img 0x8a '\xff\xff\0\0\0\0'");
    let said = shell.exits(1, "$FSCK -r img").1;
    assert!(said.contains("/new: removed it") && said.contains("as /#b4"), "{said}");
    shell.ok("$FSCK --strict img; $CPOUT img '/#b4' - | cmp -n 900 - b");
}

#[test]
fn the_fields_that_changed_are_listed_old_then_new() {
    let shell = Shell::new();
    shell.ok(STRAYED);
    let listed = shell.exits(1, "$LSIMG good --diff img --fields").0;
    assert_eq!(listed, "0x1016: block table entry 3: 4 -> 1 (the next block of /log)\n");
    let change = &shell.json("$LSIMG good --diff img --fields --json || :")[0];
    assert_eq!([&change["offset"], &change["old"], &change["new"]], [0x1016, 4, 1]);
    assert_eq!(shell.ok("$LSIMG img --diff img --fields"), "");
    shell.fails(
        "$MKFS -q -t lard other; $LSIMG good --diff other --fields",
        "not two states of one image",
    );
}

#[test]
fn every_changed_byte_is_in_some_listed_change() {
    for shell in each_format() {
        shell.ok("$MKFS -q -t $FORMAT old -d src
                  cp old img
                  $CPIN img src/docs/a.txt /vacant/new
                  $RMIMG img /docs/big.bin");
        let changes = shell.json("$LSIMG old --diff img --fields --json || :");
        let [old, new] = ["old", "img"].map(|name| std::fs::read(shell.path(name)).unwrap());
        let mut patched = old.clone();
        patched.resize(new.len(), 0);
        for change in changes.as_array().unwrap() {
            let [offset, length] =
                ["offset", "length"].map(|key| change[key].as_u64().unwrap() as usize);
            assert_ne!(
                old.get(offset..offset + length),
                Some(&new[offset..offset + length]),
                "{change}"
            );
            patched[offset..offset + length].copy_from_slice(&new[offset..offset + length]);
        }
        assert!(patched == new, "{}", shell.format());
    }
}

#[test]
fn a_dump_covers_each_byte_once_in_few_rows() {
    for shell in each_format() {
        shell.ok("$MKFS -q -t $FORMAT img -d src");
        let image = std::fs::read(shell.path("img")).unwrap();
        let mut next = 0;
        for piece in shell.json("$LSIMG img --dump --json").as_array().unwrap() {
            let digits = piece["hex"].as_str().unwrap();
            let shown: String = image[next..][..digits.len() / 2]
                .iter()
                .map(|byte| format!("{byte:02x}"))
                .collect();
            assert_eq!((piece["offset"].as_u64(), digits), (Some(next as u64), &*shown), "{piece}");
            next += piece["length"].as_u64().unwrap() as usize;
        }
        assert_eq!(next, image.len());
        assert!(shell.ok("$LSIMG img --dump").lines().count() < 3000, "{}", shell.format());
    }
}

#[test]
fn a_dump_of_a_range_marks_its_findings_and_causes() {
    let shell = Shell::new();
    shell.ok(STRAYED);
    let dump = shell.ok("$LSIMG img --dump 0x1017+2");
    let starts = [
        "00001016  0100 ",
        "          ^ cause: ",
        "00001018  0500 ",
        "          ^ error [leaked-blocks]",
    ];
    assert!(
        dump.lines().count() == 4
            && dump.lines().zip(starts).all(|(line, start)| line.starts_with(start)),
        "{dump}"
    );
    shell.fails("$LSIMG img --dump 0x999999", "past the end");
    shell.exits(2, "$LSIMG --dump img");
}

#[test]
fn junk_in_a_slot_is_not_given_the_blocks_of_a_hidden_file() {
    let shell = Shell::new();
    // The count covers only slot 0, which is junk, and the real file is in slot 1.
    shell.ok(r"seq 50 >f; seq 900 >big
               $MKFS -q -t cs1550 img /d/junk:f /d/real.txt:f /e/big:big
               $RMIMG img /d/junk
               dd if=img of=img bs=1 skip=516 seek=545 count=29 conv=notrunc status=none
               dd if=/dev/zero of=img bs=1 seek=516 count=29 conv=notrunc status=none
               poke img 516 'd\0\0\0\0\0\0\0\0\x01'");
    shell.exits(1, "$FSCK -r img");
    shell.ok("$CPOUT img /d/real.txt - | cmp - f");
}

#[test]
fn of_two_files_that_share_a_block_the_one_that_jumps_to_it_is_blamed() {
    let shell = Shell::new();
    // /a has blocks 48-50, and /b has 51-53. The second pointer of /a is set to 52.
    shell.ok(r"noise 3072 >n; $MKFS -q -t xv6 img /a:n /b:n; poke img $((33 * 1024 + 2 * 64 + 16)) '\x34'");
    assert!(shell.exits(4, "$FSCK img").1.contains("[cross-link] /a: "));
    shell.ok("$CPOUT img /b - | cmp - n");
}

#[test]
fn a_directory_whose_entries_are_a_files_bytes_has_no_claim_to_them() {
    let shell = Shell::new();
    // /f has blocks 0-2. The first block of /d is set to 1.
    shell.ok(r"noise 1536 >n; $MKFS -q img /f:n /d/; poke img $((16 + 64 + 58)) '\x01\x00'");
    assert!(shell.exits(4, "$FSCK img").1.contains("[cross-link] /d: "));
    shell.ok("$CPOUT img /f - | cmp - n");
}

#[test]
fn a_wrong_dot_entry_is_a_certain_cause() {
    let shell = Shell::new();
    shell.ok(r"$MKFS -q -t xv6 img /d/; poke img $((48 * 1024 + 16)) '\x02'");
    let cause = &shell.json("$FSCK --json img || :")["causes"][0];
    assert_eq!([&cause["offset"], &cause["certain"]], [&json!(48 * 1024 + 16), &json!(true)]);
}

#[test]
fn a_chain_that_skips_to_its_spare_is_not_read() {
    let shell = Shell::new();
    // /f has sectors 1 and 2. It gets the spare 3, and with 1 linked to that it still has two.
    shell.ok(r"noise 1024 >f; $MKFS -q -t lard img /f:f
               poke img 0x8404 '\0\0\0\x03\0\0\0\x03\xff\xff\xff\xfe'");
    assert!(shell.exits(1, "$CPOUT img /f -").1.contains("may have skipped block 2"));
}
