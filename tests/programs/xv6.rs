//! What only xv6 has: its variants, its log, device nodes and the checks that OSTEP asks for.

use serde_json::json;

use crate::shell::{Shell, skip_without_fuse};

const VARIANTS: [&str; 5] = ["riscv", "lab", "x86", "tail-log", "no-log"];

/// `u32 OFFSET` prints a number of `img`, and `set32 OFFSET VALUE` and `set16` store one.
const FIELDS: &str = r#"
u32() { od -An -tu4 -j $(($1)) -N4 img | tr -d ' '; }
set16() { poke img "$1" "$(printf '\\%o\\%o' $(($2 & 255)) $(($2 >> 8 & 255)))"; }
set32() { set16 "$1" "$2"; set16 "$1 + 2" "$2 >> 16"; }
"#;

fn with_fields(script: &str) -> String {
    format!("{FIELDS}\n{script}")
}

#[test]
fn each_variant_has_its_kernels_geometry_and_is_detected() {
    let superblocks = [
        "2000 1953 200 31 2 33 46",
        "200000 199929 200 31 2 33 46",
        "1000 941 200 30 2 32 58",
        "1024 965 200 30 0 0 0",
        "1024 995 200 0 0 0 0",
    ];
    for (variant, (at, superblock)) in
        VARIANTS.iter().zip([1028, 1028, 512, 512, 512].iter().zip(superblocks))
    {
        let sh = Shell::new();
        sh.is_silent(&format!(
            "noise 20000 >f; $MKFS -q -t xv6:{variant} img /d/f:f; $FSCK --strict img"
        ));
        assert_eq!(sh.ok(&format!("echo -n $(od -An -tu4 -j {at} -N28 img)")), superblock);
        assert_eq!(sh.json("$LSIMG --info --json img")["type"], format!("xv6:{variant}"));
        sh.ok("$CPIN img f /g; $CPOUT img /d/f - | cmp - f; $CPOUT img /g - | cmp - f");
    }
}

#[test]
fn mkfs_takes_a_size_inodes_and_a_log_and_grows_with_the_content() {
    let sh = Shell::new();
    sh.ok("$MKFS -q -t xv6:riscv,log=30 --size 5M --inodes 1000 img; $FSCK --strict img");
    assert_eq!(sh.ok("echo -n $(od -An -tu4 -j 1028 -N28 img)"), "5120 5024 1000 30 2 32 95");
    sh.is_silent(
        "mkdir t; for n in {1..300}; do noise 9000 >t/$n; done; $MKFS -q -t xv6 img -d t
                  $FSCK --strict img; $CPOUT -r img / back; diff -r t back",
    );
    sh.warns("$MKFS -q -t xv6:x86 img -d t", "FSSIZE");
    let said = sh.exits(1, "noise 80000 >f; $MKFS -t xv6:x86 img /f:f").1;
    assert!(said.contains("too large") && !said.contains("-t "), "{said}");
    sh.fails("noise 300000 >f; $MKFS -t xv6 img /f:f", "try -t xv6:lab");
    sh.fails("$MKFS -t xv6 --inodes 65537 img", "65536 inodes");
    sh.fails("$MKFS -t xv6 --size 20K img", "needs at least");
    sh.exits(2, "$MKFS -t xv6:no-log,log=3 img");
}

#[test]
fn mkfs_takes_blocks_and_rounds_the_root_as_the_original_does() {
    let sh = Shell::new();
    sh.ok("noise 14000 >f; $MKFS -q -t xv6 img /f:f");
    let inode = |number: u32, field: u32| {
        sh.ok(&with_fields(&format!("echo -n $(u32 '33*1024 + {number}*64 + {field}')")))
    };
    assert_eq!([inode(1, 8), inode(2, 56), inode(2, 60)], ["1024", "59", "60"]);
    sh.is_silent("$MKFS -q -t xv6 img /f{1..62}; $FSCK --strict img");
    assert_eq!([inode(1, 8), inode(1, 16)], ["2048", "0"]);
    sh.is_silent("$CPIN img /dev/null /more; $FSCK --strict img");
    assert_eq!([inode(1, 8), inode(1, 16)], ["1040", "48"]);
    sh.ok(&with_fields("$MKFS -q -t xv6:x86 img /f{1..30}; [ $(u32 '32*512 + 64 + 8') = 512 ]"));
}

