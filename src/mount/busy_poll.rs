//! Polls for the next FUSE call for a moment before sleeping.
//!
//! Calls come in bursts, and waking a sleeping core takes several times as long as serving a small
//! call. This changes when a call is read, and never what is answered.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// Long enough for a program that has just been answered to wake up and ask again.
const POLL_TIME: Duration = Duration::from_micros(150);
/// After this many polls in a row have found no call, only one reply in [`RETRY_EVERY`] is followed
/// by a poll.
const MOST_MISSES: u32 = 4;
const RETRY_EVERY: u32 = 16;

#[derive(Default)]
pub(super) struct BusyPoll {
    device: OnceLock<OwnedFd>,
    calls_since_success: AtomicU32,
}

impl BusyPoll {
    pub fn watch(&self, device: OwnedFd) {
        // On one core, polling would only keep the caller from running.
        if std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
            let _ = self.device.set(device);
        }
    }

    pub fn wait_for_next_call(&self) {
        let Some(device) = self.device.get() else { return };
        let calls = self.calls_since_success.fetch_add(1, Relaxed);
        if calls >= MOST_MISSES && !calls.is_multiple_of(RETRY_EVERY) {
            return;
        }
        let start = Instant::now();
        while start.elapsed() < POLL_TIME {
            if poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
            {
                self.calls_since_success.store(0, Relaxed);
                return;
            }
            std::thread::yield_now();
        }
    }
}
