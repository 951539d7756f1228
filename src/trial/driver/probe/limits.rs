//! Measuring a driver's limits.
//!
//! For each dimension:
//! 1. Ever larger amounts are tried, each on a fresh filesystem, until two in a row do not work.
//!    One alone may be a bug at that very amount.
//! 2. The range between the largest that worked and the next is halved, down to one byte or entry.
//!    An amount works if nothing is refused, and all reads back right after a remount.
//! 3. A limit that only mirrors another is dropped: a file cannot be larger than the disk.
//!
//! This only measures. What goes wrong on the way is handed to the search.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use rayon::prelude::*;

use super::start::Probe;
use crate::error::Result;
use crate::format::Call;
use crate::trial::driver::cases::limits::Shapes;
use crate::trial::driver::mount::instance::Launcher;
use crate::trial::shared::case::Case;
use crate::trial::shared::model::feature::Feature;
use crate::trial::shared::model::limit::Dimension::{self, *};
use crate::trial::shared::model::limit::{Beyond, Limit};
use crate::trial::shared::model::requirements::Requirements;
use crate::trial::shared::model::symptom::Class;
use crate::trial::shared::runner::{Harness, RunPurpose, SeenFailure, Waiver, Workarounds, run};

/// Where a handout applies, a file or a disk that seems smaller than this has a bug, not a limit.
const LEAST_WITH_HANDOUT: u64 = 16 << 10;

/// A larger limit on a file hides few cases, and is likely to be an overrun whose damage shows late.
const MOST_WAIVED: u64 = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Attempt {
    /// None if the amount works.
    beyond: Option<Beyond>,
    /// How far the run came.
    reached: u64,
}

/// Steps 1 and 2. `precision` gives the width of a range that need not be halved further.
fn find_limit(
    steps: &[u64],
    precision: impl Fn(u64) -> u64,
    mut attempt: impl FnMut(u64) -> Result<Attempt>,
) -> Result<Option<(u64, Beyond)>> {
    let (mut good, mut bad) = (0, None);
    for &amount in steps {
        let result = attempt(amount)?;
        match (result.beyond, bad) {
            (None, _) => (good, bad) = (amount, None),
            (Some(_), Some(_)) => break,
            (Some(Beyond::GoesWrong), None) => bad = Some((amount, result)),
            (Some(_), None) => {
                bad = Some((amount, result));
                break;
            }
        }
    }
    if good == 0 {
        return Ok(None);
    }
    let Some((mut bad, mut worst)) = bad else {
        return Ok(Some((good, Beyond::NotTried)));
    };
    // Where the run ended is most often the limit itself, or one past it.
    let mut guesses = vec![worst.reached + 1, worst.reached.saturating_sub(1), worst.reached];
    while bad - good > precision(good) {
        guesses.retain(|guess| (good + 1..bad).contains(guess));
        let amount = guesses.pop().unwrap_or(good + (bad - good) / 2);
        match attempt(amount)? {
            Attempt { beyond: None, .. } => good = amount,
            result => (bad, worst) = (amount, result),
        }
    }
    Ok(worst.beyond.map(|beyond| (good, beyond)))
}

/// For each dimension and each class of symptom, the failure at the smallest amount.
type Failures = Mutex<BTreeMap<(Dimension, Class), (u64, SeenFailure)>>;

pub struct Measurement {
    pub failures: Vec<SeenFailure>,
    thoroughness: Thoroughness,
}

struct Measurer<'a> {
    failures: &'a Failures,
    harness: &'a Harness,
    workarounds: &'a Workarounds,
    thoroughness: Thoroughness,
}

#[derive(Clone, Copy)]
struct Thoroughness {
    neighbours_have_content: bool,
    remounts: bool,
}

