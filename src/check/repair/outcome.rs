//! `Repair`: what a repair found and did, as the public API gives it.

use std::path::{Path, PathBuf};

use super::doubt::Doubt;
use crate::check::Report;
use crate::error::Error;

/// The outcome of [`repair`](crate::repair).
#[derive(Clone, Debug, Default)]
pub struct Repair {
    pub(crate) found: Report,
    pub(crate) remaining: Report,
    pub(crate) actions: Vec<String>,
    pub(crate) doubtful: Vec<PathBuf>,
    /// The reason for each path in `doubtful`.
    pub(crate) doubts: Vec<Doubt>,
    pub(crate) obstacle: Option<String>,
    pub(crate) undo_record: Option<PathBuf>,
    /// Host calls that failed without stopping the repair, such as a lock or a sync.
    pub(crate) warnings: Vec<Error>,
}

impl Repair {
    pub(crate) fn unattempted(found: Report) -> Self {
        Self { remaining: found.clone(), found, ..Self::default() }
    }

    /// What was wrong before.
    pub fn found(&self) -> &Report {
        &self.found
    }

    /// What is wrong now.
    pub fn remaining(&self) -> &Report {
        &self.remaining
    }

    /// What was changed, one line each, for people. Empty if the image was left alone.
    pub fn actions(&self) -> &[String] {
        &self.actions
    }

    /// The files that may hold wrong bytes or have lost some, under every name that they had before
    /// the repair or have now. The paths are as stored, so never use one as a host path.
    pub fn doubtful(&self) -> &[PathBuf] {
        &self.doubtful
    }

    /// Each of [`Repair::doubtful`], with the reason in words.
    pub fn doubts(&self) -> impl Iterator<Item = (&Path, &str)> {
        let reasons = self.doubts.iter().map(|doubt| doubt.describe());
        self.doubtful.iter().map(PathBuf::as_path).zip(reasons)
    }

    /// Why something could not be repaired.
    pub fn obstacle(&self) -> Option<&str> {
        self.obstacle.as_deref()
    }

    /// Where the overwritten bytes were saved, if [that was asked for](crate::inspect::Checker::undo_in)
    /// and the image was changed.
    pub fn undo_record(&self) -> Option<&Path> {
        self.undo_record.as_deref()
    }
}
