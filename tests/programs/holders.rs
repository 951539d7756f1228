//! No program changes a file that it was not asked to, or an image that another program holds.

use std::fs::File;

use rustix::fs::{FlockOperation, fcntl_lock};

use crate::shell::{Shell, skip_without_fuse};

#[test]
fn no_writer_goes_ahead_while_another_program_has_a_lock() {
    let sh = Shell::new();
    sh.ok(r"echo x >f; mkdir mnt; $MKFS -q img /a:f; poke img 0x1020 '\xfe\xff'; cp img before");
    let holder = File::open(sh.path("img")).unwrap();
    fcntl_lock(&holder, FlockOperation::NonBlockingLockShared).unwrap();
    let said = sh.exits(0, "
        for writer in '$CPIN img f /b' '$RMIMG img /a' '$MKFS img' '$MKFS -a img /c' '$FSCK -r img' '$FSCK --undo img'; do
            { eval \"$writer\" && echo \"$writer went ahead\"; } &
        done
        wait; cmp img before; $CPOUT img /a - | cmp - f");
    assert_eq!(
        (&said.0[..], said.1.matches("in use by a program that has locked it").count()),
        ("", 6),
        "{}",
        said.1
    );
    drop(holder);
    sh.ok("$CPIN img f /b");
}

#[test]
fn no_writer_goes_ahead_while_a_driver_without_locks_has_the_image() {
    // Without the calls that only Linux has, no such driver can be found.
    if cfg!(feature = "portable") || skip_without_fuse() {
        return;
    }
    let sh = Shell::new();
    // This driver serves another image, so it holds img open without a lock.
    sh.ok("echo x >f; mkdir mnt; $MKFS -q img; $MKFS -q other; $MOUNT other mnt 7<>img");
    sh.refuses("$CPIN img f /", "in use by the driver mount");
    sh.ok("unmount mnt; $CPIN img f /; $CPIN img f /g 7<>img");
    sh.ok("ln img twin; $MOUNT other mnt 7<>twin");
    sh.refuses("$CPIN img f /", "in use by the driver mount");
    sh.ok("unmount mnt");
}

#[test]
#[expect(unsafe_code, reason = "no safe call maps a file, and the mapping is never touched")]
fn no_writer_goes_ahead_while_a_driver_has_the_image_mapped() {
    if cfg!(feature = "portable") || skip_without_fuse() {
        return;
    }
    let sh = Shell::new();
    // Drivers are looked for only while there is a FUSE mount.
    sh.ok("echo x >f; mkdir mnt; $MKFS -q img; $MKFS -q other; $MOUNT other mnt");
    let open = |path| File::options().read(true).write(true).open(path).unwrap();
    // With /dev/fuse open, this process stands for the driver.
    let _device = open("/dev/fuse".into());
    let mapping = unsafe { memmap2::MmapMut::map_mut(&open(sh.path("img"))) }.unwrap();
    sh.refuses("$CPIN img f /", "in use by the driver");
    drop(mapping);
    sh.ok("$CPIN img f /; unmount mnt");
}

#[test]
fn trydriver_and_its_scripts_leave_the_users_image_alone() {
    if skip_without_fuse() {
        return;
    }
    let sh = Shell::new();
    sh.ok(r#"seq 999 >f; $MKFS -q disk.img /f:f /n/; cp disk.img before
             printf '#!/bin/bash\nexec "$MOUNT" -f -o $MODE "$@"\n' >driver; chmod +x driver"#);
    let trial = "$TRYDRIVER --only mkdir --sequences 0 --timeout 20 --time 600 --out out ./driver";
    for words in ["-i disk.img", "--img=$PWD/disk.img"] {
        let said = sh.ok(&format!("MODE=rw {trial} {words} {{mount}}; cmp disk.img before"));
        assert!(said.contains("disk.img was not used or changed"), "{said}");
    }
    sh.exits(2, &format!("{trial} {{image}} disk.img {{mount}}"));
    sh.exits(1, &format!("MODE=ro {trial} {{image}} {{mount}}"));
    sh.ok("MODE=rw bash out/bug-1.sh ./driver -i disk.img {mount}
           MODE=rw bash out/bug-1.sh ./driver --img=$PWD/disk.img {mount}; cmp disk.img before");
}

#[test]
fn mkfs_warns_of_a_change_of_type_and_on_a_terminal_asks() {
    let sh = Shell::new();
    let fresh = "noise 20000 >f; $MKFS -q --force -t xv6:x86 img /f:f";
    for (new, old) in [("", "xv6:x86 and the new one is sfs"), ("-t xv6", "is xv6:riscv")] {
        sh.warns(&format!("{fresh}; $MKFS {new} img"), old);
        sh.ok(fresh);
        let answer =
            |word: &str| format!("echo {word} | script -qec \"$MKFS {new} img\" /dev/null");
        let asked = sh.exits(1, &format!("cp img before; {}", answer("n"))).0;
        assert!(asked.contains("(y/N)") && asked.contains("-t xv6:x86"), "{asked}");
        sh.ok(&format!("cmp img before; {}; [ -z \"$($LSIMG img)\" ]", answer("y")));
    }
    sh.ok(&format!("{fresh}; script -qec \"$MKFS -t xv6:x86,log=9 img\" /dev/null"));
    sh.is_silent("$MKFS -q --force -t xv6:lab img; $MKFS -q -t xv6:lab img; $MKFS -q --force img");
}

#[test]
fn a_writer_says_what_it_waits_for() {
    let sh = Shell::new();
    sh.ok("echo x >f; $MKFS -q img");
    for writer in ["$CPIN img f /f", "$MKFS -q img"] {
        sh.ok(&format!(
            "rm -f said; exec 7<img; flock 7; {writer} 7<&- 2>said &
             await grep -qs 'img: waiting for .* to release its lock' said
             exec 7<&-; wait $!"
        ));
    }
}
