//! The slots of one directory: finding, adding and removing entries.

use std::collections::hash_map;

use super::index::{Index, Placed};
use super::nodes::{NodeId, NodePlace};
use super::read_rules::damaged;
use super::state::Volume;
use crate::error::{Result, fail};
use crate::format::{Address, BlockMap, Record, Shape, Slots};
use crate::text::{Name, is_component};

/// A directory while it is being worked on.
pub(super) struct Directory {
    pub record: Record,
    pub shape: Shape,
    pub block_map: BlockMap,
    pub index: Box<Index>,
    pub is_root: bool,
}

impl Volume {
    pub(super) fn with_directory<T>(
        &mut self,
        id: NodeId,
        work: impl FnOnce(&mut Self, &mut Directory) -> Result<T>,
    ) -> Result<T> {
        let record = self.stored_record(id)?;
        if !record.is_dir() {
            fail!(NotADirectory);
        }
        let node = self.nodes.get(id)?;
        let (block_map, index) = match (node.block_map.take(), node.index.take()) {
            (Some(block_map), Some(index)) => (block_map, index),
            _ => self.load_directory(&record)?,
        };
        let shape = self.codec.shape(&record);
        let mut directory =
            Directory { record, shape, block_map, index, is_root: id == NodeId::ROOT };
        let outcome = work(self, &mut directory);
        let node = self.nodes.get(id)?;
        node.block_map = Some(directory.block_map);
        node.index = Some(directory.index);
        outcome
    }

    fn load_directory(&self, record: &Record) -> Result<(BlockMap, Box<Index>)> {
        if let Some(error) =
            self.read_rules.as_ref().and_then(|read_rules| read_rules.withheld.get(&record.address))
        {
            return Err(error.clone());
        }
        let block_map = self.codec.block_map(&self.store, record)?;
        let packed = self.codec.shape(record).slots == Slots::Packed;
        let reserved = self.conventions().reserved_slots();
        let mut index = Box::<Index>::default();
        self.codec.read_slots(
            &self.store,
            record,
            &block_map.data,
            0..record.slots,
            |slot, _, entry| {
                match entry.filter(|entry| !entry.name.is_empty()) {
                    None if packed || slot < reserved => {}
                    None => drop(index.free.insert(slot)),
                    Some(entry) if *entry.name == *b".." => {
                        index.dot_dot = index.dot_dot.or(Some(slot))
                    }
                    Some(entry) if !is_component(&entry.name) => {}
                    Some(entry) => {
                        let placed = Placed { slot, target: entry.target };
                        match index.entries.entry(entry.name) {
                            hash_map::Entry::Vacant(absent) => drop(absent.insert(placed)),
                            // Of two equal names the first counts, unless a check chose the other.
                            hash_map::Entry::Occupied(mut first) => {
                                if self.read_rules.is_some()
                                    && self.rejection(record, slot).is_none()
                                {
                                    first.insert(placed);
                                }
                            }
                        }
                    }
                }
            },
        )?;
        Ok((block_map, index))
    }

    fn rejection(&self, directory: &Record, slot: u32) -> Option<&String> {
        self.read_rules.as_ref()?.rejected.get(&(directory.address, slot))
    }

    pub(super) fn offset_of(&self, directory: &Directory, slot: u32) -> Result<u64> {
        let offset = self.codec.slot_offset(&directory.shape, &directory.block_map.data, slot);
        offset.ok_or_else(|| damaged("the directory has fewer blocks than its entries need"))
    }

    /// Looks a name up, with no regard to its length.
    pub(super) fn find(&mut self, id: NodeId, name: &[u8]) -> Result<Option<(Placed, Record)>> {
        self.with_directory(id, |volume, directory| {
            let Some(&placed) = directory.index.entries.get(name) else {
                let whole = directory.shape.capacity(directory.block_map.data.len())
                    >= directory.record.slots;
                return match &directory.block_map.fault {
                    Some(fault) if !whole => Err(damaged(&fault.flaw)),
                    _ => Ok(None),
                };
            };
            if let Some(reason) = volume.rejection(&directory.record, placed.slot) {
                return Err(damaged(reason));
            }
            Ok(Some((placed, volume.record_at(placed.target)?)))
        })
    }

