//! Scores how well a block would fit at a position in a file.
//!
//! A block scores if it is next to the file's other blocks, if its bytes resemble theirs, and, as a
//! last block, if its data ends where the size says. The scale is that of `choice`, where
//! explaining an error is worth 40.

use super::context::CauseContext;
use crate::check::sharing::{Ending, ending_of};
use crate::check::survey::{NodeIx, SlotIx};
use crate::device::is_blank;
use crate::error::Result;
use crate::format::{Address, Block, BlockMap, Record, Runs};
use crate::volume::Volume;

/// The points for a block that is next to its neighbour in the file. Allocators hand out blocks in
/// order, within a file and from one file to the next.
const ADJOINS: i32 = 30;
const FOLLOWS_SIBLING: i32 = 20;
const RISES: i32 = 15;
const BLANK: i32 = -30;
/// The points for a block in which every sequence of three bytes also occurs in the block beside
/// it.
const SIMILAR_CONTENT: usize = 60;
const ENDS_EXACTLY: i32 = 60;
/// The points for data that ends near the size. A block that is too full to tell gets them too.
const ENDS_NEARLY: i32 = 30;
const JUNK_FOLLOWS: i32 = -10;
const STOPS_EARLY: i32 = -40;

/// At most this many bytes of a block are compared.
const SAMPLE: u64 = 1024;

fn follows(before: Option<Block>, after: Option<Block>) -> bool {
    before.is_some_and(|before| Some(before.next()) == after)
}

/// Whether the data in a file's last block stops just where its size says.
pub(super) fn ends_at_size(volume: &Volume, record: &Record, data: &Runs) -> Result<bool> {
    Ok(record.is_dir() || record.size == 0 || ending_of(volume, record, data)? >= Ending::NoSign)
}

/// A node, with those that were probably made just before and just after it.
pub(super) struct Neighbours<'a> {
    context: &'a CauseContext<'a>,
    before: Option<&'a BlockMap>,
    after: Option<&'a BlockMap>,
}

impl<'a> Neighbours<'a> {
    pub fn new(context: &'a CauseContext<'a>, address: Address, via: Option<SlotIx>) -> Self {
        let survey = context.survey;
        let has_blocks = |node: &NodeIx| !survey[*node].block_map.data.is_empty();
        let neighbour = |step: i32| {
            let near = (1..=4).map(|distance| distance * step);
            match (context.volume.has_inodes(), via) {
                (true, _) => near
                    .filter_map(|step| {
                        survey
                            .by_address
                            .get(&Address(address.0.checked_add_signed(step)?))
                            .copied()
                    })
                    .find(has_blocks),
                (false, Some(slot)) => {
                    let directory = survey[slot].directory;
                    let siblings = near
                        .filter_map(|step| slot.0.checked_add_signed(step))
                        .filter(|index| survey[directory].slots.contains(index));
                    siblings
                        .filter_map(|index| survey[SlotIx(index)].node())
                        .find(has_blocks)
                        .or((step < 0).then_some(directory))
                }
                (false, None) => None,
            }
        };
        let [before, after] =
            [-1, 1].map(|step| neighbour(step).map(|node| &survey[node].block_map));
        Self { context, before, after }
    }

    /// The last block of the node before.
    pub fn block_before(&self) -> Option<Block> {
        self.before?.data.last()
    }

    /// Whether a block lies right beside those that come before or after its position.
    pub fn adjoins(&self, data: &Runs, position: u32, block: Block) -> bool {
        let before = position.checked_sub(1).map_or(self.block_before(), |before| data.get(before));
        follows(before, Some(block))
            || follows(data.last(), self.after.and_then(|block_map| block_map.data.first()))
    }

