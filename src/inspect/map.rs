//! What each part of an image is used for, scaled to a number of cells.

use std::ops::Range;
use std::path::Path;

use super::inspector::Inspector;
use super::stat::BlockRun;
use crate::check::NodeIx;
use crate::device::Extent;
use crate::error::Result;
use crate::format::{Block, Holds, Run};
use crate::text::path_bytes;

/// What bytes of an image are used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Use {
    /// Nothing.
    Free,
    /// Superblocks, tables, inodes and pointer blocks.
    Metadata,
    /// The content of a file or a symlink.
    File,
    /// The slots of a directory.
    Directory,
    /// Marked used, and not reachable.
    Leaked,
    /// The path given to [`Inspector::map_selecting`], and all beneath it.
    Selected,
    /// Claimed by more than one node.
    CrossLinked,
}

/// In rising order of interest: where several apply, the last shows.
const BY_INTEREST: [Use; 7] = [
    Use::Free,
    Use::Metadata,
    Use::File,
    Use::Directory,
    Use::Leaked,
    Use::Selected,
    Use::CrossLinked,
];

impl Use {
    fn interest(self) -> usize {
        BY_INTEREST.iter().position(|other| *other == self).unwrap_or(0)
    }
}

/// What every byte of an image is used for, from [`Inspector::map`].
#[derive(Clone, Debug)]
pub struct Map {
    /// They may overlap. Bytes that none covers are free.
    spans: Vec<(Extent, Use)>,
    len: u64,
    origin: u64,
    block_size: u64,
    blocks: Run,
    selection: Option<String>,
    selected_blocks: Vec<BlockRun>,
}

/// A [`Map`] in cells of equal size, for drawing.
#[derive(Clone, Debug)]
pub struct Cells {
    uses: Vec<Use>,
    bytes_each: u64,
    /// Cells line up with blocks, so the first may cover this much less than the others.
    lead: u64,
}

impl Cells {
    /// For each cell, the most notable use of its bytes.
    pub fn uses(&self) -> &[Use] {
        &self.uses
    }

    /// The bytes that a cell covers. The first and the last may cover fewer.
    pub fn bytes_each(&self) -> u64 {
        self.bytes_each
    }

    /// Where in the image a cell starts.
    pub fn offset_of(&self, cell: usize) -> u64 {
        (cell as u64).saturating_mul(self.bytes_each).saturating_sub(self.lead)
    }
}

impl Map {
    /// The length of the image, in bytes.
    pub fn image_size(&self) -> u64 {
        self.len
    }

    /// The selected path, escaped for a legend.
    pub fn selection(&self) -> Option<&str> {
        self.selection.as_deref()
    }

    /// The selected path's own blocks: those of its content in order, and then any others.
    pub fn selected_blocks(&self) -> &[BlockRun] {
        &self.selected_blocks
    }

    /// The bytes in a block.
    pub fn block_size(&self) -> u64 {
        self.block_size
    }

    /// The number of the block that holds this byte. None before the first block, and after the last.
    pub fn block_at(&self, offset: u64) -> Option<u32> {
        let number = u32::try_from(offset.checked_sub(self.origin)? / self.block_size).ok()?;
        // Where blocks are counted from the start of the image, the tables are in blocks too.
        (number < self.blocks.end && (self.origin == 0 || number >= self.blocks.start))
            .then_some(number)
    }

    /// Scales the map to at most about this many cells, each a whole number of blocks.
    pub fn cells(&self, most: usize) -> Cells {
        let blocks_each =
            self.len.div_ceil(self.block_size).div_ceil(most.max(2) as u64 - 1).max(1);
        let bytes_each = blocks_each * self.block_size;
        let lead = self.origin.next_multiple_of(bytes_each) - self.origin;
        let mut uses = vec![Use::Free; (self.len + lead).div_ceil(bytes_each) as usize];
        for (extent, used) in self.spans.iter().filter(|(extent, _)| extent.offset < self.len) {
            let end = (extent.end().min(self.len) + lead).div_ceil(bytes_each);
            let covered = &mut uses[((extent.offset + lead) / bytes_each) as usize..end as usize];
            for cell in covered {
                *cell = std::cmp::max_by_key(*cell, *used, |used| used.interest());
            }
        }
        Cells { uses, bytes_each, lead }
    }

