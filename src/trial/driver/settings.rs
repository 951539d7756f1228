//! What the user has chosen for a trial.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use crate::format::{Call, Format};
use crate::trial::shared::model::feature::Feature;

pub const USUAL_SEQUENCES: u64 = 300;
pub const USUAL_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Debug)]
pub struct Settings {
    pub driver: PathBuf,
    pub arguments: Vec<OsString>,
    /// They are added to `arguments`, or else to the usual ones.
    pub extra_arguments: Vec<OsString>,
    /// None for a driver of any format.
    pub format: Option<Format>,
    pub has_chosen_format: bool,
    pub setup: Option<String>,
    pub input: Option<OsString>,
    pub calls: Option<Vec<Call>>,
    /// Those that not even an everyday command may make.
    pub unwanted_calls: Vec<Call>,
    /// Those that are switched on or off. The others have their defaults.
    pub features: BTreeMap<Feature, bool>,
    pub seed: u64,
    pub time: Option<Duration>,
    pub sequences: Option<u64>,
    pub timeout: Duration,
    /// The folder with the last run's reports.
    pub previous: Option<PathBuf>,
    pub is_stopped: Arc<AtomicBool>,
}

impl Settings {
    pub fn new(driver: PathBuf) -> Self {
        Self {
            driver,
            arguments: Vec::new(),
            extra_arguments: Vec::new(),
            format: Some(Format::USUAL),
            has_chosen_format: false,
            setup: None,
            input: None,
            calls: None,
            unwanted_calls: Vec::new(),
            features: BTreeMap::new(),
            seed: 1,
            time: None,
            sequences: None,
            timeout: USUAL_TIMEOUT,
            previous: None,
            is_stopped: Arc::default(),
        }
    }

    fn assigned_calls(&self) -> Vec<Call> {
        self.format.map_or(Call::all().collect(), |format| format.course().calls.to_vec())
    }

    pub fn calls(&self) -> Vec<Call> {
        let chosen = self.calls.clone().unwrap_or_else(|| self.assigned_calls());
        Call::all()
            .filter(|call| chosen.contains(call) && !self.unwanted_calls.contains(call))
            .collect()
    }

    /// Whether an everyday command may make a call that is not among [`Self::calls`]. A user who
    /// has left out part of the assignment wants no more than was chosen.
    pub fn allows_unassigned(&self, call: Call) -> bool {
        let chosen = self.calls();
        !self.unwanted_calls.contains(&call)
            && self.assigned_calls().iter().all(|own| chosen.contains(own))
    }

    /// Every feature is on, unless it is switched off or is `off_by_default`.
    pub fn features(&self, off_by_default: &[Feature]) -> Vec<Feature> {
        let is_on = |feature: &Feature| {
            self.features.get(feature).copied().unwrap_or(!off_by_default.contains(feature))
        };
        Feature::all().filter(is_on).collect()
    }
}
