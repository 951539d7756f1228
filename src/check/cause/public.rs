//! `Cause` and `Value`, as the public API gives them.

use std::fmt;

use super::candidate::Edit;
use crate::error::Result;
use crate::finding::Finding;
use crate::format::{DiskField, Shown};
use crate::text::escape;
use crate::volume::Volume;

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
    pub(crate) fn of(field: DiskField, bytes: &[u8]) -> Self {
        let own = DiskField { offset: 0, ..field };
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

/// One field, or one whole block, whose wrong content accounts for some findings. It displays as one line with every name escaped.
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
    pub(super) offset: u64,
    pub(super) length: u64,
    pub(super) found: Value,
    pub(super) expected: Value,
    pub(super) message: String,
    /// The start of the message: what is wrong, with nothing about findings or repair.
    pub(crate) claim: String,
    pub(super) findings: Vec<Finding>,
    pub(super) is_block: bool,
    pub(super) is_certain: bool,
    pub(super) is_applied: bool,
    /// The round of the search that found it. Its edits assume that those of earlier rounds were
    /// made.
    pub(crate) round: usize,
    pub(crate) edits: Vec<Edit>,
    /// What a repair says when it has made the edits.
    pub(crate) action: String,
}

impl Cause {
    /// Makes its edits, and says what was done.
    pub(in crate::check) fn apply(&self, volume: &mut Volume) -> Result<String> {
        for Edit { offset, bytes } in &self.edits {
            volume.transact(|volume| volume.store.write(*offset, bytes))?;
        }
        Ok(self.action.clone())
    }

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

    /// Whether the rest of the image forces the value. A repair puts such a value back.
    pub fn is_certain(&self) -> bool {
        self.is_certain
    }

    /// Whether a repair acts on it. It does if the cause is certain or clearly the likeliest, and in
    /// the second case names the file as [doubtful](crate::Repair::doubtful). It does not if another
    /// edit fits as well, if data would be given up, or if nothing tells what a block held.
    pub fn is_applied(&self) -> bool {
        self.is_applied
    }

    /// Whether it blames a whole block, as stale or overwritten. Its values are then a few words of text.
    pub fn is_block(&self) -> bool {
        self.is_block
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.message)
    }
}
