//! From a node's id to its record, and keeping a node usable while it is open or held.

use std::sync::Arc;

use super::nodes::{NodeId, NodePlace};
use super::read_rules::damaged;
use super::state::Volume;
use crate::device::RemovedContent;
use crate::error::{Result, fail};
use crate::format::{Address, Record};

impl Volume {
    /// The id of a record that is known to exist.
    pub fn node_at(&mut self, address: Address) -> NodeId {
        self.nodes.intern(address, NodeId::ROOT)
    }

    pub fn record_at(&self, address: Address) -> Result<Record> {
        if self.has_inodes() && !self.geometry().inodes.contains(&address.0) {
            return Err(damaged(format_args!(
                "the entry names inode {}, which does not exist",
                address.0
            )));
        }
        let record = self.codec.record(&self.store, address, &mut Vec::new())?;
        record.ok_or_else(|| {
            damaged(format_args!("the entry names inode {}, which is free", address.0))
        })
    }

    pub fn record(&mut self, id: NodeId) -> Result<Record> {
        match self.nodes.get(id)?.place {
            NodePlace::Stored(address) => self.record_at(address),
            NodePlace::Removed(ref removed) => Ok(removed.record),
        }
    }

    /// The record of a node that is still in the image.
    pub(super) fn stored_record(&mut self, id: NodeId) -> Result<Record> {
        match self.nodes.get(id)?.place {
            NodePlace::Stored(address) => self.record_at(address),
            NodePlace::Removed(_) => fail!(NotFound),
        }
    }

    pub fn parent(&mut self, directory: NodeId) -> Result<NodeId> {
        Ok(self.nodes.get(directory)?.parent)
    }

    /// Keeps a file usable until [`Self::close`], even if it is removed.
    pub fn open_node(&mut self, id: NodeId) -> Result<()> {
        match self.removed_content(id)? {
            // ESTALE has the kernel look the name up again.
            Some(kept) if self.store.kept_file(&kept).is_err() => {
                return Err(std::io::Error::from(rustix::io::Errno::STALE).into());
            }
            Some(_) => {}
            None => self.with_content(id, |_, _, _| Ok(()))?,
        }
        self.nodes.get(id)?.opens += 1;
        Ok(())
    }

    pub fn close(&mut self, id: NodeId) {
        let Ok(node) = self.nodes.get(id) else { return };
        node.opens = node.opens.saturating_sub(1);
        self.nodes.drop_if_gone(id);
    }

    /// False once a node is removed, closed and forgotten.
    #[cfg(all(feature = "fuse", target_os = "linux"))]
    pub fn has_node(&mut self, id: NodeId) -> bool {
        self.nodes.get(id).is_ok()
    }

    /// Keeps a node usable, even if it is removed, until it is forgotten as often as it was held.
    #[cfg(any(test, all(feature = "fuse", target_os = "linux")))]
    pub fn hold(&mut self, id: NodeId) {
        if let Ok(node) = self.nodes.get(id) {
            node.lookups += 1;
        }
    }

    #[cfg(all(feature = "fuse", target_os = "linux"))]
    pub fn forget(&mut self, id: NodeId, times: u64) {
        let Ok(node) = self.nodes.get(id) else { return };
        node.lookups = node.lookups.saturating_sub(times);
        if !node.is_in_use() {
            node.block_map = None;
            node.index = None;
        }
        self.nodes.drop_if_gone(id);
    }

    pub(super) fn removed_content(&mut self, id: NodeId) -> Result<Option<Arc<RemovedContent>>> {
        Ok(match &self.nodes.get(id)?.place {
            NodePlace::Removed(removed) => removed.content.clone(),
            NodePlace::Stored(_) => None,
        })
    }
}
