//! A kernel as a system under test.

use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::build::built::Kernel;
use super::build::qemu::IMAGE_NAME;
use super::c_lines::{self, Circumstances};
use super::machine::instance::KernelInstance;
use super::machine::seek::FEWEST_BLOCKS;
use crate::error::Result;
use crate::format::Call;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::evidence::{Evidence, Frame};
use crate::trial::shared::host::snapshot::Snapshot;
use crate::trial::shared::image::oracle::{Oracle, StartState};
use crate::trial::shared::model::Model;
use crate::trial::shared::model::reply::Reply;
use crate::trial::shared::model::symptom::Symptom;
use crate::trial::shared::runner::{Executed, Failure};
use crate::trial::shared::system::{Debugger, Flow, Instance, StartMode, SystemUnderTest};

/// In the units of a budget. One of them is about the time that it takes to read a block.
const COST_OF_A_BOOT: u64 = 2000;
const COST_OF_AN_OPERATION: u64 = 20;
const USUAL_BLOCK: u64 = 1024;
/// A kernel frees a whole file in one silent call. This is five times what that takes for each block.
const TIME_TO_FREE_A_BLOCK: Duration = Duration::from_micros(500);

impl Kernel {
    pub fn circumstances<'a>(&'a self, operation: &Operation, model: &Model) -> Circumstances<'a> {
        let names = &self.built.names;
        Circumstances {
            symlink_call: names.symlink.as_deref().unwrap_or("symlink"),
            swaps_symlink_arguments: self.swaps_symlink_arguments,
            sync_call: names.sync.as_deref(),
            kind: model.kind(operation.path()),
            size: model.size(operation.path()),
        }
    }
}

impl SystemUnderTest for Kernel {
    fn instance<'a>(
        &'a self,
        start: &StartState,
        mode: StartMode,
    ) -> Result<Box<dyn Instance + 'a>> {
        Ok(Box::new(KernelInstance::new(self, start, mode)?))
    }

    fn image_name(&self) -> &'static str {
        IMAGE_NAME
    }

    fn timeout(&self) -> Duration {
        self.built.timeout
    }

    fn is_stopped(&self) -> bool {
        self.built.is_stopped.load(SeqCst)
    }

    fn cost(&self, case: &Case) -> u64 {
        let of_operation = |operation: &Operation| {
            let of_skip = match c_lines::offset_of(operation) / USUAL_BLOCK {
                blocks @ FEWEST_BLOCKS.. => COST_OF_A_BOOT + blocks / 8,
                blocks => blocks,
            };
            of_skip
                + match operation {
                    Operation::Remount => COST_OF_A_BOOT,
                    Operation::Write { data, .. } => {
                        COST_OF_AN_OPERATION + 6 * data.len / USUAL_BLOCK
                    }
                    _ => COST_OF_AN_OPERATION,
                }
        };
        let prepared: u64 = case.fixture.present().filter_map(|item| Some(item.content?.len)).sum();
        COST_OF_A_BOOT
            + prepared / USUAL_BLOCK / 8
            + case.operations.iter().map(of_operation).sum::<u64>()
    }

    fn spell(&self, operation: &Operation, _: Option<&Symptom>) -> String {
        c_lines::line(operation, self.circumstances(operation, &Model::default()))
    }

    fn debug<'a>(&'a self, failure: &'a Failure, blamed: usize) -> Result<Box<dyn Debugger + 'a>> {
        Ok(Box::new(KernelDebugger { failure, blamed }))
    }
}

impl Instance for KernelInstance<'_> {
    fn start(&mut self) -> Flow {
        self.boot().map(drop)
    }

    fn stop(&mut self) -> Flow {
        self.shut_down()
    }

    fn kill(&mut self) -> Vec<u8> {
        self.power_off();
        std::mem::take(&mut self.output)
    }

    fn call(&mut self, operation: &Operation, model: &Model, patience: Duration) -> Flow<Reply> {
        let may_free = matches!(operation.call(), Call::Unlink | Call::Truncate);
        let freed = if may_free { model.size(operation.path()) / USUAL_BLOCK } else { 0 };
        self.patience = patience + TIME_TO_FREE_A_BLOCK * freed as u32;
        if self.needs_reboot || self.console.is_none() {
            self.shut_down()?;
            self.boot()?;
        }
        self.returned.clear();
        self.perform(operation, model)
    }

    fn folder(&self) -> &Path {
        KernelInstance::folder(self)
    }

    fn image(&self) -> Snapshot {
        Snapshot::take(&self.image_path()).unwrap_or_default()
    }

    fn inner_calls(&self, _: &Executed, _: Option<&Symptom>) -> Vec<String> {
        self.returned.clone()
    }
}

/// The replay has all that there is to know, so no other run is made.
struct KernelDebugger<'a> {
    failure: &'a Failure,
    blamed: usize,
}

impl Debugger for KernelDebugger<'_> {
    fn frames(&self) -> &[Frame] {
        &self.failure.discrepancy.stack
    }

    fn advice_on_death(&mut self) -> Option<String> {
        let lacks_lines = self.frames().first().is_some_and(|frame| frame.line().is_none());
        lacks_lines.then(|| "To see lines, build the kernel with -ggdb.".into())
    }

    /// Most panics are in stock code that many functions call, so the caller counts too.
    fn crash_line(&self) -> Option<String> {
        let frames: Vec<String> = self.frames().iter().take(2).map(Frame::to_string).collect();
        let is_crash = matches!(self.failure.symptom(), Symptom::Crash(..));
        (is_crash && !frames.is_empty()).then(|| frames.join(", "))
    }

    fn finish(mut self: Box<Self>, _: Option<&dyn Oracle>, _: &[Snapshot; 2]) -> Result<Evidence> {
        let executed = self.failure.executed.iter().enumerate();
        let last = self.failure.executed.len() - 1;
        let shown = executed.filter(|(at, _)| [self.blamed, last].contains(at));
        Ok(Evidence {
            callbacks: shown.flat_map(|(_, one)| one.callbacks.clone()).collect(),
            frames: self.frames().into(),
            advice: self.advice_on_death(),
            ..Evidence::default()
        })
    }
}
