//! Where an inode's fields may be, and how deep its pointers are, going by a sample of inodes.

use std::cmp::Reverse;

use foldhash::HashSet;

use super::super::disk_layout::{DEEPEST, DiskLayout, InodeShape, POINTER_LEN, pointers_in};
use super::super::inodes::{ADDED_TYPES, DIRECTORY, FILE, FREE, Inode};
use super::super::kernel::Kernel;
use super::super::superblock::MAGIC_NUMBER;
use super::entry_shape;
use super::tables::Tables;
use crate::device::Store;
use crate::error::Result;
use crate::format::DiskField;

const MOST_SHAPES: usize = 5;
/// In addition. A wrong size field gives such shapes too, with any number of blocks.
const MOST_WITH_HOLES: usize = 2;
/// The most files that are examined to find the depth of one pointer.
const MOST_ASKED: usize = 12;
/// How many pointers may be examined, and blocks read, in one table.
const BUDGET: u32 = 4000;

/// The stock shapes if they have the right length, then the likeliest others, and last the stock
/// fields in a longer inode, for an image whose files are too damaged to show their shape.
pub fn find(store: &Store, tables: &Tables, sample: &[Inode]) -> Result<Vec<InodeShape>> {
    let usual = tables.layout(Kernel::X86).inode;
    let mut found = Vec::new();
    for type_at in type_places(sample, usual.len) {
        let shape = InodeShape { type_at, links_at: type_at + usual.links_at, ..usual };
        let is_telling = |inode: &&Inode| {
            let number = shape.file_type().get(inode);
            number != FREE && !ADDED_TYPES.contains(&number)
        };
        let inodes = sample.iter().filter(is_telling).map(|inode| &inode[..]).collect();
        let mut search = ShapeSearch { store, tables, inodes, budget: BUDGET, found: Vec::new() };
        search.run(shape)?;
        // Of two that fit equally well, the deeper one explains why a block holds pointers.
        found.extend(search.found.into_iter().rev());
    }
    found.sort_by_key(|found| (Reverse(found.blocks), found.misses));
    let likeliest = |has_holes: bool, wanted: usize| {
        let alike = found.iter().filter(move |found| found.has_holes == has_holes);
        let most = alike.clone().next().map_or(0, |found| found.blocks);
        alike.filter(move |found| 2 * found.blocks > most).map(|found| found.shape).take(wanted)
    };
    let likely = likeliest(false, MOST_SHAPES).chain(likeliest(true, MOST_WITH_HOLES));
    let stock = [Kernel::X86, Kernel::Lab].map(|kernel| DiskLayout::of(kernel).inode);
    let has_magic = tables.numbers.contains(&MAGIC_NUMBER);
    let stock =
        stock.into_iter().take(1 + usize::from(has_magic)).filter(|shape| shape.len == usual.len);
    let padded = Some(InodeShape { len: usual.len, ..DiskLayout::of(Kernel::X86).inode });
    let padded = padded.filter(|shape| shape.len.is_power_of_two() && shape.check().is_ok());
    Ok(stock.chain(likely).chain(padded).collect())
}

fn halves(len: usize) -> impl Iterator<Item = DiskField> {
    (0..len).step_by(2).map(|at| DiskField::le("", at, 2))
}

/// It is first in nearly every tree. Elsewhere it has to show a root and a file.
fn type_places(sample: &[Inode], len: usize) -> Vec<usize> {
    let Some(root) = sample.first() else { return Vec::new() };
    let count = |field: DiskField, is_it: fn(u64) -> bool| {
        sample.iter().filter(|inode| is_it(field.get(inode))).count()
    };
    let is_type = |field: &DiskField| {
        let files = count(*field, |number| number == FILE);
        let known = count(*field, |number| (DIRECTORY..ADDED_TYPES.end).contains(&number));
        let unknown = count(*field, |number| number >= ADDED_TYPES.end);
        known > unknown && (field.offset == 0 || files > 0 && root[field.offset] == DIRECTORY as u8)
    };
    halves(len).filter(is_type).take(2).map(|field| field.offset).collect()
}

struct ShapeSearch<'a> {
    store: &'a Store,
    tables: &'a Tables,
    /// Those of the sample that are in use, but for the added types, which may hold anything.
    inodes: Vec<&'a [u8]>,
    budget: u32,
    found: Vec<ShapeCandidate>,
}

