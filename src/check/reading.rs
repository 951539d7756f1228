//! Decides, from a survey, which files of a damaged image may be read and which must be refused.

use foldhash::HashMap;

use super::survey::{NodeIx, Problem, Slot, Subject, Survey, WalkEntry};
use crate::error::{Error, ErrorKind, Result};
use crate::finding::{Code, Finding, Severity};
use crate::format::{Address, Affected, OtherLayout, Record};
use crate::text::{count, is_component, join};
use crate::volume::{ReadRules, Volume, damaged, doubts_content, missing_data};

impl Survey {
    pub fn node_of(&self, address: Address) -> Result<NodeIx> {
        self.by_address
            .get(&address)
            .copied()
            .ok_or_else(|| damaged("the check gave up before it got here"))
    }

    /// Cross-linked directories share slots, so a slot's offset would not tell them apart.
    fn key(&self, slot: &Slot) -> (Address, u32) {
        (self[slot.directory].record.address, slot.number)
    }

    /// The path of a step. A very long one is shortened, as it is meant for a message.
    pub fn entry_path(&self, step: &WalkEntry) -> Vec<u8> {
        join(&self.short_path(step.slot.directory, self.longest_path()), &step.slot.name)
    }

    /// The node that a reader gets for this entry. None if the entry only repeats another.
    pub fn readable_node(&self, volume: &Volume, step: &WalkEntry) -> Result<Option<NodeIx>> {
        let Some(read_rules) = &volume.read_rules else { return Ok(step.node) };
        if read_rules.repeats.contains(&self.key(step.slot)) {
            return Ok(None);
        }
        let withheld = || read_rules.withheld.get(&self[step.node?].record.address).cloned();
        match read_rules.rejected.get(&self.key(step.slot)).map(damaged).or_else(withheld) {
            Some(error) => Err(error),
            // A check that gave up has not looked at every name.
            None if !is_component(&step.slot.name) => Err(damaged(Code::BadName.info().meaning)),
            None => Ok(step.node),
        }
    }

    /// What every reader of this image should be told.
    pub fn caveats(&self, volume: &Volume) -> impl Iterator<Item = Error> {
        let message = || {
            format!(
                "the image is damaged ({}); run chalkfs fsck for the list",
                count(self.errors() as u64, "error")
            )
        };
        let damage = (self.errors() > 0).then(|| Error::new(ErrorKind::Damaged, message()));
        let other_layout = self.other_layout.as_ref().map(OtherLayout::to_error);
        volume.caveat().into_iter().chain(other_layout.or(damage))
    }

    /// Fails if even the names and sizes may be misread. They can then be listed, but not copied.
    pub fn require_readable(&self) -> Result<()> {
        let other = self.other_layout.as_ref();
        let other = other.filter(|other| other.affected == Affected::Everything);
        other.map_or(Ok(()), |other| Err(other.to_error()))
    }

    /// The files whose bytes may be wrong although no finding says so, each with the error for its
    /// readers.
    fn misread_files(&self, volume: &Volume) -> HashMap<Address, Error> {
        let files = || self.nodes.iter().map(|seen| &seen.record).filter(|record| !record.is_dir());
        let unread = |why| Error::new(ErrorKind::Unsupported, format!("not read, as {why}"));
        let mut misread = HashMap::default();
        if let Some(pattern) = self.pattern.as_ref().filter(|pattern| pattern.doubts_every_file) {
            let error =
                damaged(format_args!("no file of this image can be trusted, as {}", pattern.what));
            misread.extend(files().map(|file| (file.address, error.clone())));
        }
        if let Some(other) = &self.other_layout {
            let is_affected = |file: &&Record| match other.affected {
                Affected::Everything => true,
                Affected::LargerThan(blocks) => volume.codec.blocks_for(file) > blocks,
                Affected::Nothing => false,
            };
            let error = unread("the image probably has another layout");
            misread.extend(files().filter(is_affected).map(|file| (file.address, error.clone())));
        }
        let error = unread("its type is one that chalkfs cannot read");
        let opaque = files().filter(|file| self.opaque.contains(&file.address));
        misread.extend(opaque.map(|file| (file.address, error.clone())));
        misread
    }

