//! Looks for one error that repeats in nearly every place where it could be.
//!
//! A driver's bug leaves such a pattern, and so does a changed layout. Nothing in the image tells
//! the two apart. So a pattern changes no finding, and only makes a repair ask for `--force`.
//! Findings in an overwritten block are left out, as one bad write explains them.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::overwritten::Overwritten;
use super::survey::{ErrorPattern, NodeIx, Problem, SlotRole, Subject, Survey, SurveyedNode};
use crate::device::is_blank;
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Address, Shown, dot_spacing};
use crate::text::count;
use crate::volume::Volume;

/// Two faults that look alike may be chance.
const FEWEST_ALIKE: usize = 3;
/// If more blocks than this hold other data, they are a pattern and not single bad writes.
const MOST_OVERWRITTEN: usize = 2;

struct Evidence<'a> {
    volume: &'a Volume,
    survey: &'a Survey,
    /// The findings on nodes that have a name, outside overwritten blocks.
    problems: Vec<(NodeIx, &'a Problem)>,
}

pub(super) fn find(
    volume: &Volume,
    survey: &Survey,
    mut overwritten: Vec<Overwritten>,
) -> Result<Option<ErrorPattern>> {
    if overwritten.iter().filter(|block| block.holds_data()).count() > MOST_OVERWRITTEN {
        overwritten.retain(|block| !block.holds_data());
    }
    let is_explained = |offset: u64| overwritten.iter().any(|block| block.bytes.contains(&offset));
    let problems = survey.problems.iter().filter_map(|problem| match problem.subject {
        Subject::Node(node) if survey[node].reachable && !is_explained(problem.flaw.offset) => {
            let record = volume.codec.record_offset(survey[node].record.address);
            (!is_explained(record)).then_some((node, problem))
        }
        _ => None,
    });
    let evidence = Evidence { volume, survey, problems: problems.collect() };
    if let Some(what) =
        volume.rules().doubt_about_files.clone().or_else(|| evidence.larger_inodes())
    {
        return Ok(Some(ErrorPattern { what, doubts_every_file: true }));
    }
    let in_directories = evidence.other_entries()?.or(evidence.other_free_slots()?);
    let what = in_directories
        .or_else(|| evidence.same_field_everywhere())
        .or_else(|| evidence.same_unknown_type())
        .or_else(|| evidence.large_files_broken_alike());
    Ok(what.map(|what| ErrorPattern { what, doubts_every_file: false }))
}

fn is_nearly_all(some: usize, all: usize) -> bool {
    some >= FEWEST_ALIKE && 10 * some >= 9 * all
}

