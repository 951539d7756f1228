//! xv6 as students have changed it: the words for a layout, and working it out.

use crate::layouts::{ELEVEN_DIRECT, TOOLS};
use crate::shell::{Shell, skip_without_fuse};

fn type_of(sh: &Shell) -> String {
    sh.json("$LSIMG --info --json img")["type"].as_str().unwrap().into()
}

#[test]
fn mkfs_makes_what_the_words_name_and_lsimg_finds_them_again() {
    for words in [
        "x86,direct=11,indirect=1+2",
        "riscv,bsize=512,direct=7,indirect=1+1+2",
        "tail-log,inode=128,direct=27,indirect=1+2,dirsiz=30",
        "no-log,inode=68,direct=12,indirect=1+2",
        "x86,size-at=16,direct=9,indirect=1+2,name-at=4,dirsiz=12",
        "x86,sb=size+nblocks+ninodes+nlog+nswap+logstart+inodestart+bmapstart+swapstart,direct=11,indirect=1+2,swap=400",
        "x86,direct=11,indirect=1+2,swap=400,swap-after=data",
    ] {
        let sh = Shell::new();
        sh.ok(&format!(
            "noise 20000 >f; noise 200000 >g; $MKFS -q -t xv6:{words} --size 1M img /d/f:f /g:g"
        ));
        assert_eq!(type_of(&sh), format!("xv6:{words}"));
        sh.is_silent(&format!(
            "$CPIN img g /h; $CPIN -t xv6:{words} img f /i; $RMIMG img /g; $FSCK --strict img
             $CPOUT img /h - | cmp - g; $CPOUT -t xv6:{words} img /i - | cmp - f; $LSIMG img --dump >/dev/null"
        ));
        if !skip_without_fuse() {
            sh.ok(&format!("mkdir mnt; $MOUNT -t xv6:{words} img mnt; cp g mnt/j; unmount mnt"));
            sh.ok("$FSCK --strict img; $CPOUT img /j - | cmp - g");
        }
    }
}

#[test]
fn a_stock_image_with_its_bytes_moved_is_read() {
    let x86 = "$MKFS -q -t xv6:x86 img /small:small";
    let long_log = "$MKFS -q -t xv6:x86,log=200 img /small:small; set32 524 30; set32 528 172";
    let cases = [
        ("$MKFS -q -t xv6 img /small:small; move 1028 1024 32", "x86,bsize=1024,log=31"),
        (long_log, "x86,swap=170"),
        (&format!("{long_log}; set32 540 2; set32 544 170"), "+bmapstart+swapstart+nswap,swap=170"),
        (&format!("{x86}; move 532 540 4; move 536 532 8; set32 540 0"), "+bmapstart+inodestart"),
        (
            &format!("{x86}; for at in 16448 16512; do move at+8 at+12 52; set32 at+8 1000; done"),
            "x86,size-at=12,direct=1,indirect=none",
        ),
    ];
    for (script, words) in cases {
        let sh = Shell::new();
        sh.is_silent(&format!(
            "{TOOLS}\n{script}; $FSCK --strict img; $CPOUT img /small - | cmp - small"
        ));
        assert!(type_of(&sh).ends_with(words), "{script}: {}", type_of(&sh));
    }
}

#[test]
fn a_pointer_that_no_file_shows_is_not_used_until_it_is_named() {
    let sh = Shell::new();
    sh.ok(&format!("{TOOLS}\n{ELEVEN_DIRECT}; noise 71168 >most; noise 71169 >more"));
    sh.is_silent("$CPOUT img /large - | cmp - large; $CPIN img most /");
    sh.is_silent("cp img old; $MKFS -q -t xv6:x86,direct=11,indirect=1+2 old");
    sh.refuses("$CPIN img more /", "--type xv6:x86,direct=11,indirect=1+2");
    sh.is_silent(
        "$CPIN -t xv6:x86,direct=11,indirect=1+2 img more /; $CPOUT img /more - | cmp - more",
    );
    sh.fails(
        "$CPIN -t xv6:x86,direct=10,indirect=1+2 img small /new",
        "has fewer errors when read as",
    );
}

