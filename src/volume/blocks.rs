//! Giving a node blocks and taking them away.

use super::state::Volume;
use crate::error::Result;
use crate::format::{Address, Attributes, Block, FileType, Layout, Record, Runs};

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
    pub fn fit_extra(&mut self, record: &Record, layout: &mut Layout) -> Result<()> {
        self.release_surplus(layout);
        let (codec, _, space) = self.allocator()?;
        let Some(pointers) = codec.pointers() else { return Ok(()) };
        for block in pointers.fit_extra(space, record, layout)? {
            self.release_blocks(block.0..block.0 + 1);
        }
        if let Some(last) = layout.extra.iter().max() {
            self.store.grow_to(self.geometry().offset(last.next()));
        }
        Ok(())
    }

    fn release_surplus(&mut self, layout: &mut Layout) {
        let kept = layout.extra.len() - std::mem::take(&mut layout.surplus);
        layout.extra.drain(kept..).for_each(|block| self.release_blocks(block.0..block.0 + 1));
    }

    /// First half of a change of size: owns enough blocks, which the stored size does not cover yet.
    pub(super) fn grow(&mut self, record: &mut Record, layout: &mut Layout) -> Result<()> {
        let have = layout.data.len();
        let wanted = self.codec.blocks_for(record);
        if wanted > have {
            self.take_data(record, &mut layout.data, wanted)?;
            self.fit_extra(record, layout)?;
        } else if have == 0 && !self.has_inodes() && !record.is_dir() {
            // Even an empty file may have a block that its slot points at.
            self.fit_extra(record, layout)?;
        }
        self.take_spare(record, &mut layout.data)?;
        if let Some(records) = self.codec.slot_records()
            && record.address != self.geometry().root
        {
            record.first = records.pointer_to(layout);
        }
        // Even with no new block: an empty file's last link may be junk, and a longer one's may not.
        if layout.data.len() > have || wanted == have && !record.is_dir() {
            self.codec.link(&mut self.store, record, layout, have)?;
        }
        Ok(())
    }

    /// Second half: stores the record, and then lets go of the blocks past its size.
    pub fn settle(&mut self, record: &Record, layout: &mut Layout) -> Result<()> {
        let have = layout.data.len();
        let wanted = self.codec.blocks_for(record) + u32::from(self.codec.wants_spare(record));
        if wanted >= have && layout.surplus == 0 {
            return self.codec.write_record(&mut self.store, record, Some(layout));
        }
        let wanted = wanted.min(have);
        layout.data.slice(wanted..have).for_each(|run| self.release_blocks(run));
        layout.data.truncate(wanted);
        self.fit_extra(record, layout)?;
        self.codec.write_record(&mut self.store, record, Some(layout))?;
        self.codec.link(&mut self.store, record, layout, wanted)
    }

    /// Points a file at new blocks in one write. The caller fills them before the commit.
    pub(super) fn swap_content(
        &mut self,
        old: Record,
        size: u64,
        attributes: Attributes,
    ) -> Result<Runs> {
        let old_layout = self.codec.layout(&self.store, &old)?;
        let mut record = Record { size, attributes, ..old };
        let mut layout = Layout::default();
        self.grow(&mut record, &mut layout)?;
        self.settle(&record, &mut layout)?;
        self.release_layout(&old_layout);
        let id = self.node_at(old.address);
        self.nodes.get(id)?.layout = None;
        self.add_to_ancestors(old.parent, size as i64 - old.size as i64)?;
        Ok(layout.data)
    }

    /// A broken chain may run through another file, so its blocks are left for fsck.
    pub(super) fn release_layout(&mut self, layout: &Layout) {
        layout.owned().filter(|_| layout.fault.is_none()).for_each(|run| self.release_blocks(run));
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
