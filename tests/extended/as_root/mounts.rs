//! Mounts, with the options that only root may give and the system's own programs.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;

use super::loop_device::LoopDevice;
use super::set_up::{NOBODY, open_shell, shell};
use crate::formats::formats;

#[test]
fn inode_numbers_outlast_eviction() {
    let sh = shell();
    let number = |path| (path, sh.metadata(path).ino());
    let numbers = |paths: [&'static str; 5]| BTreeMap::from(paths.map(number));
    for format in formats() {
        sh.ok(&format!("$MKFS -q -t {format} img /d/a /d/b /d/c /e/f"));
        sh.ok("$MOUNT img mnt");
        sh.ok("rm mnt/d/a");
        sh.ok("mv mnt/e/f mnt/d/moved");
        let before = numbers(["mnt/d", "mnt/e", "mnt/d/b", "mnt/d/c", "mnt/d/moved"]);
        // A remount makes the kernel forget the names. They are then looked up in another order.
        sh.ok("mount --internal-only -o remount mnt");
        let after = numbers(["mnt/d/moved", "mnt/d/c", "mnt/d/b", "mnt/e", "mnt/d"]);
        assert_eq!(after, before, "{format}");
        sh.ok("umount mnt");
    }
}

#[test]
fn allow_other_enforces_the_modes_that_are_shown() {
    let sh = open_shell();
    for format in formats() {
        sh.ok(&format!("$MKFS -q -t {format} img /d/f:text"));
        sh.ok("$MOUNT -o allow_other img mnt");
        assert_eq!(sh.ok(&format!("{NOBODY} cat mnt/d/f")), sh.read("text"), "{format}");
        sh.fails(&format!("{NOBODY} rm -f mnt/d/f"), "Permission denied");
        sh.fails(&format!("{NOBODY} touch mnt/d/new"), "Permission denied");
        sh.ok("umount mnt");
    }
}

#[test]
fn allow_root_shows_others_nothing_from_the_cache() {
    let sh = open_shell();
    sh.ok("$MKFS -q -t lard img /private/f /public/f");
    sh.ok("$MOUNT -o allow_root img mnt");
    sh.ok("chmod 700 mnt/private");
    sh.ok("ls -lR mnt");
    sh.fails(&format!("{NOBODY} stat mnt/private/f"), "Permission denied");
    sh.fails(&format!("{NOBODY} stat mnt/public/f"), "Permission denied");
    sh.ok("umount mnt");
}

#[test]
fn a_write_by_another_user_drops_setuid() {
    let sh = open_shell();
    sh.ok("$MKFS -q -t lard img /f:text");
    sh.ok("$MOUNT -o allow_other img mnt");
    sh.ok("chmod 4777 mnt/f");
    assert_eq!(sh.mode("mnt/f"), 0o4777);
    sh.ok(&format!("{NOBODY} dd if=text of=mnt/f conv=notrunc status=none"));
    // stat asks for the mode alone, and so would show one that is stale in the kernel's cache.
    assert_eq!(sh.ok("stat -c %a mnt/f"), "777\n");
    sh.ok("umount mnt");
}

#[test]
fn a_mount_changes_no_setting_of_the_host() {
    let sh = shell();
    let device = LoopDevice::full_of_junk(&sh, 8);
    sh.ok(&format!("mke2fs -q -t ext4 {device}; mount {device} mnt; mkdir mnt/inner"));
    sh.ok("$MKFS -q img /d/");
    let setting = format!("/sys/block/{}/queue/read_ahead_kb", device.name());
    let before = sh.read(&setting);
    sh.ok("cd mnt/inner; $MOUNT ../../img .");
    assert_eq!(sh.read(&setting), before);
    sh.ok("umount mnt/inner mnt");
    sh.ok("timeout -s KILL 20 $MOUNT -o allow_other img mnt/.");
    sh.ok("umount mnt");
}

#[test]
fn remount_and_nosymfollow() {
    let sh = shell();
    sh.ok("$MKFS -q -t lard img /f:text; ln -s $MOUNT mount.fuse.lard");
    sh.ok("$MOUNT img mnt");
    sh.ok("ln -s f mnt/link");
    sh.ok(r#"./mount.fuse.lard "$PWD/img" mnt -o ro,nosuid,nodev,noatime,remount,user_id=0,group_id=0"#);
    sh.fails("touch mnt/f", "Read-only");
    sh.ok("$MOUNT -o remount,rw img mnt");
    sh.ok("touch mnt/f");
    sh.ok("umount mnt");
    sh.fails("$MOUNT -o remount,ro img mnt", "nothing to remount");
    sh.ok("$MOUNT -o nosymfollow img mnt");
    sh.fails("cat mnt/link", "Too many levels");
    sh.ok("umount mnt");
}

#[test]
fn make_git_and_rsync_see_an_edit() {
    for format in formats() {
        let sh = shell();
        let make = r#"make -s -C mnt/d -f "$PWD/Makefile""#;
        let git = "git --git-dir history --work-tree mnt/d";
        let rsync = "rsync -a mnt/d/ copy";
        sh.ok(r"printf 'out: in\n\tcp in out\n' >Makefile; echo one >one; touch -d '1 minute ago' one");
        sh.ok(&format!("$MKFS -q -t {format} img /d/in:one"));
        sh.ok("$MOUNT img mnt");
        sh.ok(make);
        sh.ok(&format!("{git} init -q"));
        sh.ok(&format!("{git} add in"));
        sh.ok(rsync);
        // The size stays, so only the times tell of the edit.
        sh.ok("echo two 1<>mnt/d/in");
        sh.ok(make);
        sh.ok(rsync);
        assert_eq!(sh.read("mnt/d/out"), "two\n", "{format}");
        assert_eq!(sh.read("copy/in"), "two\n", "{format}");
        assert_eq!(sh.ok(&format!("{git} diff --name-only")), "in\n", "{format}");
        sh.ok("umount mnt");
    }
}

#[test]
fn a_protected_image_is_mounted_read_only_for_the_systems_mount() {
    let sh = shell();
    sh.ok("$MKFS -q -t lard img /f:text; mount --bind -o ro img img; ln -s $MOUNT mount.lard");
    sh.fails("$MOUNT -o rw img mnt", "mount with -o ro");
    sh.warns(r#"./mount.lard "$PWD/img" mnt -o rw"#, "mounted read-only");
    sh.assert_same_bytes("mnt/f", "text");
    sh.fails("touch mnt/f", "Read-only");
    sh.ok("umount mnt");
}
