//! Finds and links a file's blocks, in each of the ways that editions store them.

use super::edition::FileStorage;
use super::fields::{FIRST, HEAD_BLOCK, INDEX_BLOCK, INDEX_ENTRY, START, Unit};
use super::{Cs1550, ROOT};
use crate::device::{Extent, Store};
use crate::error::{Result, fail};
use crate::finding::{Code, Flaw};
use crate::format::chain::{Located, follow};
use crate::format::codec::{BlockDescription, Blocks, Chains, FreeSpace, Pointers, Storage};
use crate::format::{Block, BlockMap, DiskField, Link, Record, Site, Space};

fn slot_pointer(record: &Record) -> Site {
    Site { field: if record.is_dir() { START } else { FIRST }, base: record.address.0.into() }
}

impl Cs1550 {
    fn link_at(&self, store: &Store, field: DiskField, block: Block) -> Result<Located> {
        let base = self.geometry.offset(block);
        Ok((self.decode(field.read(store, base)?), field.at(base)))
    }

    /// Where a file goes on after a block, if the block or the table says so.
    fn link_of(&self, store: &Store, block: Block) -> Result<Located> {
        match (&self.table, self.edition.storage.link()) {
            (Some(table), _) => table.next(store, block),
            (None, Some(field)) => self.link_at(store, field, block),
            (None, None) => Ok((Link::End, self.geometry.offset(block))),
        }
    }

    fn has_blank_content(&self, store: &Store, block: Block) -> Result<bool> {
        let offset = self.geometry.offset(block) + u64::from(self.geometry.content.start);
        store.is_blank(Extent { offset, len: self.geometry.payload() })
    }

    /// Whether a block that follows a file's content is its spare.
    fn is_spare(&self, store: &Store, record: &Record, block: Block) -> Result<bool> {
        if !self.has_spares() {
            return Ok(false);
        }
        let Some(needed) = &self.needed else { return Ok(false) };
        // An empty file's link may be junk, so it claims only a block that is marked.
        let is_claimed = || {
            if record.size == 0
                && let Some(allocation) = self.edition.allocation()
            {
                allocation.marks(store, &self.usable).map(|marks| marks.used.contains(block.0))
            } else {
                Ok(true)
            }
        };
        Ok((self.wants_spare(record) || !needed.contains(block.0))
            && self.link_of(store, block)?.0 == Link::End
            && self.has_blank_content(store, block)?
            && is_claimed()?)
    }

    fn chain(&self, store: &Store, record: &Record, start: Located) -> Result<BlockMap> {
        let needed = self.blocks_for(record);
        let next = |block, _| Ok((1, self.link_of(store, block)?));
        let mut block_map = follow(&self.geometry, start, needed, next, |_, spare| {
            self.is_spare(store, record, spare)
        })?;
        // The size ends a file, and some drivers leave junk in the last link.
        let may_end_in_junk = |next: Option<Block>| match self.edition.unit {
            _ if self.table.is_some() => false,
            _ if record.size == 0 => true,
            Unit::Bytes => true,
            Unit::Blocks => {
                let is_taken = |next: Block| {
                    self.needed.as_ref().is_some_and(|needed| needed.contains(next.0))
                };
                !self.is_dialect && next.is_none_or(is_taken)
            }
        };
        if block_map.data.len() >= needed
            && block_map.fault.as_ref().is_some_and(|fault| may_end_in_junk(fault.next))
        {
            block_map.fault = None;
        }
        Ok(block_map)
    }

    /// `needed` blocks from `start` on, with no links to go by.
    fn run(&self, start: Located, needed: u32) -> Result<BlockMap> {
        let next = |block: Block, most: u32| {
            let step = most.min(self.geometry.blocks.end - block.0);
            Ok((step, (Link::End, start.1)))
        };
        follow(&self.geometry, start, needed, next, |_, _| Ok(false))
    }

