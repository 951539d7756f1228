//! Making and removing names: create, link, unlink and rmdir.

use super::directory::Directory;
use super::nodes::{NodeId, NodePlace, Removed};
use super::state::Volume;
use crate::error::{Result, fail};
use crate::format::{
    Address, Attributes, BlockMap, DeviceNumber, FileType, Record, Runs, check_depth,
};

#[derive(Clone, Copy, Debug)]
pub(crate) enum NewNode<'a> {
    /// Owns blocks for this size, whose bytes the caller has to fill before the commit.
    File(u64),
    Directory,
    Symlink(&'a [u8]),
    Device(DeviceNumber),
}

/// What to do if a file or a symlink has the name already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IfTaken {
    Refuse,
    Replace,
}

impl NewNode<'_> {
    pub fn kind(self) -> FileType {
        match self {
            Self::File(_) => FileType::File,
            Self::Directory => FileType::Directory,
            Self::Device(_) => FileType::Device,
            Self::Symlink(_) => FileType::Symlink,
        }
    }
}

impl Volume {
    fn size_of(&self, new: NewNode) -> u64 {
        match new {
            NewNode::File(size) => size,
            NewNode::Symlink(target) => self.codec.encode_target(target).len() as u64,
            NewNode::Directory | NewNode::Device(_) => 0,
        }
    }

    /// Makes an empty file, a directory or a symlink under a name that is not taken.
    pub fn create(
        &mut self,
        parent: NodeId,
        name: &[u8],
        new: NewNode,
        attributes: Attributes,
    ) -> Result<NodeId> {
        let (address, data) = self.place(parent, name, new, attributes, IfTaken::Refuse)?;
        if let NewNode::File(_) = new {
            self.zero_slack(&data, 0)?;
        }
        Ok(self.nodes.intern(address, parent))
    }

    /// Gives a name a new file with this content.
    pub fn put(&mut self, parent: NodeId, name: &[u8], content: &[u8]) -> Result<()> {
        let size = content.len() as u64;
        let attributes = self.default_attributes(FileType::File);
        let (_, data) =
            self.place(parent, name, NewNode::File(size), attributes, IfTaken::Replace)?;
        self.write_blocks(&data, 0, content)?;
        self.zero_slack(&data, size)
    }

    /// Makes a node and returns its address and blocks. If it replaces, it takes the name from a
    /// file or symlink in one write, so that the name always has the old node or the new one.
    /// A file with other names keeps its inode, so that they all get the new content.
    pub fn place(
        &mut self,
        parent: NodeId,
        name: &[u8],
        new: NewNode,
        attributes: Attributes,
        if_taken: IfTaken,
    ) -> Result<(Address, Runs)> {
        let (kind, size) = (new.kind(), self.size_of(new));
        let old = self.check_new_name(parent, name, kind, if_taken)?;
        self.limits().check_size(size)?;
        match new {
            NewNode::Directory => check_depth(self.depth(parent)? + 1)?,
            NewNode::Symlink(target) => self.limits().check_target(target)?,
            NewNode::Device(_) => {}
            NewNode::File(_) => {
                if let Some((_, old)) = old.filter(|(_, old)| old.kind == kind && old.links > 1) {
                    return self
                        .swap_content(old, size, attributes)
                        .map(|data| (old.address, data));
                }
            }
        }
        let like = old.filter(|(_, old)| old.kind == kind).map(|(_, old)| old.address);
        if old.is_none() {
            self.with_directory(parent, |volume, directory| volume.check_room(directory))?;
        }
        self.take_name_from(parent, old.map(|(_, record)| record), |volume| {
            let (record, data) = volume.with_directory(parent, |volume, directory| {
                let mut slot = old.map(|(slot, _)| slot);
                if slot.is_none() && !volume.conventions().names_come_last {
                    slot = Some(volume.reserve_slot(directory)?);
                }
                if kind == FileType::Directory {
                    volume.count_subdirectory(directory, 1)?;
                }
                let (record, block_map) = volume.build(directory, slot, new, attributes, like)?;
                let slot = slot.map_or_else(|| volume.reserve_slot(directory), Ok)?;
                volume.fill_slot(directory, slot, name, &record)?;
                Ok((record, block_map.data))
            })?;
            volume.add_to_ancestors(record.parent, size as i64)?;
            Ok((record.address, data))
        })
    }

