//! The stages that repair directories: their counts, bad names, `.` and `..`, and entries that name
//! nothing valid.

use std::collections::BTreeSet;

use foldhash::HashSet;

use super::blocks::shorten;
use super::round::Round;
use crate::check::counts;
use crate::check::evidence;
use crate::check::survey::{NodeIx, SlotIx, SlotRole, Subject};
use crate::error::{Error, Result, fail};
use crate::finding::Code;
use crate::format::{BlockMap, FileType, Limits, RawEntry, Record, Runs, Slots};
use crate::text::{Name, count, is_component};
use crate::volume::Volume;

/// So many numbers are tried in order for a name that is taken.
const FEW: usize = 64;

/// The allowed name nearest to `wanted` that is not taken. If the first few numbers are, it goes on
/// past the directory's number of `entries`, so that many equal names do not take quadratic time.
pub(super) fn nearest_name(
    limits: &Limits,
    wanted: &[u8],
    (kind, in_root): (FileType, bool),
    entries: usize,
    mut is_taken: impl FnMut(&[u8]) -> Result<bool>,
) -> Result<Name> {
    let allowed = |name: &[u8]| limits.check_name(name, kind, in_root).is_ok();
    let plain = |byte: &u8| {
        if *byte != b'/' && !byte.is_ascii_control() && allowed(&[b'a', *byte, b'a']) {
            *byte
        } else {
            b'_'
        }
    };
    let mut base: Vec<u8> = wanted.iter().map(plain).collect();
    if base.iter().all(|byte| *byte == b'.') || !allowed(b".a") && base.starts_with(b".") {
        base.iter_mut().take_while(|byte| **byte == b'.').for_each(|byte| *byte = b'_');
    }
    if kind == FileType::File && !base.contains(&b'.') {
        base.extend_from_slice(limits.salvage_extension);
    }
    // A short extension is kept whole, and the rest of the name is shortened.
    let dot = base
        .iter()
        .rposition(|byte| *byte == b'.')
        .filter(|dot| *dot > 0 && (2..=4).contains(&(base.len() - dot)));
    let (stem, extension) = base.split_at(dot.unwrap_or(base.len()));
    for number in (0..FEW).chain((FEW + entries..).take(10_000)) {
        let mark = if number == 0 { String::new() } else { format!("~{number}") };
        let mut lengths =
            (1..=stem.len()).rev().map(|len| [&stem[..len], mark.as_bytes(), extension].concat());
        if let Some(name) = lengths.find(|name| allowed(name))
            && !is_taken(&name)?
        {
            return Ok(Name::new(&name));
        }
    }
    fail!(NoSpace, "no free name is left for '{}'", Name::new(wanted))
}

impl Round<'_> {
    pub(super) fn drop_slot(&mut self, index: SlotIx, action: &str) -> Result<()> {
        let slot = &self.survey[index];
        let address = self.survey[slot.directory].record.address;
        self.volume.transact(|volume| {
            let directory = volume.node_at(address);
            volume.drop_entry(directory, slot.number, &slot.name)
        })?;
        self.note(Subject::Slot(index), action);
        Ok(())
    }

    /// Removes a node that needs a block when none is free. Its data is saved as lost data.
    /// Removing an entry may move other records, so the caller has to wait for a new survey.
    pub(super) fn give_up(&mut self, node: NodeIx, no_room: Error) -> Result<()> {
        let address = self.survey[node].record.address;
        match self.survey[node].via {
            Some(slot) => {
                self.drop_slot(slot, "removed it, as there is no room to give it a block")?
            }
            None if node == NodeIx::ROOT => return Err(no_room),
            None => {
                self.note(Subject::Node(node), "freed it, as there is no room to give it a block")
            }
        }
        self.volume.transact(|volume| {
            volume.release_inode(address);
            Ok(())
        })
    }

    pub(super) fn write_slot(&mut self, index: SlotIx, name: &[u8], target: &Record) -> Result<()> {
        let slot = &self.survey[index];
        let survey = self.survey;
        self.volume.transact(|volume| {
            let shape = volume.codec.shape(&survey[slot.directory].record);
            volume.codec.write_slot(&mut volume.store, &shape, slot.offset, Some((name, target)))
        })
    }

    /// Whether a node that no entry leads to has its blocks intact and to itself.
    fn is_intact(&self, block_map: &BlockMap) -> bool {
        let has_marks = self.volume.has_marks();
        let marked_free = has_marks && self.survey.marks.free.overlaps(block_map.owned());
        block_map.fault.is_none() && self.is_unowned(block_map) && !marked_free
    }

    fn leads_to_lost_node(&self, entry: &RawEntry) -> Result<bool> {
        let Self { volume, survey, .. } = self;
        if !is_component(&entry.name) || entry.malformed {
            return Ok(false);
        } else if volume.has_inodes() {
            let is_gone = survey.node_at(entry.target).is_none()
                && self.setup.overwritten_inodes.contains(entry.target.0);
            return Ok(is_gone || evidence::names_lost_inode(survey, entry));
        }
        Ok(self
            .is_intact(&volume.codec.block_map(&volume.store, &volume.record_at(entry.target)?)?))
    }
}

