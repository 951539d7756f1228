//! A driver as a system under test.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rustix::io::Errno;

use super::debug::DriverDebugger;
use super::mount::instance::{DriverInstance, Launcher};
use super::shell;
use crate::error::Result;
use crate::format::{Call, Format};
use crate::trial::shared::case::Case;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::host::snapshot::Snapshot;
use crate::trial::shared::image::oracle::StartState;
use crate::trial::shared::model::Model;
use crate::trial::shared::model::errno::errno_words;
use crate::trial::shared::model::reply::Reply;
use crate::trial::shared::model::symptom::{Discrepancy, Symptom};
use crate::trial::shared::runner::{Executed, Failure};
use crate::trial::shared::system::{
    Debugger, Doubts, Flow, Instance, StartMode, SystemUnderTest, unless,
};

impl SystemUnderTest for Launcher {
    fn instance<'a>(
        &'a self,
        start: &StartState,
        mode: StartMode,
    ) -> Result<Box<dyn Instance + 'a>> {
        let files = match &start.files_for_our_mount {
            Some(files) if self.own_format.is_some() => files,
            _ => &start.files,
        };
        Ok(Box::new(DriverInstance::new(self, files, mode)?))
    }

    fn image_name(&self) -> &'static str {
        self.command.image_name
    }

    fn timeout(&self) -> Duration {
        self.timeout
    }

    fn is_stopped(&self) -> bool {
        self.is_stopped.load(SeqCst)
    }

    fn cost(&self, case: &Case) -> u64 {
        case.cost()
    }

    fn spell(&self, operation: &Operation, symptom: Option<&Symptom>) -> String {
        shell::command(operation, symptom)
    }

    fn debug<'a>(&'a self, failure: &'a Failure, blamed: usize) -> Result<Box<dyn Debugger + 'a>> {
        Ok(Box::new(DriverDebugger::start(self, failure, blamed)?))
    }

    fn can_trace(&self) -> bool {
        self.can_trace
    }

    /// It is chalkfs's own filesystem, unless the driver is that too: its own bugs must not pass for
    /// right answers.
    fn reference(&self, format: Format) -> Option<Arc<dyn SystemUnderTest>> {
        let own = Self { own_format: Some(format), can_trace: false, ..self.clone() };
        (!self.command.is_ours).then(|| Arc::new(own) as _)
    }
}

impl Instance for DriverInstance<'_> {
    fn start(&mut self) -> Flow {
        unless(self.mount()?)
    }

    fn stop(&mut self) -> Flow {
        self.unmount();
        Ok(())
    }

    fn kill(&mut self) -> Vec<u8> {
        DriverInstance::kill(self);
        std::mem::take(&mut self.output)
    }

    fn call(&mut self, operation: &Operation, model: &Model, patience: Duration) -> Flow<Reply> {
        Ok(DriverInstance::call(self, operation, model, patience)?)
    }

    fn folder(&self) -> &Path {
        DriverInstance::folder(self)
    }

    fn image(&self) -> Snapshot {
        DriverInstance::image(self)
    }

    fn inner_calls(&self, last: &Executed, symptom: Option<&Symptom>) -> Vec<String> {
        let was_refused = last.was_refused && !matches!(symptom, Some(Symptom::FalseSuccess(_)));
        self.trace.describe(last.context.call, last.operation.path(), was_refused)
    }

    /// Some errors come from libfuse or the kernel, and mean that the callback's result was
    /// impossible. A driver may also return the same errnos itself, which only its trace shows.
    fn false_reply(
        &self,
        operation: &Operation,
        errno: Errno,
        number: u64,
        doubts: &mut Doubts,
    ) -> Option<Discrepancy> {
        let is_new_name = operation.adds_name();
        let reason = match (errno, operation) {
            (Errno::RANGE, _) => "the callback returned no negative errno",
            (Errno::NOENT, _) if is_new_name => {
                "the callback returned 0, but the name is not there"
            }
            (Errno::IO, _) if is_new_name => "the callback returned 0, but the type is wrong",
            (Errno::IO, Operation::Write { .. }) => {
                "the callback returned 0, or more than it was given"
            }
            (Errno::IO, Operation::Read { .. } | Operation::Race(_)) => {
                "the callback returned more than it was asked for"
            }
            _ => return None,
        };
        let trace = &self.trace;
        let spare_getattrs = if is_new_name { trace.spare_getattrs(operation.path()) } else { 0 };
        let symptom = if !self.launcher.can_trace {
            (errno == Errno::RANGE).then_some(Symptom::BadReturnValue(None))
        } else if !self.mode.is_traced {
            doubts.insert(number, spare_getattrs);
            None
        } else if errno == Errno::RANGE {
            trace.bad_error_value().map(Symptom::BadReturnValue)
        } else {
            let has_succeeded = if is_new_name {
                doubts.get(&number).is_some_and(|own| spare_getattrs > *own)
                    && trace.has_succeeded("OPEN") != Some(false)
            } else {
                let opcode = if operation.call() == Call::Write { "WRITE" } else { "READ" };
                trace.has_succeeded(opcode) == Some(true)
            };
            has_succeeded.then_some(Symptom::FalseSuccess(errno))
        };
        let actual = format!("{}: {reason}", errno_words(errno));
        let expected = match operation {
            Operation::Write { .. } => "the number of bytes written, or a negative errno",
            Operation::Read { .. } => "the number of bytes read, or a negative errno",
            _ if operation.adds_name() => "0 and the new entry, or a negative errno",
            _ => "0, or a negative errno",
        };
        symptom.map(|symptom| Discrepancy::new(symptom, expected, actual))
    }
}
