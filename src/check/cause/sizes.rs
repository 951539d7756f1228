//! Suggests edits of a size or a count that disagrees with the blocks and entries that are there.

use super::candidate::{Candidate, Confidence, Edit};
use super::context::CauseContext;
use crate::check::marks::holds_nothing;
use crate::check::sharing::{Ending, ending_of};
use crate::check::survey::{NodeIx, SlotIx, SlotRole, Subject, SurveyedNode};
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Block, Link, RawEntry, Record, RunSet, Runs, Slots};
use crate::text::{count, is_component};

/// The points for a size that differs from the stored one only by whole blocks, or in one byte.
const CORROBORATED: i32 = 50;
/// The points that a larger size gains if the data goes on past the stored size, and loses if not.
const DATA_RUNS_ON: i32 = 30;

/// Limits on the search for entries past a directory's count: how many directories, and how many
/// slots of each.
const MOST_DIRECTORIES: usize = 2048;
const MOST_HIDDEN: u32 = 4096;

fn concerns_size(code: Code) -> bool {
    matches!(
        code,
        Code::ChainShort | Code::ChainLong | Code::BadSize | Code::BadCount | Code::BadPointer
    )
}

/// The edit of the one field in which two records differ.
pub(super) fn resize(
    context: &CauseContext,
    record: &Record,
    changed: Record,
) -> Result<Option<Edit>> {
    let encode = |record: &Record| {
        context.writes_of(|store| context.volume.codec.write_record(store, record, None))
    };
    context.difference(&encode(record)?, &encode(&changed)?)
}

pub(super) fn candidates(context: &CauseContext) -> Result<Vec<Candidate>> {
    let survey = context.survey;
    let mut candidates = Vec::new();
    for problem in survey.problems.iter().filter(|problem| concerns_size(problem.flaw.code)) {
        let Subject::Node(node) = problem.subject else { continue };
        if survey[node].block_map.fault.as_ref().is_some_and(|fault| fault.flaw == problem.flaw) {
            candidates.extend(surplus_blocks(context, node)?);
            candidates.extend(unended_spare(context, node)?);
            // Blocks after a hole show that the file goes on.
            if !survey[node].record.is_dir() && survey[node].block_map.stranded().next().is_none() {
                candidates.extend(file_sizes(context, node)?);
            }
        }
    }
    let has_lost = !context.lost.is_empty()
        || survey.problems.iter().any(|problem| {
            matches!(problem.flaw.code, Code::Orphan | Code::LinkCountHigh | Code::BadDots)
        });
    let directories = survey
        .node_indices()
        .filter(|node| survey[*node].record.is_dir() && survey[*node].reachable);
    for (number, node) in directories.enumerate() {
        if context.volume.codec.shape(&survey[node].record).slots != Slots::Fixed {
            candidates.extend(entry_count(context, node, has_lost && number < MOST_DIRECTORIES)?);
        }
    }
    Ok(candidates)
}

/// All the blocks that a node leads to, whatever its size says.
fn reachable_blocks(context: &CauseContext, node: NodeIx) -> Result<Runs> {
    let block_map = &context.survey[node].block_map;
    let mut data = block_map.data.clone();
    context.blocks_past_size(node)?.runs().for_each(|run| data.push_run(run));
    let stranded =
        block_map.fault.iter().flat_map(|fault| &fault.stranded).map_while(|block| *block);
    stranded.take_while(|block| context.lost.contains(block.0)).for_each(|block| data.push(block));
    Ok(data)
}

