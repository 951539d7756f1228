//! What has become of a bug since the last run.

use std::fmt;

use crate::trial::shared::runner::Failure;

/// Whether a bug of the last run still shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PreviousStatus {
    /// Its calls now go well.
    Fixed,
    /// They go wrong as they did.
    StillThere,
    /// They could not all be made: an earlier one goes wrong, or one is left out or not implemented.
    Unknown,
}

impl PreviousStatus {
    /// `fixed`, `still-there` or `unknown`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Fixed => "fixed",
            Self::StillThere => "still-there",
            Self::Unknown => "unknown",
        }
    }
}

/// A bug that the last run reported. It displays as one line.
#[derive(Clone, Debug)]
pub struct PreviousBug {
    pub(super) title: String,
    pub(super) status: PreviousStatus,
    /// How its calls go wrong now.
    pub(in crate::trial) failure: Option<Failure>,
}

impl PreviousBug {
    /// Its title in that run.
    pub fn title(&self) -> &str {
        &self.title
    }

    /// Whether it still shows.
    pub fn status(&self) -> PreviousStatus {
        self.status
    }

    /// What its calls give now, if they go wrong.
    pub fn actual(&self) -> Option<&str> {
        self.failure.as_ref().map(|failure| &failure.discrepancy.actual[..])
    }
}

impl fmt::Display for PreviousBug {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let status = match self.status {
            PreviousStatus::Fixed => "fixed",
            PreviousStatus::StillThere => "still there",
            PreviousStatus::Unknown => "could not be tried",
        };
        write!(out, "{status}: {}", self.title)
    }
}
