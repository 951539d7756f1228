//! Block chains: following one safely, and the table that SFS and LARD keep them in.

use foldhash::HashSet;

use super::{Block, BlockMap, DiskField, DiskRegion, Geometry, Holds, Marks, Run, Runs, Site};
use crate::device::{CHUNK, Extent, Store};
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::text::count;

/// What a chain pointer says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Link {
    To(Block),
    End,
    /// The block that this link belongs to is marked unused.
    Free,
    OutOfRange(i64),
}

impl Link {
    pub fn block(self) -> Option<Block> {
        if let Self::To(block) = self { Some(block) } else { None }
    }
}

/// A link and the offset at which it is stored.
pub(super) type Located = (Link, u64);

/// Follows a chain for `needed` blocks, then expects its end.
///
/// `next(block, most)` gives how many blocks, up to `most`, simply follow one another from `block`
/// on, and the link of the last of them. `is_spare(last, next)` allows one block more.
pub(super) fn follow(
    geometry: &Geometry,
    (mut link, mut at): Located,
    needed: u32,
    next: impl Fn(Block, u32) -> Result<(u32, Located)>,
    is_spare: impl Fn(Option<Block>, Block) -> Result<bool>,
) -> Result<BlockMap> {
    let mut block_map = BlockMap::default();
    // A chain that only moves forwards cannot loop, so most chains never need this set.
    let mut seen: Option<HashSet<Block>> = None;
    let mut have = 0;
    let mut last = None;
    let Geometry { end_mark_name: end_mark, free_mark_name: free_mark, .. } = geometry;
    let flaw = loop {
        let block = match link {
            Link::To(block) => block,
            Link::End if have >= needed => return Ok(block_map),
            Link::End => {
                let (needed, found) = (count(needed, "block"), count(have, "block"));
                break Flaw::new(Code::ChainShort, at, &needed, have).worded(format!(
                    "its chain is too short: it ends after {found}, at {at:#x}, but its size needs {needed}"
                ));
            }
            Link::Free => {
                break Flaw::new(
                    Code::ChainIntoFree,
                    at,
                    "the next block or the end mark",
                    "the unused mark",
                )
                .with_values_shown_as(&format!("the next block or {end_mark}"), free_mark);
            }
            Link::OutOfRange(value) => {
                break Flaw::new(Code::BadPointer, at, geometry.describe_blocks(), value);
            }
        };
        if seen.is_none() && Some(block) <= last {
            seen = Some(block_map.data.blocks().collect());
        }
        if seen.as_mut().is_some_and(|seen| !seen.insert(block)) {
            let found = format!("{block} again");
            break Flaw::new(Code::ChainLoop, at, "a new block or the end mark", &found)
                .with_values_shown_as(&format!("a new block or {end_mark}"), &found);
        }
        if have >= needed && !(have == needed && is_spare(last, block)?) {
            let needed = count(needed, "block");
            let flaw = Flaw::new(Code::ChainLong, at, format!("the end mark after {needed}"), block).worded(format!(
                "its chain is too long: its size needs {needed}, but the link at {at:#x} goes on to {block}; it should be {end_mark}"
            ));
            block_map.set_fault(flaw).next = Some(block);
            return Ok(block_map);
        }
        let step;
        (step, (link, at)) =
            next(block, if seen.is_some() { 1 } else { needed.saturating_sub(have).max(1) })?;
        block_map.data.push_run(block.0..block.0 + step);
        have += step;
        last = Some(Block(block.0 + step - 1));
    };
    block_map.set_fault(flaw);
    Ok(block_map)
}

/// A table with one entry for each block.
#[derive(Clone)]
pub(super) struct Table {
    /// Where the entry of the first of `blocks` is.
    pub start: u64,
    pub entry: DiskField,
    pub blocks: Run,
    /// Every byte of an unused block's entry.
    pub free_byte: u8,
    pub end_mark: u64,
}

impl Table {
    /// All ones means unused, and one less means the end.
    pub const fn usual(start: u64, entry: DiskField, blocks: Run) -> Self {
        Self { start, entry, blocks, free_byte: 0xff, end_mark: entry.all_ones() - 1 }
    }

    pub fn free_mark(&self) -> u64 {
        u64::from_ne_bytes([self.free_byte; 8]) & self.entry.all_ones()
    }

    pub fn offset(&self, block: Block) -> u64 {
        self.start + u64::from(block.0.saturating_sub(self.blocks.start)) * self.entry.len as u64
    }

    pub fn extent(&self, run: &Run) -> Extent {
        Extent { offset: self.offset(Block(run.start)), len: (run.len() * self.entry.len) as u64 }
    }

    /// For an image whose blocks are those of this table. Its marks get the names of the table's field.
    pub fn geometry(&self, origin: u64, block_size: u32) -> Geometry {
        Geometry {
            end_mark_name: self.entry.name_value(self.end_mark),
            free_mark_name: self.entry.name_value(self.free_mark()),
            ..Geometry::new(origin, block_size, self.blocks.clone())
        }
    }

