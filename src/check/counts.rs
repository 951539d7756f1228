//! Checks what can be known only after the whole walk: link counts, directory sizes, the entries
//! `.` and `..`, and names.

use super::survey::{NodeIx, Slot, SlotIx, SlotRole, Subject, Survey, SurveyedNode};
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::{DirectoryLinks, FileType, MAX_TARGET, Record, check_target};
use crate::text::{count, is_component, is_dot};
use crate::volume::{Volume, missing_data};

pub(super) fn verify(survey: &mut Survey, volume: &Volume) -> Result<()> {
    let totals = subtree_totals(survey, volume);
    let may_be_low = volume.conventions().mkfs_may_omit_links && is_root_count_low(survey, volume);
    let mut flaws = Vec::new();
    let is_whole = volume.has_all_blocks();
    for node in survey.node_indices() {
        let SurveyedNode { record, block_map, names, .. } = &survey[node];
        if is_whole
            && record.kind == FileType::File
            && block_map.fault.is_none()
            && record.links == *names
        {
            continue;
        }
        check_blocks(survey, volume, node, &mut flaws)?;
        check_counts(survey, volume, node, &totals, may_be_low, &mut flaws);
        flaws.drain(..).for_each(|flaw| survey.report(Subject::Node(node), flaw));
        if survey[node].record.is_dir() && volume.conventions().dot_entries {
            check_dots(survey, volume, node);
        }
    }
    check_names(survey);
    Ok(())
}

fn check_blocks(
    survey: &Survey,
    volume: &Volume,
    node: NodeIx,
    flaws: &mut Vec<Flaw>,
) -> Result<()> {
    let record = &survey[node].record;
    let block_map = &survey[node].block_map;
    flaws.extend(block_map.fault.as_ref().map(|fault| fault.flaw.clone()));
    flaws.extend(missing_data(volume, record, &block_map.data).map(|(flaw, _)| flaw));
    let at = || volume.codec.record_offset(record.address);
    let holds_own_target = flaws.is_empty()
        && !survey.aliases.contains_key(&node)
        && !survey.weaker_claims.contains_key(&node);
    match record.kind {
        FileType::Symlink
            if holds_own_target
                && check_target(&volume.stored_target(record, &block_map.data)?).is_err() =>
        {
            let found = format!("{}, or a NUL among them", count(record.size, "byte"));
            let expected = format!("1 to {MAX_TARGET} bytes without a NUL");
            let is_size_right = (1..=MAX_TARGET).contains(&record.size);
            let shown = if is_size_right {
                "a NUL in its content".into()
            } else {
                count(record.size, "byte")
            };
            flaws.push(Flaw::new(Code::BadSymlink, at(), &expected, found).worded(format!(
                "the symlink does not hold a path: it has {shown} (inode at {:#x}); it should have {expected}", at())));
        }
        // A chained format's one spare block is no surplus.
        FileType::Directory if !volume.is_chained() => {
            let needed = volume.codec.blocks_for(record);
            if block_map.data.len() > needed {
                flaws.push(Flaw::new(
                    Code::SurplusBlocks,
                    at(),
                    count(needed, "block"),
                    block_map.data.len(),
                ));
            }
        }
        _ => {}
    }
    Ok(())
}

/// For each directory, the bytes of the files whose recorded parent is it or lies beneath it.
pub(super) fn subtree_totals(survey: &Survey, volume: &Volume) -> Vec<u64> {
    if !volume.conventions().subtree_sizes {
        return Vec::new();
    }
    let mut totals = vec![0; survey.nodes.len()];
    for file in survey.nodes.iter().filter(|seen| seen.reachable && !seen.record.is_dir()) {
        if let Some(&home) =
            survey.by_address.get(&file.record.parent).filter(|home| survey[**home].record.is_dir())
        {
            survey
                .ancestry(home)
                .for_each(|directory| totals[directory.0 as usize] += file.record.size);
        }
    }
    totals
}

/// A node's record with its link count, parent and subtree size as the walk found them.
fn recounted(survey: &Survey, volume: &Volume, node: NodeIx, totals: &[u64]) -> Record {
    let mut record = survey[node].record;
    if !record.is_dir() {
        return Record { links: survey[node].names, ..record };
    }
    record.links = volume.conventions().directory_links.count(survey.subdirectories(node));
    if let Some(&total) = totals.get(node.0 as usize) {
        record.size = total;
        record.parent = survey[survey.parent(node).unwrap_or(node)].record.address;
    }
    record
}

/// The same, with the link count as the format stores it.
pub(super) fn corrected(survey: &Survey, volume: &Volume, node: NodeIx, totals: &[u64]) -> Record {
    let mut record = recounted(survey, volume, node, totals);
    if record.is_dir() {
        record.links =
            volume.conventions().directory_links.stored(record.links, node == NodeIx::ROOT);
    }
    record
}

