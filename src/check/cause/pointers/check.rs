//! Writes one value into a pointer, on a copy, and sees what becomes of that pointer's file.

use crate::check::cause::candidate::Edit;
use crate::check::cause::context::CauseContext;
use crate::check::cause::sandbox::Sandbox;
use crate::check::cause::suspects::Suspect;
use crate::check::evidence;
use crate::error::Result;
use crate::format::{Block, BlockMap, Record, RunSet, Site};

/// The most pointers of one node for which other values are tried.
pub(super) const MOST_POSITIONS: usize = 8;

/// A pointer, and a value that it might have held.
#[derive(Clone, Copy)]
pub(super) struct PointerValue {
    pub site: Site,
    /// The position in the file that it leads to. None if it leads to a block of pointers.
    pub position: Option<u32>,
    /// None for the end mark.
    pub block: Option<Block>,
    /// Other lost chains would fit as well, and were not tried.
    pub is_one_of_many: bool,
}

/// A value that works, and the file as it would then be.
pub(super) struct PointerChange<'a> {
    pub suspect: &'a Suspect,
    pub value: PointerValue,
    pub edit: Edit,
    pub record: Record,
    pub block_map: BlockMap,
    pub gained: RunSet,
    pub dropped: RunSet,
}

pub(super) fn try_value<'a>(
    context: &CauseContext,
    sandbox: &mut Sandbox,
    suspect: &'a Suspect,
    value: PointerValue,
) -> Result<Option<PointerChange<'a>>> {
    let CauseContext { survey, volume, .. } = *context;
    let edit = Edit::of(value.site, volume.codec.pointer_value(value.block));
    if volume.store.bytes(edit.offset, edit.bytes.len())? == edit.bytes {
        return Ok(None);
    }
    let Some((record, block_map)) = sandbox.node_after(&edit, suspect.record.address)? else {
        return Ok(None);
    };
    if block_map.fault.is_some() {
        return Ok(None);
    }
    let [had, has] =
        [&suspect.block_map, &block_map].map(|block_map| block_map.owned().collect::<RunSet>());
    let (gained, dropped) = (has.without(&had), had.without(&has));
    if survey.owned.overlaps(gained.runs()) || !may_lose(context, suspect, &dropped)? {
        return Ok(None);
    }
    Ok(Some(PointerChange { suspect, value, edit, record, block_map, gained, dropped }))
}

/// Whether each of these blocks of a node has another owner, is marked free, or might be another
/// file's spare.
pub(super) fn may_lose(context: &CauseContext, suspect: &Suspect, blocks: &RunSet) -> Result<bool> {
    let CauseContext { survey, volume, .. } = *context;
    let address = suspect.record.address;
    let is_counted = survey.node_at(address).is_some_and(|node| {
        survey[node].record.address == address && !survey.aliases.contains_key(&node)
    });
    // A block that a directory would lose may belong to one of the files in it.
    if !is_counted || suspect.record.is_dir() || !volume.has_marks() {
        return Ok(true);
    }
    let leaked: Vec<_> = survey.marks.used.among(blocks.without(&survey.shared).runs()).collect();
    Ok(leaked.iter().all(|run| run.len() <= MOST_POSITIONS) && evidence::are_blank(volume, leaked)?)
}
