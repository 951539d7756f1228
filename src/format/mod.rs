//! Bytes to records and back. This is the only layer that knows one format from another.

mod chain;
mod detect;
mod field;
mod foreign;
mod geometry;
mod limits;
mod record;
mod runs;
mod space;

mod cs1550;
mod cs518;
mod fisopfs;
mod lard;
mod sfs;

pub(crate) use chain::Link;
use detect::Family;
pub use detect::Format;
pub(crate) use detect::{Request, open};
pub(crate) use field::{Bitmap, Field, Holds, Region, Shown, Structure};
pub(crate) use geometry::{DirectoryLinks, Geometry, Leaks};
pub(crate) use limits::{Limits, MAX_DEPTH, MAX_TARGET, check_depth, check_target};
pub use record::FileType;
pub(crate) use record::{Address, Attributes, Entry, Layout, Owner, Record, Shape, Slots};
pub(crate) use runs::{Block, Run, RunSet, Runs, describe_run};
pub(crate) use space::{Dice, Marks, Space};

use crate::device::{PAGE, Store};
use crate::error::Result;
use crate::finding::Flaw;

/// Every format, in the order of detection: those with a magic number come first.
const FAMILIES: &[&Family] =
    &[&sfs::FAMILY, &lard::FAMILY, &cs518::FAMILY, &fisopfs::FAMILY, &cs1550::FAMILY];

/// The encoding of one open image.
///
/// A codec holds no state that writing changes, so a rollback never concerns it. Reads must
/// survive any bytes. Writes are staged in the order given here, which is the order on disk.
pub(crate) trait Codec: Send + Sync {
    fn limits(&self) -> &'static Limits;

    fn geometry(&self) -> &Geometry;

    /// The parts of the image, for inspection.
    fn regions(&self, store: &Store) -> Result<Vec<Region>>;

    // Records

    /// Decodes a record, or None for a free inode. An impossible field is replaced by its likeliest
    /// value and reported in `flaws`, so writing the record back mends it.
    fn record(
        &self,
        store: &Store,
        address: Address,
        flaws: &mut Vec<Flaw>,
    ) -> Result<Option<Record>>;

    /// Stores a record, in one step with its pointers if `layout` is given.
    fn write_record(
        &self,
        store: &mut Store,
        record: &Record,
        layout: Option<&Layout>,
    ) -> Result<()>;

    fn record_offset(&self, address: Address) -> u64;

    /// The value of [`Record::first`] for these blocks.
    fn pointer_to(&self, data: &Runs) -> u64 {
        data.first().map_or(0, |block| block.0.into())
    }

    /// The free inodes. Those of an earlier set are given out first.
    fn free_inodes(&self, _store: &Store) -> Result<Vec<RunSet>> {
        Ok(Vec::new())
    }

    /// Frees an inode, and says which set of [`Self::free_inodes`] it joins.
    fn free_inode(&self, _store: &mut Store, _address: Address) -> Result<usize> {
        Ok(0)
    }

    /// Decodes a free inode as if it were in use, where freeing leaves the record behind.
    fn remains(
        &self,
        _store: &Store,
        _address: Address,
        _flaws: &mut Vec<Flaw>,
    ) -> Result<Option<Record>> {
        Ok(None)
    }

    // Directories

    fn shape(&self, directory: &Record) -> Shape;

    /// Decodes the slot at `offset`, or None if it is blank.
    fn entry(&self, directory: &Record, offset: u64, slot: &[u8]) -> Option<Entry>;

    /// Encodes an entry into a zeroed slot. Without inodes, that includes the record.
    fn encode_entry(&self, slot: &mut [u8], name: &[u8], record: &Record);

    /// Turns a zeroed slot into a blank one.
    fn encode_blank(&self, _slot: &mut [u8]) {}

    /// Without inodes: a record for an unreachable directory that might start at `block`.
    fn directory_at(&self, _store: &Store, _block: Block) -> Result<Option<Record>> {
        Ok(None)
    }

    // Blocks

    /// How many content blocks a node of this size or slot count owns.
    fn blocks_for(&self, record: &Record) -> u32;

    fn layout(&self, store: &Store, record: &Record) -> Result<Layout>;

