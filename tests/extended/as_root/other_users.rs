//! mkfs and cpout on files and folders that are not the user's own.

use std::os::unix::fs::MetadataExt;

use super::set_up::{NOBODY, open_shell};
use crate::shell::Shell;

/// With `./mkfs` and `./cpout`, as other users may have no way to the build's folder.
fn shell_with_programs() -> Shell {
    let sh = open_shell();
    sh.ok("install $MKFS $CPOUT .");
    sh
}

#[test]
fn a_replaced_image_keeps_its_group_and_acl() {
    let sh = shell_with_programs();
    sh.ok("mkdir -m 777 shared; $MKFS -q shared/img
           chown 1:50 shared/img; setfacl -m u:2:r,g::rw shared/img");
    let acl = sh.ok("getfacl -cn shared/img");
    sh.is_silent(&format!("{NOBODY} ./mkfs -q shared/img /new"));
    assert_eq!(sh.metadata("shared/img").gid(), 50);
    assert_eq!(sh.ok("getfacl -cn shared/img"), acl);
}

#[test]
fn an_image_that_cannot_be_replaced_is_overwritten() {
    let sh = shell_with_programs();
    sh.ok("$MKFS -q -t lard outside /old; touch bound; mount --bind outside bound");
    sh.warns("$MKFS -q -t lard bound /f:text", "in place");
    sh.ok("umount bound");
    assert_eq!(sh.ok("$CPOUT outside /f -"), sh.read("text"));

    sh.ok("mkdir -m 755 unwritable; mkdir -m 1777 sticky; $MKFS -q expected /f:text");
    for folder in ["unwritable", "sticky"] {
        let image = format!("{folder}/img");
        sh.ok(&format!("$MKFS -q {image} /old:text /older:text; chmod 666 {image}"));
        sh.warns(&format!("{NOBODY} ./mkfs -q {image} /f:text"), "in place");
        sh.assert_same_bytes(&image, "expected");
        assert_eq!(sh.names_in(folder), ["img"]);
    }
    sh.fails(&format!("{NOBODY} ./mkfs unwritable/new"), "Permission denied");
}

#[test]
fn cpout_onto_a_writable_file_of_another_user() {
    let sh = shell_with_programs();
    sh.ok("$MKFS -q -t lard img /f:text; mkdir out");
    for destination in ["out/f", "out"] {
        sh.ok("seq 10000 >out/f; chmod 666 out/f");
        sh.warns(&format!("{NOBODY} ./cpout img /f {destination}"), "not kept");
        sh.assert_same_bytes("out/f", "text");
    }
    sh.ok("echo old >out/f; ln out/f other");
    sh.fails(&format!("{NOBODY} ./cpout img /f out"), "Permission denied");
    sh.fails(&format!("{NOBODY} ./cpout img /f out/f"), "other hard links");
    assert_eq!(sh.read("other"), "old\n");
}

#[test]
fn cpout_twice_into_a_read_only_directory() {
    let sh = shell_with_programs();
    sh.ok("mkdir -p tree/{read-only/deeper,closed}
           cp text tree/read-only/deeper/f; cp text tree/closed/f
           chmod 555 tree/read-only tree/read-only/deeper; chmod 0 tree/closed
           $MKFS -q -t lard img -d tree; mkdir -m 777 out");
    sh.is_silent(&format!("{NOBODY} ./cpout -r img / out"));
    sh.ok("echo new | $CPIN img - /read-only/deeper/f");
    sh.is_silent(&format!("{NOBODY} ./cpout -r img / out"));
    assert_eq!(sh.read("out/read-only/deeper/f"), "new\n");
    assert_eq!(sh.mode("out/read-only"), 0o555);
    assert_eq!(sh.mode("out/read-only/deeper"), 0o555);
    assert_eq!(sh.mode("out/closed"), 0);
    // A directory that the user has protected stays so.
    sh.ok("$MKFS -q -t lard other /read-only/f");
    sh.fails(&format!("{NOBODY} ./cpout -r other / out"), "Permission denied");
}