    fn indexed(&self, store: &Store, record: &Record, index: Block) -> Result<BlockMap> {
        let needed = self.blocks_for(record) as usize;
        let mut block_map = BlockMap::default();
        for position in 0..INDEX_ENTRY.repeats.min(needed + 1) {
            let (link, at) = self.link_at(store, INDEX_ENTRY.nth(position), index)?;
            let block = if let Link::To(block) = link { Some(block) } else { None };
            match (&mut block_map.fault, block) {
                (None, Some(spare))
                    if position == needed && self.is_spare(store, record, spare)? =>
                {
                    block_map.data.push(spare)
                }
                _ if position == needed || link == Link::End && record.size == 0 => break,
                (Some(fault), _) => fault.stranded.push(block),
                (None, Some(block)) => block_map.data.push(block),
                (None, None) => {
                    let found = INDEX_ENTRY.signed(INDEX_ENTRY.read(store, at)?);
                    let flaw =
                        Flaw::new(Code::BadPointer, at, self.geometry.describe_blocks(), found);
                    block_map.set_fault(flaw).stranded.push(None);
                }
            }
        }
        Ok(block_map)
    }

    fn link_blocks(
        &self,
        store: &mut Store,
        field: DiskField,
        block_map: &BlockMap,
        kept: u32,
    ) -> Result<()> {
        let data = &block_map.data;
        let mut after = self.edition.end as u64;
        for block in data.slice(kept.saturating_sub(1)..data.len()).flatten().rev().map(Block) {
            field.write(store, self.geometry.offset(block), after)?;
            after = self.encode(block);
        }
        Ok(())
    }

    /// Writes a file's index, or the link in its unused first block.
    fn write_head(&self, store: &mut Store, head: Block, block_map: &BlockMap) -> Result<()> {
        let mut bytes = [0; INDEX_BLOCK.len];
        let listed =
            if self.edition.storage == FileStorage::Index { INDEX_ENTRY.repeats } else { 1 };
        if self.edition.storage == FileStorage::UnusedFirst {
            INDEX_ENTRY.set(&mut bytes, self.edition.end as u64);
        }
        for (position, block) in block_map.data.blocks().take(listed).enumerate() {
            INDEX_ENTRY.nth(position).set(&mut bytes, self.encode(block));
        }
        self.mark_used(store, &(head.0..head.0 + 1))?;
        store.write(self.geometry.offset(head), &bytes)
    }
}

