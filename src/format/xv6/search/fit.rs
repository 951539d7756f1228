//! Reads the whole image in one candidate layout, and counts the faults that it has in it.

use std::hash::{BuildHasher, Hash, Hasher};

use super::super::Xv6;
use super::super::disk_layout::DiskLayout;
use super::super::inodes::ROOT;
use super::super::superblock::Superblock;
use crate::device::{Extent, Store};
use crate::error::Result;
use crate::format::{BlockMap, Codec, Record, RunSet};
use crate::text::is_dot;

pub struct LayoutFit {
    pub superblock: Superblock,
    pub is_superblock_right: bool,
    /// The inodes in use, but for the empty ones, which read well in any layout.
    pub nodes: usize,
    /// Those of them without a fault, by number, in order.
    whole: Vec<u32>,
    /// Those with a wrong type, size or pointer, or with another's block.
    broken: usize,
    /// Blocks that are marked used and that no file has.
    pub lost: u32,
    /// Runs of blocks in use that are marked free. One stale block of the bitmap can hold thousands.
    unmarked: usize,
    entries: usize,
    /// Entries for a free inode, and directories without their dots.
    bad_entries: usize,
    /// The sum of the sizes.
    pub bytes: u64,
    /// Equal for two layouts that give the same files.
    pub digest: u64,
}

impl LayoutFit {
    pub fn of(store: &Store, superblock: Superblock) -> Result<Self> {
        let xv6 = Xv6::new(superblock);
        let codec: &dyn Codec = &xv6;
        let mut addresses = Vec::new();
        xv6.scan_inodes(store, |address, _| addresses.push(address))?;
        let mut reading = LayoutReader {
            owned: RunSet::default(),
            names: vec![0; xv6.geometry.inodes.end as usize],
            entries: 0,
            bad_entries: usize::from(addresses.first() != Some(&ROOT)),
        };
        let mut hasher = foldhash::fast::FixedState::default().build_hasher();
        let (mut sound, mut nodes, mut broken, mut bytes) = (Vec::new(), 0, 0, 0);
        // Only cross-links can lead to more pointers than this.
        let mut budget = 2 * (store.len() / superblock.layout.block_size) + (1 << 18);
        for &address in &addresses {
            let mut flaws = Vec::new();
            let Some(record) = codec.record(store, address, &mut flaws)? else { continue };
            let layout =
                if budget > 0 { codec.block_map(store, &record)? } else { BlockMap::default() };
            budget = budget.saturating_sub(layout.pointers_followed());
            let is_broken = !reading.claim(&layout)
                || has_data_past_deep_end(store, codec, &record, &layout)?
                || !flaws.is_empty()
                || layout.fault.is_some()
                || budget == 0;
            if record.is_dir() && !is_broken {
                reading.read_directory(store, codec, &record, &layout)?;
            }
            let counts = is_broken || record.size > 0 || layout.surplus > 0;
            nodes += usize::from(counts);
            broken += usize::from(is_broken);
            bytes += record.size;
            sound.extend((counts && !is_broken && layout.surplus == 0).then_some(record));
            (address, record.kind, record.size).hash(&mut hasher);
            layout.data.runs().for_each(|run| run.hash(&mut hasher));
        }
        let LayoutReader { owned, names, entries, bad_entries } = reading;
        let to_used: usize =
            addresses.iter().map(|address| names[address.0 as usize] as usize).sum();
        // Many a course's mkfs leaves a directory's count too low.
        let has_its_names = |record: &&Record| match record.is_dir() {
            true => record.links > 0,
            false => record.links == names[record.address.0 as usize],
        };
        let used = codec.marks(store)?.used;
        Ok(Self {
            superblock,
            is_superblock_right: superblock.audit(store)?.is_empty(),
            nodes,
            whole: sound.iter().filter(has_its_names).map(|record| record.address.0).collect(),
            broken,
            lost: used.without(&owned).count(),
            unmarked: owned.without(&used).runs().count(),
            entries,
            bad_entries: bad_entries + entries - to_used,
            bytes,
            digest: hasher.finish(),
        })
    }

    pub fn layout(&self) -> &DiskLayout {
        &self.superblock.layout
    }

    /// 0 only if the whole image is consistent.
    pub fn faults(&self) -> u64 {
        let others = self.nodes - self.whole.len() + self.broken + self.bad_entries + self.unmarked;
        u64::from(self.lost) + others as u64
    }

    /// Leaks and wrong counts do not count: a kernel with that bug makes any number.
    pub fn has_few_faults(&self) -> bool {
        let is_few = |bad: usize, all: usize| 3 * bad < all && bad <= (all / 4).max(2);
        is_few(self.broken, self.nodes) && 2 * self.bad_entries <= self.entries.max(1)
    }

    /// How many nodes are whole in this layout and not in the other.
    pub fn whole_only_here(&self, other: &Self) -> usize {
        self.whole.iter().filter(|number| other.whole.binary_search(number).is_err()).count()
    }
}

/// One pointer too deep, a last block that holds one small number leads to some other file's data.
/// The kernel and mkfs leave zeros past a file's end.
fn has_data_past_deep_end(
    store: &Store,
    codec: &dyn Codec,
    record: &Record,
    layout: &BlockMap,
) -> Result<bool> {
    let geometry = codec.geometry();
    let used = record.size % geometry.payload();
    let is_due =
        layout.extra.len() > 1 && layout.fault.is_none() && layout.surplus == 0 && used > 0;
    let Some(last) = layout.data.last().filter(|_| is_due && !record.is_dir()) else {
        return Ok(false);
    };
    let slack = Extent { offset: geometry.offset(last) + used, len: geometry.payload() - used };
    store.is_blank(slack).map(|is_blank| !is_blank)
}

struct LayoutReader {
    owned: RunSet,
    /// For each inode, the entries other than dots that name it.
    names: Vec<u32>,
    entries: usize,
    bad_entries: usize,
}

impl LayoutReader {
    /// False if a block was claimed before.
    fn claim(&mut self, layout: &BlockMap) -> bool {
        let stranded = layout.fault.iter().flat_map(|fault| fault.stranded.iter().flatten());
        let mut is_own = true;
        for run in layout.owned().chain(stranded.map(|block| block.0..block.0 + 1)) {
            is_own &= self.owned.within(run.clone()).next().is_none();
            self.owned.insert(run);
        }
        is_own
    }

    fn read_directory(
        &mut self,
        store: &Store,
        codec: &dyn Codec,
        record: &Record,
        layout: &BlockMap,
    ) -> Result<()> {
        let mut dots = 0;
        codec.read_slots(
            store,
            record,
            &layout.data,
            0..record.slots,
            |slot, _, entry| match entry {
                Some(entry) if is_dot(&entry.name) => dots += usize::from(slot < 2),
                Some(entry) => {
                    self.entries += 1;
                    self.names
                        .get_mut(entry.target.0 as usize)
                        .into_iter()
                        .for_each(|names| *names += 1);
                }
                None => {}
            },
        )?;
        self.bad_entries += usize::from(dots < 2);
        Ok(())
    }
}
