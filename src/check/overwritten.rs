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
use super::survey::{NodeIx, Problem, SlotRole, Subject, Survey};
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
    let mut suspects = BTreeMap::<u64, Overwritten>::new();
    let mut suspect = |offset: u64, problem: Option<usize>| {
        let Some((bytes, purpose)) = checker.block_at(offset) else { return };
        if suspects.len() < MOST_EXAMINED || suspects.contains_key(&bytes.start) {
            let block =
                Overwritten { bytes, purpose, content: FoundBytes::Junk, problems: Vec::new() };
            suspects.entry(block.bytes.start).or_insert(block).problems.extend(problem);
        }
    };
    for index in 0..survey.problems.len() {
        checker.offsets_of(index).into_iter().for_each(|offset| suspect(offset, Some(index)));
    }
    // If a directory's block was zeroed, the only findings may be about the files that it listed.
    if checker.has(&[Code::Orphan, Code::Leak]) {
        for seen in survey
            .nodes
            .iter()
            .filter(|seen| seen.record.is_dir() && seen.record.slots > 0)
            .take(MOST_EXAMINED)
        {
            for block in seen
                .block_map
                .data
                .blocks()
                .take(volume.codec.blocks_for(&seen.record).min(16) as usize)
            {
                let span = volume.geometry().span(&block.run());
                if volume.has_inodes() && volume.store.is_blank(span)? {
                    suspect(span.offset, None);
                }
            }
        }
    }
    let mut found = Vec::new();
    let mut contents = Vec::new();
    for block in suspects.into_values().filter(|block| block.bytes.start < volume.store.len()) {
        contents.push(
            volume
                .store
                .bytes(block.bytes.start, (block.bytes.end - block.bytes.start) as usize)?,
        );
        found.push(block);
    }
    let originals = checker.originals(&found, &contents)?;
    let mut overwritten = Vec::new();
    for ((block, bytes), original) in found.into_iter().zip(contents).zip(originals) {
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
    fn has(&self, codes: &[Code]) -> bool {
        self.survey.problems.iter().any(|problem| codes.contains(&problem.flaw.code))
    }

    /// Whether a block of zeros had content before. If nothing is lost, a wrong pointer has only
    /// led to a block that was never used.
    fn once_held_something(&self, block: &Overwritten) -> bool {
        let is_dangling =
            |index: &usize| self.survey.problems[*index].flaw.code == Code::DanglingEntry;
        match block.purpose {
            BlockPurpose::Directory(_) => {
                self.has(&[Code::Orphan, Code::Leak, Code::BadDots, Code::DirtySlot])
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
    fn offsets_of(&self, index: usize) -> Vec<u64> {
        let Self { volume, survey, .. } = *self;
        let problem = &survey.problems[index];
        let at = problem.flaw.offset;
        let first_block = |node: NodeIx| {
            survey[node].block_map.data.first().map(|block| volume.geometry().offset(block))
        };
        match (&problem.subject, problem.flaw.code) {
            (Subject::Slot(slot), Code::DanglingEntry) => {
                vec![at, volume.codec.record_offset(survey[*slot].target)]
            }
            (Subject::Node(node), Code::BadDots) => Vec::from_iter(first_block(*node)),
            (Subject::Node(node), Code::CrossLink) => {
                let shared = survey.shared.among(survey[*node].block_map.owned()).next();
                let owners = shared.into_iter().flat_map(|run| survey.owners(Block(run.start)));
                let leads_to_it =
                    |(owner, position): (NodeIx, Option<u32>)| match position?.checked_sub(1) {
                        // A copy of a directory's block has a copy of each record in it.
                        None => (!volume.has_inodes())
                            .then(|| volume.codec.record_offset(survey[owner].record.address)),
                        // A copy of a file's block has its link.
                        Some(before) => volume
                            .codec
                            .link_field()
                            .and(survey[owner].block_map.data.get(before))
                            .map(|block| volume.geometry().offset(block)),
                    };
                owners.filter_map(leads_to_it).collect()
            }
            (
                _,
                Code::DataMissing
                | Code::CutShort
                | Code::TooLong
                | Code::TooDeep
                | Code::Overwhelmed
                | Code::Overlaid,
            ) => Vec::new(),
            _ => vec![at],
        }
    }

    /// The block around an offset, as far as it lies in one region.
    fn block_at(&self, offset: u64) -> Option<(Range<u64>, BlockPurpose)> {
        let Self { volume, survey, .. } = *self;
        let geometry = volume.geometry();
        let size = u64::from(geometry.block_size);
        let (bounds, region) = self.locator.region_at(offset);
        let region = region?;
        let start = offset - offset % size;
        let bytes = start.max(bounds.start)..(start + size).min(bounds.end);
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
                let block = geometry.block((offset - geometry.origin) / size)?;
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
            BlockPurpose::Inodes(numbers) => {
                // A wrong type alone may be a kind of file that we do not know.
                let mut flaws = HashMap::<Address, usize>::default();
                for problem in problems() {
                    match (&problem.subject, problem.flaw.code) {
                        (Subject::BrokenInode(address), _) => {
                            *flaws.entry(*address).or_default() += 2
                        }
                        (
                            Subject::Node(node),
                            Code::BadType
                            | Code::BadRoot
                            | Code::BadField
                            | Code::LinkCountLow
                            | Code::LinkCountHigh,
                        ) => *flaws.entry(survey[*node].record.address).or_default() += 1,
                        _ => {}
                    }
                }
                let overwritten_inodes = flaws.values().filter(|flaws| **flaws >= 2).count();
                let seen = numbers.clone().map(Address).filter(|address| {
                    flaws.contains_key(address) || survey.by_address.contains_key(address)
                });
                overwritten_inodes >= 2 && 2 * overwritten_inodes >= seen.count()
            }
            BlockPurpose::Links(blocks) => {
                2 * impossible_links(volume, blocks)?.len() > blocks.len().max(4)
            }
            BlockPurpose::Marks => {
                with(&[Code::BadBitmap, Code::StrayBits]) > 0
                    && with(&[Code::Leak, Code::IdleBlocks, Code::MarkedFree]) >= 8
            }
            BlockPurpose::Directory(node) => {
                let inside = survey
                    .slots_of(*node)
                    .map(|slot| &survey[slot])
                    .filter(|slot| block.bytes.contains(&slot.offset));
                let is_sound =
                    |slot: &&super::Slot| slot.role != SlotRole::Invalid && !slot.malformed;
                let is_junk = |problem: &&Problem| {
                    let Subject::Slot(slot) = problem.subject else { return false };
                    let has_name = !survey[slot].name.is_empty();
                    problem.flaw.code == Code::DirtySlot
                        || has_name && problem.flaw.code != Code::DanglingEntry
                };
                let junk = problems().filter(is_junk).count();
                junk >= 2 && junk > inside.filter(is_sound).count()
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

    /// Where a bitmap says which inodes are in use, one of them can be all zeros.
    fn zeroed_inodes(&self, block: &Overwritten, bytes: &[u8]) -> Vec<Overwritten> {
        let BlockPurpose::Inodes(numbers) = &block.purpose else { return Vec::new() };
        let len = bytes.len() / numbers.len().max(1);
        let inodes = numbers
            .clone()
            .zip(bytes.chunks(len.max(1)))
            .zip((block.bytes.start..).step_by(len.max(1)));
        let zeroed = inodes.filter(|((number, inode), _)| {
            is_blank(inode) && self.survey.by_address.contains_key(&Address(*number))
        });
        let describe = |((number, _), start): ((u32, _), u64)| {
            let bytes = start..start + len as u64;
            let is_inside =
                |index: &usize| bytes.contains(&self.survey.problems[*index].flaw.offset);
            let problems = block.problems.iter().copied().filter(is_inside).collect();
            Overwritten {
                bytes,
                purpose: BlockPurpose::Inodes(number..number + 1),
                content: FoundBytes::Zeros,
                problems,
            }
        };
        zeroed.map(describe).collect()
    }

    /// Whether two blocks with these bytes cannot both be right.
    fn must_be_unique(&self, block: &Overwritten, bytes: &[u8], original: u64) -> bool {
        let is_uniform = bytes.windows(2).all(|pair| pair[0] == pair[1]);
        // The log keeps old copies of blocks.
        let is_live = self
            .locator
            .region_at(original)
            .1
            .is_some_and(|region| !matches!(region.holds, Holds::Nothing));
        // Blocks of unused slots are all alike.
        let has_entries = match block.purpose {
            BlockPurpose::Directory(node) => self
                .survey
                .slots_of(node)
                .map(|slot| &self.survey[slot])
                .any(|slot| block.bytes.contains(&slot.offset) && !slot.name.is_empty()),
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