fn is_root_count_low(survey: &Survey, volume: &Volume) -> bool {
    let conventions = volume.conventions();
    let right = conventions.directory_links.count(survey.subdirectories(NodeIx::ROOT));
    (1..right).contains(&survey[NodeIx::ROOT].record.links)
}

fn check_counts(
    survey: &Survey,
    volume: &Volume,
    node: NodeIx,
    totals: &[u64],
    may_be_low: bool,
    flaws: &mut Vec<Flaw>,
) {
    let stored = &survey[node].record;
    if !survey[node].reachable || !stored.is_dir() && stored.links == survey[node].names {
        return;
    }
    let right = recounted(survey, volume, node, totals);
    let at = volume.codec.record_offset(stored.address);
    let code = if stored.links < right.links { Code::LinkCountLow } else { Code::LinkCountHigh };
    let code = match volume.conventions().directory_links {
        _ if !stored.is_dir() => volume.limits().has_hard_links().then_some(code),
        DirectoryLinks::Unchecked => None,
        DirectoryLinks::Advisory(counting) | DirectoryLinks::Checked(counting)
            if counting.accepts(stored.links, right.links) =>
        {
            None
        }
        DirectoryLinks::Advisory(_) => Some(Code::DirectoryLinks),
        DirectoryLinks::Checked(_) if (1..right.links).contains(&stored.links) && may_be_low => {
            Some(Code::DirectoryLinks)
        }
        DirectoryLinks::Checked(_) => Some(code),
    };
    flaws.extend(code.map(|code| Flaw::new(code, at, count(right.links, "link"), stored.links)));
    if stored.parent != right.parent {
        flaws.push(Flaw::new(
            Code::WrongParent,
            at,
            format!("inode {}", right.parent.0),
            stored.parent.0,
        ));
    }
    if stored.size != right.size {
        flaws.push(Flaw::new(Code::SubtreeSize, at, count(right.size, "byte"), stored.size));
    }
}

/// Each dot entry of a directory: its name, the node it should lead to, and its slot.
pub(super) fn dots(
    survey: &Survey,
    directory: NodeIx,
) -> [(&'static str, NodeIx, Option<SlotIx>); 2] {
    [(".", directory), ("..", survey.parent(directory).unwrap_or(directory))].map(|(name, node)| {
        let is_it = |slot: &SlotIx| {
            survey[*slot].role == SlotRole::Dot && *survey[*slot].name == *name.as_bytes()
        };
        (name, node, survey.slots_of(directory).find(is_it))
    })
}

fn check_dots(survey: &mut Survey, volume: &Volume, directory: NodeIx) {
    if !survey[directory].reachable {
        return;
    }
    for (name, node, slot) in dots(survey, directory) {
        let right = survey[node].record.address;
        let (at, found) = match slot.map(|slot| &survey[slot]) {
            Some(slot) if slot.target == right => continue,
            Some(slot) => (slot.offset, format!("inode {}", slot.target.0)),
            None => (
                volume.codec.record_offset(survey[directory].record.address),
                "no such entry".into(),
            ),
        };
        let flaw =
            Flaw::new(Code::BadDots, at, format!("'{name}' naming inode {}", right.0), found);
        survey.report(Subject::Node(directory), flaw);
    }
}

fn check_names(survey: &mut Survey) {
    for index in survey.slot_indices() {
        let slot = &survey[index];
        if slot.node().is_some()
            && !slot.name.is_empty()
            && (slot.malformed || !is_component(&slot.name))
        {
            survey.report(Subject::Slot(index), bad_name(slot));
        }
    }
    let mut duplicates = std::mem::take(&mut survey.duplicate_names);
    duplicates
        .retain(|(slot, first)| survey[*slot].node().is_some() && survey[*first].node().is_some());
    for &(slot, first) in &duplicates {
        let found = format!("a duplicate of the name in slot {}", survey[first].number);
        let flaw = Flaw::new(Code::DuplicateName, survey[slot].offset, "a name of its own", found);
        survey.report(Subject::Slot(slot), flaw);
    }
    survey.duplicate_names = duplicates;
}

fn bad_name(Slot { name, offset, .. }: &Slot) -> Flaw {
    let flaw = |found: &str, wrong: &str, right: &str| {
        Flaw::new(Code::BadName, *offset, "a valid name", found)
            .worded(format!("the name in the entry at {offset:#x} {wrong}; it should {right}"))
    };
    let found = match name.iter().find(|byte| **byte == b'/' || !(b' '..=b'~').contains(byte)) {
        Some(b'/') => "a slash in it".into(),
        Some(byte) => format!("the byte {byte:#04x} in it"),
        None if is_dot(name) => {
            return flaw("a dot entry's name", "is kept for the dot entries", "be another");
        }
        None => {
            let found = "an unterminated name that fills its field";
            return flaw(found, "fills its field, with no NUL at its end", "be shorter");
        }
    };
    flaw(&found, &format!("has {found}"), "have only the bytes that the format allows")
}
