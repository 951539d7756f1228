//! One checker and one repairer for every format.
//!
//! A [`Survey`] reads all metadata once and keeps what it found. Reports, listings, copies out
//! of an image and repairs are all made from it.

mod aliases;
mod budget;
mod cause;
mod counts;
mod evidence;
mod length;
mod locator;
mod lost;
mod marks;
mod opaque;
mod overwritten;
mod owners;
mod pattern;
mod reading;
mod repair;
mod report;
mod second_names;
mod sharing;
mod survey;
mod walk;

#[cfg(test)]
pub(crate) use cause::IS_TAKEN_AS_LARGE;
pub(crate) use cause::find_causes;
pub use cause::{Cause, Value};
pub(crate) use locator::{ImagePart, Locator, PartKind};
pub use repair::Repair;
pub(crate) use repair::{RepairOptions, RepairPlan, plan};
pub use report::Report;
pub(crate) use survey::{NodeIx, Slot, Survey, SurveyedNode, WalkEntry};

use crate::error::Result;
use crate::volume::{ReadRules, Volume};
use survey::UnknownTypes;

/// Checks the image, and then asks whether anything but damage could account for its errors.
pub(crate) fn survey(volume: &Volume) -> Result<Survey> {
    let mut survey = examine(volume, UnknownTypes::Damage)?;
    if survey.errors() == 0 {
        return for_report(survey, volume);
    }
    let overwritten = overwritten::find(volume, &survey)?;
    if opaque::any(volume, &survey, &overwritten)? {
        survey = examine(volume, UnknownTypes::Opaque)?;
    } else {
        survey.pattern = pattern::find(volume, &survey, overwritten)?;
    }
    let opaque = survey.describe_opaque();
    survey.other_layout = volume.codec.other_layout(&volume.store, &survey.lost, opaque)?;
    for_report(survey, volume)
}

/// Whether a survey would have no finding at all. On a large image this takes far less memory.
pub(crate) fn is_flawless(volume: &Volume) -> Result<bool> {
    let mut survey = walk::walk_for_verdict(volume)?;
    if survey.abandoned || !survey.shared.is_empty() {
        return Ok(false);
    }
    marks::compare(&mut survey, volume)?;
    counts::verify(&mut survey, volume)?;
    length::check(&mut survey, volume)?;
    let has_unmarked_blocks = volume.has_marks() && survey.marks.free.overlaps(survey.owned.runs());
    Ok(survey.problems.is_empty() && !has_unmarked_blocks)
}

/// Takes every error for damage.
pub(crate) fn survey_as_known(volume: &Volume) -> Result<Survey> {
    for_report(examine(volume, UnknownTypes::Damage)?, volume)
}

/// Adds what no repair acts on.
fn for_report(mut survey: Survey, volume: &Volume) -> Result<Survey> {
    marks::group_lost_trees(&mut survey, volume)?;
    length::check(&mut survey, volume)?;
    Ok(survey)
}

/// The check alone, without what only a report needs.
fn examine(volume: &Volume, unknown_types: UnknownTypes) -> Result<Survey> {
    let mut survey = walk::walk(volume, unknown_types)?;
    if !survey.abandoned {
        marks::compare(&mut survey, volume)?;
        aliases::find(&mut survey, volume)?;
        sharing::assign_shared_blocks(&mut survey, volume)?;
        lost::flag_skipped_blocks(&mut survey, volume)?;
        second_names::judge(&mut survey, volume);
        counts::verify(&mut survey, volume)?;
    }
    Ok(survey)
}

/// The findings, with their causes.
pub(crate) fn diagnose(volume: &Volume, survey: &Survey) -> Result<Report> {
    Ok(Report { causes: find_causes(volume, survey)?, ..survey.to_report() })
}

pub(crate) fn judge(volume: &Volume) -> Result<ReadRules> {
    let survey = survey(volume)?;
    survey.require_readable()?;
    Ok(survey.read_rules(volume))
}

/// A survey whose read rules also guard all later reads of the volume.
pub(crate) fn survey_for_reading(volume: &mut Volume) -> Result<Survey> {
    let survey = survey(volume)?;
    survey.require_readable()?;
    volume.read_rules = Some(survey.read_rules(volume));
    Ok(survey)
}
