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
use crate::check::survey::{NodeIx, SlotIx, Subject, Survey, SurveyedNode};
use crate::error::Result;
use crate::finding::{Code, Severity};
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

impl DoubtFinder<'_> {
    /// The doubtful files, under each path that they had before the repair or have after it.
    pub fn doubts(&self) -> Result<BTreeMap<Vec<u8>, Doubt>> {
        let (before, after) = (self.before.survey, self.after.survey);
        let mut old = self.doubts_from_findings();
        let Matching { pairs, new_names, kept_names } = self.match_files();
        let mut new: HashMap<NodeIx, Doubt> =
            new_names.into_iter().map(|node| (node, Doubt::Name)).collect();
        for &(was, now) in &pairs {
            self.change(was, now)?.into_iter().for_each(|doubt| add(&mut old, was, doubt));
            if self.had_free_block(was) {
                add(&mut old, was, Doubt::Unmarked);
            }
        }
        self.doubt_fixed_files(&mut old)?;
        for (was, now) in pairs {
            old.get(&was).into_iter().for_each(|doubt| add(&mut new, now, *doubt));
        }
        let mut paths = BTreeMap::new();
        for slot in before.slot_indices() {
            let directory = before[slot].directory;
            let node = before[slot].node().filter(|node| has_content(before, *node));
            if before[directory].reachable
                && node.is_some_and(|node| !kept_names.contains(&(directory, node)))
            {
                paths.extend(
                    before.path_of(&Subject::Slot(slot), 4096).map(|path| (path, Doubt::Removed)),
                );
            }
        }
        for (survey, doubts) in [(before, old), (after, new)] {
            for slot in survey.slot_indices() {
                let node = survey[slot].node().filter(|node| has_content(survey, *node));
                if let Some(doubt) = node.and_then(|node| doubts.get(&node))
                    && survey[survey[slot].directory].reachable
                {
                    let path = survey.path_of(&Subject::Slot(slot), 4096).unwrap_or_default();
                    paths.entry(path).or_insert(*doubt);
                }
            }
        }
        Ok(paths)
    }

    fn doubts_from_findings(&self) -> HashMap<NodeIx, Doubt> {
        let survey = self.before.survey;
        let mut doubts = HashMap::default();
        let mut unmarked = HashSet::default();
        for problem in &survey.problems {
            if let (Subject::Node(node), Code::MarkedFree) = (&problem.subject, problem.flaw.code) {
                unmarked.insert(*node);
            }
            let (node, doubt) = match (&problem.subject, problem.flaw.code) {
                (_, code) if code.info().severity == Severity::Warning => continue,
                (Subject::Node(node), Code::LinkCountLow) if survey[*node].names > 1 => {
                    (Some(*node), Doubt::Name)
                }
                (Subject::Node(node), Code::LinkCountHigh) => (Some(*node), Doubt::Name),
                (_, Code::Orphan | Code::LinkCountLow | Code::MarkedFree) => continue,
                (Subject::Node(node), Code::CrossLink) => (Some(*node), Doubt::Shared),
                (Subject::Node(node), Code::BadType) => (Some(*node), Doubt::Type),
                (Subject::Node(node), _) => (Some(*node), Doubt::Guessed),
                (Subject::Slot(slot), Code::SecondName) => (survey[*slot].node(), Doubt::Name),
                (Subject::Slot(slot), Code::DuplicateName) => {
                    let same = survey.slots_of(survey[*slot].directory);
                    let first =
                        same.take(4096).find(|other| survey[*other].name == survey[*slot].name);
                    first
                        .and_then(|first| survey[first].node())
                        .into_iter()
                        .for_each(|node| add(&mut doubts, node, Doubt::Name));
                    (survey[*slot].node(), Doubt::Name)
                }
                _ => continue,
            };
            node.into_iter().for_each(|node| add(&mut doubts, node, doubt));
        }
        for node in survey.suspects.keys().filter(|node| !unmarked.contains(*node)) {
            add(&mut doubts, *node, Doubt::Guessed);
        }
        for node in survey.doubted.keys().filter_map(|slot| survey[*slot].node()) {
            add(&mut doubts, node, Doubt::Name);
        }
        if !survey.shared.is_empty() {
            for node in survey.node_indices() {
                if survey.shared.overlaps(survey[node].block_map.owned())
                    && !survey.sure_owners.contains(&node)
                {
                    add(&mut doubts, node, Doubt::Shared);
                }
            }
        }
        let (blocks, found) = self.overwritten;
        for block in blocks {
            // An overwritten block of inodes or entries gives findings for each file that it harms.
            if let BlockPurpose::Content(node) | BlockPurpose::Pointers(node) = block.purpose
                && let Some(node) = survey.by_address.get(&found[node].record.address)
            {
                add(&mut doubts, *node, Doubt::Overwritten);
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
                let is_guessed = is_guessed
                    || named.is_none() && !was_here && self.is_guessed_name(slot, old_directory);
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

    /// Whether a name that the repair made or changed is a guess. One in lost+found is not, as it
    /// makes no claim about its file.
    fn is_guessed_name(&self, slot: SlotIx, old_directory: Option<NodeIx>) -> bool {
        let path = self.after.survey.path_of(&Subject::Slot(slot), 4096).unwrap_or_default();
        old_directory.is_some() && !self.salvaged.contains(&path)
    }

    /// Adds the files that stay doubtful although a certain cause has corrected their errors.
    fn doubt_fixed_files(&self, doubts: &mut HashMap<NodeIx, Doubt>) -> Result<()> {
        let (Surveyed { volume, survey }, found) = (self.before, self.overwritten.1);
        let mut flagged = HashSet::default();
        for problem in found.problems.iter().filter(|problem| problem.is_error()) {
            let Subject::Node(node) = problem.subject else { continue };
            if problem.flaw.code == Code::Orphan {
                continue;
            }
            let shared = found.shared.among(found[node].block_map.owned()).next();
            let sharers = shared
                .into_iter()
                .flat_map(|run| found.owners(Block(run.start)))
                .map(|(node, _)| node);
            flagged.extend(sharers.chain([node]));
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
        } else if new.record.is_dir() || new.record.size < old.record.size {
            return Ok(Some(Doubt::Cut));
        } else if (old.record.kind, old.record.size) != (new.record.kind, new.record.size)
            || self.after.volume.has_inodes() && old.record.address != new.record.address
        {
            return Ok(Some(Doubt::Guessed));
        }
        let needed = self.after.volume.geometry().blocks_for_bytes(new.record.size);
        let is_untouched = |run| self.written.within(run).next().is_none();
        if old.block_map.data.slice(0..needed).eq(new.block_map.data.slice(0..needed))
            && new.block_map.data.slice(0..needed).all(is_untouched)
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
            if self.after.survey.owners(from).iter().any(is_taken)
                || content(self.before, from, position, new.record.size)?
                    != content(self.after, to, position, new.record.size)?
            {
                return Ok(Some(Doubt::Guessed));
            }
        }
        Ok(None)
    }
}

/// What a block holds of a file of this size.
fn content(
    Surveyed { volume, .. }: Surveyed,
    block: Block,
    position: u32,
    size: u64,
) -> Result<Vec<u8>> {
    let geometry = volume.geometry();
    let len = (size - u64::from(position) * geometry.payload()).min(geometry.payload());
    volume.store.bytes(geometry.offset(block) + u64::from(geometry.content.start), len as usize)
}

fn add(doubts: &mut HashMap<NodeIx, Doubt>, node: NodeIx, doubt: Doubt) {
    doubts.entry(node).and_modify(|known| *known = doubt.min(*known)).or_insert(doubt);
}
