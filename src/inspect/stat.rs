//! One node's raw records and blocks, with their offsets.

use super::Inspector;
use crate::check::NodeIx;
use crate::error::Result;
use crate::format::{Holds, Run, Structure};
use crate::text::hex;

pub(crate) struct Value {
    pub name: String,
    pub offset: u64,
    pub raw: String,
    pub shown: String,
}

/// A structure as it is stored.
pub(crate) struct Decoded {
    pub title: String,
    pub offset: u64,
    pub values: Vec<Value>,
}

pub(crate) struct Stat {
    pub path: Vec<u8>,
    /// None for an entry that leads nowhere.
    pub node: Option<NodeIx>,
    pub structures: Vec<Decoded>,
    /// Each run of blocks, and whether it holds content.
    pub blocks: Vec<(Run, bool)>,
}

impl Inspector {
    pub fn stat(&mut self, path: &[u8]) -> Result<Stat> {
        let resolved = if self.find(path).is_none() { Some(self.node(path)?) } else { None };
        let (node, slot) = match (resolved, self.find(path).flatten()) {
            (Some(node), _) => (Some(node), self.survey[node].via.map(|slot| &self.survey[slot])),
            (None, Some(step)) => (step.node, Some(step.slot)),
            (None, None) => (Some(NodeIx::ROOT), None),
        };
        let (codec, mut structures) = (&self.volume.codec, Vec::new());
        let mut path = b"/".to_vec();
        if let Some(slot) = slot {
            let structure = codec.shape(&self.survey[slot.directory].record).slot;
            let title = format!(
                "{} {} of {}",
                structure.name,
                slot.number,
                self.survey.label(slot.directory)
            );
            structures.push(self.decode(title, structure, slot.offset)?);
            path = crate::text::join(&self.survey.path(slot.directory), &slot.name);
        }
        let address = slot.map_or(codec.geometry().root, |slot| slot.target);
        for region in codec.regions(&self.volume.store)? {
            match region.holds {
                Holds::Inodes(inode) if codec.geometry().inodes.contains(&address.0) => {
                    structures.push(self.decode(
                        format!("inode {}", address.0),
                        inode,
                        codec.record_offset(address),
                    )?);
                }
                Holds::RootSlots if slot.is_none() => {
                    structures.push(Decoded {
                        title: format!("slots of the {}", region.name),
                        offset: region.extent.offset,
                        values: Vec::new(),
                    });
                }
                _ => {}
            }
        }
        let mut blocks = Vec::new();
        if let Some(layout) = node.map(|node| &self.survey[node].layout) {
            blocks.extend(layout.data.runs().map(|run| (run, true)));
            blocks.extend(layout.extra.iter().map(|block| (block.0..block.0 + 1, false)));
        }
        Ok(Stat { path, node, structures, blocks })
    }

    fn decode(&self, title: String, structure: &Structure, offset: u64) -> Result<Decoded> {
        let (bytes, mut values) = (self.volume.store.bytes(offset, structure.len)?, Vec::new());
        for field in structure.fields {
            // An array's trailing zeros say nothing.
            let used = (1..field.repeats)
                .rfind(|index| field.nth(*index).get(&bytes) != 0)
                .map_or(1, |last| last + 1);
            for (index, one) in (0..used).map(|index| (index, field.nth(index))) {
                let name = if field.repeats > 1 {
                    format!("{} {index}", field.name)
                } else {
                    field.name.into()
                };
                values.push(Value {
                    name,
                    offset: one.at(offset),
                    raw: hex(one.bytes(&bytes)),
                    shown: self.show(one, offset)?,
                });
            }
        }
        Ok(Decoded { title, offset, values })
    }
}
