//! Signs that a course has changed the layout, which is what most xv6 assignments ask for.
//!
//! Nothing here reads such an image. It only shows that the image makes sense when read in another
//! way, so that it is not taken for a damaged one.

use super::Xv6;
use super::inodes::{INODE_LEN, LINKS, NAME, ROOT, SIZE, SLOT_LEN, SYMLINK, TYPE};
use super::pointers::FIRST_POINTER;
use super::superblock::{MAGIC_NUMBER, Superblock};
use super::variant::Kernel;
use crate::device::{Store, is_blank};
use crate::error::Result;
use crate::format::codec::FreeSpace;
use crate::format::slots::dot_spacing;
use crate::format::{Address, Affected, Block, OtherLayout, RunSet};

const BLOCK_SIZES: [u64; 5] = [512, 1024, 2048, 4096, 8192];
const SUPERBLOCK_WORDS: usize = 16;
/// No tree has a smaller inode, and inode 0 is never used.
const SMALLEST_INODE: usize = 32;
/// How much of the inode table is searched for the root's first pointer.
const ROOT_SEARCH_LEN: usize = 512;
/// No kernel has a longer log. More room than this before the inodes is something else.
const LONGEST_LOG: u64 = 255;
const DEEPEST_POINTER: u32 = 3;

fn words(bytes: &[u8]) -> impl Iterator<Item = u64> + '_ {
    bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word).into())
}

/// A way from some number in block 1, through an inode, to a block that starts with `.` and `..`.
struct RootPath {
    block_size: u64,
    /// The numbers in block 1.
    numbers: Vec<u64>,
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
            let numbers: Vec<u64> =
                words(&store.bytes(block_size, 4 * SUPERBLOCK_WORDS)?).collect();
            let blocks = store.len() / block_size;
            if !numbers.iter().any(|size| (blocks / 2 + 1..=blocks).contains(size)) {
                continue;
            }
            // The usual place comes first, as the log may hold a copy of the table.
            let usual = numbers[inode_start_index(block_size)];
            for inode_start in [usual, 2].into_iter().chain(numbers.clone()) {
                let table = store.bytes(inode_start * block_size, ROOT_SEARCH_LEN)?;
                if !(2..blocks).contains(&inode_start) || !is_blank(&table[..SMALLEST_INODE]) {
                    continue;
                }
                for (pointer_at, root_block) in (0..).step_by(4).zip(words(&table)) {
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
        let is_in_place = self.numbers[inode_start_index(block_size)] == inode_start
            || block_size == 512 && inode_start == 2 && !has_magic;
        let usual_pointer = INODE_LEN + FIRST_POINTER.offset;
        if block_size > 1024 || !is_in_place && has_magic != (block_size == 1024) {
            let magic = if has_magic { "with" } else { "without" };
            Some(format!(
                "its superblock fits blocks of {block_size} bytes, {magic} the magic number"
            ))
        } else if !is_in_place {
            Some("its superblock leads to the root if its fields are in another order".into())
        } else if pointer_at != usual_pointer {
            Some(format!(
                "its inodes have another size or other fields: the root's first pointer is {pointer_at} bytes into the table, not {usual_pointer}"
            ))
        } else if (name, len) != (NAME.offset, SLOT_LEN) {
            Some(format!("its directory entries have {len} bytes, with the name at byte {name}"))
        } else {
            None
        }
    }
}

/// Which number of a stock superblock says where the inodes start.
fn inode_start_index(block_size: u64) -> usize {
    if block_size == 512 { 5 } else { 6 }
}

/// For an image that no stock layout opens.
pub fn of_unopened(store: &Store) -> Result<Option<OtherLayout>> {
    Ok(RootPath::find(store)?.and_then(|path| path.difference()).map(OtherLayout::everywhere))
}

impl Xv6 {
    /// `lost` are the blocks that are marked used, and that nothing reaches in this layout.
    pub(super) fn find_other_layout(
        &self,
        store: &Store,
        lost: &RunSet,
    ) -> Result<Option<OtherLayout>> {
        if let Some(path) = RootPath::find(store)? {
            let reason =
                path.difference().or(self.other_regions(store, &path, lost)?.map(String::from));
            if let Some(reason) = reason {
                return Ok(Some(OtherLayout::everywhere(reason)));
            }
        }
        match self.other_pointers(store, lost)? {
            None => self.other_symlinks(store),
            found => Ok(found),
        }
    }

    /// A swap area or the like. One wrong number in a stock superblock shows none of these signs.
    fn other_regions(
        &self,
        store: &Store,
        path: &RootPath,
        lost: &RunSet,
    ) -> Result<Option<&'static str>> {
        let stored = Superblock::read(store, self.kernel())?;
        let wrong = self.superblock.audit(store)?.len();
        let extra = &path.numbers[self.superblock.field_count()..];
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