    /// Applies the rules for a new name. Returns the slot and record of what it replaces.
    fn check_new_name(
        &mut self,
        parent: NodeId,
        name: &[u8],
        kind: FileType,
        if_taken: IfTaken,
    ) -> Result<Option<(u32, Record)>> {
        let old = self.find(parent, name)?;
        match old {
            Some(_) if if_taken == IfTaken::Refuse || kind == FileType::Directory => {
                fail!(AlreadyExists)
            }
            Some((_, record)) if record.is_dir() => fail!(IsADirectory),
            _ => self.limits().check_name(name, kind, parent == NodeId::ROOT)?,
        }
        Ok(old.map(|(placed, record)| (placed.slot, record)))
    }

    /// Stages all of a new node but the entry that leads to it. `like` is the node that it replaces.
    fn build(
        &mut self,
        parent: &Directory,
        slot: Option<u32>,
        new: NewNode,
        attributes: Attributes,
        like: Option<Address>,
    ) -> Result<(Record, BlockMap)> {
        let (kind, size) = (new.kind(), self.size_of(new));
        let has_inodes = self.has_inodes();
        let address = if !has_inodes && let Some(slot) = slot {
            Address(self.offset_of(parent, slot)? as u32)
        } else {
            self.take_inode(kind, like)?
        };
        let mut record = Record {
            size,
            attributes,
            parent: parent.record.address,
            ..Record::new(address, kind)
        };
        if record.is_dir() {
            let links = self.conventions().directory_links;
            record.links = links.stored(links.count(0), false);
            record.slots = self.conventions().dot_slots();
        } else if let NewNode::Device(number) = new {
            record.device = number;
        }
        let mut block_map = BlockMap::default();
        self.grow(&mut record, &mut block_map)?;
        if let NewNode::Symlink(target) = new {
            let content = self.codec.encode_target(target);
            // A block that was in use before may hold anything after the content.
            self.zero_slack(&block_map.data, size)?;
            let mut target = &content[..];
            for extent in self.geometry().extents(&block_map.data, 0..size) {
                let (piece, rest) = target.split_at(extent.len as usize);
                self.store.write(extent.offset, piece)?;
                target = rest;
            }
        }
        let shape = self.codec.shape(&record);
        for (slot, entry) in (0..record.slots).zip([(&b"."[..], &record), (b"..", &parent.record)])
        {
            if let Some(offset) = self.codec.slot_offset(&shape, &block_map.data, slot) {
                self.codec.write_slot(&mut self.store, &shape, offset, Some(entry))?;
            }
        }
        if has_inodes {
            self.codec.write_record(&mut self.store, &record, Some(&block_map))?;
        }
        Ok((record, block_map))
    }

    pub fn link(
        &mut self,
        id: NodeId,
        parent: NodeId,
        name: &[u8],
        if_taken: IfTaken,
    ) -> Result<()> {
        let mut record = self.stored_record(id)?;
        let old = self.check_new_name(parent, name, record.kind, if_taken)?;
        let most = self.limits().max_links;
        if !self.limits().has_hard_links() {
            fail!(NotPermitted, "{} cannot store a hard link", self.format);
        } else if record.is_dir() {
            fail!(NotPermitted, "a directory cannot have a hard link");
        } else if old.is_some_and(|(_, old)| old.address == record.address) {
            return Ok(());
        } else if record.links >= most {
            fail!(TooManyLinks, "too many links: {} allows a file {most}", self.format);
        }
        self.take_name_from(parent, old.map(|(_, record)| record), |volume| {
            volume.with_directory(parent, |volume, directory| {
                let slot =
                    old.map_or_else(|| volume.reserve_slot(directory), |(slot, _)| Ok(slot))?;
                record.links += 1;
                record.attributes.ctime = volume.now();
                volume.codec.write_record(&mut volume.store, &record, None)?;
                volume.fill_slot(directory, slot, name, &record)
            })
        })
    }

    pub fn unlink(&mut self, parent: NodeId, name: &[u8]) -> Result<()> {
        self.remove(parent, name, FileType::File)
    }