#[test]
fn the_variant_is_asked_for_only_when_a_write_needs_it() {
    let sh = Shell::new();
    sh.ok("noise 11264 >small; noise 11265 >large; ln -s small link; $MKFS -q -t xv6:lab --size 2M empty");
    sh.warns("cp empty img; $CPIN img small /", "variant is assumed");
    sh.is_silent("$CPIN img small /again; $FSCK --strict img; $CPOUT img /small - | cmp - small");
    assert_eq!(sh.json("$LSIMG --info --json img")["other_types"], json!(["xv6:lab"]));
    sh.refuses("$CPIN img large /", "--type xv6:riscv or --type xv6:lab");
    sh.refuses("$CPIN -r img link /", "--type xv6:lab");
    for (named, found) in [("xv6", "xv6:riscv"), ("xv6:riscv", "xv6:riscv"), ("xv6:lab", "xv6:lab")]
    {
        sh.is_silent(&format!(
            "cp empty img; $CPIN -t {named} img large /; $CPIN img large /again
                               $CPOUT img /large - | cmp - large; $FSCK --strict img"
        ));
        assert_eq!(sh.json("$LSIMG --info --json img")["type"], found);
    }
    sh.ok("$MKFS -q -t xv6:lab img");
    sh.fails("$CPIN -t xv6 img large /", "xv6:lab");
}

#[test]
fn an_image_of_a_stock_size_takes_a_large_file_as_that_kernel_would() {
    for variant in ["riscv", "x86"] {
        let sh = Shell::new();
        sh.ok(&format!("noise 20000 >f; $MKFS -q -t xv6:{variant} img; cp img named"));
        sh.is_silent(&format!("$CPIN img /dev/null /e; $CPIN -t xv6:{variant} named /dev/null /e"));
        sh.warns("$CPIN img f /", "variant is assumed");
        sh.is_silent(&format!("$CPIN -t xv6:{variant} named f /; cmp img named; $CPIN img f /g"));
    }
}

#[test]
fn a_file_that_fewer_direct_pointers_would_store_otherwise_gets_a_warning() {
    for (kernel, block) in [("x86", 512), ("riscv", 1024)] {
        let sh = Shell::new();
        sh.ok(&format!("$MKFS -q -t xv6:{kernel},direct=10,indirect=1+2+3 img"));
        let copy = |bytes: u32| format!("noise {bytes} >f; $CPIN img f /f{bytes}");
        sh.is_silent(&copy(6 * block));
        sh.warns(&copy(6 * block + 1), "variant is assumed");
        sh.warns(&copy(11 * block), "variant is assumed");
    }
}

