//! From symptoms to the one wrong field.
//!
//! The findings suggest small edits. Each is tried on a copy in memory, and counts if findings
//! vanish and none appear. Of those that explain the same findings, the evidence picks one or none.

mod choice;
mod entries;
mod fields;
mod intrusions;
mod likeness;
mod pointers;
mod proposal;
mod public;
mod scene;
mod sizes;
mod strays;
mod suspects;
mod trial;

use std::sync::Arc;

use choice::Verdict;
pub(super) use proposal::Edit;
use public::Teller;
pub use public::{Cause, Value};
use scene::Scene;
use trial::Bench;

use super::survey::Survey;
use super::survey_as_known;
use crate::device::{Device, Overlay};
use crate::error::Result;
use crate::volume::Volume;

/// A mended directory can bring further faults to light.
const MOST_ROUNDS: usize = 4;

pub(crate) fn find_causes(volume: &Volume, survey_of_it: &Survey) -> Result<Vec<Cause>> {
    if survey_of_it.abandoned || survey_of_it.errors() == 0 || survey_of_it.other_layout.is_some() {
        return Ok(Vec::new());
    }
    let teller = Teller::new(survey_of_it);
    let overlay = Arc::new(Overlay::new(volume.store.device().clone())?);
    let mut causes = Vec::new();
    let mut mended: Option<(Volume, Survey)> = None;
    for round in 1..=MOST_ROUNDS {
        let (now, seen) =
            mended.as_ref().map_or((volume, survey_of_it), |(volume, survey)| (volume, survey));
        let scene = Scene::new(now, seen)?;
        let Ok(mut bench) = Bench::new(overlay.clone(), volume.exact_format()) else { break };
        let verdicts = choice::choose(&scene, &mut bench)?;
        let is_settled = |verdict: &&Verdict| verdict.is_certain;
        let goes_on = round < MOST_ROUNDS
            && verdicts.iter().any(|verdict| verdict.is_certain && verdict.leaves_errors);
        // What is still in doubt may be clearer once the rest is mended.
        for verdict in verdicts.iter().filter(|verdict| verdict.is_certain || !goes_on) {
            causes.extend(teller.tell(&scene, verdict)?);
        }
        if !goes_on {
            break;
        }
        for Edit { offset, bytes } in verdicts.iter().filter(is_settled).flat_map(Verdict::edits) {
            overlay.write_at(*offset, bytes)?;
        }
        let Ok(next) = Volume::open(overlay.clone(), Some(volume.exact_format())) else { break };
        let seen = survey_as_known(&next)?;
        if seen.abandoned || seen.errors() == 0 {
            break;
        }
        mended = Some((next, seen));
    }
    causes.sort_by_key(|cause| !cause.is_certain());
    Ok(causes)
}
