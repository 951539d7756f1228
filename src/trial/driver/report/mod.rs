//! A driver's bug as shell commands: the lines of its report, and its script.

mod hints;
mod plain_commands;
mod reproduction;
mod script;

use super::select::Selection;
use crate::trial::shared::model::requirements::Requirements;
use crate::trial::shared::previous::SavedCase;
use crate::trial::shared::report::{Reporter, Reproduction, Script};
use crate::trial::shared::search::{Confirmed, Isolated};

impl Reporter for Selection {
    fn reproduction(&self, confirmed: &Confirmed) -> Reproduction {
        reproduction::of(&self.harness, confirmed)
    }

    fn script(&self, confirmed: &Confirmed, saved: &SavedCase) -> Script {
        script::of(self, confirmed, &saved.title)
    }

    fn hints(&self, isolated: &Isolated, requirements: &Requirements) -> Vec<String> {
        hints::hints(isolated, requirements)
    }
}
