//! The state of one run, and making one call in it.

use std::sync::Arc;

use super::harness::{Harness, RunPurpose};
use super::result::{Executed, RunResult};
use super::workarounds::{Waiver, Workarounds};
use crate::format::Call;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::image::oracle::{ImageSpace, ImageWatch, StartState};
use crate::trial::shared::kind::SystemKind;
use crate::trial::shared::model::condition::Context;
use crate::trial::shared::model::conditions_of;
use crate::trial::shared::model::limit::Dimension;
use crate::trial::shared::model::reply::{Answer, Listed, Reply};
use crate::trial::shared::model::symptom::Symptom;
use crate::trial::shared::model::{Model, Obstacle, expect};
use crate::trial::shared::system::{Doubts, Flow, Instance, StartMode, Stop};

pub struct Runner<'a> {
    pub harness: &'a Harness,
    pub purpose: RunPurpose,
    pub workarounds: &'a Workarounds,
    pub start: Arc<StartState>,
    pub instance: Box<dyn Instance + 'a>,
    pub mode: StartMode,
    pub watch: Option<Box<dyn ImageWatch + 'a>>,
    pub model: Model,
    pub executed: Vec<Executed>,
    /// The changes in `executed` whose whole effect has not been checked yet.
    pub unchecked: Vec<usize>,
    /// The changes since the last mount.
    pub unsaved: Vec<usize>,
    /// The query that the runner is making to check those changes.
    pub check: Option<Operation>,
    /// It is checking what a remount has kept.
    pub is_checking_remount: bool,
    /// What each [`Operation::FillAndEmpty`] has measured, and the entries and bytes in the model then.
    pub rooms: Vec<(u64, [u64; 2])>,
    pub doubts: Doubts,
    pub result: RunResult,
}

impl Runner<'_> {
    /// Whether the runner checks each change by asking the driver. With threads on, such a query
    /// could meet the race itself, and the change would be blamed.
    pub fn checks_by_queries(&self) -> bool {
        self.watch.is_none()
            && !self.mode.has_threads
            && !matches!(self.purpose, RunPurpose::Replay(_))
    }

    pub fn is_of_a_kernel(&self) -> bool {
        self.harness.requirements.kind == SystemKind::Kernel
    }

    pub fn context_of(
        &self,
        operation: &Operation,
        obstacle: Option<Obstacle>,
    ) -> (Context, ImageSpace) {
        let (model, requirements) = (&self.model, &self.harness.requirements);
        let placement = self.watch.as_ref().map(|watch| watch.placement(operation, model));
        let of_space = placement.map_or_else(
            || conditions_of::from_history(operation, model, requirements.block),
            |placement| placement.conditions,
        );
        let placement = placement.unwrap_or_default();
        let conditions = conditions_of::from_model(operation, model, requirements).union(of_space);
        let directory_blocks = placement.directory_blocks;
        (
            Context { call: operation.call(), obstacle, conditions, directory_blocks },
            placement.space,
        )
    }

    /// None for an operation that is not to be made.
    pub fn prepare(&self, operation: &Operation, index: Option<usize>) -> Option<Executed> {
        let operation = self.workarounds.adapt(&self.model.resolve(operation)?, &self.model)?;
        let mut expectation = expect(&operation, &self.model, &self.harness.requirements)?;
        let (context, space) = self.context_of(&operation, None);
        if space != ImageSpace::Enough
            || self.purpose == RunPurpose::Measure && operation.is_change()
        {
            let obstacle = (space == ImageSpace::TooLittle).then_some(Obstacle::DiskFull);
            expectation = expectation.or_refusal(obstacle);
        }
        let context = Context { obstacle: expectation.obstacle, ..context };
        let callbacks = Vec::new();
        let next =
            Executed { operation, context, expectation, was_refused: false, index, callbacks };
        (!self.avoids(&context)).then_some(next)
    }

    pub fn avoids(&self, context: &Context) -> bool {
        let triggers = match self.purpose {
            // What has been opened has to be closed.
            _ if context.call == Call::Close => return false,
            RunPurpose::EdgeCase => &self.workarounds.always_avoided,
            RunPurpose::Explore | RunPurpose::Measure => &self.workarounds.avoided,
            RunPurpose::Shrink | RunPurpose::Replay(_) => return false,
        };
        triggers.iter().any(|trigger| trigger.matches(context))
            || self.workarounds.absent.contains(&context.call)
    }

    /// The driver's reply, if it lives to give one.
    pub fn call(&mut self, operation: &Operation) -> Flow<Reply> {
        let is_known_to_hang = self.workarounds.hanging.contains(&operation.call());
        let patience = self.harness.system.timeout() / if is_known_to_hang { 10 } else { 1 };
        self.result.calls += 1;
        if self.purpose == RunPurpose::Shrink {
            self.result.log.push(operation.clone());
        }
        let mut reply = match self.instance.call(operation, &self.model, patience) {
            Err(Stop::Failed(death))
                if operation.is_huge() && self.may_die_of_a_huge_file(&death.symptom) =>
            {
                return Err(Stop::ModelLost);
            }
            reply => reply?,
        };
        let is_waived = operation.call() == Call::Close && self.workarounds.waives(Waiver::Closes);
        if is_waived {
            reply = Ok(Answer::Done);
        }
        if let Ok(Answer::Names(names)) = &mut reply {
            let existing = &self.harness.requirements.existing_names;
            let is_root = operation.path() == "/";
            // libfuse gives this name to a file that is removed before its close has arrived.
            names.retain(|Listed { name, .. }| !name.starts_with(b".fuse_hidden"));
            names.retain(|Listed { name, .. }| !is_root || !existing.contains(name));
        }
        if let Ok(answer) = &mut reply {
            self.workarounds.correct(operation, answer, &self.model);
        }
        Ok(reply)
    }

    /// A driver whose disk has no known end may really try to store such a file. It then meets the
    /// trial's limits on time and on file size, which is not its fault.
    fn may_die_of_a_huge_file(&self, symptom: &Symptom) -> bool {
        let requirements = &self.harness.requirements;
        requirements.handout.is_none()
            && requirements.reached(Dimension::Capacity).is_none()
            && matches!(symptom, Symptom::Hang | Symptom::ImageGrows)
    }

    /// Counts the unchecked changes as having gone well. A refusal says so only at an obstacle.
    ///
    /// A kernel that refuses a call may forget to end its transaction or to give up a lock. Only a
    /// later change shows that.
    pub fn credit_unchecked(&mut self) {
        let can_tell = |at: &usize| !self.is_of_a_kernel() || !self.executed[*at].was_refused;
        let end = self.unchecked.iter().rposition(can_tell).map_or(0, |last| last + 1);
        let checked = self.unchecked.drain(..end).map(|at| &self.executed[at]);
        let absent = &self.result.absent;
        let passed = checked.filter(|one| {
            !one.was_refused
                || one.context.obstacle.is_some() && !absent.contains(&one.context.call)
        });
        self.result.passes.extend(passed.map(|one| one.context));
    }
}
