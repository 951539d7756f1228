//! One checker and one repairer for every format.
//!
//! A [`Survey`] reads all metadata once and keeps what it found. Reports, listings, copies out
//! of an image and repairs are all made from it.

mod budget;
mod cause;
mod counts;
mod locator;
mod lost;
mod marks;
mod other_layout;
mod overwritten;
mod owners;
mod reading;
mod repair;
mod report;
mod second_names;
mod sharing;
mod survey;
mod walk;

pub(crate) use cause::find_causes;
pub use cause::{Cause, Value};
pub(crate) use locator::{ImagePart, Locator, PartKind};
pub use repair::Repair;
pub(crate) use repair::{RepairOptions, RepairPlan, plan};
pub use report::Report;
pub(crate) use survey::{NodeIx, Slot, Survey, SurveyedNode, WalkEntry};

use crate::error::Result;
use crate::volume::{ReadRules, Volume};

/// Checks the image, and then asks whether its errors are the signs of another layout.
pub(crate) fn survey(volume: &Volume) -> Result<Survey> {
    let mut survey = survey_as_known(volume)?;
    survey.other_layout = other_layout::find(volume, &survey)?;
    Ok(survey)
}

/// For an image whose layout is not in question.
pub(crate) fn survey_as_known(volume: &Volume) -> Result<Survey> {
    let mut survey = walk::walk(volume)?;
    if !survey.abandoned {
        marks::compare(&mut survey, volume)?;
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
