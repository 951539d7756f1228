//! Running a few calls in a kernel of which little is known yet, and looking at the image afterwards.

use std::sync::Arc;

use crate::error::Result;
use crate::format::{Format, InodePointers};
use crate::inspect::Inspector;
use crate::trial::kernel::build::built::Kernel;
use crate::trial::kernel::oracle::KernelOracle;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::host::snapshot::Snapshot;
use crate::trial::shared::image::contents::inspect_snapshot;
use crate::trial::shared::image::oracle::{Oracle, StartState};
use crate::trial::shared::model::requirements::Requirements;
use crate::trial::shared::runner::{Harness, RunPurpose, RunResult, Workarounds, run};

pub struct Prober {
    pub kernel: Kernel,
    pub requirements: Requirements,
    /// The tree's image after its first boot.
    pub empty: Arc<StartState>,
    /// What has been found, and limits the trial.
    pub notes: Vec<String>,
}

pub fn format_of(pointers: InodePointers) -> Result<Format> {
    format!("xv6:{}", pointers.variant()).parse()
}

impl Prober {
    /// It has no oracle.
    pub fn harness(&self, empty: Arc<StartState>) -> Harness<Kernel> {
        let (system, requirements) = (self.kernel.clone().into(), self.requirements.clone());
        Harness { system, requirements, oracle: None, empty }
    }

    pub fn empty_image(&self) -> Snapshot {
        self.empty.files.files().next().map(|(_, image)| image.clone()).unwrap_or_default()
    }

    /// The result has the images from before the call with the index `keep`, and from the end.
    pub fn attempt(
        &self,
        start: Arc<StartState>,
        calls: Vec<Operation>,
        keep: usize,
    ) -> Result<RunResult> {
        let harness = self.harness(start).general();
        run(&harness, &Case::of(calls), RunPurpose::Replay(keep), &Workarounds::default(), false)
    }

    /// None if the fixture does not fit.
    pub fn start_with(
        &self,
        fixture: &Fixture,
        pointers: InodePointers,
    ) -> Result<Option<Arc<StartState>>> {
        let (layout, scratch) = (format_of(pointers)?, &self.kernel.built.scratch);
        KernelOracle::new(layout, pointers.block_size(), self.empty.clone(), scratch)
            .start_state(fixture)
    }

    pub fn inspect(&self, image: &Snapshot, pointers: InodePointers) -> Result<Option<Inspector>> {
        inspect_snapshot(image, format_of(pointers)?, &self.kernel.built.scratch)
    }
}
