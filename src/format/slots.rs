//! Reads and writes a directory's slots by their number, in any format.

use super::codec::Codec;
use super::record::{BlockMap, RawEntry, Record, Shape};
use super::runs::{Block, Run, Runs};
use crate::device::{PAGE, Store, is_blank};
use crate::error::Result;

/// For a block that starts with the entries `.` and `..` and nothing between them: the offset of
/// the name in an entry, and an entry's length. It assumes no layout.
pub(crate) fn dot_spacing(block: &[u8]) -> Option<(usize, usize)> {
    let name = block.windows(2).take(32).position(|bytes| bytes == b".\0")?;
    let len = block[name..].windows(3).position(|bytes| bytes == b"..\0")?;
    let padding = block.get(name + 1..len)?;
    (is_blank(padding) && block[..name] == block[len..len + name]).then_some((name, len))
}

impl dyn Codec + '_ {
    /// None past the directory's blocks.
    pub fn slot_offset(&self, shape: &Shape, data: &Runs, slot: u32) -> Option<u64> {
        let len = shape.slot.len as u64;
        if let Some(start) = shape.inline_at {
            return Some(start + u64::from(slot) * len);
        }
        let block = self.geometry().offset(data.get(slot / shape.per_block)?);
        let header = shape.header.map_or(0, |field| field.len as u64);
        Some(block + header + u64::from(slot % shape.per_block) * len)
    }

    /// Visits the given slots, as far as blocks and image reach, with their numbers and offsets.
    pub fn read_slots(
        &self,
        store: &Store,
        directory: &Record,
        data: &Runs,
        slots: Run,
        mut visit: impl FnMut(u32, u64, Option<RawEntry>),
    ) -> Result<()> {
        let shape = self.shape(directory);
        let end = slots.end.min(shape.capacity(data.len()));
        let mut slot = slots.start;
        let mut bytes = Vec::new();
        while slot < end
            && let Some(mut offset) = self.slot_offset(&shape, data, slot)
        {
            let in_block = (shape.per_block - slot % shape.per_block).min(end - slot);
            if offset >= store.len() {
                slot += in_block;
                continue;
            }
            bytes.resize(in_block as usize * shape.slot.len, 0);
            if self.geometry().block_size as usize >= PAGE {
                store.read_once(offset, &mut bytes)?
            } else {
                store.read_piece(offset, &mut bytes)?
            }
            for bytes in bytes.chunks(shape.slot.len) {
                visit(slot, offset, self.entry(directory, offset, bytes));
                slot += 1;
                offset += bytes.len() as u64;
            }
        }
        Ok(())
    }

    /// Writes an entry, or a blank slot.
    pub fn write_slot(
        &self,
        store: &mut Store,
        shape: &Shape,
        offset: u64,
        entry: Option<(&[u8], &Record)>,
    ) -> Result<()> {
        let mut slot = smallvec::SmallVec::<[u8; 256]>::from_elem(0, shape.slot.len);
        match entry {
            Some((name, record)) => {
                self.encode_entry(&mut slot, name, record);
                self.complete_entry(store, offset, &mut slot, record)?;
            }
            None => self.encode_blank(&mut slot),
        }
        store.write(offset, &slot)
    }

    /// Stores a new image's root, with its dot entries in the first block.
    pub(super) fn write_root(&self, store: &mut Store, root: &Record) -> Result<()> {
        let first = Block(self.geometry().blocks.start);
        let block_map = BlockMap { data: [first].into_iter().collect(), ..BlockMap::default() };
        let shape = self.shape(root);
        for (slot, name) in [(0, &b"."[..]), (1, b"..")] {
            let offset = self.geometry().offset(first) + slot * shape.slot.len as u64;
            self.write_slot(store, &shape, offset, Some((name, root)))?;
        }
        self.link(store, root, &block_map, 0)?;
        self.write_record(store, root, Some(&block_map))
    }

    /// Fills a directory's new block with blank slots.
    pub fn blank_block(&self, store: &mut Store, shape: &Shape, block: Block) -> Result<()> {
        let mut bytes = vec![0; self.geometry().block_size as usize];
        let header = shape.header.map_or(0, |field| field.len);
        bytes[header..].chunks_exact_mut(shape.slot.len).for_each(|slot| self.encode_blank(slot));
        store.write(self.geometry().offset(block), &bytes)
    }
}
