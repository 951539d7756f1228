//! Finding the processes that a trial started, even those that have left its process groups.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// Each driver and each qemu has its scratch folder in this variable, and whatever it starts inherits that.
pub const MARK: &str = "TRYDRIVER_SCRATCH";

/// The processes whose mark is `folder`, or a folder in it. `eldest` is the first that was started.
pub fn marked(folder: &Path, eldest: Option<Pid>) -> Vec<Pid> {
    let mark = [MARK.as_bytes(), b"=", folder.as_os_str().as_bytes()].concat();
    let has_mark = |pid: &i32| {
        let variables = std::fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
        let mut rests = variables
            .split(|byte| *byte == 0)
            .filter_map(|variable| variable.strip_prefix(&mark[..]));
        rests.any(|rest| rest.is_empty() || rest.starts_with(b"/"))
    };
    // Ids rise until they wrap, which saves reading about every process of a busy machine.
    let load = std::fs::read_to_string("/proc/loadavg").unwrap_or_default();
    let newest: Option<i32> = load.split_whitespace().last().and_then(|id| id.parse().ok());
    let least =
        eldest.map(Pid::as_raw_pid).filter(|eldest| newest.is_some_and(|newest| newest >= *eldest));
    let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    ids.filter(|id| *id >= least.unwrap_or(1)).filter(has_mark).filter_map(Pid::from_raw).collect()
}

/// Whether it has a FUSE connection open.
pub fn serves_a_mount(process: Pid) -> bool {
    let open = std::fs::read_dir(format!("/proc/{}/fd", process.as_raw_pid()));
    let mut files = open.into_iter().flatten().flatten().flat_map(|one| one.path().read_link());
    files.any(|file| file == Path::new("/dev/fuse"))
}

pub fn is_traced(process: Pid) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.as_raw_pid()));
    status.is_ok_and(|status| !status.contains("TracerPid:\t0\n"))
}

pub fn kill_marked(folder: &Path, eldest: Option<Pid>) {
    /// One of them may have been forking.
    const MOST_ROUNDS: usize = 50;
    for _ in 0..MOST_ROUNDS {
        let found = marked(folder, eldest);
        if found.is_empty() {
            return;
        }
        for pid in found {
            let _ = kill_process(pid, Signal::KILL);
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Looks often at first, as most drivers start and end within milliseconds.
pub fn wait_until(patience: Duration, mut is_done: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !is_done() {
        if start.elapsed() > patience {
            return false;
        }
        std::thread::sleep(
            (start.elapsed() / 10).clamp(Duration::from_micros(200), Duration::from_millis(20)),
        );
    }
    true
}
