//! Data that a damaged file may have had, and that would be in no file after the repair.
//!
//! It is put into blocks that are marked used and have no owner. Those are leaks, which go to
//! lost+found. There are two kinds of such data:
//!
//! - A stale or overwritten table cuts a chain and frees its tail in one stroke. Unless that tail was
//!   plainly found again, the free blocks nearby that hold data are kept.
//! - A block that becomes a file's last by a guess may hold data past that file's size.

use super::blocks::{copy_blocks, mark_as_lost};
use crate::check::evidence::{self, Ending};
use crate::check::overwritten::{BlockPurpose, Overwritten};
use crate::check::survey::{Survey, SurveyedNode};
use crate::error::{ErrorKind, Result};
use crate::finding::Code;
use crate::format::{Address, Block, FileType, Record, RunSet, Runs};
use crate::volume::Volume;

/// This many free blocks are saved for each block that a file lacks, since other files' old blocks
/// lie among them.
const SAVED_FOR_EACH: u32 = 4;
const LEAST_SAVED: u32 = 64;
/// How many free blocks are looked at.
const MOST_SEARCHED: usize = 1 << 14;

pub(super) struct Damage<'a> {
    /// The survey of the image as it was found.
    pub found: &'a Survey,
    pub overwritten: &'a [Overwritten],
    /// The survey with its causes corrected.
    pub fixed: &'a Survey,
    /// Whether any of those causes was only likely.
    pub has_guesses: bool,
}