    pub(super) fn find_existing(&mut self, id: NodeId, name: &[u8]) -> Result<(Placed, Record)> {
        match self.find(id, name)? {
            Some(found) => Ok(found),
            None if name.len() > self.limits().max_lookup => {
                self.limits().check_name_length(name)?;
                fail!(NameTooLong)
            }
            None => fail!(NotFound),
        }
    }

    pub fn lookup(&mut self, directory: NodeId, name: &[u8]) -> Result<NodeId> {
        let (placed, record) = self.find_existing(directory, name)?;
        let id = self.nodes.intern(placed.target, directory);
        if record.is_dir() && self.parent(id)? != directory {
            return Err(damaged("the directory is also reached by another name"));
        } else if id == NodeId::ROOT {
            return Err(damaged("the entry names the root"));
        }
        Ok(id)
    }

    /// The names in a directory, in the order of their slots.
    pub fn names(&mut self, id: NodeId) -> Result<Vec<Name>> {
        self.with_directory(id, |_, directory| {
            if let Some(fault) = &directory.block_map.fault
                && directory.block_map.data.is_empty()
            {
                return Err(damaged(&fault.flaw));
            }
            let mut entries: Vec<_> = directory.index.entries.iter().collect();
            entries.sort_unstable_by_key(|(_, placed)| placed.slot);
            Ok(entries.into_iter().map(|(name, _)| name.clone()).collect())
        })
    }

    pub fn entry_count(&mut self, id: NodeId) -> Result<usize> {
        self.with_directory(id, |_, directory| Ok(directory.index.entries.len()))
    }

    pub fn contains(&mut self, id: NodeId, name: &[u8]) -> Result<bool> {
        self.with_directory(id, |_, directory| Ok(directory.index.entries.contains_key(name)))
    }

    pub(super) fn subdirectories(&self, directory: &mut Directory) -> u32 {
        let Index { entries, subdirectories, .. } = &mut *directory.index;
        *subdirectories.get_or_insert_with(|| {
            let is_directory =
                |placed: &&Placed| self.record_at(placed.target).is_ok_and(|child| child.is_dir());
            entries.values().filter(is_directory).count() as u32
        })
    }

    /// Notes that subdirectories are about to come or go. Call it before changing any slot, and
    /// after all that can fail without a rollback.
    pub(super) fn count_subdirectory(&self, directory: &mut Directory, change: i32) -> Result<()> {
        let count = self.subdirectories(directory).saturating_add_signed(change);
        let links = self.conventions().directory_links;
        let most = self.limits().max_links.saturating_sub(links.count(0));
        if self.limits().has_hard_links() && change > 0 && count > most {
            fail!(
                TooManyLinks,
                "in {}, a directory holds at most {most} subdirectories",
                self.format
            );
        }
        directory.index.subdirectories = Some(count);
        directory.record.links = links.stored(links.count(count), directory.is_root);
        Ok(())
    }

    pub(super) fn check_room(&self, directory: &Directory) -> Result<()> {
        if let Some(fault) = &directory.block_map.fault {
            return Err(damaged(&fault.flaw));
        }
        if directory.index.free.is_empty() {
            let entries = directory.record.slots.saturating_sub(self.conventions().dot_slots());
            self.limits().check_entries(u64::from(entries) + 1, directory.is_root)?;
        }
        Ok(())
    }

    /// Picks a slot, growing the directory if need be. It counts once the directory is saved.
    pub(super) fn reserve_slot(&mut self, directory: &mut Directory) -> Result<u32> {
        self.check_room(directory)?;
        let (_, _, space) = self.allocator()?;
        let free = &mut directory.index.free;
        let chosen = match &mut space.rng {
            Some(rng) => free.iter().nth(rng.below(free.len().min(64) as u32) as usize),
            None => free.first(),
        };
        if let Some(&slot) = chosen {
            free.remove(&slot);
            return Ok(slot);
        }
        directory.record.slots += 1;
        self.grow(&mut directory.record, &mut directory.block_map)?;
        Ok(directory.record.slots - 1)
    }

    /// Writes an entry into a reserved or occupied slot, then saves the directory.
    pub(super) fn fill_slot(
        &mut self,
        directory: &mut Directory,
        slot: u32,
        name: &[u8],
        child: &Record,
    ) -> Result<()> {
        let offset = self.offset_of(directory, slot)?;
        self.codec.write_slot(&mut self.store, &directory.shape, offset, Some((name, child)))?;
        if is_component(name) {
            directory.index.entries.insert(Name::new(name), Placed { slot, target: child.address });
        }
        self.save(directory)
    }

