//! Finding the wrong field or block behind the findings.
//!
//! 1. Whole blocks come first. `blocks` names those that were overwritten or are stale, and
//!    `stale_table` chains the blocks that such a table has lost.
//! 2. The findings suggest edits of single fields: `pointers`, `sizes`, `entries` and the others.
//!    What they need to know of a block or an inode, they ask `evidence`.
//! 3. Each `candidate` is tried in a `sandbox`, and counts if findings vanish and no error appears.
//! 4. Of those that explain the same findings, `choice` takes the best, or none if it is close.
//! 5. The chosen edits are made on a copy, and the search runs again: a fixed directory can bring
//!    further faults to light.
//! 6. A cause is certain only if no error is left at the end, and no other cause is a guess. Otherwise
//!    something else has happened to the image, which may as well account for that field.

mod blocks;
mod candidate;
mod choice;
mod collisions;
mod context;
mod describe;
mod entries;
mod entry_counts;
mod fields;
mod marks;
mod past_size;
mod pointers;
mod public;
mod ranking;
mod sandbox;
mod score;
mod sizes;
mod stale_table;
mod suspects;
mod together;

use std::sync::Arc;

use candidate::Confidence;
#[cfg(test)]
pub(crate) use choice::IS_TAKEN_AS_LARGE;
use context::CauseContext;
use describe::Describer;
pub use public::{Cause, Value};
use sandbox::Sandbox;

use super::examine;
use super::survey::Survey;
use crate::device::{Device, Overlay};
use crate::error::Result;
use crate::volume::Volume;

const MOST_ROUNDS: usize = 4;

pub(crate) fn find_causes(volume: &Volume, found: &Survey) -> Result<Vec<Cause>> {
    if found.abandoned || found.errors() == 0 {
        return Ok(Vec::new());
    }
    let describer = Describer::new(found);
    let overlay = Arc::new(Overlay::new(volume.store.device().clone())?);
    let mut drafts = Vec::new();
    let mut fixed: Option<(Volume, Survey)> = None;
    let mut is_all_explained = false;
    // A cause that depends on a guess of an earlier round is no more certain than that guess.
    let mut most = if found.has_unread_bytes() { Confidence::Possible } else { Confidence::Forced };
    for round in 1..=MOST_ROUNDS {
        let (now, survey) = fixed.as_ref().map_or((volume, found), |(now, survey)| (now, survey));
        let context = CauseContext::new(now, survey)?;
        let Ok(mut sandbox) = Sandbox::new(overlay.clone(), volume.exact_format()) else { break };
        let choices = choice::choose(&context, &mut sandbox)?;
        is_all_explained = choices.leave_no_error;
        let goes_on = round < MOST_ROUNDS && choices.are_worth_another_round;
        // Unsettled causes wait for the next round, when the others have been fixed.
        for choice in choices.all.iter().filter(|choice| choice.is_final() || !goes_on) {
            drafts.extend(describer.describe(&context, choice, round, most)?);
        }
        if !goes_on {
            break;
        }
        for choice in choices.all.iter().filter(|choice| choice.is_applied()) {
            choice.edits().try_for_each(|edit| overlay.write_at(edit.offset, &edit.bytes))?;
            if choice.confidence == Confidence::Likely {
                most = most.min(Confidence::Likely);
            }
        }
        let Ok(next) = Volume::open(overlay.clone(), Some(volume.exact_format())) else { break };
        let survey = examine(&next, found.unknown_types)?;
        is_all_explained = !survey.abandoned && survey.errors() == 0;
        if survey.abandoned || is_all_explained {
            break;
        }
        fixed = Some((next, survey));
    }
    Ok(describe::finish(drafts, is_all_explained))
}