impl Damage<'_> {
    /// Returns how many blocks it kept.
    pub fn keep_data(&self, volume: &mut Volume) -> Result<u32> {
        if self.fixed.abandoned || !volume.has_marks() {
            return Ok(0);
        }
        let tails = self.free_blocks_with_data(volume)?;
        volume.transact(|volume| mark_as_lost(volume, &tails))?;
        let last_blocks = self.last_blocks_with_more_data(volume)?;
        let copied = volume.transact(|volume| {
            let (record, mut copies) =
                (Record::new(Address::NOWHERE, FileType::File), Runs::default());
            copy_blocks(volume, &record, &mut copies, &last_blocks)?;
            mark_as_lost(volume, &copies)
        });
        match copied {
            Err(error) if error.kind() == ErrorKind::NoSpace => Ok(tails.len()),
            copied => copied.map(|()| tails.len() + last_blocks.len() as u32),
        }
    }

    /// Each file as it was found, and as it is now.
    fn files(&self) -> impl Iterator<Item = (&SurveyedNode, Option<&SurveyedNode>)> {
        let files = self.found.nodes.iter().filter(|seen| seen.record.kind == FileType::File);
        files.map(|seen| {
            (seen, self.fixed.node_at(seen.record.address).map(|node| &self.fixed[node]))
        })
    }

    /// Whether the image that was found had this block marked used, in a table that could be believed.
    fn was_marked(&self, block: u32) -> bool {
        let is_unknown = |overwritten: &Overwritten| matches!(&overwritten.purpose, BlockPurpose::Links(blocks) if blocks.contains(&block));
        self.found.marks.used.contains(block) && !self.overwritten.iter().any(is_unknown)
    }

    fn free_blocks_with_data(&self, volume: &Volume) -> Result<Runs> {
        let is_broken = |(seen, _): &(&SurveyedNode, _)| seen.block_map.fault.is_some();
        if !volume.is_chained()
            || self.overwritten.is_empty() && !self.files().any(|file| is_broken(&file))
        {
            return Ok(Runs::default());
        }
        let free = self.fixed.marks.free.without(&self.fixed.owned);
        let mut filled = RunSet::default();
        for block in free.runs().flatten().take(MOST_SEARCHED) {
            if !evidence::is_blank(volume, Block(block))? {
                filled.insert(block..block + 1);
            }
        }
        if filled.is_empty() {
            return Ok(Runs::default());
        }
        let (mut wanted, mut lowest) = (0u32, u32::MAX);
        for (seen, now) in self.files() {
            // If a guess pointed the file away from such a block, the whole chain after it may have
            // been the file's.

            let lacked = if self.has_guesses && filled.overlaps(seen.block_map.data.runs()) {
                volume.codec.blocks_for(&seen.record).min(filled.count())
            } else {
                self.blocks_lacked(volume, seen, now, filled.count())?
            };
            if lacked > 0 {
                wanted = wanted.saturating_add(lacked);
                lowest = lowest.min(seen.block_map.data.first().map_or(0, |block| block.0));
            }
        }
        let most = wanted.saturating_mul(SAVED_FOR_EACH).max(LEAST_SAVED).min(free.count() / 2);
        let nearest = filled.within(lowest..u32::MAX).chain(filled.within(0..lowest)).flatten();
        let kept: RunSet = nearest
            .take(if wanted == 0 { 0 } else { most as usize })
            .map(|block| block..block + 1)
            .collect();
        Ok(kept.blocks().collect())
    }

    /// How many of a file's blocks may be among the `available` free ones that hold data.
    fn blocks_lacked(
        &self,
        volume: &Volume,
        seen: &SurveyedNode,
        now: Option<&SurveyedNode>,
        available: u32,
    ) -> Result<u32> {
        let believed = seen.block_map.data.blocks().take_while(|block| self.was_marked(block.0));
        let known = seen.block_map.data.len().min(believed.count() as u32 + 1);
        let lacked = volume.codec.blocks_for(&seen.record).saturating_sub(known);
        Ok(match seen.block_map.next() {
            // The size may be the stale part.
            Some(next) if self.found.marks.free.contains(next.0) => {
                has_more_data(volume, seen)?.into()
            }
            _ if lacked == 0 || self.is_plainly_whole(volume, known, now)? => 0,
            // If there is far too little lost data to fill the file, it is the size that is wrong.
            _ if seen.block_map.has_fault(Code::ChainShort) && lacked > 2 * available => 0,
            _ => lacked,
        })
    }

    /// Whether the repaired file is clearly complete: it got back a chain that was still marked, or
    /// it goes on in the very next blocks up to its size.
    fn is_plainly_whole(
        &self,
        volume: &Volume,
        known: u32,
        now: Option<&SurveyedNode>,
    ) -> Result<bool> {
        let Some(SurveyedNode { record, block_map, .. }) =
            now.filter(|now| now.block_map.fault.is_none())
        else {
            return Ok(false);
        };
        let ending = evidence::ending(volume, record, &block_map.data)?;
        let is_marked = block_map.data.blocks().all(|block| self.was_marked(block.0));
        let is_consecutive =
            block_map.data.slice(known.saturating_sub(1)..block_map.data.len()).count() == 1;
        Ok(is_marked && (self.fixed.lost.is_empty() || ending >= Ending::NoSign)
            || is_consecutive && ending == Ending::Exact)
    }

    fn last_blocks_with_more_data(&self, volume: &Volume) -> Result<Vec<Option<Block>>> {
        if !self.has_guesses {
            return Ok(Vec::new());
        }
        let mut blocks = Vec::new();
        for (seen, now) in self.files() {
            let Some(now @ SurveyedNode { record, block_map, .. }) = now else { continue };
            let Some(position) = volume.codec.blocks_for(record).checked_sub(1) else { continue };
            let last = block_map.data.get(position);
            // A chain that is still too long is left to the rule for that, which saves more.
            let was_ended = seen.block_map.has_fault(Code::ChainLong) && block_map.fault.is_none();
            if last.is_some()
                && (was_ended || seen.block_map.data.get(position) != last)
                && has_more_data(volume, now)?
            {
                blocks.push(last);
            }
        }
        Ok(blocks)
    }
}

fn has_more_data(
    volume: &Volume,
    SurveyedNode { record, block_map, .. }: &SurveyedNode,
) -> Result<bool> {
    let spare = block_map.data.get(volume.geometry().blocks_for_bytes(record.size));
    Ok(!evidence::are_blank(volume, spare.map(Block::run))?
        || record.size > 0
            && evidence::ending(volume, record, &block_map.data)? == Ending::DataFollows)
}
