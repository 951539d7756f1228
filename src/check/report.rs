//! What a survey means for people ([`Report`]) and for readers of the image ([`Verdicts`]).

use super::survey::{NodeIx, Problem, Subject, Survey};
use crate::error::{Result, fail};
use crate::finding::{Code, Finding, Severity};
use crate::text::{count, is_component, join};
use crate::volume::{Verdicts, Volume, doubts_content, missing_data};

/// Everything that a check found.
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub(crate) findings: Vec<Finding>,
}

impl Report {
    /// The errors and warnings.
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }

    /// Whether there is no damage. There may still be warnings.
    pub fn is_clean(&self) -> bool {
        self.findings.iter().all(|finding| finding.severity() != Severity::Error)
    }
}

impl Survey {
    pub(super) fn path_of(&self, subject: &Subject, most: usize) -> Option<Vec<u8>> {
        match *subject {
            Subject::Node(node) => Some(self.short_path(node, most)),
            Subject::Slot(slot) => {
                Some(join(&self.short_path(self[slot].directory, most), &self[slot].name))
            }
            _ => None,
        }
    }

    pub fn to_report(&self) -> Report {
        // Thousands of findings in a very deep tree would be mostly paths.
        let most = if self.problems.len() > 1000 { 256 } else { 4096 };
        let finding = |problem: &Problem| Finding {
            flaw: problem.flaw.clone(),
            path: self.path_of(&problem.subject, most),
        };
        Report { findings: self.problems.iter().map(finding).collect() }
    }

    pub fn errors(&self) -> usize {
        self.problems
            .iter()
            .filter(|problem| problem.flaw.code.info().severity == Severity::Error)
            .count()
    }

    /// Refuses damage that writing could make worse.
    pub fn require_safe_to_write(&self) -> Result<()> {
        match self.problems.iter().find(|problem| !problem.flaw.code.is_safe_to_write_over()) {
            None => Ok(()),
            Some(first) => fail!(
                Damaged,
                "the image is damaged ({}, such as {}), and writing could make it worse; run fsck -r first",
                count(self.errors() as u64, "error"),
                first.flaw.code.info().name
            ),
        }
    }

    /// What readers cannot be given although it has no name to refuse it by.
    pub fn unnamed_losses(&self) -> impl Iterator<Item = Finding> + '_ {
        let is_loss = |problem: &&Problem| {
            matches!(problem.flaw.code, Code::Orphan | Code::TooDeep | Code::Overwhelmed)
                || problem.flaw.code == Code::JunkEntry
                    && matches!(problem.subject, Subject::Slot(slot) if self[slot].name.is_empty())
        };
        let finding = |problem: &Problem| Finding {
            flaw: problem.flaw.clone(),
            path: self.path_of(&problem.subject, 256),
        };
        self.problems.iter().filter(is_loss).map(finding)
    }

    /// Why a directory's entries may not all be there.
    pub fn incomplete(&self, volume: &Volume, directory: NodeIx) -> Option<String> {
        let (record, layout) = (&self[directory].record, &self[directory].layout);
        let lacks_slots = volume.codec.shape(record).capacity(layout.data.len()) < record.slots;
        let fault = layout
            .fault
            .as_ref()
            .filter(|_| lacks_slots || layout.has_fault(Code::ChainLong) || layout.data.is_empty());
        fault
            .map(|fault| fault.flaw.to_string())
            .or_else(|| Some(missing_data(volume, record, &layout.data)?.0.to_string()))
    }

    fn doubt_about(&self, volume: &Volume, node: NodeIx) -> Option<String> {
        let (record, layout) = (&self[node].record, &self[node].layout);
        if let Some(reason) = self.suspects.get(&node) {
            return Some(reason.clone());
        } else if record.is_dir() {
            return None;
        } else if let Some(target) = self.aliases.get(&node) {
            return target.is_none().then(|| Code::SymlinkAlias.info().meaning.into());
        }
        // A chain that runs on into another file has a bad last link, not a size that is too small.
        let runs_into_other =
            layout.fault.as_ref().and_then(|fault| fault.next).is_some_and(|next| {
                self.owned.contains(next.0) || self.marks.free.contains(next.0)
            });
        let fault = layout
            .fault
            .as_ref()
            .filter(|_| doubts_content(volume, record, layout) && !runs_into_other);
        fault
            .map(|fault| fault.flaw.to_string())
            .or_else(|| Some(missing_data(volume, record, &layout.data)?.0.to_string()))
    }

    pub fn verdicts(&self, volume: &Volume) -> Verdicts {
        let mut verdicts = Verdicts::default();
        if self.problems.is_empty() {
            return verdicts;
        }
        for node in self.node_indices() {
            let address = self[node].record.address;
            verdicts
                .withheld
                .extend(self.doubt_about(volume, node).map(|reason| (address, reason)));
            verdicts
                .targets
                .extend(self.aliases.get(&node).cloned().flatten().map(|target| (address, target)));
        }
        for Problem { flaw, subject } in &self.problems {
            match (subject, flaw.code) {
                (Subject::Node(node), Code::BadSymlink | Code::TooDeep) => {
                    verdicts.withheld.insert(self[*node].record.address, flaw.to_string());
                }
                (Subject::Slot(_), Code::SecondName) => {}
                (Subject::Slot(slot), Code::BadName) if is_component(&self[*slot].name) => {}
                (Subject::Slot(slot), code) => {
                    verdicts.rejected.insert(self[*slot].offset, flaw.to_string());
                    verdicts
                        .repeats
                        .extend((code == Code::RepeatedEntry).then_some(self[*slot].offset));
                }
                _ => {}
            }
        }
        verdicts
            .rejected
            .extend(self.doubted.iter().map(|(slot, reason)| (self[*slot].offset, reason.clone())));
        verdicts.partial = self.abandoned;
        verdicts
    }
}