impl Blocks for Cs1550 {
    fn storage(&self) -> Storage<'_> {
        match self.edition.storage {
            FileStorage::LinkFirst | FileStorage::LinkLast | FileStorage::Table(_) => {
                Storage::Chains(self)
            }
            FileStorage::UnusedFirst | FileStorage::Contiguous | FileStorage::Index => {
                Storage::Pointers(self)
            }
        }
    }

    fn blocks_for(&self, record: &Record) -> u32 {
        let least = u32::from(record.is_dir() || self.edition.storage != FileStorage::UnusedFirst);
        if record.address == ROOT {
            0
        } else {
            self.geometry.blocks_for_bytes(record.size).max(least)
        }
    }

    fn wants_spare(&self, record: &Record) -> bool {
        let fills_last_block =
            record.size > 0 && record.size.is_multiple_of(self.geometry.payload());
        self.edition.spares && fills_last_block && self.edition.storage.link().is_some()
    }

    fn link_field(&self) -> Option<DiskField> {
        self.edition.storage.link()
    }

    fn block_map(&self, store: &Store, record: &Record) -> Result<BlockMap> {
        let start = (self.decode(record.first), slot_pointer(record).offset());
        let needed = self.blocks_for(record);
        match (self.edition.storage, start.0) {
            (FileStorage::Table(_), Link::To(_)) if record.is_dir() => {
                self.chain(store, record, start)
            }
            _ if record.is_dir() => self.run(start, needed),
            (_, Link::End) if record.size == 0 && !self.is_dialect => Ok(BlockMap::default()),
            (FileStorage::Contiguous, _) => self.run(start, needed),
            (storage, Link::To(head)) if storage.has_head() => {
                let block_map = match storage {
                    FileStorage::Index => self.indexed(store, record, head)?,
                    _ => self.chain(store, record, self.link_of(store, head)?)?,
                };
                Ok(BlockMap { extra: vec![head], ..block_map })
            }
            (storage, _) if storage.has_head() => self.run(start, needed.max(1)),
            _ => self.chain(store, record, start),
        }
    }

    fn pointer_site(
        &self,
        _: &Store,
        record: &Record,
        block_map: &BlockMap,
        position: u32,
    ) -> Result<Option<Site>> {
        let first = slot_pointer(record);
        if let Some(table) = &self.table {
            return Ok(table.site(first, &block_map.data, position));
        }
        let head = block_map.extra.first().copied();
        let place = match (self.edition.storage, position.checked_sub(1)) {
            (storage, None) if record.is_dir() || !storage.has_head() => return Ok(Some(first)),
            _ if record.is_dir() => None,
            (FileStorage::Index, _) if (position as usize) < INDEX_ENTRY.repeats => {
                Some(INDEX_ENTRY.nth(position as usize)).zip(head)
            }
            (storage, before) => {
                storage.link().zip(before.map_or(head, |before| block_map.data.get(before)))
            }
        };
        Ok(place.map(|(field, block)| Site { field, base: self.geometry.offset(block) }))
    }

    fn pointer_value(&self, block: Option<Block>) -> u64 {
        block.map_or(self.edition.end as u64, |block| self.encode(block))
    }

    fn link(
        &self,
        store: &mut Store,
        record: &Record,
        block_map: &BlockMap,
        kept: u32,
    ) -> Result<()> {
        let data = &block_map.data;
        if let Some(table) = &self.table {
            return table.link(store, data, kept);
        } else if self.edition.storage == FileStorage::Contiguous && data.runs().count() > 1 {
            fail!(
                NoSpace,
                "no space left in the image: the blocks of a contiguous file must be in a row"
            );
        }
        data.slice(kept..data.len()).try_for_each(|run| self.mark_used(store, &run))?;
        if !record.is_dir()
            && let Some(field) = self.link_field()
        {
            self.link_blocks(store, field, block_map, kept)?;
        }
        block_map.extra.first().map_or(Ok(()), |head| self.write_head(store, *head, block_map))
    }
}

impl Chains for Cs1550 {
    fn next(&self, store: &Store, block: Block) -> Result<Link> {
        Ok(self.link_of(store, block)?.0)
    }

    /// An unknown driver may leave spares, so they are allowed.
    fn has_spares(&self) -> bool {
        self.edition.spares || !self.is_dialect
    }
}

impl Pointers for Cs1550 {
    fn fit_extra(
        &self,
        space: &mut Space,
        record: &Record,
        block_map: &mut BlockMap,
    ) -> Result<Vec<Block>> {
        if self.edition.storage.has_head() && !record.is_dir() && block_map.extra.is_empty() {
            block_map.extra.push(space.take_lowest(self.geometry.blocks.clone())?);
        }
        Ok(Vec::new())
    }

    fn extra_sites(&self, _: &Store, record: &Record) -> Result<Vec<Site>> {
        Ok(Vec::from_iter(
            (self.edition.storage.has_head() && !record.is_dir()).then(|| slot_pointer(record)),
        ))
    }

    fn links_in(&self, store: &Store, block: Block) -> Result<Vec<Link>> {
        let bytes = store.bytes(self.geometry.offset(block), self.geometry.block_size as usize)?;
        let entries = bytes.chunks_exact(INDEX_ENTRY.len);
        Ok(entries.map(|entry| self.decode(INDEX_ENTRY.get(entry))).collect())
    }

    fn extra_block(&self, _: Block) -> BlockDescription {
        match self.edition.storage {
            FileStorage::Index => ("index block".into(), Some(&INDEX_BLOCK)),
            _ => ("first block, which holds only a link".into(), Some(&HEAD_BLOCK)),
        }
    }

    fn reserved_block(&self, _: Block) -> Option<BlockDescription> {
        None
    }
}
