//! Decides whether an image's errors mean that it has another layout, and not that it is damaged.
//!
//! Damage affects a few places at random. A changed layout makes the same thing wrong in every
//! place where it applies. Each rule here looks for one such pattern among the findings. Findings
//! in an overwritten block are left out, as one bad write explains them. A format may add rules of
//! its own.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::overwritten::{self, Overwritten};
use super::survey::{NodeIx, Problem, Subject, Survey, SurveyedNode};
use crate::device::is_blank;
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Affected, FileType, OtherLayout, Shown, dot_spacing};
use crate::text::count;
use crate::volume::Volume;

/// Two faults that look alike may be chance.
const FEWEST_ALIKE: usize = 3;
/// If more blocks than this seem overwritten, another layout is likelier than damage.
const MOST_OVERWRITTEN: usize = 2;

struct Evidence<'a> {
    volume: &'a Volume,
    survey: &'a Survey,
    /// The findings on nodes that have a name, outside overwritten blocks.
    problems: Vec<(NodeIx, &'a Problem)>,
}

pub(super) fn find(volume: &Volume, survey: &Survey) -> Result<Option<OtherLayout>> {
    if survey.errors() == 0 {
        return Ok(None);
    } else if let Some(found) = volume.codec.other_layout(&volume.store, &survey.lost)? {
        return Ok(Some(found));
    }
    let mut overwritten = overwritten::find(volume, survey)?;
    if overwritten.iter().filter(|block| block.holds_data()).count() > MOST_OVERWRITTEN {
        overwritten.retain(|block| !block.holds_data());
    }
    let is_explained =
        |offset: u64| overwritten.iter().any(|block: &Overwritten| block.bytes.contains(&offset));
    let problems = survey.problems.iter().filter_map(|problem| match problem.subject {
        Subject::Node(node) if survey[node].reachable && !is_explained(problem.flaw.offset) => {
            let record = volume.codec.record_offset(survey[node].record.address);
            (!is_explained(record)).then_some((node, problem))
        }
        _ => None,
    });
    let evidence = Evidence { volume, survey, problems: problems.collect() };
    let found = evidence.other_entries()?.or(evidence.other_free_slots()?);
    Ok(found
        .or_else(|| evidence.larger_inodes())
        .or_else(|| evidence.same_field_everywhere())
        .or_else(|| evidence.unknown_type())
        .or_else(|| evidence.large_files_broken_alike()))
}

fn is_nearly_all(some: usize, all: usize) -> bool {
    some >= FEWEST_ALIKE && 10 * some >= 9 * all
}

impl Evidence<'_> {
    fn named_nodes(&self) -> impl Iterator<Item = &SurveyedNode> {
        self.survey.nodes.iter().skip(1).filter(|seen| seen.reachable)
    }

    /// A sign of larger entries: the root's `.` and `..` are sound, but are not one slot apart.
    fn other_entries(&self) -> Result<Option<OtherLayout>> {
        let Self { volume, survey, .. } = *self;
        let root = survey.nodes.first().filter(|_| volume.conventions().dot_entries);
        let Some((root, block)) = root.and_then(|root| Some((root, root.block_map.data.first()?)))
        else {
            return Ok(None);
        };
        let slot = volume.codec.shape(&root.record).slot;
        let name = slot.fields.iter().find(|field| field.shown == Shown::Text);
        let usual = (name.map_or(0, |field| field.offset), slot.len);
        let found = dot_spacing(&volume.store.bytes(volume.geometry().offset(block), 512)?);
        Ok(found.filter(|found| *found != usual).map(|(name, len)| {
            OtherLayout::everywhere(format!(
                "its directory entries have {len} bytes, with the name at byte {name}"
            ))
        }))
    }

    /// A sign of another free mark: directories have a fixed number of slots, and most unused slots
    /// hold the same wrong value.
    fn other_free_slots(&self) -> Result<Option<OtherLayout>> {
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
            OtherLayout::everywhere(
                "its unused directory slots all hold the same bytes, which are not the unused mark",
            )
        }))
    }

    /// A sign of inodes twice as large: only every second inode number is in use, and the entries
    /// name other numbers.
    fn larger_inodes(&self) -> Option<OtherLayout> {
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
                let scaled = crate::format::Address(slot.target.0.saturating_mul(*factor));
                slot.node().is_none()
                    && slot.target.0 % factor != 0
                    && survey.by_address.contains_key(&scaled)
            });
            numbers().all(|number| number % factor == 0) && between.count() >= 2
        };
        let factor = [4, 2]
            .into_iter()
            .find(fits)
            .filter(|_| volume.has_inodes() && numbers().count() >= FEWEST_ALIKE)?;
        Some(OtherLayout::everywhere(format!(
            "its entries match its inodes if those are {factor} times as large"
        )))
    }

    fn same_field_everywhere(&self) -> Option<OtherLayout> {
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
        Some(OtherLayout::everywhere(format!(
            "in {} of its {}, {}, always at byte {place} of the record",
            files(nodes),
            count(all as u64, "file"),
            code.info().meaning
        )))
    }

    /// A sign of extents or inline files, which such kernels give a type of their own. It is not
    /// one wrong type, where the file would still read well. Nor is it junk, where the link count
    /// would be wrong too.
    fn unknown_type(&self) -> Option<OtherLayout> {
        let survey = self.survey;
        let with = |codes: &[Code]| -> HashSet<NodeIx> {
            let found =
                self.problems.iter().filter(|(_, problem)| codes.contains(&problem.flaw.code));
            found.map(|(node, _)| *node).collect()
        };
        let junk = with(&[Code::BadField, Code::LinkCountLow, Code::LinkCountHigh]);
        let mut unreadable = with(&[Code::CrossLink, Code::MarkedFree]);
        unreadable.extend(
            self.problems
                .iter()
                .map(|(node, _)| *node)
                .filter(|node| survey[*node].block_map.fault.is_some()),
        );
        let mut unknown: Vec<NodeIx> = with(&[Code::BadType]).difference(&junk).copied().collect();
        unknown.retain(|node| survey[*node].record.kind == FileType::File);
        unknown.sort_unstable();
        // An extent's first block reads as a pointer, and its other blocks then seem lost.
        let witness = *unknown.iter().find(|node| unreadable.contains(node))?;
        Some(OtherLayout {
            reason: format!(
                "{} has a type that is not known, and does not read as a plain file",
                survey.label(witness)
            ),
            affected: Affected::Nodes(
                unknown.iter().map(|node| survey[*node].record.address).collect(),
            ),
        })
    }

    /// A sign of other pointers: several large files break in the same way. A chain that runs into
    /// free blocks does not count, as a stale table does that to every new file.
    fn large_files_broken_alike(&self) -> Option<OtherLayout> {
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
            let large = self
                .named_nodes()
                .filter(|seen| !seen.record.is_dir() && needs(seen) > reached)
                .count();
            is_nearly_all(broken.len(), large).then(|| OtherLayout {
                reason: format!(
                    "in {} of its {} of more than {}, {}",
                    broken.len().min(large),
                    count(large as u64, "file"),
                    count(reached, "block"),
                    code.info().meaning
                ),
                affected: Affected::LargerThan(reached),
            })
        })
    }
}
