//! Making sense of blocks that are marked used and that nothing reaches.

use foldhash::HashSet;

use super::Round;
use crate::error::Result;
use crate::format::{Block, Layout, Link, Record, Runs};
use crate::text::is_component;

impl Round<'_> {
    /// The lost blocks as whole chains or, where blocks are not chained, as runs.
    pub(super) fn lost_chains(&self) -> Result<Vec<Runs>> {
        let lost = &self.survey.lost;
        let volume = &self.volume;
        let longest = volume.geometry().blocks_for_bytes(volume.limits().max_file + 1) - 1;
        let next = |block: Block| -> Result<Option<Block>> {
            let link = if volume.is_chained() {
                volume.codec.next(&volume.store, block)?
            } else {
                Link::To(block.next())
            };
            Ok(if let Link::To(next) = link {
                Some(next).filter(|next| lost.contains(next.0))
            } else {
                None
            })
        };
        let mut heads = lost.clone();
        for block in lost.runs().flatten() {
            next(Block(block))?.into_iter().for_each(|next| heads.remove(next.0..next.0 + 1));
        }
        // What is left after the heads are loops, and the rest of chains too long for one file.
        let mut left = lost.clone();
        let mut chains = Vec::new();
        for head in heads.runs().chain(lost.runs()).flatten() {
            let mut chain = Runs::default();
            let mut block = Some(Block(head));
            while let Some(here) =
                block.filter(|block| left.contains(block.0) && chain.len() < longest)
            {
                left.remove(here.0..here.0 + 1);
                chain.push(here);
                block = next(here)?;
            }
            if !chain.is_empty() {
                chains.push(chain);
            }
        }
        Ok(chains)
    }

    pub(super) fn is_unowned(&self, layout: &Layout) -> bool {
        layout.owned().all(|run| self.survey.owned.within(run).next().is_none())
    }

    /// Without inodes: lost blocks that read as directories, but for those that another one lists.
    pub(super) fn lost_directories(&self) -> Result<Vec<(Record, Layout)>> {
        let codec = &self.volume.codec;
        let store = &self.volume.store;
        let mut found = Vec::new();
        let mut listed = HashSet::default();
        let Some(records) = codec.slot_records() else { return Ok(Vec::new()) };
        for block in self.survey.lost.runs().flatten().map(Block) {
            let Some(record) = records.directory_at(store, block)? else { continue };
            let layout = codec.layout(store, &record)?;
            if layout.fault.is_some() || !self.is_unowned(&layout) {
                continue;
            }
            let mut entries = Vec::new();
            codec.read_slots(store, &record, &layout.data, 0..record.slots, |_, _, entry| {
                entries.extend(entry)
            })?;
            let mut children = Vec::new();
            for entry in
                entries.iter().filter(|entry| is_component(&entry.name) && !entry.malformed)
            {
                let child = codec.layout(store, &self.volume.record_at(entry.target)?)?;
                if child.fault.is_none() && self.is_unowned(&child) {
                    children.push(child.data.first());
                }
            }
            if children.len() * 2 >= entries.len() {
                listed.extend(children.into_iter().flatten());
                found.push((block, record, layout));
            }
        }
        // In a ring of directories every one is listed, so the first has to serve as the top.
        let ring_top = found
            .first()
            .map(|(block, ..)| *block)
            .filter(|_| found.iter().all(|(block, ..)| listed.contains(block)));
        found.retain(|(block, ..)| !listed.contains(block) || Some(*block) == ring_top);
        Ok(found.into_iter().map(|(_, record, layout)| (record, layout)).collect())
    }
}
