//! Finds symlinks that hold no path, but share the blocks of their target, in a format whose drivers
//! make those. Such a symlink gives up its claim to the blocks, and reads as the target's path.

use foldhash::HashMap;

use super::evidence;
use super::survey::{NodeIx, SlotRole, Subject, Survey};
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::FileType;
use crate::volume::Volume;

/// Finding a path means climbing the tree, so one check finds the targets of at most this many
/// symlinks.
const MOST_ALIASES: usize = 4096;

pub(super) fn find(survey: &mut Survey, volume: &Volume) -> Result<()> {
    if survey.shared.is_empty() || !volume.conventions().symlinks_may_alias {
        return Ok(());
    }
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
        // It may be the other node that points at the blocks of a real symlink.
        let ending = |node: NodeIx| {
            evidence::ending(volume, &survey[node].record, &survey[node].block_map.data)
        };
        if survey[link].record.size != survey[target].record.size && ending(link)? > ending(target)?
        {
            continue;
        }
        let at = volume.codec.record_offset(survey[link].record.address);
        let found = format!("the first block of {}", survey.label(target));
        survey.report(Subject::Node(link), Flaw::new(Code::SymlinkAlias, at, "a path", found));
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
