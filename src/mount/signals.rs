//! The signals that end a mount.

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;

/// One that was ignored at the start, as under nohup, stays ignored.
pub(super) fn that_end_a_mount() -> std::io::Result<Signals> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = mask.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0);
    let is_ignored = |signal: i32| ignored & (1 << (signal - 1)) != 0;
    // A script's shell ignores this pair in every background job, unasked. There 'kill -INT $!'
    // must still work.
    let is_background_job = is_ignored(SIGINT) && is_ignored(SIGQUIT);
    let is_heeded = |signal: &i32| !is_ignored(*signal) || *signal == SIGINT && is_background_job;
    Signals::new([SIGINT, SIGTERM, SIGHUP].into_iter().filter(is_heeded))
}