    /// Each file's pointers are read in the way that fits its size exactly. A file speaks for another
    /// layout if that is not our way, and finds blocks that our way loses.
    fn other_pointers(&self, store: &Store, lost: &RunSet) -> Result<Option<OtherLayout>> {
        if lost.is_empty() {
            return Ok(None);
        }
        let mut inodes = Vec::new();
        self.scan_inodes(store, |_, inode| inodes.push(*inode))?;
        let tiers = self.kernel().pointers().tiers.iter();
        let ours: Vec<u32> =
            tiers.flat_map(|tier| vec![tier.depth; tier.pointers.repeats]).collect();
        let used = self.marks(store)?.used;
        let budget = 8 * u64::from(used.count()) + 4096;
        let mut reader =
            TreeReader { xv6: self, store, used: &used, lost, budget, meets_lost: false };
        // For each file, the first pointer that differs, or else how many it uses.
        let (mut differing, mut agreeing) = (Vec::new(), Vec::new());
        for inode in &inodes {
            let blocks = self.geometry.blocks_for_bytes(SIZE.get(inode));
            let Some(depths) = reader.depths(&inode[FIRST_POINTER.offset..], blocks)? else {
                continue;
            };
            match depths.iter().zip(&ours).position(|(theirs, ours)| theirs != ours) {
                Some(index) if reader.meets_lost => differing.push((index, depths[index])),
                Some(_) => {}
                None => agreeing.push(depths.len()),
            }
        }
        differing.sort_unstable();
        // A kernel's bug may leave a file that seems to agree, and a short file's bytes may look like a pointer.
        let is_usual = |alike: &&[(usize, u32)]| {
            let index = alike[0].0;
            let later = differing.len() - differing.partition_point(|(other, _)| *other <= index);
            alike.len() > 3 * (later + agreeing.iter().filter(|used| **used > index).count())
        };
        let mut groups = differing.chunk_by(|one, other| one.0 == other.0);
        let Some(&[(index, depth), ..]) = groups.find(is_usual) else { return Ok(None) };
        let fan = self.geometry.block_size / 4;
        let common: u32 = ours[..index].iter().map(|depth| fan.pow(*depth)).sum();
        let kind = ["direct", "indirect", "doubly indirect", "triply indirect"][depth as usize];
        Ok(Some(OtherLayout {
            reason: format!(
                "its files of more than {common} blocks are whole if pointer {index} of an inode is {kind}"
            ),
            affected: Affected::LargerThan(common),
        }))
    }

    /// Many x86 trees add symlinks as type 4. The no-log courses' checkers must call that type bad.
    fn other_symlinks(&self, store: &Store) -> Result<Option<OtherLayout>> {
        let mut candidates = Vec::new();
        self.scan_inodes(store, |address, inode| {
            if TYPE.get(inode) == SYMLINK && LINKS.get(inode) > 0 {
                candidates.push((address, *inode));
            }
        })?;
        let mut symlinks: Vec<Address> = Vec::new();
        for (address, inode) in candidates {
            let size = SIZE.get(&inode) as usize;
            let content = match self.geometry.block(FIRST_POINTER.get(&inode)) {
                // The target may be where the pointers would be.
                None => inode[FIRST_POINTER.offset..].to_vec(),
                Some(block)
                    if matches!(self.kernel(), Kernel::X86 | Kernel::TailLog) && size <= 512 =>
                {
                    store.bytes(self.geometry.offset(block), size)?
                }
                Some(_) => continue,
            };
            let target = super::symlinks::decode(&content);
            let fits_size = size == 0 || size.abs_diff(target.len()) <= 1;
            let is_stored = self.geometry.block(FIRST_POINTER.get(&inode)).is_some();
            if !target.is_empty()
                && target.iter().all(u8::is_ascii_graphic)
                && (is_stored || fits_size)
            {
                symlinks.push(address);
            }
        }
        Ok(symlinks.first().copied().map(|Address(first)| OtherLayout {
            reason: format!("inode {first} has type 4, and reads as a symlink of a kind that this kernel does not have"),
            affected: Affected::Nodes(symlinks),
        }))
    }
}

/// Follows pointers without knowing their depths.
struct TreeReader<'a> {
    xv6: &'a Xv6,
    store: &'a Store,
    used: &'a RunSet,
    lost: &'a RunSet,
    /// How many more pointers may be followed. Only cross-links can use it up.
    budget: u64,
    meets_lost: bool,
}

impl TreeReader<'_> {
    /// The depth of each pointer that a file of so many blocks uses, if some choice makes it whole.
    fn depths(&mut self, pointers: &[u8], mut blocks: u32) -> Result<Option<Vec<u32>>> {
        let mut depths = Vec::new();
        self.meets_lost = false;
        for pointer in words(pointers) {
            let mut found = None;
            for depth in (0..=DEEPEST_POINTER).rev().filter(|_| blocks > 0) {
                let covered = blocks.min(self.reach(depth));
                if let Some(meets_lost) = self.fits(pointer, depth, covered)? {
                    self.meets_lost |= meets_lost;
                    found = Some((depth, covered));
                    break;
                }
            }
            let Some((depth, covered)) = found else { break };
            depths.push(depth);
            blocks -= covered;
        }
        Ok((blocks == 0).then_some(depths))
    }

    fn reach(&self, depth: u32) -> u32 {
        (self.xv6.geometry.block_size / 4).pow(depth)
    }

    /// None unless the pointer leads to exactly so many blocks in use. Else whether one is lost.
    fn fits(&mut self, pointer: u64, depth: u32, blocks: u32) -> Result<Option<bool>> {
        let geometry = &self.xv6.geometry;
        let block = geometry.block(pointer).filter(|Block(block)| self.used.contains(*block));
        let Some(block) = block.filter(|_| self.budget > 0) else { return Ok(None) };
        self.budget -= 1;
        let mut meets_lost = self.lost.contains(block.0);
        if depth == 0 {
            return Ok(Some(meets_lost));
        }
        let bytes = self.store.bytes(geometry.offset(block), geometry.block_size as usize)?;
        let each = self.reach(depth - 1);
        let (listed, rest) = bytes.split_at(4 * blocks.div_ceil(each) as usize);
        if !is_blank(rest) {
            return Ok(None);
        }
        for (before, child) in (0..).step_by(each as usize).zip(words(listed)) {
            match self.fits(child, depth - 1, (blocks - before).min(each))? {
                Some(is_lost) => meets_lost |= is_lost,
                None => return Ok(None),
            }
        }
        Ok(Some(meets_lost))
    }
}