impl Measurer<'_> {
    fn shapes(&self) -> Shapes<'_> {
        let neighbours_have_content = self.thoroughness.neighbours_have_content;
        Shapes { requirements: &self.harness.requirements, neighbours_have_content }
    }

    fn attempt(&self, dimension: Dimension, amount: u64) -> Result<Attempt> {
        let case = Case::of(self.shapes().up_to(dimension, amount));
        // The limits that are known would excuse a refusal, and hide where it came.
        let mut harness = self.harness.clone();
        harness.requirements.measured.clear();
        harness
            .requirements
            .features
            .retain(|one| self.thoroughness.remounts || *one != Feature::Persistence);
        let result = run(&harness, &case, RunPurpose::Measure, self.workarounds, false)?;
        if let Some(failure) = &result.failure {
            let mut all = self.failures.lock().unwrap_or_else(PoisonError::into_inner);
            let kind = (dimension, failure.symptom().class());
            if all.get(&kind).is_none_or(|(least, _)| amount < *least) {
                all.insert(kind, (amount, self.harness.seen(failure)));
            }
        }
        let model = result.failure.as_ref().map_or(&result.model, |failure| &failure.model);
        let reached = self.shapes().amount(dimension, model);
        let beyond = match result.refusals.first() {
            _ if result.failure.is_some() => Some(Beyond::GoesWrong),
            Some((_, errno)) => Some(Beyond::Refuses(*errno)),
            // A known bug, or a call that is missing, kept the run from getting there.
            None => (reached < amount).then_some(Beyond::NotTried),
        };
        Ok(Attempt { beyond, reached })
    }

    fn measure(&self, dimension: Dimension) -> Result<Option<Limit>> {
        // Filling a disk takes long, and how much fits varies with the sizes of the files.
        let precision = |good: u64| if dimension == Capacity { (good / 64).max(1) } else { 1 };
        let attempt = |amount| self.attempt(dimension, amount);
        let found = find_limit(&self.shapes().steps(dimension), precision, attempt)?;
        Ok(found.map(|(value, beyond)| Limit { dimension, value, beyond }))
    }
}

/// Step 3.
fn drop_mirrors(requirements: &mut Requirements) {
    let reached = |dimension| requirements.reached(dimension);
    let is_mirror = |limit: &Limit| {
        let value = limit.value;
        match limit.dimension {
            NameLength => reached(PathLength).is_some_and(|path| path <= value + 4),
            Depth => reached(PathLength).is_some_and(|path| path <= 2 * value + 8),
            RootEntries | DirectoryEntries => reached(Nodes).is_some_and(|all| all <= value + 2),
            FileSize => reached(Capacity).is_some_and(|disk| disk <= value + value / 8),
            PathLength | Nodes | Capacity => false,
        }
    };
    let mirrors: Vec<bool> = requirements.measured.iter().map(is_mirror).collect();
    for (limit, _) in requirements.measured.iter_mut().zip(mirrors).filter(|(_, is)| *is) {
        limit.beyond = Beyond::NotTried;
    }
}

/// The most thorough way of measuring in which a file of a few bytes works. Otherwise a bug that
/// every attempt meets would hide every limit.
fn choose_thoroughness(
    harness: &Harness,
    known: &Workarounds,
    failures: &Failures,
) -> Result<(Thoroughness, Workarounds)> {
    let mut lenient = known.clone();
    lenient.waivers.insert(Waiver::Contents);
    for workarounds in [known, &lenient] {
        for (neighbours_have_content, remounts) in
            [(true, true), (true, false), (false, true), (false, false)]
        {
            let thoroughness = Thoroughness { neighbours_have_content, remounts };
            if (Measurer { failures, harness, workarounds, thoroughness })
                .attempt(FileSize, 20)?
                .beyond
                .is_none()
            {
                return Ok((thoroughness, workarounds.clone()));
            }
        }
    }
    Ok((Thoroughness { neighbours_have_content: false, remounts: true }, known.clone()))
}

/// Puts the limits into the requirements.
pub fn measure(harness: &mut Harness<Launcher>, workarounds: &Workarounds) -> Result<Measurement> {
    harness.requirements.measured.clear();
    let failures = &Failures::default();
    let (thoroughness, workarounds) =
        choose_thoroughness(&harness.general(), workarounds, failures)?;
    let workarounds = &workarounds;
    let has_handout = harness.requirements.handout.is_some();
    // Each group needs the limits of those before it, to stay within them.
    let groups: &[&[Dimension]] = if has_handout {
        &[&[FileSize], &[Capacity]]
    } else {
        &[
            &[FileSize, RootEntries, DirectoryEntries, NameLength, Depth],
            &[Nodes, PathLength],
            &[Capacity],
        ]
    };
    for group in groups {
        let measurer =
            Measurer { failures, harness: &harness.general(), workarounds, thoroughness };
        let found = group.par_iter().with_max_len(1).map(|dimension| measurer.measure(*dimension));
        let found = found.collect::<Result<Vec<_>>>()?.into_iter().flatten();
        let limits = found.filter(|limit| !has_handout || limit.value >= LEAST_WITH_HANDOUT);
        harness.requirements.measured.extend(limits);
        drop_mirrors(&mut harness.requirements);
    }
    if harness.requirements.asks(Call::Write) && !has_handout {
        limit_image(harness)?;
    }
    harness.requirements.measured.sort_by_key(|limit| limit.dimension);
    let failures = failures.lock().unwrap_or_else(PoisonError::into_inner);
    Ok(Measurement {
        failures: failures.values().map(|(_, seen)| seen.clone()).collect(),
        thoroughness,
    })
}

