//! Limits the work of one walk.
//!
//! A sound image uses each block once. If many files share one long chain, following it for each of
//! them would take time in the square of the image's size. So the walk counts the blocks that it
//! follows, and gives up at a few times the number in the image.

use crate::format::{BlockMap, Geometry, Record};
use crate::volume::Volume;

pub(super) struct Budget {
    blocks: u64,
    directory_bytes: u64,
    image_len: u64,
}

impl Budget {
    pub fn new(volume: &Volume) -> Self {
        let geometry = volume.geometry();
        let image_len = volume.store.len();
        // A chained format's table is all there even when the image is cut short.
        let blocks = if volume.is_chained() {
            geometry.blocks.len() as u64
        } else {
            image_len / u64::from(geometry.block_size)
        };
        Self {
            blocks: 4 * blocks + (1 << 16),
            directory_bytes: image_len.saturating_mul(3).saturating_add(16 << 20),
            image_len,
        }
    }

    /// False once the budget is spent.
    pub fn spend(&mut self, geometry: &Geometry, record: &Record, block_map: &BlockMap) -> bool {
        let blocks = block_map.pointers_followed();
        let present = |run| {
            let span = geometry.span(&run);
            span.end().min(self.image_len).saturating_sub(span.offset)
        };
        let bytes = if record.is_dir() { block_map.data.runs().map(present).sum() } else { 0 };
        let is_affordable = blocks <= self.blocks && bytes <= self.directory_bytes;
        self.blocks = self.blocks.saturating_sub(blocks);
        self.directory_bytes = self.directory_bytes.saturating_sub(bytes);
        is_affordable
    }
}
