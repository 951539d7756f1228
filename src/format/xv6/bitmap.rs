//! The bitmap, which has a bit for every block of the image.

use super::Xv6;
use super::disk_layout::After;
use super::kernel::Kernel;
use crate::device::Store;
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::codec::FreeSpace;
use crate::format::{Bitmap, Block, Marks, Record, Run, RunSet, Runs, Space, describe_run};

impl Xv6 {
    pub(super) fn bitmap(&self) -> Bitmap {
        Bitmap::bits(self.superblock.offset(self.superblock.bitmap_start), 0)
    }

    /// The bits of the blocks before the data, which are set, and of any after it, which are clear.
    /// Those of a swap area at the end may be either.
    fn fixed_bits(&self) -> [(Run, bool); 2] {
        let data = &self.geometry.blocks;
        let bits = self.superblock.size.next_multiple_of(8 * self.geometry.payload());
        let end = data.end + self.superblock.layout.swap_after(After::Data) as u32;
        [(0..data.start, true), (end..bits.min(u32::MAX.into()) as u32, false)]
    }

    pub(super) fn audit_bitmap(&self, store: &Store) -> Result<Vec<Flaw>> {
        let mut flaws = Vec::new();
        for (blocks, is_set) in
            self.fixed_bits().into_iter().filter(|(blocks, _)| !blocks.is_empty())
        {
            let first = blocks.start - blocks.start % 8;
            let marks =
                Bitmap::bits(self.mark_offset(Block(first)), first).marks(store, blocks.end)?;
            let (wrong, expected, found) = if is_set {
                (marks.free, "marked used, as the data starts later", "the free mark")
            } else {
                (marks.used, "unmarked, as the data ends earlier", "the used mark")
            };
            flaws.extend(wrong.within(blocks).next().map(|run| {
                let expected = format!("{} {expected}", describe_run(&run));
                let at = self.mark_offset(Block(run.start));
                let (is, should, which) = if is_set { ("free", "used", "before") } else { ("used", "free", "after") };
                Flaw::new(Code::BadBitmap, at, expected, found).worded(format!(
                    "the bitmap marks {} as {is}, at {at:#x}; all that lies {which} the data blocks should be marked {should}",
                    describe_run(&run)
                ))
            }));
        }
        Ok(flaws)
    }

    pub(super) fn fix_bitmap(&self, store: &mut Store) -> Result<()> {
        self.fixed_bits().iter().try_for_each(|(blocks, is_set)| self.mark(store, blocks, *is_set))
    }

    /// In one write, however many bits it takes.
    pub(super) fn mark(&self, store: &mut Store, blocks: &Run, is_used: bool) -> Result<()> {
        if blocks.is_empty() {
            return Ok(());
        }
        let [first, last] =
            [blocks.start, blocks.end - 1].map(|block| self.mark_offset(Block(block)));
        let mut bytes = store.bytes(first, (last - first) as usize + 1)?;
        for (at, mask) in blocks.clone().map(|block| self.bitmap().locate(block)) {
            let byte = &mut bytes[(at - first) as usize];
            *byte = if is_used { *byte | mask } else { *byte & !mask };
        }
        store.write(first, &bytes)
    }
}

impl FreeSpace for Xv6 {
    fn marks(&self, store: &Store) -> Result<Marks> {
        let mut marks = self.bitmap().marks(store, self.geometry.blocks.end)?;
        marks.exempt(0..self.geometry.blocks.start);
        Ok(marks)
    }

    fn mark_offset(&self, block: Block) -> u64 {
        self.bitmap().locate(block.0).0
    }

    fn mark_used(&self, store: &mut Store, run: &Run) -> Result<()> {
        self.mark(store, run, true)
    }

    fn release(&self, store: &mut Store, run: &Run, free: &mut RunSet) -> Result<()> {
        // That kernel trusts a free block to be blank.
        if self.kernel() == Kernel::NoLog {
            let zeros = vec![0; self.geometry.block_size as usize];
            run.clone()
                .try_for_each(|block| store.write(self.geometry.offset(Block(block)), &zeros))?;
        }
        free.insert(run.clone());
        self.mark(store, run, false)
    }

    fn take(
        &self,
        _: &Store,
        space: &mut Space,
        _: &Record,
        data: &mut Runs,
        count: u32,
    ) -> Result<()> {
        self.take_in_order(space, data, count)
    }
}
