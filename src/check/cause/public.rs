//! A cause, for people and scripts.

use std::fmt;

use foldhash::HashMap;

use super::choice::{Cure, Verdict};
use super::proposal::{Edit, Symptom};
use super::scene::Scene;
use crate::check::survey::{Subject, Survey};
use crate::error::Result;
use crate::finding::Finding;
use crate::format::{Field, Run, Shown};
use crate::text::escape;

/// What a field holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Value {
    /// Signed or not, as the format has it.
    Number(i128),
    /// A name or a magic, escaped.
    Text(String),
}

impl Value {
    pub(crate) fn of(field: Field, bytes: &[u8]) -> Self {
        let own = Field { offset: 0, ..field };
        match field.shown {
            Shown::Text => Self::Text(escape(own.get_text(bytes)).into_owned()),
            _ if field.len > 8 => Self::Text(field.show(bytes)),
            Shown::Signed => Self::Number(own.signed(own.get(bytes)).into()),
            _ => Self::Number(own.get(bytes).into()),
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(out),
            Self::Text(text) => text.fmt(out),
        }
    }
}

/// One field whose wrong value accounts for some findings. It displays as one line with every name escaped.
///
/// ```
/// # use std::os::unix::fs::FileExt;
/// # let scratch = tempfile::tempdir()?;
/// # let path = scratch.path().join("disk.img");
/// chalkfs::Image::create(&path, "sfs".parse()?)?.write("/log", [7; 1400])?;
/// std::fs::File::options().write(true).open(&path)?.write_all_at(&[9, 0], 0x1010)?;
///
/// let report = chalkfs::Image::open(&path)?.check()?;
/// let cause = &report.causes()[0];
/// assert_eq!((cause.offset(), cause.expected()), (0x1010, &chalkfs::Value::Number(1)));
/// assert!(cause.is_certain() && cause.findings() == report.findings());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cause {
    offset: u64,
    length: u64,
    found: Value,
    expected: Value,
    message: String,
    findings: Vec<Finding>,
    is_certain: bool,
    /// Its edits rest on those of the earlier rounds of the search.
    pub(crate) round: usize,
    pub(crate) edits: Vec<Edit>,
    /// What a repair says when it has made the edits.
    pub(crate) action: String,
}

impl Cause {
    /// The field's first byte in the image.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The field's bytes.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// What the field holds.
    pub fn found(&self) -> &Value {
        &self.found
    }

    /// What it would hold without the fault.
    pub fn expected(&self) -> &Value {
        &self.expected
    }

    /// The field, both values and what the right one would do, in words.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The findings that it accounts for. One about lost blocks may have several causes.
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }

    /// Whether a repair puts the value back. It does not if another edit fits as well, if the value
    /// is only the likeliest, or if data would be given up.
    pub fn is_certain(&self) -> bool {
        self.is_certain
    }

    pub(crate) fn is_applied(&self) -> bool {
        self.is_certain
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.message)
    }
}

/// Words a cure from any round in terms of the first survey's findings.
pub(super) struct Teller<'a> {
    survey: &'a Survey,
    problems: HashMap<Symptom, usize>,
    /// In the order of their blocks.
    leaks: Vec<(Run, usize)>,
}

impl<'a> Teller<'a> {
    pub fn new(survey: &'a Survey) -> Self {
        let mut teller = Self { survey, problems: HashMap::default(), leaks: Vec::new() };
        for (index, problem) in survey.problems.iter().enumerate() {
            teller.problems.extend(Symptom::of(survey, problem).map(|symptom| (symptom, index)));
            if let Subject::Blocks(run) = &problem.subject {
                teller.leaks.push((run.clone(), index));
            }
        }
        teller
    }

    fn findings(&self, cure: &Cure) -> Vec<Finding> {
        let mut explained: Vec<usize> = cure
            .vanished
            .iter()
            .filter_map(|symptom| self.problems.get(symptom).copied())
            .collect();
        for run in cure.claims.runs() {
            let later =
                &self.leaks[self.leaks.partition_point(|(leak, _)| leak.end <= run.start)..];
            explained.extend(
                later.iter().take_while(|(leak, _)| leak.start < run.end).map(|(_, index)| *index),
            );
        }
        explained.sort_unstable();
        explained.dedup();
        let longest = self.survey.longest_path();
        explained
            .into_iter()
            .map(|index| self.survey.finding(&self.survey.problems[index], longest))
            .collect()
    }

    pub fn tell(&self, scene: &Scene, verdict: &Verdict) -> Result<Vec<Cause>> {
        let doubt = match verdict.cures.len() {
            _ if verdict.is_certain => String::new(),
            1 => "; this is not certain, so repair does not rely on it".into(),
            2 => "; another edit fits equally, so repair chooses neither".into(),
            _ => "; other edits fit equally, so repair chooses none".into(),
        };
        verdict.cures.iter().map(|cure| self.cause(scene, cure, &doubt)).collect()
    }

    fn cause(&self, scene: &Scene, cure: &Cure, doubt: &str) -> Result<Cause> {
        let edits = cure.proposal.edits.clone();
        let spot = scene.anatomy.locate(edits[0].offset)?;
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
        let [old, new] =
            [scene.bytes_after(&[], bytes.clone())?, scene.bytes_after(&edits, bytes.clone())?];
        let findings = self.findings(cure);
        let explains = match findings.len() {
            0 => "shows once the other causes are mended".into(),
            1 if self.survey.problems.len() == 1 => "explains the finding".into(),
            1 => "explains 1 finding".into(),
            2 if self.survey.problems.len() == 2 => "explains both findings".into(),
            number => format!("explains {number} findings"),
        };
        let (title, offset, effect) = (spot.title(), bytes.start, &cure.proposal.effect);
        let [was, right] = [&old, &new].map(|bytes| field.show(bytes));
        // Where no value would do, the whole entry has to go.
        let cure_by = if old == new { "clearing its slot" } else { &right };
        Ok(Cause {
            offset,
            length: bytes.end - offset,
            found: Value::of(field, &old),
            expected: Value::of(field, &new),
            message: format!(
                "{title} ({offset:#x}) is {was}; {cure_by} would {effect}, and {explains}{doubt}"
            ),
            findings,
            is_certain: doubt.is_empty(),
            round: 0,
            edits,
            action: format!("set {title} ({offset:#x}) from {was} to {right}"),
        })
    }
}
