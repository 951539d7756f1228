//! `Report`: a survey's findings with their paths, as the public API gives them.

use super::cause::Cause;
use super::survey::{Problem, SlotIx, Subject, Survey};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::finding::{Code, Finding, Severity};
use crate::format::{Affected, OtherLayout};
use crate::text::{count, escape, join};

/// Everything that a check found.
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub(crate) findings: Vec<Finding>,
    pub(crate) causes: Vec<Cause>,
    pub(crate) other_layout: Option<String>,
    pub(crate) note: Option<String>,
}

impl Report {
    /// The errors and warnings.
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }

    /// The wrong fields and blocks that would account for findings, the likeliest first. There are none
    /// without an error, and damage of another kind has none.
    pub fn causes(&self) -> &[Cause] {
        &self.causes
    }

    /// Why the image probably has a layout that chalkfs does not know, if it does. The findings are then
    /// probably not damage, no cause is certain, and only a forced repair acts on them. Only xv6 has this.
    pub fn other_layout(&self) -> Option<&str> {
        self.other_layout.as_deref()
    }

    /// Why only a forced repair acts on the errors, though they count as damage: they follow a
    /// pattern, or some inodes have a type that chalkfs cannot read.
    pub fn note(&self) -> Option<&str> {
        self.note.as_deref()
    }

    /// Whether a repair changes nothing unless it is forced.
    pub(crate) fn needs_force(&self) -> bool {
        self.other_layout.is_some() || self.note.is_some()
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

    /// The path of an entry, for use inside a message.
    pub(super) fn slot_label(&self, slot: SlotIx) -> String {
        escape(&self.path_of(&Subject::Slot(slot), 256).unwrap_or_default()).into_owned()
    }

    /// Thousands of findings in a very deep tree would be mostly paths.
    pub(super) fn longest_path(&self) -> usize {
        if self.problems.len() > 1000 { 256 } else { 4096 }
    }

    /// The findings alone.
    pub fn to_report(&self) -> Report {
        let most = self.longest_path();
        Report {
            findings: self.problems.iter().map(|problem| self.finding(problem, most)).collect(),
            causes: Vec::new(),
            other_layout: self.other_layout.as_ref().map(|other| other.to_error().message().into()),
            note: self.note(),
        }
    }

    /// Names the opaque inodes, if there are any.
    pub(super) fn describe_opaque(&self) -> Option<String> {
        let first = self.opaque.iter().find_map(|address| self.by_address.get(address))?;
        let which = match self.opaque.len() as u64 - 1 {
            0 => format!("{} has", self.label(*first)),
            more => format!("{} and {} have", self.label(*first), count(more, "other inode")),
        };
        Some(format!("{which} a type that chalkfs cannot read"))
    }

    fn note(&self) -> Option<String> {
        if self.other_layout.is_some() {
            return None;
        }
        let doubt = match &self.pattern {
            Some(pattern) => {
                format!("{}. A driver's bug does that, but so does a changed layout", pattern.what)
            }
            None => format!(
                "{}. That may be a kind of file that the driver has added",
                self.describe_opaque()?
            ),
        };
        Some(format!("{doubt}, which a repair would ruin; so -r needs --force"))
    }

    /// Whether the image has bytes that we do not understand, and that could explain any finding.
    pub(super) fn has_unread_bytes(&self) -> bool {
        self.other_layout.is_some() || !self.opaque.is_empty()
    }

    fn hint(&self, Problem { flaw, .. }: &Problem) -> Option<&'static str> {
        match flaw.code {
            Code::Leak if !self.opaque.is_empty() => {
                Some("An inode of the type that chalkfs cannot read may be the owner")
            }
            Code::BadType if !self.opaque.is_empty() => None,
            _ if self.opaque.is_empty() && self.other_layout.is_some() => None,
            code => self.hints.iter().find(|(known, _)| *known == code).map(|(_, hint)| *hint),
        }
    }

    pub(super) fn finding(&self, problem: &Problem, longest_path: usize) -> Finding {
        let path = self.path_of(&problem.subject, longest_path);
        Finding { flaw: problem.flaw.clone(), path, hint: self.hint(problem) }
    }

    pub fn errors(&self) -> usize {
        self.problems.iter().filter(|problem| problem.is_error()).count()
    }

    /// Refuses damage that writing could make worse.
    pub fn require_safe_to_write(&self) -> Result<()> {
        let is_harmless = |problem: &Problem| {
            problem.flaw.code == Code::BadType || problem.flaw.code.is_safe_to_write_over()
        };
        let other = self.other_layout.as_ref();
        if let Some(opaque) = self.describe_opaque()
            && self.problems.iter().all(is_harmless)
            && other.is_none_or(|other| other.affected == Affected::Nothing)
        {
            let error = other.map_or(Error::new(ErrorKind::Damaged, opaque), OtherLayout::to_error);
            return Err(error.and("replacing or removing such a file could ruin the image; to add other files, give --no-check"));
        } else if let Some(other) = other {
            return Err(other.to_error().and("writing could ruin it"));
        }
        let advice = if self.note().is_some() {
            "run chalkfs fsck for the list"
        } else {
            "run chalkfs fsck -r first"
        };
        match self.problems.iter().find(|problem| !problem.flaw.code.is_safe_to_write_over()) {
            None => Ok(()),
            Some(first) => fail!(
                Damaged,
                "the image is damaged ({}, such as {}), and writing could make it worse; {advice}",
                count(self.errors() as u64, "error"),
                first.flaw.code.info().name
            ),
        }
    }
}
