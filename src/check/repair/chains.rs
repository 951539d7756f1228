//! The stages that make each file's blocks agree with its size, by changing the size. They
//! give no file a block that its own pointers do not lead to: only a cause does that.

use foldhash::HashMap;

use super::blocks::{copy_blocks, mark_as_lost, shorten};
use super::round::Round;
use crate::check::evidence::{self, Ending};
use crate::check::find_causes;
use crate::check::survey::{NodeIx, Subject, SurveyedNode};
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Block, FileType, Record, Runs};
use crate::text::count;
use crate::volume::{Volume, missing_data};

/// Shortens the files whose data lies past the end of the image file. This comes first: once the
/// image is extended, zeros would be taken for the missing data.
pub(super) fn cut_to_image(round: &mut Round) -> Result<()> {
    let survey = round.survey;
    let mut cuts = Vec::new();
    for node in survey.nodes_with(&[Code::DataMissing]) {
        let SurveyedNode { record, block_map, .. } = &survey[node];
        if let Some((_, size)) = missing_data(&round.volume, record, &block_map.data)
            && !record.is_dir()
        {
            cuts.push((node, Record { size, ..*record }));
        }
    }
    for (node, record) in cuts {
        let data = survey[node].block_map.data.clone();
        round.volume.transact(|volume| shorten(volume, record, data, false))?;
        let size = count(record.size, "byte");
        round.note(
            Subject::Node(node),
            format!("shortened it to the {size} that the image file holds"),
        );
    }
    Ok(())
}

pub(super) fn directories(round: &mut Round) -> Result<()> {
    // Without inodes, a directory that moves takes its children's records along.
    let most = if round.volume.has_inodes() { usize::MAX } else { 1 };
    let broken =
        round.survey.directories().filter(|node| round.survey[*node].block_map.fault.is_some());
    fix(round, &broken.take(most).collect::<Vec<_>>())
}

/// A link in a shared block cannot be corrected, as it would lengthen both files. So once each file
/// has its own copy, the search for causes gets another try before a chain is cut. Only a
/// certain cause counts now, as it is too late to save the data that a guess would hide.
pub(super) fn hidden_causes(round: &mut Round) -> Result<()> {
    if round.uses_causes && round.setup.had_cross_links && round.survey.has(&[Code::ChainShort]) {
        let mut causes = find_causes(&round.volume, round.survey)?;
        causes.sort_by_key(|cause| cause.round);
        for cause in causes {
            if cause.is_certain() {
                round.actions.push(cause.apply(&mut round.volume)?);
            }
        }
    }
    Ok(())
}

pub(super) fn files(round: &mut Round) -> Result<()> {
    let broken =
        round.survey.node_indices().filter(|node| round.survey[*node].block_map.fault.is_some());
    fix(round, &broken.collect::<Vec<_>>())
}

fn fix(round: &mut Round, nodes: &[NodeIx]) -> Result<()> {
    let survey = round.survey;
    let is_too_long = |node: &NodeIx| survey[*node].block_map.next().is_some();
    let tails = if nodes.iter().any(is_too_long) { round.lost_chains()? } else { Vec::new() };
    let tails: HashMap<_, _> = tails.iter().map(|tail| (tail.first(), tail)).collect();
    for &node in nodes {
        if let Some(tail) = tails.get(&survey[node].block_map.next()) {
            keep_longer_version(round, node, tail)?;
        }
        let mut stranded = unclaimed_stranded(round, node);
        let mut outcome = round.attempt(|volume| relink(volume, &survey[node], &stranded))?;
        if outcome.is_err() && !stranded.is_empty() {
            // With no block to fill a hole, what follows the hole is saved as lost data.
            stranded.clear();
            outcome = round.attempt(|volume| relink(volume, &survey[node], &stranded))?;
        }
        let record = match outcome {
            Ok(record) => record,
            Err(no_room) => return round.give_up(node, no_room),
        };
        let size = count(record.size, "byte");
        let action = match stranded.iter().filter(|block| block.is_none()).count() as u64 {
            _ if record.is_dir() => "linked its blocks again".into(),
            0 => format!("set its size to {size}, which its blocks hold"),
            holes => format!("kept {size}, with zeros for {}", count(holes, "unreadable block")),
        };
        round.note(Subject::Node(node), action);
    }
    Ok(())
}

