//! The interface to an oracle, which is all that a trial knows of on-disk formats.
//!
//! A trial always compares the driver's answers with the model. With an oracle, it can also start
//! the driver on a prepared image, and check that image after each call.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use crate::check::Report;
use crate::error::Result;
use crate::finding::Code;
use crate::format::Format;
use crate::inspect::{FieldChange, Use};
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::host::snapshot::{FolderSnapshot, Snapshot};
use crate::trial::shared::model::Model;
use crate::trial::shared::model::condition::{BlockSet, Conditions};
use crate::trial::shared::model::symptom::Discrepancy;

pub trait Oracle: Send + Sync {
    /// The format of the images that it makes.
    fn format(&self) -> Format;

    /// Whether [`Self::start_state`] makes such a fixture. If not, the driver makes it by calls.
    fn makes(&self, fixture: &Fixture) -> bool;

    /// None for a fixture that the format has no room for.
    fn start_state(&self, fixture: &Fixture) -> Result<Option<Arc<StartState>>>;

    fn write_timing(&self) -> WriteTiming;

    /// Begins to follow the image of one run.
    fn watch<'a>(&'a self, image: &Path, start: &StartState) -> Result<Box<dyn ImageWatch + 'a>>;

    /// What a report says of the images before and after a call on `path`.
    fn diagnose(&self, images: &[Snapshot; 2], path: &str, model: &Model) -> Result<Diagnosis>;

    /// The parts of the same two images. None if the later one cannot be read, or nothing would
    /// use them.
    fn parts(
        &self,
        _images: &[Snapshot; 2],
        _path: &str,
        _model: &Model,
    ) -> Result<Option<Box<dyn ImageParts>>> {
        Ok(None)
    }

    /// The options with which a script runs fsck. The image is right if it passes with any of them.
    fn fsck_options(&self) -> Vec<String>;
}

/// What the bytes of an image mean, before and after a call.
pub trait ImageParts {
    /// In the format's words.
    fn name(&self, bytes: Range<u64>) -> Option<String>;

    /// None if no one field or byte can be named. Findings with an `overlooked` code are passed over.
    fn wrong_bytes(&self, overlooked: &[Code]) -> Option<WrongBytes>;
}

/// A field or a byte that is wrong after a call.
#[derive(Clone, Debug)]
pub struct WrongBytes {
    pub bytes: Range<u64>,
    pub name: String,
    pub has_changed: bool,
}

/// The image of one run, as it was when it was last found right.
pub trait ImageWatch {
    fn placement(&self, operation: &Operation, model: &Model) -> Placement;

    /// Counts the space that a successful operation takes, as the image may show that only later.
    fn note_success(&mut self, operation: &Operation, model: &Model);

    /// Whether a correct driver would also find no room for the operation.
    fn has_no_room_for(&self, operation: &Operation, model: &Model) -> bool;

    /// Whether [`Self::content`] is right for a file of this size.
    fn can_read(&self, size: u64) -> bool;

    /// A file's content in the image as it is now.
    fn content(&self, path: &str) -> Option<Vec<u8>>;

    /// Checks the image as it is now. `named` has the paths of the call that is to blame.
    /// Findings with a `tolerated` code are passed over, from then on.
    fn check(&mut self, model: &Model, named: &[String], tolerated: &[Code])
    -> Option<Discrepancy>;

    /// The codes that were passed over.
    fn overlooked(&self) -> &[Code];
}

/// When a change has to be in the image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteTiming {
    /// When its call returns.
    AtOnce,
    /// At the unmount, though this driver mostly writes at once.
    Eventually,
    /// At the unmount, and this driver does keep changes back.
    AtUnmount,
}

/// Where an operation falls in the image.
#[derive(Clone, Copy, Debug, Default)]
pub struct Placement {
    pub conditions: Conditions,
    pub directory_blocks: BlockSet,
    pub space: ImageSpace,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ImageSpace {
    #[default]
    Enough,
    /// So little is left over that a driver may refuse.
    Tight,
    TooLittle,
}

/// What a driver finds in its working folder when it starts.
#[derive(Debug, Default)]
pub struct StartState {
    pub files: FolderSnapshot,
    pub model: Model,
    /// The shell commands that make the files.
    pub commands: Vec<String>,
    /// What a script runs in their place for chalkfs's own mount, which needs an image from mkfs.
    pub commands_for_our_mount: Option<Vec<String>>,
    /// What those commands make.
    pub files_for_our_mount: Option<FolderSnapshot>,
    /// The user's setup command made the files.
    pub is_from_setup: bool,
    /// The image is to stay within this length.
    pub most_image_len: Option<u64>,
}

#[derive(Clone, Debug, Default)]
pub struct Diagnosis {
    pub report: Report,
    pub changes: Vec<FieldChange>,
    /// Both images could be read, so `changes` is complete.
    pub was_compared: bool,
    pub map: Option<BlockDiagram>,
}

/// The same rows of blocks, before and after a call.
#[derive(Clone, Debug)]
pub struct BlockDiagram {
    pub before: Vec<Vec<Cell>>,
    pub after: Vec<Vec<Cell>>,
    /// The rows that matter too, but were left out.
    pub omitted_rows: usize,
}

#[derive(Clone, Debug)]
pub struct Cell {
    pub block: u32,
    /// None beyond the end of the image file.
    pub used: Option<Use>,
    /// The paths that own it, escaped.
    pub owners: String,
    pub has_changed: bool,
}