/// Raises a count that is too low: the slots right after it lead to nodes that nothing else reaches.
pub(super) fn uncover_hidden(round: &mut Round) -> Result<()> {
    let survey = round.survey;
    if !round.survey.has(&[Code::Orphan, Code::Leak]) && round.setup.overwritten_inodes.is_empty() {
        return Ok(());
    }
    // A dangling entry shows that a removal took out the wrong slot. The count is then right.
    let mistaken: HashSet<NodeIx> = round
        .slots_with(&[Code::DanglingEntry])
        .into_iter()
        .map(|slot| survey[slot].directory)
        .collect();
    for node in survey.node_indices().filter(|node| {
        survey[*node].record.is_dir() && survey[*node].reachable && !mistaken.contains(node)
    }) {
        let codec = &round.volume.codec;
        let store = &round.volume.store;
        let mut record = survey[node].record;
        let has_gaps = matches!(codec.shape(&record).slots, Slots::Sparse | Slots::Lasting);
        let mut hidden = Vec::new();
        let larger = codec.block_map(store, &Record { slots: record.slots + 1, ..record })?;
        let data = if larger.fault.is_none() { &larger.data } else { &survey[node].block_map.data };
        codec.read_slots(store, &record, data, record.slots..u32::MAX, |slot, _, entry| {
            hidden.push((slot, entry))
        })?;
        let before = record.slots;
        for (slot, entry) in hidden {
            if entry.map_or(Ok(false), |entry| round.leads_to_lost_node(&entry))? {
                record.slots = slot + 1;
            } else if !has_gaps {
                break;
            }
        }
        if record.slots > before {
            round.write_record(&record)?;
            round.note(
                Subject::Node(node),
                format_args!("made it count a further {}", count(record.slots - before, "entry")),
            );
        }
    }
    Ok(())
}

/// Marks an inode used again if it is marked free, but has a name and is intact. It does not if
/// another inode has no name: then this one was deleted on purpose, and the wrong entry was
/// removed.
pub(super) fn revive_inodes(round: &mut Round) -> Result<()> {
    if round.survey.has(&[Code::Orphan]) && round.volume.has_marks() {
        return Ok(());
    }
    for slot in round.slots_with(&[Code::DanglingEntry]) {
        let Volume { codec, store, .. } = &round.volume;
        if let Some(record) = evidence::intact_inode(&round.volume, round.survey[slot].target)?
            && round.is_intact(&codec.block_map(store, &record)?)
        {
            round.write_record(&record)?;
            round.note(Subject::Slot(slot), "marked its inode used again, as it is intact");
        }
    }
    Ok(())
}

/// In a format where each inode has fixed blocks, an overwritten inode can be made again from its
/// entry and those blocks.
pub(super) fn rebuild_inodes(round: &mut Round) -> Result<()> {
    /// More than any such format sets aside for an inode.
    const MOST_BYTES: u64 = 1 << 20;
    let mut done = HashSet::default();
    let garbled = round
        .survey
        .nodes_with(&[Code::BadField])
        .into_iter()
        .filter_map(|node| round.survey[node].via);
    for slot in garbled.chain(round.slots_with(&[Code::DanglingEntry])).collect::<Vec<_>>() {
        let address = round.survey[slot].target;
        if !round.setup.overwritten_inodes.contains(address.0) || !done.insert(address) {
            continue;
        }
        let Volume { codec, store, .. } = &round.volume;
        let mut record = Record { size: MOST_BYTES, ..Record::new(address, FileType::File) };
        let data = codec.block_map(store, &record)?.data;
        record.size = 0;
        for position in 0..data.len() {
            let length = evidence::data_length(&round.volume, &data, position)?;
            if length > 0 {
                record.size = u64::from(position) * codec.geometry().payload() + length;
            }
        }
        let directory = Record {
            first: data.first().map_or(0, |block| block.0.into()),
            ..Record::new(address, FileType::Directory)
        };
        let mut first_entry = None;
        codec.read_slots(store, &directory, &data, 0..1, |_, _, entry| first_entry = entry)?;
        // Its entries are counted in the next round.
        if first_entry.map_or(Ok(false), |entry| round.leads_to_lost_node(&entry))? {
            record = directory;
        }
        record.attributes = round.volume.default_attributes(record.kind);
        round.volume.transact(|volume| {
            volume.codec.write_record(&mut volume.store, &record, Some(&BlockMap::default()))
        })?;
        round.note(
            Subject::Slot(slot),
            format_args!(
                "wrote its inode again, as a {} with what its blocks hold",
                record.kind.name()
            ),
        );
    }
    Ok(())
}