/// Gives a node the blocks before its fault, and then the `stranded` ones, with zeros for each None.
fn relink(volume: &mut Volume, seen: &SurveyedNode, stranded: &[Option<Block>]) -> Result<Record> {
    let (mut record, mut data) = (seen.record, seen.block_map.data.clone());
    discount_spare(volume, &mut record, &data)?;
    for block in stranded {
        match block {
            Some(block) => data.push(*block),
            None => copy_blocks(volume, &record, &mut data, &[None])?,
        }
    }
    if !stranded.is_empty() && !record.is_dir() && data.len() > volume.codec.blocks_for(&record) {
        record.size = u64::from(data.len()) * volume.geometry().payload();
    }
    shorten(
        volume,
        record,
        data,
        seen.block_map.fault.as_ref().is_some_and(|fault| fault.must_move),
    )
}

/// If both the chain and the data go on past the size, the size may be out of date. So the blocks
/// before the tail are copied and joined to it, and lost+found gets the longer file in one piece.
fn keep_longer_version(round: &mut Round, node: NodeIx, tail: &Runs) -> Result<()> {
    /// Of a larger file, only the block that the size ends in is copied.
    const MOST_COPIED: u64 = 16 << 20;
    let SurveyedNode { record, block_map, .. } = &round.survey[node];
    let ending = evidence::ending(&round.volume, record, &block_map.data)?;
    let goes_on = matches!(ending, Ending::DataFollows | Ending::NoSign) && record.size > 0;
    if record.kind != FileType::File || !goes_on || round.setup.options.discard_leaks {
        return Ok(());
    }
    let all: Vec<Option<Block>> = block_map.data.blocks().map(Some).collect();
    let room = round.volume.space()?.blocks.count() as usize / 2;
    let copied = if all.len() <= room && record.size <= MOST_COPIED {
        &all[..]
    } else {
        &all[all.len() - 1..]
    };
    let outcome = round.attempt(|volume| {
        let mut longer = Runs::default();
        copy_blocks(volume, record, &mut longer, copied)?;
        tail.runs().for_each(|run| longer.push_run(run));
        mark_as_lost(volume, &longer)
    });
    // Without room, the tail is saved alone.
    outcome.map(drop)
}

/// When a size is cut down to the blocks, a blank last block counts as the spare, and not as
/// content.
fn discount_spare(volume: &Volume, record: &mut Record, data: &Runs) -> Result<()> {
    let Some(last) = data.last() else { return Ok(()) };
    if data.len() >= volume.codec.blocks_for(record) {
        return Ok(());
    }
    let shorter =
        Record { size: u64::from(data.len() - 1) * volume.geometry().payload(), ..*record };
    if volume.codec.wants_spare(&shorter) && evidence::is_blank(volume, last)? {
        *record = shorter;
    }
    Ok(())
}

/// The pointers after a bad one, up to the last that leads to a block which nobody else has.
fn unclaimed_stranded(round: &Round, node: NodeIx) -> Vec<Option<Block>> {
    let survey = round.survey;
    let Some(fault) = &survey[node].block_map.fault else {
        return Vec::new();
    };
    let has_marks = round.volume.has_marks();
    let is_unclaimed = |Block(block): &Block| {
        !(survey.owned.contains(*block) || has_marks && survey.marks.free.contains(*block))
    };
    let mut blocks: Vec<_> =
        fault.stranded.iter().map(|block| block.filter(is_unclaimed)).collect();
    // Only a bad pointer leaves a hole; after a wrong count, the first unusable pointer is the end.
    let end = if fault.flaw.code == Code::ChainLong || survey[node].record.is_dir() {
        blocks.iter().position(Option::is_none).unwrap_or(blocks.len())
    } else {
        blocks.iter().rposition(Option::is_some).map_or(0, |last| last + 1)
    };
    blocks.truncate(end);
    blocks
}
