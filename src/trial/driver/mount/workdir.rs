//! The working folder of one run, and the mount in it.

use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::command::MOUNT_POINT;
use crate::error::{AtHost, Result};
use crate::trial::shared::host::snapshot::FolderSnapshot;

pub struct Workdir {
    folder: tempfile::TempDir,
    pub mount: PathBuf,
    device: u64,
}

impl Workdir {
    pub fn new(scratch: &Path, files: &FolderSnapshot) -> Result<Self> {
        let folder = tempfile::tempdir_in(scratch).at_host(scratch)?;
        files.restore(folder.path())?;
        let mount = folder.path().join(MOUNT_POINT);
        std::fs::create_dir_all(&mount).at_host(&mount)?;
        let device = mount.metadata().at_host(&mount)?.dev();
        Ok(Self { folder, mount, device })
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// The driver's image: the file of this name, or else the largest that is not text.
    pub fn image_path(&self, name: &str) -> Option<PathBuf> {
        let is_binary = |path: &PathBuf| {
            let mut start = Vec::new();
            let file = std::fs::File::open(path);
            let _ = file.and_then(|file| file.take(4096).read_to_end(&mut start));
            start.contains(&0)
        };
        let entries = std::fs::read_dir(self.path()).into_iter().flatten().flatten();
        let files = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file()));
        let rank = |path: &PathBuf| {
            (path.ends_with(name), is_binary(path), path.metadata().map_or(0, |file| file.len()))
        };
        files.map(|entry| entry.path()).max_by_key(rank)
    }

    /// The minor device number of the mount. It sends the driver no call, so it never waits.
    fn connection(&self) -> rustix::io::Result<Option<u32>> {
        let found = statx(CWD, &self.mount, AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
        let is_mounted = makedev(found.stx_dev_major, found.stx_dev_minor) != self.device;
        Ok(is_mounted.then_some(found.stx_dev_minor))
    }

    pub fn is_mounted(&self) -> bool {
        self.connection().map_or_else(|errno| errno != Errno::NOENT, |found| found.is_some())
    }

    /// Fails every call that waits on the mount. A driver that waits on its own mount cannot die
    /// until then. The mount's owner can do this through fusectl, and root by a forced unmount.
    pub fn abort_connection(&self) {
        let Ok(Some(number)) = self.connection() else { return };
        if std::fs::write(format!("/sys/fs/fuse/connections/{number}/abort"), "1").is_err() {
            let _ =
                rustix::mount::unmount(&self.mount, UnmountFlags::FORCE | UnmountFlags::NOFOLLOW);
        }
    }

    pub fn unmount(&self) {
        let flags = UnmountFlags::DETACH | UnmountFlags::NOFOLLOW;
        if !self.is_mounted() || rustix::mount::unmount(&self.mount, flags).is_ok() {
            return;
        }
        for helper in ["fusermount3", "fusermount"] {
            let mut command = Command::new(helper);
            command.args(["-u", "-z", "--"]).arg(&self.mount);
            command.stdin(Stdio::null()).stderr(Stdio::null());
            // In a group of its own, it is spared a Ctrl-C.
            if command.process_group(0).status().is_ok() && !self.is_mounted() {
                return;
            }
        }
    }
}
