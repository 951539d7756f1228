//! The rules of repair, applied in rounds: survey the image, run the first stage that has work, and
//! start again. So a stage may rely on all earlier ones having nothing left to do.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashSet;

use super::{RepairOptions, chains, entries, leaks, records, salvage, unshare};
use crate::check::survey::{NodeIx, SlotIx, Subject, Survey};
use crate::check::survey_as_known;
use crate::device::Overlay;
use crate::error::{Error, ErrorKind, Result, fail};
use crate::finding::Code;
use crate::format::{Block, Format, RunSet};
use crate::text::escape;
use crate::volume::Volume;

/// Every stage removes a kind of damage, so a repair that goes on longer is going in circles.
const MOST_ROUNDS: usize = 100;

/// So many free blocks are searched for old data. Allocation starts at the lowest.
const MOST_FREE_SEARCHED: usize = 4096;
/// Room for lost+found, and for the blocks of directories and pointers that a repair may add.
const WORKING_BLOCKS: u32 = 32;

/// What holds for all the rounds of one repair.
pub(super) struct Setup {
    pub options: RepairOptions,
    /// The variant that was found at the start. Half way through, the image may look like another.
    pub format: Option<Format>,
    /// Whether the image had errors as it was found.
    pub had_errors: bool,
    /// The offsets of the inodes that were removed before the repair, and not cut loose by it.
    pub removed: BTreeSet<u64>,
    /// The inodes that were overwritten, where no marks would show the blocks that they had.
    pub overwritten_inodes: RunSet,
    /// lost+found leaves so many inodes free.
    pub reserved_inodes: u32,
}

pub(super) struct Round<'a> {
    pub volume: Volume,
    pub survey: &'a Survey,
    pub setup: &'a Setup,
    /// Lost blocks that are meant for lost+found, and are no file's cut-off tail.
    pub kept: &'a RunSet,
    pub actions: Vec<String>,
    /// The paths that have been made for what had no name, and the directories above them.
    pub salvaged: &'a mut HashSet<Vec<u8>>,
    /// Set when unreachable data has to stay where it is.
    pub no_room: Option<Error>,
}

/// The image after the last round.
pub(super) struct RepairedImage {
    pub volume: Volume,
    pub survey: Survey,
    pub actions: Vec<String>,
    pub salvaged: HashSet<Vec<u8>>,
    /// Why findings are left.
    pub obstacle: Option<String>,
}

type Stage = fn(&mut Round) -> Result<()>;

/// Each group relies on those before it, for the reason given.
const STAGES: &[&[Stage]] = &[IMAGE, DIRECTORIES, ENTRIES, FILES, UNREACHABLE, COUNTS];

/// The length and the marks come first, as every later stage reads blocks and takes new ones.
const IMAGE: &[Stage] = &[chains::cut_to_image, records::fix_image, records::mark_used];

/// Later stages write to directories, so each must have blocks of its own, and a sound record.
const DIRECTORIES: &[Stage] = &[
    entries::rebuild_inodes,
    unshare::directories,
    records::rewrite_directory_records,
    chains::directories,
];

/// Whatever can be brought back under its own name is, before any entry is dropped.
const ENTRIES: &[Stage] = &[
    entries::uncover_hidden,
    entries::revive_inodes,
    entries::reset_overwritten,
    entries::drop_invalid,
];

/// Now every entry is a real claim. Lost directories return before files take back their tails,
/// as those blocks may belong to the files inside.
const FILES: &[Stage] = &[
    unshare::files,
    records::rewrite_file_records,
    entries::rename,
    salvage::directories,
    chains::files,
    unshare::symlinks,
];

/// What no file has claimed by now is really lost. Idle blocks go first, to make room for the rest.
const UNREACHABLE: &[Stage] = &[
    salvage::free_unneeded,
    leaks::free_idle,
    unshare::second_names,
    salvage::inodes,
    leaks::save,
];

/// These follow from the tree, so they wait until it no longer changes.
const COUNTS: &[Stage] = &[entries::dots, records::recount];

