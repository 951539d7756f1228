//! Putting the chosen candidates into words, in terms of the first survey's findings.

use foldhash::HashMap;

use super::candidate::{BlamedBlock, Confidence, FindingKey};
use super::choice::{Choice, Scored};
use super::context::CauseContext;
use super::public::{Cause, Value};
use crate::check::survey::{Subject, Survey};
use crate::error::Result;
use crate::finding::Finding;
use crate::format::{Field, Run, Shown};

/// A cause whose certainty waits for the end of the search.
pub(super) struct Draft {
    cause: Cause,
    confidence: Confidence,
    rivals: usize,
}

pub(super) struct Describer<'a> {
    survey: &'a Survey,
    problems: HashMap<FindingKey, usize>,
    /// In the order of their blocks.
    leaks: Vec<(Run, usize)>,
}

impl<'a> Describer<'a> {
    pub fn new(survey: &'a Survey) -> Self {
        let mut describer = Self { survey, problems: HashMap::default(), leaks: Vec::new() };
        for (index, problem) in survey.problems.iter().enumerate() {
            describer.problems.extend(FindingKey::of(survey, problem).map(|key| (key, index)));
            if let Subject::Blocks(run) = &problem.subject {
                describer.leaks.push((run.clone(), index));
            }
        }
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
            let cause = match &scored.candidate.block {
                Some(block) => self.of_block(block, scored, findings),
                None => self.of_field(context, scored, findings)?,
            };
            let (confidence, rivals) = (choice.confidence.min(most), choice.candidates.len() - 1);
            Ok(Draft { cause: Cause { round, ..cause }, confidence, rivals })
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
            0 => "shows once the other causes are mended".into(),
            1 if self.survey.problems.len() == 1 => "explains the finding".into(),
            1 => "explains 1 finding".into(),
            2 if self.survey.problems.len() == 2 => "explains both findings".into(),
            number => format!("explains {number} findings"),
        }
    }

    fn of_block(&self, block: &BlamedBlock, scored: &Scored, findings: Vec<Finding>) -> Cause {
        let BlamedBlock { bytes, name, state, found, expected } = block;
        let place = format!("{name} ({:#x}-{:#x})", bytes.start, bytes.end - 1);
        let (edits, effect) = (scored.candidate.edits.clone(), &scored.candidate.effect);
        let remedy =
            if edits.is_empty() { String::new() } else { format!("; a repair would {effect}") };
        Cause {
            offset: bytes.start,
            length: bytes.end - bytes.start,
            found: Value::Text((*found).into()),
            expected: Value::Text((*expected).into()),
            message: format!("{place} {state}, which {}{remedy}", self.explains(findings.len())),
            findings,
            is_block: true,
            is_certain: false,
            is_applied: false,
            round: 0,
            edits,
            action: format!("rewrote {place}, to {effect}"),
        }
    }

    fn of_field(
        &self,
        context: &CauseContext,
        scored: &Scored,
        findings: Vec<Finding>,
    ) -> Result<Cause> {
        let edits = scored.candidate.edits.clone();
        let spot = context.locator.locate(edits[0].offset)?;
        let (bytes, field) = match spot.field() {
            Some(field) => (spot.bytes.clone(), field),
            // It lies in a block that the walk did not reach.
            None => {
                let len = edits[0].bytes.len();
                let field =
                    Field::le("", 0, len).shown(if len > 8 { Shown::Hex } else { Shown::Signed });
                (edits[0].offset..edits[0].offset + len as u64, field)
            }
        };
        let old = context.bytes_after(&[], bytes.clone())?;
        let new = context.bytes_after(&edits, bytes.clone())?;
        let (title, offset, effect) = (spot.title(), bytes.start, &scored.candidate.effect);
        let [was, right] = [&old, &new].map(|bytes| field.show(bytes));
        // Where no value would do, the whole entry has to go.
        let remedy = if old == new { "clearing its slot" } else { &right };
        let explains = self.explains(findings.len());
        Ok(Cause {
            offset,
            length: bytes.end - offset,
            found: Value::of(field, &old),
            expected: Value::of(field, &new),
            message: format!(
                "{title} ({offset:#x}) is {was}; {remedy} would {effect}, and {explains}"
            ),
            findings,
            is_block: false,
            is_certain: false,
            is_applied: false,
            round: 0,
            edits,
            action: format!("set {title} ({offset:#x}) from {was} to {right}"),
        })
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
    let settle = |Draft { mut cause, confidence, rivals }| {
        cause.is_certain = confidence >= least_certain;
        cause.is_applied = confidence >= Confidence::Likely && !cause.edits.is_empty();
        cause.message += match rivals {
            _ if cause.is_certain => "",
            _ if confidence >= Confidence::Likely => "; this is likely, but not certain",
            0 => "; this is not certain, so repair does not rely on it",
            1 => "; another edit fits equally, so repair chooses neither",
            _ => "; other edits fit equally, so repair chooses none",
        };
        cause
    };
    drafts.into_iter().map(settle).collect()
}
