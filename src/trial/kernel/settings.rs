//! What the user has chosen for the trial of a kernel.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::format::Call;

/// As `--type`, it turns the checks of images off.
pub const ANY: &str = "any";
/// As the name of a call, it says that the kernel has none.
pub const NONE: &str = "none";

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub tree: PathBuf,
    pub invocation: Invocation,
    pub unwanted_calls: Vec<Call>,
    pub seed: u64,
    pub time: Option<Duration>,
    pub sequences: Option<u64>,
    /// The folder with the last run's reports.
    pub previous: Option<PathBuf>,
    pub is_stopped: Arc<AtomicBool>,
}

/// The choices that a replay takes from the last run, unless it is given others.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Invocation {
    pub make_arguments: Vec<String>,
    pub layout: Option<String>,
    pub symlink: Option<String>,
    pub sync: Option<String>,
    pub timeout: Option<Duration>,
}

impl Invocation {
    pub fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(Duration::from_secs(3)).min(Duration::from_secs(3600))
    }

    pub fn or(mut self, last: Self) -> Self {
        if self.make_arguments.is_empty() {
            self.make_arguments = last.make_arguments;
        }
        Self {
            layout: self.layout.or(last.layout),
            symlink: self.symlink.or(last.symlink),
            sync: self.sync.or(last.sync),
            timeout: self.timeout.or(last.timeout),
            ..self
        }
    }
}
