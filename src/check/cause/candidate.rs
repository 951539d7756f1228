//! A candidate: an edit that might undo the damage, and the findings that it should explain.

use std::ops::Range;

use crate::check::survey::{Problem, Subject, Survey};
use crate::finding::Code;
use crate::format::{Address, RunSet, Site};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Edit {
    pub offset: u64,
    pub bytes: Vec<u8>,
}

impl Edit {
    pub fn of(site: Site, value: u64) -> Self {
        let mut structure = vec![0; site.field.offset + site.field.len];
        site.field.set(&mut structure, value);
        Self { offset: site.offset(), bytes: structure.split_off(site.field.offset) }
    }
}

/// What identifies a finding from one survey to the next. Lost blocks have none, as their findings
/// merge and split; they are followed block by block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct FindingKey {
    pub code: Code,
    /// The node, or the directory of the slot.
    pub holder: Option<Address>,
    pub offset: u64,
}

impl FindingKey {
    pub fn of(survey: &Survey, Problem { flaw, subject }: &Problem) -> Option<Self> {
        let holder = match *subject {
            Subject::Blocks(_) => return None,
            Subject::Image => None,
            Subject::BrokenInode(address) => Some(address),
            Subject::Node(node) => Some(survey[node].record.address),
            Subject::Slot(slot) => Some(survey[survey[slot].directory].record.address),
        };
        // These findings give the offset of the first of several blocks, which an edit may change.
        let offset =
            if matches!(flaw.code, Code::CrossLink | Code::MarkedFree) { 0 } else { flaw.offset };
        Some(Self { code: flaw.code, holder, offset })
    }
}

/// How far a candidate can be trusted, the weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Confidence {
    /// The cause is shown, but not applied: its value is a weak guess, or the edit would discard
    /// data.
    Possible,
    /// The cause is applied, and its file is reported as doubtful.
    Likely,
    /// This is the only possible value, provided that the rest of the image is sound. So the cause
    /// is certain only if every other cause is too, and no error is left after all of them.
    ForcedIfAlone,
    /// The value follows from the format, whatever else is wrong.
    Forced,
}

/// A whole block that is blamed, with its description.
#[derive(Clone, Debug)]
pub(super) struct BlamedBlock {
    pub bytes: Range<u64>,
    /// Such as "the inode table".
    pub name: String,
    /// Such as "is all zeros".
    pub state: String,
    /// What it holds and should hold, in a word or two.
    pub found: &'static str,
    pub expected: &'static str,
}

#[derive(Clone, Debug)]
pub(super) struct Candidate {
    /// For a wrong field, the first edit is in that field, and any others are its consequences.
    pub edits: Vec<Edit>,
    pub block: Option<BlamedBlock>,
    /// What the edits would do, worded to follow "That would".
    pub effect: String,
    /// Points for other evidence than the findings that it explains, such as how well its blocks
    /// fit.
    pub evidence: i32,
    /// The highest confidence that it can get. Another candidate with a similar score lowers it.
    pub confidence: Confidence,
    /// The findings that it is expected to remove. This is used when there are too many candidates
    /// to try one by one.
    pub explains: Vec<FindingKey>,
    /// The lost blocks that it gives an owner, or frees.
    pub recovers: RunSet,
}

impl Candidate {
    pub fn new(edits: Vec<Edit>, effect: impl Into<String>, explains: Vec<FindingKey>) -> Self {
        Self {
            edits,
            block: None,
            effect: effect.into(),
            evidence: 0,
            confidence: Confidence::ForcedIfAlone,
            explains,
            recovers: RunSet::default(),
        }
    }

    /// Lowers its confidence to `most` if the condition holds.
    pub fn at_most(mut self, most: Confidence, condition: bool) -> Self {
        if condition {
            self.confidence = self.confidence.min(most);
        }
        self
    }
}
