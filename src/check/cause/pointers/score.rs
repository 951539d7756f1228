//! Makes a candidate of a pointer's value that works: its points, its confidence and its words.

use super::check::{MOST_POSITIONS, PointerChange};
use crate::check::cause::candidate::{Candidate, Confidence};
use crate::check::cause::context::CauseContext;
use crate::check::cause::ranking::MARGIN;
use crate::check::evidence::{self, Neighbours};
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Block, RunSet, describe_run};
use crate::text::count;

/// If an edit lowers the fit of a complete file by this much, it is only a guess.
pub const WORSE_FIT: i32 = -25;

/// None if a wrong mark is the better explanation.
pub(super) fn candidate(
    context: &CauseContext,
    neighbours: &Neighbours,
    change: &PointerChange,
) -> Result<Option<Candidate>> {
    let survey = context.survey;
    let mut explains = change.suspect.explains.clone();
    let dropped = change.dropped.runs().take(MOST_POSITIONS);
    for (other, _) in dropped.flat_map(|run| survey.owners(Block(run.start))) {
        if survey[other].record.address != change.record.address {
            explains.extend(context.findings_of(other, |code| code == Code::CrossLink));
        }
    }
    let recovers: RunSet = context.lost.among(change.gained.runs()).collect();
    let effect = effect(context, change, &recovers);
    let plain =
        Candidate { recovers, ..Candidate::new(vec![change.edit.clone()], effect, explains) };
    match change.value.block {
        None => as_end_mark(context, change, plain).map(Some),
        Some(_) => as_block(context, neighbours, change, plain),
    }
}

fn effect(context: &CauseContext, change: &PointerChange, recovers: &RunSet) -> String {
    let label = &change.suspect.label;
    let Some(block) = change.value.block else {
        return format!("end {label} after {}", count(change.block_map.data.len(), "block"));
    };
    // The blocks that the pointers after a bad one lead to are the node's own, and not a gain.
    let is_alone = !context.volume.is_chained() && context.volume.codec.link_field().is_none();
    match &recovers.runs().take(2).collect::<Vec<_>>()[..] {
        _ if is_alone => format!("give {label} back its {block}"),
        [] => format!("make {label} go on to its {block}"),
        [run] => format!("give {label} back its {}", describe_run(run)),
        _ => format!("give {label} back its {} blocks", recovers.count()),
    }
}

fn as_end_mark(
    context: &CauseContext,
    change: &PointerChange,
    plain: Candidate,
) -> Result<Candidate> {
    let PointerChange { record, block_map, suspect, .. } = change;
    let (volume, old) = (context.volume, &suspect.block_map);
    let needed = volume.codec.blocks_for(record);
    let loses_spare = volume.codec.wants_spare(record)
        && block_map.data.len() == needed
        && old.data.len() > needed;

    Ok(Candidate { evidence: if loses_spare { WORSE_FIT } else { 0 }, ..plain }
        .at_most(Confidence::Likely, !evidence::ends_at_size(volume, record, &block_map.data)?))
}

fn as_block(
    context: &CauseContext,
    neighbours: &Neighbours,
    change: &PointerChange,
    mut candidate: Candidate,
) -> Result<Option<Candidate>> {
    let PointerChange { record, block_map, suspect, value, .. } = change;
    let (volume, old, data) = (context.volume, &suspect.block_map, &block_map.data);
    let needed = volume.codec.blocks_for(record);
    let position = value.position.unwrap_or(0);
    // A block that is marked free is kept only if its content fits the file.
    let ends_unmarked = old.has_fault(Code::ChainIntoFree);
    let start = position.saturating_sub((ends_unmarked && position == old.data.len()).into());
    let changes_the_rest = volume.is_chained() || value.position.is_none();
    let changed = start..if changes_the_rest { u32::MAX } else { start + 1 };
    let has_new_end = changed.end >= needed;
    // If only the mark of the last block is missing, the chain still has all of its content.
    let is_complete = old.fault.is_none() || ends_unmarked && old.data.len() == needed;

    let fit = neighbours.fit(record, data, changed.clone())?;
    candidate.evidence = if is_complete {
        fit - neighbours.fit(&suspect.record, &old.data, changed)?
    } else {
        // A broken file needs some edit in any case, so the penalty for a poor fit is capped.
        fit.max(WORSE_FIT / 2)
    };
    if volume.is_chained() && !evidence::are_blank(volume, data.get(needed).map(Block::run))? {
        candidate.evidence += WORSE_FIT;
    }
    if is_complete && !record.is_dir() {
        let Some(most) = against_a_wrong_mark(context, change, candidate.evidence)? else {
            return Ok(None);
        };
        candidate.confidence = candidate.confidence.min(most);
    }
    let is_weak = is_complete && candidate.evidence < WORSE_FIT
        || value.is_one_of_many && !neighbours.adjoins(data, position);
    let is_borne_out = !has_new_end || evidence::ends_at_size(volume, record, data)?;
    Ok(Some(
        candidate.at_most(Confidence::Possible, is_weak).at_most(Confidence::Likely, !is_borne_out),
    ))
}

/// A complete file that shares no block may have the right pointer, and a wrong mark. Returns how
/// far a new pointer with these points can then be trusted, if at all.
fn against_a_wrong_mark(
    context: &CauseContext,
    change: &PointerChange,
    points: i32,
) -> Result<Option<Confidence>> {
    let CauseContext { survey, volume, .. } = *context;
    let old = &change.suspect.block_map;
    let unmarked: RunSet = survey.marks.free.among(old.owned()).collect();
    if survey.shared.overlaps(old.owned()) || unmarked.is_empty() && volume.is_chained() {
        return Ok(Some(Confidence::Forced));
    } else if unmarked.count() > 1 {
        // A stale bitmap or table would explain this too, and fixing that changes no file.
        return Ok(None);
    } else if !unmarked.is_empty() && evidence::are_blank(volume, unmarked.runs())? {
        return Ok((points >= 0).then_some(Confidence::Forced));
    }

    // If the marks of the old and the new block are in one byte, that byte alone explains as much
    // as the pointer does. The new block then has to fit clearly better.
    let mark_of = |block: Option<Block>| block.map(|block| volume.codec.mark_offset(block));
    let least =
        if mark_of(unmarked.blocks().next()) == mark_of(change.value.block) { MARGIN } else { 0 };
    Ok((points >= least).then_some(Confidence::Likely))
}
