//! Node ids that outlive a rename and an unlink, even where the format has no inodes.

use std::sync::Arc;

use foldhash::HashMap;

use super::index::Index;
use crate::device::RemovedContent;
use crate::error::{ErrorKind, Result};
use crate::format::{Address, BlockMap, Record};

/// A node has one id for as long as the volume is open, and no other node ever has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct NodeId(pub u64);

impl NodeId {
    pub const ROOT: Self = Self(1);
}

/// A node that has left the image, so that the image is clean at once and a kill leaks nothing.
pub(super) struct Removed {
    pub record: Record,
    /// Kept while the node is open, or the kernel knows its id and so may yet open it.
    pub content: Option<Arc<RemovedContent>>,
}

pub(super) enum NodePlace {
    Stored(Address),
    Removed(Box<Removed>),
}

pub(super) struct Node {
    pub place: NodePlace,
    /// Meaningful for directories only.
    pub parent: NodeId,
    pub opens: u32,
    /// How often the kernel was told this id and has not forgotten it.
    pub lookups: u64,
    pub block_map: Option<BlockMap>,
    pub index: Option<Box<Index>>,
}

impl Node {
    pub fn is_in_use(&self) -> bool {
        self.opens > 0 || self.lookups > 0
    }
}

pub(super) struct Nodes {
    by_id: HashMap<NodeId, Node>,
    by_address: HashMap<Address, NodeId>,
    last: u64,
    /// Ids above this were made in the current transaction.
    last_before: u64,
    /// Where older nodes were, and under which parent, before the transaction moved them.
    undo: Vec<(NodeId, Address, NodeId)>,
}

impl Nodes {
    pub fn new(root: Address) -> Self {
        let mut nodes = Self {
            by_id: HashMap::default(),
            by_address: HashMap::default(),
            last: 0,
            last_before: 0,
            undo: Vec::new(),
        };
        nodes.intern(root, NodeId::ROOT);
        nodes
    }

    pub fn get(&mut self, id: NodeId) -> Result<&mut Node> {
        self.by_id.get_mut(&id).ok_or_else(|| ErrorKind::NotFound.into())
    }

    pub fn intern(&mut self, address: Address, parent: NodeId) -> NodeId {
        *self.by_address.entry(address).or_insert_with(|| {
            self.last += 1;
            let node = Node {
                place: NodePlace::Stored(address),
                parent,
                opens: 0,
                lookups: 0,
                block_map: None,
                index: None,
            };
            self.by_id.insert(NodeId(self.last), node);
            NodeId(self.last)
        })
    }

    /// Moves whichever node is at `from`, if any has an id.
    pub fn relocate(&mut self, from: Address, to: NodePlace) {
        let Some(id) = self.by_address.remove(&from) else { return };
        let Some(node) = self.by_id.get_mut(&id) else { return };
        self.undo.push((id, from, node.parent));
        match to {
            NodePlace::Stored(address) => drop(self.by_address.insert(address, id)),
            NodePlace::Removed(_) => (node.block_map, node.index) = (None, None),
        }
        node.place = to;
    }

    pub fn begin(&mut self) {
        self.last_before = self.last;
    }

    pub fn have_moved(&self) -> bool {
        !self.undo.is_empty()
    }

    pub fn rollback(&mut self) {
        for (id, address, parent) in self.undo.drain(..).rev() {
            if let Some(node) = self.by_id.get_mut(&id) {
                node.place = NodePlace::Stored(address);
                node.parent = parent;
            }
        }
        self.by_id.retain(|id, _| id.0 <= self.last_before);
        let stored = self.by_id.iter().filter_map(|(id, node)| match node.place {
            NodePlace::Stored(address) => Some((address, *id)),
            NodePlace::Removed(_) => None,
        });
        self.by_address = stored.collect();
        self.drop_caches();
    }

    pub fn finish(&mut self) {
        for (id, ..) in std::mem::take(&mut self.undo) {
            self.drop_if_gone(id);
        }
    }

    pub fn drop_caches(&mut self) {
        self.by_id.values_mut().for_each(|node| (node.block_map, node.index) = (None, None));
    }

    pub fn drop_if_gone(&mut self, id: NodeId) {
        let is_gone =
            |node: &Node| matches!(node.place, NodePlace::Removed(_)) && !node.is_in_use();
        if self.by_id.get(&id).is_some_and(is_gone) {
            self.by_id.remove(&id);
        }
    }
}