    fn marks(&self, store: &Store) -> Result<Marks>;

    /// Where the mark of a block is stored.
    fn mark_offset(&self, block: Block) -> u64;

    /// The link of a block, in a chained format.
    fn next(&self, _store: &Store, _block: Block) -> Result<Link> {
        Ok(Link::End)
    }

    /// The field at the start of each block of a file, if there is one.
    fn link_field(&self) -> Option<Field> {
        None
    }

    /// Chooses `count` more content blocks for a node.
    fn take(
        &self,
        _store: &Store,
        space: &mut Space,
        _record: &Record,
        data: &mut Runs,
        count: u32,
    ) -> Result<()> {
        space.take(count, self.geometry().blocks.clone(), data)
    }

    /// Makes `layout.extra` suit `layout.data`. Returns the blocks that are no longer needed.
    fn fit_extra(
        &self,
        _space: &mut Space,
        _record: &Record,
        _layout: &mut Layout,
    ) -> Result<Vec<Block>> {
        Ok(Vec::new())
    }

    /// Marks a layout's blocks used and writes whatever, outside the record, leads to them.
    /// The first `kept` content blocks are in place already.
    fn link(&self, store: &mut Store, record: &Record, layout: &Layout, kept: u32) -> Result<()>;

    /// Marks blocks used, where the marks are not the links themselves.
    fn mark_used(&self, _store: &mut Store, _run: &Run) -> Result<()> {
        Ok(())
    }

    /// Marks blocks free, and adds to `free` those that can be given out again.
    fn release(&self, store: &mut Store, run: &Run, free: &mut RunSet) -> Result<()>;

    /// Sets of blocks, any one of which would make room for a directory block if files left it.
    fn directory_sites(&self) -> Vec<Vec<Block>> {
        Vec::new()
    }

    /// The purpose and structure of a block that holds no content. `owned` is for extra blocks.
    fn special_block(
        &self,
        _block: Block,
        _owned: bool,
    ) -> Option<(String, Option<&'static Structure>)> {
        None
    }

    // The format's own invariants

    fn audit(&self, _store: &Store) -> Result<Vec<Flaw>> {
        Ok(Vec::new())
    }

    /// Mends what [`Self::audit`] reports.
    fn mend(&self, _store: &mut Store) -> Result<()> {
        Ok(())
    }

    /// Whether [`Self::mend`] has to come before any other write.
    fn must_mend_first(&self, _store: &Store) -> Result<bool> {
        Ok(false)
    }
}

/// Directory slots, by number, for any format.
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
        mut visit: impl FnMut(u32, u64, Option<Entry>),
    ) -> Result<()> {
        let shape = self.shape(directory);
        let end = slots.end.min(shape.capacity(data.len()));
        let (mut slot, mut bytes) = (slots.start, Vec::new());
        while slot < end
            && let Some(mut offset) = self.slot_offset(&shape, data, slot)
        {
            let in_block = (shape.per_block - slot % shape.per_block).min(end - slot);
            if offset >= store.len() {
                slot += in_block;
                continue;
            }
            bytes.resize(in_block as usize * shape.slot.len, 0);
            // Small blocks share a page with their neighbours, so for them the cache saves calls.
            if self.geometry().block_size as usize >= PAGE {
                store.read_once(offset, &mut bytes)?
            } else {
                store.read(offset, &mut bytes)?
            }
            for bytes in bytes.chunks(shape.slot.len) {
                visit(slot, offset, self.entry(directory, offset, bytes));
                (slot, offset) = (slot + 1, offset + bytes.len() as u64);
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
            Some((name, record)) => self.encode_entry(&mut slot, name, record),
            None => self.encode_blank(&mut slot),
        }
        store.write(offset, &slot)
    }

    /// Fills a directory's new block with blank slots.
    pub fn blank_block(&self, store: &mut Store, shape: &Shape, block: Block) -> Result<()> {
        let mut bytes = vec![0; self.geometry().block_size as usize];
        let header = shape.header.map_or(0, |field| field.len);
        bytes[header..].chunks_exact_mut(shape.slot.len).for_each(|slot| self.encode_blank(slot));
        store.write(self.geometry().offset(block), &bytes)
    }
}
