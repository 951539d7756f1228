//! What the system's mount and umount need from our mount.

use crate::shell::{Shell, skip_without_fuse};

#[test]
fn only_the_helper_in_sbin_has_the_exit_codes_of_the_systems_mount() {
    let sh = Shell::new();
    sh.ok("mkdir bin sbin mnt; ln -s $MOUNT bin/mount.lard; ln -s $MOUNT sbin/mount.lard; $MKFS -q -t lard img");
    for (folder, failure, usage) in [("bin", 1, 2), ("sbin", 32, 1)] {
        sh.exits(failure, &format!("$PWD/{folder}/mount.lard none mnt -o rw"));
        sh.exits(failure, &format!("$PWD/{folder}/mount.lard img none -o rw"));
        sh.exits(usage, &format!("$PWD/{folder}/mount.lard img mnt -o rw,nonsense"));
        sh.exits(usage, &format!("$PWD/{folder}/mount.lard img mnt -Z"));
    }
}

#[test]
fn the_mount_table_has_the_images_exact_path() {
    if skip_without_fuse() {
        return;
    }
    let sh = Shell::new();
    let folder = sh.path("").canonicalize().unwrap();
    for (name, in_table) in [("a,ro", "a,ro"), (r"a\b c", r"a\134b\040c"), ("é\t", r"é\011")] {
        let table = sh.ok(&format!(
            "mkdir -p mnt; $MKFS -q '{name}'; $MOUNT '{name}' mnt; touch mnt/f
             grep -aF \" $(pwd -P)/mnt \" /proc/self/mounts; unmount mnt"
        ));
        assert!(table.starts_with(&format!("{}/{in_table} ", folder.display())), "{table}");
    }
}
