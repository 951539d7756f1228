//! Guesses which file a block belongs to when two files use it.
//!
//! Each file's claim is scored: by whether its chain is sound, whether its data ends at its size,
//! and whether the block is next to its others. A wrong guess loses nothing, as a repair gives the
//! other file a copy. The guess decides which file keeps the block, and which one readers are
//! refused.

use std::cmp::Reverse;

use foldhash::{HashMap, HashSet};

use super::evidence::{self, Ending};
use super::lost::chains_in;
use super::survey::{NodeIx, Slot, SlotRole, Subject, Survey, SurveyedNode};
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::{Block, FileType, Link, Runs};
use crate::volume::Volume;

/// Evidence that a node is the rightful owner of the blocks it shares, strongest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Claim {
    reachable: bool,
    /// An empty file needs none, even where the format gives it a block.
    needs_them: bool,
    /// It is a directory, and the block starts with its own `.` entry.
    names_itself: bool,
    /// Another node took one of its blocks for its own last, and wrote the end mark there.
    was_cut_off: bool,
    sound: bool,
    holds_entries: bool,
    ending: Ending,
    /// It is a symlink, and the data stops before its size. xv6's labs pad a target to a fixed size.
    is_padded_target: bool,
    /// Allocators hand out neighbouring blocks, and a stray pointer jumps.
    adjacency: i32,
}

impl Claim {
    /// Whether the blocks' content shows that the other node never wrote to them.
    fn rules_out(&self, other: &Self, other_is_directory: bool) -> bool {
        let has_only_our_end = self.ending == Ending::Exact && other.ending < Ending::NoSign;
        self.sound && (has_only_our_end || other_is_directory && !other.sound)
    }
}

struct Claimant {
    node: NodeIx,
    claim: Claim,
    /// Positions in the content, or None for an extra block.
    blocks: Vec<(Block, Option<u32>)>,
}

pub(super) fn assign_shared_blocks(survey: &mut Survey, volume: &Volume) -> Result<()> {
    if survey.shared.is_empty() {
        return Ok(());
    }

    let is_short = |seen: &SurveyedNode| seen.block_map.has_fault(Code::ChainShort);
    let tails = if volume.is_chained() && survey.nodes.iter().any(is_short) {
        chains_in(volume, &survey.lost)?.iter().map(Runs::len).collect()
    } else {
        HashSet::default()
    };
    let mut claimants = Vec::new();
    for node in survey.node_indices() {
        let blocks = shared_blocks(survey, node);
        if !blocks.is_empty() {
            claimants.push(Claimant {
                node,
                claim: claim(survey, volume, node, &blocks, &tails)?,
                blocks,
            });
        }
    }
    claimants.sort_by_key(|claimant| Reverse(claimant.claim));
    let mut winners: HashMap<Block, &Claimant> = HashMap::default();
    survey.sure_owners = claimants.iter().map(|claimant| claimant.node).collect();
    for claimant in &claimants {
        let mut beaten_by = None;
        for &(block, position) in &claimant.blocks {
            match winners.get(&block) {
                None => drop(winners.insert(block, claimant)),
                Some(winner) => {
                    beaten_by.get_or_insert((block, *winner));
                    survey.sure_owners.remove(&claimant.node);
                    if !winner
                        .claim
                        .rules_out(&claimant.claim, survey[claimant.node].record.is_dir())
                    {
                        survey.sure_owners.remove(&winner.node);
                    }
                    survey.weaker_claims.entry(claimant.node).or_default().extend(position);
                }
            }
        }
        if let Some((block, winner)) = beaten_by {
            report_cross_link(survey, volume, block, claimant, winner);
        }
    }
    Ok(())
}

fn report_cross_link(
    survey: &mut Survey,
    volume: &Volume,
    block: Block,
    loser: &Claimant,
    winner: &Claimant,
) {
    let flaw = |other| {
        let found = format!("{block}, which {} also uses", survey.label(other));
        let at = volume.geometry().offset(block);
        let flaw = Flaw::new(Code::CrossLink, at, "blocks of its own", found);
        if loser.node != winner.node {
            return flaw;
        }
        flaw.worded(format!(
            "it is cross-linked: it uses {block} twice (at {at:#x}); it should use each block once"
        ))
    };
    let lost = flaw(winner.node);
    let won = flaw(loser.node);
    // An interrupted rename leaves one file under two names, and both are right.
    if !(are_identical(survey, loser.node, winner.node) && survey.lost.is_empty()) {
        if loser.claim.needs_them {
            survey.suspects.insert(loser.node, lost.to_string());
        }
        if loser.claim == winner.claim && !survey[winner.node].record.is_dir() {
            survey.suspects.insert(winner.node, won.to_string());
        }
    }
    survey.report(Subject::Node(loser.node), lost);
}

