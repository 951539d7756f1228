//! Blocks of metadata that were overwritten whole: with zeros, with a copy of another block, or with junk.
//!
//! 1. Each finding points to the block that its wrong bytes are in.
//! 2. Such a block is overwritten if it is all zeros, or if most of what it holds is impossible. One
//!    wrong field does neither, as a rule.
//! 3. The image is searched for another block with the same bytes, which then is where they belong.

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::{HashMap, HashSet};

use super::locator::Locator;
use super::survey::{NodeIx, Problem, Slot, SlotRole, Subject, Survey};
use crate::device::{Extent, is_blank};
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Address, Block, Holds, Link, Run};
use crate::volume::Volume;

/// One check examines at most this many blocks.
const MOST_EXAMINED: usize = 256;
/// How much of the image is searched for the original of a copy.
const MOST_SEARCHED: u64 = 64 << 20;

/// What a block should hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum BlockPurpose {
    Superblock,
    Inodes(Run),
    /// The table entries of these blocks.
    Links(Run),
    Marks,
    Directory(NodeIx),
    Pointers(NodeIx),
    /// A file's content, with the link to its next block.
    Content(NodeIx),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FoundBytes {
    Zeros,
    /// The bytes that are also at this offset.
    CopyOf(u64),
    Junk,
}

#[derive(Clone, Debug)]
pub(super) struct Overwritten {
    pub bytes: Range<u64>,
    pub purpose: BlockPurpose,
    pub content: FoundBytes,
    /// The findings that point to it, by their place in the survey.
    pub problems: Vec<usize>,
}

impl Overwritten {
    pub fn holds_data(&self) -> bool {
        self.content != FoundBytes::Zeros
    }
}

struct BlockChecker<'a> {
    volume: &'a Volume,
    survey: &'a Survey,
    locator: Locator<'a>,
}

pub(super) fn find(volume: &Volume, survey: &Survey) -> Result<Vec<Overwritten>> {
    let checker = BlockChecker { volume, survey, locator: Locator::new(volume, survey)? };
    let suspects = checker.suspects()?;
    let read = |Overwritten { bytes, .. }: &Overwritten| {
        volume.store.bytes(bytes.start, (bytes.end - bytes.start) as usize)
    };
    let contents = suspects.iter().map(read).collect::<Result<Vec<_>>>()?;
    let originals = checker.originals(&suspects, &contents)?;
    let mut overwritten = Vec::new();
    for ((block, bytes), original) in suspects.into_iter().zip(contents).zip(originals) {
        let is_junk = checker.is_mostly_impossible(&block, &bytes)?;
        let content = match original {
            _ if is_blank(&bytes) && !checker.once_held_something(&block) => continue,
            _ if is_blank(&bytes) => FoundBytes::Zeros,
            Some(original) if is_junk || checker.must_be_unique(&block, &bytes, original) => {
                FoundBytes::CopyOf(original)
            }
            _ if is_junk => FoundBytes::Junk,
            _ => {
                overwritten.extend(checker.zeroed_inodes(&block, &bytes));
                continue;
            }
        };
        overwritten.push(Overwritten { content, ..block });
    }
    Ok(overwritten)
}

