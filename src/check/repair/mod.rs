//! Repair, on a copy in memory. The image is written only once all of this has ended well.
//!
//! 1. An image whose errors may not be damage is left alone.
//! 2. The certain and the likely causes are corrected.
//! 3. The rules in `stages` fix what is left.
//! 4. `doubt` compares the result with what was certain, and names the files that rest on a guess.

mod blocks;
mod chains;
mod doubt;
mod entries;
mod leaks;
mod lost;
mod outcome;
mod records;
mod round;
mod salvage;
mod stages;
mod unmarked;
mod unshare;

use std::sync::Arc;

use doubt::{DoubtFinder, Surveyed};
pub use outcome::Repair;
pub(crate) use round::RepairOptions;
use round::Setup;
use stages::RepairedImage;
use unmarked::Damage;

use super::overwritten::{self, BlockPurpose, Overwritten};
use super::survey::{Survey, UnknownTypes};
use super::{Cause, diagnose, examine, survey, survey_as_known};
use crate::device::{Device, Overlay};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::finding::Code;
use crate::format::RunSet;
use crate::text::{as_path, count};
use crate::volume::Volume;

const MAKING_ROOM: &str =
    "; make room by removing a healthy file with rmimg --no-check, and repair again";

const LEFT_ALONE: &str =
    "nothing was changed; if you are sure that these errors are damage, add --force";

/// A repair that has been worked out, and has not reached the image.
pub(crate) struct RepairPlan {
    pub repair: Repair,
    /// None if there is nothing to write.
    pub changes: Option<Arc<Overlay>>,
}

impl RepairPlan {
    pub fn apply(self, options: RepairOptions) -> Result<Repair> {
        if let Some(changes) = self.changes {
            changes.apply().map_err(|error| {
                Error::from(error).and("the repair is incomplete: run chalkfs fsck -r again")
            })?;
            if options.sync {
                changes.base().sync()?;
            }
        }
        Ok(self.repair)
    }
}

pub(crate) fn plan(device: &Arc<dyn Device>, options: RepairOptions) -> Result<RepairPlan> {
    let original = Volume::open(device.clone(), options.forced)?;
    let found = if options.force { survey_as_known(&original)? } else { survey(&original)? };
    let mut repair = Repair::unattempted(diagnose(&original, &found)?);
    if repair.found.needs_force() {
        repair.obstacle = Some(LEFT_ALONE.into());
        return Ok(RepairPlan { repair, changes: None });
    } else if found.problems.is_empty() && !original.has_committed_log() {
        return Ok(RepairPlan { repair, changes: None });
    }
    // If the image fits several variants, the repair must not decide between them.
    let is_undecided = original.limits().undecided.is_some()
        && original.rules().variant.iter().any(|variant| !variant.rivals.is_empty());
    let unlinked = found.problems.iter().filter(|problem| problem.flaw.code == Code::Unlinked);
    let overwritten =
        if found.errors() > 0 { overwritten::find(&original, &found)? } else { Vec::new() };
    let has_marks = original.has_marks();
    let overwritten_inodes = overwritten.iter().filter_map(|block| match &block.purpose {
        BlockPurpose::Inodes(numbers) if !has_marks => Some(numbers.clone()),
        _ => None,
    });
    let setup = Setup {
        overwritten_inodes: overwritten_inodes.collect(),
        reserved_inodes: (original.usage()?.free_inodes / 2) as u32,
        time: found.nodes.first().map_or(0, |root| root.record.attributes.mtime),
        options,
        format: if is_undecided { options.forced } else { Some(original.exact_format()) },
        had_errors: found.errors() > 0,
        had_cross_links: !found.shared.is_empty(),
        removed: unlinked.map(|problem| problem.flaw.offset).collect(),
    };
    let planner = Planner { device, setup, found: &found, overwritten };
    let causes: Vec<&Cause> =
        repair.found.causes.iter().filter(|cause| cause.is_applied()).collect();
    let outcome = original
        .check_known()
        .and_then(|()| planner.plan(Some(&causes)).or_else(|_| planner.plan(None)));
    match outcome {
        Ok(plan) => {
            Ok(RepairPlan { repair: Repair { found: repair.found, ..plan.repair }, ..plan })
        }
        Err(error) if error.kind() == ErrorKind::Io => Err(error),
        Err(error) => {
            let way_out = if error.kind() == ErrorKind::NoSpace { MAKING_ROOM } else { "" };
            repair.obstacle = Some(format!("nothing was changed: {error}{way_out}"));
            Ok(RepairPlan { repair, changes: None })
        }
    }
}

