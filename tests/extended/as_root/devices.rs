//! Images on block devices, and the locks that keep two writers apart.

use std::io::Read;
use std::process::{Child, Command, Stdio};

use super::loop_device::LoopDevice;
use super::set_up::shell;
use crate::formats::formats;
use crate::shell::Shell;

#[test]
fn a_mounted_device_is_never_overwritten() {
    let sh = shell();
    let device = LoopDevice::full_of_junk(&sh, 8);
    sh.ok(&format!("mke2fs -q -t ext4 {device}; mount -o ro {device} mnt; cp {device} before"));
    sh.ok("$MKFS -q img /f:text");
    for writer in ["$MKFS --force", "$CPOUT img /f", "$CPOUT --tar img /", "$LSIMG img --map --svg"]
    {
        sh.fails(&format!("{writer} {device}"), "mounted or in use");
    }
    sh.assert_same_bytes(device.path(), "before");
    sh.ok("umount mnt");
}

#[test]
fn every_format_works_on_a_larger_device() {
    let sh = shell();
    let device = LoopDevice::full_of_junk(&sh, 64);
    for format in formats() {
        sh.ok(&format!("$MKFS -q --force -t {format} {device}"));
        sh.is_silent(&format!("$FSCK --strict {device}"));
        sh.ok(&format!("$CPIN {device} text /d/f"));
        assert_eq!(sh.ok(&format!("$CPOUT {device} /d/f -")), sh.read("text"), "{format}");
        sh.ok(&format!("$RMIMG -r {device} /d"));
        sh.is_silent(&format!("$FSCK --strict {device}"));
        let info = sh.ok(&format!("$LSIMG --info {device}"));
        let described = info.lines().find_map(|line| line.strip_prefix("format:")).unwrap();
        assert_eq!(described.trim_start().split(',').next().unwrap(), format);
        sh.ok(&format!("head -c 48M /dev/zero >{device}"));
    }
}

#[test]
fn a_loop_device_and_its_file_are_one_image() {
    let sh = shell();
    sh.ok("$MKFS -q -t lard img");
    let device = LoopDevice::over(&sh, "img");
    sh.ok(&format!("$MOUNT {device} mnt"));
    sh.ok("echo one >mnt/x");
    assert_eq!(sh.ok("$CPOUT img /x -"), "one\n");
    // Each waits a while for the mount to end, so they run at once.
    std::thread::scope(|scope| {
        scope.spawn(|| sh.fails("$CPIN img text /b", "is mounted"));
        sh.fails(&format!("$CPIN {device} text /b"), "is mounted");
    });
    sh.ok("umount mnt");
    sh.ok(&format!("$CPIN {device} text /b"));
    assert_eq!(sh.ok("$CPOUT img /b -"), sh.read("text"));
}

/// Returns once qemu has the disk open. It ends when its input is closed.
fn start_qemu(sh: &Shell, disk: &str) -> Child {
    let mut command = Command::new("qemu-io");
    command.args(["-f", "raw"]).arg(sh.path(disk)).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut qemu = command.spawn().unwrap();
    let mut prompt = [0; 8];
    qemu.stdout.as_mut().unwrap().read_exact(&mut prompt).unwrap();
    assert_eq!(&prompt, b"qemu-io>");
    qemu
}

#[test]
fn qemu_and_a_writer_keep_each_other_out() {
    let sh = shell();
    sh.ok("$MKFS -q -t xv6 img");
    let device = LoopDevice::over(&sh, "img");
    for disk in ["img", device.path()] {
        let mut qemu = start_qemu(&sh, disk);
        sh.fails("$CPIN img text /f", "in use by qemu");
        sh.fails(&format!("$MOUNT {device} mnt"), "in use by qemu");
        assert!(qemu.wait().unwrap().success());
    }
    sh.ok("$MOUNT img mnt");
    // Without the space, any error about a block would do.
    sh.fails("qemu-io -f raw -c 'write 0 512' img", " lock");
    sh.ok("umount mnt");
    sh.ok("$CPIN img text /f");
}
