//! What people type when they mean something else, and what they are told.

use crate::shell::Shell;

#[test]
fn a_format_may_be_written_in_capitals() {
    let sh = Shell::new();
    sh.ok("$MKFS -t LARD img
           $FSCK --type Lard img
           $LSIMG -t LARD img");
}

#[test]
fn fsck_t_points_to_type() {
    let sh = Shell::new();
    let (printed, said) = sh.exits(8, "$MKFS -q img; $FSCK -t sfs img");
    assert_eq!(printed, "");
    assert!(said.contains("--type sfs"), "{said}");
}

#[test]
fn only_a_format_that_holds_everything_is_advised() {
    let sh = Shell::new();
    sh.ok("mkdir src; touch src/{1..100} src/a-name-of-more-than-28-bytes.txt");
    sh.fails("$MKFS -t lard img -d src", "try -t fisopfs");
    sh.ok("touch src/{101..300}");
    for format in ["lard", "fisopfs"] {
        let (_, said) = sh.exits(1, &format!("$MKFS -t {format} img -d src"));
        assert!(!said.contains("-t "), "{said}");
    }
    sh.fails("rm src/a-name*; $MKFS -t fisopfs img -d src", "try -t lard");
}

#[test]
fn many_errors_are_counted_by_kind() {
    let sh = Shell::new();
    sh.ok("mkdir -p src/d; touch src/{1..20} src/d/too-long-{1..9}");
    let (_, said) = sh.exits(1, "$MKFS -t cs1550 img -d src");
    assert_eq!(said.lines().count(), 2, "{said}");
    assert!(said.contains("19 more like this") && said.contains("8 more like this"), "{said}");
    assert_eq!(sh.exits(1, "$MKFS -v -t cs1550 img -d src").1.lines().count(), 29);
}

#[test]
fn a_slip_that_works_gets_a_warning() {
    let sh = Shell::new();
    sh.ok("echo x >f; $MKFS -t lard img");
    sh.warns("$CPIN img f ::", "meant '/'");
    sh.warns("$CPIN img f img:/d", "meant '/d'");
    sh.warns("$MKFS new $PWD/f", "makes an empty file");
    sh.warns("$MKFS img", "the old image is lard");
    sh.warns("$MKFS - /a", "a file named '-'");
    sh.warns("$FSCK -", "the file named '-'");
    sh.is_silent("$MKFS -q img $PWD/f: /etc/; $CPIN img f /a:b");
}

#[test]
fn messages_name_what_was_typed() {
    let sh = Shell::new();
    sh.ok("$MKFS img /d/f");
    sh.fails("$CPOUT -r img / -", "use --tar");
    sh.fails("$MKFS -t lard --size 1440 new", "gives it 1440 bytes");
    assert_eq!(sh.ok("$CPOUT --tar img out.tar; tar -tf out.tar"), "d/\nd/f\n");
}

#[test]
fn wildcards_match_where_no_entry_has_that_very_name() {
    let sh = Shell::new();
    sh.ok("$MKFS img /d/{b.txt,a.txt,.h.txt,c.bin} /e/{x.txt,'*.txt'}");
    let copied = |pattern: &str| {
        sh.ok(&format!(
            "rm -rf out
             mkdir out
             $CPOUT img '{pattern}' out
             ls -A out | xargs"
        ))
    };
    assert_eq!(copied("/d/*.txt"), "a.txt b.txt\n");
    assert_eq!(copied("?/[ax].*"), "a.txt x.txt\n");
    assert_eq!(copied("/e/*.txt"), "*.txt\n");
    sh.fails("$CPOUT img '/d/*.c' out", "/d/*.c: No such file");
    sh.warns("$RMIMG -f img '/d/*'", "only without -f");
    assert_eq!(sh.ok("$RMIMG img '/d/*.txt'; $LSIMG img '/d/*' | cut -f8"), "/d/c.bin\n");
}

#[test]
fn verbose_names_what_was_copied_and_the_space_left() {
    let sh = Shell::new();
    let (_, said) = sh.exits(0, "$MKFS -v img /d/f");
    assert!(
        said.contains("space left: 8387584 bytes (8.0 MiB), in 16382 of 16384 blocks"),
        "{said}"
    );
    assert_eq!(sh.exits(0, "$CPOUT -rv img / out").1, "cpout: out/d\ncpout: out/d/f\n");
    assert_eq!(sh.exits(0, "$CPOUT -v img /d/f copy").1, "cpout: /d/f\n");
}

#[test]
fn a_program_for_another_format_names_the_right_one() {
    let sh = Shell::new();
    sh.ok("$MKFS -q -t lard img; ln -s $FSCK fsck.sfs; ln -s $MKFS mkfs.sfs");
    let said = sh.exits(8, "./fsck.sfs img").1;
    assert!(said.ends_with("not an image of type sfs; it is lard; use fsck.lard\n"), "{said}");
    sh.fails("./mkfs.sfs -a img /f", "use mkfs.lard");
    assert!(sh.exits(8, "$FSCK --type sfs img").1.ends_with("it is lard\n"));
}

#[test]
fn a_round_seed_may_be_meant_as_a_size() {
    let sh = Shell::new();
    for words in ["-s 1000000", "-s1048576", "-qs 368640"] {
        sh.warns(&format!("$MKFS -t lard img {words}"), "which is --size");
    }
    for words in ["-s 42", "-s 1767225601", "--seed 1000000", "-s 1000000 --size 1M"] {
        sh.is_silent(&format!("$MKFS -t lard img {words}"));
    }
    assert!(sh.exits(2, "$MKFS img -s 1M").1.contains("use --size"));
}
