//! Follows and writes a fisopfs inode's pointers, and allocates blocks in the data bitmap.

use super::{
    DATA_MAP, DIRECTORY_PLACES, DIRECTORY_SCALE, Fisopfs, ROOT, SLOTS_PER_BLOCK, inode_offset,
};
use crate::device::Store;
use crate::error::{Result, fail};
use crate::finding::{Code, Flaw};
use crate::format::codec::{BlockDescription, Blocks, FreeSpace, Pointers, Storage};
use crate::format::{Block, BlockMap, Marks, Record, Run, RunSet, Runs, Site, Space};
use crate::text::count;

impl Blocks for Fisopfs {
    fn storage(&self) -> Storage<'_> {
        Storage::Pointers(self)
    }

    fn blocks_for(&self, record: &Record) -> u32 {
        if record.is_dir() {
            record.slots.div_ceil(SLOTS_PER_BLOCK)
        } else {
            self.geometry.blocks_for_bytes(record.size)
        }
    }

    fn block_map(&self, store: &Store, record: &Record) -> Result<BlockMap> {
        let fields = &self.revision.fields;
        let at = inode_offset(record.address);
        let stored = fields.count.read(store, at)? as u32;
        let needed = self.blocks_for(record);
        let most = fields.pointer.repeats as u32;
        let scale = self.scale(record);
        let resolve = |pointer: u64, at: u64| {
            self.geometry.block(pointer * u64::from(scale)).ok_or_else(|| {
                let last = (self.geometry.blocks.end - 1) / scale;
                Flaw::new(Code::BadPointer, at, format!("a pointer from 0 to {last}"), pointer)
            })
        };
        let mut block_map = BlockMap::default();
        self.pointers().read(
            store,
            &self.geometry,
            at,
            stored.max(needed),
            &resolve,
            &mut block_map,
        )?;

        let count_is_right =
            stored == needed || record.is_dir() && (needed..=most).contains(&stored);
        let counted = stored.min(needed);
        // A bad pointer among those that count comes before a wrong count.
        if !count_is_right && block_map.data.len() >= counted {
            let code = if stored < needed { Code::ChainShort } else { Code::ChainLong };
            block_map.strand_from(
                counted,
                Flaw::new(code, fields.count.at(at), count(needed, "pointer"), stored),
            );
        }
        block_map.extra = self.idle_blocks(record, block_map.data.blocks());
        Ok(block_map)
    }

    fn pointer_site(
        &self,
        store: &Store,
        record: &Record,
        _: &BlockMap,
        position: u32,
    ) -> Result<Option<Site>> {
        self.pointers().site(store, &self.geometry, inode_offset(record.address), position)
    }

    /// A directory's pointer p is marked at block p, so no scaling is needed here.
    fn pointer_value(&self, block: Option<Block>) -> u64 {
        block.map_or(0, |block| block.0.into())
    }

    fn link(&self, store: &mut Store, _: &Record, block_map: &BlockMap, _: u32) -> Result<()> {
        block_map.owned().try_for_each(|run| self.mark_used(store, &run))
    }
}

impl Pointers for Fisopfs {
    fn fit_extra(
        &self,
        _: &mut Space,
        record: &Record,
        block_map: &mut BlockMap,
    ) -> Result<Vec<Block>> {
        let idle = self.idle_blocks(record, block_map.data.blocks());
        let mut surplus = std::mem::replace(&mut block_map.extra, idle);
        surplus.retain(|block| !block_map.extra.contains(block));
        Ok(surplus)
    }

    fn extra_sites(&self, _: &Store, _: &Record) -> Result<Vec<Site>> {
        Ok(Vec::new())
    }

    fn extra_block(&self, block: Block) -> BlockDescription {
        (format!("idle: its bit stands for directory block {}", block.0 * DIRECTORY_SCALE), None)
    }

    fn reserved_block(&self, block: Block) -> Option<BlockDescription> {
        let purpose = format!("kept for directory pointer {}", block.0 / DIRECTORY_SCALE);
        self.is_directory_place(block.0).then_some((purpose, None))
    }
}

impl FreeSpace for Fisopfs {
    fn marks(&self, store: &Store) -> Result<Marks> {
        let mut marks = DATA_MAP.marks(store, self.geometry.blocks.end)?;
        for site in (1..DIRECTORY_PLACES)
            .map(|site| site * DIRECTORY_SCALE)
            .filter(|site| self.is_directory_place(*site))
        {
            marks.exempt(site..site + 1);
        }
        Ok(marks)
    }

    fn mark_offset(&self, block: Block) -> u64 {
        DATA_MAP.locate(block.0).0
    }

    fn mark_used(&self, store: &mut Store, run: &Run) -> Result<()> {
        run.clone().try_for_each(|block| DATA_MAP.set(store, block, true))
    }

    fn release(&self, store: &mut Store, run: &Run, free: &mut RunSet) -> Result<()> {
        for block in run.clone().filter(|block| !self.is_directory_place(*block)) {
            DATA_MAP.set(store, block, false)?;
            free.insert(block..block + 1);
        }
        Ok(())
    }

    fn take(
        &self,
        store: &Store,
        space: &mut Space,
        record: &Record,
        data: &mut Runs,
        count: u32,
    ) -> Result<()> {
        if self.scale(record) == 1 {
            return space.take(count, DIRECTORY_PLACES..self.geometry.blocks.end, data);
        }
        let under_files = self.directory_places_under_files(store)?;
        for _ in 0..count {
            // The driver's removals work only if the root's first pointer is 0.
            let lowest = u32::from(record.address != ROOT || !data.is_empty());
            let mut free = space.blocks.within(lowest..DIRECTORY_PLACES).flatten();
            let Some(site) = free.find(|site| !under_files.contains(site * DIRECTORY_SCALE)) else {
                fail!(
                    NoSpace,
                    "no space left for directories: fisopfs has room for {DIRECTORY_PLACES} directory blocks of {SLOTS_PER_BLOCK} entries each, and none is free"
                );
            };
            drop(free);
            space.blocks.remove(site..site + 1);
            data.push(Block(site * DIRECTORY_SCALE));
        }
        Ok(())
    }

    fn directory_places(&self) -> Vec<Vec<Block>> {
        if !self.scaled {
            return Vec::new();
        }
        (1..DIRECTORY_PLACES).map(|site| vec![Block(site), Block(site * DIRECTORY_SCALE)]).collect()
    }
}
