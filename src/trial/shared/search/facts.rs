//! What is known of a shrunk failure, apart from its names and numbers. Its keys follow from this.

use serde::{Deserialize, Serialize};

use super::isolate::Isolated;
use crate::format::Call;
use crate::trial::shared::by_name;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::evidence::output::crash_site;
use crate::trial::shared::model::condition::Condition::{self, *};
use crate::trial::shared::model::condition::{Conditions, Context};
use crate::trial::shared::model::symptom::{Mismatch, Symptom};
use crate::trial::shared::runner::{Executed, Trigger};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Facts {
    pub context: Context,
    pub symptom: Symptom,
    /// The call during which it showed.
    #[serde(with = "by_name")]
    pub showing_call: Call,
    /// As in [`Isolated`].
    pub named: Conditions,
    pub main_condition: Option<Condition>,
    /// Only if it has always led to a failure that hides or spoils what comes after.
    pub trigger: Option<Trigger>,
    /// The contexts of all its operations, with only their unusual conditions.
    pub history: Vec<Context>,
    pub crash_site: Option<String>,
    /// Something that the call did not name was changed, or has crashed the driver.
    pub harms_others: bool,
    /// The calls that moved many bytes of another file before. Shrinking has kept them, so they matter.
    #[serde(with = "by_name")]
    pub earlier_long_calls: Vec<Call>,
    /// As in [`Isolated`].
    #[serde(default)]
    pub is_of_cleanup: bool,
}

impl Facts {
    pub fn of(isolated: &Isolated, trigger: Option<Trigger>) -> Self {
        let failure = &isolated.failure;
        let blamed = &failure.blamed().operation;
        let mut history = Vec::new();
        for Executed { context, .. } in &failure.executed {
            let context = Context {
                conditions: context.conditions.filter(Condition::is_unusual),
                ..*context
            };
            if !history.contains(&context) {
                history.push(context);
            }
        }
        let is_long_elsewhere = |one: &&Executed| {
            let is_long =
                one.context.conditions.has(OverPage) || one.context.conditions.has(ManyBlocks);
            is_long && (one.operation.path() != blamed.path() || blamed.call() == Call::Stat)
        };
        let long = failure.executed[..failure.blamed].iter().filter(is_long_elsewhere);
        let mut earlier_long_calls: Vec<Call> = long.map(|one| one.context.call).collect();
        earlier_long_calls.dedup();
        let is_of_other = |query: &Operation| query.path() != blamed.path();
        Self {
            context: failure.context,
            symptom: failure.symptom().clone(),
            showing_call: failure.showing_call(),
            named: isolated.named,
            main_condition: main_condition(isolated),
            trigger,
            history,
            crash_site: isolated.crash_line.clone().or_else(|| crash_site(&failure.output)),
            harms_others: *failure.symptom() == Symptom::OtherFileChanged
                || matches!(failure.symptom(), Symptom::Crash(..))
                    && failure.check.as_ref().is_some_and(is_of_other),
            earlier_long_calls,
            is_of_cleanup: isolated.is_of_cleanup,
        }
    }
}

/// The rarest of its unusual conditions. The traces that a removal leaves count as one, and count
/// even if unnamed: shrinking would have taken out a removal that is not needed.
fn main_condition(isolated: &Isolated) -> Option<Condition> {
    let of_removal =
        Conditions::of([WasShrunk, FreedBlocks, AfterFreeSlot, ReusedName, AfterRemoval]);
    let unusual = isolated.named.filter(|one| {
        one.is_unusual() && !one.is_mode() && ![InTurns, BehindFreeSlot].contains(&one)
    });
    let follows_removal = !isolated.needed.intersection(of_removal).is_empty();
    unusual.without(of_removal).iter().next().or(follows_removal.then_some(AfterRemoval))
}

/// Calls that a driver is likely to serve with the same code.
pub fn family(call: Call) -> Call {
    match call {
        Call::Mkdir | Call::Symlink | Call::Link | Call::Rename => Call::Create,
        Call::Truncate => Call::Write,
        Call::Rmdir => Call::Unlink,
        Call::Readdir => Call::Stat,
        other => other,
    }
}

/// For a trigger that any call can meet, an earlier operation counts too: an overrun may show only
/// in a later, innocent call. But a block that was not cleared is a bug of its own.
pub fn is_spoiled_by(
    trigger: &Trigger,
    symptom: &Symptom,
    mut contexts: impl Iterator<Item = Context>,
) -> bool {
    let is_uncleared = symptom.mismatch() == Some(Mismatch::OldBytes);
    !(is_uncleared && trigger.conditions.has(FreedBlocks))
        && contexts.any(|context| trigger.matches(&context))
}
