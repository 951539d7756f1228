//! Suggests edits of a directory slot: another inode number, a NUL at the end of the name, or
//! clearing the slot.

use super::candidate::{Candidate, Confidence, Edit};
use super::context::CauseContext;
use crate::check::counts::dots;
use crate::check::evidence::{self, SlotNeighbours};
use crate::check::survey::{NodeIx, Problem, SlotIx, SlotRole, Subject, Survey};
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Address, FileType, Record, Shown};

/// The points for an inode number that fits between those of the neighbouring entries. Inodes and
/// slots are both allocated in rising order.
const IN_ORDER: i32 = 20;

/// At most this many pairs of a suspect entry and an inode without a name are tried.
const MOST_PAIRS: usize = 4096;
/// The names of an inode that has too many are searched for at most this many times.
const MOST_SEARCHES: usize = 16;

/// `of_pointers` are the candidates for block pointers.
pub(super) fn candidates(
    context: &CauseContext,
    of_pointers: &[Candidate],
) -> Result<Vec<Candidate>> {
    let survey = context.survey;
    let mut candidates = if context.volume.has_inodes() { targets(context)? } else { Vec::new() };
    for problem in &survey.problems {
        match (&problem.subject, problem.flaw.code) {
            (Subject::Node(node), Code::BadDots) => {
                candidates.extend(dot_entry(context, *node, problem)?)
            }
            (Subject::Slot(slot), Code::BadName | Code::JunkEntry) => {
                candidates.extend(terminator(context, *slot, problem, of_pointers)?)
            }
            (Subject::Slot(slot), Code::DirtySlot) => {
                let edits = changed_fields(context, *slot)?;
                candidates.extend((edits.len() == 1).then(|| {
                    Candidate::new(edits, "clear the unused entry", context.key_of(problem))
                }));
            }
            (Subject::Node(node), Code::BadPointer | Code::ChainShort)
                if context.lost.is_empty() =>
            {
                candidates.extend(blockless_directory(context, *node, problem)?);
            }
            _ => {}
        }
    }
    Ok(candidates)
}

fn write_slot(context: &CauseContext, slot: SlotIx, target: Option<Address>) -> Result<Vec<Edit>> {
    let (slot, codec) = (&context.survey[slot], &context.volume.codec);
    let shape = codec.shape(&context.survey[slot.directory].record);
    let record = target.map(|target| Record::new(target, FileType::File));
    context.writes_of(|store| {
        codec.write_slot(
            store,
            &shape,
            slot.offset,
            record.as_ref().map(|record| (&slot.name[..], record)),
        )
    })
}

fn retarget(context: &CauseContext, slot: SlotIx, target: Address) -> Result<Option<Edit>> {
    context.difference(
        &write_slot(context, slot, Some(context.survey[slot].target))?,
        &write_slot(context, slot, Some(target))?,
    )
}

/// The numeric fields of a slot that would change if it were cleared. Bytes after a name's NUL are
/// ignored.
fn changed_fields(context: &CauseContext, slot: SlotIx) -> Result<Vec<Edit>> {
    let blanked = write_slot(context, slot, None)?;
    let slot = &context.survey[slot];
    let fields =
        context.volume.codec.shape(&context.survey[slot.directory].record).slot.fields.iter();
    let numbers = fields.filter(|field| field.shown != Shown::Text);
    numbers
        .filter_map(|field| context.only_field(&blanked, field.at(slot.offset)).transpose())
        .collect()
}

