//! What `trydriver` and `trykernel` share: running a trial, and printing and saving what comes of it.

mod json;
mod progress_line;
mod run;

pub use run::{FAILURE_EXIT, ReportOptions, TrialProgram, parse_seconds, run};
