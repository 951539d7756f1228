//! What each part of an image is used for, scaled to a number of cells.

use super::Inspector;
use crate::check::NodeIx;
use crate::device::Extent;
use crate::error::Result;
use crate::format::{Block, Holds};

/// In rising order of interest: a cell that covers several shows the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Use {
    Free,
    Metadata,
    File,
    Directory,
    Leaked,
    Selected,
    CrossLinked,
}

pub(crate) struct Map {
    /// They may overlap. Bytes that none covers are free.
    spans: Vec<(Extent, Use)>,
    pub len: u64,
    origin: u64,
    block_size: u64,
}

pub(crate) struct Cells {
    pub uses: Vec<Use>,
    pub bytes_each: u64,
    /// Cells line up with blocks, so the first may cover this much less than the others.
    lead: u64,
}

impl Cells {
    pub fn offset_of(&self, cell: usize) -> u64 {
        (cell as u64 * self.bytes_each).saturating_sub(self.lead)
    }
}

impl Map {
    pub fn cells(&self, most: usize) -> Cells {
        let blocks_each =
            self.len.div_ceil(self.block_size).div_ceil(most.max(2) as u64 - 1).max(1);
        let bytes_each = blocks_each * self.block_size;
        let lead = self.origin.next_multiple_of(bytes_each) - self.origin;
        let mut uses = vec![Use::Free; (self.len + lead).div_ceil(bytes_each) as usize];
        for (extent, used) in self.spans.iter().filter(|(extent, _)| extent.offset < self.len) {
            let end = (extent.end().min(self.len) + lead).div_ceil(bytes_each);
            let covered = &mut uses[((extent.offset + lead) / bytes_each) as usize..end as usize];
            covered.iter_mut().for_each(|cell| *cell = (*cell).max(*used));
        }
        Cells { uses, bytes_each, lead }
    }

    /// The whole image as exact, adjacent runs of one use each.
    pub fn runs(&self) -> Vec<(Extent, Use)> {
        let mut edges: Vec<(u64, Use, i32)> = vec![(self.len, Use::Free, 0)];
        for (extent, used) in &self.spans {
            edges.extend([
                (extent.offset.min(self.len), *used, 1),
                (extent.end().min(self.len), *used, -1),
            ]);
        }
        edges.sort_unstable();
        let (mut runs, mut open, mut start) =
            (Vec::<(Extent, Use)>::new(), std::collections::BTreeMap::<Use, i32>::new(), 0);
        for (offset, used, change) in edges {
            let current =
                open.iter().rfind(|(_, depth)| **depth > 0).map_or(Use::Free, |(used, _)| *used);
            match runs.last_mut() {
                _ if offset == start => {}
                Some((extent, last)) if *last == current => extent.len += offset - start,
                _ => runs.push((Extent { offset: start, len: offset - start }, current)),
            }
            start = offset;
            *open.entry(used).or_default() += change;
        }
        runs
    }
}

impl Inspector {
    /// `selected`, and all beneath it, stands out.
    pub fn map(&self, selected: Option<NodeIx>) -> Result<Map> {
        let (survey, codec, geometry) = (&self.survey, &self.volume.codec, self.volume.geometry());
        let regions = codec.regions(&self.volume.store)?;
        let use_of =
            |holds| if matches!(holds, Holds::RootSlots) { Use::Directory } else { Use::Metadata };
        let outside_blocks = regions.iter().filter(|region| !matches!(region.holds, Holds::Blocks));
        let mut spans: Vec<(Extent, Use)> =
            outside_blocks.map(|region| (region.extent, use_of(region.holds))).collect();
        for seen in &survey.nodes {
            let used = match (seen.reachable, seen.record.is_dir()) {
                (false, _) => Use::Leaked,
                (true, true) => Use::Directory,
                (true, false) => Use::File,
            };
            spans.extend(seen.layout.data.runs().map(|run| (geometry.span(&run), used)));
            spans.extend(
                seen.layout
                    .extra
                    .iter()
                    .map(|block| (geometry.span(&(block.0..block.0 + 1)), Use::Metadata)),
            );
        }
        // Blocks that are neither used nor free belong to the format itself, if it says so.
        let mut unmarked: crate::format::RunSet =
            std::iter::once(geometry.blocks.clone()).collect();
        survey
            .marks
            .used
            .runs()
            .chain(survey.marks.free.runs())
            .for_each(|run| unmarked.remove(run));
        let is_structure = |block: &u32| {
            codec
                .special_block(Block(*block), false)
                .is_some_and(|(_, structure)| structure.is_some())
        };
        spans.extend(
            unmarked
                .runs()
                .flatten()
                .filter(is_structure)
                .map(|block| (geometry.span(&(block..block + 1)), Use::Metadata)),
        );
        spans.extend(survey.lost.runs().map(|run| (geometry.span(&run), Use::Leaked)));
        spans.extend(survey.shared.runs().map(|run| (geometry.span(&run), Use::CrossLinked)));
        for node in selected
            .into_iter()
            .flat_map(|top| survey.walk(top).filter_map(|step| step.node).chain([top]))
        {
            spans.extend(
                survey[node].layout.owned().map(|run| (geometry.span(&run), Use::Selected)),
            );
        }
        Ok(Map {
            spans,
            len: self.volume.store.len(),
            origin: geometry.origin,
            block_size: geometry.block_size.into(),
        })
    }
}
