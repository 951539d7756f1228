//! What a run leaves behind.

use std::sync::Arc;

use rustix::io::Errno;

use crate::finding::Code;
use crate::format::Call;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::host::snapshot::Snapshot;
use crate::trial::shared::image::oracle::StartState;
use crate::trial::shared::model::condition::{Condition, Conditions, Context};
use crate::trial::shared::model::reply::Reply;
use crate::trial::shared::model::symptom::{Discrepancy, NOT_IN_TIME, Symptom};
use crate::trial::shared::model::{Expectation, Model};

/// An operation that was made.
#[derive(Clone, Debug)]
pub struct Executed {
    pub operation: Operation,
    pub context: Context,
    pub expectation: Expectation,
    pub was_refused: bool,
    /// Its place in the case, unless the run added it.
    pub index: Option<usize>,
    /// What the driver's trace says of it. Kept only in a replay.
    pub callbacks: Vec<String>,
}

impl Executed {
    /// One that has to succeed, and of which nothing else is known.
    pub fn plain(operation: Operation) -> Self {
        Self {
            context: Context::new(operation.call(), None, Conditions::default()),
            operation,
            expectation: Expectation::SUCCESS,
            was_refused: false,
            index: None,
            callbacks: Vec::new(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Failure {
    pub fixture: Fixture,
    pub start: Arc<StartState>,
    /// There is at least one.
    pub executed: Vec<Executed>,
    /// The index of the operation that is blamed.
    pub blamed: usize,
    /// Its context, with [`Condition::ThenRemount`] if the failure showed only after a remount.
    pub context: Context,
    /// The earlier changes whose effect was not yet checked, and which may be the true cause.
    pub suspects: Vec<usize>,
    /// The query, added by the run, that showed the failure.
    pub check: Option<Operation>,
    pub discrepancy: Discrepancy,
    /// The tree as it should have been.
    pub model: Model,
    /// The findings that other bugs gave.
    pub overlooked: Vec<Code>,
    pub output: Vec<u8>,
}

impl Failure {
    /// One that was met outside a run. The last of its operations, of which it needs one, is blamed.
    pub fn plain(start: StartState, operations: Vec<Operation>, discrepancy: Discrepancy) -> Self {
        let executed: Vec<Executed> = operations.into_iter().map(Executed::plain).collect();
        let blamed = executed.len() - 1;
        Self {
            fixture: Fixture::default(),
            model: start.model.clone(),
            start: start.into(),
            context: executed[blamed].context,
            executed,
            blamed,
            suspects: Vec::new(),
            check: None,
            discrepancy,
            overlooked: Vec::new(),
            output: Vec::new(),
        }
    }

    pub fn case(&self) -> Case {
        Case::new(self.fixture.clone(), self.executed.iter().map(|one| one.operation.clone()))
    }

    pub fn blamed(&self) -> &Executed {
        &self.executed[self.blamed]
    }

    /// The tree before the operation with this index.
    pub fn model_before(&self, index: usize) -> Model {
        let mut model = self.start.model.clone();
        let done = self.executed[..index].iter().filter(|one| !one.was_refused);
        done.for_each(|one| model.apply(&one.operation));
        model
    }

    pub fn symptom(&self) -> &Symptom {
        &self.discrepancy.symptom
    }

    /// A race, a kill, a leak, many rounds and a real command each come in a case that is as small as it gets.
    pub fn needs_whole_case(&self) -> bool {
        let modes =
            [Condition::Threads, Condition::Killed, Condition::Repeated, Condition::ByCommand];
        *self.symptom() == Symptom::Leak
            || modes.iter().any(|one| self.context.conditions.has(*one))
    }

    pub fn is_race(&self) -> bool {
        self.executed.iter().any(|one| matches!(one.operation, Operation::Race(_)))
    }

    pub fn has_loop(&self) -> bool {
        self.executed.iter().any(|one| one.operation.is_loop())
    }

    pub fn is_of_start(&self) -> bool {
        *self.symptom() == Symptom::NoStart
    }

    /// A driver that does not mount has ended, or else hangs.
    pub fn may_hang(&self) -> bool {
        *self.symptom() == Symptom::Hang
            || self.is_of_start() && self.discrepancy.actual.starts_with(NOT_IN_TIME)
    }

    pub fn needs_remount(&self) -> bool {
        self.context.conditions.has(Condition::ThenRemount)
    }

    /// The call during which it showed.
    pub fn showing_call(&self) -> Call {
        let last = self.executed.last().map(|one| &one.operation);
        self.check.as_ref().or(last).map_or(Call::Stat, Operation::call)
    }

    /// The contexts of the blamed operation and of the suspects.
    pub fn contexts(&self) -> impl Iterator<Item = Context> {
        let of_suspect = |at: &usize| match self.executed[*at].context {
            context if self.needs_remount() => context.with(Condition::ThenRemount),
            context => context,
        };
        [self.context].into_iter().chain(self.suspects.iter().map(of_suspect))
    }
}

/// A failure that was met outside the search, which has yet to repeat it.
#[derive(Clone, Debug)]
pub struct SeenFailure {
    pub case: Case,
    /// The last operation, and what came of it.
    pub summary: String,
}

#[derive(Debug, Default)]
pub struct RunResult {
    pub failure: Option<Failure>,
    /// The operations of a run without a failure.
    pub executed: Vec<Executed>,
    /// The tree at the end of such a run.
    pub model: Model,
    /// Every operation, with the queries that the run added.
    pub log: Vec<Operation>,
    pub calls: u64,
    /// The calls that were seen to go well.
    pub passes: Vec<Context>,
    /// The changes that were refused, as they may be, though they met no known limit.
    pub refusals: Vec<(Context, Errno)>,
    /// A call for each answer that it is not implemented.
    pub absent: Vec<Call>,
    /// The reply to the last everyday command.
    pub last_reply: Option<Reply>,
    /// A change reached the image only at the unmount.
    pub wrote_late: bool,
    /// In a replay, the image before the chosen operation and at the end.
    pub images: [Snapshot; 2],
}
