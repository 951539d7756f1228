//! Turns the chosen candidates into `Cause`s: writes each one's message, and decides whether it is
//! certain.

use foldhash::HashMap;

use super::candidate::{BlamedBlock, Confidence, FindingKey};
use super::context::CauseContext;
use super::public::{Cause, Value};
use super::score::{Choice, Scored};
use crate::check::survey::{Subject, Survey};
use crate::error::Result;
use crate::finding::Finding;
use crate::format::{DiskField, Run, Shown};

/// A cause whose certainty is not known until the search has ended.
pub(super) struct Draft {
    cause: Cause,
    wording: CauseWords,
    confidence: Confidence,
    rivals: usize,
}

/// The parts of a cause's message.
struct CauseWords {
    /// What is wrong, and where.
    wrong: String,
    /// For a field: what follows "should".
    right: Option<String>,
    /// The sentences after that.
    effects: String,
}

pub(super) struct Describer<'a> {
    survey: &'a Survey,
    problems: HashMap<FindingKey, usize>,
    /// Each run of leaked blocks with its finding, in block order.
    leaks: Vec<(Run, usize)>,
}

impl<'a> Describer<'a> {
    pub fn new(survey: &'a Survey) -> Self {
        let mut describer = Self { survey, problems: HashMap::default(), leaks: Vec::new() };
        for (index, problem) in survey.problems.iter().enumerate() {
            describer.problems.extend(FindingKey::of(survey, problem).map(|key| (key, index)));
            if let Subject::Blocks(blocks) = &problem.subject {
                describer.leaks.extend(blocks.runs().map(|run| (run, index)));
            }
        }
        describer.leaks.sort_by_key(|(run, _)| run.start);
        describer
    }

    /// `most` limits the confidence.
    pub fn describe(
        &self,
        context: &CauseContext,
        choice: &Choice,
        round: usize,
        most: Confidence,
    ) -> Result<Vec<Draft>> {
        let draft = |scored: &Scored| {
            let findings = self.findings(scored);
            let (cause, wording) = match &scored.candidate.block {
                Some(block) => self.of_block(block, scored, findings),
                None => self.of_field(context, scored, findings)?,
            };
            let (confidence, rivals) = (choice.confidence.min(most), choice.candidates.len() - 1);
            Ok(Draft { cause: Cause { round, ..cause }, wording, confidence, rivals })
        };
        choice.candidates.iter().map(draft).collect()
    }

    fn findings(&self, scored: &Scored) -> Vec<Finding> {
        let mut explained: Vec<usize> =
            scored.vanished.iter().filter_map(|key| self.problems.get(key).copied()).collect();
        for run in scored.recovers.runs() {
            let later =
                &self.leaks[self.leaks.partition_point(|(leak, _)| leak.end <= run.start)..];
            explained.extend(
                later.iter().take_while(|(leak, _)| leak.start < run.end).map(|(_, index)| *index),
            );
        }
        explained.sort_unstable();
        explained.dedup();
        let longest = self.survey.longest_path();
        let finding = |index: usize| self.survey.finding(&self.survey.problems[index], longest);
        explained.into_iter().map(finding).collect()
    }

    fn explains(&self, findings: usize) -> String {
        match findings {
            0 => "shows only after the other causes are fixed".into(),
            1 if self.survey.problems.len() == 1 => "explains the finding".into(),
            1 => "explains 1 finding".into(),
            2 if self.survey.problems.len() == 2 => "explains both findings".into(),
            number => format!("explains {number} findings"),
        }
    }

    fn of_block(
        &self,
        block: &BlamedBlock,
        scored: &Scored,
        findings: Vec<Finding>,
    ) -> (Cause, CauseWords) {
        let BlamedBlock { bytes, name, state, found, expected } = block;
        let place = format!("{name} ({:#x}-{:#x})", bytes.start, bytes.end - 1);
        let (edits, effect) = (scored.candidate.edits.clone(), &scored.candidate.effect);
        let remedy =
            if edits.is_empty() { String::new() } else { format!(" A repair would {effect}.") };
        let effects = format!("This {}.{remedy}", self.explains(findings.len()));
        let wording = CauseWords { wrong: format!("{place} {state}"), right: None, effects };
        let cause = Cause {
            offset: bytes.start,
            length: bytes.end - bytes.start,
            found: Value::Text((*found).into()),
            expected: Value::Text((*expected).into()),
            message: String::new(),
            claim: String::new(),
            findings,
            is_block: true,
            is_certain: false,
            is_applied: false,
            round: 0,
            edits,
            action: format!("rewrote {place}, to {effect}"),
        };
        (cause, wording)
    }

