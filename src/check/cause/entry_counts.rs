//! Suggests another count for a directory whose last real entry lies before or past its end.

use super::candidate::{Candidate, Confidence};
use super::context::CauseContext;
use super::sizes::{concerns_size, reachable_blocks, resize};
use crate::check::evidence;
use crate::check::survey::{NodeIx, SlotIx, SlotRole, SurveyedNode};
use crate::error::Result;
use crate::finding::Code;
use crate::format::{RawEntry, Record, RunSet, Slots};
use crate::text::{count, is_component, is_dot};

/// Limits on the search for entries past a directory's count: how many directories, and how many
/// slots of each.
const MOST_DIRECTORIES: usize = 2048;
const MOST_HIDDEN: u32 = 4096;

pub(super) fn candidates(context: &CauseContext) -> Result<Vec<Candidate>> {
    let survey = context.survey;
    let has_lost =
        !context.lost.is_empty() || survey.has(&[Code::Orphan, Code::LinkCountHigh, Code::BadDots]);
    let mut candidates = Vec::new();
    for (number, node) in survey.directories().filter(|node| survey[*node].reachable).enumerate() {
        if context.volume.codec.shape(&survey[node].record).slots != Slots::Fixed {
            candidates.extend(recount(context, node, has_lost && number < MOST_DIRECTORIES)?);
        }
    }
    Ok(candidates)
}

fn recount(context: &CauseContext, node: NodeIx, looks_further: bool) -> Result<Option<Candidate>> {
    let survey = context.survey;
    let SurveyedNode { record, block_map, .. } = &survey[node];
    let last_real =
        survey.slots_of(node).rev().find(|slot| survey[*slot].role != SlotRole::Invalid);
    let mut slots = last_real.map_or(0, |slot| survey[slot].number + 1);
    let ends_in_junk = survey.slots_of(node).next_back() != last_real;
    let mut candidate = Candidate::new(Vec::new(), "", context.findings_of(node, concerns_size));
    if ends_in_junk {
        let is_inside = |slot: SlotIx| survey[slot].directory == node;
        let junk = survey.problems.iter().filter(|problem| problem.slot().is_some_and(is_inside));
        candidate
            .explains
            .extend(junk.take(MOST_HIDDEN as usize).flat_map(|problem| context.key_of(problem)));
    } else if looks_further && let Some(last) = uncover(context, node, &mut candidate)? {
        slots = last + 1;
    } else if block_map.fault.is_none() {
        return Ok(None);
    }
    let Some(edit) = resize(context, record, Record { slots, ..*record })? else { return Ok(None) };
    let effect = format!("make {} count its {}", survey.label(node), count(slots, "entry"));
    Ok(Some(score(
        context,
        node,
        slots,
        looks_further,
        Candidate { edits: vec![edit], effect, ..candidate },
    )))
}

/// Finds the entries past the count that lead to something lost, and adds what they would explain
/// to the candidate. Returns the number of the last.
fn uncover(context: &CauseContext, node: NodeIx, candidate: &mut Candidate) -> Result<Option<u32>> {
    let CauseContext { survey, volume, .. } = *context;
    let record = &survey[node].record;
    let mut hidden = Vec::new();
    let beyond = record.slots..record.slots.saturating_add(MOST_HIDDEN);
    volume.codec.read_slots(
        &volume.store,
        record,
        &reachable_blocks(context, node)?,
        beyond,
        |slot, _, entry| hidden.extend(entry.map(|entry| (slot, entry))),
    )?;
    let mut last = None;
    for (slot, entry) in hidden {
        if leads_to_something_lost(context, &entry, &mut candidate.recovers)? {
            last = Some(slot);
            if let Some(lost) = survey.node_at(entry.target) {
                let lacks_it = |code| matches!(code, Code::Orphan | Code::LinkCountHigh);
                candidate.explains.extend(context.findings_of(lost, lacks_it));
            }
        } else if volume.codec.shape(record).slots == Slots::Packed {
            break;
        }
    }
    Ok(last)
}

fn leads_to_something_lost(
    context: &CauseContext,
    entry: &RawEntry,
    recovers: &mut RunSet,
) -> Result<bool> {
    let CauseContext { survey, volume, .. } = *context;
    if entry.name.is_empty() || entry.malformed {
        return Ok(false);
    } else if volume.has_inodes() {
        return Ok(is_dot(&entry.name) && volume.conventions().dot_entries
            || evidence::names_lost_inode(survey, entry));
    }
    let block_map = volume.codec.block_map(&volume.store, &volume.record_at(entry.target)?)?;
    let is_lost = block_map.fault.is_none()
        && block_map.data.first().is_some_and(|first| context.lost.contains(first.0));
    if is_lost {
        recovers.extend(block_map.owned());
    }
    Ok(is_lost)
}

fn score(
    context: &CauseContext,
    node: NodeIx,
    slots: u32,
    has_lost: bool,
    candidate: Candidate,
) -> Candidate {
    let CauseContext { survey, volume, .. } = *context;
    let record = &survey[node].record;
    let invalid = || {
        survey
            .slots_of(node)
            .map(|slot| &survey[slot])
            .filter(|slot| slot.role == SlotRole::Invalid)
    };
    // An entry that is merely damaged, or that an unlink left behind, also ends a directory in junk.
    let drops_a_name = invalid().any(|slot| slot.number >= slots && is_component(&slot.name));
    let keeps_junk = invalid().any(|slot| slot.number < slots);
    let is_lower = slots < record.slots;
    // Past the count there may be old entries, whose inodes other files have now. Unless the slots
    // are packed, free ones may follow the last entry.
    let is_exact =
        volume.codec.shape(record).slots == Slots::Packed && (is_lower || !volume.has_inodes());
    Candidate { evidence: -10 * i32::from(drops_a_name), ..candidate }
        .at_most(Confidence::Possible, drops_a_name || keeps_junk || is_lower && has_lost)
        .at_most(Confidence::Likely, !is_exact)
}
