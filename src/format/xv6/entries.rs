//! Reads and writes xv6's directory entries.

use super::Xv6;
use crate::device::Store;
use crate::error::Result;
use crate::format::codec::Directories;
use crate::format::{Address, RawEntry, Record, Shape, Slots};
use crate::text::Name;

impl Xv6 {
    pub(super) fn directory_size(&self, directory: &Record) -> u64 {
        u64::from(directory.slots.max(2)) * self.superblock.layout.entry.len as u64
    }
}

impl Directories for Xv6 {
    fn shape(&self, _: &Record) -> Shape {
        let layout = &self.superblock.layout;
        let slots_in = |bytes: u64| (bytes >> layout.entry.len.ilog2()) as u32;
        Shape::new(
            self.entry_structure.get_or_init(|| layout.entry_structure()),
            Slots::Lasting,
            slots_in(self.largest_file),
            slots_in(layout.block_size),
        )
    }

    fn entry(&self, _: &Record, _: u64, slot: &[u8]) -> Option<RawEntry> {
        let shape = &self.superblock.layout.entry;
        let target = Address(shape.inode().get32(slot));
        (target.0 != 0).then(|| RawEntry {
            name: Name::new(shape.name().get_text(slot)),
            target,
            malformed: false,
        })
    }

    fn encode_entry(&self, slot: &mut [u8], name: &[u8], record: &Record) {
        let shape = &self.superblock.layout.entry;
        shape.inode().set(slot, record.address.0);
        shape.name().set_text(slot, name);
    }

    fn complete_entry(
        &self,
        store: &Store,
        offset: u64,
        slot: &mut [u8],
        record: &Record,
    ) -> Result<()> {
        if self.superblock.layout.entry.has_other_fields() {
            self.set_unknown_entry_fields(store, offset, slot, record.is_dir())
        } else {
            Ok(())
        }
    }
}
