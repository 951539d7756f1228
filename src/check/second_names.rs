//! Guesses which entry is the wrong one when an inode or a directory has one name too many.
//!
//! The walk keeps the first name that it meets, but that may be the damaged one. So each name is
//! scored: by the parent that the node records, and by whether its number fits between those of the
//! entries beside it.

use super::evidence::{OUT_OF_ORDER, SlotNeighbours, key};
use super::survey::{NodeIx, SlotIx, SlotRole, Subject, Survey};
use crate::volume::Volume;

/// Deciding which name is wrong may read every slot, so one check does it at most this many times.
const MOST_JUDGED: usize = 64;

/// The file that a wrong entry used to lead to, which is now unreachable.
#[derive(Clone, Copy)]
struct Displaced {
    key: u32,
    node: Option<NodeIx>,
}

pub(super) fn judge(survey: &mut Survey, volume: &Volume) {
    let displaced = match survey.node_indices().find(|node| !survey[*node].reachable) {
        Some(node) => Some(Displaced { key: key(volume, survey, node), node: Some(node) }),
        None if volume.has_inodes() => None,
        None => survey.lost.runs().next().map(|run| Displaced { key: run.start, node: None }),
    };
    for (second, node) in std::mem::take(&mut survey.second_names).into_iter().take(MOST_JUDGED) {
        let Some(first) = survey[node].via else { continue };
        let holder = survey[second].directory;
        if !survey[holder].reachable || survey.ancestry(holder).any(|above| above == node) {
            continue;
        }
        let likelihood = |slot: &SlotIx| stray_evidence(survey, volume, *slot, node, displaced);
        if survey[node].record.is_dir() {
            if likelihood(&first) > likelihood(&second) {
                swap(survey, node, first, second);
            }
        } else if displaced.is_some() {
            let names =
                survey.slot_indices().filter(|slot| survey[*slot].role == SlotRole::Names(node));
            let mut names: Vec<_> = names.map(|slot| (likelihood(&slot), slot)).collect();
            names.sort_unstable();
            let Some(&((in_suspect, _, at_home, worst), _)) = names.last() else { continue };
            // If no name is clearly the wrong one, reading by any of them is refused: one would
            // give the wrong bytes.
            names.retain(|((_, _, home, misfit), _)| {
                *home == at_home && worst - misfit < OUT_OF_ORDER / 2
            });
            // Directories that share a block share their slots, and refusing the directory is enough.
            if in_suspect {
                continue;
            }
            let reason = "this name probably leads to the wrong inode: that inode has one name too many, and another has none";
            survey.doubted.extend(names.into_iter().map(|(_, slot)| (slot, reason.into())));
        }
    }
}

fn swap(survey: &mut Survey, node: NodeIx, stray: SlotIx, right: SlotIx) {
    survey[stray].role = SlotRole::Invalid;
    survey[right].role = SlotRole::Names(node);
    survey[node].via = Some(right);
    let offset = survey[stray].offset;
    let found = survey.label(node);
    for problem in
        survey.problems.iter_mut().filter(|problem| problem.subject == Subject::Slot(right))
    {
        problem.subject = Subject::Slot(stray);
        problem.flaw.offset = offset;
        problem.flaw.found = found.clone();
    }
}

/// Evidence that a slot is the stray name of `node`, strongest first.
fn stray_evidence(
    survey: &Survey,
    volume: &Volume,
    slot: SlotIx,
    node: NodeIx,
    displaced: Option<Displaced>,
) -> (bool, bool, bool, i64) {
    let holder = survey[slot].directory;
    let is_home_of = |node: NodeIx| records_parent(survey, volume, node, holder);
    (
        survey.suspects.contains_key(&holder),
        survey[node].record.is_dir() && !is_home_of(node),
        displaced.and_then(|displaced| displaced.node).is_some_and(is_home_of),
        displaced.map_or(0, |displaced| {
            let own = key(volume, survey, node);
            // Were this slot to name the displaced file, the node's other names would keep their key.
            let misfit = |here, there| {
                SlotNeighbours::new(volume, survey, slot, Some((node, there))).misfit(here)
            };
            let is_hard_linked = !survey[node].record.is_dir() && survey[node].record.links > 1;
            let as_it_is = if is_hard_linked { 0 } else { misfit(own, displaced.key) };
            as_it_is - misfit(displaced.key, own)
        }),
    )
}

fn records_parent(survey: &Survey, volume: &Volume, node: NodeIx, directory: NodeIx) -> bool {
    let parent = survey[directory].record.address;
    let is_dot_dot =
        |slot: &SlotIx| survey[*slot].role == SlotRole::Dot && *survey[*slot].name == *b"..";
    match survey.slots_of(node).find(is_dot_dot) {
        Some(dot_dot) => survey[dot_dot].target == parent,
        None => volume.conventions().subtree_sizes && survey[node].record.parent == parent,
    }
}
