//! Allocates and frees a node's blocks when its size changes, in an order that is safe if it is
//! interrupted.

use super::state::Volume;
use crate::error::Result;
use crate::format::{Address, Attributes, Block, BlockMap, FileType, Record, Runs};

impl Volume {
    /// Its fields that we do not know are as in `like`, or else as is usual in the image.
    pub fn take_inode(&mut self, kind: FileType, like: Option<Address>) -> Result<Address> {
        let inodes = self.geometry().inodes.end;
        let may_scatter = self.codec.inodes().is_some_and(|inodes| inodes.may_have_gaps());
        let address = Address(self.allocator()?.2.take_inode(inodes, may_scatter)?);
        if let Some(inodes) = self.codec.inodes() {
            if like.is_none() && self.doubt_about_new.is_none() {
                self.doubt_about_new = inodes.doubt_about_new(&self.store, kind)?;
            }
            inodes.prepare_inode(&mut self.store, address, kind, like)?;
        }
        Ok(address)
    }

    /// Chooses content blocks until there are `wanted`. Nothing in the image points at them yet.
    pub fn take_data(&mut self, record: &Record, data: &mut Runs, wanted: u32) -> Result<()> {
        let have = data.len();
        if wanted <= have {
            return Ok(());
        }
        let (codec, store, space) = self.allocator()?;
        codec.take(store, space, record, data, wanted - have)?;
        let shape = codec.shape(record);
        for run in data.slice(have..wanted) {
            store.grow_to(codec.geometry().span(&run).end());
            if record.is_dir() {
                run.map(Block).try_for_each(|block| codec.blank_block(store, &shape, block))?;
            }
        }
        Ok(())
    }

    /// Adds the blank block that the format's drivers expect after this content, if there is room.
    /// The caller blanks it. Returns whether it took one.
    pub fn take_spare(&mut self, record: &Record, data: &mut Runs) -> Result<bool> {
        let is_due = self.codec.wants_spare(record)
            && data.len() == self.codec.blocks_for(record)
            && !self.space()?.blocks.is_empty();
        if is_due {
            self.take_data(record, data, data.len() + 1)?;
        }
        Ok(is_due)
    }

    /// Takes or lets go of pointer blocks and the like, to suit the content blocks.
    pub fn fit_extra(&mut self, record: &Record, block_map: &mut BlockMap) -> Result<()> {
        self.release_surplus(block_map);
        let (codec, _, space) = self.allocator()?;
        let Some(pointers) = codec.pointers() else { return Ok(()) };
        for block in pointers.fit_extra(space, record, block_map)? {
            self.release_blocks(block.0..block.0 + 1);
        }
        if let Some(last) = block_map.extra.iter().max() {
            self.store.grow_to(self.geometry().offset(last.next()));
        }
        Ok(())
    }

    fn release_surplus(&mut self, block_map: &mut BlockMap) {
        let kept = block_map.extra.len() - std::mem::take(&mut block_map.surplus);
        block_map.extra.drain(kept..).for_each(|block| self.release_blocks(block.0..block.0 + 1));
    }

    /// First half of a change of size: owns enough blocks, which the stored size does not cover yet.
    pub(super) fn grow(&mut self, record: &mut Record, block_map: &mut BlockMap) -> Result<()> {
        let have = block_map.data.len();
        let wanted = self.codec.blocks_for(record);
        if wanted > have {
            self.take_data(record, &mut block_map.data, wanted)?;
            self.fit_extra(record, block_map)?;
        } else if have == 0 && !self.has_inodes() && !record.is_dir() {
            // Even an empty file may have a block that its slot points at.
            self.fit_extra(record, block_map)?;
        }
        self.take_spare(record, &mut block_map.data)?;
        if let Some(records) = self.codec.slot_records()
            && record.address != self.geometry().root
        {
            record.first = records.pointer_to(block_map);
        }
        // Even with no new block: an empty file's last link may be junk, and a longer one's may not.
        if block_map.data.len() > have || wanted == have && !record.is_dir() {
            self.codec.link(&mut self.store, record, block_map, have)?;
        }
        Ok(())
    }

    /// Second half: stores the record, and then lets go of the blocks past its size.
    pub fn finish_resize(&mut self, record: &Record, block_map: &mut BlockMap) -> Result<()> {
        let have = block_map.data.len();
        let wanted = self.codec.blocks_for(record) + u32::from(self.codec.wants_spare(record));
        if wanted >= have && block_map.surplus == 0 {
            return self.codec.write_record(&mut self.store, record, Some(block_map));
        }
        let wanted = wanted.min(have);
        block_map.data.slice(wanted..have).for_each(|run| self.release_blocks(run));
        block_map.data.truncate(wanted);
        self.fit_extra(record, block_map)?;
        self.codec.write_record(&mut self.store, record, Some(block_map))?;
        self.codec.link(&mut self.store, record, block_map, wanted)
    }

    /// Points a file at new blocks in one write. The caller fills them before the commit.
    pub(super) fn swap_content(
        &mut self,
        old: Record,
        size: u64,
        attributes: Attributes,
    ) -> Result<Runs> {
        let old_layout = self.codec.block_map(&self.store, &old)?;
        let mut record = Record { size, attributes, ..old };
        let mut block_map = BlockMap::default();
        self.grow(&mut record, &mut block_map)?;
        self.finish_resize(&record, &mut block_map)?;
        self.release_block_map(&old_layout);
        let id = self.node_at(old.address);
        self.nodes.get(id)?.block_map = None;
        self.add_to_ancestors(old.parent, size as i64 - old.size as i64)?;
        Ok(block_map.data)
    }

    /// A broken chain may run through another file, so its blocks are left for fsck.
    pub(super) fn release_block_map(&mut self, block_map: &BlockMap) {
        if block_map.fault.is_none() {
            block_map.owned().for_each(|run| self.release_blocks(run));
        }
    }

    /// Changes the size of `directory` and all above it, where a format keeps such totals.
    pub(super) fn add_to_ancestors(&mut self, mut directory: Address, change: i64) -> Result<()> {
        if !self.conventions().subtree_sizes || change == 0 {
            return Ok(());
        }
        // A stale parent field may name anything, so the climb is bounded and may end early.
        for _ in self.geometry().inodes.clone() {
            let Some(mut record) = self.record_at(directory).ok().filter(Record::is_dir) else {
                break;
            };
            record.size = record.size.saturating_add_signed(change);
            self.codec.write_record(&mut self.store, &record, None)?;
            if directory == self.geometry().root {
                break;
            }
            directory = record.parent;
        }
        Ok(())
    }
}
