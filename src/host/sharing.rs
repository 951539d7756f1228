//! Who else can reach an image file: loop devices and FUSE drivers. Linux tells through `/sys` and
//! `/proc`. Where those are missing, nobody is found.

use std::ffi::OsString;
use std::fs::{DirEntry, File, Metadata};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use super::{FileId, path_of};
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
    if !is_plain {
        return None;
    }
    let path = backing_path(&settings)?;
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

/// The name of another process that serves a FUSE mount and has this file open or mapped for writing.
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
    let is_other_process = |entry: &DirEntry| {
        let number = entry.file_name().to_str().and_then(|name| name.parse::<u32>().ok());
        number.is_some_and(|number| number != std::process::id())
    };
    let mut processes = std::fs::read_dir("/proc").ok()?.flatten().filter(is_other_process);
    let image = HeldImage { path: own, metadata: image.metadata().ok()? };
    let driver = processes.find(|process| image.is_written_by_driver(&process.path()))?;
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

struct HeldImage {
    path: PathBuf,
    metadata: Metadata,
}

impl HeldImage {
    fn is_written_by_driver(&self, process: &Path) -> bool {
        const LINK_IS_WRITABLE: u32 = 0o200;
        let descriptors = std::fs::read_dir(process.join("fd")).into_iter().flatten().flatten();
        let targets: Vec<_> =
            descriptors.filter_map(|link| Some((link.path().read_link().ok()?, link))).collect();
        let writes_it = |(target, link): &(PathBuf, DirEntry)| {
            link.metadata().is_ok_and(|link| link.mode() & LINK_IS_WRITABLE != 0)
                && (*target == self.path || self.is_other_name(process, link, target))
        };
        targets.iter().any(|(target, _)| target == Path::new("/dev/fuse"))
            && (targets.iter().any(writes_it) || self.is_mapped_by(process))
    }

    /// A `stat` could hang on the mount of a driver that is stuck. So it is the last resort, for
    /// kernels before 5.14, which do not list a descriptor's inode.
    fn is_other_name(&self, process: &Path, link: &DirEntry, target: &Path) -> bool {
        let details = std::fs::read_to_string(process.join("fdinfo").join(link.file_name()));
        let details = details.unwrap_or_default();
        let may_be_it = match details.lines().find_map(|line| line.strip_prefix("ino:")) {
            Some(inode) => inode.trim().parse() == Ok(self.metadata.ino()),
            None => self.metadata.nlink() > 1 && target.is_absolute(),
        };
        may_be_it && FileId::at(&link.path()) == Some(FileId::of(&self.metadata))
    }

    /// A shared mapping outlives its descriptor.
    fn is_mapped_by(&self, process: &Path) -> bool {
        let number = self.metadata.dev() as rustix::fs::Dev;
        let own_device =
            format!("{:02x}:{:02x}", rustix::fs::major(number), rustix::fs::minor(number));
        let maps = std::fs::read(process.join("maps")).unwrap_or_default();
        String::from_utf8_lossy(&maps).lines().any(|line| {
            let [_, access, _, device, inode, path] = line.splitn(6, ' ').collect::<Vec<_>>()[..]
            else {
                return false;
            };
            // On btrfs and overlayfs, this device is not the one that `stat` gives.
            access.ends_with('s')
                && access.contains('w')
                && inode.parse() == Ok(self.metadata.ino())
                && (device == own_device
                    || FileId::at(Path::new(path.trim_start())) == Some(FileId::of(&self.metadata)))
        })
    }
}
