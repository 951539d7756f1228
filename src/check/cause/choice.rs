//! Chooses the causes to report.
//!
//! 1. Gather candidates from every module that suggests edits.
//! 2. Try each one in the sandbox, and score it by the findings that go away and the errors that
//!    appear. If that would take too long, leave that to `together`.
//! 3. Let `ranking` choose among those that explain the same findings.

use super::candidate::{Candidate, Confidence, Edit, FindingKey};
use super::context::CauseContext;
use super::ranking::{MARGIN, Ranked, rank};
use super::sandbox::Sandbox;
use super::together::try_together;
use super::{
    blocks, collisions, entries, entry_counts, fields, marks, past_size, pointers, sizes,
    stale_table,
};
use crate::check::overwritten::{BlockPurpose, FoundBytes, Overwritten};
use crate::error::Result;
use crate::finding::Severity;
use crate::format::{Leaks, RunSet};

/// The points for explaining an error or a lost block with data. The next constant is for a warning
/// or a lost block of zeros.
const SERIOUS: i32 = 40;
const SLIGHT: i32 = 10;

/// A cause is certain only if it scores this much more than the next one that works.
const DECISIVE_LEAD: i32 = 2 * MARGIN;
const MOST_RIVALS: usize = 3;

/// Limits the time spent on trying candidates. It is counted in nodes checked, and two checks of
/// the whole image are allowed on top.
const TRYING_BUDGET: usize = 400_000;
/// What opening an image and reading its tables costs, in nodes.
const COST_OF_OPENING: usize = 1000;

#[cfg(test)]
thread_local! {
    /// Has small images searched as large ones are, so that the tests can measure that on many cases.
    pub(crate) static IS_TAKEN_AS_LARGE: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// A candidate, with what it does to the findings.
pub(super) struct Scored {
    pub candidate: Candidate,
    pub vanished: Vec<FindingKey>,
    pub recovers: RunSet,
    score: i32,
    pub leaves_errors: bool,
}

/// The best candidate for some findings, then any that score about as well.
pub(super) struct Choice {
    pub candidates: Vec<Scored>,
    pub confidence: Confidence,
}

#[derive(Default)]
pub(super) struct Choices {
    pub all: Vec<Choice>,
    /// Whether those that are applied are known to leave no error.
    pub leave_no_error: bool,
    pub are_worth_another_round: bool,
}

impl Choice {
    /// Scores a candidate that cannot be tried: it has no edits, or they only prepare the next
    /// round.
    pub fn untried(context: &CauseContext, candidate: Candidate) -> Self {
        Self {
            confidence: candidate.confidence,
            candidates: vec![Scored::as_predicted(context, candidate)],
        }
    }

    pub fn is_applied(&self) -> bool {
        self.confidence >= Confidence::Likely && self.edits().next().is_some()
    }

    /// Whether it is settled, so that a later round need not look at it again.
    pub fn is_final(&self) -> bool {
        self.confidence >= Confidence::Likely
    }

    pub fn edits(&self) -> impl Iterator<Item = &Edit> {
        self.candidates.iter().take(1).flat_map(|best| &best.candidate.edits)
    }
}

/// Something that only one cause can explain or change.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Exclusive {
    Finding(FindingKey),
    LostChain(usize),
    Field(u64),
}

impl Scored {
    fn new(
        context: &CauseContext,
        candidate: Candidate,
        vanished: Vec<FindingKey>,
        recovers: RunSet,
    ) -> Self {
        let worth = |is_serious| if is_serious { SERIOUS } else { SLIGHT };
        let of_findings: i32 =
            vanished.iter().map(|key| worth(key.code.info().severity == Severity::Error)).sum();
        let of_chain = |index: usize| {
            let chain = &context.lost_chains[index];
            let is_whole =
                chain.blocks.runs().all(|run| recovers.within(run.clone()).next() == Some(run));
            worth(!chain.is_blank || context.volume.conventions().leaks == Leaks::Damage)
                / if is_whole { 1 } else { 2 }
        };
        let of_blocks: i32 = context.lost_chains_in(&recovers).into_iter().map(of_chain).sum();
        let score = of_findings + of_blocks + candidate.evidence;
        Self { score, candidate, vanished, recovers, leaves_errors: true }
    }

