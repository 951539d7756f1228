//! Errors that may come from a changed layout are always reported, and hold back only the writes.

use crate::shell::{Shell, skip_without_fuse};

/// `u32 OFFSET` prints a number of `img`, `set32 OFFSET VALUE` stores one, and `bytes OFFSET VALUE...` single bytes.
pub const TOOLS: &str = r#"
u32() { od -An -tu4 -j $(($1)) -N4 img | tr -d ' '; }
bytes() { poke img "$1" "$(printf '\\%o' "${@:2}")"; }
set32() { bytes "$1" $(($2 & 255)) $(($2 >> 8 & 255)) $(($2 >> 16 & 255)) $(($2 >> 24 & 255)); }
move() { dd if=img of=part bs=1 skip=$(($1)) count=$(($3)) status=none; dd if=part of=img bs=1 seek=$(($2)) conv=notrunc status=none; }
seq 30 >small; seq 2000 >large"#;

/// x86 with 11 direct pointers: each large file's twelfth block moves to the front of its indirect block.
pub const ELEVEN_DIRECT: &str = "
    $MKFS -q -t xv6:x86 img /small:small /large:large
    inode=$((32 * 512 + 3 * 64)); list=$(($(u32 inode+60) * 512))
    move list list+4 508; move inode+56 list 4; move inode+60 inode+56 4; set32 inode+60 0";

/// Checks that fsck reports and lists the image, and that nothing changes it. Returns what fsck says.
#[track_caller]
fn is_left_alone(sh: &Shell, exit_code: i32, script: &str) -> String {
    sh.ok(&format!("{TOOLS}\n{script}\ncp img before"));
    let (listing, said) = sh.exits(exit_code, "$FSCK -ldc img");
    assert!(!listing.is_empty() && said.contains("error ["), "{script}: {said}");
    let refused = sh.exits(exit_code, "$FSCK -r img").1;
    assert!(refused.contains("nothing was changed") && refused.contains("--force"), "{refused}");
    for command in ["$CPIN img small /new", "$RMIMG -r img '/*'", "$MKFS -a img /new/"] {
        let said = sh.exits(1, command).1;
        assert!(!said.contains("fsck -r"), "{script}: {said}");
    }
    sh.ok("cmp img before");
    said
}

#[track_caller]
fn has_other_layout(sh: &Shell, script: &str) -> String {
    let said = is_left_alone(sh, 8, script);
    assert!(said.contains("probably has another layout"), "{script}: {said}");
    assert_ne!(sh.exits(1, "$LSIMG img").0, "");
    let checked = sh.json("$FSCK --json img || :");
    assert!(checked["other_layout"] == true && checked["status"] == "failed", "{checked}");
    let causes = checked["causes"].as_array().unwrap();
    assert!(causes.iter().all(|cause| cause["certain"] == false && cause["applied"] == false));
    said
}

#[track_caller]
fn has_a_note(sh: &Shell, script: &str) -> String {
    let said = is_left_alone(sh, 4, script);
    assert_eq!(said.matches(": note: ").count(), 1, "{script}: {said}");
    sh.warns("$LSIMG img", "the image is damaged");
    let checked = sh.json("$FSCK --json img || :");
    assert!(checked["other_layout"] == false && checked["note"].is_string(), "{checked}");
    sh.exits(1, "cp img forced; $FSCK -r --force forced");
    sh.ok("$FSCK forced");
    said
}

#[test]
fn a_create_that_stores_the_wrong_mark_gets_its_findings_and_causes() {
    let sh = Shell::new();
    let said =
        has_a_note(&sh, "$MKFS -q img /a /b /c; for at in 74 138 202; do bytes at 255 255; done");
    assert_eq!(said.matches("but should be SFS_BLOCKIDX_END").count(), 3, "{said}");
    assert_eq!(said.matches("error [").count(), 3, "{said}");
}

