//! Suggests edits for a file that grew into a block which another file already had.

use super::candidate::{Candidate, Confidence, Edit};
use super::context::CauseContext;
use super::pointers::WORSE_FIT;
use super::suspects::concerns_blocks;
use crate::check::survey::NodeIx;
use crate::error::Result;
use crate::format::Record;

const MOST_FILES: usize = 256;

/// Candidates for a file that has run into another's block. It should have stopped before that
/// block. If it wrote its end mark there, the block's owner gets its link back.
pub(super) fn candidates(context: &CauseContext) -> Result<Vec<Candidate>> {
    let CauseContext { survey, volume, .. } = *context;
    if !volume.is_chained() {
        return Ok(Vec::new());
    }
    let codec = &volume.codec;
    let mut weaker_claims: Vec<(&NodeIx, &Vec<u32>)> = survey.weaker_claims.iter().collect();
    weaker_claims.sort_unstable();
    let mut candidates = Vec::new();
    for (&node, positions) in weaker_claims.into_iter().take(MOST_FILES) {
        let (record, block_map) = (&survey[node].record, &survey[node].block_map);
        let Some((&position, block)) =
            positions.first().and_then(|first| Some((first, block_map.data.get(*first)?)))
        else {
            continue;
        };
        let shorter = Record { size: u64::from(position) * volume.geometry().payload(), ..*record };
        let victim = survey.owners(block).into_iter().find(|(other, _)| *other != node);
        let site = codec.pointer_site(&volume.store, record, block_map, position)?;
        let (Some((victim, Some(place))), Some(site)) = (victim, site) else { continue };
        if record.is_dir() || shorter.size >= record.size || codec.blocks_for(&shorter) != position
        {
            continue;
        }
        let mut edits = vec![Edit::of(site, codec.pointer_value(None))];
        edits.extend(super::sizes::resize(context, record, shorter)?);
        let (its_record, its_layout) = (&survey[victim].record, &survey[victim].block_map);
        let missing = codec.blocks_for(its_record).saturating_sub(its_layout.data.len());
        let tail = context
            .lost_chains
            .iter()
            .find(|chain| chain.blocks.len() == missing)
            .map(|chain| &chain.blocks);
        let next = its_layout.data.get(place + 1).or(tail.and_then(|tail| tail.first()));
        let its_site = codec.pointer_site(&volume.store, its_record, its_layout, place + 1)?;
        if its_layout.fault.is_some()
            && let Some((next, site)) = next.zip(its_site)
        {
            edits.push(Edit::of(site, codec.pointer_value(Some(next))));
        }
        let explains =
            [node, victim].map(|node| context.findings_of(node, concerns_blocks)).concat();
        let effect = format!(
            "stop {} from using {block}, which belongs to {}",
            survey.label(node),
            survey.label(victim)
        );
        candidates.push(Candidate {
            confidence: Confidence::Possible,
            evidence: WORSE_FIT,
            ..Candidate::new(edits, effect, explains)
        });
    }
    Ok(candidates)
}
