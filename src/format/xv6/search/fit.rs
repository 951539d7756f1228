//! Reads the whole image in one candidate layout, and counts the faults that it has in it.

use std::hash::{BuildHasher, Hash, Hasher};

use super::super::Xv6;
use super::super::disk_layout::DiskLayout;
use super::super::inodes::{ADDED_TYPES, ROOT};
use super::super::superblock::Superblock;
use crate::device::{Extent, Store};
use crate::error::Result;
use crate::format::ranking::Rankable;
use crate::format::{BlockMap, Codec, Record, RunSet};
use crate::text::is_dot;

/// How well one inode reads, the worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum InodeFit {
    /// It has a wrong type, size or pointer, or another's block.
    Broken,
    /// It has blocks past its size.
    Surplus,
    WrongLinks,
    Whole,
}

#[derive(Clone)]
pub struct LayoutFit {
    pub superblock: Superblock,
    pub is_superblock_right: bool,
    /// The inodes in use, in order. Empty files read well in any layout, and the added types in
    /// none, so both are left out.
    nodes: Vec<(u32, InodeFit)>,
    owned: RunSet,
    /// Whether inode 1 is a directory that starts with its own `.`.
    pub has_root: bool,
    /// Blocks that are marked used and that no inode points to.
    pub lost: RunSet,
    /// Runs of blocks in use that are marked free. One stale block of the bitmap can hold thousands.
    unmarked: usize,
    entries: usize,
    /// Entries for a free inode, and directories without their dots.
    bad_entries: usize,
    /// Those that have any. One file that is taken for a directory has thousands.
    bad_directories: usize,
    /// The sum of the sizes.
    bytes: u64,
    /// How many blocks of content come before any fault.
    pub content_blocks: u64,
    /// Equal for two layouts that give the same files.
    digest: u64,
}

impl LayoutFit {
    pub fn of(store: &Store, superblock: Superblock) -> Result<Self> {
        let xv6 = Xv6::new(superblock);
        let codec: &dyn Codec = &xv6;
        let mut in_use = Vec::new();
        xv6.scan_inodes(store, |address, inode| {
            in_use.push((address, ADDED_TYPES.contains(&xv6.inode_shape().file_type().get(inode))));
        })?;
        let mut names = vec![None; xv6.geometry.inodes.end as usize];
        in_use.iter().for_each(|(address, _)| names[address.0 as usize] = Some(0));
        let lacks_root = usize::from(in_use.first().is_none_or(|(first, _)| *first != ROOT));
        let mut reading = LayoutReader {
            owned: RunSet::default(),
            names,
            entries: 0,
            bad_entries: lacks_root,
            bad_directories: lacks_root,
        };
        let mut hasher = foldhash::fast::FixedState::default().build_hasher();
        let mut read = Vec::new();
        // The pointers after a bad one may be junk, so they count for nothing but their lost blocks.
        let mut stranded = RunSet::default();
        let (mut bytes, mut content_blocks) = (0, 0);
        // Only cross-links can lead to more pointers than this.
        let mut budget = 2 * (store.len() / superblock.layout.block_size) + (1 << 18);
        for &(address, _) in in_use.iter().filter(|(_, is_added)| !is_added) {
            let mut flaws = Vec::new();
            let Some(record) = codec.record(store, address, &mut flaws)? else { continue };
            let blocks =
                if budget > 0 { codec.block_map(store, &record)? } else { BlockMap::default() };
            budget = budget.saturating_sub(blocks.pointers_followed());
            let is_broken = !reading.claim(&blocks)
                || has_data_past_deep_end(store, codec, &record, &blocks)?
                || !flaws.is_empty()
                || blocks.fault.is_some()
                || budget == 0;
            bytes += record.size;
            content_blocks += u64::from(blocks.data.len());
            if is_broken {
                blocks.stranded().for_each(|run| stranded.insert(run));
                read.push((record, InodeFit::Broken));
                continue;
            } else if record.is_dir() {
                reading.read_directory(store, codec, &record, &blocks)?;
            }
            if blocks.surplus > 0 {
                read.push((record, InodeFit::Surplus));
            } else if record.size > 0 {
                read.push((record, InodeFit::Whole));
            }
            (address, record.kind, record.size).hash(&mut hasher);
            blocks.data.runs().for_each(|run| run.hash(&mut hasher));
        }
        let LayoutReader { owned, names, entries, bad_entries, bad_directories } = reading;
        let with_links = |(record, inode_fit): (Record, InodeFit)| {
            // Many a course's mkfs leaves a directory's count too low.
            let right = if record.is_dir() {
                record.links.max(1)
            } else {
                names[record.address.0 as usize].unwrap_or(0)
            };
            (
                record.address.0,
                if record.links == right { inode_fit } else { inode_fit.min(InodeFit::WrongLinks) },
            )
        };
        let used = codec.marks(store)?.used;
        Ok(Self {
            superblock,
            is_superblock_right: superblock.audit(store)?.is_empty(),
            nodes: read.into_iter().map(with_links).collect(),
            has_root: superblock.root_block(store)?.is_some(),
            lost: used.without(&owned).without(&stranded),
            unmarked: owned.without(&used).runs().count(),
            owned,
            entries,
            bad_entries,
            bad_directories,
            bytes,
            content_blocks,
            digest: hasher.finish(),
        })
    }