#[test]
fn a_pattern_adds_a_note_in_every_format() {
    let three = "/d/a:large /d/b:large /d/c:large /d/ok:small";
    let cases = [
        ("sfs", "for last in 10 28 46; do bytes 4112+2*last 254 255; done", "fewer blocks"),
        ("cs1550", "for second in 3 21 39; do set32 512*second 70000; done", "out of range"),
        ("sfs", "for slot in {1..63}; do bytes 16+64*slot+58 253; done", "unused directory slots"),
        ("xv6:x86", "for n in 3 4 5; do set32 16384+64*n+60 0; done", "fewer blocks"),
    ];
    for (format, damage, words) in cases {
        let sh = Shell::new();
        let said = has_a_note(&sh, &format!("$MKFS -q -t {format} img {three}; {damage}"));
        assert!(said.lines().last().unwrap().contains(words), "{damage}: {said}");
        sh.ok("$CPOUT img /d/ok - | cmp - small");
    }
    for (format, damage, words) in [
        ("fisopfs", "for n in 3 4 5; do set32 8192+256*n+8 420; done", "type is unknown"),
        ("cs518", "for n in 3 5 7; do set32 512+128*n+4 1000; done", "impossible value"),
    ] {
        let said = has_a_note(
            &Shell::new(),
            &format!("$MKFS -q -t {format} img /d/{{a,b,c}}:large; {damage}"),
        );
        assert!(said.lines().last().unwrap().contains(words), "{damage}: {said}");
    }
}

#[test]
fn an_added_type_that_reads_as_a_plain_file_is_a_pattern() {
    let script =
        "$MKFS -q -t xv6:x86 img /{a,b,c} /d:large; for n in 2 3 4; do bytes 16384+64*n 5; done";
    assert!(has_a_note(&Shell::new(), script).contains("3 of its inodes have the same wrong type"));
}

#[test]
fn a_kernel_that_loses_every_indirect_pointer_keeps_its_layout() {
    for (words, table, len, pointer) in [
        ("riscv", 33 * 1024, 64, 60),
        ("x86", 32 * 512, 64, 60),
        ("riscv,inode=128", 33 * 1024, 128, 60),
        ("x86,inode=128", 32 * 512, 128, 60),
    ] {
        for files in [1, 3, 6] {
            let sh = Shell::new();
            let checked = sh.json(&format!(
                "{TOOLS}; seq 3000 >h; $MKFS -q -t xv6:{words} img /f{{1..{files}}}:h /k:small /e
                 for n in {{1..{files}}}; do set32 {table}+{len}*n+{len}+{pointer} 0; done; $FSCK --json img || :"
            ));
            assert_eq!(checked["exit_code"], 4, "{words}, {files}: {checked}");
            assert_eq!(checked["findings"].as_array().unwrap().len(), 2 * files, "{checked}");
            assert_eq!(sh.json("$LSIMG -q --info --json img")["type"], format!("xv6:{words}"));
            sh.ok("$CPOUT img /k - | cmp - small");
        }
    }
}

#[test]
fn with_larger_lard_inodes_no_name_gives_another_files_bytes() {
    let sh = Shell::new();
    let said = has_a_note(
        &sh,
        "$MKFS -q -t lard img /a:large /{b,c,d}:small
         for n in 4 3 2 1; do move 512+32*n 512+64*n 32; move 4096 512+32*n 32; done",
    );
    assert!(said.contains("2 times as large"), "{said}");
    sh.fails("$CPOUT img /b -", "no file of this image can be trusted");
}

#[test]
fn larger_entries_are_known_by_the_place_of_the_second_dot() {
    let sh = Shell::new();
    let script = r"$MKFS -q -t lard img /{a,b,c}:small
        at=$(($(LC_ALL=C grep -obUaP '\.\.\x00' img | head -n 1 | cut -d: -f1) - 4))
        for n in 3 2 1 0; do move at+32*n at+32+64*n 32; move 64 at+64*n 32; done";
    sh.ok(&format!("{TOOLS}\n{script}"));
    let said = sh.exits(4, "$FSCK -r img").1;
    assert!(said.contains("its directory entries seem to have 64 bytes"), "{said}");
}