    pub fn region(&self, name: &'static str) -> DiskRegion {
        DiskRegion { name, extent: self.extent(&self.blocks), holds: Holds::Links(self.entry) }
    }

    pub fn decode(&self, value: u64) -> Link {
        match value {
            _ if (self.blocks.start.into()..self.blocks.end.into()).contains(&value) => {
                Link::To(Block(value as u32))
            }
            _ if value == self.end_mark => Link::End,
            _ if value == self.free_mark() => Link::Free,
            _ => Link::OutOfRange(value as i64),
        }
    }

    /// For [`Blocks::pointer_site`](super::codec::Blocks::pointer_site), given the record's own pointer.
    pub fn site(&self, first: Site, runs: &Runs, position: u32) -> Option<Site> {
        let Some(before) = position.checked_sub(1) else { return Some(first) };
        Some(Site { field: self.entry, base: self.offset(runs.get(before)?) })
    }

    pub fn encode(&self, block: Option<Block>) -> u64 {
        block.map_or(self.end_mark, |block| block.0.into())
    }

    /// The first pointer of a chain of these blocks.
    pub fn head(&self, runs: &Runs) -> u64 {
        self.encode(runs.first())
    }

    #[inline]
    pub fn next(&self, store: &Store, block: Block) -> Result<Located> {
        let at = self.offset(block);
        Ok((self.decode(self.entry.read(store, at)?), at))
    }

    /// For [`follow`]. Most chains are consecutive, so this reads many entries at a time.
    pub fn stride(&self, store: &Store, block: Block, most: u32) -> Result<(u32, Located)> {
        let (entry, most) = (self.entry, most.min(self.blocks.end - block.0));
        let found = store.with_rest_of_page(self.offset(block), |bytes| {
            let mut last = None;
            for (bytes, own) in bytes.chunks_exact(entry.len).zip(block.0..block.0 + most) {
                let value = entry.get(bytes);
                last = Some((Block(own), value));
                if value != u64::from(own) + 1 {
                    break;
                }
            }
            last
        })?;
        Ok(match found {
            Some((last, value)) => (last.0 - block.0 + 1, (self.decode(value), self.offset(last))),
            // The entry lies across the border of a page.
            None => (1, self.next(store, block)?),
        })
    }

    /// How many of these entries are unused. With a constant width, the compiler tests several at once.
    fn count_free(&self, entries: &[u8]) -> usize {
        fn count<const WIDTH: usize>(entries: &[u8], mark: u8) -> usize {
            let is_free = |entry: &[u8; WIDTH]| u32::from(*entry == [mark; WIDTH]);
            entries.as_chunks().0.iter().map(is_free).sum::<u32>() as usize
        }
        let is_free = |entry: &&[u8]| entry.iter().all(|byte| *byte == self.free_byte);
        match self.entry.len {
            2 => count::<2>(entries, self.free_byte),
            4 => count::<4>(entries, self.free_byte),
            width => entries.chunks(width).filter(is_free).count(),
        }
    }

    pub fn marks(&self, store: &Store) -> Result<Marks> {
        const GROUP: usize = 256;
        let mut marks = Marks::default();
        let mut start = self.blocks.start;
        let mut block = start;
        let mut in_use = false;
        let width = self.entry.len;
        store.scan(self.extent(&self.blocks), |bytes| {
            for group in bytes.chunks(GROUP * width) {
                // Most groups of a large table are all used or all unused, and change nothing.
                let len = group.len() / width;
                if self.count_free(group) == if in_use { 0 } else { len } {
                    block += len as u32;
                    continue;
                }
                for entry in group.chunks(width) {
                    if (self.count_free(entry) == 1) == in_use {
                        marks.add(start..block, in_use);
                        start = block;
                        in_use = !in_use;
                    }
                    block += 1;
                }
            }
        })?;
        marks.add(start..block, in_use);
        Ok(marks)
    }

    /// Chains `runs`, of which the first `kept` are chained already.
    ///
    /// It works backwards, so nothing points at a block before that block is marked.
    pub fn link(&self, store: &mut Store, runs: &Runs, kept: u32) -> Result<()> {
        let mut after = self.end_mark;
        let mut bytes = Vec::new();
        let unchained = runs.slice(kept..runs.len()).rev();
        for run in unchained.chain(runs.slice(kept.saturating_sub(1)..kept)) {
            for start in run.clone().step_by(CHUNK / self.entry.len).rev() {
                let end = run.end.min(start + (CHUNK / self.entry.len) as u32);
                bytes.resize((end - start) as usize * self.entry.len, 0);
                for (entry, next) in bytes.chunks_mut(self.entry.len).zip(start + 1..) {
                    self.entry.set(entry, if next == end { after } else { next.into() });
                }
                store.write(self.offset(Block(start)), &bytes)?;
                after = start.into();
            }
        }
        Ok(())
    }

    pub fn release(&self, store: &mut Store, run: &Run) -> Result<()> {
        let mut pieces = self.extent(run).chunks(CHUNK);
        pieces.try_for_each(|piece| {
            store.write(piece.offset, &vec![self.free_byte; piece.len as usize])
        })
    }
}