    /// The findings about data that cannot be read and has no path, so that no read would fail for
    /// it.
    pub fn unnamed_losses(&self) -> impl Iterator<Item = Finding> + '_ {
        self.findings_where(|code, name| {
            matches!(code, Code::Orphan | Code::Overwhelmed)
                || code == Code::JunkEntry && name.is_some_and(<[u8]>::is_empty)
        })
    }

    /// The findings about entries that a mount cannot list.
    #[cfg(all(feature = "fuse", target_os = "linux"))]
    pub fn unlistable(&self) -> impl Iterator<Item = Finding> + '_ {
        self.findings_where(|code, name| {
            matches!(code, Code::Orphan | Code::DuplicateName)
                || code != Code::DirtySlot && name.is_some_and(|name| !is_component(name))
        })
    }

    fn findings_where(
        &self,
        wanted: fn(Code, Option<&[u8]>) -> bool,
    ) -> impl Iterator<Item = Finding> + '_ {
        let name = |problem: &Problem| {
            if let Subject::Slot(slot) = problem.subject {
                Some(&self[slot].name[..])
            } else {
                None
            }
        };
        let problems =
            self.problems.iter().filter(move |problem| wanted(problem.flaw.code, name(problem)));
        problems.map(|problem| self.finding(problem, 256))
    }

    /// Why a directory's entries may not all be there.
    pub fn incomplete(&self, volume: &Volume, directory: NodeIx) -> Option<String> {
        let record = &self[directory].record;
        let block_map = &self[directory].block_map;
        let lacks_slots = volume.codec.shape(record).capacity(block_map.data.len()) < record.slots;
        if let Some(fault) = &block_map.fault
            && (lacks_slots || block_map.has_fault(Code::ChainLong) || block_map.data.is_empty())
        {
            return Some(fault.flaw.to_string());
        }
        Some(missing_data(volume, record, &block_map.data)?.0.to_string())
    }

    pub(super) fn doubt_about(&self, volume: &Volume, node: NodeIx) -> Option<String> {
        let record = &self[node].record;
        let block_map = &self[node].block_map;
        if let Some(reason) = self.suspects.get(&node) {
            return Some(reason.clone());
        } else if record.is_dir() {
            return None;
        } else if self.abandoned && self.shared.overlaps(block_map.owned()) {
            return Some(Code::CrossLink.info().meaning.into());
        } else if let Some(target) = self.aliases.get(&node) {
            return target.is_none().then(|| Code::SymlinkAlias.info().meaning.into());
        }
        // A chain that runs on into another file has a bad last link, not a size that is too small.
        let runs_into_other = block_map
            .next()
            .is_some_and(|next| self.owned.contains(next.0) || self.marks.free.contains(next.0));
        if let Some(fault) = &block_map.fault
            && doubts_content(volume, record, block_map)
            && !runs_into_other
        {
            return Some(fault.flaw.to_string());
        }
        Some(missing_data(volume, record, &block_map.data)?.0.to_string())
    }

    /// Of a directory's errors, only those that may have cost it entries matter to a reader.
    fn is_flagged_by(&self, node: NodeIx, code: Code) -> bool {
        if self[node].record.is_dir() {
            matches!(code, Code::BadCount | Code::BadSize)
        } else {
            code.info().severity == Severity::Error
        }
    }

    fn node_named_by(&self, subject: &Subject) -> Option<NodeIx> {
        match *subject {
            Subject::Node(node) => Some(node),
            Subject::Slot(slot) => self[slot].node(),
            _ => None,
        }
    }

    pub fn read_rules(&self, volume: &Volume) -> ReadRules {
        let mut read_rules = ReadRules::default();
        if self.problems.is_empty() {
            return read_rules;
        }
        for node in self.node_indices() {
            let address = self[node].record.address;
            read_rules
                .withheld
                .extend(self.doubt_about(volume, node).map(|reason| (address, damaged(reason))));
            read_rules
                .targets
                .extend(self.aliases.get(&node).cloned().flatten().map(|target| (address, target)));
        }
        for Problem { flaw, subject } in &self.problems {
            if let Some(node) =
                self.node_named_by(subject).filter(|node| self.is_flagged_by(*node, flaw.code))
            {
                read_rules
                    .flagged
                    .entry(self[node].record.address)
                    .or_insert_with(|| flaw.to_string());
            }
            match (subject, flaw.code) {
                (Subject::Node(node), Code::BadSymlink | Code::TooDeep) => {
                    read_rules.withheld.insert(self[*node].record.address, damaged(flaw));
                }
                (Subject::Slot(_), Code::SecondName) => {}
                (Subject::Slot(slot), Code::BadName) if is_component(&self[*slot].name) => {}
                (Subject::Slot(slot), code) => {
                    read_rules.rejected.insert(self.key(&self[*slot]), flaw.to_string());
                    if code == Code::RepeatedEntry {
                        read_rules.repeats.insert(self.key(&self[*slot]));
                    }
                }
                _ => {}
            }
        }
        read_rules.rejected.extend(
            self.doubted.iter().map(|(slot, reason)| (self.key(&self[*slot]), reason.clone())),
        );
        read_rules.withheld.extend(self.misread_files(volume));
        read_rules.partial = self.abandoned;
        read_rules
    }
}