impl BlockChecker<'_> {
    /// The blocks that the findings point to.
    fn suspects(&self) -> Result<Vec<Overwritten>> {
        let Self { volume, survey, .. } = *self;
        let mut suspects = BTreeMap::<u64, Overwritten>::new();
        let mut suspect = |offset: u64, problem: Option<usize>| {
            let Some((bytes, purpose)) = self.block_at(offset) else { return };
            if suspects.len() < MOST_EXAMINED || suspects.contains_key(&bytes.start) {
                let block =
                    Overwritten { bytes, purpose, content: FoundBytes::Junk, problems: Vec::new() };
                suspects.entry(block.bytes.start).or_insert(block).problems.extend(problem);
            }
        };
        for (index, problem) in survey.problems.iter().enumerate() {
            self.offsets_of(problem).into_iter().for_each(|offset| suspect(offset, Some(index)));
        }
        // If a directory's block was zeroed, the only findings may be about the files that it listed.
        if volume.has_inodes() && survey.has(&[Code::Orphan, Code::Leak]) {
            let directories = survey.directories().map(|node| &survey[node]);
            for seen in directories.filter(|seen| seen.record.slots > 0).take(MOST_EXAMINED) {
                let needed = volume.codec.blocks_for(&seen.record).min(16);
                for block in seen.block_map.data.blocks().take(needed as usize) {
                    let span = volume.geometry().span(&block.run());
                    if volume.store.is_blank(span)? {
                        suspect(span.offset, None);
                    }
                }
            }
        }
        Ok(suspects.into_values().filter(|block| block.bytes.start < volume.store.len()).collect())
    }

    /// Whether a block of zeros had content before. If nothing is lost, a wrong pointer has only
    /// led to a block that was never used.
    fn once_held_something(&self, block: &Overwritten) -> bool {
        let is_dangling =
            |index: &usize| self.survey.problems[*index].flaw.code == Code::DanglingEntry;
        match block.purpose {
            BlockPurpose::Directory(_) => {
                self.survey.has(&[Code::Orphan, Code::Leak, Code::BadDots, Code::DirtySlot])
            }
            BlockPurpose::Content(_) => !self.survey.lost.is_empty(),
            BlockPurpose::Inodes(_) => {
                !matches!(block.problems[..], [only] if is_dangling(&only))
                    || !self.survey.lost.is_empty()
            }
            _ => true,
        }
    }

    /// The offsets of the bytes that may have caused a finding.
    fn offsets_of(&self, Problem { flaw, subject }: &Problem) -> Vec<u64> {
        use Code::*;
        let Self { volume, survey, .. } = *self;
        let block_of = |node: NodeIx, position| {
            Some(volume.geometry().offset(survey[node].block_map.data.get(position)?))
        };
        let leads_to_it = |(owner, position): (NodeIx, Option<u32>)| match position?.checked_sub(1)
        {
            // A copy of a directory's block has a copy of each record in it.
            None if !volume.has_inodes() => {
                Some(volume.codec.record_offset(survey[owner].record.address))
            }
            // A copy of a file's block has its link.
            Some(before) if volume.codec.link_field().is_some() => block_of(owner, before),
            _ => None,
        };
        match (subject, flaw.code) {
            (Subject::Slot(slot), DanglingEntry) => {
                vec![flaw.offset, volume.codec.record_offset(survey[*slot].target)]
            }
            (Subject::Node(node), BadDots) => Vec::from_iter(block_of(*node, 0)),
            (Subject::Node(node), CrossLink) => {
                let owners =
                    survey.first_shared(*node).into_iter().flat_map(|block| survey.owners(block));
                owners.filter_map(leads_to_it).collect()
            }
            (_, DataMissing | CutShort | TooLong | TooDeep | Overwhelmed | Overlaid) => Vec::new(),
            _ => vec![flaw.offset],
        }
    }

    /// The block around an offset, as far as it lies in one region.
    fn block_at(&self, offset: u64) -> Option<(Range<u64>, BlockPurpose)> {
        let Self { volume, survey, .. } = *self;
        let geometry = volume.geometry();
        let size = u64::from(geometry.block_size);
        let (bytes, Some(region)) = self.locator.block_at(offset) else { return None };
        let items = |len: usize, first: u32| {
            let [start, end] = [bytes.start, bytes.end]
                .map(|at| at - region.extent.offset)
                .map(|at| (at / size * (size / len as u64) + at % size / len as u64) as u32);
            first + start..first + end
        };
        let purpose = match region.holds {
            Holds::Superblock(_) => BlockPurpose::Superblock,
            Holds::Inodes(structure) => BlockPurpose::Inodes(items(structure.len, 0)),
            Holds::Links(field) => BlockPurpose::Links(items(field.len, geometry.blocks.start)),
            Holds::BlockMarks(_) | Holds::InodeMarks(_) => BlockPurpose::Marks,
            Holds::RootSlots => BlockPurpose::Directory(NodeIx::ROOT),
            Holds::One(_) | Holds::Nothing => return None,
            Holds::Blocks => {
                let block = geometry.block_at(offset)?;
                // If the block has two owners or is marked free, the pointer to it is more likely
                // what is wrong.
                let [(node, position)] = survey.owners(block)[..] else { return None };
                let purpose = match position {
                    _ if survey.marks.free.contains(block.0) => return None,
                    None => BlockPurpose::Pointers(node),
                    Some(_) if survey[node].record.is_dir() => BlockPurpose::Directory(node),
                    Some(_) => BlockPurpose::Content(node),
                };
                return Some((geometry.offset(block)..geometry.offset(block.next()), purpose));
            }
        };
        Some((bytes, purpose))
    }

    fn is_mostly_impossible(&self, block: &Overwritten, bytes: &[u8]) -> Result<bool> {
        let Self { volume, survey, .. } = *self;
        let problems = || block.problems.iter().map(|index| &survey.problems[*index]);
        let with = |codes: &[Code]| {
            problems().filter(|problem| codes.contains(&problem.flaw.code)).count()
        };
        Ok(match &block.purpose {
            BlockPurpose::Superblock => with(&[Code::BadSuperblock]) >= 3,
            BlockPurpose::Inodes(numbers) => self.are_mostly_junk(numbers, problems()),
            BlockPurpose::Links(blocks) => {
                2 * impossible_links(volume, blocks)?.len() > blocks.len().max(4)
            }
            BlockPurpose::Marks => {
                with(&[Code::BadBitmap, Code::StrayBits]) > 0
                    && with(&[Code::Leak, Code::IdleBlocks, Code::MarkedFree]) >= 8
            }
            BlockPurpose::Directory(node) => {
                let is_sound = |slot: &&Slot| slot.role != SlotRole::Invalid && !slot.malformed;
                let is_junk = |problem: &&Problem| {
                    let Subject::Slot(slot) = problem.subject else { return false };
                    let has_name = !survey[slot].name.is_empty();
                    problem.flaw.code == Code::DirtySlot
                        || has_name && problem.flaw.code != Code::DanglingEntry
                };
                let junk = problems().filter(is_junk).count();
                junk >= 2 && junk > self.slots_in(*node, block).filter(is_sound).count()
            }
            BlockPurpose::Pointers(_) => {
                let number = volume.geometry().block_at(block.bytes.start);
                let Some((pointers, number)) = volume.codec.pointers().zip(number) else {
                    return Ok(false);
                };
                let links = pointers.links_in(&volume.store, number)?;
                !pointers.holds_pointers(&volume.store, number)?
                    && links.iter().filter(|link| matches!(link, Link::OutOfRange(_))).count() > 4
            }
            // A driver's wrong link is a small number or a byte offset, and other bytes seldom are.
            BlockPurpose::Content(_) => volume.codec.link_field().is_some_and(|field| {
                field.signed(field.get(bytes)).unsigned_abs() > u64::from(u32::MAX) >> 4
            }),
        })
    }

    fn slots_in(&self, directory: NodeIx, block: &Overwritten) -> impl Iterator<Item = &Slot> {
        let slots = self.survey.slots_of(directory).map(|slot| &self.survey[slot]);
        slots.filter(|slot| block.bytes.contains(&slot.offset))
    }

    /// An inode is junk if it has two flaws. A wrong type alone may be a kind of file that we do not know.
    fn are_mostly_junk<'p>(
        &self,
        inodes: &Run,
        problems: impl Iterator<Item = &'p Problem>,
    ) -> bool {
        use Code::*;
        let mut flaws = HashMap::<Address, usize>::default();
        for problem in problems {
            let (address, weight) = match (&problem.subject, problem.flaw.code) {
                (Subject::BrokenInode(address), _) => (*address, 2),
                (
                    Subject::Node(node),
                    BadType | BadRoot | BadField | LinkCountLow | LinkCountHigh,
                ) => (self.survey[*node].record.address, 1),
                _ => continue,
            };
            *flaws.entry(address).or_default() += weight;
        }
        let junk = flaws.values().filter(|flaws| **flaws >= 2).count();
        let is_used = |address: &Address| {
            flaws.contains_key(address) || self.survey.node_at(*address).is_some()
        };
        junk >= 2 && 2 * junk >= inodes.clone().map(Address).filter(is_used).count()
    }

    /// Where a bitmap says which inodes are in use, one of them can be all zeros.
    fn zeroed_inodes(&self, block: &Overwritten, bytes: &[u8]) -> Vec<Overwritten> {
        let BlockPurpose::Inodes(numbers) = &block.purpose else { return Vec::new() };
        let len = (bytes.len() / numbers.len().max(1)).max(1);
        let mut zeroed = Vec::new();
        for (number, inode) in numbers.clone().zip(bytes.chunks(len)) {
            if is_blank(inode) && self.survey.node_at(Address(number)).is_some() {
                let start = self.volume.codec.record_offset(Address(number));
                let (bytes, mut problems) = (start..start + len as u64, block.problems.clone());
                problems.retain(|index| bytes.contains(&self.survey.problems[*index].flaw.offset));
                let purpose = BlockPurpose::Inodes(number..number + 1);
                zeroed.push(Overwritten { bytes, purpose, content: FoundBytes::Zeros, problems });
            }
        }
        zeroed
    }

    /// Whether two blocks with these bytes cannot both be right.
    fn must_be_unique(&self, block: &Overwritten, bytes: &[u8], original: u64) -> bool {
        let is_uniform = bytes.windows(2).all(|pair| pair[0] == pair[1]);
        // The log keeps old copies of blocks.
        let (_, region) = self.locator.region_at(original);
        let is_live = region.is_some_and(|region| !matches!(region.holds, Holds::Nothing));
        // Blocks of unused slots are all alike.
        let has_entries = match block.purpose {
            BlockPurpose::Directory(node) => {
                self.slots_in(node, block).any(|slot| !slot.name.is_empty())
            }
            _ => true,
        };
        !is_uniform && is_live && has_entries && !block.problems.is_empty()
    }

    /// For each block, the nearest other place in use that has the same bytes.
    fn originals(&self, blocks: &[Overwritten], contents: &[Vec<u8>]) -> Result<Vec<Option<u64>>> {
        let Self { volume, survey, .. } = *self;
        let geometry = volume.geometry();
        let size = geometry.block_size as usize;
        let wanted: HashSet<&[u8]> = contents
            .iter()
            .map(Vec::as_slice)
            .filter(|bytes| bytes.len() == size && !is_blank(bytes))
            .collect();
        let mut places = HashMap::<Vec<u8>, Vec<u64>>::default();
        let tables = Extent {
            offset: 0,
            len: geometry.offset(Block(geometry.blocks.start)) / size as u64 * size as u64,
        };
        let in_use = survey.owned.runs().chain(survey.lost.runs()).map(|run| geometry.span(&run));
        let mut left = if wanted.is_empty() { 0 } else { MOST_SEARCHED };
        for extent in [tables].into_iter().chain(in_use) {
            let len = extent.len.min(left).min(volume.store.len().saturating_sub(extent.offset));
            left -= len;
            let mut offset = extent.offset;
            volume.store.scan(Extent { len, ..extent }, |piece| {
                for bytes in piece.chunks(size) {
                    if wanted.contains(bytes) {
                        places.entry(bytes.into()).or_default().push(offset);
                    }
                    offset += size as u64;
                }
            })?;
        }
        let nearest = |(block, bytes): (&Overwritten, &Vec<u8>)| {
            let others =
                places.get(bytes)?.iter().copied().filter(|offset| *offset != block.bytes.start);
            others.min_by_key(|offset| offset.abs_diff(block.bytes.start))
        };
        Ok(blocks.iter().zip(contents).map(nearest).collect())
    }
}

/// The blocks whose table entry is out of range, or names a block that several others name too.
pub(super) fn impossible_links(volume: &Volume, blocks: &Run) -> Result<Vec<Block>> {
    let mut impossible = Vec::new();
    let mut leading_to = BTreeMap::<Block, Vec<Block>>::new();
    for block in blocks.clone().map(Block) {
        match volume.codec.next(&volume.store, block)? {
            Link::OutOfRange(_) => impossible.push(block),
            Link::To(next) => leading_to.entry(next).or_default().push(block),
            Link::End | Link::Free => {}
        }
    }
    impossible.extend(leading_to.into_values().filter(|sources| sources.len() > 2).flatten());
    Ok(impossible)
}
