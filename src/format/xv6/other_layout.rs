//! The witnesses that a course has changed the layout in a way that the search cannot prove, or describe.
//!
//! A witness is a layout that we can name and under which the image has fewer faults, or bytes that
//! we cannot read. Errors alone are none, however they repeat.

use std::cmp::Reverse;
use std::sync::PoisonError;

use super::Xv6;
use super::disk_layout::{BLOCK_SIZES, DiskLayout, InodeShape, POINTER_LEN, pointers_in};
use super::field_order::{FieldRole, Numbers};
use super::inodes::{FILE, ROOT};
use super::kernel::{Kernel, LONGEST_LOG};
use super::search;
use super::superblock::{FIRST_REGION, MAGIC_NUMBER, Superblock, read_numbers};
use crate::device::{Store, is_blank};
use crate::error::Result;
use crate::format::codec::{Blocks, Records};
use crate::format::slots::dot_spacing;
use crate::format::{Affected, DiskField, OtherLayout, RunSet};

/// No tree has a smaller inode, and inode 0 is never used.
const SMALLEST_INODE: usize = 32;
/// How much of the inode table is searched for the root's first pointer.
const ROOT_SEARCH_LEN: usize = 512;

/// A way from some number in block 1, through an inode, to a block that starts with `.` and `..`.
struct RootPath {
    block_size: u64,
    /// The numbers in block 1.
    numbers: Numbers,
    inode_start: u64,
    /// Where the root's first pointer is, from the start of the inode table.
    pointer_at: usize,
    root_block: u64,
    /// The offset of the name in an entry, and the entry's length.
    entry: (usize, usize),
}

impl RootPath {
    fn find(store: &Store) -> Result<Option<Self>> {
        for block_size in BLOCK_SIZES {
            let numbers = read_numbers(store, block_size)?;
            let blocks = store.len() / block_size;
            if !numbers.iter().any(|size| (blocks / 2 + 1..=blocks).contains(size)) {
                continue;
            }
            // The usual place comes first, as the log may hold a copy of the table.
            let usual = inode_start_in(&nearest_stock(block_size), &numbers);
            for inode_start in [usual, 2].into_iter().chain(numbers) {
                let table = store.bytes(inode_start * block_size, ROOT_SEARCH_LEN)?;
                if !(2..blocks).contains(&inode_start) || !is_blank(&table[..SMALLEST_INODE]) {
                    continue;
                }
                for (pointer_at, root_block) in (0..).step_by(4).zip(pointers_in(&table)) {
                    let has_type = table[..pointer_at].chunks(2).any(|half| half == [1, 0]);
                    if !has_type || !(inode_start + 1..blocks).contains(&root_block) {
                        continue;
                    }
                    let start = store.bytes(root_block * block_size, 512)?;
                    let names_root = |(name, _): &(usize, usize)| {
                        start[..*name].chunks(2).any(|half| half == [ROOT.0 as u8, 0])
                    };
                    if let Some(entry) = dot_spacing(&start).filter(names_root) {
                        return Ok(Some(Self {
                            block_size,
                            numbers,
                            inode_start,
                            pointer_at,
                            root_block,
                            entry,
                        }));
                    }
                }
            }
        }
        Ok(None)
    }

    /// How it differs from every stock layout, if it does.
    fn difference(&self) -> Option<String> {
        let Self { block_size, inode_start, pointer_at, entry: (name, len), .. } = *self;
        let has_magic = self.numbers[0] == MAGIC_NUMBER;
        let stock = nearest_stock(block_size);
        let is_in_place = inode_start_in(&stock, &self.numbers) == inode_start
            || block_size == 512 && inode_start == FIRST_REGION && !has_magic;
        let usual_pointer = stock.inode.len + stock.inode.pointers_at;
        if block_size > 1024 || !is_in_place && has_magic != (block_size == 1024) {
            let magic = if has_magic { "with" } else { "without" };
            Some(format!(
                "its superblock fits blocks of {block_size} bytes, {magic} the magic number"
            ))
        } else if !is_in_place {
            Some("its superblock leads to the root if its fields are in another order".into())
        } else if pointer_at != usual_pointer {
            Some(format!(
                "its inodes have another size or other fields: the root's first pointer is {pointer_at} bytes into the inode table, not {usual_pointer}. Describe your struct dinode with --type"
            ))
        } else if (name, len) != (stock.entry.name_at, stock.entry.len) {
            Some(format!("its directory entries have {len} bytes, with the name at byte {name}"))
        } else {
            None
        }
    }
}

