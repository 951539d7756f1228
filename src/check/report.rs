//! `Report`: a survey's findings with their paths, as the public API gives them.

use super::cause::Cause;
use super::survey::{Problem, Subject, Survey};
use crate::error::{Result, fail};
use crate::finding::{Finding, Severity};
use crate::text::{count, join};

/// Everything that a check found.
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub(crate) findings: Vec<Finding>,
    pub(crate) causes: Vec<Cause>,
    pub(crate) other_layout: Option<String>,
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
    /// probably not damage, they have no causes, and only a forced repair acts on them.
    pub fn other_layout(&self) -> Option<&str> {
        self.other_layout.as_deref()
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
        }
    }

    pub(super) fn finding(&self, problem: &Problem, longest_path: usize) -> Finding {
        Finding { flaw: problem.flaw.clone(), path: self.path_of(&problem.subject, longest_path) }
    }

    pub fn errors(&self) -> usize {
        self.problems
            .iter()
            .filter(|problem| problem.flaw.code.info().severity == Severity::Error)
            .count()
    }

    /// Refuses damage that writing could make worse.
    pub fn require_safe_to_write(&self) -> Result<()> {
        if let Some(other) = &self.other_layout {
            return Err(other.to_error().and("writing could ruin it"));
        }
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
}
