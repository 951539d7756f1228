//! Finds causes that are a whole block: one that was overwritten, or a stale block of inodes or
//! entries.
//!
//! An overwritten table or block of pointers can be rebuilt from the rest of the image, so it gets
//! a candidate with edits. Any other such block is only named. The stages of repair then save the
//! files that it led to.

use std::collections::BTreeSet;
use std::ops::Range;

use super::candidate::{BlamedBlock, Candidate, Confidence, Edit, FindingKey};
use super::context::CauseContext;
use crate::check::overwritten::{BlockPurpose, FoundBytes, Overwritten, impossible_links};
use crate::check::survey::{NodeIx, Problem, Subject};
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Block, Link, Run, RunSet};
use crate::text::count;

/// A driver's idea of where a table's block starts may be a little off from ours. So up to this
/// many entries on each side of an overwritten block are cleared too, if their values are
/// impossible.
const OVERLAP: u32 = 16;

/// The part of its region that lies in the same block as `offset`, and that region's name.
pub(super) fn table_block(context: &CauseContext, offset: u64) -> (Range<u64>, String) {
    let (bytes, region) = context.locator.block_at(offset);
    (bytes, format!("a block of the {}", region.map_or("image", |region| region.name)))
}

fn blamed(context: &CauseContext, block: &Overwritten) -> BlamedBlock {
    let label = |node: &NodeIx| context.survey.label(*node);
    let table = || table_block(context, block.bytes.start).1;
    let (name, expected) = match &block.purpose {
        BlockPurpose::Superblock => ("the superblock".into(), "a superblock"),
        BlockPurpose::Inodes(numbers) if numbers.len() == 1 => {
            (format!("inode {}", numbers.start), "an inode")
        }
        BlockPurpose::Inodes(_) => (table(), "inodes"),
        BlockPurpose::Links(_) => (table(), "links"),
        BlockPurpose::Marks => (table(), "marks"),
        BlockPurpose::Directory(node) => {
            (format!("a block of the directory {}", label(node)), "entries")
        }
        BlockPurpose::Pointers(node) => (format!("a pointer block of {}", label(node)), "pointers"),
        BlockPurpose::Content(node) => (format!("a block of {}", label(node)), "content"),
    };
    let (state, found) = match block.content {
        FoundBytes::Zeros => ("is all zeros".into(), "zeros"),
        FoundBytes::CopyOf(offset) => (
            format!(
                "has the same bytes as the block at {offset:#x}, as after a write to the wrong place"
            ),
            "a copy",
        ),
        FoundBytes::Junk => (format!("holds other data in place of {expected}"), "other data"),
    };
    BlamedBlock { bytes: block.bytes.clone(), name, state, found, expected }
}

pub(super) fn candidate_for(
    context: &CauseContext,
    block: &Overwritten,
    edits: Vec<Edit>,
    effect: String,
) -> Candidate {
    let survey = context.survey;
    let own = block.problems.iter().map(|index| &survey.problems[*index]);
    let hides_nodes = matches!(block.purpose, BlockPurpose::Inodes(_) | BlockPurpose::Directory(_));
    // Whether a problem only follows from the overwritten block: what the block pointed to is now
    // unreachable, so link counts and totals are off too.
    let follows = |problem: &&Problem| match (&problem.subject, problem.flaw.code) {
        (_, Code::Orphan | Code::LinkCountHigh) => hides_nodes,
        (Subject::Node(node), _) => {
            [BlockPurpose::Pointers(*node), BlockPurpose::Content(*node)].contains(&block.purpose)
        }
        _ => false,
    };
    let explains = own
        .chain(survey.problems.iter().filter(follows))
        .filter_map(|problem| FindingKey::of(survey, problem));
    Candidate {
        block: Some(blamed(context, block)),
        confidence: Confidence::Likely,
        recovers: if block.purpose == BlockPurpose::Superblock {
            RunSet::default()
        } else {
            survey.lost.clone()
        },
        ..Candidate::new(edits, effect, explains.collect())
    }
}

/// Candidates for the overwritten blocks whose content can be worked out from the rest of the
/// image.
pub(super) fn rebuilt(context: &CauseContext) -> Result<Vec<Candidate>> {
    let mut candidates = Vec::new();
    for block in &context.overwritten {
        let rebuilt = match &block.purpose {
            BlockPurpose::Links(blocks) => cleared_links(context, blocks)?,
            BlockPurpose::Pointers(node) if context.overwritten.len() == 1 => {
                refilled_pointers(context, *node, &block.bytes)?
            }
            _ => None,
        };
        candidates
            .extend(rebuilt.map(|(edits, effect)| candidate_for(context, block, edits, effect)));
    }
    Ok(candidates)
}

