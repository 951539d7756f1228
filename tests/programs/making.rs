//! mkfs.

use crate::shell::{Shell, each_format};

#[test]
fn the_main_job() {
    let sh = Shell::new();
    let made = sh.ok("echo hello >README.rst
                      $MKFS img /README:README.rst /foo/ /etc//motd:README.rst /foo/ / /e:");
    assert_eq!(
        made,
        "Creating fresh SFS filesystem\nCreating file '/README' from host file 'README.rst'\n\
         Creating file '/etc//motd' from host file 'README.rst'\nCreating empty file '/e'\n"
    );
    assert_eq!(
        sh.ok("$FSCK -l img"),
        "00000006 0000  /README\n80000000 0001  /foo/\n80000000 0003  /etc/\n00000006 0005  /etc/motd\n00000000 fffe  /e\n"
    );
    assert_eq!(sh.ok("$CPOUT img /etc/motd -; stat -c %s img"), "hello\n39952\n");
}

#[test]
fn appending_adds_and_never_replaces() {
    let sh = Shell::new();
    sh.ok("$MKFS img /README /foo/");
    assert_eq!(sh.ok("$MKFS -a img /foo/bar/"), "Appending to existing SFS filesystem\n");
    sh.refuses("$MKFS -a img /new /README", "File exists");
}

#[test]
fn a_spec_needs_a_plain_absolute_path() {
    let sh = Shell::new();
    sh.ok("$MKFS img /old");
    sh.refuses("$MKFS img relative", "must start with '/'");
    sh.refuses("$MKFS img /a/../b", "not valid names");
}

#[test]
fn the_largest_file_and_the_longest_name_fit_and_no_more() {
    for (format, size, name) in [
        ("sfs", 8 << 20, 57),
        ("cs518", 16_850_944, 31),
        ("fisopfs", 188_416, 251),
        ("lard", 0, 28),
    ] {
        let sh = Shell::new();
        let name = "n".repeat(name);
        sh.ok(&format!(
            "noise {size} >max
             $MKFS -t {format} img /{name}:max
             $FSCK --strict img
             $CPOUT img {name} - | cmp - max"
        ));
        sh.refuses(&format!("$MKFS -t {format} img /{name}n"), "name too long");
        sh.refuses(&format!("$MKFS -t {format} img /f:missing"), "missing: No such file");
        sh.refuses(
            &format!(
                "truncate -s {} max; $MKFS -t {format} img /f:max",
                if size > 0 { size + 1 } else { 1u64 << 32 }
            ),
            "file too large",
        );
    }
}

#[test]
fn a_refusal_names_every_path_and_leaves_no_file() {
    let sh = Shell::new();
    sh.ok("mkdir -p src/docs
           touch src/docs/{1..17} src/año
           ln -s docs/1 src/link
           mkfifo src/fifo");
    let errors = sh.exits(1, "$MKFS img -d src").1;
    assert_eq!(errors.lines().count(), 4, "{errors}");
    assert!(errors.contains(
        "mkfs: /docs: in sfs, a directory holds 16 entries and this one needs 17; try -t lard\n"
    ));
    sh.fails("$MKFS -t lard --size 64K img /big:<(noise 100000)", "needs 196 blocks");
    sh.fails("$MKFS img /endless:/dev/zero", "file too large");
    assert_eq!(sh.ok("ls -A"), "src\n");
    let listed = sh.ok("rm src/docs/17
                        $MKFS -q -L --skip-unsupported img -d src
                        $FSCK -l img | grep -v /docs/");
    assert_eq!(listed, "00000000 fffe  /link\n");
}

#[test]
fn only_an_image_or_zeros_are_overwritten_without_force() {
    let sh = Shell::new();
    sh.ok("echo precious >img");
    sh.refuses("$MKFS img", "--force");
    sh.ok("$MKFS --force img
           chmod 600 img
           ln -s img link
           $MKFS -t lard link
           truncate -s 1M zeros
           $MKFS zeros");
    assert_eq!(
        sh.ok("stat -c %a img
               head -c 6 img
               test -L link"),
        "600\nLARDFS"
    );
}

#[test]
fn every_format_converts_to_every_other() {
    for sh in each_format() {
        sh.ok("$MKFS -t $FORMAT img -d src/
               for to in sfs lard cs1550 cs518 fisopfs; do
                   $MKFS -t $to $to -d img
                   $FSCK --strict $to
                   $LSIMG $to --diff img
                   $CPOUT -r $to / out-$to
                   diff -r src out-$to
               done");
    }
}

#[test]
fn a_seed_gives_the_same_bytes_in_every_release() {
    let digests = [
        ("sfs", "7c6ab22a605217bd3a3823a42a782be2"),
        ("lard", "358398aed884fc1f1a547b299d06dfb5"),
        ("cs518", "3984453d0e7ec31e824f822ddb36354f"),
        ("fisopfs", "be6a0a4ddcc319212d0a7d54874a2146"),
        ("cs1550", "c6c546d0c99ccbc901f202a12a57540f"),
    ];
    for (format, digest) in digests {
        let sh = Shell::new();
        let make = |seed| {
            sh.ok(&format!(
                "seq 20000 | SOURCE_DATE_EPOCH=1000 $MKFS -q -t {format} -s {seed} --owner 1:2 img /a/seq:- /a/e /b/
                 $FSCK --strict img
                 $CPOUT img /a/seq - | cmp - <(seq 20000)
                 md5sum <img"
            ))
        };
        assert_ne!(make(8), make(7));
        assert_eq!(&make(7)[..32], digest, "{format}");
    }
}

#[test]
fn the_same_content_gives_the_same_bytes_from_any_source() {
    for sh in each_format() {
        sh.ok("export SOURCE_DATE_EPOCH=1000000
               build() { $MKFS -q -t $FORMAT --owner 5:6 \"$@\"; }
               build one -d src
               TZ=Asia/Tokyo RAYON_NUM_THREADS=1 build two -d ./src/.
               cmp one two
               tar -C src -cf - ./vacant ./docs/{empty,big.bin,a.txt} | gzip | build three -d -
               cmp one three
               build four -d one
               cmp one four");
    }
}

#[test]
fn tars_are_taken_as_they_come() {
    let sh = Shell::new();
    sh.ok(r#"deep=src/$(printf 'directory-%s/' {1..15})
             mkdir -p "$deep" 'src/with space'
             noise 5000 >"$deep/-dash"
             ln "$deep/-dash" src/hard
             ln -s "/$deep/no//where" src/dangling
             touch src/$'bad\xff\nname'
             truncate -s 3M src/sparse
             chmod 640 src/hard
             touch -d @86400 src/hard
             for flavour in '--format=gnu --sparse' --format=pax -z; do
                 tar $flavour -C src -cf t .
                 $MKFS -t lard img -d t
                 $FSCK img
                 rm -rf out
                 $CPOUT -r img / out
                 diff -r --no-dereference src out
                 [ "$(stat -c '%a %Y %h' out/hard)" = '640 86400 2' ]
                 rm -rf out
                 mkdir out
                 $CPOUT --tar img / - | tar -C out -xf -
                 diff -r --no-dereference src out
             done"#);
    sh.refuses("head -c 3000 <(zcat t) | $MKFS -t lard img -d -", "cut short");
    sh.refuses("tar -P -cf t --transform 's,^,../,' src/hard; $MKFS -t lard img -d t", "'..'");
    sh.refuses(
        "ln -s /tmp up
         tar -cf t up src/hard --transform 's,^src,up,'
         $MKFS -t lard img -d t",
        "Not a directory",
    );
    assert_eq!(
        sh.ok("tar -P -cf t --transform 's,^,/,' src/hard
               $MKFS -q img -d t
               $CPOUT img /src/hard - | wc -c"),
        "5000\n"
    );
}

#[test]
fn following_symlinks_ends_at_a_loop() {
    let sh = Shell::new();
    sh.ok("mkdir -p src/d
           ln -s .. src/d/up
           tar -C src -cf t .");
    for source in ["src", "t"] {
        sh.fails(&format!("$MKFS -t lard -L img -d {source}"), "leads back");
    }
}

#[test]
fn a_file_whose_size_is_not_what_it_said_is_an_error() {
    let sh = Shell::new();
    sh.ok("$MKFS img /old");
    sh.refuses("$MKFS img /grows:/proc/version", "changed size");
}

#[test]
fn unused_space_and_holes_stay_sparse() {
    let sh = Shell::new();
    let sizes = sh.ok("truncate -s 200M holes
                       echo end >>holes
                       $MKFS -q -t lard --size 1g --block-size 4096 img /h:holes
                       $CPOUT img /h copy
                       cmp holes copy
                       du -k img copy | cut -f1");
    assert!(sizes.lines().all(|kib| kib.parse::<u64>().unwrap() < 4096), "{sizes}");
}

#[test]
fn a_suffix_chooses_the_format_and_util_linux_arguments_are_taken() {
    let sh = Shell::new();
    sh.ok("ln -s $MKFS mkfs.lard
           ln -s $FSCK fsck.lard
           ./mkfs.lard img 2048
           ./fsck.lard -a -f -C0 img
           ./fsck.lard -n img");
    assert_eq!(sh.ok("head -c 6 img; stat -c %s img"), "LARDFS2097152\n");
}

#[test]
fn arguments_for_the_system_programs_are_recognised() {
    let sh = Shell::new();
    assert!(sh.exits(16, "exec -a fsck $FSCK -A").1.contains("the system's fsck"));
    assert!(sh.exits(2, "exec -a mount $MOUNT -t proc proc mnt").1.contains("the system's mount"));
    // Whoever gives the path knows which program it is.
    assert!(!sh.exits(16, "$FSCK -A").1.contains("the system's"));
    assert!(!sh.exits(2, "$MOUNT -o nonsense img mnt").1.contains("the system's"));
}

#[test]
fn a_dangling_symlink_is_followed_and_kept() {
    let sh = Shell::new();
    sh.ok("mkdir images
           ln -s real images/hop
           ln -s images/hop link");
    sh.ok("$MKFS link /d/");
    sh.ok("test -L link
           test -L images/hop
           $FSCK images/real");
}
