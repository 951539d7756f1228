//! Modes, owners and times: what a format stores, and what is shown where it stores none.

use super::nodes::{NodeId, NodePlace};
use super::state::Volume;
use crate::error::Result;
use crate::format::{Attributes, FileType, Owner, Record};

/// None leaves an attribute as it is.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct AttributeChanges {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub atime: Option<i64>,
    pub mtime: Option<i64>,
}

impl Volume {
    /// The mode to show, or to give a new node when nobody names one.
    pub fn default_mode(&self, kind: FileType) -> u16 {
        match kind {
            FileType::File | FileType::Device => self.limits().file_mode,
            FileType::Directory => 0o755,
            FileType::Symlink => 0o777,
        }
    }

    pub fn default_attributes(&self, kind: FileType) -> Attributes {
        Attributes::new(self.default_mode(kind), Owner::of_process(), self.now())
    }

    /// The record with a usable mode and link count, whatever is stored. A directory counts as in
    /// Unix, because find relies on that.
    pub fn stat(&mut self, id: NodeId) -> Result<Record> {
        let mut record = self.record(id)?;
        if !self.limits().modes {
            record.attributes.mode = self.default_mode(record.kind);
        }
        if matches!(self.nodes.get(id)?.place, NodePlace::Removed(_)) {
            return Ok(record);
        }
        record.links = record.links.max(1);
        if record.is_dir() {
            let counted =
                self.with_directory(id, |volume, directory| Ok(volume.subdirectories(directory)));
            record.links = 2 + counted.unwrap_or(0);
        } else if let Some(target) = self.alias(record.address) {
            record.size = target.len() as u64;
        } else if record.kind == FileType::Symlink {
            // The content may hold more than the target.
            let target = self.data_blocks(id).and_then(|data| self.target_of(&record, &data));
            record.size = target.map_or(record.size, |target| target.len() as u64);
        }
        Ok(record)
    }

    /// Succeeds, and does nothing, for what the format does not store.
    pub fn set_attributes(&mut self, id: NodeId, changes: AttributeChanges) -> Result<()> {
        let mut record = self.record(id)?;
        let old = record.attributes;
        record.attributes = Attributes {
            mode: changes.mode.map_or(old.mode, |mode| mode & 0o7777),
            owner: Owner {
                uid: changes.uid.unwrap_or(old.owner.uid),
                gid: changes.gid.unwrap_or(old.owner.gid),
            },
            atime: changes.atime.unwrap_or(old.atime),
            mtime: changes.mtime.unwrap_or(old.mtime),
            ctime: self.now(),
        };
        match &mut self.nodes.get(id)?.place {
            NodePlace::Removed(removed) => removed.record = record,
            NodePlace::Stored(_) => self.codec.write_record(&mut self.store, &record, None)?,
        }
        Ok(())
    }
}
