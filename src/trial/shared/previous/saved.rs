//! What is kept of a run for the next one.

use serde::{Deserialize, Serialize};

use crate::trial::shared::case::Case;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::model::limit::Dimension;
use crate::trial::shared::runner::Workarounds;
use crate::trial::shared::search::Facts;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SavedCase {
    pub title: String,
    pub case: Case,
    pub blamed: usize,
    pub is_flaky: bool,
    pub workarounds: Workarounds,
    /// The failures that were taken for this bug. They are only written, to explain a merge.
    #[serde(skip_deserializing)]
    pub failures: Vec<Facts>,
}

/// A limit at which that run allowed a refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SavedLimit {
    pub dimension: Dimension,
    pub value: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SavedCases {
    pub limits: Vec<SavedLimit>,
    pub image_limit: Option<(String, u64)>,
    pub cases: Vec<SavedCase>,
    /// The options of that run. Earlier releases did not keep them.
    #[serde(default)]
    pub invocation: Option<serde_json::Value>,
}

impl SavedCase {
    pub fn is_direct(&self) -> bool {
        self.case.operations.iter().any(Operation::is_direct)
    }
}