/// A chain that goes on past the size should have ended there, and its other blocks been freed.
fn surplus_blocks(context: &CauseContext, node: NodeIx) -> Result<Option<Candidate>> {
    let volume = context.volume;
    let SurveyedNode { record, block_map, .. } = &context.survey[node];
    let tail = context.blocks_past_size(node)?;
    let site = volume.codec.pointer_site(&volume.store, record, block_map, block_map.data.len())?;
    let Some(site) = site else { return Ok(None) };
    if tail.is_empty() || tail.len() > MOST_HIDDEN {
        return Ok(None);
    }
    let mut edits = vec![Edit::of(site, volume.codec.pointer_value(None))];
    edits.extend(context.writes_of(|store| {
        tail.runs().try_for_each(|run| volume.codec.release(store, &run, &mut RunSet::default()))
    })?);
    let is_blank = tail.runs().try_fold(true, |blank, run| {
        Ok::<_, crate::Error>(blank && holds_nothing(volume, &run)?)
    })?;
    let effect = format!(
        "end {} at its size, and free the {} after that",
        context.survey.label(node),
        count(tail.len(), "block")
    );
    let candidate = Candidate::new(edits, effect, context.findings_of(node, concerns_size));
    let confidence = match ending_of(volume, record, &block_map.data)? {
        _ if !is_blank => Confidence::Possible,
        Ending::Exact => Confidence::ForcedIfAlone,
        // The file may end in zeros, and have too small a size.
        _ if record.size > 0 => Confidence::Likely,
        _ => Confidence::ForcedIfAlone,
    };
    // It has to score more than the candidate that only writes the end mark.
    Ok(Some(Candidate {
        confidence,
        evidence: if is_blank { 10 } else { 0 },
        recovers: tail.runs().collect(),
        ..candidate
    }))
}

/// A candidate that ends a chain at its spare. A blank block after the content is a spare only if
/// it is the last.
fn unended_spare(context: &CauseContext, node: NodeIx) -> Result<Option<Candidate>> {
    let volume = context.volume;
    let SurveyedNode { record, block_map, .. } = &context.survey[node];
    let Some(spare) = context.blocks_past_size(node)?.first() else { return Ok(None) };
    if !context.has_spares() {
        return Ok(None);
    }
    let mut longer = block_map.clone();
    longer.data.push(spare);
    let site = volume.codec.pointer_site(&volume.store, record, &longer, longer.data.len())?;
    if volume.codec.next(&volume.store, spare)? == Link::End
        || !holds_nothing(volume, &(spare.0..spare.0 + 1))?
    {
        return Ok(None);
    }
    let effect =
        format!("end {} after the empty block that follows its data", context.survey.label(node));
    Ok(site.map(|site| Candidate {
        evidence: CORROBORATED,
        recovers: RunSet::from(spare.0..spare.0 + 1),
        ..Candidate::new(
            vec![Edit::of(site, volume.codec.pointer_value(None))],
            effect,
            context.findings_of(node, concerns_size),
        )
    }))
}

/// A candidate that sets a file's size to where the data in its blocks ends.
fn file_sizes(context: &CauseContext, node: NodeIx) -> Result<Option<Candidate>> {
    let volume = context.volume;
    let geometry = volume.geometry();
    let SurveyedNode { record, block_map, .. } = &context.survey[node];
    let mut data = reachable_blocks(context, node)?;
    let recovers = data.slice(block_map.data.len()..data.len()).collect();
    if let Some(Block(last)) = data.last()
        && context.has_spares()
        && data.len() > 1
        && holds_nothing(volume, &(last..last + 1))?
    {
        data.truncate(data.len() - 1);
    }
    let start = u64::from(data.len().saturating_sub(1)) * geometry.payload();
    let last = geometry.extents(&data, start..start + geometry.payload()).next();
    let bytes = last
        .map_or(Ok(Vec::new()), |extent| volume.store.bytes(extent.offset, extent.len as usize))?;
    let filled = bytes.iter().rposition(|byte| *byte != 0).map(|last| last as u64 + 1);
    let size = start + filled.unwrap_or(if data.len() > 1 { geometry.payload() } else { 0 });
    let Some(edit) = resize(context, record, Record { size, ..*record })? else { return Ok(None) };

    let stored = volume.store.bytes(edit.offset, edit.bytes.len())?;
    let differing =
        stored.iter().zip(&edit.bytes).map(|(old, new)| (old ^ new).count_ones()).sum::<u32>();
    let ends_within = filled.is_some_and(|filled| filled + 8 <= geometry.payload());
    // If there is lost data, a short chain has more likely skipped it than has a wrong size.
    let has_rival = size < record.size && context.has_lost_data;
    let is_corroborated = ends_within
        && !has_rival
        && (differing == 1 || size % geometry.payload() == record.size % geometry.payload());
    let evidence = match ending_of(volume, record, &block_map.data)? {
        _ if is_corroborated => CORROBORATED,
        _ if size < record.size => 0,
        _ if filled.is_none() => -DATA_RUNS_ON,
        Ending::DataFollows => DATA_RUNS_ON,
        Ending::NoSign => 0,
        Ending::Exact | Ending::StopsEarly => -DATA_RUNS_ON,
    };
    let effect = format!(
        "make the size of {} match the data in its {}",
        context.survey.label(node),
        count(data.len(), "block")
    );
    let candidate = Candidate::new(vec![edit], effect, context.findings_of(node, concerns_size));
    // A file may end in zeros, so its blocks never prove its size.
    let confidence = if is_corroborated { Confidence::Likely } else { Confidence::Possible };
    Ok(Some(Candidate { evidence, confidence, recovers, ..candidate }))
}