    /// The whole image as exact, adjacent runs of one use each.
    pub fn runs(&self) -> Vec<(Range<u64>, Use)> {
        let mut edges: Vec<(u64, usize, i32)> = vec![(self.len, 0, 0)];
        for (extent, used) in &self.spans {
            edges.push((extent.offset.min(self.len), used.interest(), 1));
            edges.push((extent.end().min(self.len), used.interest(), -1));
        }
        edges.sort_unstable();
        let mut runs: Vec<(Range<u64>, Use)> = Vec::new();
        // How many spans of each use cover the present offset.
        let mut depths = [0; BY_INTEREST.len()];
        let mut start = 0;
        for (offset, interest, change) in edges {
            let current = BY_INTEREST[depths.iter().rposition(|depth| *depth > 0).unwrap_or(0)];
            match runs.last_mut() {
                _ if offset == start => {}
                Some((bytes, last)) if *last == current => bytes.end = offset,
                _ => runs.push((start..offset, current)),
            }
            start = offset;
            depths[interest] += change;
        }
        runs
    }
}

impl Inspector {
    /// Tells what each part of the image is used for.
    ///
    /// ```
    /// use chalkfs::inspect::{Inspector, Use};
    /// # let scratch = tempfile::tempdir()?;
    /// # let path = scratch.path().join("disk.img");
    /// # chalkfs::Image::create(&path, "sfs".parse()?)?.write("/motd", [7; 600])?;
    /// let runs = Inspector::open(&path)?.map()?.runs();
    /// assert_eq!(runs.last(), Some(&(36880..36880 + 1024, Use::File)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn map(&self) -> Result<Map> {
        self.map_with(None)
    }

    /// Like [`Inspector::map`], with a path, and all beneath it, as [`Use::Selected`].
    pub fn map_selecting(&self, path: impl AsRef<Path>) -> Result<Map> {
        self.map_with(Some(self.node(path_bytes(path.as_ref()))?))
    }

    fn map_with(&self, selected: Option<NodeIx>) -> Result<Map> {
        let survey = &self.survey;
        let codec = &self.volume.codec;
        let geometry = self.volume.geometry();
        let regions = codec.regions(&self.volume.store)?;
        let use_of =
            |holds| if matches!(holds, Holds::RootSlots) { Use::Directory } else { Use::Metadata };
        let outside_blocks = regions.iter().filter(|region| !matches!(region.holds, Holds::Blocks));
        let mut spans: Vec<(Extent, Use)> =
            outside_blocks.map(|region| (region.extent, use_of(region.holds))).collect();
        for seen in &survey.nodes {
            let used = if !seen.reachable {
                Use::Leaked
            } else if seen.record.is_dir() {
                Use::Directory
            } else {
                Use::File
            };
            spans.extend(seen.block_map.data.runs().map(|run| (geometry.span(&run), used)));
            spans.extend(
                seen.block_map
                    .extra
                    .iter()
                    .map(|block| (geometry.span(&(block.0..block.0 + 1)), Use::Metadata)),
            );
        }
        // Blocks that are neither used nor free belong to the format itself, if it says so.
        let mut unmarked = crate::format::RunSet::from(geometry.blocks.clone());
        survey
            .marks
            .used
            .runs()
            .chain(survey.marks.free.runs())
            .for_each(|run| unmarked.remove(run));
        let is_structure = |block: &u32| {
            let purpose =
                codec.pointers().and_then(|pointers| pointers.reserved_block(Block(*block)));
            purpose.is_some_and(|(_, structure)| structure.is_some())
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
                survey[node].block_map.owned().map(|run| (geometry.span(&run), Use::Selected)),
            );
        }
        Ok(Map {
            spans,
            selection: selected.map(|node| survey.label(node)),
            selected_blocks: selected.map(|node| self.block_runs(node)).unwrap_or_default(),
            blocks: geometry.blocks.clone(),
            len: self.volume.store.len(),
            origin: geometry.origin,
            block_size: geometry.block_size.into(),
        })
    }
}
