//! One checker and one repairer for every format.
//!
//! A [`Survey`] reads all metadata once and keeps what it found. Reports, listings, copies out
//! of an image and repairs are all made from it.

mod counts;
mod marks;
mod repair;
mod report;
mod sharing;
mod survey;
mod walk;

pub use repair::Repair;
pub(crate) use repair::{RepairOptions, repair};
pub use report::Report;
pub(crate) use survey::{NodeIx, Step, Survey};

use crate::error::Result;
use crate::volume::{Verdicts, Volume};

pub(crate) fn survey(volume: &Volume) -> Result<Survey> {
    let mut survey = walk::walk(volume)?;
    if !survey.abandoned {
        marks::compare(&mut survey, volume)?;
        sharing::settle(&mut survey, volume)?;
        counts::verify(&mut survey, volume)?;
    }
    Ok(survey)
}

pub(crate) fn judge(volume: &Volume) -> Result<Verdicts> {
    Ok(survey(volume)?.verdicts(volume))
}
