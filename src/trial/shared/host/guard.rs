//! A process that cleans up after a trial which is killed, and so cannot do that itself.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use super::processes::MARK;
use crate::error::{AtHost, Result};

/// Dropping it ends the process, and leaves the folder alone.
pub struct Guard(Child);

impl Guard {
    pub fn start(scratch: &Path) -> Result<Self> {
        let mut command = Command::new("bash");
        // A signal for the trial's process group, or for its name, must miss the guard.
        command.args(["-c", include_str!("guard.sh")]).current_dir("/").process_group(0);
        command.env("GUARDED_PID", std::process::id().to_string());
        command.env("GUARDED_FOLDER", scratch).env("GUARDED_MARK", MARK).env_remove("BASH_ENV");
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        command.spawn().map(Self).at_host(Path::new("bash"))
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
