//! Groups lost blocks into chains. A lost block is one that is marked used, but belongs to no file.

use super::evidence;
use super::survey::Survey;
use crate::error::Result;
use crate::format::{Block, Link, RunSet, Runs};
use crate::volume::Volume;

/// A check looks at no more than this many lost blocks.
const MOST_FOLLOWED: usize = 1 << 16;

/// The most blocks that one file in lost+found may have.
pub(super) fn longest_saved(volume: &Volume) -> u32 {
    let limits = volume.limits();
    let size = limits.undecided.map_or(limits.max_file, |undecided| undecided.stock_size);
    volume.geometry().blocks_for_bytes(size + 1) - 1
}

/// Whole chains or, where blocks are not chained, runs.
pub(super) fn chains_in(volume: &Volume, lost: &RunSet) -> Result<Vec<Runs>> {
    let longest = longest_saved(volume);
    let next = |block: Block| -> Result<Option<Block>> {
        let next = match volume.codec.chains() {
            Some(chains) => chains.next(&volume.store, block)?.block(),
            None => Some(block.next()),
        };
        Ok(next.filter(|next| lost.contains(next.0)))
    };
    let mut heads = lost.clone();
    for block in lost.blocks() {
        if let Some(next) = next(block)? {
            heads.remove(next.run());
        }
    }
    // The blocks that no first block leads to are in loops, or in chains too long for one file.
    let mut left = lost.clone();
    let mut chains = Vec::new();
    for head in heads.runs().chain(lost.runs()).flatten() {
        let mut chain = Runs::default();
        let mut block = Some(Block(head));
        while let Some(here) = block.filter(|block| left.contains(block.0) && chain.len() < longest)
        {
            left.remove(here.run());
            chain.push(here);
            block = next(here)?;
        }
        if !chain.is_empty() {
            chains.push(chain);
        }
    }
    Ok(chains)
}

/// Finds chains that skip a block. With a spare at its end, such a chain still has the right
/// length. The sign is a lost block whose link leads back into the chain.
pub(super) fn flag_skipped_blocks(survey: &mut Survey, volume: &Volume) -> Result<()> {
    if !volume.has_spares() {
        return Ok(());
    }
    let mut doubts = Vec::new();
    for block in survey.lost.blocks().take(MOST_FOLLOWED) {
        if let Link::To(next) = volume.codec.next(&volume.store, block)?
            && survey.owned.contains(next.0)
            && let [(node, Some(_))] = survey.owners(next)[..]
            && !survey[node].record.is_dir()
            && survey[node].block_map.data.len() == volume.codec.blocks_for(&survey[node].record)
            && !evidence::is_blank(volume, block)?
        {
            doubts.push((
                node,
                format!("its chain may have skipped {block}, which belongs to no file and links back into this chain"),
            ));
        }
    }
    for (node, reason) in doubts {
        survey.suspects.entry(node).or_insert(reason);
    }
    Ok(())
}
