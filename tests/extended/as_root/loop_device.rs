//! A loop device that is detached at the end of a test, also of one that fails.

use std::fmt;
use std::process::Command;

use crate::shell::Shell;

pub struct LoopDevice(String);

impl LoopDevice {
    pub fn over(sh: &Shell, file: &str) -> Self {
        Self(sh.ok(&format!("losetup --find --show {file}")).trim_end().into())
    }

    pub fn full_of_junk(sh: &Shell, mebibytes: usize) -> Self {
        let len = mebibytes << 20;
        std::fs::write(sh.path("backing"), &b"junk\n".repeat(len.div_ceil(5))[..len]).unwrap();
        Self::over(sh, "backing")
    }

    pub fn path(&self) -> &str {
        &self.0
    }

    pub fn name(&self) -> &str {
        self.0.rsplit('/').next().unwrap()
    }
}

impl fmt::Display for LoopDevice {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Drop for LoopDevice {
    /// The kernel puts this off for as long as the device is mounted.
    fn drop(&mut self) {
        let _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}
