//! Lists the files that may have a wrong block pointer: those with a finding about their blocks,
//! and a few near lost blocks.

use std::collections::{BTreeMap, BTreeSet};

use super::candidate::FindingKey;
use super::context::CauseContext;
use crate::check::survey::{SlotIx, Subject};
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
    matches!(
        code,
        BadPointer
            | ChainShort
            | ChainLong
            | ChainLoop
            | ChainIntoFree
            | DirectoryBlocks
            | DataMissing
            | CrossLink
            | MarkedFree
            | SymlinkAlias
            | BadSymlink
    )
}

pub(super) fn suspects(context: &CauseContext) -> Result<Vec<Suspect>> {
    let CauseContext { survey, volume, .. } = *context;
    let mut nodes = BTreeSet::new();
    let mut slots = BTreeMap::<SlotIx, Vec<FindingKey>>::new();
    for problem in &survey.problems {
        match (&problem.subject, problem.flaw.code) {
            (Subject::Node(node), code) if concerns_blocks(code) || code == Code::BadDots => {
                nodes.insert(*node);
            }
            (Subject::Slot(slot), code) => {
                // A directory's wrong block shows as wrong entries.
                nodes.insert(survey[*slot].directory);
                if !volume.has_inodes()
                    && matches!(code, Code::DirectoryTwice | Code::DirectoryCycle)
                {
                    slots.entry(*slot).or_default().extend(context.key_of(problem));
                    let twin = survey
                        .by_address
                        .get(&survey[*slot].target)
                        .and_then(|node| survey[*node].via);
                    twin.into_iter().for_each(|twin| {
                        slots.entry(twin).or_default().extend(context.key_of(problem))
                    });
                } else if !volume.has_inodes()
                    && code == Code::JunkEntry
                    && !survey[*slot].name.iter().any(u8::is_ascii_control)
                {
                    // If its name is junk, the slot is not a real entry, whatever it points at.
                    slots.entry(*slot).or_default().extend(context.key_of(problem));
                }
            }
            _ => {}
        }
    }
    let mut near: Vec<Block> = survey.shared.runs().map(|run| Block(run.start)).collect();
    // A file that points to another's spare block makes that other file look too long.
    if context.volume.has_spares() {
        near.extend(nodes.iter().filter_map(|node| survey[*node].block_map.fault.as_ref()?.next));
    }
    // A pointer can be wrong and leave its node whole: by skipping to a spare, by going where the
    // marks do not reach, or by making a directory of some blank block.
    let mut has_lost_directory = false;
    for chain in &context.lost_chains {
        near.extend(chain.exit);
        if let Some((records, first)) = volume.codec.slot_records().zip(chain.blocks.first()) {
            has_lost_directory =
                has_lost_directory || records.directory_at(&volume.store, first)?.is_some();
        }
    }
    if volume.has_marks() && !context.lost.is_empty() {
        let unmarked = survey.owned.without(&survey.marks.used).without(&survey.marks.free);
        near.extend(unmarked.runs().take(MOST_UNSUSPECTED).map(|run| Block(run.start)));
    }
    nodes.extend(near.into_iter().flat_map(|block| survey.owners(block)).map(|(node, _)| node));
    let directories =
        survey.node_indices().filter(|node| has_lost_directory && survey[*node].record.is_dir());
    nodes.extend(directories.take(MOST_UNSUSPECTED));

    let mut suspects = Vec::new();
    for node in nodes {
        let record = survey[node].record;
        // The survey has dropped the blocks of a symlink that shares its target's, so they are read
        // again.
        let block_map = volume.codec.block_map(&volume.store, &record)?;
        let explains = context.findings_of(node, concerns_blocks);
        suspects.push(Suspect {
            record,
            block_map,
            label: survey.label(node),
            via: survey[node].via,
            explains,
        });
    }
    for (slot, explains) in slots.into_iter().take(MOST_SLOTS) {
        let record = volume.record_at(Address(survey[slot].offset as u32))?;
        let label = survey.slot_label(slot);
        suspects.push(Suspect {
            record,
            block_map: volume.codec.block_map(&volume.store, &record)?,
            label,
            via: Some(slot),
            explains,
        });
    }
    Ok(suspects)
}
