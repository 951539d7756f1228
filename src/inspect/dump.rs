//! An image's bytes, field by field, with the runs of blanks and of file data folded.

use std::ops::{Bound, Range, RangeBounds};

use super::inspector::Inspector;
use crate::check::{Cause, ImagePart, Locator, NodeIx, PartKind, Value};
use crate::device::{CHUNK, Extent, is_blank};
use crate::error::{Result, fail};
use crate::finding::Finding;

/// A longer run that is no field keeps only its first bytes.
const LONGEST_SHOWN: u64 = 64;
const FIRST_BYTES: usize = 16;

/// No structure of any format is longer, so after so many equal bytes one has started.
const LONGEST_STRUCTURE: u64 = 512;

/// What a [`Piece`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum PieceKind {
    /// One field.
    Field,
    /// Content of one file.
    Data,
    /// Zeros, or slots and table entries that are marked unused.
    Blank,
    /// Other bytes that mean nothing: padding, slack, or what a block without an owner holds.
    Unused,
}

impl PieceKind {
    /// As `lsimg --dump --json` gives it: `field`, `data`, `blank` or `unused`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Field => "field",
            Self::Data => "data",
            Self::Blank => "blank",
            Self::Unused => "unused",
        }
    }
}

/// One row of [`Inspector::dump`].
#[derive(Clone, Debug)]
pub struct Piece {
    range: Range<u64>,
    kind: PieceKind,
    name: String,
    value: Option<(Value, String)>,
    bytes: Vec<u8>,
    findings: Vec<Finding>,
    causes: Vec<Cause>,
}

impl Piece {
    /// Where it lies in the image.
    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// What it is.
    pub fn kind(&self) -> PieceKind {
        self.kind
    }

    /// What the format calls it, with what it lies in.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The value of a field.
    pub fn value(&self) -> Option<&Value> {
        self.value.as_ref().map(|(value, _)| value)
    }

    /// That value and its meaning, in words.
    pub fn meaning(&self) -> Option<&str> {
        self.value.as_ref().map(|(_, meaning)| meaning.as_str())
    }

    /// Its bytes or, if it is folded, the first few.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Whether [`Self::bytes`] leaves some out.
    pub fn is_folded(&self) -> bool {
        (self.bytes.len() as u64) < self.range.end - self.range.start
    }

    /// The findings that point into it.
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }

    /// The causes that blame it.
    pub fn causes(&self) -> &[Cause] {
        &self.causes
    }
}

struct Dump<'a> {
    image: &'a Inspector,
    locator: Locator<'a>,
    left: Range<u64>,
    /// Both have the highest offset first.
    findings: Vec<Finding>,
    causes: Vec<Cause>,
}

/// What lets neighbouring spots fold into one piece.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fold {
    Never,
    Blank,
    Data(NodeIx),
    Unowned,
}

impl Inspector {
    /// Goes through some of the image's bytes, or with `..` through all. A field at either end is
    /// given whole.
    ///
    /// ```
    /// use chalkfs::inspect::{Inspector, PieceKind};
    /// # let scratch = tempfile::tempdir()?;
    /// # let path = scratch.path().join("disk.img");
    /// chalkfs::Image::create(&path, "sfs".parse()?)?.write("/motd", [7; 600])?;
    /// let image = Inspector::open(&path)?;
    /// let pieces = image.dump(0x1010..)?.collect::<Result<Vec<_>, _>>()?;
    /// assert_eq!(pieces[0].name(), "block table entry 0");
    /// assert_eq!((pieces[3].kind(), pieces[3].range()), (PieceKind::Data, 36880..37480));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn dump<R: RangeBounds<u64>>(
        &self,
        bytes: R,
    ) -> Result<impl Iterator<Item = Result<Piece>> + use<'_, R>> {
        let len = self.volume.store.len();
        let start = match bytes.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(start) => start.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match bytes.end_bound() {
            Bound::Included(last) => last.saturating_add(1),
            Bound::Excluded(end) => *end,
            Bound::Unbounded => len,
        };
        if start >= len {
            fail!(
                InvalidInput,
                "offset {start:#x} is past the end of the image, which has {len} bytes ({len:#x})"
            );
        }
        let report = self.report();
        let (mut findings, mut causes) = (report.findings, report.causes);
        findings.sort_by_key(Finding::offset);
        findings.reverse();
        causes.sort_by_key(Cause::offset);
        causes.reverse();
        Ok(Dump {
            image: self,
            locator: self.locator()?,
            left: start..end.min(len),
            findings,
            causes,
        })
    }
}

/// Takes the items before the end of `range` off the end of a list, and returns those inside it.
fn take_within<T>(items: &mut Vec<T>, range: &Range<u64>, offset: fn(&T) -> u64) -> Vec<T> {
    let mut taken = items.split_off(items.partition_point(|item| offset(item) >= range.end));
    taken.retain(|item| offset(item) >= range.start);
    taken.reverse();
    taken
}

