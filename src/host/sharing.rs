//! Who else can reach an image file: loop devices and FUSE drivers. Linux tells through `/sys` and
//! `/proc`. Where those are missing, nobody is found.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use super::path_of;
use crate::text::escape;

fn read_line(path: &Path) -> Option<Vec<u8>> {
    std::fs::read(path).ok().map(|line| line.strip_suffix(b"\n").unwrap_or(&line).to_vec())
}

/// `settings` is the `loop` folder of a block device in `/sys`.
fn backing_path(settings: &Path) -> Option<PathBuf> {
    read_line(&settings.join("backing_file")).map(|path| OsString::from_vec(path).into())
}

fn loop_settings(device: &File) -> Option<PathBuf> {
    let metadata = device.metadata().ok().filter(|found| found.file_type().is_block_device())?;
    let number = metadata.rdev() as rustix::fs::Dev;
    let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
    Some(format!("/sys/dev/block/{major}:{minor}/loop").into())
}

fn open_to_look(path: &Path) -> Option<File> {
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
    rustix::fs::open(path, flags, Mode::empty()).ok().map(File::from)
}

/// The file behind a loop device that shows all of it.
#[cfg(all(feature = "fuse", target_os = "linux"))]
pub(crate) fn file_behind_loop(device: &Path) -> Option<PathBuf> {
    device.metadata().ok().filter(|metadata| metadata.file_type().is_block_device())?;
    let device = open_to_look(device)?;
    let settings = loop_settings(&device)?;
    let is_zero = |name| read_line(&settings.join(name)).is_some_and(|value| value == b"0");
    // A device that was set up as read-only has to stay so.
    let is_plain = is_zero("offset") && is_zero("sizelimit") && is_zero("../ro");
    let path = backing_path(&settings).filter(|_| is_plain)?;
    // What was written through the device has to reach the file first.
    device.sync_data().ok()?;
    starts_alike(&device, &open_to_look(&path)?).then_some(path)
}

/// The kernel's path may mean another file here, as in a container.
#[cfg(all(feature = "fuse", target_os = "linux"))]
fn starts_alike(device: &File, file: &File) -> bool {
    let start = |file: &File| {
        let mut bytes = vec![0; 8192];
        std::os::unix::fs::FileExt::read_exact_at(file, &mut bytes, 0).ok().map(|()| bytes)
    };
    start(device).is_some_and(|bytes| Some(bytes) == start(file))
}

/// The file behind a loop device, or the loop devices over a file.
pub(crate) fn other_names_of_disk(disk: &File) -> Vec<File> {
    if let Some(settings) = loop_settings(disk) {
        return Vec::from_iter(backing_path(&settings).as_deref().and_then(open_to_look));
    }
    let Some(own) = path_of(disk) else { return Vec::new() };
    let devices = std::fs::read_dir("/sys/block").into_iter().flatten().flatten();
    devices
        .filter(|device| device.file_name().as_encoded_bytes().starts_with(b"loop"))
        .filter(|device| backing_path(&device.path().join("loop")).as_ref() == Some(&own))
        .filter_map(|device| open_to_look(&Path::new("/dev").join(device.file_name())))
        .collect()
}

/// The name of another process that serves a FUSE mount and has this file open for writing.
/// Students' drivers take no lock.
pub(crate) fn fuse_driver_of(image: &File) -> Option<String> {
    let own = path_of(image)?;
    // Most machines have no such mount, which spares looking at every process.
    let mounts = std::fs::read("/proc/self/mounts").ok()?;
    let is_fuse = |line: &[u8]| {
        let kind = line.split(|byte| *byte == b' ').nth(2);
        kind.is_some_and(|kind| kind.starts_with(b"fuse") && kind != b"fusectl")
    };
    mounts.split(|byte| *byte == b'\n').find(|line| is_fuse(line))?;
    let is_other_process = |entry: &std::fs::DirEntry| {
        let number = entry.file_name().to_str().and_then(|name| name.parse::<u32>().ok());
        number.is_some_and(|number| number != std::process::id())
    };
    let mut processes = std::fs::read_dir("/proc").ok()?.flatten().filter(is_other_process);
    let driver = processes.find(|process| serves(&process.path(), &own))?;
    describe_process(driver.file_name().to_str()?)
}

fn describe_process(number: &str) -> Option<String> {
    let name = read_line(&Path::new("/proc").join(number).join("comm"))?;
    Some(format!("{} (process {number})", escape(&name)))
}

/// The name of the process that took an `flock` on this file.
pub(crate) fn flock_holder_of(file: &File) -> Option<String> {
    let inode = format!(":{}", file.metadata().ok()?.ino());
    let locks = std::fs::read_to_string("/proc/locks").ok()?;
    locks.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "FLOCK", _, _, process, file, ..] if file.ends_with(&inode) => {
            describe_process(process)
        }
        _ => None,
    })
}

/// It compares paths, since a `stat` could hang on the mount of a driver that is stuck.
fn serves(process: &Path, image: &Path) -> bool {
    const LINK_IS_WRITABLE: u32 = 0o200;
    let (mut has_fuse, mut writes_image) = (false, false);
    for descriptor in std::fs::read_dir(process.join("fd")).into_iter().flatten().flatten() {
        let Ok(target) = descriptor.path().read_link() else { continue };
        has_fuse |= target == Path::new("/dev/fuse");
        writes_image |= target == image
            && descriptor.metadata().is_ok_and(|link| link.mode() & LINK_IS_WRITABLE != 0);
    }
    has_fuse && writes_image
}
