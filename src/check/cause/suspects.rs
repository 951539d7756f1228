//! Lists the files that may have a wrong block pointer: those with a finding about their blocks,
//! and a few near lost blocks.

use std::collections::{BTreeMap, BTreeSet};

use super::candidate::FindingKey;
use super::context::CauseContext;
use crate::check::survey::{NodeIx, SlotIx, Subject};
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Address, Block, BlockMap, Record};

const MOST_SLOTS: usize = 4096;

/// At most this many nodes without a finding are taken as suspects.
const MOST_UNSUSPECTED: usize = 64;

/// A node whose blocks look wrong.
pub(super) struct Suspect {
    pub record: Record,
    pub block_map: BlockMap,
    pub label: String,
    pub via: Option<SlotIx>,
    pub explains: Vec<FindingKey>,
}

pub(super) fn concerns_blocks(code: Code) -> bool {
    use Code::*;
    matches!(code, ChainShort | ChainLong | ChainLoop | ChainIntoFree | DirectoryBlocks)
        || matches!(
            code,
            BadPointer | DataMissing | CrossLink | MarkedFree | SymlinkAlias | BadSymlink
        )
}

pub(super) fn suspects(context: &CauseContext) -> Result<Vec<Suspect>> {
    let CauseContext { survey, volume, .. } = *context;
    // The survey has no blocks for an invalid entry or an alias, so they are read again.
    let suspect = |record: Record, label, via, explains| {
        let block_map = volume.codec.block_map(&volume.store, &record)?;
        Ok(Suspect { record, block_map, label, via, explains })
    };
    let of_nodes = suspect_nodes(context)?.into_iter().map(|node| {
        let explains = context.findings_of(node, concerns_blocks);
        suspect(survey[node].record, survey.label(node), survey[node].via, explains)
    });
    let of_slots = suspect_slots(context).into_iter().take(MOST_SLOTS).map(|(slot, explains)| {
        let record = volume.record_at(Address(survey[slot].offset as u32))?;
        suspect(record, survey.slot_label(slot), Some(slot), explains)
    });
    of_nodes.chain(of_slots).collect()
}

fn suspect_nodes(context: &CauseContext) -> Result<BTreeSet<NodeIx>> {
    let CauseContext { survey, volume, .. } = *context;
    let blamed =
        survey.problems.iter().filter_map(|problem| match (&problem.subject, problem.flaw.code) {
            (Subject::Node(node), code) if concerns_blocks(code) || code == Code::BadDots => {
                Some(*node)
            }
            // A directory's wrong block shows as wrong entries.
            (Subject::Slot(slot), _) => Some(survey[*slot].directory),
            _ => None,
        });
    let mut nodes: BTreeSet<NodeIx> = blamed.collect();
    let mut near: Vec<Block> = survey.shared.runs().map(|run| Block(run.start)).collect();

    // A pointer can be wrong and leave its node whole: by skipping to a spare, or by making a
    // directory of some blank block.
    near.extend(context.lost_chains.iter().filter_map(|chain| chain.exit));

    nodes.extend(near.into_iter().flat_map(|block| survey.owners(block)).map(|(node, _)| node));
    let Some(records) = volume.codec.slot_records() else { return Ok(nodes) };
    for first in context.lost_chains.iter().filter_map(|chain| chain.blocks.first()) {
        if records.directory_at(&volume.store, first)?.is_some() {
            nodes.extend(survey.directories().take(MOST_UNSUSPECTED));
            break;
        }
    }
    Ok(nodes)
}

/// Where a record is in its slot, a wrong pointer can keep that slot from becoming a node.
fn suspect_slots(context: &CauseContext) -> BTreeMap<SlotIx, Vec<FindingKey>> {
    let survey = context.survey;
    let mut slots = BTreeMap::<SlotIx, Vec<FindingKey>>::new();
    if context.volume.has_inodes() {
        return slots;
    }
    for problem in
        survey.problems_with(&[Code::DirectoryTwice, Code::DirectoryCycle, Code::JunkEntry])
    {
        let Some(slot) = problem.slot() else { continue };
        // If its name is junk, the slot is not a real entry, whatever it points at.
        if problem.flaw.code != Code::JunkEntry
            || !survey[slot].name.iter().any(u8::is_ascii_control)
        {
            let twin = survey.node_at(survey[slot].target).and_then(|node| survey[node].via);
            for slot in twin.into_iter().chain([slot]) {
                slots.entry(slot).or_default().extend(context.key_of(problem));
            }
        }
    }
    slots
}