#[test]
fn cs1550_pointers_that_all_miss_their_data_are_findings() {
    let sh = Shell::new();
    let script =
        "$MKFS -q -t cs1550 img /d/{a,b,c}:small; for n in 0 1 2; do bytes 512+4+29*n+22 2; done";
    let said = is_left_alone(&sh, 4, script);
    assert!(said.contains("note: its pointers do not lead to its data"), "{said}");
    sh.fails("$CPOUT img /d/a -", "no file of this image can be trusted");
}

#[test]
fn one_leak_hides_no_layout_and_suggests_none() {
    for (script, words) in [
        ("$MKFS -q -t xv6 img /{a,b,c,d,e}:large; $RMIMG img /b /d; bytes 47304 1", "riscv"),
        ("$MKFS -q -t xv6:riscv,inode=128 img /{a,b,c}:large; bytes 60526 1", "riscv,inode=128"),
        (&format!("{ELEVEN_DIRECT}; bytes 58*512+100 1"), "x86,direct=11,indirect=1"),
    ] {
        let sh = Shell::new();
        let checked = sh.json(&format!("{TOOLS}; {script}; $FSCK --json img || :"));
        assert_eq!(checked["exit_code"], 4, "{checked}");
        assert_eq!(checked["findings"].as_array().unwrap().len(), 1, "{checked}");
        let found = sh.json("$LSIMG -q --info --json img")["type"].as_str().unwrap().to_owned();
        assert!(found.starts_with(&format!("xv6:{words}")), "{found}");
        sh.ok("$CPOUT -r img / out");
        sh.exits(1, "$FSCK -r img");
    }
}

#[test]
fn other_pointers_than_those_named_cost_only_the_files_that_use_them() {
    let sh = Shell::new();
    sh.ok(&format!("{TOOLS}; {ELEVEN_DIRECT}; cp img before"));
    let (listing, said) = sh.exits(8, "$FSCK -l --type xv6:x86 img");
    assert!(listing.contains("/large") && said.contains("error ["), "{said}");
    assert!(said.ends_with("when read as --type xv6:x86,direct=11,indirect=1\n"), "{said}");
    sh.ok("$FSCK --type xv6:x86,direct=11,indirect=1 img; $CPOUT -t xv6:x86 img /small - | cmp - small");
    sh.fails("$CPOUT -t xv6:x86 img /large -", "another layout");
    sh.exits(8, "$FSCK -r --type xv6:x86 img");
    sh.exits(4, "cmp img before; $FSCK --force --type xv6:x86 img");
    sh.exits(1, "$FSCK -r --force --type xv6:x86 img");
    sh.ok("$FSCK img; $FSCK --undo img; cmp img before");
    if !skip_without_fuse() {
        sh.fails("mkdir mnt; $MOUNT -t xv6:x86 img mnt", "-o ro");
        sh.ok("$MOUNT -t xv6:x86 -o ro img mnt; cmp mnt/small small");
        sh.exits(1, "cat mnt/large");
        sh.ok("unmount mnt");
    }
}

#[test]
fn an_xv6_that_no_words_describe_is_left_alone() {
    let x86 = "$MKFS -q -t xv6:x86 img /small:small";
    let cases = [
        (
            "noise 71680 >f; $MKFS -q -t xv6:x86 img /f:f; set32 16520 72000; bytes 58*512+100 1",
            "more than the 71680 bytes that its known pointers reach",
        ),
        (
            &format!(
                "{x86}; root=$((59 * 512)); move root+32 root+48 16; move root+16 root+24 16; set32 root+16 0"
            ),
            "entries have 24 bytes",
        ),
        (
            "$MKFS -q -t xv6:x86 img /f:large; list=$(($(u32 16512+60) * 512)); move list list+44 24; move 0 list 44",
            "bmap may use other slots",
        ),
        (
            "$MKFS -q -t xv6:x86,inode=128 img /{a,b,c}:large; set32 16384+2*128+72 800; bytes 83*512+100 1",
            "names lost blocks such as 800",
        ),
    ];
    for (script, words) in cases {
        let said = has_other_layout(&Shell::new(), script);
        assert!(said.contains(words), "{script}: {said}");
    }
}

