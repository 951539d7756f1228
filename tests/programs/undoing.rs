//! Taking a repair back.

use crate::shell::{Shell, each_format};

/// `img` and `damaged` have a chain that is cut.
const DAMAGED: &str = r"seq 999 >f; $MKFS -q img /f:f; poke img 0x1012 '\xfe\xff'; cp img damaged";

#[test]
fn a_repair_says_how_to_take_it_back_and_leaves_no_file_beside_the_image() {
    let sh = Shell::new();
    sh.ok(&format!("{DAMAGED}; mkdir d; mv img 'd/my img'"));
    let said = sh.exits(1, "$FSCK -r 'd/my img'").1;
    let command = said.split_once("to take this repair back: ").unwrap().1;
    assert_eq!(sh.ok("ls -A d; stat -c %a $XDG_STATE_HOME/chalkfs/undo"), "my img\n700\n");
    sh.ok(&format!("{command} cmp 'd/my img' damaged"));
    assert!(sh.exits(8, command).1.contains("no undo record"));
}

#[test]
fn every_format_is_restored_even_after_the_repair_made_the_file_longer() {
    for sh in each_format() {
        sh.ok("$MKFS -q -t $FORMAT img -d src; truncate -s -600 img; cp img damaged");
        // CS1550 keeps its bitmap at the end, so it cannot do without that.
        if sh.format() != "cs1550" {
            sh.exits(1, "$FSCK -r img");
            sh.ok("not cmp -s img damaged; $FSCK --undo img; cmp img damaged");
        }
    }
}

#[test]
fn an_image_that_has_changed_since_is_refused() {
    for change in ["$CPIN img f /g", "poke img 36999 x", "echo >>img", "truncate -s -1 img"] {
        let sh = Shell::new();
        sh.ok(&format!("{DAMAGED}; $FSCK -r img || :; {change}; cp img before"));
        assert!(sh.exits(8, "$FSCK --undo img").1.contains("has changed since"), "{change}");
        sh.ok("cmp img before");
    }
}

#[test]
fn a_renamed_image_is_restored_and_repairs_are_undone_last_first() {
    let sh = Shell::new();
    sh.ok(&format!(
        r"{DAMAGED}; $FSCK -r img || :; cp img once
                     poke img 0 x; cp img twice; $FSCK -r img || :; mv img moved
                     $FSCK --undo moved; cmp moved twice
                     cat once >moved; $FSCK --undo moved; cmp moved damaged"
    ));
}

#[test]
fn the_record_can_be_in_a_file_or_nowhere() {
    let sh = Shell::new();
    sh.ok(DAMAGED);
    assert_eq!(sh.json("$FSCK -r --json -z record img || :")["undo"], "record");
    sh.ok("cp img copy; $FSCK --undo -z record copy; cmp copy damaged");
    assert!(sh.json("$FSCK -r --no-undo --json copy || :")["undo"].is_null());
    sh.ok("$FSCK -r img; $FSCK -rn damaged || :; [ ! -e $XDG_STATE_HOME ]");
    for file in ["f", "img", "copy", "missing/record"] {
        sh.exits(8, &format!("cp damaged img; $FSCK -r -z {file} img"));
        sh.ok("cmp img damaged; seq 999 | cmp - f");
    }
    assert!(sh.exits(8, "$FSCK --undo -z f img").1.contains("not an undo record"));
    sh.exits(16, "$FSCK -r -z record img copy");
}

#[test]
fn without_a_place_for_the_record_a_repair_warns_and_goes_on() {
    let sh = Shell::new();
    for setting in ["XDG_STATE_HOME=$PWD/f", "env -u XDG_STATE_HOME -u HOME"] {
        let said = sh.exits(1, &format!("{DAMAGED}; {setting} $FSCK -r img")).1;
        assert!(said.contains("warning: img: this repair cannot be undone"), "{said}");
        sh.ok("$FSCK img");
    }
    sh.exits(1, &format!("{DAMAGED}; XDG_STATE_HOME=relative HOME=$PWD/home $FSCK -r img"));
    sh.ok("ls home/.local/state/chalkfs/undo/*.undo; [ ! -e relative ]");
}

#[test]
fn the_library_keeps_no_record_unless_asked() {
    let sh = Shell::new();
    sh.ok(DAMAGED);
    let checkup = chalkfs::inspect::Checker::new().repair(sh.path("img")).unwrap();
    assert!(!checkup.repair().actions().is_empty() && checkup.repair().undo_record().is_none());
}

#[test]
fn a_record_is_as_private_as_its_image() {
    let sh = Shell::new();
    // The later records replace the first, which everyone can read.
    for (image, record) in [("644", "644"), ("600", "600"), ("640", "600")] {
        sh.ok(&format!(
            r"seq 999 >f; $MKFS -q img /f:f; poke img 4112 '\376\377'; chmod {image} img"
        ));
        sh.exits(1, "$FSCK -r -z record img");
        assert_eq!(sh.ok("stat -c %a record").trim(), record);
    }
}