#[test]
fn mkfs_takes_the_originals_arguments() {
    let sh = Shell::new();
    sh.ok("mkdir user; noise 20000 >user/_cat; seq 9 >README; ln -s $MKFS mkfs.xv6
           ./mkfs.xv6 img README user/_cat; $MKFS -t xv6 same /README:README /cat:user/_cat; cmp img same");
    sh.ok(r"poke user/_cat 0 '\177ELF'; poke user/_cat 18 '\3\0'; ./mkfs.xv6 x86.img README user/_cat");
    assert_eq!(sh.json("$LSIMG --info --json x86.img")["type"], "xv6:x86");
    sh.fails("$MKFS img README", "must start with '/'");
}

#[test]
fn counts_that_a_mkfs_left_low_are_a_warning_if_the_roots_is() {
    let sh = Shell::new();
    sh.ok(&with_fields("$MKFS -q -t xv6:x86 img /d/e/; set16 '32*512 + 2*64 + 6' 1"));
    sh.exits(4, "$FSCK img");
    let said = sh.exits(0, &with_fields("set16 '32*512 + 64 + 6' 1; $FSCK img")).1;
    assert_eq!(said.matches("warning [directory-link-count]").count(), 2, "{said}");
    sh.ok("$RMIMG -r img /d; $FSCK --strict img");
}

#[test]
fn a_block_that_only_looks_like_pointers_is_still_content() {
    let sh = Shell::new();
    sh.ok("{ noise 11264; printf '\\60'; head -c 1023 /dev/zero; } >f; $MKFS -q -t xv6 img /f:f
           $CPOUT img /f - | cmp - f");
}

#[test]
fn a_symlink_is_padded_and_shows_its_targets_length() {
    let sh = Shell::new();
    sh.ok("mkdir t; ln -s some/where t/l; $MKFS -q -t xv6:lab --size 1M img -d t");
    let entry = &sh.json("$LSIMG --json img")[0];
    assert_eq!((&entry["target"], &entry["size"]), (&json!("some/where"), &json!(10)));
    sh.ok(&with_fields("[ $(u32 '33*1024 + 2*64 + 8') = 128 ]"));
    sh.refuses("ln -s $(printf %0128d 0) long; $CPIN -r img long /", "at most 127 bytes");
}

/// `/f` holds "old", and a committed log makes that "new".
fn with_committed_log() -> Shell {
    let sh = Shell::new();
    sh.ok(&with_fields("printf old | $MKFS -q -t xv6 img /f:-
                        poke img '3*1024' new; set32 '2*1024 + 4' 48; set32 '2*1024' 1; cp img before"));
    sh
}

#[test]
fn readers_see_through_a_committed_log_and_write_nothing() {
    let sh = with_committed_log();
    assert_eq!(sh.ok("$CPOUT img /f -"), "new");
    sh.is_silent("$FSCK --strict img");
    let log = sh.json("$LSIMG --log --json img");
    assert_eq!(
        (&log[0]["block"], &log[0]["purpose"], &log[0]["installed"]),
        (&json!(48), &json!("content of /f"), &json!(false))
    );
    assert_eq!(sh.json("$LSIMG --info --json img")["logged_blocks"], json!([48]));
    sh.ok("$FSCK -r -n img; cmp img before");
}

#[test]
fn every_writer_installs_a_committed_log_first() {
    for writer in ["$CPIN img /dev/null /g", "$MKFS -q -a img /d/", "$FSCK -r img"] {
        let sh = with_committed_log();
        sh.ok(&with_fields(&format!("{writer}; [ $(u32 '2*1024') = 0 ]; $FSCK --strict img")));
        assert_eq!(
            sh.ok("dd if=img bs=1 skip=$((48*1024)) count=3 status=none; $LSIMG --log img"),
            "new"
        );
    }
}

#[test]
fn blocks_past_a_files_size_are_its_own_until_it_is_written() {
    let sh = Shell::new();
    sh.is_silent(&with_fields(
        "noise 14000 >f; $MKFS -q -t xv6 img /f:f /g:f; set32 '33*1024 + 2*64 + 8' 12288
                               $FSCK --strict img; $CPOUT img /f - | cmp - <(head -c 12288 f)",
    ));
    let free = sh.limit("free_blocks");
    sh.is_silent("$RMIMG img /f; $FSCK --strict img");
    assert_eq!(sh.limit("free_blocks"), free + 15);
}

#[test]
fn without_a_log_a_freed_block_is_blank() {
    let sh = Shell::new();
    sh.ok("noise 9000 >f; $MKFS -q -t xv6:no-log empty; cp empty img
           $CPIN img f /d/f; $RMIMG -r img /d; cmp img empty");
}

#[test]
fn a_device_node_goes_through_tar_and_is_skipped_by_cpout() {
    let sh = Shell::new();
    sh.ok("tar -C /dev -cf in.tar null; $MKFS -q -t xv6 img -d in.tar /f; $FSCK --strict img");
    assert!(sh.ok("$LSIMG img").starts_with("c\t-\t1\t-\t-\t0\t-\t/null\t1,3\n"));
    assert!(sh.ok("$CPOUT --tar img | tar -tvf - | grep ^c").contains(" 1,3 "));
    for (command, is_there) in [
        ("$CPOUT -r img / out", "out/f"),
        ("$CPOUT img /null copy", "."),
        ("$CPOUT img /null -", "."),
    ] {
        sh.warns(
            &format!("{command}; [ -e {is_there} -a ! -e out/null -a ! -e copy ]"),
            "device node",
        );
    }
    sh.fails("$MKFS -t lard other -d img", "cannot store a device node");
    sh.is_silent("$MKFS -q -t xv6:x86 other -d img; $LSIMG img --diff other; $RMIMG img /null; $FSCK --strict img");
}

#[test]
fn a_mount_shows_a_device_node_and_never_opens_it() {
    if skip_without_fuse() {
        return;
    }
    let sh = Shell::new();
    sh.warns("tar -C /dev -cf in.tar zero; $MKFS -q -t xv6 img -d in.tar; mkdir mnt; $MOUNT -o dev img mnt", "xv6:lab");
    assert_eq!(sh.ok("stat -c '%F %t,%T' mnt/zero"), "character special file 1,5\n");
    sh.fails("head -c 1 mnt/zero", "Permission denied");
    sh.ok("[ $EUID != 0 ] || { mknod mnt/tty c 2 7; $LSIMG img | grep -q '/tty.2,7'; }
           mv mnt/zero mnt/z; rm mnt/z; unmount mnt; $FSCK --strict img");
}

#[test]
fn each_check_of_the_ostep_project_gives_its_code_and_one_repair_ends_it() {
    // Inodes: 2 is /d, 3 is /d/f, 4 is /big, 5 is /e. The root's block is 29.
    let cases = [
        ("set16 $(inode 3) 4", "bad-type"),
        ("set32 $(inode 3)+12 5000", "block-out-of-range"),
        ("set32 $(inode 3)+40 3", "block-out-of-range"),
        ("set32 $(inode 4)+60 5000", "block-out-of-range"),
        ("set32 $(block 4 12)+400 5000", "block-out-of-range"),
        ("set16 $(inode 1) 2", "bad-root"),
        ("dd if=/dev/zero of=img bs=64 seek=17 count=1 conv=notrunc status=none", "bad-root"),
        ("set16 29*512+16 2", "bad-dot-entries"),
        ("set16 $(block 2 0) 5", "bad-dot-entries"),
        ("poke img $(block 2 0)+18 x", "bad-dot-entries"),
        ("poke img 28*512+4 '\\373'", "block-marked-free"),
        ("poke img 28*512+100 '\\1'", "leaked-blocks"),
        ("poke img 28*512+300 '\\1'", "bad-bitmap"),
        ("set32 $(inode 3)+12 $(u32 $(inode 4)+12)", "cross-link"),
        ("set32 $(inode 3)+32 $(u32 $(inode 4)+12)", "cross-link"),
        ("set32 $(block 4 12) $(u32 $(block 4 12)+4)", "cross-link"),
        ("set16 $(inode 9) 2", "unreachable-inode"),
        ("set16 $(inode 9) 1", "unreachable-inode|bad-size"),
        ("set16 $(block 2 0)+32 0", "unreachable-inode"),
        ("set16 $(inode 3) 0", "dangling-entry"),
        ("set16 $(inode 3)+6 2", "link-count-high"),
        ("set16 $(inode 3)+6 0", "link-count-low"),
        ("poke img $(block 2 0)+48 '\\5\\0twin'", "directory-reached-twice"),
    ];
    let sh = Shell::new();
    sh.ok("noise 600 >f; noise 9000 >big; $MKFS -q -t xv6:no-log sound /d/f:f /big:big /e/");
    for (damage, codes) in cases {
        let script = with_fields(&format!(
            "inode() {{ echo $((1024 + 64 * $1)); }}
             block() {{ echo $((512 * $(u32 $(inode $1)+12+4*$2))); }}
             cp sound img; {damage}; $FSCK img"
        ));
        let said = sh.exits(4, &script).1;
        assert!(
            codes.split('|').any(|code| said.contains(&format!("error [{code}]"))),
            "{damage}: {said}"
        );
        sh.exits(1, "$FSCK -r img");
        sh.ok(&format!("$FSCK --strict img; $CPOUT img /big - | cmp - big # after {damage}"));
    }
}

#[test]
fn any_one_wrong_number_in_the_superblock_is_put_back() {
    for (variant, start, fields) in
        [("riscv", 1024, 8), ("x86", 512, 7), ("tail-log", 512, 4), ("no-log", 512, 3)]
    {
        let sh = Shell::new();
        sh.ok(&format!("noise 20000 >f; $MKFS -q -t xv6:{variant} sound /f:f"));
        for (field, value) in
            (0..fields).flat_map(|field| [0, 7, 99_999].map(|value| (field, value)))
        {
            let at = start + 4 * field;
            sh.exits(
                1,
                &with_fields(&format!(
                    "cp sound img; set32 {at} {value}; $FSCK -r img # {variant}"
                )),
            );
            sh.ok(&format!("cmp img sound # {variant} {at} {value}"));
        }
    }
}

#[test]
fn a_leak_on_a_full_disk_is_saved_without_a_pointer_block() {
    let sh = Shell::new();
    sh.ok(&with_fields("noise 40960 >f; $MKFS -q -t xv6 --size 89K img /f:f
                        dd if=/dev/zero of=img bs=64 seek=$((33*16 + 2)) count=1 conv=notrunc status=none
                        set16 47*1024+32 0"));
    assert_eq!(sh.limit("free_blocks"), 0);
    sh.exits(1, "$FSCK -r img");
    sh.ok("$FSCK --strict img; $CPOUT img '/#b48' - | cmp - <(head -c 11264 f)");
}

#[test]
fn a_file_that_needs_a_type_is_not_advised_away() {
    let sh = Shell::new();
    sh.ok("noise 24000 >f; $MKFS -q -t xv6 usual; $MKFS -q -t xv6 --size 4M img");
    sh.warns("$CPIN usual f /", "--type xv6:lab");
    let (_, said) = sh.exits(1, "$CPIN img f /");
    assert!(said.trim_end().ends_with("--type xv6:lab"), "{said}");
}