    /// Scores a candidate by the findings that it is expected to remove, without trying it.
    pub fn as_predicted(context: &CauseContext, candidate: Candidate) -> Self {
        let (explains, recovers) = (candidate.explains.clone(), candidate.recovers.clone());
        Self::new(context, candidate, explains, recovers)
    }

    pub fn explains_something(&self) -> bool {
        !self.vanished.is_empty() || !self.recovers.is_empty()
    }

    fn exclusives(&self, context: &CauseContext) -> Vec<Exclusive> {
        let fields = self.candidate.edits.iter().map(|edit| Exclusive::Field(edit.offset));
        let chains = context.lost_chains_in(&self.recovers).into_iter().map(Exclusive::LostChain);
        self.vanished.iter().copied().map(Exclusive::Finding).chain(chains).chain(fields).collect()
    }
}

pub(super) fn choose(context: &CauseContext, sandbox: &mut Sandbox) -> Result<Choices> {
    // Overwritten blocks come first: until they are rebuilt, whatever is read through them is junk.
    let rebuilt = blocks::rebuilt(context)?;
    if !rebuilt.is_empty() {
        let all =
            rebuilt.into_iter().map(|candidate| Choice::untried(context, candidate)).collect();
        return Ok(Choices { all, leave_no_error: false, are_worth_another_round: true });
    }
    let candidates = gather(context, sandbox)?;
    let mut choices = if is_large(context, candidates.len()) {
        try_together(context, sandbox, candidates)?
    } else {
        try_one_by_one(context, sandbox, candidates)?
    };
    add_blocks_without_edits(context, &mut choices);
    Ok(choices)
}

/// Whether a check for each candidate would take too long.
fn is_large(CauseContext { survey, volume, .. }: &CauseContext, candidates: usize) -> bool {
    #[cfg(test)]
    if IS_TAKEN_AS_LARGE.get() {
        return true;
    }
    let cost = COST_OF_OPENING
        + survey.nodes.len()
        + survey.marks.used.count() as usize / 64
        + volume.geometry().inodes.len() / 16;
    candidates * cost > TRYING_BUDGET + 2 * cost
}

fn gather(context: &CauseContext, sandbox: &mut Sandbox) -> Result<Vec<Candidate>> {
    let mut candidates = pointers::candidates(context, sandbox)?;
    candidates.extend(collisions::candidates(context)?);
    candidates.extend(sizes::candidates(context)?);
    candidates.extend(entry_counts::candidates(context)?);
    candidates.extend(entries::candidates(context, &candidates)?);
    candidates.extend(marks::candidates(context)?);
    candidates.extend(fields::candidates(context)?);
    candidates.extend(past_size::candidates(context)?);
    candidates.extend(stale_table::candidates(context)?);
    let len = context.volume.store.len();
    candidates.retain(|candidate| {
        candidate.edits.first().map_or(candidate.block.is_some(), |edit| {
            edit.offset + edit.bytes.len() as u64 <= len && !context.is_in_disputed_block(edit)
        })
    });
    Ok(candidates)
}

fn try_one_by_one(
    context: &CauseContext,
    sandbox: &mut Sandbox,
    candidates: Vec<Candidate>,
) -> Result<Choices> {
    let mut passed = Vec::new();
    for candidate in candidates {
        if candidate.edits.is_empty() {
            // This candidate has no edits, so any other that gives the same blocks an owner should
            // win.
            passed.push(Scored { score: 0, ..Scored::as_predicted(context, candidate) });
            continue;
        }
        let Some(outcome) = sandbox.check_after(context, candidate.edits.iter())? else { continue };
        let (revealed, uncovered) = outcome.revealed;
        if outcome.made.is_empty() && outcome.harmed.is_empty() && uncovered <= revealed {
            let mut scored = Scored::new(context, candidate, outcome.vanished, outcome.recovers);
            if scored.candidate.block.is_some() {
                // A stale block also explains the leaked blocks, although its edits do not free
                // them.
                scored.recovers.clone_from(&scored.candidate.recovers);
            }
            let score = scored.score - SERIOUS * uncovered as i32;
            passed.push(Scored { score, leaves_errors: outcome.leaves_errors, ..scored });
        }
    }
    let all = best_of(context, passed);
    let applied = || all.iter().filter(|choice| choice.is_applied());
    let leave_no_error =
        applied().count() == 1 && applied().all(|choice| !choice.candidates[0].leaves_errors);
    let are_worth_another_round = !leave_no_error && applied().next().is_some();
    Ok(Choices { all, leave_no_error, are_worth_another_round })
}