fn nearest_stock(block_size: u64) -> DiskLayout {
    DiskLayout::of(if block_size == 512 { Kernel::X86 } else { Kernel::RiscV })
}

fn inode_start_in(layout: &DiskLayout, numbers: &Numbers) -> u64 {
    layout.order.position(FieldRole::InodeStart).map_or(FIRST_REGION, |index| numbers[index])
}

/// Fails for an image that no layout opens, and that has a root all the same.
pub fn refuse_unopened(store: &Store) -> Result<()> {
    match RootPath::find(store)?.and_then(|path| path.difference()) {
        Some(reason) => {
            Err(OtherLayout::everywhere(reason).to_error().and("it looks like a changed xv6"))
        }
        None => Ok(()),
    }
}

pub fn better_as(other: &Superblock) -> OtherLayout {
    OtherLayout::everywhere(format!(
        "it has fewer errors when read as --type xv6:{}",
        other.words()
    ))
}

impl Xv6 {
    /// `lost` are the blocks that are marked used, and that no file has in this layout.
    pub(super) fn find_other_layout(
        &self,
        store: &Store,
        lost: &RunSet,
        opaque: Option<String>,
    ) -> Result<Option<OtherLayout>> {
        let mut memo = self.search_memo.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(other) = search::better_than(store, self.superblock, &mut memo)? {
            return Ok(Some(OtherLayout {
                affected: self.affected_by(&other),
                ..better_as(&other)
            }));
        }
        let layout = self.superblock.layout;
        if (DiskLayout { symlinks: layout.stock().symlinks, ..layout }).is_stock()
            && let Some(path) = RootPath::find(store)?
        {
            let reason =
                path.difference().or(self.other_regions(store, &path, lost)?.map(String::from));
            if let Some(reason) = reason {
                return Ok(Some(OtherLayout::everywhere(reason)));
            }
        }
        if self.has_numbers_elsewhere(store)? {
            return Ok(Some(OtherLayout::everywhere(
                "its superblock has numbers in other places than a stock one",
            )));
        }
        if let Some(found) = self.larger_files(store, lost)? {
            return Ok(Some(found));
        }
        let reason =
            opaque.or(self.unknown_pointers(store, lost)?).or(self.other_slots(store, lost)?);
        Ok(reason.map(|reason| OtherLayout { reason, affected: Affected::Nothing }))
    }

    /// For a superblock that was inferred from the rest of the image: whether it has numbers that
    /// are moved or added. Damage does neither.
    fn has_numbers_elsewhere(&self, store: &Store) -> Result<bool> {
        const FEWEST_MOVED: usize = 3;
        let numbers = read_numbers(store, self.superblock.layout.block_size)?;
        let is_moved = |(field, value): &(DiskField, u64)| {
            *value > FIRST_REGION
                && numbers[field.offset / field.len] != *value
                && numbers.contains(value)
        };
        let values = self.superblock.values();
        let is_right =
            |(field, value): &&(DiskField, u64)| numbers[field.offset / field.len] == *value;
        let right =
            values.iter().filter(is_right).filter(|(_, value)| *value > FIRST_REGION).count();
        // Junk that has overwritten the block leaves none right.
        let has_more = right >= 2
            && !values.iter().all(|value| is_right(&value))
            && numbers[values.len()..].iter().any(|number| *number != 0);
        Ok(has_more || values.into_iter().filter(is_moved).count() >= FEWEST_MOVED)
    }

    /// If only the pointers differ, the files that use just those in common are safe.
    fn affected_by(&self, other: &Superblock) -> Affected {
        let (ours, theirs) = (self.superblock.layout, other.layout);
        let places = |layout: DiskLayout| {
            (
                layout.block_size,
                InodeShape { pointers: ours.inode.pointers, ..layout.inode },
                layout.entry,
            )
        };
        if places(ours) != places(theirs)
            || other.data() != self.superblock.data()
            || other.log() != self.superblock.log()
        {
            return Affected::Everything;
        }
        let common =
            ours.inode.depths().zip(theirs.inode.depths()).take_while(|(one, other)| one == other);
        let blocks: u64 = common.map(|(depth, _)| ours.reach(depth)).sum();
        Affected::LargerThan(blocks.try_into().unwrap_or(u32::MAX))
    }

