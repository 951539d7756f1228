//! The search for large images, where a check for each candidate would take too long. It chooses by
//! what each candidate should do, and then tests all the chosen edits in one check.

use foldhash::HashSet;

use super::candidate::{Candidate, Confidence, FindingKey};
use super::context::CauseContext;
use super::sandbox::{EditResult, Sandbox};
use super::score::{Choice, Choices, Scored, best_of};
use crate::error::Result;
use crate::format::{Address, Block, Run};

pub(super) fn try_together(
    context: &CauseContext,
    sandbox: &mut Sandbox,
    mut candidates: Vec<Candidate>,
) -> Result<Choices> {
    candidates.retain(|candidate| !candidate.edits.is_empty());
    let predicted =
        candidates.into_iter().map(|candidate| Scored::as_predicted(context, candidate));
    let mut all = best_of(context, predicted.collect());
    let tried = all.len();
    let Some(outcome) = sandbox.check_after(context, all.iter().flat_map(Choice::edits))? else {
        return Ok(Choices::default());
    };
    let (harmed, is_traced) = harmed_nodes(context, &outcome);
    let vanished: HashSet<&FindingKey> = outcome.vanished.iter().collect();
    all.retain_mut(|choice| {
        let best = &mut choice.candidates[0];
        let is_harmless = best.vanished.iter().all(|key| !harmed.contains(&key.holder))
            && !outcome.harmed.overlaps(best.recovers.runs());
        let has_recovered =
            best.candidate.block.is_some() || best.recovers.without(&outcome.recovers).is_empty();
        best.vanished.retain(|key| vanished.contains(key));
        is_harmless && has_recovered && best.explains_something()
    });
    // Only an edit of a directory can harm a node that it shares no block with.
    let is_directory = |key: &FindingKey| {
        let node = key.holder.and_then(|address| context.survey.node_at(address));
        node.is_none_or(|node| context.survey[node].record.is_dir())
    };
    for choice in &mut all {
        if !is_traced && choice.candidates[0].vanished.iter().any(is_directory) {
            choice.confidence = Confidence::Possible;
        }
    }
    let leave_no_error =
        !outcome.leaves_errors && all.len() == tried && all.iter().all(Choice::is_applied);
    Ok(Choices { all, leave_no_error, are_worth_another_round: false })
}

/// A new finding is blamed on the edit of its own node, or of a node that shares blocks with it.
/// Returns those nodes, and whether every new finding has one.
fn harmed_nodes(context: &CauseContext, outcome: &EditResult) -> (HashSet<Option<Address>>, bool) {
    let survey = context.survey;
    let owners_of = |run: Run| {
        let owners = survey.owners(Block(run.start)).into_iter();
        owners.map(|(node, _)| Some(survey[node].record.address))
    };
    let mut harmed: HashSet<_> = outcome.harmed.runs().flat_map(owners_of).collect();
    let mut is_traced = true;
    for holder in outcome.made.iter().map(|key| key.holder) {
        let node = holder.and_then(|address| survey.node_at(address));
        let owned = node.into_iter().flat_map(|node| survey[node].block_map.owned());
        let sharers: Vec<_> = survey.shared.among(owned).flat_map(owners_of).collect();
        is_traced &= !sharers.is_empty()
            || node.is_some_and(|node| !context.findings_of(node, |_| true).is_empty());
        harmed.extend(sharers.into_iter().chain([holder]));
    }
    (harmed, is_traced)
}
