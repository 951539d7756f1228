//! Which files a repair may have left with wrong bytes.
//!
//! No rule of repair says that it guessed. Instead, the image is surveyed twice: with only the
//! certain causes corrected, and at the end. A file is in doubt if
//!
//! 1. its name, size or content differs between the two, since only a guess can have done that;
//! 2. the first survey still has a finding about its blocks, or about which file its name leads to;
//! 3. it lies in a block that was overwritten, or whose link to the next was stale;
//! 4. one of its blocks was marked free, as the data's write may have been lost with the mark's; or
//! 5. it had an error, and its data does not end at its size.
//!
//! The doubt holds for all of a file's names.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use crate::check::evidence::{self, Ending};
use crate::check::overwritten::{BlockPurpose, Overwritten};
use crate::check::survey::{NodeIx, Problem, SlotIx, Subject, Survey, SurveyedNode};
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Block, FileType, RunSet};
use crate::volume::Volume;

/// Why a file is in doubt. Of several reasons, the first counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Doubt {
    Removed,
    Cut,
    Overwritten,
    Shared,
    Guessed,
    Type,
    Unmarked,
    Name,
    Size,
}

impl Doubt {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Removed => "this name is gone, and its content may be too",
            Self::Cut => "may hold wrong bytes, and is shorter than its size said",
            Self::Overwritten => {
                "may hold wrong bytes, as a block of it may be out of date or overwritten"
            }
            Self::Shared => "may hold wrong bytes, as another file had the same blocks",
            Self::Guessed => "may hold wrong bytes, as its size or its blocks were guessed",
            Self::Type => "may not have been a plain file, as its type was guessed",
            Self::Unmarked => "may hold wrong bytes, as a block of it was marked free",
            Self::Size => "may hold wrong bytes, as its data does not end where its size says",
            Self::Name => "may hold wrong bytes, as this name may have led to another file",
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Surveyed<'a> {
    pub volume: &'a Volume,
    pub survey: &'a Survey,
}

pub(super) struct DoubtFinder<'a> {
    /// The image before the repair, with only the certain causes corrected.
    pub before: Surveyed<'a>,
    pub after: Surveyed<'a>,
    /// The overwritten blocks of the image as it was found, and the survey that their nodes refer
    /// to.
    pub overwritten: (&'a [Overwritten], &'a Survey),
    /// The blocks that the repair wrote to.
    pub written: &'a RunSet,
    /// The paths that the repair gave to files that had no name.
    pub salvaged: &'a HashSet<Vec<u8>>,
}

/// The files of the two surveys that are the same file.
#[derive(Default)]
struct Matching {
    pairs: Vec<(NodeIx, NodeIx)>,
    /// Files whose name exists only through a guess.
    new_names: Vec<NodeIx>,
    /// The pairs of a directory and a file, from before the repair, where the file is still in that
    /// directory.
    kept_names: HashSet<(NodeIx, NodeIx)>,
}

fn has_content(survey: &Survey, node: NodeIx) -> bool {
    matches!(survey[node].record.kind, FileType::File | FileType::Symlink)
}

/// Each entry that has a path and names a node with content.
fn named_files(survey: &Survey) -> impl Iterator<Item = (SlotIx, NodeIx)> {
    let slots = survey.slot_indices().filter(|slot| survey[survey[*slot].directory].reachable);
    slots.filter_map(|slot| {
        Some((slot, survey[slot].node().filter(|node| has_content(survey, *node))?))
    })
}

fn path(survey: &Survey, slot: SlotIx) -> Vec<u8> {
    survey.path_of(&Subject::Slot(slot), 4096).unwrap_or_default()
}

