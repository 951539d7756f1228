//! cpin, cpout and rmimg.

use crate::shell::{Shell, each_format};

/// An image that each form of cpin's destination has added to.
fn copied_in() -> Shell {
    let sh = Shell::new();
    sh.ok("mkdir -p d/sub
           echo f >f
           echo g >d/sub/g
           $MKFS -q -t lard img
           $CPIN img f /new/parents/name
           $CPIN img f slash/
           $CPIN img f d/sub/g /several
           $CPIN img d/sub/g /slash
           $CPIN -r img d /renamed
           $CPIN -r img d/ /slash
           $CPIN -r img d/. /
           echo in | $CPIN img - /stdin");
    sh
}

#[test]
fn destinations_in_an_image_follow_the_rules_of_cp() {
    let listed = copied_in().ok("$LSIMG img | grep ^f | cut -f8 | sort");
    let expected = [
        "/new/parents/name",
        "/renamed/sub/g",
        "/several/f",
        "/several/g",
        "/slash/d/sub/g",
        "/slash/f",
        "/slash/g",
        "/stdin",
        "/sub/g",
    ];
    assert_eq!(listed.lines().collect::<Vec<_>>(), expected);
}

#[test]
fn destinations_on_the_host_follow_the_rules_of_cp() {
    let sh = copied_in();
    sh.ok("mkdir out
           $CPOUT img stdin out/named
           $CPOUT img /several/f /several/g out
           $CPOUT -r img /sub out
           $CPOUT -r img /sub out/other
           $CPOUT -r img /renamed/sub/. out/contents");
    let listed = sh.ok("find out -type f | sort | xargs");
    assert_eq!(listed, "out/contents/g out/f out/g out/named out/other/g out/sub/g\n");
}

#[test]
fn several_files_follow_each_other_on_standard_output() {
    assert_eq!(copied_in().ok("$CPOUT img /stdin /slash/f /several/f -"), "in\nf\nf\n");
}

#[test]
fn what_cp_would_refuse_is_refused() {
    let sh = copied_in();
    sh.refuses("$CPIN img d /", "use -r");
    sh.refuses("$CPIN img f missing /", "missing: No such file");
    sh.refuses("$CPIN img f d/sub/g /stdin", "Not a directory");
    sh.fails("$CPOUT img /sub x", "use -r");
}

#[test]
fn a_tree_goes_in_comes_out_and_is_removed_without_a_trace() {
    for sh in each_format() {
        sh.ok("$MKFS -t $FORMAT img
               free() { $LSIMG --info img | grep -E '^(free|inodes)'; }
               free >empty
               $CPIN -t $FORMAT -r img src/. /
               noise 700 >src/docs/big.bin
               $CPIN -r img src/docs /
               $FSCK --strict img
               $CPOUT -r img / out
               diff -r src out
               $RMIMG img docs/a.txt
               $RMIMG -rf img /docs/ /vacant /never
               $FSCK --strict img
               free | diff - empty");
        sh.refuses("$RMIMG img /never", "No such file");
        sh.refuses("$RMIMG -r img /", "root cannot be removed");
    }
}

#[test]
fn a_replacement_that_does_not_fit_keeps_the_old_file() {
    let sh = Shell::new();
    sh.ok("noise 5M >old
           noise 4M >new
           $MKFS img /other:old /f:<(echo small)");
    sh.refuses("$CPIN img new /f", "no space");
}

#[test]
fn a_full_directory_takes_a_replacement_but_no_new_file() {
    let sh = Shell::new();
    sh.ok("noise 4M >new");
    sh.ok("$MKFS img /d/{1..16}");
    sh.refuses("$CPIN img new /d/17", "holds 16 entries");
    sh.ok("$CPIN img new /d/16; $CPOUT img /d/16 - | cmp - new");
}

#[test]
fn cs1550_gives_the_assignments_reasons() {
    let sh = Shell::new();
    sh.ok("head -c 5M /dev/zero >img
           $FSCK --strict img
           noise 5158440 >max
           $CPIN img max /d/12345678.abc
           $FSCK --strict img");
    for (path, words) in [
        ("/f", "two levels"),
        ("/d/e/f", "two levels"),
        ("/d/123456789", "too long"),
        ("/d/a.html", "too long"),
        ("/d/.a", "both sides"),
        ("/d/f", "no space"),
    ] {
        sh.refuses(&format!("echo | $CPIN img - {path}"), words);
    }
}

#[test]
fn parallel_writers_all_succeed() {
    let sh = Shell::new();
    let count = sh.ok("$MKFS -q -t lard img
                       for n in $(seq 24); do
                           echo $n | $CPIN img - /d/$n &
                       done
                       wait
                       $CPOUT img /d/1 - | $CPIN img - /d/copy
                       $FSCK img
                       $LSIMG img /d | wc -l");
    assert_eq!(count, "25\n");
}

#[test]
fn extraction_follows_no_link_in_its_destination() {
    let sh = Shell::new();
    sh.ok("mkdir outside out
           echo safe >outside/file
           echo x >x
           $MKFS -t lard img /dir/file:x /file:x /hard:x
           ln -s ../outside out/dir
           ln -s ../outside/file out/file
           ln outside/file out/hard");
    sh.fails("$CPOUT -r img / out", "never followed");
    assert_eq!(sh.ok("cat outside/* out/file out/hard"), "safe\nx\nx\n");
}

#[test]
fn setuid_and_setgid_are_kept_only_on_request() {
    let sh = Shell::new();
    sh.ok("echo x >x
           chmod 6755 x
           $MKFS -t lard img /ok:x
           $CPOUT -r img / out
           $CPOUT -p img /ok kept");
    assert_eq!(sh.ok("stat -c %a out/ok kept"), "755\n6755\n");
}

#[test]
fn a_name_with_slashes_does_not_lead_out_of_the_destination() {
    let sh = Shell::new();
    sh.ok("echo x >x");
    sh.ok("$MKFS img /aa-escape:x /ok:x; poke img 16 ../");
    sh.fails("$CPOUT -r img / out", "/../escape");
    sh.ok("test ! -e escape");
}

#[test]
fn an_image_is_never_copied_into_or_over_itself() {
    let sh = Shell::new();
    sh.ok("echo x >x
           $MKFS -t lard img /img:x
           ln img alias");
    for script in [
        "$CPOUT img /img alias",
        "$CPOUT -r img / .",
        "$CPOUT img /img - >>img",
        "$CPIN img alias /a",
        "$CPIN img - /a <img",
        "$MKFS img /a:img",
    ] {
        sh.refuses(script, "the image itself");
    }
    assert_eq!(
        sh.ok("rm before
               $MKFS -q -t lard img -d . 2>/dev/null
               $LSIMG img | cut -f8"),
        "/x\n"
    );
}

#[test]
fn a_damaged_image_gives_up_its_healthy_files_and_takes_no_more() {
    let sh = Shell::new();
    sh.ok("noise 1500 >keep
           noise 1400 >victim
           $MKFS img /keep:keep /victim:victim
           poke img 0x1016 '\\1\\0'");
    sh.fails("$CPOUT -r img / out", "/victim: damaged");
    sh.ok("cmp keep out/keep");
    assert_eq!(sh.ok("ls out"), "keep\n");
    assert_eq!(sh.exits(1, "$CPOUT img /victim -").0, "");
    sh.refuses("$CPIN img keep /more", "fsck -r");
    sh.ok("$CPIN --no-check img keep /more");
}

#[test]
fn a_tree_deeper_than_any_path_is_extracted_with_few_descriptors() {
    let sh = Shell::new();
    let depth = sh.ok("$MKFS -q -t lard img \"$(printf '/d%.0s' $(seq 3000))/leaf\"
                       ulimit -n 200
                       $CPOUT -r img / out
                       find out -name leaf -printf '%d\\n'
                       rm -rf out");
    assert_eq!(depth, "3001\n");
}

#[test]
fn a_closed_pipe_ends_quietly() {
    let sh = Shell::new();
    sh.ok("$MKFS -q img /f:<(noise 4M)");
    for writer in ["$CPOUT img /f -", "$CPOUT --tar img", "$FSCK -c img"] {
        sh.is_silent(&format!("{writer} | head -c 1 >/dev/null"));
    }
}

#[test]
fn a_file_is_replaced_through_its_links_as_cp_does() {
    for format in ["lard", "fisopfs"] {
        let sh = Shell::new();
        sh.ok(&format!(
            "mkdir -p src/d
             noise 9000 >src/d/f
             ln src/d/f src/hard
             ln -s ../hard src/d/soft
             $MKFS -q -t {format} img -d src"
        ));

        sh.ok("echo one | $CPIN img - /d/f");
        assert_eq!(sh.ok("$CPOUT img /hard -"), "one\n");

        sh.ok("echo two | $CPIN img - /d/soft");
        assert_eq!(sh.ok("$CPOUT img /d/f -"), "two\n");
        assert_eq!(sh.ok("$LSIMG img /d/soft | cut -f1"), "l\n");
        sh.ok("$FSCK --strict img");

        sh.ok("$CPIN -r img src/. /
               $FSCK --strict img
               $CPOUT -r img / out
               diff -r --no-dereference src out");
        assert_eq!(sh.ok("stat -c %h out/hard"), "2\n");
    }
}

#[test]
fn a_named_destination_is_not_written_through_its_hard_links() {
    let sh = Shell::new();
    sh.ok("echo new | $MKFS img /a:-; ln -s named soft");
    for write in [
        "$CPOUT img /a named",
        "$CPOUT img /a soft",
        "$CPOUT --tar img /a named",
        "$LSIMG img --map --svg named",
    ] {
        sh.ok("rm -f named other
               echo old >named
               chmod 600 named
               ln named other");
        sh.ok(write);
        assert_eq!(sh.ok("cat other; stat -c '%h %a' named"), "old\n1 600\n", "{write}");
    }
}

#[test]
fn a_writer_whose_flock_is_a_posix_lock_is_not_taken_for_a_mount() {
    let sh = Shell::new();
    sh.ok("$MKFS img");
    // Together these two are what NFS makes of one flock.
    let held = std::fs::File::options().write(true).open(sh.path("img")).unwrap();
    held.lock().unwrap();
    rustix::fs::fcntl_lock(&held, rustix::fs::FlockOperation::LockExclusive).unwrap();
    sh.exits(124, "echo | timeout 11 $CPIN img - /f");
}

#[test]
fn a_closed_pipe_hides_no_other_error() {
    let sh = Shell::new();
    sh.ok(r"noise 3000 >f; noise 3000000 >big; $MKFS -q img /damaged:f /big:big; poke img 4112 '\376\377'");
    for command in ["$CPOUT img /damaged /big -", "$CPOUT --tar img /damaged /big -"] {
        sh.fails(&format!("{command} | head -c 1 >/dev/null"), "/damaged");
    }
    sh.ok("$CPOUT img /big - | head -c 1 >/dev/null");
}
