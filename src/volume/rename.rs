//! Rename. The new name is written before the old one goes, so the node always has one.

use super::namespace::IfTaken;
use super::nodes::{NodeId, NodePlace};
use super::state::Volume;
use crate::error::{Result, fail};
use crate::format::{Address, MAX_DEPTH, Record, check_depth};

/// A directory and a name in it.
type NamePlace<'a> = (NodeId, &'a [u8]);

impl Volume {
    pub fn rename(&mut self, from: NamePlace, to: NamePlace, if_taken: IfTaken) -> Result<()> {
        let (source, mut record) = self.find_existing(from.0, from.1)?;
        let id = self.lookup(from.0, from.1)?;
        let old = self.find(to.0, to.1)?;
        if old.is_some() && if_taken == IfTaken::Refuse {
            fail!(AlreadyExists);
        } else if old.is_some_and(|(_, old)| old.address == record.address) {
            return Ok(());
        } else if record.is_dir() && from.0 != to.0 {
            self.check_move(id, to.0)?;
        }
        if let Some((_, old)) = &old {
            self.check_removable(to.0, to.1, old, record.is_dir())?;
        }
        self.limits().check_name(to.1, record.kind, to.0 == NodeId::ROOT)?;
        record.attributes.ctime = self.now();

        let in_place = from.0 == to.0 && old.is_none();
        let has_inodes = self.has_inodes();
        let is_directory = record.is_dir();
        self.take_name_from(to.0, old.map(|(_, old)| old), |volume| {
            let parent = volume.with_directory(to.0, |volume, directory| {
                let slot = match old {
                    Some((placed, _)) => placed.slot,
                    None if in_place => source.slot,
                    None => volume.reserve_slot(directory)?,
                };
                if is_directory && old.is_none() && !in_place {
                    volume.count_subdirectory(directory, 1)?;
                }
                let from = record.address;
                if !has_inodes {
                    record.address = Address(volume.offset_of(directory, slot)? as u32);
                } else if !in_place && !is_directory {
                    // For a moment there are two names, and a count that is too low is dangerous.
                    let links = record.links.saturating_add(1);
                    volume.codec.write_record(
                        &mut volume.store,
                        &Record { links, ..record },
                        None,
                    )?;
                }
                volume.nodes.relocate(from, NodePlace::Stored(record.address));
                volume.fill_slot(directory, slot, to.1, &record)?;
                Ok(directory.record)
            })?;
            if is_directory && from.0 != to.0 {
                volume.set_dot_dot(id, &parent)?;
                volume.nodes.get(id)?.parent = to.0;
            }
            volume.with_directory(from.0, |volume, directory| {
                if is_directory && !in_place {
                    volume.count_subdirectory(directory, -1)?;
                }
                directory.index.entries.remove(from.1);
                if in_place { Ok(()) } else { volume.vacate_slot(directory, source.slot) }
            })?;
            if has_inodes { volume.rehome(record, parent.address) } else { Ok(()) }
        })
    }

    fn set_dot_dot(&mut self, id: NodeId, parent: &Record) -> Result<()> {
        self.with_directory(id, |volume, directory| {
            let Some(slot) = directory.index.dot_dot else { return Ok(()) };
            let offset = volume.offset_of(directory, slot)?;
            volume.codec.write_slot(
                &mut volume.store,
                &directory.shape,
                offset,
                Some((b"..", parent)),
            )
        })
    }

    /// The directories from `id` up to, but without, the root.
    fn ancestry(&mut self, mut id: NodeId) -> Result<Vec<NodeId>> {
        let mut chain = Vec::new();
        while id != NodeId::ROOT && chain.len() <= MAX_DEPTH as usize {
            chain.push(id);
            id = self.parent(id)?;
        }
        Ok(chain)
    }

    pub(super) fn depth(&mut self, id: NodeId) -> Result<u32> {
        Ok(self.ancestry(id)?.len() as u32)
    }

    fn check_move(&mut self, directory: NodeId, new_parent: NodeId) -> Result<()> {
        let ancestors = self.ancestry(new_parent)?;
        if ancestors.contains(&directory) {
            fail!(InvalidInput, "a directory cannot move into itself");
        }
        let new_depth = ancestors.len() as u32 + 1;
        // Only a move downwards can push something past the depth limit.
        let mut pending = if new_depth > self.depth(directory)? {
            vec![(directory, new_depth)]
        } else {
            Vec::new()
        };
        while let Some((id, depth)) = pending.pop() {
            check_depth(depth)?;
            if self.with_directory(id, |volume, directory| Ok(volume.subdirectories(directory)))?
                > 0
            {
                for name in self.names(id)? {
                    if self.find_existing(id, &name)?.1.is_dir() {
                        pending.push((self.lookup(id, &name)?, depth + 1));
                    }
                }
            }
        }
        Ok(())
    }
}
