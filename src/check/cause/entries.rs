//! Suggests edits of a directory slot: another inode number, a NUL at the end of the name, or
//! clearing the slot.

use super::candidate::{Candidate, Confidence, Edit, FindingKey};
use super::context::CauseContext;
use crate::check::counts::dots;
use crate::check::survey::{NodeIx, Problem, SlotIx, SlotRole, Subject};
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Address, FileType, Record, Shown};
use crate::text::escape;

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
    let mut candidates = targets(context)?;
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

fn label(context: &CauseContext, slot: SlotIx) -> String {
    escape(&context.survey.path_of(&Subject::Slot(slot), 256).unwrap_or_default()).into_owned()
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

/// Candidates that point an entry at an inode without a name. The entry now leads nowhere, or to an
/// inode that has too many names.
fn targets(context: &CauseContext) -> Result<Vec<Candidate>> {
    let CauseContext { survey, volume, .. } = *context;
    let Some(inodes) = volume.codec.inodes() else { return Ok(Vec::new()) };
    let mut nameless = Vec::new();
    let mut doubted: Vec<(SlotIx, Vec<FindingKey>)> = Vec::new();
    let mut searches = 0..MOST_SEARCHES;
    for problem in &survey.problems {
        let overnamed = match (&problem.subject, problem.flaw.code) {
            (Subject::Node(node), Code::Orphan | Code::LinkCountHigh)
                if survey[*node].lacks_a_name() =>
            {
                nameless.push((*node, context.key_of(problem)));
                None
            }
            (Subject::Node(node), Code::LinkCountLow) if survey[*node].names > 1 => Some(*node),
            (Subject::Slot(slot), Code::DirectoryTwice | Code::SecondName) => {
                survey.by_address.get(&survey[*slot].target).copied()
            }
            (Subject::Slot(slot), Code::JunkEntry | Code::DanglingEntry | Code::DirectoryCycle)
                if !survey[*slot].name.is_empty() =>
            {
                doubted.push((*slot, context.key_of(problem)));
                None
            }
            _ => None,
        };
        if let Some(node) = overnamed
            && searches.next().is_some()
        {
            let names = (0..survey.slots.len() as u32).map(SlotIx).filter(|slot| {
                survey[*slot].target == survey[node].record.address
                    && survey[*slot].role != SlotRole::Dot
            });
            doubted.extend(names.take(MOST_SEARCHES).map(|slot| (slot, context.key_of(problem))));
        }
    }
    nameless.sort_unstable_by_key(|(node, _)| survey[*node].record.address);
    let stride = usual_stride(context);
    let most = (MOST_PAIRS / doubted.len().max(1)).max(2);
    let mut candidates = Vec::new();
    for (slot, explains) in doubted.into_iter().take(MOST_PAIRS) {
        let present = survey[slot].target;
        // If the inode was properly freed, the likelier fault is an entry that was not removed.
        let is_free = volume.geometry().inodes.contains(&present.0)
            && !survey.by_address.contains_key(&present);
        let mut flaws = Vec::new();
        let was_deleted = is_free
            && inodes.remains(&volume.store, present, &mut flaws)?.is_some()
            && flaws.is_empty();
        let middle = nameless.partition_point(|(node, _)| {
            Some(survey[*node].record.address) <= neighbour(context, slot, -1)
        });
        for (node, own) in nameless
            .iter()
            .skip(middle.saturating_sub(most / 2).min(nameless.len().saturating_sub(most)))
            .take(most)
        {
            let address = survey[*node].record.address;
            let Some(edit) = retarget(context, slot, address)? else { continue };
            // The check has already judged which of the names is the wrong one.
            let is_blamed = survey[slot].role == SlotRole::Invalid && !is_free
                || survey.doubted.contains_key(&slot);
            let evidence = order(context, slot, address, stride)
                - order(context, slot, present, stride)
                + IN_ORDER / 2 * i32::from(is_blamed);
            let effect = format!(
                "make {} name inode {}, which is missing a name",
                label(context, slot),
                address.0
            );
            // An interrupted link together with an interrupted removal would give the same
            // findings.
            let leads_to_a_file =
                survey[slot].node().is_some_and(|node| !survey[node].record.is_dir());
            let is_unsupported =
                leads_to_a_file && volume.limits().has_hard_links() && stride.is_none();
            let is_weak = was_deleted
                || is_unsupported
                || (is_free || nameless.len() > most) && evidence <= 0;
            let candidate = Candidate {
                evidence,
                ..Candidate::new(vec![edit], effect, [&explains[..], own].concat())
            };
            // A valid inode number may be left over from an earlier file of the same name.
            let may_be_stale = volume.geometry().inodes.contains(&present.0);
            candidates.push(
                candidate
                    .at_most(Confidence::Possible, is_weak)
                    .at_most(Confidence::Likely, may_be_stale),
            );
        }
    }
    Ok(candidates)
}

/// The inode that the neighbouring slot names. Before the first entry, it is the directory's own.
fn neighbour(context: &CauseContext, slot: SlotIx, step: i32) -> Option<Address> {
    let survey = context.survey;
    let directory = &survey[survey[slot].directory];
    let beside = slot
        .0
        .checked_add_signed(step)
        .filter(|index| directory.slots.contains(index))
        .map(|index| &survey[SlotIx(index)]);
    beside
        .filter(|slot| slot.role != SlotRole::Dot)
        .map(|slot| slot.target)
        .or((step < 0).then_some(directory.record.address))
}

/// How far apart the inodes of neighbouring entries are, if that is mostly the same.
fn usual_stride(context: &CauseContext) -> Option<i32> {
    let slots = context
        .survey
        .slots
        .iter()
        .filter(|slot| slot.role != SlotRole::Dot)
        .take(256)
        .collect::<Vec<_>>();
    let pairs = slots.windows(2).filter(|pair| pair[0].directory == pair[1].directory);
    let steps: Vec<i64> =
        pairs.map(|pair| i64::from(pair[1].target.0) - i64::from(pair[0].target.0)).collect();
    commonest_step(&steps)
}

fn commonest_step(steps: &[i64]) -> Option<i32> {
    /// With fewer steps than this, no step counts as the usual one.
    const FEWEST: usize = 3;
    [1, 2].into_iter().find(|stride| {
        let times = steps.iter().filter(|step| **step == i64::from(*stride)).count();
        times >= FEWEST && 5 * times >= 2 * steps.len()
    })
}

fn order(context: &CauseContext, slot: SlotIx, target: Address, stride: Option<i32>) -> i32 {
    let Some(stride) = stride else { return 0 };
    let is_next_to = |step| {
        neighbour(context, slot, step)
            .is_some_and(|other| target.0.checked_add_signed(step * stride) == Some(other.0))
    };
    IN_ORDER * (i32::from(is_next_to(-1)) + i32::from(is_next_to(1)))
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
    let is_full = |field: &&crate::format::Field| {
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
    let effect = format!("remove {}, which was never given a block", label(context, slot));
    let candidate = Candidate::new([vec![edit], blanked].concat(), effect, context.key_of(problem));
    Ok(Some(candidate.at_most(Confidence::Possible, true)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_of_inodes_counts_only_where_it_is_a_habit() {
        assert_eq!(commonest_step(&[1, 1, 7, 1, -3]), Some(1));
        // CS518 allocates odd inodes first.
        assert_eq!(commonest_step(&[2, 2, 2]), Some(2));
        assert_eq!(commonest_step(&[1]), None);
        assert_eq!(commonest_step(&[1, 1, 1, 5, 9, -4, 3, 8]), None);
    }
}