/// The worst comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum TreeFit {
    None,
    /// It lacks several of the blocks that the size needs.
    Holes,
    /// It lacks one, or goes on past the size, as content that only looks like pointers does.
    Loose,
    Exact,
}

#[derive(Clone, Copy)]
struct ShapeCandidate {
    shape: InodeShape,
    /// Of the files that have just the pointers that it needs.
    blocks: u64,
    /// How often a file's pointer did not lead to just the blocks that its size needs.
    misses: usize,
    /// Whether it holds only if most files have holes beneath some pointer.
    has_holes: bool,
}

impl ShapeSearch<'_> {
    fn run(&mut self, shape: InodeShape) -> Result<()> {
        let words =
            || (0..shape.len).step_by(POINTER_LEN).map(|at| DiskField::le("", at, POINTER_LEN));
        let mut firsts: Vec<DiskField> =
            words().filter(|word| self.may_be_first_pointer(*word)).take(8).collect();
        // In a small image, sizes look like blocks too. A sound root settles it.
        for word in firsts.clone() {
            if let Some(root) = self.inodes.first().map(|root| word.get(root))
                && entry_shape::of_block(&self.tables.block(self.store, root)?).is_some()
            {
                firsts = vec![word];
                break;
            }
        }
        for first in firsts.into_iter().take(3) {
            let sizes: Vec<DiskField> =
                words().filter(|size| self.may_be_size(*size, first)).take(6).collect();
            for size in sizes {
                let shape = InodeShape {
                    size_at: size.offset,
                    pointers_at: first.offset,
                    pointers: [0; DEEPEST + 1],
                    ..shape
                };
                for links_at in self.link_places(shape) {
                    let shape = InodeShape { links_at, ..shape };
                    self.extend(
                        ShapeCandidate { shape, blocks: 0, misses: 0, has_holes: false },
                        0,
                    )?;
                }
            }
        }
        Ok(())
    }

    /// Most of its values are blocks, and no two files share one. An owner or a mode repeats.
    fn may_be_first_pointer(&self, word: DiskField) -> bool {
        let values = || self.inodes.iter().map(|inode| word.get(inode)).filter(|value| *value != 0);
        let blocks: HashSet<u64> =
            values().filter(|value| self.tables.data().contains(value)).collect();
        2 * blocks.len() > values().count()
    }

    /// In most inodes it is 0 just when there is no first block.
    fn may_be_size(&self, size: DiskField, first: DiskField) -> bool {
        let agrees = |inode: &&&[u8]| {
            (size.get(inode) == 0) == (first.get(inode) == 0) && size.get(inode) <= self.store.len()
        };
        size != first && 3 * self.inodes.iter().filter(agrees).count() >= 2 * self.inodes.len()
    }

    /// Most files have one name.
    fn link_places(&self, shape: InodeShape) -> Vec<usize> {
        let is_free =
            |at: &usize| InodeShape { links_at: *at, ..shape }.with_pointer(0).check().is_ok();
        let ones =
            |field: &DiskField| self.inodes.iter().filter(|inode| field.get(inode) == 1).count();
        let likely = halves(shape.len).filter(|field| 2 * ones(field) > self.inodes.len());
        let mut places: Vec<usize> = likely.map(|field| field.offset).collect();
        // If the usual place fits, a size that overlaps it is no size, whatever other field holds 1.
        let is_usual = places.contains(&shape.links_at);
        places.retain(is_free);
        if is_usual || places.is_empty() {
            places = Vec::from_iter(Some(shape.links_at).filter(is_free));
        }
        places.truncate(3);
        places
    }

    fn blocks_of(&self, shape: &InodeShape, inode: &[u8]) -> u64 {
        shape.size().get(inode).div_ceil(self.tables.block_size)
    }

    fn reach(&self, depth: usize) -> u64 {
        self.tables.layout(Kernel::X86).reach(depth)
    }

    /// Finds the depth of the next pointer, from the files that need it. The pointers so far cover so many blocks.
    fn extend(&mut self, so_far: ShapeCandidate, covered: u64) -> Result<()> {
        let shape = so_far.shape;
        let mut is_end = true;
        if self.budget > 0 && shape.with_pointer(0).check().is_ok() {
            self.budget -= 1;
            let next = shape.pointer(shape.pointer_count());
            let having = self.inodes.iter().filter(|inode| next.get(inode) != 0);
            let having = having.map(|inode| {
                (next.get(inode), self.blocks_of(&shape, inode).saturating_sub(covered))
            });
            let (needing, past_size): (Vec<_>, Vec<_>) = having.partition(|(_, rest)| *rest > 0);
            // A kernel's bug may leave a tree past a file's size, and that shows the depth too.
            let asked = if needing.is_empty() { &past_size } else { &needing };
            let asked = &asked[..asked.len().min(MOST_ASKED)];
            let lowest = shape.depths().last().unwrap_or(0).max(needing.is_empty().into());
            let deepest = if covered == 0 { 0 } else { DEEPEST };
            // The shallowest comes first, as content that looks like pointers may use up the budget.
            for depth in
                (lowest..=deepest).filter(|depth| shape.with_pointer(*depth).check().is_ok())
            {
                let mut fits = Vec::new();
                for (pointer, rest) in asked {
                    fits.push(self.fit_of_depth(*pointer, depth, *rest)?);
                }
                let at_least = |least: TreeFit| fits.iter().filter(|fit| **fit >= least).count();
                let do_most = |least: TreeFit| 2 * at_least(least) >= asked.len().max(1);
                if do_most(TreeFit::Holes) {
                    is_end &= needing.is_empty() || !do_most(TreeFit::Loose);
                    let longer = ShapeCandidate {
                        shape: shape.with_pointer(depth),
                        misses: so_far.misses + 2 * asked.len()
                            - at_least(TreeFit::Holes)
                            - at_least(TreeFit::Exact),
                        has_holes: so_far.has_holes || !do_most(TreeFit::Loose),
                        ..so_far
                    };
                    self.extend(longer, covered + self.reach(depth))?;
                }
            }
        }
        if is_end && covered > 0 {
            let whole = self.inodes.iter().filter(|inode| self.uses_just_enough(&shape, inode));
            let blocks = whole.map(|inode| self.blocks_of(&shape, inode)).sum();
            self.found.push(ShapeCandidate { blocks, ..so_far });
        }
        Ok(())
    }

    /// How well a pointer leads to blocks of pointers so deep, for a file that needs `rest` more
    /// blocks. One wrong entry in each is allowed.
    fn fit_of_depth(&mut self, pointer: u64, depth: usize, rest: u64) -> Result<TreeFit> {
        let data = self.tables.data();
        if !data.contains(&pointer) {
            return Ok(TreeFit::None);
        } else if depth == 0 {
            return Ok(TreeFit::Exact);
        }
        let start = self.store.array::<{ 2 * POINTER_LEN }>(pointer * self.tables.block_size)?;
        if self.budget == 0 || !pointers_in(&start).any(|child| data.contains(&child)) {
            return Ok(TreeFit::None);
        }
        self.budget -= 1;
        let block = self.tables.block(self.store, pointer)?;
        let used = pointers_in(&block).filter(|child| *child != 0);
        let (valid, wrong): (Vec<u64>, Vec<u64>) = used.partition(|child| data.contains(child));
        if wrong.len() > 1 {
            return Ok(TreeFit::None);
        }
        let needed = rest.min(self.reach(depth)).div_ceil(self.reach(depth - 1)) as usize;
        let own = match valid.len() {
            listed if listed == needed => TreeFit::Exact,
            listed if listed + 1 >= needed => TreeFit::Loose,
            _ => TreeFit::Holes,
        };
        Ok(own.min(self.fit_of_depth(valid[0], depth - 1, rest)?))
    }

    fn uses_just_enough(&self, shape: &InodeShape, inode: &[u8]) -> bool {
        let mut rest = self.blocks_of(shape, inode);
        let has_all = shape.depths().enumerate().all(|(index, depth)| {
            let is_needed = rest > 0;
            rest = rest.saturating_sub(self.reach(depth));
            let is_block = self.tables.data().contains(&shape.pointer(index).get(inode));
            is_block == is_needed || is_block && depth > 0
        });
        has_all && rest == 0
    }
}