/// A directory with nothing but junk may be pointing at a file's data. It gets new blocks, and
/// the old ones are then saved like any lost chain.
pub(super) fn reset_overwritten(round: &mut Round) -> Result<()> {
    let survey = round.survey;
    let junked = round
        .slots_with(&[Code::JunkEntry])
        .into_iter()
        .filter(|slot| !survey[*slot].name.is_empty());
    for node in junked.map(|slot| survey[slot].directory).collect::<BTreeSet<_>>() {
        let all_void = survey.slots_of(node).all(|slot| survey[slot].role == SlotRole::Invalid);
        let has_several_slots =
            survey[node].slots.len() > 1 && !survey[node].block_map.data.is_empty();
        if all_void
            && has_several_slots
            && round.volume.is_chained()
            && round
                .attempt(|volume| shorten(volume, survey[node].record, Runs::default(), false))?
                .is_ok()
        {
            round.note(Subject::Node(node), "emptied it, as its blocks hold no entries");
        }
    }
    Ok(())
}

pub(super) fn drop_invalid(round: &mut Round) -> Result<()> {
    use Code::*;
    for slot in round.slots_with(&[
        RepeatedEntry,
        DirtySlot,
        JunkEntry,
        DanglingEntry,
        DirectoryCycle,
        DirectoryTwice,
    ]) {
        round.drop_slot(
            slot,
            &format!("cleared its directory entry, number {}", round.survey[slot].number),
        )?;
    }
    Ok(())
}

pub(super) fn rename(round: &mut Round) -> Result<()> {
    let survey = round.survey;
    let mut slots = round.slots_with(&[Code::BadName, Code::DuplicateName, Code::MissingName]);
    slots.reverse();
    for group in slots.chunk_by(|one, other| survey[*one].directory == survey[*other].directory) {
        let directory = survey[group[0]].directory;
        let mut taken: HashSet<Name> =
            survey.slots_of(directory).map(|slot| survey[slot].name.clone()).collect();
        for &index in group {
            let slot = &survey[index];
            let SlotRole::Names(node) = slot.role else { continue };
            let record = &survey[node].record;
            let wanted = if slot.name.is_empty() {
                Name::new(format!("noname{}", slot.number).as_bytes())
            } else {
                slot.name.clone()
            };
            let place = (record.kind, directory == NodeIx::ROOT);
            let name = nearest_name(round.volume.limits(), &wanted, place, taken.len(), |name| {
                Ok(taken.contains(name))
            })?;
            round.write_slot(index, &name, record)?;
            round.note(Subject::Slot(index), format_args!("renamed it to '{name}'"));
            taken.insert(name);
        }
    }
    Ok(())
}

pub(super) fn dots(round: &mut Round) -> Result<()> {
    let survey = round.survey;
    for node in round.survey.nodes_with(&[Code::BadDots]) {
        for (number, (name, target, slot)) in (0..).zip(counts::dots(survey, node)) {
            match slot {
                Some(slot) => round.write_slot(slot, name.as_bytes(), &survey[target].record)?,
                None => round.volume.transact(|volume| {
                    let directory = volume.node_at(survey[node].record.address);
                    let (name, target) = (name.as_bytes(), survey[target].record);
                    if volume.conventions().dots_come_first {
                        volume.force_dot(directory, number, name, &target)
                    } else {
                        volume.add_entry(directory, name, target).map(drop)
                    }
                })?,
            }
        }
        round.note(Subject::Node(node), "rewrote its entries '.' and '..'");
    }
    Ok(())
}
