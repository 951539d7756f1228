//! Images whose layout is another than we know are not taken for damaged ones.

use crate::shell::{Shell, skip_without_fuse};

/// `u32 OFFSET` prints a number of `img`, `set32 OFFSET VALUE` stores one, and `be32` does so big endian.
pub const TOOLS: &str = r#"
u32() { od -An -tu4 -j $(($1)) -N4 img | tr -d ' '; }
bytes() { poke img "$1" "$(printf '\\%o' "${@:2}")"; }
set32() { bytes "$1" $(($2 & 255)) $(($2 >> 8 & 255)) $(($2 >> 16 & 255)) $(($2 >> 24 & 255)); }
move() { dd if=img of=part bs=1 skip=$(($1)) count=$(($3)) status=none; dd if=part of=img bs=1 seek=$(($2)) conv=notrunc status=none; }
seq 30 >small; seq 2000 >large"#;

/// Checks what holds for every such image, and returns what fsck says.
#[track_caller]
fn is_left_alone(sh: &Shell, script: &str) -> String {
    sh.ok(&format!("{TOOLS}\n{script}\ncp img before"));
    let said = sh.exits(8, "$FSCK img").1;
    assert!(said.contains("probably has another layout"), "{script}: {said}");
    let mut all = [said.clone(), sh.exits(8, "$FSCK -r img").1].concat();
    for command in [
        "$CPIN img small /new",
        "$RMIMG -r img '/*'",
        "$MKFS -a img /new/",
        "$CPOUT -r img / out",
        "$LSIMG img",
    ] {
        all += &sh.exits(1, command).1;
    }
    assert!(!all.contains("fsck -r") && !all.contains("is damaged"), "{script}: {all}");
    sh.ok("cmp img before");
    said
}

/// x86 with 11 direct pointers: each large file's twelfth block moves to the front of its indirect block.
pub const ELEVEN_DIRECT: &str = "
    $MKFS -q -t xv6:x86 img /small:small /large:large
    inode=$((32 * 512 + 3 * 64)); list=$(($(u32 inode+60) * 512))
    move list list+4 508; move inode+56 list 4; move inode+60 inode+56 4; set32 inode+60 0";

#[test]
fn other_pointers_cost_only_the_files_that_use_them() {
    let sh = Shell::new();
    // One such file is no proof in an image that also has a leak.
    let said = is_left_alone(&sh, &format!("{ELEVEN_DIRECT}; bytes 58*512+100 1"));
    assert!(
        said.contains("has fewer errors when read as --type xv6:x86,direct=11,indirect=1"),
        "{said}"
    );
    sh.ok("$CPOUT img /small - | cmp - small; cmp out/small small; [ ! -e out/large ]");
    sh.fails("$CPOUT img /large -", "another layout");
    let checked = sh.json("$FSCK --json img || :");
    assert!(
        checked["other_layout"] == true
            && checked["status"] == "failed"
            && checked["causes"][0].is_null()
    );
    sh.exits(8, "$FSCK -r --type xv6:x86 img");
    sh.exits(4, "cmp img before; $FSCK --force img");
    sh.exits(1, "$FSCK -r --force img");
    sh.ok("$FSCK img; $FSCK --undo img; cmp img before");
    if !skip_without_fuse() {
        sh.fails("mkdir mnt; $MOUNT img mnt", "-o ro");
        sh.ok("$MOUNT -o ro img mnt; cmp mnt/small small; ! cat mnt/large; unmount mnt");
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
            &format!("{x86}; bytes 16512 5; set32 16524 $((60 << 8 | 1))"),
            "/small has a type that is not known",
        ),
        (
            "printf /small >small; $MKFS -q -t xv6:x86 img /link:small; bytes 16512 4",
            "reads as a symlink",
        ),
    ];
    for (script, words) in cases {
        let said = is_left_alone(&Shell::new(), script);
        assert!(said.contains(words), "{script}: {said}");
    }
}

#[test]
fn a_pattern_of_faults_is_another_layout_in_every_format() {
    let three = "/d/a:large /d/b:large /d/c:large";
    let cases = [
        // Blocks of twice the size.
        (
            format!(
                "$MKFS -q img {three}; for last in 10 28 46; do bytes 4112+2*last 254 255; done"
            ),
            "fewer blocks",
        ),
        (
            format!(
                "$MKFS -q -t cs1550 img {three}; for second in 3 21 39; do set32 512*second 70000; done"
            ),
            "out of range",
        ),
        // Another unused mark in each slot.
        (
            "$MKFS -q img /f:small; for slot in {1..63}; do bytes 16+64*slot+58 253; done".into(),
            "unused directory slots",
        ),
        // A kind of file whose content is in its inode.
        (
            format!(
                "$MKFS -q -t lard img {three}; bytes 512+2*32 $((5 << 4)); poke img 512+2*32+28 tiny"
            ),
            "type that is not known",
        ),
        // Another field where the mode was.
        (
            format!(
                "$MKFS -q -t fisopfs img {three}; for n in 3 4 5; do set32 8192+256*n+8 420; done"
            ),
            "type is unknown",
        ),
        (
            format!(
                "$MKFS -q -t cs518 img {three}; for n in 3 5 7; do set32 512+128*n+4 1000; done"
            ),
            "impossible value",
        ),
    ];
    for (script, words) in cases {
        let said = is_left_alone(&Shell::new(), &script);
        assert!(said.contains(words), "{script}: {said}");
    }
}

#[test]
fn larger_lard_inodes_are_not_taken_for_missing_ones() {
    let said = is_left_alone(
        &Shell::new(),
        "$MKFS -q -t lard img /{a,b,c,d}:small
         for n in 4 3 2 1; do move 512+32*n 512+64*n 32; move 4096 512+32*n 32; done",
    );
    assert!(said.contains("2 times as large"), "{said}");
}