struct Planner<'a> {
    device: &'a Arc<dyn Device>,
    setup: Setup,
    /// The survey of the image as it was found.
    found: &'a Survey,
    overwritten: Vec<Overwritten>,
}

impl Planner<'_> {
    /// A copy of the image with its log installed and these causes corrected, and what was done.
    fn copy_with<'c>(
        &self,
        causes: impl Iterator<Item = &'c Cause>,
    ) -> Result<(Arc<Overlay>, Vec<String>)> {
        let overlay = Arc::new(Overlay::new(self.device.clone())?);
        let mut volume = Volume::open(overlay.clone(), self.setup.format)?;
        let mut actions = Vec::from_iter(
            volume
                .has_committed_log()
                .then(|| "copied the blocks in the committed log to their places".to_owned()),
        );
        volume.install_log()?;
        let mut causes: Vec<&Cause> = causes.collect();
        causes.sort_by_key(|cause| cause.round);
        for cause in causes {
            actions.push(cause.apply(&mut volume)?);
        }
        Ok((overlay, actions))
    }

    fn plan(&self, causes: Option<&[&Cause]>) -> Result<RepairPlan> {
        let (uses_causes, causes) = (causes.is_some(), causes.unwrap_or_default());
        let (overlay, mut actions) = self.copy_with(causes.iter().copied())?;

        if self.setup.had_errors && !self.setup.options.discard_leaks {
            let mut volume = Volume::open(overlay.clone(), self.setup.format)?;
            let survey = examine(&volume, UnknownTypes::Damage)?;
            volume.reserved_blocks = stages::reserved_blocks(&volume, &survey)?;
            let has_guesses = causes.iter().any(|cause| !cause.is_certain());
            let damage = Damage {
                found: self.found,
                overwritten: &self.overwritten,
                fixed: &survey,
                has_guesses,
            };
            let kept = damage.keep_data(&mut volume)?;
            if kept > 0 {
                let kept = count(kept, "block");
                actions.push(format!(
                    "set aside {kept} for lost+found, with data that a damaged file may have had"
                ));
            }
        }
        let mut repaired = stages::run(&overlay, &self.setup, uses_causes)?;
        self.require_recognised(&overlay, &repaired.volume)?;
        actions.append(&mut repaired.actions);
        let doubts = self.doubts(causes, &overlay, &repaired)?;
        let changes = (!actions.is_empty()).then_some(overlay);
        let repair = Repair {
            doubtful: doubts.iter().map(|(path, _)| as_path(path).into()).collect(),
            doubts: doubts.into_iter().map(|(_, doubt)| doubt).collect(),
            remaining: repaired.survey.to_report(),
            actions,
            obstacle: repaired.obstacle,
            ..Repair::default()
        };
        Ok(RepairPlan { repair, changes })
    }

    fn require_recognised(&self, overlay: &Arc<Overlay>, repaired: &Volume) -> Result<()> {
        let is_same = |found: Volume| {
            found.format == repaired.format
                && (found.exact_format() == repaired.exact_format()
                    || found.limits().undecided.is_some())
        };
        if self.setup.options.forced.is_none()
            && !Volume::open(overlay.clone(), None).is_ok_and(is_same)
        {
            fail!(Damaged, "the repaired image would no longer be recognised");
        }
        Ok(())
    }

    fn doubts(
        &self,
        causes: &[&Cause],
        overlay: &Overlay,
        repaired: &RepairedImage,
    ) -> Result<Vec<(Vec<u8>, doubt::Doubt)>> {
        let (certain, _) =
            self.copy_with(causes.iter().copied().filter(|cause| cause.is_certain()))?;
        let volume = Volume::open(certain, self.setup.format)?;
        let geometry = volume.geometry();
        let block_at = |offset: u64| {
            (offset.saturating_sub(geometry.origin) / u64::from(geometry.block_size)) as u32
        };
        let writes = overlay
            .writes()
            .into_iter()
            .filter(|(offset, bytes)| offset + bytes.len() as u64 > geometry.origin);
        let written: RunSet = writes
            .map(|(offset, bytes)| block_at(offset)..block_at(offset + bytes.len() as u64 - 1) + 1)
            .collect();
        let comparison = DoubtFinder {
            before: Surveyed { volume: &volume, survey: &examine(&volume, UnknownTypes::Damage)? },
            after: Surveyed { volume: &repaired.volume, survey: &repaired.survey },
            overwritten: (&self.overwritten, self.found),
            written: &written,
            salvaged: &repaired.salvaged,
        };
        Ok(comparison.doubts()?.into_iter().collect())
    }
}
