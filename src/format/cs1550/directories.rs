//! Reads and writes the root and the directories. A file's size and first block are in its
//! directory slot.

use super::fields::*;
use super::names::split_name;
use super::{Cs1550, ROOT};
use crate::device::Store;
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::codec::{Directories, RecordLocation, Records, SlotRecords};
use crate::format::{
    Address, Block, BlockMap, FileType, Link, RawEntry, Record, RunSet, Shape, Slots,
};
use crate::text::Name;

/// Only the root holds directories.
fn is_in_root(offset: u64) -> bool {
    offset < BLOCK_SIZE
}

/// The pointers of the root's leading slots that look like directories.
pub fn plausible_root_slots(store: &Store, header: Header) -> Result<Vec<u64>> {
    let slots = store.bytes(header.root_slots_start(), ROOT_SLOTS as usize * DIRECTORY_SLOT.len)?;
    let plausible = |slot: &&[u8]| {
        let name = STEM.get_text(slot);
        (1..STEM.len).contains(&name.len())
            && !name.iter().any(u8::is_ascii_control)
            && [Unit::Blocks, Unit::Bytes].iter().any(|unit| unit.block(START.get(slot)).is_some())
    };
    Ok(slots.chunks(DIRECTORY_SLOT.len).take_while(plausible).map(|slot| START.get(slot)).collect())
}

impl Cs1550 {
    /// Whether one of these blocks counts some files, the first of which starts in another of them.
    pub(super) fn has_directory_among(&self, store: &Store, blocks: &RunSet) -> Result<bool> {
        for block in blocks.runs().flatten().map(Block) {
            let at = self.geometry.offset(block) + self.edition.header.count().len as u64;
            let slot = store.array::<{ FILE_SLOT.len }>(at)?;
            let starts_among = matches!(self.decode(FIRST.get(&slot)), Link::To(first) if blocks.contains(first.0));
            if starts_among
                && slot[0].is_ascii_graphic()
                && self.directory_at(store, block)?.is_some()
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Reads the count at `at`. If it is impossible, the number of filled slots is used.
    fn count(
        &self,
        store: &Store,
        directory: &Record,
        at: u64,
        flaws: &mut Vec<Flaw>,
    ) -> Result<u32> {
        let field = self.edition.header.count();
        let stored = field.read(store, at)?;
        let most = self.shape(directory).most;
        let filled = match directory.address {
            _ if (1..=most.into()).contains(&stored) => return Ok(stored as u32),
            ROOT => plausible_root_slots(store, self.edition.header)?.len(),
            _ if stored == 0 => 0,
            _ => {
                let slots = store.bytes(at + field.len as u64, most as usize * FILE_SLOT.len)?;
                let is_file = |slot: &&[u8]| {
                    slot[0] != 0 && matches!(self.decode(FIRST.get(slot)), Link::To(_))
                };
                slots.chunks(FILE_SLOT.len).take_while(is_file).count()
            }
        };
        if filled as u64 != stored {
            let expected = format!("{filled}, the slots that are filled");
            flaws.push(Flaw::new(Code::BadCount, at, expected, field.signed(stored)));
        }
        Ok(filled as u32)
    }
}

impl Records for Cs1550 {
    fn record_location(&self) -> RecordLocation<'_> {
        RecordLocation::Slots(self)
    }

    fn record(
        &self,
        store: &Store,
        address: Address,
        flaws: &mut Vec<Flaw>,
    ) -> Result<Option<Record>> {
        let at = u64::from(address.0);
        let mut record = Record::new(address, FileType::Directory);
        if address == ROOT {
            record.slots = self.count(store, &record, self.edition.header.root_start(), flaws)?;
        } else if is_in_root(at) {
            record.first = START.read(store, at)?;
            if let Link::To(block) = self.decode(record.first) {
                record.slots = self.count(store, &record, self.geometry.offset(block), flaws)?;
            }
        } else {
            let size = SIZE.read(store, at)?;
            let first = FIRST.read(store, at)?;
            if size > self.rules.limits.max_file {
                flaws.push(Flaw::new(
                    Code::BadSize,
                    SIZE.at(at),
                    format!("at most {}", self.rules.limits.max_file),
                    size,
                ));
            }
            record = Record {
                kind: FileType::File,
                size: size.min(self.rules.limits.max_file),
                first,
                ..record
            };
        }
        Ok(Some(record))
    }

    fn write_record(
        &self,
        store: &mut Store,
        record: &Record,
        block_map: Option<&BlockMap>,
    ) -> Result<()> {
        let at = u64::from(record.address.0);
        let first = block_map.map_or(record.first, |block_map| self.pointer_to(block_map));
        let header = self.edition.header;
        if record.address == ROOT {
            header.count().write(store, header.root_start(), record.slots)
        } else if record.is_dir() {
            if let Link::To(block) = self.decode(first) {
                header.count().write(store, self.geometry.offset(block), record.slots)?;
            }
            START.write(store, at, first)
        } else {
            store.update::<{ FILE_SLOT.len }>(at, |slot| {
                SIZE.set(slot, record.size);
                FIRST.set(slot, first);
            })
        }
    }

    fn record_offset(&self, address: Address) -> u64 {
        address.0.into()
    }
}

impl SlotRecords for Cs1550 {
    fn pointer_to(&self, block_map: &BlockMap) -> u64 {
        block_map
            .extra
            .first()
            .copied()
            .or(block_map.data.first())
            .map_or(0, |block| self.encode(block))
    }

    fn directory_at(&self, store: &Store, block: Block) -> Result<Option<Record>> {
        let count = self.edition.header.count().read(store, self.geometry.offset(block))?;
        let record = Record::new(Address::NOWHERE, FileType::Directory);
        let record = Record { first: self.encode(block), slots: count as u32, ..record };
        Ok((1..=DIRECTORY_SLOTS.into()).contains(&count).then_some(record))
    }
}

impl Directories for Cs1550 {
    fn shape(&self, directory: &Record) -> Shape {
        let header = self.edition.header;
        match directory.address {
            ROOT => Shape {
                inline_at: Some(header.root_slots_start()),
                ..Shape::new(&DIRECTORY_SLOT, Slots::Packed, ROOT_SLOTS, ROOT_SLOTS)
            },
            _ => Shape {
                header: Some(header.count()),
                ..Shape::new(&FILE_SLOT, Slots::Packed, DIRECTORY_SLOTS, DIRECTORY_SLOTS)
            },
        }
    }

    fn entry(&self, _: &Record, offset: u64, slot: &[u8]) -> Option<RawEntry> {
        let stem = STEM.get_text(slot);
        let extension =
            if is_in_root(offset) || stem.is_empty() { &[][..] } else { EXTENSION.get_text(slot) };
        let name = if extension.is_empty() {
            Name::new(stem)
        } else {
            Name::new(&[stem, extension].join(&b'.'))
        };
        let malformed = stem.len() == STEM.len || extension.len() == EXTENSION.len;
        Some(RawEntry { name, target: Address(offset as u32), malformed })
    }

    fn encode_entry(&self, slot: &mut [u8], name: &[u8], record: &Record) {
        if record.is_dir() {
            STEM.set_text(slot, name);
            START.set(slot, record.first);
        } else {
            let (stem, extension) = split_name(name);
            STEM.set_text(slot, stem);
            EXTENSION.set_text(slot, extension.unwrap_or_default());
            SIZE.set(slot, record.size);
            FIRST.set(slot, record.first);
        }
    }
}