    /// A swap area or the like. One wrong number in a stock superblock shows none of these signs.
    fn other_regions(
        &self,
        store: &Store,
        path: &RootPath,
        lost: &RunSet,
    ) -> Result<Option<&'static str>> {
        let stored = Superblock::read(store, self.superblock.layout)?;
        let wrong = self.superblock.audit(store)?.len();
        let extra = &path.numbers[self.superblock.layout.order.roles().len()..];
        let is_region = |run: std::ops::Range<u32>| {
            extra.contains(&run.start.into())
                || run.len() > 1 && extra.contains(&(run.len() as u64))
        };
        let has_gap = stored.is_usable()
            && stored.data().start == path.root_block
            && (wrong > 1
                || stored.data().start != self.superblock.data().start
                || self.superblock.log().count() as u64 > LONGEST_LOG);
        let has_extra = wrong > 0 && extra.iter().any(|number| *number != 0);
        Ok(if has_extra || lost.runs().any(is_region) {
            Some("its superblock has more fields than a stock one, as for a swap area")
        } else {
            (wrong > 0 && has_gap).then_some(
                "its superblock adds up if the image has another region, such as a swap area",
            )
        })
    }

    /// A file that uses every pointer and still lacks blocks, while as many are lost, has them in
    /// some way that we do not know.
    fn larger_files(&self, store: &Store, lost: &RunSet) -> Result<Option<OtherLayout>> {
        /// Each takes the time of reading a largest file's pointers.
        const MOST_FOLLOWED: usize = 4;
        let mut larger = Vec::new();
        self.scan_inodes(store, |address, inode| {
            let excess = self.inode_shape().size().get(inode).saturating_sub(self.largest_file);
            let is_file = self.inode_shape().file_type().get(inode) == FILE;
            if is_file && (1..=lost.count()).contains(&self.geometry.blocks_for_bytes(excess)) {
                larger.push(address);
            }
        })?;
        for &address in larger.iter().take(MOST_FOLLOWED) {
            if let Some(record) = self.record(store, address, &mut Vec::new())?
                && self.block_map(store, &record)?.fault.is_none()
            {
                let reason = format!(
                    "inode {} has more than the {} bytes that its known pointers reach, and enough blocks belong to no file to hold the rest",
                    address.0, self.largest_file
                );
                let affected = Affected::LargerThan(self.blocks_for(&record) - 1);
                return Ok(Some(OtherLayout { reason, affected }));
            }
        }
        Ok(None)
    }

    /// A bmap that forgets to subtract one level's blocks uses later slots, and reads them back just
    /// as well. Its file has a hole, and as many blocks past its size.
    fn other_slots(&self, store: &Store, lost: &RunSet) -> Result<Option<String>> {
        const MOST_FOLLOWED: usize = 64;
        let direct = self.inode_shape().pointers[0] as u64 * self.geometry.payload();
        let mut large = Vec::new();
        self.scan_inodes(store, |address, inode| {
            let size = self.inode_shape().size().get(inode);
            large.extend((size > direct).then_some((Reverse(size), address)));
        })?;
        large.sort_unstable();
        for (_, address) in large.into_iter().take(MOST_FOLLOWED) {
            let Some(record) = self.record(store, address, &mut Vec::new())? else { continue };
            let blocks = self.block_map(store, &record)?;
            let Some(fault) = &blocks.fault else { continue };
            let past_size = fault.past_size.iter().filter(|block| lost.contains(block.0)).count();
            if (2..=past_size).contains(&(blocks.missing(self.blocks_for(&record)) as usize)) {
                return Ok(Some(format!(
                    "inode {} has enough blocks past its size to fill its holes, so its kernel's bmap may use other slots",
                    address.0
                )));
            }
        }
        Ok(None)
    }

    /// A field that we do not know, and that is 0 or names a lost block in every inode, is a pointer.
    /// An owner or a time may name one by chance, but not in every inode.
    fn unknown_pointers(&self, store: &Store, lost: &RunSet) -> Result<Option<String>> {
        let fields = self.inode_shape().other_fields();
        let mut fields: Vec<(DiskField, RunSet)> = fields
            .into_iter()
            .filter(|field| field.len == POINTER_LEN)
            .map(|field| (field, RunSet::default()))
            .collect();
        self.scan_inodes(store, |_, inode| {
            fields.retain_mut(|(field, named)| match field.get32(inode) {
                0 => true,
                block if lost.contains(block) && !named.contains(block) => {
                    named.insert(block..block + 1);
                    true
                }
                _ => false,
            });
        })?;
        Ok(fields.iter().find_map(|(field, named)| {
            let block = named.runs().next()?.start;
            Some(format!(
                "its inodes have a field at byte {} that chalkfs does not know, and that names lost blocks such as {block}",
                field.offset
            ))
        }))
    }
}