pub(super) fn best_of(context: &CauseContext, mut scored: Vec<Scored>) -> Vec<Choice> {
    // A candidate has to explain more errors than it brings to light.
    scored
        .retain(|one| one.explains_something() && one.score + 3 * SLIGHT > one.candidate.evidence);
    let entries: Vec<_> = scored.iter().map(|one| (one.score, one.exclusives(context))).collect();
    let ranked =
        rank(&entries, |one, other| scored[one].candidate.edits == scored[other].candidate.edits);
    let mut scored: Vec<Option<Scored>> = scored.into_iter().map(Some).collect();
    let choose = |Ranked { winner, rivals, lead }| {
        let shown = [winner].into_iter().chain(rivals.into_iter().take(MOST_RIVALS));
        let candidates: Vec<Scored> = shown.filter_map(|index| scored[index].take()).collect();
        let confidence = confidence_with(candidates.first()?.candidate.confidence, lead);
        Some(Choice { candidates, confidence })
    };
    ranked.into_iter().filter_map(choose).collect()
}

/// `lead` is how far a candidate is ahead of the next one that also works.
fn confidence_with(own: Confidence, lead: Option<i32>) -> Confidence {
    own.min(match lead {
        Some(..MARGIN) => Confidence::Possible,
        Some(..DECISIVE_LEAD) => Confidence::Likely,
        _ => Confidence::Forced,
    })
}

/// Adds a cause for each overwritten block that no single field explains. If there is none, it
/// looks for a stale block.
fn add_blocks_without_edits(context: &CauseContext, choices: &mut Choices) {
    // Fixing the link in a block of content does not bring that content back.
    let is_named = |block: &&Overwritten| {
        !choices.leave_no_error
            || matches!(block.purpose, BlockPurpose::Content(_))
                && block.content != FoundBytes::Zeros
    };
    let overwritten: Vec<&Overwritten> = context.overwritten.iter().filter(is_named).collect();
    if overwritten.is_empty() {
        let has_block =
            choices.all.iter().any(|choice| choice.candidates[0].candidate.block.is_some());
        if !choices.leave_no_error
            && !has_block
            && let Some(candidate) = blocks::stale_block(context)
        {
            choices.all.push(Choice::untried(context, candidate));
        }
        return;
    }
    // If the whole block holds junk, no single field in it is blamed.
    let is_in_junk = |edit: &Edit| {
        overwritten.iter().any(|block| {
            block.bytes.contains(&edit.offset)
                && matches!(block.purpose, BlockPurpose::Directory(_))
        })
    };
    choices.all.retain(|choice| choice.is_applied() && !choice.edits().any(is_in_junk));
    choices.are_worth_another_round &= !choices.all.is_empty();
    let named = overwritten
        .into_iter()
        .map(|block| blocks::candidate_for(context, block, Vec::new(), String::new()));
    choices.all.extend(named.map(|candidate| Choice::untried(context, candidate)));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_only_leads_is_likely_and_one_that_ties_is_not_applied() {
        use Confidence::*;
        let leads = [Some(0), Some(MARGIN), Some(DECISIVE_LEAD), None];
        let found = leads.map(|lead| confidence_with(ForcedIfAlone, lead));
        assert_eq!(found, [Possible, Likely, ForcedIfAlone, ForcedIfAlone]);
        assert_eq!(confidence_with(Possible, None), Possible);
    }
}