impl Evidence<'_> {
    fn named_nodes(&self) -> impl Iterator<Item = &SurveyedNode> {
        self.survey.nodes.iter().skip(1).filter(|seen| seen.reachable)
    }

    /// A sign of larger entries: the root's `.` and `..` are sound, but are not one slot apart.
    fn other_entries(&self) -> Result<Option<String>> {
        let Self { volume, survey, .. } = *self;
        if !volume.conventions().dot_entries {
            return Ok(None);
        }
        let Some(root) = survey.nodes.first() else { return Ok(None) };
        let Some(block) = root.block_map.data.first() else { return Ok(None) };
        let slot = volume.codec.shape(&root.record).slot;
        let name = slot.fields.iter().find(|field| field.shown == Shown::Text);
        let usual = (name.map_or(0, |field| field.offset), slot.len);
        let found = dot_spacing(&volume.store.bytes(volume.geometry().offset(block), 512)?);
        Ok(found.filter(|found| *found != usual).map(|(name, len)| {
            format!("its directory entries seem to have {len} bytes, with the name at byte {name}")
        }))
    }

    /// A sign of another free mark: directories have a fixed number of slots, and most unused slots
    /// hold the same wrong value.
    fn other_free_slots(&self) -> Result<Option<String>> {
        let Self { volume, survey, .. } = *self;
        let mut patterns = HashMap::<Vec<u8>, HashSet<u64>>::default();
        for problem in survey.problems.iter().filter(|problem| problem.flaw.code == Code::DirtySlot)
        {
            let Subject::Slot(slot) = problem.subject else { continue };
            let len = volume.codec.shape(&survey[survey[slot].directory].record).slot.len;
            let bytes = volume.store.bytes(survey[slot].offset, len)?;
            if !is_blank(&bytes) {
                let block = survey[slot].offset / u64::from(volume.geometry().block_size);
                patterns.entry(bytes).or_default().insert(block);
            }
        }
        let is_everywhere = patterns.values().any(|blocks| blocks.len() > 2 * MOST_OVERWRITTEN);
        Ok(is_everywhere.then(|| {
            "its unused directory slots all hold the same bytes, which are not the unused mark"
                .into()
        }))
    }

    /// A sign of inodes twice as large: only every second inode number is in use, and the entries
    /// name other numbers.
    fn larger_inodes(&self) -> Option<String> {
        let Self { volume, survey, .. } = *self;
        // A damaged bitmap of inodes can leave just the same gaps.
        if survey
            .problems
            .iter()
            .any(|problem| matches!(problem.flaw.code, Code::BadRoot | Code::StrayBits))
        {
            return None;
        }
        let is_whole = |seen: &&SurveyedNode| {
            seen.block_map.fault.is_none() && !seen.block_map.data.is_empty()
        };
        let numbers =
            || survey.nodes.iter().skip(1).filter(is_whole).map(|seen| seen.record.address.0);
        let fits = |factor: &u32| {
            let between = survey.slots.iter().filter(|slot| {
                let scaled = Address(slot.target.0.saturating_mul(*factor));
                slot.role == SlotRole::Invalid
                    && slot.target.0 % factor != 0
                    && survey.by_address.contains_key(&scaled)
            });
            numbers().all(|number| number % factor == 0) && between.count() >= 2
        };
        let factor = [4, 2].into_iter().find(fits)?;
        if !volume.has_inodes() || numbers().count() < FEWEST_ALIKE {
            return None;
        }
        Some(format!("its entries match its inodes if those are {factor} times as large"))
    }

    fn same_field_everywhere(&self) -> Option<String> {
        use Code::*;
        const LONGEST_RECORD: u64 = 256;
        let mut nodes = BTreeMap::<(Code, u64), HashSet<NodeIx>>::new();
        for (node, Problem { flaw, .. }) in &self.problems {
            let record = self.volume.codec.record_offset(self.survey[*node].record.address);
            if let Some(place) =
                flaw.offset.checked_sub(record).filter(|place| *place < LONGEST_RECORD)
                && matches!(flaw.code, BadType | BadField | BadSize | BadPointer)
            {
                nodes.entry((flaw.code, place)).or_default().insert(*node);
            }
        }
        let all = self.named_nodes().filter(|seen| !seen.record.is_dir()).count();
        let files = |nodes: &HashSet<NodeIx>| {
            nodes.iter().filter(|node| !self.survey[**node].record.is_dir()).count()
        };
        let ((code, place), nodes) =
            nodes.iter().find(|(_, nodes)| is_nearly_all(files(nodes), all))?;
        Some(format!(
            "in {} of its {}, {}, always at byte {place} of the record",
            files(nodes),
            count(all as u64, "file"),
            code.info().meaning
        ))
    }

    /// A sign of an added type that reads as a plain file, such as a FIFO.
    fn same_unknown_type(&self) -> Option<String> {
        let mut times = BTreeMap::<&str, usize>::new();
        for (_, problem) in
            self.problems.iter().filter(|(_, problem)| problem.flaw.code == Code::BadType)
        {
            *times.entry(&problem.flaw.found).or_default() += 1;
        }
        let (found, times) = times.into_iter().find(|(_, times)| *times >= FEWEST_ALIKE)?;
        Some(format!("{times} of its inodes have the same wrong type ({found})"))
    }

    /// A sign of other pointers: several large files break in the same way. A chain that runs into
    /// free blocks does not count, as a stale table does that to every new file.
    fn large_files_broken_alike(&self) -> Option<String> {
        let Self { volume, survey, .. } = *self;
        let needs = |seen: &SurveyedNode| volume.codec.blocks_for(&seen.record);
        [Code::ChainShort, Code::BadPointer, Code::ChainLong].into_iter().find_map(|code| {
            let broken = self.problems.iter().filter(|(_, problem)| problem.flaw.code == code);
            let broken: Vec<&SurveyedNode> = broken
                .map(|(node, _)| &survey[*node])
                .filter(|seen| !seen.record.is_dir())
                .collect();
            let reached = broken
                .iter()
                .map(|seen| seen.block_map.data.len().min(needs(seen).saturating_sub(1)))
                .min()?;
            let is_large = |seen: &&SurveyedNode| !seen.record.is_dir() && needs(seen) > reached;
            let small = broken.iter().filter(|seen| !is_large(seen)).count();
            let all = self.named_nodes().filter(is_large).count() + small;
            let which = if reached == 0 {
                String::new()
            } else {
                format!(" of more than {}", count(reached, "block"))
            };
            is_nearly_all(broken.len(), all).then(|| {
                let files = count(all as u64, "file");
                format!(
                    "in {} of its {files}{which}, {}",
                    broken.len().min(all),
                    code.info().meaning
                )
            })
        })
    }
}
