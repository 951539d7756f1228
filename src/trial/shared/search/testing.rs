//! Failures for the unit tests of the search.

use super::isolate::Isolated;
use crate::format::Call;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::model::condition::{Condition, Conditions, Context};
use crate::trial::shared::model::symptom::{Discrepancy, Symptom};
use crate::trial::shared::model::{Expectation, Obstacle};
use crate::trial::shared::runner::{Executed, Failure};

pub fn context(call: Call, obstacle: Option<Obstacle>, conditions: &[Condition]) -> Context {
    Context::new(call, obstacle, Conditions::of(conditions.iter().copied()))
}

pub fn executed(context: Context) -> Executed {
    Executed {
        operation: Operation::Create("/f".into()),
        context,
        expectation: Expectation::SUCCESS,
        was_refused: false,
        index: None,
        callbacks: Vec::new(),
    }
}

pub fn failure(
    call: Call,
    obstacle: Option<Obstacle>,
    conditions: &[Condition],
    symptom: Symptom,
) -> Failure {
    let context = context(call, obstacle, conditions);
    let operations = vec![Operation::Create("/f".into())];
    let plain = Failure::plain(Default::default(), operations, Discrepancy::new(symptom, "", ""));
    Failure { executed: vec![executed(context)], context, ..plain }
}

/// With all of its conditions named.
pub fn isolated(
    call: Call,
    obstacle: Option<Obstacle>,
    conditions: &[Condition],
    symptom: Symptom,
) -> Isolated {
    let isolated = Isolated::new(failure(call, obstacle, conditions, symptom), &[], &[]);
    Isolated { named: isolated.needed, ..isolated }
}