/// A candidate that sets a directory's count so that it ends at the last real entry.
fn entry_count(
    context: &CauseContext,
    node: NodeIx,
    looks_further: bool,
) -> Result<Option<Candidate>> {
    let CauseContext { survey, volume, .. } = *context;
    let SurveyedNode { record, block_map, .. } = &survey[node];
    let last_real =
        survey.slots_of(node).rev().find(|slot| survey[*slot].role != SlotRole::Invalid);
    let mut slots = last_real.map_or(0, |slot| survey[slot].number + 1);
    let ends_in_junk = survey.slots_of(node).next_back() != last_real;
    let mut explains = context.findings_of(node, concerns_size);
    let mut recovers = RunSet::default();
    if looks_further && !ends_in_junk {
        let data = reachable_blocks(context, node)?;
        let mut hidden = Vec::new();
        let beyond = record.slots..record.slots.saturating_add(MOST_HIDDEN);
        volume.codec.read_slots(&volume.store, record, &data, beyond, |slot, _, entry| {
            hidden.extend(entry.map(|entry| (slot, entry)))
        })?;
        for (slot, entry) in hidden {
            if leads_to_something_lost(context, &entry, &mut recovers)? {
                slots = slot + 1;
                let lost = survey.by_address.get(&entry.target);
                explains.extend(lost.into_iter().flat_map(|lost| {
                    context.findings_of(*lost, |code| {
                        matches!(code, Code::Orphan | Code::LinkCountHigh)
                    })
                }));
            } else if volume.codec.shape(record).slots == Slots::Packed {
                break;
            }
        }
    }
    if slots == record.slots || slots < record.slots && !ends_in_junk && block_map.fault.is_none() {
        return Ok(None);
    }
    let junk = survey.problems.iter().filter(|problem| {
        ends_in_junk
            && matches!(problem.subject, Subject::Slot(slot) if survey[slot].directory == node)
    });
    explains.extend(junk.take(MOST_HIDDEN as usize).flat_map(|problem| context.key_of(problem)));
    let effect = format!("make {} count its {}", survey.label(node), count(slots, "entry"));
    // An entry that is merely damaged, or that an unlink left behind, also ends a directory in junk.
    let is_name =
        |slot: SlotIx| is_component(&survey[slot].name) && survey[slot].role == SlotRole::Invalid;
    let drops_a_name =
        survey.slots_of(node).filter(|slot| survey[*slot].number >= slots).any(is_name);
    let has_dangling = survey
        .slots_of(node)
        .any(|slot| survey[slot].role == SlotRole::Invalid && survey[slot].number < slots);
    let edit = resize(context, record, Record { slots, ..*record })?;
    let confidence = match volume.codec.shape(record).slots {
        _ if drops_a_name || has_dangling || slots < record.slots && looks_further => {
            Confidence::Possible
        }
        // Past the count there may be old entries, whose inodes other files have now.
        Slots::Packed if slots < record.slots || !volume.has_inodes() => Confidence::ForcedIfAlone,
        // Free slots may follow the last entry.
        _ => Confidence::Likely,
    };
    Ok(edit.map(|edit| Candidate {
        recovers,
        confidence,
        evidence: -10 * i32::from(drops_a_name),
        ..Candidate::new(vec![edit], effect, explains)
    }))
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
        let is_dot = crate::text::is_dot(&entry.name) && volume.conventions().dot_entries;
        return Ok(is_dot
            || survey
                .by_address
                .get(&entry.target)
                .is_some_and(|node| survey[*node].lacks_a_name()));
    }
    let block_map = volume.codec.block_map(&volume.store, &volume.record_at(entry.target)?)?;
    let is_lost = block_map.fault.is_none()
        && block_map.data.first().is_some_and(|first| context.lost.contains(first.0));
    if is_lost {
        for run in block_map.owned() {
            recovers.insert(run);
        }
    }
    Ok(is_lost)
}