#[test]
fn an_xv6_inode_that_we_cannot_read_is_listed_and_kept() {
    let cases = [
        // An extent: the first block and the length share a pointer.
        ("x86", "/odd:large", "bytes at 5; set32 at+12 '60 << 8 | 18'; move 0 at+16 48"),
        ("no-log", "/odd", "bytes at 4; set32 at+8 11; poke img at+12 hello,world"),
        // A symlink's target in the pointers, where one letter is also a block of another file.
        ("x86", "/odd", "bytes at 4; set32 at+8 1; poke img at+12 a"),
        ("riscv", "/odd", "bytes at 4; set32 at+8 1; poke img at+12 a"),
        ("riscv", "/odd", "bytes at 4; poke img at+12 /big"),
        ("riscv,direct=8", "/odd", "bytes at 4; poke img at+48 /big"),
        ("x86,direct=8", "/odd", "bytes at 4; poke img at+48 /big"),
    ];
    for (kernel, odd, change) in cases {
        let sh = Shell::new();
        let table = match &kernel[..3] {
            "x86" => 32 * 512,
            "ris" => 33 * 1024,
            _ => 2 * 512,
        };
        let said = has_other_layout(
            &sh,
            &format!(
                "seq 12000 >big; $MKFS -q -t xv6:{kernel} img {odd} /big:big; at={table}+128; {change}"
            ),
        );
        assert!(
            said.contains("/odd: its type is one that chalkfs cannot read"),
            "{change}: {said}"
        );
        assert!(!said.contains("/big") && !said.to_lowercase().contains("symlink"), "{said}");
        assert!(!said.contains("--type"), "{said}");
        sh.is_silent("$CPOUT img /big - | cmp - big");
        sh.fails("$CPOUT img /odd -", "cannot read");
        sh.fails("$CPOUT -r img / out", "/odd");
        sh.ok("cmp out/big big; [ ! -e out/odd ]");
        let said = sh.exits(8, &format!("{TOOLS}; bytes {table}+192+6 2; $FSCK img")).1;
        assert!(said.contains("[link-count-high] /big"), "{said}");
    }
}

#[test]
fn an_inode_that_we_cannot_read_is_kept_in_other_formats_too() {
    for script in [
        "$MKFS -q -t lard img /odd /ok:large; bytes 512+32 $((5 << 4)); poke img 512+32+28 tiny",
        "$MKFS -q -t fisopfs img /odd /ok:large; set32 8192+512+8 $((0140644)); poke img 8192+512+60 tiny",
    ] {
        let sh = Shell::new();
        let said = has_a_note(&sh, script);
        assert!(said.contains("/odd has a type that chalkfs cannot read"), "{said}");
        sh.ok("$CPOUT img /ok - | cmp - large");
    }
}

#[test]
fn an_unknown_type_is_damage_in_a_plain_file_and_in_junk() {
    for change in ["bytes 16512 5", "bytes 16512 5; bytes 16512+6 9; poke img 16512+16 junk"] {
        let sh = Shell::new();
        sh.exits(1, &format!("{TOOLS}; $MKFS -q -t xv6:x86 img /f:large; {change}; $FSCK -r img"));
        sh.ok("$FSCK img");
    }
}

#[test]
fn type_4_with_a_path_in_its_block_is_a_symlink_on_x86_too() {
    for kernel in ["x86", "tail-log", "no-log", "x86,direct=10,indirect=1+2"] {
        let sh = Shell::new();
        sh.is_silent(&format!(
            "mkdir tree; noise 90 >tree/f; seq 9000 >tree/g; for n in {{1..9}}; do ln -s f tree/s$n; done
             $MKFS -q -t xv6:{kernel},symlinks img -d tree
             $FSCK --strict img; $FSCK --strict --type xv6:{kernel} img
             $CPOUT -r img / out; diff -r --no-dereference tree out; $CPIN -r img tree/s1 /more"
        ));
        assert!(
            sh.json("$LSIMG --info --json img")["type"].as_str().unwrap().ends_with(",symlinks")
        );
    }
}