#[test]
fn two_fields_that_could_be_the_size_are_a_choice_for_the_user() {
    let sh = Shell::new();
    sh.ok(&format!(
        "{TOOLS}; $MKFS -q -t xv6:x86,size-at=12,direct=11 img /small:small
         for at in 16448 16512; do move at+12 at+8 4; done"
    ));
    sh.ok("$CPOUT img /small - | cmp - small");
    sh.refuses("$CPIN img small /new", "--type xv6:x86,size-at=12");
    sh.fails(&format!("{TOOLS}; set32 16520 60; $CPOUT img /small -"), "give different files");
    sh.ok("$CPOUT -t xv6:x86,size-at=12,direct=11 img /small - | cmp - small");
}

#[test]
fn unknown_fields_are_kept_shown_and_given_to_new_files() {
    let sh = Shell::new();
    let fields = |path: &str| {
        let stat = sh.json(&format!("$LSIMG img --stat {path} --json"));
        let fields = stat["records"][1]["fields"].as_array().unwrap().clone();
        let value = |name: &str| {
            fields.iter().find(|field| field["name"] == name).unwrap()["value"].to_string()
        };
        format!("{} {}", value("minor"), value("unknown field")).replace('"', "")
    };
    sh.ok(&format!(
        "{TOOLS}; $MKFS -q -t xv6:x86,size-at=12,direct=11 img /a:large /b:large
         for at in 16512 16576; do bytes at+4 3; set32 at+8 1000; done"
    ));
    sh.is_silent("$CPIN img large /c");
    assert_eq!(fields("/c"), "3 0x3e8 (1000)");
    sh.is_silent(&format!("{TOOLS}; bytes 16512+4 1; set32 16512+8 5; $CPIN img small /a"));
    assert_eq!(fields("/a"), "1 0x5 (5)");
    sh.warns(
        "$CPIN img small /d",
        "a new inode gets 3 in the minor at byte 4, 1000 in the unknown field",
    );
    sh.exits(1, &format!("{TOOLS}; bytes 16576+6 4; $FSCK -r img"));
    assert_eq!(fields("/b"), "3 0x3e8 (1000)");
    assert!(sh.ok("$LSIMG img --dump").contains("unknown field"));
}

#[test]
fn a_file_of_block_numbers_is_not_taken_for_pointers() {
    for words in ["x86,direct=11,indirect=1+2", "riscv,direct=9,indirect=1+1+2+3", "x86", "lab"] {
        for (len, size) in [(6000, "500K"), (30_000, "500K"), (12_000, "8M"), (70_000, "8M")] {
            let sh = Shell::new();
            let numbers: Vec<u8> = (0..len / 4).flat_map(u32::to_le_bytes).collect();
            std::fs::write(sh.path("f"), numbers).unwrap();
            sh.is_silent(&format!(
                "$MKFS -q -t xv6:{words} --size {size} img /f:f 2>warned; $FSCK --strict img; $CPOUT img /f - | cmp - f"
            ));
        }
    }
}

#[test]
fn an_indirect_block_of_junk_is_not_taken_for_content() {
    let sh = Shell::new();
    sh.ok(&format!(
        "{TOOLS}; noise 6500 >f; $MKFS -q -t xv6:x86 img /f:f; poke img $(u32 16512+60)*512 junk"
    ));
    sh.fails("$CPOUT img /f -", "out of range");
    assert_eq!(type_of(&sh), "xv6:x86");
}

#[test]
fn a_number_in_each_files_major_hides_no_layout() {
    // With a 1 there, it looks like the link count, and the link count like a size of 65,536.
    Shell::new().is_silent(&format!(
        "{TOOLS}; noise 6656 >f; noise 16920 >g; $MKFS -q -t xv6:x86,direct=10,indirect=1+2+3 img /g:g /f:f
         for n in 2 3; do bytes 16384+64*n+2 1; done; $FSCK --strict img"
    ));
    for (words, table, len) in
        [("x86,direct=11,indirect=1", 16384, 64), ("riscv,inode=128", 33792, 128)]
    {
        let sh = Shell::new();
        sh.is_silent(&format!(
            "{TOOLS}; seq 3000 >h; $MKFS -q -t xv6:{words} img /{{a,b,c}}:h
             for n in 2 3 4; do bytes {table}+{len}*n+2 1; done; $FSCK --strict img; $CPOUT img /a - | cmp - h"
        ));
    }
}