/// Candidates that point an entry at an inode without a name.
fn targets(context: &CauseContext) -> Result<Vec<Candidate>> {
    let CauseContext { survey, volume, .. } = *context;
    let mut nameless = Vec::new();
    for problem in survey.problems_with(&[Code::Orphan, Code::LinkCountHigh]) {
        let node = problem.node().filter(|node| survey[*node].lacks_a_name());
        nameless.extend(node.map(|node| (survey[node].record.address, problem)));
    }
    nameless.sort_unstable_by_key(|(address, _)| *address);
    let doubted = doubted_slots(survey);
    let stride = evidence::usual_stride(survey);
    let most = (MOST_PAIRS / doubted.len().max(1)).max(2);
    let mut candidates = Vec::new();
    for (slot, problem) in doubted.into_iter().take(MOST_PAIRS) {
        let present = survey[slot].target;
        let twin = survey.node_at(present).map(|node| (node, present.0));
        let neighbours = SlotNeighbours::new(volume, survey, slot, twin);
        let middle = nameless.partition_point(|(address, _)| address.0 <= neighbours.before);
        let first = middle.saturating_sub(most / 2).min(nameless.len().saturating_sub(most));
        for (address, own) in nameless.iter().skip(first).take(most) {
            let Some(edit) = retarget(context, slot, *address)? else { continue };
            let label = survey.slot_label(slot);
            let effect = format!("make {label} name inode {}, which is missing a name", address.0);
            let explains = [context.key_of(problem), context.key_of(own)].concat();
            let gain =
                neighbours.adjacent(address.0, stride) - neighbours.adjacent(present.0, stride);
            let candidate = Candidate {
                evidence: IN_ORDER * (gain + 2 * parent_gain(context, slot, *address)),
                ..Candidate::new(vec![edit], effect, explains)
            };
            candidates.push(score_target(
                context,
                slot,
                candidate,
                stride.is_some(),
                nameless.len() > most,
            ));
        }
    }
    Ok(candidates)
}

/// Where an inode records its directory: 1 if only `other` records the slot's, and -1 if only the inode
/// that the slot names does. It is 0 if the slot names none, as the name may be that of a removed file.
fn parent_gain(context: &CauseContext, slot: SlotIx, other: Address) -> i32 {
    let CauseContext { survey, volume, .. } = *context;
    let directory = survey[survey[slot].directory].record.address;
    let fits =
        |address| Some(i32::from(survey[survey.node_at(address)?].record.parent == directory));
    match (fits(other), fits(survey[slot].target)) {
        (Some(other), Some(present)) if volume.conventions().subtree_sizes => other - present,
        _ => 0,
    }
}

/// The entries that lead nowhere, or to an inode that has too many names, each with its finding.
fn doubted_slots(survey: &Survey) -> Vec<(SlotIx, &Problem)> {
    let mut doubted = Vec::new();
    let mut searches = 0..MOST_SEARCHES;
    for problem in &survey.problems {
        let overnamed = match (&problem.subject, problem.flaw.code) {
            (Subject::Node(node), Code::LinkCountLow) if survey[*node].names > 1 => {
                survey[*node].record.address
            }
            (Subject::Slot(slot), Code::DirectoryTwice | Code::SecondName) => survey[*slot].target,
            (Subject::Slot(slot), Code::JunkEntry | Code::DanglingEntry | Code::DirectoryCycle)
                if !survey[*slot].name.is_empty() =>
            {
                doubted.push((*slot, problem));
                continue;
            }
            _ => continue,
        };
        if searches.next().is_some() {
            let is_name = |slot: &SlotIx| {
                survey[*slot].target == overnamed && survey[*slot].role != SlotRole::Dot
            };
            let names = survey.slot_indices().filter(is_name).take(MOST_SEARCHES);
            doubted.extend(names.map(|slot| (slot, problem)));
        }
    }
    doubted
}

/// Weighs another inode for a slot against the one that it names now.
fn score_target(
    context: &CauseContext,
    slot: SlotIx,
    mut candidate: Candidate,
    are_inodes_in_order: bool,
    is_one_of_many: bool,
) -> Candidate {
    let CauseContext { survey, volume, .. } = *context;
    let present = survey[slot].target;
    // A valid inode number may be left over from an earlier file of the same name.
    let may_be_stale = volume.geometry().inodes.contains(&present.0);
    let is_free = may_be_stale && survey.node_at(present).is_none();
    // The check has already judged which of the names is the wrong one.
    if survey[slot].role == SlotRole::Invalid && !is_free || survey.doubted.contains_key(&slot) {
        candidate.evidence += IN_ORDER / 2;
    }

    // An interrupted link together with an interrupted removal would give the same findings.
    let may_be_link = volume.limits().has_hard_links()
        && survey[slot].node().is_some_and(|node| !survey[node].record.is_dir());
    let is_weak = may_be_link && !are_inodes_in_order
        || (is_free || is_one_of_many) && candidate.evidence <= 0;
    candidate.at_most(Confidence::Possible, is_weak).at_most(Confidence::Likely, may_be_stale)
}