pub(super) fn are_identical(survey: &Survey, one: NodeIx, other: NodeIx) -> bool {
    let facts = |node: NodeIx| {
        (survey[node].record.kind, survey[node].record.size, &survey[node].block_map.data)
    };
    one != other && !survey[one].record.is_dir() && facts(one) == facts(other)
}

fn shared_blocks(survey: &Survey, node: NodeIx) -> Vec<(Block, Option<u32>)> {
    let block_map = &survey[node].block_map;
    let mut blocks = Vec::new();
    let mut position = 0;
    for run in block_map.data.runs() {
        let shared = survey.shared.within(run.clone()).flatten();
        blocks.extend(shared.map(|block| (Block(block), Some(position + (block - run.start)))));
        position += run.end - run.start;
    }
    let extra = block_map.extra.iter().filter(|block| survey.shared.contains(block.0));
    blocks.extend(extra.map(|block| (*block, None)));
    blocks
}

/// `blocks` are the node's shared ones, at least one. `tails` are the lengths of the lost chains.
fn claim(
    survey: &Survey,
    volume: &Volume,
    node: NodeIx,
    blocks: &[(Block, Option<u32>)],
    tails: &HashSet<u32>,
) -> Result<Claim> {
    let SurveyedNode { record, block_map, reachable, slots, .. } = &survey[node];
    let (first, position) = blocks[0];
    let needed = volume.codec.blocks_for(record);
    let has_own_slots = !has_foreign_slots(survey, volume, node);
    let lacks_only_a_link = if record.is_dir() {
        let is_other_directory =
            |(other, _): &(NodeIx, _)| *other != node && survey[*other].record.is_dir();
        block_map.has_fault(Code::DirectoryBlocks)
            && block_map.data.len() == needed
            && has_own_slots
            && !survey.owners(first).iter().any(is_other_directory)
    } else {
        block_map.has_fault(Code::ChainShort)
            && block_map.data.last() == Some(first)
            && tails.contains(&needed.saturating_sub(block_map.data.len()))
    };

    let is_own_dot = |slot: &Slot| {
        slot.role == SlotRole::Dot && *slot.name == *b"." && slot.target == record.address
    };
    let shares_its_end =
        !record.is_dir() && needed > 0 && blocks.iter().any(|(_, at)| *at == Some(needed - 1));
    let ending = if shares_its_end {
        evidence::ending(volume, record, &block_map.data)?
    } else {
        Ending::NoSign
    };
    let is_padded_target = record.kind == FileType::Symlink && ending == Ending::StopsEarly;
    Ok(Claim {
        reachable: *reachable,
        needs_them: (record.is_dir() || record.size > 0)
            && position.map_or(!block_map.is_surplus(first), |position| position < needed),
        names_itself: position == Some(0)
            && survey.slots_of(node).take(1).any(|slot| is_own_dot(&survey[slot])),
        was_cut_off: lacks_only_a_link && volume.codec.next(&volume.store, first)? == Link::End,
        sound: block_map.fault.is_none() && has_own_slots,
        holds_entries: record.slots > 0 && (!slots.is_empty() || !volume.has_inodes()),
        ending: if is_padded_target { Ending::NoSign } else { ending },
        is_padded_target,
        adjacency: position.map_or(0, |position| {
            // Both files may go on in the same blocks, which says nothing. A first block has no
            // neighbour to miss, so it lies half way between one that follows and one that jumps.
            let next = block_map.data.get(position + 1);
            let goes_on_alone = next.is_some_and(|next| !survey.shared.contains(next.0));
            let end = if goes_on_alone { position + 1 } else { u32::MAX };
            2 * evidence::adjacency(&block_map.data, position..end) + i32::from(position == 0)
        }),
    })
}

/// Whether a directory's slots are mostly junk, or another directory's.
fn has_foreign_slots(survey: &Survey, volume: &Volume, directory: NodeIx) -> bool {
    let address = survey[directory].record.address;
    let mut foreign = 0;
    for slot in survey.slots_of(directory).map(|slot| &survey[slot]) {
        foreign += usize::from(match slot.role {
            SlotRole::Dot if *slot.name == *b"." && slot.target != address => return true,
            SlotRole::Invalid => !survey.by_address.contains_key(&slot.target),
            SlotRole::Names(child) if volume.conventions().subtree_sizes => {
                survey[child].record.links <= 1 && survey[child].record.parent != address
            }
            _ => false,
        });
    }
    2 * foreign > survey[directory].slots.len()
}