    pub fn rmdir(&mut self, parent: NodeId, name: &[u8]) -> Result<()> {
        self.remove(parent, name, FileType::Directory)
    }

    /// Of `expected`, it matters only whether it is a directory.
    fn remove(&mut self, parent: NodeId, name: &[u8], expected: FileType) -> Result<()> {
        let is_directory = expected == FileType::Directory;
        let (placed, record) = self.find_existing(parent, name)?;
        self.check_removable(parent, name, &record, is_directory)?;
        self.take_name_from(parent, Some(record), |volume| {
            volume.with_directory(parent, |volume, directory| {
                if is_directory {
                    volume.count_subdirectory(directory, -1)?;
                }
                directory.index.entries.remove(name);
                volume.vacate_slot(directory, placed.slot)
            })
        })
    }

    pub(super) fn check_removable(
        &mut self,
        parent: NodeId,
        name: &[u8],
        record: &Record,
        as_directory: bool,
    ) -> Result<()> {
        match (record.is_dir(), as_directory) {
            (true, false) => fail!(IsADirectory),
            (false, true) => fail!(NotADirectory),
            (false, false) => Ok(()),
            (true, true) => {
                let id = self.lookup(parent, name)?;
                if self.entry_count(id)? == 0 {
                    return Ok(());
                }
                fail!(DirectoryNotEmpty)
            }
        }
    }

    /// Runs `change`, which overwrites or clears an entry of `old`, and accounts for the lost name.
    pub(super) fn take_name_from<T>(
        &mut self,
        parent: NodeId,
        old: Option<Record>,
        change: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let Some(mut old) = old else { return change(self) };
        old.attributes.ctime = self.now();
        if old.is_dir() || old.links <= 1 || !self.limits().has_hard_links() {
            // Without inodes the slot is the address, so the id must leave before another arrives.
            self.retire(parent, old)?;
            let value = change(self)?;
            self.add_to_ancestors(old.parent, (old.size as i64).saturating_neg())?;
            return Ok(value);
        }
        let value = change(self)?;
        old.links -= 1;
        self.codec.write_record(&mut self.store, &old, None)?;
        if self.conventions().subtree_sizes
            && self.record(parent)?.address == old.parent
            && let Some(home) = self.directory_listing(old.address)?
        {
            self.rehome(old, home)?;
        }
        Ok(value)
    }

    /// Frees a node at the commit, and keeps it usable while it is in use.
    fn retire(&mut self, parent: NodeId, record: Record) -> Result<()> {
        let id = self.nodes.intern(record.address, parent);
        let content = self.keep_content(id)?;
        let cached = self.nodes.get(id)?.block_map.take();
        let block_map = cached.map_or_else(|| self.codec.block_map(&self.store, &record), Ok)?;
        self.nodes.relocate(
            record.address,
            NodePlace::Removed(Box::new(Removed {
                record: Record { links: 0, ..record },
                content,
            })),
        );
        if self.has_inodes() {
            self.release_inode(record.address);
        }
        self.release_block_map(&block_map);
        Ok(())
    }

    /// Some directory with an entry for `target`. It reads them all, which only small formats ask for.
    fn directory_listing(&self, target: Address) -> Result<Option<Address>> {
        for address in self.geometry().inodes.clone().map(Address) {
            let Some(directory) = self.record_at(address).ok().filter(Record::is_dir) else {
                continue;
            };
            let data = self.codec.block_map(&self.store, &directory)?.data;
            let mut listed = false;
            self.codec.read_slots(
                &self.store,
                &directory,
                &data,
                0..directory.slots,
                |_, _, entry| {
                    listed |= entry.is_some_and(|entry| entry.target == target);
                },
            )?;
            if listed {
                return Ok(Some(address));
            }
        }
        Ok(None)
    }

    /// Records a new parent, and moves the node's size from the old ancestors to the new.
    pub(super) fn rehome(&mut self, record: Record, parent: Address) -> Result<()> {
        self.codec.write_record(&mut self.store, &Record { parent, ..record }, None)?;
        if parent != record.parent {
            self.add_to_ancestors(record.parent, (record.size as i64).saturating_neg())?;
            self.add_to_ancestors(parent, record.size as i64)?;
        }
        Ok(())
    }
}