/// Marks the table entries of these blocks unused. The next round then sees a stale table, and
/// links the chains again.
fn cleared_links(context: &CauseContext, blocks: &Run) -> Result<Option<(Vec<Edit>, String)>> {
    let volume = context.volume;
    let all = &volume.geometry().blocks;
    let around = blocks.start.saturating_sub(OVERLAP).max(all.start)
        ..blocks.end.saturating_add(OVERLAP).min(all.end);
    let mut unknown = RunSet::from(blocks.start..blocks.end.min(all.end));
    unknown.extend(impossible_links(volume, &around)?.into_iter().map(Block::run));
    let mut edits = context.writes_of(|store| {
        unknown.runs().try_for_each(|run| volume.codec.release(store, &run, &mut RunSet::default()))
    })?;
    // Some formats also blank the blocks that they free.
    let table = context.locator.region_at(volume.codec.mark_offset(Block(blocks.start))).0;
    edits.retain(|edit| table.contains(&edit.offset));
    Ok((!edits.is_empty()).then(|| (edits, "clear it, and link each file's blocks again".into())))
}

/// Fills an overwritten pointer block again. If exactly as many blocks are lost as the file lacks,
/// they are taken to be the file's, in rising order.
fn refilled_pointers(
    context: &CauseContext,
    node: NodeIx,
    bytes: &Range<u64>,
) -> Result<Option<(Vec<Edit>, String)>> {
    let CauseContext { volume, survey, .. } = *context;
    let (record, block_map) = (&survey[node].record, &survey[node].block_map);
    let missing = volume.codec.blocks_for(record).saturating_sub(block_map.data.len());
    // One wrong pointer is left to the search for single fields.
    if missing < 2 || survey.lost.count() != missing {
        return Ok(None);
    }
    let mut edits =
        vec![Edit { offset: bytes.start, bytes: vec![0; (bytes.end - bytes.start) as usize] }];
    for (position, block) in (block_map.data.len()..).zip(survey.lost.runs().flatten()) {
        let site = volume.codec.pointer_site(&volume.store, record, block_map, position)?;
        let Some(site) = site.filter(|site| bytes.contains(&site.offset())) else {
            return Ok(None);
        };
        edits.push(Edit::of(site, volume.codec.pointer_value(Some(Block(block)))));
    }
    if has_lost_pointer_block(context)? {
        return Ok(None);
    }
    let effect = format!(
        "point to the {} that {} has lost, in order",
        count(missing, "block"),
        survey.label(node)
    );
    Ok(Some((
        vec![Edit { offset: bytes.start, bytes: context.bytes_after(&edits, bytes.clone())? }],
        effect,
    )))
}

/// Whether a lost block points to at least half of the others. It is then the real pointer block,
/// and a wrong pointer leads to a block of content, which must not be written over.
fn has_lost_pointer_block(CauseContext { volume, survey, .. }: &CauseContext) -> Result<bool> {
    let Some(pointers) = volume.codec.pointers() else { return Ok(false) };
    for block in survey.lost.blocks() {
        let named = pointers.links_in(&volume.store, block)?.into_iter().filter_map(Link::block);
        let lost: RunSet = survey.lost.among(named.map(Block::run)).collect();
        if 2 * lost.count() >= survey.lost.count() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Looks for a stale block of entries or inodes. Such a block holds valid data, so there are only
/// two signs of it: every finding points to it, and they are the findings that a lost create or
/// remove would cause.
pub(super) fn stale_block(context: &CauseContext) -> Option<Candidate> {
    use Code::*;
    let CauseContext { volume, survey, .. } = *context;
    let geometry = volume.geometry();
    let size = u64::from(geometry.block_size);
    let (mut inode_blocks, mut entry_blocks) = (BTreeSet::new(), BTreeSet::new());
    let mut explains = Vec::new();
    for problem in survey.problems.iter().filter(|problem| problem.is_error()) {
        let address = match (&problem.subject, problem.flaw.code) {
            (Subject::Blocks(_), _) => continue,
            (Subject::Slot(slot), DanglingEntry) => {
                let slot = &survey[*slot];
                entry_blocks
                    .insert((slot.offset.saturating_sub(geometry.origin) / size, slot.directory));
                slot.target
            }
            (
                Subject::Node(node),
                Orphan | LinkCountLow | LinkCountHigh | MarkedFree | ChainIntoFree | CrossLink,
            ) => survey[*node].record.address,
            _ => return None,
        };
        inode_blocks.insert(volume.codec.record_offset(address) / size);
        explains.extend(context.key_of(problem));
    }
    let concerns_blocks =
        !survey.lost.is_empty() || survey.has(&[MarkedFree, ChainIntoFree, CrossLink]);
    let ((bytes, name), expected) =
        match (&Vec::from_iter(entry_blocks)[..], &Vec::from_iter(inode_blocks)[..]) {
            _ if explains.len() + usize::from(!survey.lost.is_empty()) < 2 => return None,
            ([(block, directory)], _) if !concerns_blocks => {
                let start = geometry.origin + block * size;
                let name = format!("a block of the directory {}", survey.label(*directory));
                ((start..start + size, name), "entries")
            }
            (_, [block]) if concerns_blocks && volume.has_inodes() => {
                (table_block(context, block * size), "inodes")
            }
            _ => return None,
        };
    let state = "may be out of date, as if a write to it had been lost".into();
    Some(Candidate {
        block: Some(BlamedBlock { bytes, name, state, found: "an older state", expected }),
        confidence: Confidence::Possible,
        recovers: survey.lost.clone(),
        ..Candidate::new(Vec::new(), "", explains)
    })
}