impl DoubtFinder<'_> {
    /// The doubtful files, under each path that they had before the repair or have after it.
    pub fn doubts(&self) -> Result<BTreeMap<Vec<u8>, Doubt>> {
        let (before, after) = (self.before.survey, self.after.survey);
        let mut old = self.doubts_from_findings();
        let Matching { pairs, new_names, kept_names } = self.match_files();
        let mut new: HashMap<NodeIx, Doubt> =
            new_names.into_iter().map(|node| (node, Doubt::Name)).collect();
        for &(was, now) in &pairs {
            if let Some(doubt) = self.change(was, now)? {
                add(&mut old, was, doubt);
            }
            if self.had_free_block(was) {
                add(&mut old, was, Doubt::Unmarked);
            }
        }
        self.doubt_fixed_files(&mut old)?;
        for (was, now) in pairs {
            if let Some(doubt) = old.get(&was) {
                add(&mut new, now, *doubt);
            }
        }
        let mut paths = BTreeMap::new();
        for (slot, node) in named_files(before) {
            if !kept_names.contains(&(before[slot].directory, node)) {
                paths.insert(path(before, slot), Doubt::Removed);
            }
        }
        for (survey, doubts) in [(before, old), (after, new)] {
            for (slot, node) in named_files(survey) {
                if let Some(doubt) = doubts.get(&node) {
                    paths.entry(path(survey, slot)).or_insert(*doubt);
                }
            }
        }
        Ok(paths)
    }

    fn doubts_from_findings(&self) -> HashMap<NodeIx, Doubt> {
        let survey = self.before.survey;
        let mut doubts = HashMap::default();
        let mut doubt = |node: Option<NodeIx>, doubt| {
            node.into_iter().for_each(|node| add(&mut doubts, node, doubt))
        };
        for problem in survey.problems.iter().filter(|problem| problem.is_error()) {
            let node = problem.node();
            match problem.flaw.code {
                Code::Orphan | Code::MarkedFree => {}
                Code::LinkCountLow => {
                    doubt(node.filter(|node| survey[*node].names > 1), Doubt::Name)
                }
                Code::LinkCountHigh => doubt(node, Doubt::Name),
                Code::SecondName => {
                    doubt(problem.slot().and_then(|slot| survey[slot].node()), Doubt::Name)
                }
                Code::CrossLink => doubt(node, Doubt::Shared),
                Code::BadType => doubt(node, Doubt::Type),
                _ => doubt(node, Doubt::Guessed),
            }
        }
        let duplicates = survey.duplicate_names.iter().flat_map(|(slot, first)| [slot, first]);
        duplicates
            .chain(survey.doubted.keys())
            .for_each(|slot| doubt(survey[*slot].node(), Doubt::Name));
        let unmarked = survey.nodes_with(&[Code::MarkedFree]);
        for node in survey.node_indices() {
            if survey.suspects.contains_key(&node) && !unmarked.contains(&node) {
                doubt(Some(node), Doubt::Guessed);
            }
            if survey.first_shared(node).is_some() && !survey.sure_owners.contains(&node) {
                doubt(Some(node), Doubt::Shared);
            }
        }
        let (blocks, found) = self.overwritten;
        for block in blocks {
            // An overwritten block of inodes or entries gives findings for each file that it harms.
            if let BlockPurpose::Content(node) | BlockPurpose::Pointers(node) = block.purpose {
                doubt(survey.node_at(found[node].record.address), Doubt::Overwritten);
            }
        }
        doubts
    }

    /// Walks both trees side by side. A name that is only in the later one is matched by its record.
    fn match_files(&self) -> Matching {
        let (before, after) = (self.before.survey, self.after.survey);
        let mut matching = Matching::default();
        let mut by_first_block = HashMap::default();
        if !self.after.volume.has_inodes() {
            let starts = before
                .node_indices()
                .filter_map(|node| Some((before[node].block_map.data.first()?, node)));
            by_first_block.extend(starts);
        }
        let same_record = |now: NodeIx| {
            let by_block =
                after[now].block_map.data.first().and_then(|first| by_first_block.get(&first));
            by_block
                .or(before.by_address.get(&after[now].record.address))
                .copied()
                .filter(|was| before[*was].record.is_dir() == after[now].record.is_dir())
        };
        // Each item is a directory before the repair, the same one after it, and whether its path
        // depends on a guess.
        let mut pending = vec![(Some(NodeIx::ROOT), NodeIx::ROOT, false)];
        while let Some((old_directory, directory, is_guessed)) = pending.pop() {
            let mut old_names = HashMap::default();
            let old_slots = old_directory.into_iter().flat_map(|node| before.slots_of(node)).rev();
            old_names.extend(
                old_slots.filter_map(|slot| Some((&before[slot].name, before[slot].node()?))),
            );
            for slot in after.slots_of(directory) {
                let Some(now) = after[slot].node() else { continue };
                let named = old_names.get(&after[slot].name).copied();
                let was = named.or_else(|| same_record(now));
                let was_here = was.is_some_and(|was| before.parent(was) == old_directory);
                // A name in lost+found is no guess, as it makes no claim about its file.
                let is_new = named.is_none() && !was_here && old_directory.is_some();
                let is_guessed =
                    is_guessed || is_new && !self.salvaged.contains(&path(after, slot));
                matching.kept_names.extend(old_directory.zip(was));
                if after[now].record.is_dir() {
                    matching.pairs.extend(named.map(|was| (was, now)));
                    let is_guessed =
                        is_guessed || named.is_some_and(|was| !before[was].record.is_dir());
                    pending.push((was.filter(|was| before[*was].record.is_dir()), now, is_guessed));
                } else {
                    matching.pairs.extend(was.map(|was| (was, now)));
                    matching.new_names.extend(is_guessed.then_some(now));
                }
            }
        }
        matching
    }

    /// Adds the files that stay doubtful although a certain cause has corrected their errors.
    fn doubt_fixed_files(&self, doubts: &mut HashMap<NodeIx, Doubt>) -> Result<()> {
        let (Surveyed { volume, survey }, found) = (self.before, self.overwritten.1);
        let mut flagged = HashSet::default();
        let errors = found
            .problems
            .iter()
            .filter(|problem| problem.is_error() && problem.flaw.code != Code::Orphan);
        for node in errors.filter_map(Problem::node) {
            let sharers =
                found.first_shared(node).into_iter().flat_map(|block| found.owners(block));
            flagged.extend(sharers.map(|(sharer, _)| sharer).chain([node]));
        }
        let is_changed = |node: &NodeIx| {
            let now = survey.by_address.get(&found[*node].record.address);
            now.is_some_and(|now| survey[*now].block_map.data != found[*node].block_map.data)
        };
        flagged.extend(found.node_indices().filter(is_changed));
        for then in flagged.into_iter().map(|node| &found[node]) {
            let Some(&node) = survey.by_address.get(&then.record.address) else { continue };
            let SurveyedNode { record, block_map, .. } = &survey[node];
            if record.kind != FileType::File || record.size == 0 || block_map.fault.is_some() {
                continue;
            }
            // If the old link was a valid block number, a stale or misplaced block is likelier than
            // one wrong field.
            let is_relinked = then.block_map.data.first() == block_map.data.first()
                && then.block_map.data != block_map.data
                || then.block_map.has_fault(Code::ChainLong);
            if volume.codec.link_field().is_some()
                && is_relinked
                && !then.block_map.has_fault(Code::BadPointer)
            {
                add(doubts, node, Doubt::Overwritten);
            }
            match evidence::ending(volume, record, &block_map.data)? {
                Ending::StopsEarly | Ending::FewZeros => add(doubts, node, Doubt::Size),
                Ending::DataFollows if volume.conventions().zero_slack => {
                    add(doubts, node, Doubt::Size)
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// An overwritten bitmap says nothing about the blocks that it marks.
    fn had_free_block(&self, node: NodeIx) -> bool {
        let (overwritten, found) = self.overwritten;
        let Surveyed { volume, survey } = self.before;
        let is_explained = |block: u32| {
            let mark = volume.codec.mark_offset(Block(block));
            overwritten.iter().any(|block| block.bytes.contains(&mark))
        };
        // If the chain goes on from there through marked blocks, only that one link was lost.
        let then =
            found.by_address.get(&survey[node].record.address).map(|node| &found[*node].block_map);
        let rejoined = then.filter(|then| {
            then.has_fault(Code::ChainIntoFree)
                && then.data.len() < survey[node].block_map.data.len()
        });
        let rejoined = rejoined.and_then(|then| then.data.last());
        let mut unmarked = found.marks.free.among(survey[node].block_map.owned());
        volume.has_marks()
            && unmarked.any(|run| {
                !is_explained(run.start)
                    && rejoined.is_none_or(|Block(last)| run != (last..last + 1))
            })
    }

    fn change(&self, was: NodeIx, now: NodeIx) -> Result<Option<Doubt>> {
        let (old, new) = (&self.before.survey[was], &self.after.survey[now]);
        if old.record.is_dir() && new.record.is_dir() {
            return Ok(None);
        } else if self.after.volume.has_inodes() && old.record.address != new.record.address {
            // The name leads to another inode now, so the two sizes say nothing about either file.
            return Ok(Some(Doubt::Name));
        } else if new.record.is_dir() || new.record.size < old.record.size {
            return Ok(Some(Doubt::Cut));
        } else if (old.record.kind, old.record.size) != (new.record.kind, new.record.size) {
            return Ok(Some(Doubt::Guessed));
        }
        let needed = self.after.volume.geometry().blocks_for_bytes(new.record.size);
        if old.block_map.data.slice(0..needed).eq(new.block_map.data.slice(0..needed))
            && !self.written.overlaps(new.block_map.data.slice(0..needed))
        {
            return Ok(None);
        }
        for position in 0..needed {
            let (Some(from), Some(to)) =
                (old.block_map.data.get(position), new.block_map.data.get(position))
            else {
                return Ok(Some(Doubt::Guessed));
            };
            if from == to && !self.written.contains(to.0) {
                continue;
            }
            // A block that was only moved out of the way has no other owner now.
            let is_taken =
                |(owner, _): &(NodeIx, _)| *owner != now && has_content(self.after.survey, *owner);
            let left =
                new.record.size - u64::from(position) * self.after.volume.geometry().payload();
            if self.after.survey.owners(from).iter().any(is_taken)
                || evidence::content(self.before.volume, &old.block_map.data, position, left)?
                    != evidence::content(self.after.volume, &new.block_map.data, position, left)?
            {
                return Ok(Some(Doubt::Guessed));
            }
        }
        Ok(None)
    }
}

fn add(doubts: &mut HashMap<NodeIx, Doubt>, node: NodeIx, doubt: Doubt) {
    doubts.entry(node).and_modify(|known| *known = doubt.min(*known)).or_insert(doubt);
}