fn dot_entry(
    context: &CauseContext,
    directory: NodeIx,
    problem: &Problem,
) -> Result<Option<Candidate>> {
    let survey = context.survey;
    let at_fault = dots(survey, directory).into_iter().find_map(|(name, node, slot)| {
        slot.filter(|slot| survey[*slot].offset == problem.flaw.offset)
            .map(|slot| (name, node, slot))
    });
    let Some((name, node, slot)) = at_fault else { return Ok(None) };
    let effect =
        format!("make '{name}' in {} point to {}", survey.label(directory), survey.label(node));
    let edit = retarget(context, slot, survey[node].record.address)?;
    Ok(edit.map(|edit| Candidate::new(vec![edit], effect, context.key_of(problem))))
}

/// A candidate for a name that fills its field. Its NUL may have overwritten the next field, which
/// then needs fixing too.
fn terminator(
    context: &CauseContext,
    slot: SlotIx,
    problem: &Problem,
    of_pointers: &[Candidate],
) -> Result<Vec<Candidate>> {
    let CauseContext { survey, volume, .. } = *context;
    let base = survey[slot].offset;
    let structure = volume.codec.shape(&survey[survey[slot].directory].record).slot;
    let bytes = volume.store.bytes(base, structure.len)?;
    let is_full = |field: &&crate::format::DiskField| {
        field.shown == Shown::Text && field.get_text(&bytes).len() == field.len
    };
    let Some(field) = structure.fields.iter().find(is_full) else { return Ok(Vec::new()) };
    if !survey[slot].malformed {
        return Ok(Vec::new());
    }
    let end = field.at(base) + field.len as u64;
    let effect = format!("end the name within its {} bytes", field.len);
    let cut = Candidate::new(
        vec![Edit { offset: end - 1, bytes: vec![0] }],
        effect,
        context.key_of(problem),
    );
    let is_overrun = |other: &&Candidate| {
        other.edits[0].offset == end && bytes.get(field.offset + field.len) == Some(&0)
    };
    let overruns = of_pointers.iter().filter(is_overrun).map(|pointer| Candidate {
        edits: [&cut.edits[..], &pointer.edits].concat(),
        effect: format!("{}, so that its NUL does not overwrite the pointer after it", cut.effect),
        explains: [&cut.explains[..], &pointer.explains].concat(),
        evidence: pointer.evidence + IN_ORDER,
        ..pointer.clone()
    });
    Ok(overruns.chain([cut.clone()]).collect())
}

/// A candidate that clears the entry of a directory without a block. A mkdir that found no free
/// block should not have made it.
fn blockless_directory(
    context: &CauseContext,
    node: NodeIx,
    problem: &Problem,
) -> Result<Option<Candidate>> {
    let seen = &context.survey[node];
    let is_blockless =
        seen.record.is_dir() && seen.block_map.data.is_empty() && !context.volume.has_inodes();
    if !is_blockless {
        return Ok(None);
    }
    let Some(slot) = seen.via else { return Ok(None) };
    let blanked = write_slot(context, slot, None)?;
    let pointer = context.locator.locate(problem.flaw.offset)?.bytes;
    let edit = Edit { offset: pointer.start, bytes: context.bytes_after(&blanked, pointer)? };
    let effect =
        format!("remove {}, which was never given a block", context.survey.slot_label(slot));
    let candidate = Candidate::new([vec![edit], blanked].concat(), effect, context.key_of(problem));
    Ok(Some(candidate.at_most(Confidence::Possible, true)))
}
