//! What a student may need to know to make sense of a bug.

use crate::trial::shared::model::Obstacle;
use crate::trial::shared::model::condition::{Condition, Conditions};
use crate::trial::shared::model::feature::Feature;
use crate::trial::shared::model::requirements::Requirements;
use crate::trial::shared::model::symptom::{Class, Mismatch, Symptom};
use crate::trial::shared::search::Isolated;

/// The feature that asks for what the driver has failed to do, if a driver may lack it on purpose.
fn optional_feature(isolated: &Isolated) -> Option<(Feature, &'static str)> {
    let failure = &isolated.failure;
    let is_named = |condition| isolated.named.has(condition);
    Some(match (failure.symptom(), failure.context.obstacle) {
        (symptom, _) if symptom.class() == Class::Death => return None,
        (Symptom::Accepted, Some(Obstacle::NotEmpty)) => {
            (Feature::NonemptyRmdir, "rmdir is meant to remove all that a directory holds")
        }
        (Symptom::WrongAnswer(Mismatch::OldTime), _) => {
            (Feature::Times, "the driver is not meant to keep times")
        }
        _ if is_named(Condition::Huge) => {
            (Feature::LargeSizes, "your handout lets a driver get such sizes wrong")
        }
        _ if is_named(Condition::OddName) || is_named(Condition::NotAscii) => {
            (Feature::OddNames, "your handout does not ask for such names")
        }
        (_, None) if isolated.named == Conditions::of([Condition::ThenRemount]) => {
            (Feature::Persistence, "the driver is meant to keep its files only in memory")
        }
        _ => return None,
    })
}

pub fn hints(isolated: &Isolated, requirements: &Requirements) -> Vec<String> {
    let mut hints = Vec::new();
    if isolated.named.has(Condition::OnOpen) {
        hints.push("libfuse 3 does not call truncate here. open gets O_TRUNC in its flags, and has to empty the file.".into());
    }
    if let Some((feature, purpose)) = optional_feature(isolated)
        && requirements.handout.is_none()
    {
        hints.push(format!("If {purpose}, use --without {feature}."));
    }
    hints
}