    /// Empties a slot and saves the directory. The caller takes the name out of the index.
    pub(super) fn vacate_slot(&mut self, directory: &mut Directory, slot: u32) -> Result<()> {
        self.vacate_only(directory, slot)?;
        // Gaps that were there before go too.
        while directory.shape.slots == Slots::Sparse
            && let Some(gap) = directory.index.free.pop_first()
        {
            self.vacate_only(directory, gap)?;
        }
        Ok(())
    }

    /// Moves no entry but, perhaps, the last.
    fn vacate_only(&mut self, directory: &mut Directory, slot: u32) -> Result<()> {
        let shape = directory.shape;
        let offset = self.offset_of(directory, slot)?;
        if matches!(shape.slots, Slots::Fixed | Slots::Lasting) {
            self.codec.write_slot(&mut self.store, &shape, offset, None)?;
            if slot >= self.conventions().reserved_slots() {
                directory.index.free.insert(slot);
            }
            return self.save(directory);
        }
        let mut last = directory.record.slots.saturating_sub(1);
        while last > slot && directory.index.free.remove(&last) {
            last -= 1;
        }
        // The last entry is copied into the gap before the count drops, so it is never unlisted.
        let last_offset = self.offset_of(directory, last)?;
        if slot != last {
            self.move_entry(directory, (last, last_offset), (slot, offset))?;
        }
        directory.record.slots = last;
        self.save(directory)?;
        self.codec.write_slot(&mut self.store, &shape, last_offset, None)
    }

    /// Each place is a slot's number and offset.
    fn move_entry(
        &mut self,
        directory: &mut Directory,
        from: (u32, u64),
        to: (u32, u64),
    ) -> Result<()> {
        let bytes = self.store.bytes(from.1, directory.shape.slot.len)?;
        self.store.write(to.1, &bytes)?;
        if directory.index.dot_dot == Some(from.0) {
            directory.index.dot_dot = Some(to.0);
        } else if let Some(entry) = self.codec.entry(&directory.record, to.1, &bytes)
            && let Some(placed) = directory.index.entries.get_mut(&entry.name)
            && placed.slot == from.0
        {
            let old = std::mem::replace(placed, Placed { slot: to.0, target: entry.target }).target;
            self.nodes.relocate(old, NodePlace::Stored(entry.target));
        }
        Ok(())
    }

    fn save(&mut self, directory: &mut Directory) -> Result<()> {
        if let Some(fault) = &directory.block_map.fault {
            return Err(damaged(&fault.flaw));
        }
        let now = self.now();
        let attributes = &mut directory.record.attributes;
        attributes.mtime = now;
        attributes.ctime = now;
        self.finish_resize(&directory.record, &mut directory.block_map)
    }

    /// For repair: adds an entry for an existing node, with no rule applied and no count changed.
    pub fn add_entry(&mut self, id: NodeId, name: &[u8], mut child: Record) -> Result<Record> {
        self.with_directory(id, |volume, directory| {
            let slot = volume.reserve_slot(directory)?;
            if !volume.has_inodes() {
                child.address = Address(volume.offset_of(directory, slot)? as u32);
            }
            directory.index.subdirectories = None;
            volume.fill_slot(directory, slot, name, &child)?;
            Ok(child)
        })
    }

    /// For repair: writes a dot entry into its own slot, and moves any entry that is there.
    pub fn force_dot(&mut self, id: NodeId, slot: u32, name: &[u8], target: &Record) -> Result<()> {
        self.with_directory(id, |volume, directory| {
            let from = volume.offset_of(directory, slot)?;
            if directory.index.entries.values().any(|placed| placed.slot == slot) {
                let free = volume.reserve_slot(directory)?;
                let to = volume.offset_of(directory, free)?;
                volume.move_entry(directory, (slot, from), (free, to))?;
                volume.save(directory)?;
            }
            volume.fill_slot(directory, slot, name, target)
        })
    }

    /// For repair: empties a slot and leaves what it named alone.
    pub fn drop_entry(&mut self, id: NodeId, slot: u32, name: &[u8]) -> Result<()> {
        self.with_directory(id, |volume, directory| {
            if directory.index.entries.get(name).is_some_and(|placed| placed.slot == slot) {
                directory.index.entries.remove(name);
            }
            volume.vacate_only(directory, slot)
        })
    }
}