    fn of_field(
        &self,
        context: &CauseContext,
        scored: &Scored,
        findings: Vec<Finding>,
    ) -> Result<(Cause, CauseWords)> {
        let edits = scored.candidate.edits.clone();
        let spot = context.locator.locate(edits[0].offset)?;
        let (bytes, field) = match spot.field() {
            Some(field) => (spot.bytes.clone(), field),
            // It lies in a block that the walk did not reach.
            None => {
                let len = edits[0].bytes.len();
                let field = DiskField::le("", 0, len).shown(if len > 8 {
                    Shown::Hex
                } else {
                    Shown::Signed
                });
                (edits[0].offset..edits[0].offset + len as u64, field)
            }
        };
        let old = context.bytes_after(&[], bytes.clone())?;
        let new = context.bytes_after(&edits, bytes.clone())?;
        let (title, offset, effect) = (spot.title(), bytes.start, &scored.candidate.effect);
        let [was, right] = [&old, &new].map(|bytes| field.show_named(bytes));
        // If no other value would be right, the remedy is to clear the whole entry.
        let remedy = if old == new {
            "be cleared, with all of its entry".into()
        } else {
            format!("be {right}")
        };
        let wording = CauseWords {
            wrong: format!("{title} (at {offset:#x}) is {was}"),
            right: Some(remedy),
            effects: format!("That would {effect}. This {}.", self.explains(findings.len())),
        };
        let cause = Cause {
            offset,
            length: bytes.end - offset,
            found: Value::of(field, &old),
            expected: Value::of(field, &new),
            message: String::new(),
            claim: String::new(),
            findings,
            is_block: false,
            is_certain: false,
            is_applied: false,
            round: 0,
            edits,
            action: format!("set {title} (at {offset:#x}) from {was} to {right}"),
        };
        Ok((cause, wording))
    }
}

/// Settles each cause's certainty, and puts the likeliest first.
pub(super) fn finish(mut drafts: Vec<Draft>, is_all_explained: bool) -> Vec<Cause> {
    // A block that no repair can rebuild is found again in each round.
    let mut seen = foldhash::HashSet::default();
    drafts.retain(|Draft { cause, .. }| {
        !cause.is_block || !cause.edits.is_empty() || seen.insert(cause.offset)
    });
    let has_guess = drafts.iter().any(|draft| draft.confidence == Confidence::Likely);
    let least_certain =
        if is_all_explained && !has_guess { Confidence::ForcedIfAlone } else { Confidence::Forced };
    drafts.sort_by_key(|Draft { cause, confidence, .. }| match *confidence {
        Confidence::Possible => 3,
        _ if cause.is_block => 0,
        Confidence::Likely => 2,
        _ => 1,
    });
    let settle = |Draft { mut cause, wording, confidence, rivals }| {
        cause.is_certain = confidence >= least_certain;
        cause.is_applied = confidence >= Confidence::Likely && !cause.edits.is_empty();
        let (should, caveat) = match rivals {
            _ if cause.is_certain => ("should", ""),
            _ if confidence >= Confidence::Likely => {
                ("should probably", " It is likely, but not certain.")
            }
            0 => ("should perhaps", " It is not certain, so repair does not rely on it."),
            1 => {
                ("should perhaps", " Another cause fits equally well, so repair relies on neither.")
            }
            _ => (
                "should perhaps",
                " Other causes fit equally well, so repair relies on none of them.",
            ),
        };
        let CauseWords { wrong, right, effects } = wording;
        let right = right.map(|right| format!(", but {should} {right}")).unwrap_or_default();
        cause.claim = format!("{wrong}{right}");
        cause.message = format!("{}. {effects}{caveat}", cause.claim);
        cause
    };
    drafts.into_iter().map(settle).collect()
}
