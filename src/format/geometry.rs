//! How one image is laid out, and where that puts a file's bytes.

use std::ops::Range;

use super::{Address, Block, Run, Runs};
use crate::device::{CHUNK, Device, Extent};
use crate::error::{Result, fail};

/// Where one image keeps things.
#[derive(Clone, Debug)]
pub(crate) struct Geometry {
    /// The offset of block 0.
    pub origin: u64,
    pub block_size: u32,
    /// The bytes of a file's block that are content. A link may come before or after them.
    pub content: Range<u32>,
    /// The numbers that can hold content.
    pub blocks: Run,
    /// Empty where a record lives in its directory slot.
    pub inodes: Run,
    pub root: Address,
    /// A shorter image file is cut short.
    pub min_len: u64,
    /// The image file may end before its last block.
    pub grows: bool,
    /// What messages call the links that end a chain, and that mark a block unused.
    pub end_mark_name: String,
    pub free_mark_name: String,
}

impl Geometry {
    pub fn new(origin: u64, block_size: u32, blocks: Run) -> Self {
        Self {
            origin,
            block_size,
            content: 0..block_size,
            min_len: origin + u64::from(blocks.end) * u64::from(block_size),
            blocks,
            inodes: 0..0,
            root: Address(0),
            grows: false,
            end_mark_name: "the end mark".into(),
            free_mark_name: "the free mark".into(),
        }
    }

    /// Content bytes in each block of a file.
    pub fn payload(&self) -> u64 {
        u64::from(self.content.end - self.content.start)
    }

    pub fn blocks_for_bytes(&self, bytes: u64) -> u32 {
        bytes.div_ceil(self.payload()).try_into().unwrap_or(u32::MAX)
    }

    pub fn offset(&self, block: Block) -> u64 {
        self.origin + u64::from(block.0) * u64::from(self.block_size)
    }

    /// Whole blocks, links included.
    pub fn span(&self, run: &Run) -> Extent {
        let len = u64::from(run.end - run.start) * u64::from(self.block_size);
        Extent { offset: self.offset(Block(run.start)), len }
    }

    pub fn block(&self, number: u64) -> Option<Block> {
        u32::try_from(number).ok().filter(|number| self.blocks.contains(number)).map(Block)
    }

    /// The block that holds this byte of the image, if it can hold content.
    pub fn block_at(&self, offset: u64) -> Option<Block> {
        self.block(offset.checked_sub(self.origin)? / u64::from(self.block_size))
    }

    /// The blocks for content that lie whole in an image file of this length.
    pub fn blocks_in(&self, len: u64) -> Run {
        let whole = len.saturating_sub(self.origin) / u64::from(self.block_size);
        self.blocks.start..whole.min(self.blocks.end.into()) as u32
    }

    pub fn describe_blocks(&self) -> String {
        format!("a block from {} to {}", self.blocks.start, self.blocks.end.saturating_sub(1))
    }

    /// The image bytes that hold `bytes` of a file, as far as `runs` reach.
    pub fn extents<'a>(
        &self,
        runs: &'a Runs,
        bytes: Range<u64>,
    ) -> impl Iterator<Item = Extent> + use<'a> {
        let payload = self.payload();
        let origin = self.origin + u64::from(self.content.start);
        let stride = u64::from(self.block_size);
        let first = (bytes.start / payload).min(u32::MAX.into()) as u32;
        let end = if bytes.is_empty() { first } else { self.blocks_for_bytes(bytes.end) };
        let mut position = bytes.start;
        // Links inside the blocks break a run into single blocks.
        let step = if payload == stride { u32::MAX } else { 1 };
        let pieces = runs.slice(first..end).flat_map(move |run| {
            run.clone()
                .step_by(step as usize)
                .map(move |start| (start, (run.end - start).min(step)))
        });
        pieces.map(move |(start, blocks)| {
            let skip = position % payload;
            let len = (u64::from(blocks) * payload - skip).min(bytes.end - position);
            position += len;
            Extent { offset: origin + u64::from(start) * stride + skip, len }
        })
    }

    /// Hands the first `size` bytes of a file to `sink`, a piece at a time through `buffer`.
    pub fn stream(
        &self,
        device: &dyn Device,
        runs: &Runs,
        size: u64,
        buffer: &mut Vec<u8>,
        mut sink: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        for piece in (Extent { offset: 0, len: size }).chunks(CHUNK) {
            buffer.resize(piece.len as usize, 0);
            self.read(device, runs, piece.offset, buffer)?;
            sink(buffer)?;
        }
        Ok(())
    }

    /// Fills `buffer` with a file's content from `offset` on.
    pub fn read(
        &self,
        device: &dyn Device,
        runs: &Runs,
        offset: u64,
        mut buffer: &mut [u8],
    ) -> Result<()> {
        for extent in self.extents(runs, offset..offset + buffer.len() as u64) {
            let (piece, rest) = buffer.split_at_mut(extent.len as usize);
            device.read_exactly(extent.offset, piece)?;
            buffer = rest;
        }
        if !buffer.is_empty() {
            fail!(Damaged, "damaged: there are fewer blocks than the size needs; see fsck");
        }
        Ok(())
    }
}
