//! A sample image with its survey, for unit tests of the checker.

use super::sample::{self, Disk};
use crate::check::{NodeIx, SurveyedNode};
use crate::device::Device;
use crate::inspect::Inspector;

pub struct InspectedImage(pub Inspector, Disk);

impl InspectedImage {
    pub fn new(format: &str) -> Self {
        let disk = sample::sample(format.parse().unwrap());
        Self(sample::inspect(&disk).unwrap(), disk)
    }

    pub fn with(self, offset: u64, bytes: &[u8]) -> Self {
        self.1.write_at(offset, bytes).unwrap();
        Self(sample::inspect(&self.1).unwrap(), self.1)
    }

    pub fn index(&self, path: &str) -> NodeIx {
        self.0.node(path.as_bytes()).unwrap()
    }

    pub fn node(&self, path: &str) -> &SurveyedNode {
        &self.0.survey[self.index(path)]
    }
}
