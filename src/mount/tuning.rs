//! Two ways to spend less time waiting between the kernel and the mount.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

/// Long enough for a program that has just been answered to wake up and ask again.
const LINGER: Duration = Duration::from_micros(150);
const READ_AHEAD_KIB: u32 = 1024;

/// Watches for the next call for a moment before sleeping. Calls come in bursts, and waking a
/// sleeping core takes several times as long as serving a small call.
#[derive(Default)]
pub(super) struct Linger(OnceLock<OwnedFd>);

impl Linger {
    pub fn watch(&self, device: OwnedFd) {
        // On one core, watching would only keep the caller from running.
        if std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
            let _ = self.0.set(device);
        }
    }

    pub fn wait_for_next_call(&self) {
        let (Some(device), start) = (self.0.get(), Instant::now()) else { return };
        let at_once = Timespec::default();
        while poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&at_once)) == Ok(0)
            && start.elapsed() < LINGER
        {
            std::thread::yield_now();
        }
    }
}

/// FUSE reads ahead only 128 KiB, and only root can raise that, through this mount's sysfs entry.
pub(super) fn widen_read_ahead(mountpoint: &Path) {
    // Asking for no field, and for no fresh one, sends no call to a mount that is not serving yet.
    if let Ok(mount) = statx(CWD, mountpoint, AtFlags::STATX_DONT_SYNC, StatxFlags::empty()) {
        let setting =
            format!("/sys/class/bdi/{}:{}/read_ahead_kb", mount.stx_dev_major, mount.stx_dev_minor);
        let _ = std::fs::write(setting, READ_AHEAD_KIB.to_string());
    }
}
