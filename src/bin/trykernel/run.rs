//! Running the trial that the arguments describe.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use chalkfs::cli::trial::{self, ReportOptions, TrialProgram};
use chalkfs::cli::{Invocation, Manual, Program};
use chalkfs::trial::{Bug, Outcome, Progress, Replay, SystemKind};
use chalkfs::{Result, escape};

use super::arguments::{Arguments, MANUAL};

impl Program for Arguments {
    const MANUAL: Manual = MANUAL;
    const FAILURE_EXIT: u8 = trial::FAILURE_EXIT;

    fn run(self, invocation: &Invocation) -> anyhow::Result<u8> {
        trial::run(&self, invocation)
    }
}

impl TrialProgram for Arguments {
    const KIND: SystemKind = SystemKind::Kernel;

    fn options(&self) -> ReportOptions<'_> {
        let Self { ref out, replay, json, quiet, seed, .. } = *self;
        ReportOptions { out: out.as_deref(), replay, json, quiet, seed }
    }

    fn subject(&self) -> PathBuf {
        self.tree().canonicalize().unwrap_or(self.tree())
    }

    fn replay(&self, stop: Arc<AtomicBool>, folder: &Path) -> Result<Replay> {
        self.trial().stop_flag(stop).replay(folder)
    }

    fn search(
        &self,
        stop: Arc<AtomicBool>,
        folder: &Path,
        progress: &(dyn Fn(&Progress) + Sync),
        on_bug: &(dyn Fn(&Bug) + Sync),
    ) -> Result<Outcome> {
        let trial = self.trial().stop_flag(stop).previous_reports(folder);
        trial.progress(progress).on_bug(on_bug).run()
    }

    fn subject_words(&self) -> String {
        self.tree.as_ref().map(|tree| escape(tree).into()).unwrap_or_default()
    }

    fn script_use(&self, script: &str) -> (&'static str, String) {
        ("To try one bug alone", format!("bash {script} {}", self.subject_words()))
    }
}
