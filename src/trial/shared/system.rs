//! The system under test: a FUSE driver, or a kernel. This is all that a run and the search know of it.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;

use super::case::Case;
use super::case::operation::Operation;
use super::evidence::{Evidence, Frame};
use super::host::snapshot::Snapshot;
use super::image::oracle::{Oracle, StartState};
use super::model::Model;
use super::model::reply::Reply;
use super::model::symptom::{Discrepancy, Symptom};
use super::runner::{Executed, Failure};
use crate::error::{Error, Result};
use crate::format::Format;

pub trait SystemUnderTest: Send + Sync {
    /// A copy of it for one run, which has not been started yet.
    fn instance<'a>(
        &'a self,
        start: &StartState,
        mode: StartMode,
    ) -> Result<Box<dyn Instance + 'a>>;

    /// The name of the image in an instance's folder.
    fn image_name(&self) -> &'static str;

    /// A call that takes longer hangs.
    fn timeout(&self) -> Duration;

    /// The user has asked the trial to end.
    fn is_stopped(&self) -> bool;

    /// What a run of the case takes from a budget.
    fn cost(&self, case: &Case) -> u64;

    /// An operation as the user would write it, with the `symptom` that it has to show.
    fn spell(&self, operation: &Operation, symptom: Option<&Symptom>) -> String;

    /// Begins to look for the lines behind a failure. `blamed` is an index in it.
    fn debug<'a>(&'a self, failure: &'a Failure, blamed: usize) -> Result<Box<dyn Debugger + 'a>>;

    /// Whether [`StartMode::is_traced`] has an effect.
    fn can_trace(&self) -> bool {
        false
    }

    /// A system that is known to be correct, and serves images of this format.
    fn reference(&self, _format: Format) -> Option<Arc<dyn SystemUnderTest>> {
        None
    }
}

/// One copy of the system, with an image of its own.
pub trait Instance {
    /// Mounts, or boots.
    fn start(&mut self) -> Flow;

    /// Lets it save what it holds, and ends it.
    fn stop(&mut self) -> Flow;

    /// Ends it at once. Returns the last of what it has printed.
    fn kill(&mut self) -> Vec<u8>;

    /// The reply, if it lives to give one.
    fn call(&mut self, operation: &Operation, model: &Model, patience: Duration) -> Flow<Reply>;

    fn folder(&self) -> &Path;

    /// The image as it is now.
    fn image(&self) -> Snapshot;

    /// What the last operation came down to: a driver's callbacks, or a kernel's system calls.
    fn inner_calls(&self, last: &Executed, symptom: Option<&Symptom>) -> Vec<String>;

    /// What is wrong, if the last operation's errno is not one that the system itself can have given.
    /// `number` counts the calls of the run.
    fn false_reply(
        &self,
        _operation: &Operation,
        _errno: Errno,
        _number: u64,
        _doubts: &mut Doubts,
    ) -> Option<Discrepancy> {
        None
    }
}

/// The search for the lines behind one failure.
pub trait Debugger {
    /// Where the system dies or hangs.
    fn frames(&self) -> &[Frame];

    /// What would give more of those frames.
    fn advice_on_death(&mut self) -> Option<String>;

    /// The line of a crash. Two crashes at one line are one bug.
    fn crash_line(&self) -> Option<String>;

    /// Finds all the rest. `images` are from before the blamed operation and from the end.
    fn finish(
        self: Box<Self>,
        oracle: Option<&dyn Oracle>,
        images: &[Snapshot; 2],
    ) -> Result<Evidence>;
}

/// The ways in which one run differs from the usual.
#[derive(Clone, Copy, Debug, Default)]
pub struct StartMode {
    pub has_threads: bool,
    /// libfuse prints each callback.
    pub is_traced: bool,
    /// A crash comes with the names of its functions, which takes time.
    pub wants_symbols: bool,
}

/// The refusals of a run without a trace that only a trace can judge, each by the number of its call.
/// The value is what [`Instance::false_reply`] wants to know of it in the traced run.
pub type Doubts = BTreeMap<u64, i64>;

/// Why a run ends early.
pub enum Stop {
    Failed(Discrepancy),
    /// What the system did is allowed, but the model cannot follow it.
    ModelLost,
    Host(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Host(error)
    }
}

impl From<Discrepancy> for Stop {
    fn from(discrepancy: Discrepancy) -> Self {
        Self::Failed(discrepancy)
    }
}

pub type Flow<T = ()> = std::result::Result<T, Stop>;

pub fn unless(discrepancy: Option<Discrepancy>) -> Flow {
    discrepancy.map_or(Ok(()), |discrepancy| Err(discrepancy.into()))
}
