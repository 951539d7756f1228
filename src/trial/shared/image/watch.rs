//! Following an image through one run.

use std::path::{Path, PathBuf};

use super::contents::{check_content, content_of, inspect};
use super::oracle::{ImageSpace, ImageWatch, Placement};
use super::placement::{Need, Placer};
use crate::error::{AtHost, ErrorKind, Result};
use crate::finding::{Code, Finding, Flaw, Severity};
use crate::format::Format;
use crate::image::{Image, OpenOptions};
use crate::inspect::Inspector;
use crate::text::count;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::host::snapshot::Snapshot;
use crate::trial::shared::model::symptom::{Discrepancy, Symptom};
use crate::trial::shared::model::{Body, Model};

/// With fewer blocks than this to spare, a refusal is allowed. Every driver may keep a block back.
const SPARE_BLOCKS: u64 = 1;
/// Where the student designs the record of free space, it may take up to this many blocks.
const SPARE_BLOCKS_IF_CHOSEN: u64 = 24;
/// Where the record of free space cannot be read, only this much is sure to be there.
const FEWEST_BLOCKS: u64 = 200;

const XV6_SYMLINK_TYPE: &str = "type 4";

/// What a check can be sure of in a kernel's image. A driver's has no such bounds.
#[derive(Clone, Debug, Default)]
pub struct Scope {
    /// The image had these before the first call.
    pub old_findings: Vec<Finding>,
    /// How a larger file is stored is not known.
    pub largest_file: Option<u64>,
    /// Nor is how a symlink is stored.
    pub lacks_symlinks: bool,
    /// No file is open at a check, so an inode without a name is a leak, and no mere warning.
    pub counts_unlinked: bool,
}

/// A symlink that keeps its target in the inode has a bad type to fsck. Without a name, it is a leak.
fn take_for_leaked_symlink(finding: &mut Finding) {
    let Flaw { code, offset, ref found, .. } = finding.flaw;
    if code == Code::BadType && finding.path.is_none() && found == XV6_SYMLINK_TYPE {
        let words = format!("a symlink has no name, but was never freed (inode at {offset:#x})");
        finding.flaw = Flaw::new(Code::Unlinked, offset, "free", "in use").worded(words);
    }
}

impl Scope {
    fn covers_size(&self, size: u64) -> bool {
        self.largest_file.is_none_or(|most| size <= most)
    }

    pub fn covers(&self, model: &Model) -> bool {
        model.entries().all(|(_, node)| match &node.body {
            Body::Symlink(_) => !self.lacks_symlinks,
            body => self.covers_size(body.bytes().len() as u64),
        })
    }

    /// The findings that show a bug.
    pub fn errors_in(&self, image: &Inspector) -> Vec<Finding> {
        let counts = |finding: &Finding| match finding.flaw.code {
            Code::Unlinked if self.counts_unlinked => true,
            // A leaked symlink is still there once the model has none.
            Code::BadSymlink if self.lacks_symlinks => false,
            _ => finding.severity() == Severity::Error,
        };
        let mut findings = image.survey.to_report().findings;
        if self.lacks_symlinks {
            findings.iter_mut().for_each(take_for_leaked_symlink);
        }
        findings.retain(|finding| counts(finding) && !self.old_findings.contains(finding));
        findings
    }
}

pub struct Watch<'a> {
    pub scope: Scope,
    scratch: &'a Path,
    path: PathBuf,
    layout: Format,
    /// The student chose the variant, and we detected it from a few files.
    is_chosen: bool,
    /// The image when it was last found right.
    view: Inspector,
    /// What was free then, less what operations have taken since.
    free: Need,
    overlooked: Vec<Code>,
}

impl<'a> Watch<'a> {
    pub fn new(
        scratch: &'a Path,
        path: &Path,
        (layout, is_chosen): (Format, bool),
        view: Inspector,
        overlooked: Vec<Code>,
    ) -> Self {
        let free = free_in(&view);
        Self {
            scope: Scope::default(),
            scratch,
            path: path.into(),
            layout,
            is_chosen,
            view,
            free,
            overlooked,
        }
    }

    fn placer<'b>(&'b self, model: &'b Model) -> Placer<'b> {
        Placer { model, image: &self.view }
    }