    pub fn layout(&self) -> &DiskLayout {
        &self.superblock.layout
    }

    pub fn nodes(&self) -> usize {
        self.nodes.len()
    }

    fn count(&self, inode_fit: InodeFit) -> usize {
        self.nodes.iter().filter(|(_, own)| *own == inode_fit).count()
    }

    /// The faults that need no other reading to show them.
    pub fn own_faults(&self) -> usize {
        2 * self.count(InodeFit::Broken)
            + self.count(InodeFit::Surplus)
            + self.bad_directories
            + self.unmarked
    }

    /// Of two layouts with equal faults, the one with less of this accounts for more of the image.
    pub fn unexplained(&self) -> (u32, usize) {
        (self.lost.count(), self.count(InodeFit::WrongLinks))
    }

    pub fn has_few_bad_entries(&self) -> bool {
        2 * self.bad_entries <= self.entries.max(1)
    }

    pub fn has_few_faults(&self) -> bool {
        let (broken, all) = (self.count(InodeFit::Broken), self.nodes());
        all > 0 && 2 * broken <= all && broken <= (all / 4).max(2) && self.has_few_bad_entries()
    }

    /// How many inodes have just the right blocks in this layout, and read worse in the other.
    pub fn witnesses_against(&self, other: &Self) -> usize {
        let in_other = |number: u32| {
            let found = other.nodes.binary_search_by_key(&number, |(number, _)| *number);
            found.map_or(InodeFit::Broken, |index| other.nodes[index].1)
        };
        let is_witness = |(number, inode_fit): &&(u32, InodeFit)| {
            *inode_fit >= InodeFit::WrongLinks && *inode_fit > in_other(*number)
        };
        self.nodes.iter().filter(is_witness).count()
    }
}

impl Rankable for LayoutFit {
    fn claimed(&self) -> &RunSet {
        &self.owned
    }

    fn faults(&self, _: &Store, claimed: &RunSet) -> Result<u32> {
        let missed = self.lost.count() - self.lost.without(claimed).count();
        Ok(missed.saturating_add(self.own_faults() as u32))
    }

    fn gives_same_files(&self, _: &Store, other: &Self) -> Result<bool> {
        Ok(self.digest == other.digest)
    }

    fn choice(&self) -> (String, String) {
        let summary = if self.layout().is_stock() {
            self.layout().kernel.description().into()
        } else {
            format!("{} bytes in files", self.bytes)
        };
        (self.superblock.words(), summary)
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
    if !is_due || record.is_dir() {
        return Ok(false);
    }
    let Some(last) = layout.data.last() else { return Ok(false) };
    let slack = Extent { offset: geometry.offset(last) + used, len: geometry.payload() - used };
    store.is_blank(slack).map(|is_blank| !is_blank)
}

struct LayoutReader {
    owned: RunSet,
    /// For each inode in use, the entries other than dots that name it.
    names: Vec<Option<u32>>,
    entries: usize,
    bad_entries: usize,
    bad_directories: usize,
}

impl LayoutReader {
    /// False if a block was claimed before.
    fn claim(&mut self, layout: &BlockMap) -> bool {
        let mut is_own = true;
        for run in layout.owned() {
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
        let (mut dots, mut dangling) = (0, 0);
        codec.read_slots(
            store,
            record,
            &layout.data,
            0..record.slots,
            |slot, _, entry| match entry {
                Some(entry) if is_dot(&entry.name) => dots += usize::from(slot < 2),
                Some(entry) => {
                    self.entries += 1;
                    match self.names.get_mut(entry.target.0 as usize) {
                        Some(Some(names)) => *names += 1,
                        _ => dangling += 1,
                    }
                }
                None => {}
            },
        )?;
        self.bad_entries += dangling + usize::from(dots < 2);
        self.bad_directories += usize::from(dangling > 0 || dots < 2);
        Ok(())
    }
}
