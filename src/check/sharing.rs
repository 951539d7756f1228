//! Guesses which file a block belongs to when two files use it.
//!
//! Each file's claim is scored: by whether its chain is sound, whether its data ends at its size,
//! and whether the block is next to its others. A wrong guess loses nothing, as a repair gives the
//! other file a copy. The guess decides which file keeps the block, and which one readers are
//! refused.

use std::cmp::Reverse;

use foldhash::{HashMap, HashSet};

use super::lost::chains_in;
use super::survey::{NodeIx, SlotRole, Subject, Survey, SurveyedNode};
use crate::device::is_blank;
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::{Block, FileType, Link, Record, Runs};
use crate::volume::Volume;

/// Finding a path means climbing the tree, so one check finds the targets of at most this many
/// symlinks.
const MOST_ALIASES: usize = 4096;

/// How well a file's last block suits its size, the worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Ending {
    DataFollows,
    StopsEarly,
    /// The block is too full to tell.
    NoSign,
    Exact,
}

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
    ends_cleanly: Ending,
    /// Allocators hand out neighbouring blocks, and a stray pointer jumps.
    adjacency: u8,
}

impl Claim {
    /// Whether the blocks' content shows that the other node never wrote to them.
    fn rules_out(&self, other: &Self, other_is_directory: bool) -> bool {
        let has_only_our_end =
            self.ends_cleanly == Ending::Exact && other.ends_cleanly < Ending::NoSign;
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
    if volume.is_chained() && volume.limits().symlinks {
        find_aliases(survey, volume)?;
    }
    let is_short = |seen: &SurveyedNode| seen.block_map.has_fault(Code::ChainShort);
    let tails = if volume.is_chained() && survey.nodes.iter().any(is_short) {
        chains_in(volume, &survey.lost)?.iter().map(Runs::len).collect()
    } else {
        HashSet::default()
    };
    let mut claimants = Vec::new();
    for node in survey.node_indices() {
        claimants.extend(claimant(survey, volume, node, &tails)?);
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

/// `tails` are the lengths of the lost chains.
fn claimant(
    survey: &Survey,
    volume: &Volume,
    node: NodeIx,
    tails: &HashSet<u32>,
) -> Result<Option<Claimant>> {
    let record = &survey[node].record;
    let block_map = &survey[node].block_map;
    let mut blocks = Vec::new();
    let mut position = 0;
    for run in block_map.data.runs() {
        let shared = survey.shared.within(run.clone()).flatten();
        blocks.extend(shared.map(|block| (Block(block), Some(position + (block - run.start)))));
        position += run.end - run.start;
    }
    blocks.extend(
        block_map
            .extra
            .iter()
            .filter(|block| survey.shared.contains(block.0))
            .map(|block| (*block, None)),
    );
    let Some(&(first, position)) = blocks.first() else { return Ok(None) };

    let needed = volume.codec.blocks_for(record);
    let follows = |before: Option<Block>, after: Option<Block>| {
        before.is_some_and(|before| Some(before.next()) == after)
    };
    let adjacency = position.map_or(0, |position| {
        let after =
            block_map.data.get(position + 1).filter(|block| !survey.shared.contains(block.0));
        let from_before = position
            .checked_sub(1)
            .map_or(1, |before| 2 * u8::from(follows(block_map.data.get(before), Some(first))));
        from_before + 2 * u8::from(follows(Some(first), after))
    });
    let shares_its_end =
        needed > 0 && blocks.iter().any(|(_, position)| *position == Some(needed - 1));
    let lacks_only_a_link = if record.is_dir() {
        block_map.has_fault(Code::DirectoryBlocks)
            && block_map.data.len() == needed
            && survey
                .owners(first)
                .iter()
                .all(|(other, _)| *other == node || !survey[*other].record.is_dir())
            && !has_foreign_slots(survey, volume, node)
    } else {
        block_map.has_fault(Code::ChainShort)
            && block_map.data.last() == Some(first)
            && tails.contains(&needed.saturating_sub(block_map.data.len()))
    };
    let claim = Claim {
        was_cut_off: lacks_only_a_link && volume.codec.next(&volume.store, first)? == Link::End,
        reachable: survey[node].reachable,
        needs_them: (record.is_dir() || record.size > 0)
            && position.map_or(!block_map.is_surplus(first), |position| position < needed),
        names_itself: position == Some(0)
            && survey.slots_of(node).next().map(|slot| &survey[slot]).is_some_and(|slot| {
                slot.role == SlotRole::Dot && *slot.name == *b"." && slot.target == record.address
            }),
        sound: block_map.fault.is_none() && !has_foreign_slots(survey, volume, node),
        holds_entries: record.slots > 0 && (!survey[node].slots.is_empty() || !volume.has_inodes()),
        ends_cleanly: if shares_its_end && !record.is_dir() {
            ends_cleanly(survey, volume, node)?
        } else {
            Ending::NoSign
        },
        adjacency,
    };
    Ok(Some(Claimant { node, claim, blocks }))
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

fn ends_cleanly(survey: &Survey, volume: &Volume, node: NodeIx) -> Result<Ending> {
    let (record, data) = (&survey[node].record, &survey[node].block_map.data);
    let is_padded = |target: Vec<u8>| (1..record.size).contains(&(target.len() as u64));
    if record.kind == FileType::Symlink
        && !volume.is_chained()
        && is_padded(volume.stored_target(record, data)?)
    {
        return Ok(Ending::Exact);
    }
    ending_of(volume, record, data)
}

pub(super) fn ending_of(volume: &Volume, record: &Record, data: &Runs) -> Result<Ending> {
    let geometry = volume.geometry();
    let size = if record.is_dir() { 0 } else { record.size };
    let ending = size.saturating_sub(1)..size.max(1).next_multiple_of(geometry.payload());
    let Some(extent) = geometry.extents(data, ending).next() else {
        return Ok(Ending::DataFollows);
    };
    let bytes = volume.store.bytes(extent.offset, extent.len as usize)?;
    let (last, slack) = bytes.split_at(size.min(1) as usize);
    Ok(match (is_blank(slack), size > 0 && is_blank(last)) {
        (false, _) => Ending::DataFollows,
        (true, true) => Ending::StopsEarly,
        (true, false) if slack.len() < 8 => Ending::NoSign,
        (true, false) => Ending::Exact,
    })
}

/// One LARD driver makes a "symlink" by copying its target's first sector and size.
fn find_aliases(survey: &mut Survey, volume: &Volume) -> Result<()> {
    let start_of = |survey: &Survey, node: NodeIx| {
        survey[node].block_map.data.first().filter(|first| survey.shared.contains(first.0))
    };
    let (links, others): (Vec<_>, Vec<_>) =
        survey.node_indices().partition(|node| survey[*node].record.kind == FileType::Symlink);
    let starts: HashMap<_, _> =
        others.into_iter().rev().filter_map(|node| Some((start_of(survey, node)?, node))).collect();
    for link in links {
        let Some(&target) = start_of(survey, link).and_then(|first| starts.get(&first)) else {
            continue;
        };
        let record = survey[link].record;
        let same_size = record.size == survey[target].record.size;
        if !same_size && ends_cleanly(survey, volume, link)? > ends_cleanly(survey, volume, target)?
        {
            continue;
        }
        let found = format!("the first block of {}", survey.label(target));
        survey.report(
            Subject::Node(link),
            Flaw::new(
                Code::SymlinkAlias,
                volume.codec.record_offset(record.address),
                "a path",
                found,
            ),
        );
        let path =
            (survey.aliases.len() < MOST_ALIASES).then(|| relative_path(survey, link, target));
        survey.aliases.insert(link, path.flatten());
        survey[link].block_map = Default::default();
    }
    Ok(())
}

fn relative_path(survey: &Survey, link: NodeIx, target: NodeIx) -> Option<Vec<u8>> {
    if !survey[link].reachable || !survey[target].reachable {
        return None;
    }
    let mut from: Vec<NodeIx> = survey.ancestry(link).skip(1).collect();
    // Of a target's hard links, the one beside the symlink is the likeliest to have been meant.
    let beside =
        survey.slots_of(*from.first()?).find(|slot| survey[*slot].role == SlotRole::Names(target));
    if let Some(slot) = beside {
        return Some(survey[slot].name.to_vec());
    }
    let mut to: Vec<NodeIx> = survey.ancestry(target).collect();
    while !from.is_empty() && from.last() == to.last() {
        from.pop();
        to.pop();
    }
    let down =
        to.iter().rev().filter_map(|node| survey[*node].via).map(|slot| &survey[slot].name[..]);
    let steps: Vec<&[u8]> = from.iter().map(|_| &b".."[..]).chain(down).collect();
    Some(if steps.is_empty() { b".".to_vec() } else { steps.join(&b'/') })
}
