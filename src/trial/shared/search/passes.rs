//! The calls that have gone well. They show what a bug does not depend on.

use std::collections::BTreeMap;

use foldhash::HashSet;

use crate::format::Call;
use crate::trial::shared::model::condition::{Condition, Context};
use crate::trial::shared::runner::Trigger;

#[derive(Default)]
pub struct Passes(BTreeMap<Call, HashSet<Context>>);

impl Passes {
    pub fn add(&mut self, context: Context) {
        self.0.entry(context.call).or_default().insert(context);
    }

    pub fn of(&self, call: Call) -> impl Iterator<Item = &Context> {
        self.0.get(&call).into_iter().flatten()
    }

    pub fn has_worked(&self, call: Call) -> bool {
        // The kernel answers a read of an empty file by itself.
        let is_trivial =
            |pass: &Context| call == Call::Read && !pass.conditions.has(Condition::HasContent);
        self.of(call).any(|pass| pass.obstacle.is_none() && !is_trivial(pass))
    }

    /// Whether a call that the trigger matches has gone well.
    pub fn refute(&self, trigger: &Trigger) -> bool {
        trigger.call.is_some_and(|call| self.of(call).any(|pass| trigger.matches(pass)))
    }
}
