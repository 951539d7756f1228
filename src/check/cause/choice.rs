//! Chooses the causes to report.
//!
//! 1. Gather candidates from every module that suggests edits.
//! 2. Try each one in the sandbox, and score it by the findings that go away and the errors that
//!    appear. If that would take too long, leave that to `together`.
//! 3. Let `ranking` choose among those that explain the same findings.

use super::candidate::{Candidate, Edit};
use super::context::CauseContext;
use super::sandbox::Sandbox;
use super::score::{Choice, Choices, SERIOUS, Scored, best_of};
use super::together::try_together;
use super::{
    blocks, collisions, entries, entry_counts, fields, marks, past_size, pointers, sizes,
    stale_table,
};
use crate::check::overwritten::{BlockPurpose, FoundBytes, Overwritten};
use crate::error::Result;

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
