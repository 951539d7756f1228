//! Works out what lost blocks once were: chains of one file, or directories.

use foldhash::HashSet;

use super::round::Round;
use crate::check::lost::chains_in;
use crate::error::Result;
use crate::format::{BlockMap, Record, Runs};
use crate::text::is_component;

impl Round<'_> {
    /// The lost blocks as whole chains or, where blocks are not chained, as runs.
    pub(super) fn lost_chains(&self) -> Result<Vec<Runs>> {
        // Blocks past the end of the image file hold nothing, and no file could be made of them.
        let geometry = self.volume.geometry();
        let bytes = self.volume.store.len().saturating_sub(geometry.origin);
        let end = bytes.div_ceil(geometry.block_size.into()).min(u32::MAX.into()) as u32;
        let [present, absent] =
            [0..end, end..u32::MAX].map(|part| self.survey.lost.within(part).collect());
        Ok([chains_in(&self.volume, &present)?, chains_in(&self.volume, &absent)?].concat())
    }

    pub(super) fn is_unowned(&self, block_map: &BlockMap) -> bool {
        !self.survey.owned.overlaps(block_map.owned())
    }

    /// For formats without inodes: the lost blocks that read as directories, except those that
    /// another lost directory lists.
    pub(super) fn lost_directories(&self) -> Result<Vec<(Record, BlockMap)>> {
        let codec = &self.volume.codec;
        let store = &self.volume.store;
        let mut found = Vec::new();
        let mut listed = HashSet::default();
        let Some(records) = codec.slot_records() else { return Ok(Vec::new()) };
        for block in self.survey.lost.blocks() {
            let Some(record) = records.directory_at(store, block)? else { continue };
            let block_map = codec.block_map(store, &record)?;
            if block_map.fault.is_some() || !self.is_unowned(&block_map) {
                continue;
            }
            let mut entries = Vec::new();
            codec.read_slots(store, &record, &block_map.data, 0..record.slots, |_, _, entry| {
                entries.extend(entry)
            })?;
            let mut children = Vec::new();
            for entry in
                entries.iter().filter(|entry| is_component(&entry.name) && !entry.malformed)
            {
                let child = codec.block_map(store, &self.volume.record_at(entry.target)?)?;
                if child.fault.is_none() && self.is_unowned(&child) {
                    children.push(child.data.first());
                }
            }
            if children.len() * 2 >= entries.len() {
                listed.extend(children.into_iter().flatten());
                found.push((block, record, block_map));
            }
        }
        // If lost directories form a cycle, each is listed by another. The first is then taken as
        // the top.
        let is_ring = found.iter().all(|(block, ..)| listed.contains(block));
        let ring_top = if is_ring { found.first().map(|(block, ..)| *block) } else { None };
        found.retain(|(block, ..)| !listed.contains(block) || Some(*block) == ring_top);
        Ok(found.into_iter().map(|(_, record, block_map)| (record, block_map)).collect())
    }
}