/// `kept` are lost blocks that the repair has made itself.
pub(super) fn run(overlay: &Arc<Overlay>, setup: &Setup, kept: &RunSet) -> Result<RepairedImage> {
    let mut actions = Vec::new();
    let mut salvaged = HashSet::default();
    for _ in 0..MOST_ROUNDS {
        let mut volume = Volume::open(overlay.clone(), setup.format)?;
        let survey = survey_as_known(&volume)?;
        volume.check_writable()?;
        if survey.abandoned {
            fail!(
                Damaged,
                "the check could not finish, so what is unreachable is unknown; copy out what it reached with cpout -r"
            );
        }
        if !survey.problems.is_empty() {
            volume.reserved_blocks = reserved_blocks(&volume, &survey)?;
        }
        volume.shared.clone_from(&survey.shared);
        let mut round = Round {
            volume,
            survey: &survey,
            setup,
            kept,
            actions: Vec::new(),
            salvaged: &mut salvaged,
            no_room: None,
        };
        for stage in STAGES.iter().copied().flatten() {
            if round.actions.is_empty()
                && !(survey.problems.is_empty() && setup.overwritten_inodes.is_empty())
            {
                stage(&mut round)?;
            }
        }
        if !round.actions.is_empty() {
            actions.append(&mut round.actions);
            continue;
        }
        let Round { volume, no_room, .. } = round;
        let obstacle = match no_room {
            Some(error) => Some(format!(
                "no room for lost+found ({}); the unreachable data is still there: remove something with rmimg, or free that data with fsck -r --discard",
                error.message()
            )),
            None if survey.problems.is_empty() => None,
            None => fail!(Damaged, "no safe repair is known for this damage"),
        };
        return Ok(RepairedImage { volume, survey, actions, salvaged, obstacle });
    }
    fail!(Damaged, "the repairs do not settle")
}

/// Whatever any pointer leads to, however it is marked. Where blank blocks are enough, also the free
/// ones that hold data: in a damaged image, that may be a file's only copy.
pub(super) fn reserved_blocks(volume: &Volume, survey: &Survey) -> Result<RunSet> {
    let mut blocks = survey.owned.clone();
    for fault in survey.nodes.iter().filter_map(|seen| seen.block_map.fault.as_ref()) {
        fault.stranded.iter().flatten().for_each(|Block(block)| blocks.insert(*block..block + 1));
    }
    // Where directories have set places, a blank block elsewhere is no substitute.
    let has_directory_places = !volume.codec.directory_places().is_empty();
    let wanted = WORKING_BLOCKS + survey.shared.count() + survey.lost.count() / 64;
    let (mut filled, mut blank) = (Vec::new(), 0);
    let free = survey.marks.free.without(&blocks);
    for block in free.runs().flatten().take(MOST_FREE_SEARCHED).filter(|_| !has_directory_places) {
        match volume.store.is_blank(volume.geometry().span(&(block..block + 1)))? {
            true if blank == wanted => {
                filled.into_iter().for_each(|block| blocks.insert(block..block + 1));
                break;
            }
            true => blank += 1,
            false => filled.push(block),
        }
    }
    Ok(blocks)
}

impl Round<'_> {
    pub fn note(&mut self, subject: Subject, action: impl std::fmt::Display) {
        self.actions.push(match self.survey.path_of(&subject, 256) {
            Some(path) => format!("{}: {action}", escape(&path)),
            None => action.to_string(),
        });
    }

    pub fn subjects(&self, codes: &[Code]) -> impl Iterator<Item = &Subject> {
        self.survey
            .problems
            .iter()
            .filter(|problem| codes.contains(&problem.flaw.code))
            .map(|problem| &problem.subject)
    }

    pub fn nodes_with(&self, codes: &[Code]) -> Vec<NodeIx> {
        let nodes = self.subjects(codes).filter_map(|subject| {
            if let Subject::Node(node) = subject { Some(*node) } else { None }
        });
        sorted(nodes.collect())
    }

    /// Later slots first, so that closing a gap never moves a slot that is still to come.
    pub fn slots_with(&self, codes: &[Code]) -> Vec<SlotIx> {
        let slots = self.subjects(codes).filter_map(|subject| {
            if let Subject::Slot(slot) = subject { Some(*slot) } else { None }
        });
        sorted(slots.collect()).into_iter().rev().collect()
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

pub(super) fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort_unstable();
    items.dedup();
    items
}