impl Measurement {
    pub fn shapes<'a>(&self, requirements: &'a Requirements) -> Shapes<'a> {
        Shapes { requirements, neighbours_have_content: self.thoroughness.neighbours_have_content }
    }

    /// The checks to leave out past a limit, if that takes the driver much further. Such a limit is
    /// only a bug in one answer, and must not keep larger cases from being tried. An overrun spoils
    /// the neighbours soon after, and so stays a limit.
    pub fn waivers_past(
        &self,
        limit: Limit,
        harness: &Harness,
        known: &Workarounds,
    ) -> Result<&'static [Waiver]> {
        let choices: &[&[Waiver]] = match limit.dimension {
            _ if limit.beyond != Beyond::GoesWrong => &[],
            FileSize if limit.value < MOST_WAIVED => {
                &[&[Waiver::Contents], &[Waiver::Contents, Waiver::Sizes]]
            }
            RootEntries | DirectoryEntries => &[&[Waiver::Listings]],
            _ => &[],
        };
        for waivers in choices {
            let mut workarounds = known.only_checks();
            workarounds.waived_past.extend(waivers.iter().map(|waiver| (*waiver, limit.value)));
            let (failures, workarounds) = (&Failures::default(), &workarounds);
            let measurer =
                Measurer { failures, harness, workarounds, thoroughness: self.thoroughness };
            let Attempt { beyond, reached } =
                measurer.attempt(limit.dimension, 2 * limit.value + 2)?;
            if beyond.is_none()
                || matches!(beyond, Some(Beyond::Refuses(_))) && reached > limit.value
            {
                return Ok(waivers);
            }
        }
        Ok(&[])
    }
}

/// If several times more has fitted than both the file that the setup made and the driver's own
/// statfs allow, the driver never finds its disk full. A case then shows that the file grows.
/// The file alone says too little, as some layouts grow on demand.
fn limit_image(harness: &mut Harness<Launcher>) -> Result<()> {
    if !harness.empty.is_from_setup {
        return Ok(());
    }
    let files = harness.empty.files.files();
    let Some((name, disk)) = files.max_by_key(|(_, content)| content.len) else { return Ok(()) };
    let stated = Probe::new(&harness.system, &harness.empty.files)?.stated_size();
    let requirements = &mut harness.requirements;
    let capacity = requirements.measured.iter_mut().find(|limit| limit.dimension == Capacity);
    if let Some(limit) = capacity
        && !limit.is_reached()
        && (1..=disk.len).contains(&stated)
        && disk.len < limit.value / 4
    {
        *limit = Limit { dimension: Capacity, value: disk.len, beyond: Beyond::GoesWrong };
        requirements.image_limit = Some((name.to_string_lossy().into(), 2 * disk.len));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use rustix::io::Errno;

    use super::*;

    fn limit_of(attempt: impl Fn(u64) -> (Option<Beyond>, u64)) -> (Option<(u64, Beyond)>, usize) {
        let mut runs = 0;
        let found = find_limit(
            &[10, 100, 1000, 10_000],
            |_| 1,
            |amount| {
                runs += 1;
                let (beyond, reached) = attempt(amount);
                Ok(Attempt { beyond, reached })
            },
        );
        (found.unwrap(), runs)
    }

    #[test]
    fn a_refusal_shows_the_limit_in_few_runs() {
        let refuses = Beyond::Refuses(Errno::NOSPC);
        let attempt = |amount: u64| ((amount > 321).then_some(refuses), amount.min(321));
        assert_eq!(limit_of(attempt), (Some((321, refuses)), 5));
    }

    #[test]
    fn an_overrun_that_shows_late_is_found_exactly() {
        let attempt = |amount| ((amount > 321).then_some(Beyond::GoesWrong), amount);
        assert_eq!(limit_of(attempt).0, Some((321, Beyond::GoesWrong)));
    }

    #[test]
    fn a_bug_at_one_amount_is_no_limit() {
        let attempt = |amount| ((amount == 100).then_some(Beyond::GoesWrong), amount);
        assert_eq!(limit_of(attempt).0, Some((10_000, Beyond::NotTried)));
    }

    #[test]
    fn a_directory_that_ends_where_the_inodes_do_has_no_limit_of_its_own() {
        let reached = |nodes| {
            let all = Requirements::everything().with_limit(RootEntries, 31);
            let mut all = all.with_limit(Nodes, nodes);
            drop_mirrors(&mut all);
            all.reached(RootEntries)
        };
        assert_eq!([reached(31), reached(200)], [None, Some(31)]);
    }
}