    fn read_as(
        &mut self,
        format: Option<Format>,
        model: &Model,
        named: &[String],
        tolerated: &[Code],
    ) -> std::result::Result<Inspector, Discrepancy> {
        let damage = |codes, actual: String| {
            Discrepancy::new(Symptom::Damage(codes), "an image without errors", actual)
        };
        let image = inspect(&self.path, format)
            .map_err(|error| damage(vec![Code::BadSuperblock], error.message().to_owned()))?;
        let mut errors = self.scope.errors_in(&image);
        let mut codes: Vec<Code> = errors.iter().map(|finding| finding.flaw.code).collect();
        codes.sort_unstable();
        codes.dedup();
        codes.retain(|code| !self.overlooked.contains(code));
        self.overlooked.extend(codes.extract_if(.., |code| tolerated.contains(code)));
        errors.retain(|finding| codes.contains(&finding.flaw.code));
        let (first, actual) = match &errors[..] {
            [] => return check_content(&image, model, named).map_or(Ok(image), Err),
            [only] => (only, without_hint(only)),
            [first, rest @ ..] => (
                first,
                format!("{}, and {}", without_hint(first), count(rest.len() as u64, "more error")),
            ),
        };
        Err(Discrepancy { quoted_finding: Some(Box::new(first.clone())), ..damage(codes, actual) })
    }
}

impl ImageWatch for Watch<'_> {
    fn placement(&self, operation: &Operation, model: &Model) -> Placement {
        let placer = self.placer(model);
        let spare = if self.is_chosen { SPARE_BLOCKS_IF_CHOSEN } else { SPARE_BLOCKS };
        let is_counted = self.view.volume.rules().knows_free_space;
        let space = match placer.need(operation) {
            Some(need) if need.inodes > self.free.inodes => ImageSpace::TooLittle,
            Some(need) if need.blocks > self.free.blocks && is_counted => ImageSpace::TooLittle,
            Some(need) if need.blocks + spare > self.free.blocks => ImageSpace::Tight,
            _ => ImageSpace::Enough,
        };
        let directory_blocks = placer.directory_blocks(operation);
        Placement { conditions: placer.conditions(operation), directory_blocks, space }
    }

    fn note_success(&mut self, operation: &Operation, model: &Model) {
        let need = self.placer(model).need(operation).unwrap_or_default();
        self.free.blocks = self.free.blocks.saturating_sub(need.blocks);
        self.free.inodes = self.free.inodes.saturating_sub(need.inodes);
    }

    /// Counting blocks misses some limits, such as that a directory's have to be adjacent. So this
    /// tries the operation with chalkfs, on a copy of the image.
    fn has_no_room_for(&self, operation: &Operation, model: &Model) -> bool {
        let attempt = || {
            let copy = tempfile::NamedTempFile::new_in(self.scratch).at_host(self.scratch)?;
            Snapshot::take(&self.path)?.save(copy.path())?;
            take_room(
                &OpenOptions::new().format(self.layout).check(false).open_writable(copy.path())?,
                operation,
            )
        };
        self.placer(model).need(operation).is_some()
            && attempt().is_err_and(|error| error.kind() == ErrorKind::NoSpace)
    }

    fn can_read(&self, size: u64) -> bool {
        self.scope.covers_size(size)
    }

    fn content(&self, path: &str) -> Option<Vec<u8>> {
        content_of(&inspect(&self.path, Some(self.layout)).ok()?, path)
    }

    fn check(
        &mut self,
        model: &Model,
        named: &[String],
        tolerated: &[Code],
    ) -> Option<Discrepancy> {
        // A driver need not set its bookkeeping up before it stores something.
        if self.is_chosen && model.is_empty() || !self.scope.covers(model) {
            return None;
        }
        let reading = match self.read_as(Some(self.layout), model, named, tolerated) {
            // If the image fits another variant, the one that we detected was wrong.
            Err(first) if self.is_chosen => {
                self.read_as(None, model, named, tolerated).or(Err(first))
            }
            reading => reading,
        };
        let keep = |view| (self.free, self.view) = (free_in(&view), view);
        reading.map(keep).err()
    }

    fn overlooked(&self) -> &[Code] {
        &self.overlooked
    }
}

/// A report has a hint of its own, which knows the call.
fn without_hint(finding: &Finding) -> String {
    Finding { hint: None, ..finding.clone() }.to_string()
}

fn free_in(image: &Inspector) -> Need {
    let usage = image.volume.usage().ok();
    let counted = if image.volume.rules().knows_free_space { usage } else { None };
    let unmarked = || FEWEST_BLOCKS.saturating_sub(image.survey.owned.count().into());
    Need {
        blocks: counted.map_or_else(unmarked, |usage| usage.free_blocks),
        inodes: usage.map_or(0, |usage| usage.free_inodes),
    }
}

fn take_room(image: &Image, operation: &Operation) -> Result<()> {
    let path = operation.path();
    match operation {
        Operation::Mkdir(_) => image.create_dir(path),
        Operation::Create(_) | Operation::Open { .. } => image.create_file(path).map(drop),
        Operation::Symlink { target, .. } => image.symlink(target, path),
        Operation::Link { from, .. } => image.hard_link(from, path),
        Operation::Rename { from, .. } => image.rename(from, path),
        Operation::Truncate { size, .. } => image.open_file(path)?.set_len(*size),
        Operation::Write { offset, data, .. } => image.open_file(path)?.set_len(offset + data.len),
        _ => Ok(()),
    }
}
