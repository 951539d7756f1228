//! The signals that end a mount.

use chalkfs::mount::Stopper;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;

/// One that was ignored at the start, as under nohup, stays ignored.
fn heeded() -> Vec<i32> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = mask.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0);
    let is_ignored = |signal: i32| ignored & (1 << (signal - 1)) != 0;
    // A script's shell ignores this pair in every background job, unasked. There 'kill -INT $!'
    // must still work.
    let is_background_job = is_ignored(SIGINT) && is_ignored(SIGQUIT);
    let is_heeded = |signal: &i32| !is_ignored(*signal) || *signal == SIGINT && is_background_job;
    [SIGINT, SIGTERM, SIGHUP].into_iter().filter(is_heeded).collect()
}

/// Holds a signal back until there is a mount to stop, so that none leaves a dead one.
pub struct Catcher(Signals);

impl Catcher {
    pub fn install() -> std::io::Result<Self> {
        Signals::new(heeded()).map(Self)
    }

    pub fn pass_to(mut self, stopper: Stopper) {
        std::thread::spawn(move || {
            self.0.forever().next();
            stopper.stop();
        });
    }
}
