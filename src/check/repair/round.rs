//! One round of a repair: the image, its survey, and the helpers that every stage uses.

use std::collections::BTreeSet;

use foldhash::HashSet;

use crate::check::survey::{Problem, SlotIx, Subject, Survey};
use crate::error::{Error, ErrorKind, Result};
use crate::finding::Code;
use crate::format::{Format, Record, RunSet};
use crate::text::escape;
use crate::volume::Volume;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RepairOptions {
    /// The format that the user named.
    pub forced: Option<Format>,
    /// Take every error for damage.
    pub force: bool,
    /// Free unreachable data that there is no room to save.
    pub discard: bool,
    /// Free unreachable blocks, without trying to save them.
    pub discard_leaks: bool,
    pub sync: bool,
}

/// What holds for all the rounds of one repair.
pub(super) struct Setup {
    pub options: RepairOptions,
    /// The variant that was found at the start. Half way through, the image may look like another.
    pub format: Option<Format>,
    /// Whether the image had errors as it was found.
    pub had_errors: bool,
    pub had_cross_links: bool,
    /// The offsets of the inodes that had been removed before the repair began. Others lose their
    /// names only through the repair.
    pub removed: BTreeSet<u64>,
    /// The inodes that were overwritten, in a format that has no marks to show which blocks they
    /// had.
    pub overwritten_inodes: RunSet,
    /// lost+found leaves this many inodes free.
    pub reserved_inodes: u32,
    /// The time that new files get. It comes from the image, so that a repair always gives the same bytes.
    pub time: i64,
}

pub(super) struct Round<'a> {
    pub volume: Volume,
    pub survey: &'a Survey,
    pub setup: &'a Setup,
    /// False in the second try at a repair, after one with causes has failed.
    pub uses_causes: bool,
    pub actions: Vec<String>,
    /// The paths that were made for files without a name, and the directories above them.
    pub salvaged: &'a mut HashSet<Vec<u8>>,
    /// Set when unreachable data has to stay where it is.
    pub no_room: Option<Error>,
}

impl Round<'_> {
    pub fn note(&mut self, subject: Subject, action: impl std::fmt::Display) {
        self.actions.push(match self.survey.path_of(&subject, 256) {
            Some(path) => format!("{}: {action}", escape(&path)),
            None => action.to_string(),
        });
    }

    /// Later slots first, so that closing a gap never moves a slot that is still to come.
    pub fn slots_with(&self, codes: &[Code]) -> Vec<SlotIx> {
        let slots: BTreeSet<_> =
            self.survey.problems_with(codes).filter_map(Problem::slot).collect();
        slots.into_iter().rev().collect()
    }

    pub fn write_record(&mut self, record: &Record) -> Result<()> {
        self.volume.transact(|volume| volume.codec.write_record(&mut volume.store, record, None))
    }

    /// Runs a transaction. If the image has no room for it, that error is the inner one.
    pub fn attempt<T>(&mut self, work: impl FnOnce(&mut Volume) -> Result<T>) -> Result<Result<T>> {
        match self.volume.transact(work) {
            Err(error) if !matches!(error.kind(), ErrorKind::NoSpace | ErrorKind::TooManyLinks) => {
                Err(error)
            }
            outcome => Ok(outcome),
        }
    }
}
