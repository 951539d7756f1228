//! The rules of repair, applied in rounds: survey the image, run the first stage that has work, and
//! start again. So a stage may rely on all earlier ones having nothing left to do.

use std::sync::Arc;

use foldhash::HashSet;

use super::round::{Round, Setup};
use super::{chains, entries, leaks, records, salvage, unshare};
use crate::check::survey::{Survey, UnknownTypes};
use crate::check::{examine, for_report};
use crate::device::Overlay;
use crate::error::{Result, fail};
use crate::format::{Block, RunSet};
use crate::volume::Volume;

/// Every stage removes a kind of damage, so a repair that goes on longer is going in circles.
const MOST_ROUNDS: usize = 100;

/// At most this many free blocks are searched for old data, the lowest first, as allocation starts
/// there.
const MOST_FREE_SEARCHED: usize = 4096;
/// Room for lost+found, and for the blocks of directories and pointers that a repair may add.
const WORKING_BLOCKS: u32 = 32;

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

/// Every file that can get its own name back gets it, before any entry is dropped.
const ENTRIES: &[Stage] = &[
    entries::uncover_hidden,
    entries::revive_inodes,
    entries::reset_overwritten,
    entries::drop_invalid,
];

/// Now every entry that is left is valid. Lost directories return before any chain is cut, as lost
/// blocks may belong to the files inside.
const FILES: &[Stage] = &[
    unshare::files,
    records::rewrite_file_records,
    entries::rename,
    salvage::directories,
    chains::hidden_causes,
    chains::files,
    unshare::symlinks,
];

/// Blocks that no file has by now are really lost. Idle blocks go first, to make room for the rest.
const UNREACHABLE: &[Stage] = &[
    salvage::free_unneeded,
    leaks::free_idle,
    unshare::second_names,
    salvage::inodes,
    leaks::save,
];

/// These follow from the tree, so they wait until it no longer changes.
const COUNTS: &[Stage] = &[entries::dots, records::recount];

pub(super) fn run(
    overlay: &Arc<Overlay>,
    setup: &Setup,
    uses_causes: bool,
) -> Result<RepairedImage> {
    let mut actions = Vec::new();
    let mut salvaged = HashSet::default();
    for _ in 0..MOST_ROUNDS {
        let mut volume = Volume::open(overlay.clone(), setup.format)?;
        let survey = examine(&volume, UnknownTypes::Damage)?;
        volume.check_writable()?;
        if survey.abandoned {
            fail!(
                Damaged,
                "the check could not finish, so it is not known which blocks belong to files; cpout -r copies out the files that it found"
            );
        }
        if !survey.problems.is_empty() {
            volume.reserved_blocks = reserved_blocks(&volume, &survey)?;
        }
        volume.fixed_time = Some(setup.time);
        volume.shared.clone_from(&survey.shared);
        let mut round = Round {
            volume,
            survey: &survey,
            setup,
            uses_causes,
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
                "no room for lost+found ({}); the data that belongs to no file is still there: remove something with rmimg, or free that data with chalkfs fsck -r --discard",
                error.message()
            )),
            None if survey.problems.is_empty() => None,
            None => fail!(Damaged, "no safe repair is known for this damage"),
        };
        let survey = for_report(survey, &volume)?;
        return Ok(RepairedImage { volume, survey, actions, salvaged, obstacle });
    }
    fail!(Damaged, "each repair leads to further damage")
}

/// The blocks that a repair must not allocate: all that any pointer leads to, however they are
/// marked. If there are enough blank blocks, also the free ones that hold data, which may be a
/// file's only copy.
pub(super) fn reserved_blocks(volume: &Volume, survey: &Survey) -> Result<RunSet> {
    let mut blocks = survey.owned.clone();
    for fault in survey.nodes.iter().filter_map(|seen| seen.block_map.fault.as_ref()) {
        fault.stranded.iter().flatten().for_each(|Block(block)| blocks.insert(*block..block + 1));
    }
    // Where directories can only be in certain blocks, a blank block elsewhere is of no use to
    // them.
    let has_directory_places = !volume.codec.directory_places().is_empty();
    if has_directory_places {
        return Ok(blocks);
    }
    let wanted = WORKING_BLOCKS + survey.shared.count() + survey.lost.count() / 64;
    let (mut filled, mut blank) = (Vec::new(), 0);
    let free = survey.marks.free.without(&blocks);
    for block in free.runs().flatten().take(MOST_FREE_SEARCHED) {
        if !volume.store.is_blank(volume.geometry().span(&(block..block + 1)))? {
            filled.push(block);
        } else if blank == wanted {
            filled.into_iter().for_each(|block| blocks.insert(block..block + 1));
            break;
        } else {
            blank += 1;
        }
    }
    Ok(blocks)
}
