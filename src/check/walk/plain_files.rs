//! Lets a walk check plain files without keeping them, when only its verdict is wanted.
//!
//! Nearly all of a survey's memory goes to regular files that have one good name and no flaw. All
//! that can still be wrong with such a file is that its blocks or its inode are used twice, or that
//! its blocks are marked free. So only those numbers are kept.

use super::Walker;
use crate::check::survey::{NodeIx, Slot, SlotRole};
use crate::error::Result;
use crate::format::FileType;
use crate::text::is_component;
use crate::volume::Volume;

impl Walker<'_> {
    /// Whether no later step of the check needs this image's plain files.
    pub(super) fn may_forget(&self) -> bool {
        let volume = self.volume;
        volume.has_inodes() && !volume.conventions().subtree_sizes && volume.has_all_blocks()
    }

    /// Takes the plain files out of the slots of the directory that was read last.
    pub(super) fn forget_plain_files(&mut self, directory: NodeIx) -> Result<()> {
        if !self.survey.problems.is_empty() || !self.survey.duplicate_names.is_empty() {
            self.survey.abandoned = true;
            return Ok(());
        }
        let mut slots = std::mem::take(&mut self.survey.slots);
        let start = self.survey[directory].slots.start as usize;
        let mut kept = start;
        for index in start..slots.len() {
            if !self.claim_if_plain(&slots[index])? {
                slots.swap(kept, index);
                kept += 1;
            }
        }
        slots.truncate(kept);
        self.survey[directory].slots.end = kept as u32;
        self.survey.slots = slots;
        Ok(())
    }

    fn claim_if_plain(&mut self, slot: &Slot) -> Result<bool> {
        let Volume { codec, store, .. } = self.volume;
        let is_good = slot.role == SlotRole::Pending && !slot.malformed && is_component(&slot.name);
        if !is_good || !self.is_in_table(slot.target) || self.survey.abandoned {
            return Ok(false);
        }
        let mut flaws = Vec::new();
        let Some(record) = codec.record(store, slot.target, &mut flaws)? else { return Ok(false) };
        if record.kind != FileType::File || record.links != 1 || !flaws.is_empty() {
            return Ok(false);
        }
        let block_map = codec.block_map(store, &record)?;
        self.survey.abandoned |=
            block_map.fault.is_some() || !self.budget.spend(codec.geometry(), &record, &block_map);
        self.claim(&block_map);
        self.forgotten.push(slot.target);
        Ok(true)
    }

    /// Whether the files that were forgotten and those that were kept are the `live` inodes, each once.
    pub(super) fn has_met_each_inode_once(&mut self, live: u32) -> bool {
        self.forgotten.extend(self.survey.by_address.keys());
        self.forgotten.sort_unstable();
        self.forgotten.len() >= live as usize && self.forgotten.is_sorted_by(|one, next| one < next)
    }
}
