//! Suggests edits of fields whose right value can be worked out from the rest: a magic number, a
//! type or a count.

use foldhash::HashSet;

use super::candidate::{Candidate, Confidence, Edit};
use super::context::CauseContext;
use super::sizes::resize;
use crate::check::counts::{corrected, subtree_totals};
use crate::check::evidence;
use crate::check::overwritten::BlockPurpose;
use crate::check::survey::{NodeIx, Problem, SlotIx, Subject, SurveyedNode};
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Record, Slots};

pub(super) fn candidates(context: &CauseContext) -> Result<Vec<Candidate>> {
    let CauseContext { survey, volume, .. } = *context;
    let totals = subtree_totals(survey, volume);
    let mut fixed = None;
    let mut candidates = Vec::new();
    // Once an unreachable directory has its name back, the counts above it may be right as they are.
    let has_lost_directory = survey.directories().any(|node| !survey[node].reachable);
    let orphans: Vec<&SurveyedNode> =
        survey.nodes.iter().skip(1).filter(|seen| seen.via.is_none()).collect();
    for problem in &survey.problems {
        let at = problem.flaw.offset;
        if context.overwritten.iter().any(|block| {
            block.bytes.contains(&at) && matches!(block.purpose, BlockPurpose::Inodes(_))
        }) {
            continue;
        }
        let (edit, effect) = match (&problem.subject, problem.flaw.code) {
            (_, Code::BadType) if !survey.opaque.is_empty() => continue,
            (Subject::Image, Code::BadSuperblock | Code::BadExtent | Code::BadBitmap) => {
                let writes = match &mut fixed {
                    Some(writes) => writes,
                    None => fixed.insert(context.writes_of(|store| volume.codec.fix(store))?),
                };
                (context.only_field(writes, at)?, "match the rest of the image".into())
            }
            (
                Subject::Node(node),
                Code::BadRoot | Code::BadType | Code::BadField | Code::BadSize | Code::BadCount,
            ) => {
                let record = &survey[*node].record;
                let writes =
                    context.writes_of(|store| volume.codec.write_record(store, record, None))?;
                (
                    context.only_field(&writes, at)?,
                    format!("be right for the {} {}", record.kind.name(), survey.label(*node)),
                )
            }
            (Subject::Node(node), Code::ChainShort | Code::ChainLong) if !volume.is_chained() => (
                pointer_count(context, *node, at)?,
                format!("match the size of {}", survey.label(*node)),
            ),
            (Subject::Node(_), Code::LinkCountHigh) if has_lost_directory => continue,
            (Subject::Node(node), Code::LinkCountLow | Code::LinkCountHigh | Code::WrongParent) => {
                (
                    recount(context, *node, problem, &totals)?,
                    format!("match the entries that name {}", survey.label(*node)),
                )
            }
            (Subject::Slot(slot), Code::DanglingEntry) => {
                candidates.extend(revival(context, *slot, problem, &orphans)?);
                continue;
            }
            _ => continue,
        };
        let confidence = confidence_for(context, problem, !orphans.is_empty());
        candidates.extend(edit.map(|edit| Candidate {
            confidence,
            ..Candidate::new(vec![edit], effect, context.key_of(problem))
        }));
    }
    Ok(candidates)
}

fn confidence_for(context: &CauseContext, problem: &Problem, has_orphans: bool) -> Confidence {
    let Subject::Node(node) = problem.subject else { return Confidence::Forced };
    let SurveyedNode { record, block_map, names, .. } = &context.survey[node];
    let has_fixed_slots = context.volume.codec.shape(record).slots == Slots::Fixed;

    match problem.flaw.code {
        // So little content may as well be a symlink's, in a form that we do not know.
        Code::BadType if !record.is_dir() && block_map.data.len() <= 1 => Confidence::Likely,
        // The nearest possible size is not the right one, unless the blocks agree with it.
        Code::BadSize if block_map.fault.is_some() => Confidence::Possible,
        Code::BadSize if !(record.is_dir() && has_fixed_slots) => Confidence::Likely,
        // While an inode lacks a name, some entries are missing or wrong, and so any count of names
        // may be. Writing such a count would mislead the next round, or a repair after a kill.
        Code::LinkCountLow | Code::LinkCountHigh if has_orphans => Confidence::Possible,
        // One of the names may be a stale entry, for an earlier file with this inode.
        Code::LinkCountLow if !record.is_dir() && *names > 1 => Confidence::Likely,
        _ => Confidence::ForcedIfAlone,
    }
}

/// Where a record counts its pointers, that count.
fn pointer_count(context: &CauseContext, node: NodeIx, at: u64) -> Result<Option<Edit>> {
    let codec = &context.volume.codec;
    let record = &context.survey[node].record;
    let mut block_map = context.survey[node].block_map.clone();
    let stranded = block_map.fault.take().into_iter().flat_map(|fault| fault.stranded);
    stranded.map_while(|block| block).for_each(|block| block_map.data.push(block));
    block_map.data.truncate(codec.blocks_for(record));
    context.only_field(
        &context.writes_of(|store| codec.write_record(store, record, Some(&block_map)))?,
        at,
    )
}

fn recount(
    context: &CauseContext,
    node: NodeIx,
    problem: &Problem,
    totals: &[u64],
) -> Result<Option<Edit>> {
    let record = &context.survey[node].record;
    let right = corrected(context.survey, context.volume, node, totals);
    let changed = match problem.flaw.code {
        Code::WrongParent => Record { parent: right.parent, ..*record },
        _ => Record { links: right.links, ..*record },
    };
    resize(context, record, changed)
}

/// A candidate that marks an inode used again. If it has a name and is intact, only its mark may be
/// wrong.
fn revival(
    context: &CauseContext,
    slot: SlotIx,
    problem: &Problem,
    orphans: &[&SurveyedNode],
) -> Result<Option<Candidate>> {
    let CauseContext { survey, volume, .. } = *context;
    let address = survey[slot].target;
    let Some(record) = evidence::intact_inode(volume, address)? else { return Ok(None) };
    let writes = context.writes_of(|store| volume.codec.write_record(store, &record, None))?;
    // The mark is either a field of the inode, or a bit that the codec writes last.
    let first_field = context.only_field(&writes, volume.codec.record_offset(address))?;
    let edit = first_field.or(writes.last().filter(|edit| edit.bytes.len() == 1).cloned());
    let block_map = volume.codec.block_map(&volume.store, &record)?;
    let recovers = context.lost.among(block_map.owned()).collect();
    // If another inode has no name, this one was probably deleted on purpose, and the wrong entry
    // was removed.
    let mut listed = HashSet::default();
    let slots = 0..record.slots;
    volume.codec.read_slots(&volume.store, &record, &block_map.data, slots, |_, _, entry| {
        listed.extend(entry.map(|entry| entry.target))
    })?;
    let is_inside = |orphan: &&SurveyedNode| {
        orphan.record.parent == address || listed.contains(&orphan.record.address)
    };
    let is_weak = !orphans.iter().all(is_inside);
    let effect = format!("mark inode {} used again, as it is intact", address.0);
    Ok(edit.map(|edit| Candidate {
        recovers,
        // An interrupted removal or a stale inode would look the same, so this is never certain.
        confidence: if is_weak { Confidence::Possible } else { Confidence::Likely },
        ..Candidate::new(vec![edit], effect, context.key_of(problem))
    }))
}
