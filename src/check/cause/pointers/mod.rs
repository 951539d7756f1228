//! Suggests new values for a block pointer that may be wrong. For each suspect file:
//!
//! 1. `propose` takes the pointers near the fault, and offers the end mark and lost blocks for them.
//! 2. `check` keeps a value if the file is then sound, gains only lost blocks, and leaves none of
//!    its own without an owner.
//! 3. `score` says how well the new blocks fit, and how far the value can be trusted.

mod check;
mod propose;
mod score;

use super::candidate::Candidate;
use super::context::CauseContext;
use super::sandbox::Sandbox;
use super::suspects::suspects;
use crate::error::Result;
use propose::Proposer;
pub(super) use score::WORSE_FIT;

pub(super) fn candidates(context: &CauseContext, sandbox: &mut Sandbox) -> Result<Vec<Candidate>> {
    let suspects = suspects(context)?;
    let proposer = Proposer::new(context, suspects.len())?;
    let lost = context.lost.count();
    // How many more blocks may be followed.
    let mut budget = (1 << 22) + 4 * u64::from(context.survey.owned.count() + lost);
    let mut candidates = Vec::new();
    for suspect in suspects.iter().filter(|suspect| proposer.has_time_for(suspect)) {
        let neighbours = context.neighbours(suspect.record.address, suspect.via);
        let needed = context.volume.codec.blocks_for(&suspect.record);
        let cost = u64::from(needed.min(suspect.block_map.data.len() + lost)) + 64;
        for value in proposer.values(suspect, &neighbours)? {
            let Some(left) = budget.checked_sub(cost) else { return Ok(candidates) };
            budget = left;
            if let Some(change) = check::try_value(context, sandbox, suspect, value)? {
                candidates.extend(score::candidate(context, &neighbours, &change)?);
            }
        }
    }
    Ok(candidates)
}
