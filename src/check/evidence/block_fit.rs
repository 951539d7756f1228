//! How well a block would fit at a position in a file.
//!
//! A block scores if it is next to the file's other blocks, if its bytes resemble theirs, and, as a
//! last block, if its data ends where the size says. The scale is that of the search for causes,
//! where explaining an error is worth 40.

use std::ops::Range;

use super::content::{Ending, content, ending, similarity};
use crate::check::survey::{NodeIx, SlotIx, Survey};
use crate::error::Result;
use crate::format::{Address, Block, Record, Runs};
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

/// At most this many bytes of a block are compared.
const SAMPLE: u64 = 1024;

fn follows(before: Option<Block>, after: Option<Block>) -> bool {
    before.is_some_and(|before| Some(before.next()) == after)
}

/// On how many sides the blocks at these positions lie next to the file's other blocks.
pub fn adjacency(data: &Runs, positions: Range<u32>) -> i32 {
    let is_joined = |position: u32| {
        position.checked_sub(1).is_some_and(|before| follows(data.get(before), data.get(position)))
    };
    i32::from(is_joined(positions.start)) + i32::from(is_joined(positions.end))
}

/// Whether later entries of a directory mostly start at higher blocks, as they do when files are
/// made one after another.
pub fn are_blocks_in_order(survey: &Survey) -> bool {
    let start = |node: NodeIx| survey[node].block_map.data.first();
    let mut steps = Vec::new();
    for directory in survey.directories().take(64) {
        let nodes = [directory].into_iter().chain(survey.children(directory).take(64));
        let starts: Vec<Block> = nodes.filter_map(start).collect();
        steps.extend(starts.windows(2).map(|pair| pair[0] < pair[1]));
    }
    // One step to a lower block is allowed, as it may be the wrong pointer itself.
    let falls = steps.iter().filter(|rises| !**rises).count();
    steps.len() >= falls + 3 && 10 * falls.saturating_sub(1) <= steps.len()
}

/// The blocks of the nodes that were probably made just before and just after some node.
pub struct Neighbours<'a> {
    volume: &'a Volume,
    before: Option<&'a Runs>,
    after: Option<&'a Runs>,
    are_in_order: bool,
}

impl<'a> Neighbours<'a> {
    /// `are_in_order` is the answer of [`are_blocks_in_order`].
    pub fn new(
        volume: &'a Volume,
        survey: &'a Survey,
        (address, via): (Address, Option<SlotIx>),
        are_in_order: bool,
    ) -> Self {
        let has_blocks = |node: &NodeIx| !survey[*node].block_map.data.is_empty();
        let neighbour = |step: i32| {
            let near = (1..=4).map(|distance| distance * step);
            if volume.has_inodes() {
                let numbers = near.filter_map(|step| address.0.checked_add_signed(step));
                return numbers
                    .filter_map(|number| survey.node_at(Address(number)))
                    .find(has_blocks);
            }
            let slot = via?;
            let mut siblings =
                near.filter_map(|step| survey[survey.slot_beside(slot, step)?].node());
            siblings.find(has_blocks).or((step < 0).then_some(survey[slot].directory))
        };
        let [before, after] =
            [-1, 1].map(|step| neighbour(step).map(|node| &survey[node].block_map.data));
        Self { volume, before, after, are_in_order }
    }

    /// The block that was probably allocated just before the one at this position.
    pub fn block_before(&self, data: &Runs, position: u32) -> Option<Block> {
        match position.checked_sub(1) {
            Some(before) => data.get(before),
            None => self.before?.last(),
        }
    }

    /// Whether the block at a position follows the one before it, or the file ends just before the
    /// next file starts.
    pub fn adjoins(&self, data: &Runs, position: u32) -> bool {
        follows(self.block_before(data, position), data.get(position))
            || follows(data.last(), self.after.and_then(Runs::first))
    }

    /// Scores how well the blocks at the positions `changed` fit a node. Higher is better.
    pub fn fit(&self, record: &Record, data: &Runs, changed: Range<u32>) -> Result<i32> {
        let of_places = self.fit_of_places(data, changed.clone());
        if record.is_dir() || record.size == 0 {
            return Ok(of_places);
        }
        Ok(of_places + self.fit_of_content(record, data, changed)?)
    }

    fn fit_of_places(&self, data: &Runs, changed: Range<u32>) -> i32 {
        let (first, next) = (data.get(changed.start), data.get(changed.end));
        let last = changed.end.min(data.len()).checked_sub(1).and_then(|last| data.get(last));
        let previous = self.block_before(data, changed.start);
        let [earlier, later] = [self.before, self.after].map(|data| data.and_then(Runs::first));
        let is_start = changed.start == 0;
        let beside_siblings =
            [is_start && follows(previous, first), next.is_none() && follows(last, later)];
        let rising = [
            if is_start { earlier < first } else { previous.is_some() && previous < first },
            is_start && (later.is_none() || first < later),
            last < next,
        ];
        let count = |signs: &[bool]| signs.iter().filter(|sign| **sign).count() as i32;
        let of_order = if self.are_in_order { RISES * count(&rising) } else { 0 };
        ADJOINS * adjacency(data, changed) + FOLLOWS_SIBLING * count(&beside_siblings) + of_order
    }

    fn fit_of_content(&self, record: &Record, data: &Runs, changed: Range<u32>) -> Result<i32> {
        let volume = self.volume;
        let needed = volume.codec.blocks_for(record);
        let has_end = changed.start < needed && needed <= changed.end.min(data.len());
        let of_ending = if has_end { points_for(ending(volume, record, data)?) } else { 0 };
        let sample = |position: u32| {
            let start = u64::from(position) * volume.geometry().payload();
            content(volume, data, position, record.size.saturating_sub(start).min(SAMPLE))
        };
        let own = sample(changed.start)?;
        if own.is_empty() {
            return Ok(of_ending);
        }
        let beside = sample(changed.start.checked_sub(1).unwrap_or(changed.end))?;
        Ok(of_ending
            + similarity(&own, &beside, SIMILAR_CONTENT).map_or(BLANK, |share| share as i32))
    }
}

fn points_for(ending: Ending) -> i32 {
    match ending {
        Ending::Exact => 60,
        Ending::NoSign => 30,
        Ending::FewZeros => 10,
        // Drivers leave old bytes past the end more often than files end in many zeros.
        Ending::DataFollows => -10,
        Ending::StopsEarly => -40,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::fixture::InspectedImage;

    #[test]
    fn a_block_may_adjoin_on_either_side() {
        let data: Runs = [7, 8, 9, 20, 30, 31].map(Block).into_iter().collect();
        assert_eq!([0, 1, 2, 3, 4].map(|at| adjacency(&data, at..at + 1)), [1, 2, 1, 0, 1]);
    }

    #[test]
    fn a_file_s_own_block_fits_better_than_that_of_another_file() {
        let image = InspectedImage::new("xv6");
        let (volume, survey, file) = (&image.0.volume, &image.0.survey, image.node("/a/one.txt"));
        assert!(are_blocks_in_order(survey));
        let neighbours = Neighbours::new(volume, survey, (file.record.address, file.via), true);
        let own = &file.block_map.data;
        for position in 0..own.len() {
            let mut other: Vec<Block> = own.blocks().collect();
            other[position as usize] = image.node("/b/large.bin").block_map.data.get(3).unwrap();
            let fit = |data| neighbours.fit(&file.record, data, position..position + 1).unwrap();
            assert!(fit(own) >= fit(&other.into_iter().collect()) + ADJOINS, "{position}");
        }
    }
}
