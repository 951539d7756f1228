//! What a trial has learned that is no bug, in sentences.

use std::collections::BTreeSet;

use rustix::io::Errno;

use super::everyday::EverydayCommand;
use super::subject::Subject;
use crate::format::Call;
use crate::text::count;
use crate::trial::shared::model::condition::Condition::*;
use crate::trial::shared::model::condition::{Conditions, Context};
use crate::trial::shared::model::errno::errno_name;
use crate::trial::shared::model::feature::Feature;
use crate::trial::shared::model::limit::{Beyond, Limit};
use crate::trial::shared::model::requirements::Absence;
use crate::trial::shared::model::symptom::Symptom;
use crate::trial::shared::previous::{PreviousBug, SavedCases};
use crate::trial::shared::runner::{Waiver, Workarounds};
use crate::trial::shared::search::Search;

const MOST_REFUSALS: usize = 8;

/// Whether a trial did all that it set out to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Completeness {
    Complete,
    /// The clock ended the random search after `done` sequences.
    OutOfTime {
        done: u64,
        wanted: u64,
    },
    Interrupted {
        has_edge_cases: bool,
    },
}

/// All that the phases of a trial leave behind.
pub struct Findings {
    pub subject: Subject,
    pub search: Search,
    pub asked: Vec<Call>,
    /// With those that later cases went past.
    pub limits: Vec<Limit>,
    pub everyday: Vec<EverydayCommand>,
    pub saved: SavedCases,
    pub previous: Vec<PreviousBug>,
    pub completeness: Completeness,
}

pub fn list(calls: &[Call]) -> String {
    calls.iter().map(|call| call.name()).collect::<Vec<_>>().join(", ")
}

impl Findings {
    fn has_worked(&self, call: Call) -> bool {
        self.search.known.passes.has_worked(call)
    }

    pub fn not_implemented(&self) -> Vec<Call> {
        let is_absent = |call: &Call| {
            self.subject.harness.requirements.absence(*call).is_some()
                || self.search.known.absent.contains_key(call) && !self.has_worked(*call)
        };
        self.asked.iter().copied().filter(is_absent).collect()
    }

    /// The calls that were asked for, and that lose what they are given without an error.
    pub fn silent_stubs(&self) -> Vec<Call> {
        let requirements = &self.subject.harness.requirements;
        let is_silent = |call: &Call| {
            requirements.absence(*call) == Some(Absence::NoEffect)
                && matches!(call, Call::Truncate | Call::Unlink | Call::Rmdir | Call::Rename)
        };
        self.asked.iter().copied().filter(is_silent).collect()
    }

    /// The calls that were never seen to work or to fail.
    pub fn untried(&self) -> Vec<Call> {
        let absent = self.not_implemented();
        let bugs = &self.search.known.bugs;
        let has_bug = |call| bugs.iter().any(|bug| bug.main.isolated.failure.context.call == call);
        let is_untried =
            |call: &Call| !self.has_worked(*call) && !absent.contains(call) && !has_bug(*call);
        self.asked.iter().copied().filter(is_untried).collect()
    }

    /// The kinds of change that were refused within the limits.
    fn refusals(&self) -> Vec<String> {
        let kinds =
            Conditions::of([Huge, NotAscii, OddName, Hole, Binary, Replaces, Across, OfDirectory]);
        let describe = |Context { call, conditions, .. }: &Context, errno| {
            let kind = conditions.intersection(kinds).iter().next();
            let is_nonzero = *call == Call::Truncate && !conditions.has(ToEmpty);
            let kind = match kind {
                Some(kind) => kind.wording(None).to_string(),
                None if is_nonzero => "to a size other than 0".into(),
                None => "in some cases".into(),
            };
            format!("{call} {kind} ({})", errno_name(errno))
        };
        // An exception in a callback gives one errno, whichever call meets it.
        let is_of_a_bug = |errno| {
            let mut symptoms =
                self.search.known.failures().map(|known| known.isolated.failure.symptom());
            symptoms.any(|symptom| *symptom == Symptom::Refused(errno))
        };
        let clean =
            self.search.refusals.iter().filter(|(context, errno)| {
                self.asked.contains(&context.call) && !is_of_a_bug(*errno)
            });
        let all = clean.map(|(context, errno)| describe(context, *errno));
        all.collect::<BTreeSet<_>>().into_iter().take(MOST_REFUSALS).collect()
    }

    pub fn notes(&self) -> Vec<String> {
        let known = &self.search.known;
        let harness = &self.subject.harness;
        let absent =
            harness.requirements.absent.iter().filter(|(call, _)| self.asked.contains(call));
        let stubs = absent.filter_map(|(call, absence)| {
            let reason = match absence {
                // The kernel turns ENOSYS from link into another errno.
                _ if *call == Call::Link => return None,
                Absence::Refuses(Errno::NOSYS) => return None,
                Absence::Refuses(errno) => format!("it gives {}", errno_name(*errno)),
                Absence::NoEffect => "it succeeds and changes nothing".into(),
            };
            Some(format!("{call} counts as not implemented, as {reason}."))
        });
        let partly: Vec<Call> = self
            .asked
            .iter()
            .copied()
            .filter(|call| known.absent.contains_key(call) && self.has_worked(*call))
            .collect();
        let untried = self.untried();
        let refusals =
            if harness.requirements.handout.is_none() { self.refusals() } else { Vec::new() };
        let Workarounds { mut waivers, waived_past, .. } = known.workarounds();
        waivers.extend(waived_past.keys());
        let waived = waivers.into_iter().map(|waiver| match waiver {
            Waiver::RemovedNames => "removed names",
            Waiver::Sizes => "file sizes",
            Waiver::Listings => "listings",
            Waiver::Contents => "file contents",
            Waiver::ImageSize => "the size of the image",
            Waiver::Closes => "the result of close",
        });
        let waived: Vec<&str> = waived.collect();
        let has_unreported = !harness.requirements.has(Feature::Limits)
            && self.limits.iter().any(|limit| limit.beyond == Beyond::GoesWrong);
        let others = [
            (
                has_unreported,
                "What goes wrong past a limit is not reported, because of --without limits.".into(),
            ),
            (!partly.is_empty(), format!("Implemented for some cases only: {}.", list(&partly))),
            (
                !refusals.is_empty(),
                format!("Refused cleanly, which is no bug: {}.", refusals.join(", ")),
            ),
            (!untried.is_empty(), format!("Never seen to work or to fail: {}.", list(&untried))),
            (
                !waived.is_empty(),
                format!(
                    "To get past a bug above, later cases did not always check {}. Run again after the fix.",
                    waived.join(" or ")
                ),
            ),
            (
                known.dismissed > 0,
                format!(
                    "Left out: {} that a correct driver has too.",
                    count(known.dismissed, "failure")
                ),
            ),
        ];
        let others = others.into_iter().filter(|(holds, _)| *holds).map(|(_, note)| note);
        self.subject.notes.iter().cloned().chain(stubs).chain(others).collect()
    }
}