impl Dump<'_> {
    /// The offset of the next finding or cause from `offset` on.
    fn next_mark(&self, offset: u64) -> u64 {
        let finding = self.findings
            [..self.findings.partition_point(|finding| finding.offset() >= offset)]
            .last();
        let cause =
            self.causes[..self.causes.partition_point(|cause| cause.offset() >= offset)].last();
        finding
            .map(Finding::offset)
            .into_iter()
            .chain(cause.map(Cause::offset))
            .min()
            .unwrap_or(u64::MAX)
    }

    fn spot_at(&self, offset: u64) -> Result<(ImagePart, Fold)> {
        let mut spot = self.locator.locate(offset)?;
        if spot.field().is_none() {
            spot.bytes = offset..spot.bytes.end.min(self.left.end);
        }
        let store = &self.image.volume.store;
        let extent = Extent { offset: spot.bytes.start, len: spot.bytes.end - spot.bytes.start };
        let is_blank = || {
            if extent.len <= LONGEST_STRUCTURE {
                store.bytes(extent.offset, extent.len as usize).map(|bytes| is_blank(&bytes))
            } else {
                store.is_blank(extent)
            }
        };
        let fold = match spot.part {
            PartKind::Content(node, _) => Fold::Data(node),
            PartKind::Field(_) | PartKind::Marks
                if self.next_mark(spot.bytes.start) < spot.bytes.end =>
            {
                Fold::Never
            }
            PartKind::Field(_) | PartKind::Marks
                if spot.is_unused || (spot.is_vacant || spot.is_repeat) && is_blank()? =>
            {
                Fold::Blank
            }
            PartKind::Field(_) | PartKind::Marks => Fold::Never,
            PartKind::Unused if is_blank()? => Fold::Blank,
            PartKind::Unused if spot.is_vacant => Fold::Unowned,
            PartKind::Unused => Fold::Never,
        };
        Ok((spot, fold))
    }

    /// How far the bytes from `start` on are all zeros or all ones, short of a structure's length.
    fn skip_filler(&self, start: u64, limit: u64) -> Result<u64> {
        let store = &self.image.volume.store;
        let [filler] = store.array(start)?;
        let mut end = start;
        let mut step = 2 * LONGEST_STRUCTURE;
        while end < limit && (filler == 0 || filler == 0xff) {
            let mut bytes = vec![0; (limit - end).min(step) as usize];
            store.read_once(end, &mut bytes)?;
            let same = bytes.iter().take_while(|byte| **byte == filler).count();
            end += same as u64;
            step = (2 * step).min(CHUNK as u64);
            if same < bytes.len() {
                break;
            }
        }
        Ok(end.saturating_sub(LONGEST_STRUCTURE).max(start))
    }

    /// Where the run that starts with `first` ends. It stays in one region, and stops at any finding.
    fn end_of_run(&self, first: &ImagePart, fold: Fold) -> Result<u64> {
        let limit = self
            .locator
            .region_at(first.bytes.start)
            .0
            .end
            .min(self.left.end)
            .min(self.next_mark(first.bytes.end));
        let mut end = first.bytes.end;
        let mut may_skip_from = end;
        while fold != Fold::Never && end < limit {
            let (spot, next) = self.spot_at(end)?;
            if next != fold
                || spot.bytes.end > limit
                || fold == Fold::Unowned && spot.name != first.name
            {
                break;
            }
            end = spot.bytes.end;
            if fold == Fold::Blank && end >= may_skip_from && end < limit {
                let skipped = self.skip_filler(end, limit)?;
                if skipped > end && self.spot_at(end)?.1 == Fold::Blank {
                    end = self.locator.locate(skipped)?.bytes.start.max(end);
                }
                may_skip_from = end + LONGEST_STRUCTURE;
            }
        }
        Ok(end)
    }

    fn piece(&mut self) -> Result<Piece> {
        let (spot, fold) = self.spot_at(self.left.start)?;
        let range = spot.bytes.start..self.end_of_run(&spot, fold)?;
        self.left.start = range.end.max(self.left.start + 1);
        let field = if fold == Fold::Never { spot.field() } else { None };
        let len = range.end - range.start;
        let is_short = field.is_some()
            || len <= if fold == Fold::Blank { FIRST_BYTES as u64 } else { LONGEST_SHOWN };
        let bytes = self
            .image
            .volume
            .store
            .bytes(range.start, if is_short { len as usize } else { FIRST_BYTES })?;
        let (kind, name) = match (fold, spot.part) {
            (Fold::Blank, _) => (
                PieceKind::Blank,
                spot.within.first().map_or("blank".into(), |region| format!("{region}: blank")),
            ),
            (_, PartKind::Content(_, first)) => {
                let skipped = range.start - self.locator.locate(range.start)?.bytes.start;
                (PieceKind::Data, format!("{}, from its byte {}", spot.title(), first + skipped))
            }
            (_, PartKind::Unused) => (PieceKind::Unused, spot.title()),
            _ => (PieceKind::Field, spot.title()),
        };
        let meaning = |field: crate::format::DiskField| {
            [vec![field.show_named(&bytes)], spot.remarks.clone()].concat().join(", ")
        };
        // An image that is cut short has findings at its very end.
        let marked = range.start..if range.end >= self.image.volume.store.len() {
            u64::MAX
        } else {
            range.end
        };
        Ok(Piece {
            value: field.map(|field| (Value::of(field, &bytes), meaning(field))),
            findings: take_within(&mut self.findings, &marked, Finding::offset),
            causes: take_within(&mut self.causes, &marked, Cause::offset),
            range,
            kind,
            name,
            bytes,
        })
    }
}

impl Iterator for Dump<'_> {
    type Item = Result<Piece>;

    fn next(&mut self) -> Option<Result<Piece>> {
        let piece = (!self.left.is_empty()).then(|| self.piece())?;
        if piece.is_err() {
            self.left = 0..0;
        }
        Some(piece)
    }
}
