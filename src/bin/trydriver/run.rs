//! Running the trial that the arguments describe.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use chalkfs::cli::trial::{self, ReportOptions, TrialProgram};
use chalkfs::cli::{Invocation, Manual, Program};
use chalkfs::trial::{Bug, Outcome, Progress, Replay, SystemKind, Trial};
use chalkfs::{Result, escape};

use super::arguments::{Arguments, MANUAL};

struct DriverProgram {
    arguments: Arguments,
    trial: Trial<'static>,
}

impl Program for Arguments {
    const MANUAL: Manual = MANUAL;
    const OPERANDS: Option<&str> = Some("<DRIVER> [ARG]...");
    const FAILURE_EXIT: u8 = trial::FAILURE_EXIT;

    fn run(self, invocation: &Invocation) -> anyhow::Result<u8> {
        trial::run(&DriverProgram { trial: self.trial()?, arguments: self }, invocation)
    }
}

impl DriverProgram {
    fn python_script(&self) -> Option<&OsString> {
        self.arguments.command.get(1).filter(|word| word.to_string_lossy().ends_with(".py"))
    }
}

impl TrialProgram for DriverProgram {
    const KIND: SystemKind = SystemKind::Driver;

    fn options(&self) -> ReportOptions<'_> {
        let Arguments { ref out, replay, json, quiet, seed, .. } = self.arguments;
        ReportOptions { out: out.as_deref(), replay, json, quiet, seed }
    }

    fn subject(&self) -> PathBuf {
        PathBuf::from(&self.arguments.command[0])
    }

    fn replay(&self, stop: Arc<AtomicBool>, folder: &Path) -> Result<Replay> {
        self.trial.clone().stop_flag(stop).replay(folder)
    }

    fn search(
        &self,
        stop: Arc<AtomicBool>,
        folder: &Path,
        progress: &(dyn Fn(&Progress) + Sync),
        on_bug: &(dyn Fn(&Bug) + Sync),
    ) -> Result<Outcome> {
        let trial = self.trial.clone().stop_flag(stop).previous_reports(folder);
        trial.progress(progress).on_bug(on_bug).run()
    }

    fn subject_words(&self) -> String {
        let words = self.arguments.command.iter().take(1).chain(self.python_script());
        words.map(escape).collect::<Vec<_>>().join(" ")
    }

    fn script_use(&self, script: &str) -> (&'static str, String) {
        let tools = if self.python_script().is_some() { "" } else { " [gdb | valgrind]" };
        let driver = self.subject_words();
        ("To watch one bug, with the driver's output", format!("bash {script}{tools} {driver}"))
    }
}