    /// Scores how well the blocks at the positions `changed` fit a node. Higher is better.
    pub fn fit(&self, record: &Record, data: &Runs, changed: std::ops::Range<u32>) -> Result<i32> {
        let at = |position: Option<u32>| data.get(position?);
        let (first, previous, next) =
            (data.get(changed.start), at(changed.start.checked_sub(1)), data.get(changed.end));
        let last = at(changed.end.min(data.len()).checked_sub(1));
        let mut score =
            ADJOINS * (i32::from(follows(previous, first)) + i32::from(follows(last, next)));
        if changed.start == 0 {
            score += FOLLOWS_SIBLING * i32::from(follows(self.block_before(), first));
        }
        if changed.start == 0 && self.context.is_in_order {
            let [before, after] = [self.before, self.after]
                .map(|block_map| block_map.and_then(|block_map| block_map.data.first()));
            score +=
                RISES * (i32::from(before < first) + i32::from(after.is_none() || first < after));
        }
        if self.context.is_in_order {
            score += RISES
                * (i32::from(previous.is_some() && previous < first) + i32::from(last < next));
        }
        if next.is_none() {
            score += FOLLOWS_SIBLING
                * i32::from(follows(last, self.after.and_then(|block_map| block_map.data.first())));
        }
        if record.is_dir() || record.size == 0 {
            return Ok(score);
        }
        let volume = self.context.volume;
        if changed.end >= volume.codec.blocks_for(record)
            && changed.start < volume.codec.blocks_for(record)
        {
            score += self.ending(record, data)?;
        }
        let own = self.sample(record, data, changed.start)?;
        if own.is_empty() {
            return Ok(score);
        }
        let beside =
            self.sample(record, data, changed.start.checked_sub(1).unwrap_or(changed.end))?;
        Ok(score
            + if is_blank(&own) && (beside.is_empty() || !is_blank(&beside)) {
                BLANK
            } else {
                similarity(&own, &beside)
            })
    }

    /// Scores how close the end of the data in the last block is to where the size says that it
    /// ends.
    fn ending(&self, record: &Record, data: &Runs) -> Result<i32> {
        let volume = self.context.volume;
        let payload = volume.geometry().payload();
        let start = (record.size - 1) / payload * payload;
        let Some(extent) = volume.geometry().extents(data, start..start + payload).next() else {
            return Ok(0);
        };
        let bytes = volume.store.bytes(extent.offset, extent.len as usize)?;
        let filled = bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last as i64 + 1);
        Ok(ending_score(filled, (record.size - start) as i64, payload as i64))
    }

    fn sample(&self, record: &Record, data: &Runs, position: u32) -> Result<Vec<u8>> {
        let volume = self.context.volume;
        let payload = volume.geometry().payload();
        let start = u64::from(position) * payload;
        let bytes = start..record.size.min(start + payload.min(SAMPLE)).max(start);
        let extent = volume.geometry().extents(data, bytes).next();
        extent
            .map_or(Ok(Vec::new()), |extent| volume.store.bytes(extent.offset, extent.len as usize))
    }
}

/// The score for a last block with `filled` bytes of data, when the size says `wanted`.
fn ending_score(filled: i64, wanted: i64, payload: i64) -> i32 {
    match filled - wanted {
        0 if filled + 8 > payload => ENDS_NEARLY,
        0 => ENDS_EXACTLY,
        -2..=2 if filled > 0 => ENDS_NEARLY,
        -16.. => JUNK_FOLLOWS,
        _ => STOPS_EARLY,
    }
}

/// Scores the share of the three-byte sequences in `own` that also occur in `other`.
fn similarity(own: &[u8], other: &[u8]) -> i32 {
    if other.is_empty() {
        return 0;
    }
    let hash = |triple: &[u8]| {
        (u32::from_le_bytes([triple[0], triple[1], triple[2], 0]).wrapping_mul(0x9e37_79b1) >> 16)
            as usize
    };
    let mut seen = [0u64; 1024];
    other.windows(3).map(hash).for_each(|bit| seen[bit / 64] |= 1 << (bit % 64));
    let shared =
        own.windows(3).map(hash).filter(|bit| seen[bit / 64] >> (bit % 64) & 1 != 0).count();
    // A few bytes prove little either way.
    (SIMILAR_CONTENT * shared / own.len().max(32)) as i32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn data_that_ends_at_the_size_is_the_best_sign_unless_it_fills_the_block() {
        assert!(ending_score(300, 300, 512) > ending_score(512, 512, 512));
        // A binary may end in a zero or two.
        assert!(ending_score(298, 300, 512) > ending_score(512, 300, 512));
        // Drivers leave old bytes past the end more often than files end in many zeros.
        assert!(ending_score(512, 300, 512) > ending_score(100, 300, 512));
    }

    #[test]
    fn blocks_of_one_text_resemble_each_other_more_than_other_data() {
        let log = |start: u32| {
            (start..start + 30).map(|line| format!("GET /page/{line} 200\n")).collect::<String>()
        };
        let prose = "the quick brown fox jumps over the lazy dog ".repeat(12);
        assert!(similarity(log(0).as_bytes(), log(30).as_bytes()) > ADJOINS);
        assert!(similarity(log(0).as_bytes(), prose.as_bytes()) < 5);
        assert!(similarity(b"GET", log(0).as_bytes()) < 5);
    }
}
