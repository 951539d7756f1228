//! Suggests edits of a size that disagrees with the blocks that are there.

use super::candidate::{Candidate, Confidence, Edit};
use super::context::CauseContext;
use crate::check::evidence::{self, Ending};
use crate::check::survey::{NodeIx, Subject, SurveyedNode};
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Link, Record, RunSet, Runs};
use crate::text::count;

/// The points for a size that differs from the stored one only by whole blocks, or in one byte.
const CORROBORATED: i32 = 50;
/// The points that a larger size gains if the data goes on past the stored size, and loses if not.
const DATA_RUNS_ON: i32 = 30;

/// One wrong field does not leave a longer chain than this past the size.
const MOST_SURPLUS: u32 = 4096;

pub(super) fn concerns_size(code: Code) -> bool {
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
    Ok(candidates)
}

/// All the blocks that a node leads to, whatever its size says.
pub(super) fn reachable_blocks(context: &CauseContext, node: NodeIx) -> Result<Runs> {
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
    if tail.is_empty() || tail.len() > MOST_SURPLUS {
        return Ok(None);
    }
    let mut edits = vec![Edit::of(site, volume.codec.pointer_value(None))];
    edits.extend(context.writes_of(|store| {
        tail.runs().try_for_each(|run| volume.codec.release(store, &run, &mut RunSet::default()))
    })?);
    let is_blank = evidence::are_blank(volume, tail.runs())?;
    let effect = format!(
        "end {} at its size, and free the {} after that",
        context.survey.label(node),
        count(tail.len(), "block")
    );
    let candidate = Candidate::new(edits, effect, context.findings_of(node, concerns_size));
    let confidence = match evidence::ending(volume, record, &block_map.data)? {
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
    if !context.volume.has_spares() {
        return Ok(None);
    }
    let mut longer = block_map.clone();
    longer.data.push(spare);
    let site = volume.codec.pointer_site(&volume.store, record, &longer, longer.data.len())?;
    if volume.codec.next(&volume.store, spare)? == Link::End || !evidence::is_blank(volume, spare)?
    {
        return Ok(None);
    }
    let effect =
        format!("end {} after the empty block that follows its data", context.survey.label(node));
    Ok(site.map(|site| Candidate {
        evidence: CORROBORATED,
        recovers: RunSet::from(spare.run()),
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
    if let Some(last) = data.last()
        && context.volume.has_spares()
        && data.len() > 1
        && evidence::is_blank(volume, last)?
    {
        data.truncate(data.len() - 1);
    }
    let last = data.len().saturating_sub(1);
    let filled = evidence::data_length(volume, &data, last)?;
    let in_last = if filled == 0 && last > 0 { geometry.payload() } else { filled };
    let size = u64::from(last) * geometry.payload() + in_last;
    let Some(edit) = resize(context, record, Record { size, ..*record })? else { return Ok(None) };

    let stored = volume.store.bytes(edit.offset, edit.bytes.len())?;
    let differing =
        stored.iter().zip(&edit.bytes).map(|(old, new)| (old ^ new).count_ones()).sum::<u32>();
    let ends_within = filled > 0
        && evidence::ending(volume, &Record { size, ..*record }, &data)? == Ending::Exact;

    let is_corroborated = ends_within
        && (differing == 1 || size % geometry.payload() == record.size % geometry.payload());
    let evidence = match evidence::ending(volume, record, &block_map.data)? {
        _ if is_corroborated => CORROBORATED,
        _ if size < record.size => 0,
        _ if filled == 0 => -DATA_RUNS_ON,
        Ending::DataFollows => DATA_RUNS_ON,
        Ending::NoSign => 0,
        Ending::Exact | Ending::FewZeros | Ending::StopsEarly => -DATA_RUNS_ON,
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
