//! Making a failure as small as it will get.
//!
//! 1. If several changes went unchecked, find the first one after which the case fails. The rest
//!    of the steps keep that call, so it has to be the right one.
//! 2. Try the large cuts, each of which costs one run: no `O_DIRECT`, a mere lookup in place of
//!    the call, and only what concerns the call's own paths.
//! 3. Take out ever shorter runs of operations, and then of the fixture's items.
//! 4. Make the image, the paths and the numbers plainer. That may free more operations, so take
//!    those out once more.
//!
//! A smaller case is kept only if it fails in the same way. The budget counts calls, not time.

use rustix::io::Errno;

use super::costly_runs;
use super::experiment::Experiments;
use super::variations;
use crate::error::Result;
use crate::format::{Call, FileType};
use crate::trial::shared::case::Case;
use crate::trial::shared::case::fixture::{Fixture, Room, is_filler};
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::case::path::{ancestors, leaf, parent};
use crate::trial::shared::case::series;
use crate::trial::shared::kind::SystemKind;
use crate::trial::shared::model::condition::Condition;
use crate::trial::shared::model::symptom::Symptom;
use crate::trial::shared::model::{Body, Model, Obstacle};
use crate::trial::shared::runner::{Executed, Failure};

const BUDGET: u64 = 30_000;

pub struct Shrinker<'a, 'b> {
    pub experiments: &'a mut Experiments<'b>,
    /// Whether a known bug accounts for a failure, so that shrinking it further is of no use.
    pub is_known: &'a dyn Fn(&Failure) -> bool,
    pub best: Failure,
}

/// Whether a smaller case still shows the same bug, and has not slipped into another.
fn is_same_bug(old: &Failure, new: &Failure) -> bool {
    let [was, is] = [old.context, new.context];
    let is_same_symptom = old.symptom() == new.symptom();
    let is_same_class = old.symptom().class() == new.symptom().class();
    let unusual = is.conditions.filter(Condition::is_unusual);
    if old.needs_remount() && new.needs_remount() {
        // Which change is blamed there depends on what is left of the case.
        return is_same_class;
    } else if was.call != is.call {
        // If a mere lookup goes wrong, the call that came after it is not to blame.
        return lookups(old).contains(&new.blamed().operation);
    }
    let is_no_more_special = was.conditions.includes(is.conditions);
    match (was.obstacle, is.obstacle) {
        (Some(_), None) => is_same_symptom && was.conditions.includes(unusual),
        (one, other) if one != other => false,
        (Some(obstacle), _) if obstacle.is_limit() => is_same_class,
        _ => {
            is_same_symptom && was.conditions.includes(unusual)
                || is_same_class && is_no_more_special
        }
    }
}

/// The lookups that the kernel makes for the blamed operation.
fn lookups(failure: &Failure) -> Vec<Operation> {
    let operation = &failure.blamed().operation;
    let paths = operation.paths().into_iter().flat_map(|path| [parent(&path).to_owned(), path]);
    let stats = paths.filter(|path| path != "/").map(Operation::Stat);
    stats.filter(|stat| stat != operation).collect()
}

impl Shrinker<'_, '_> {
    pub fn shrink(&mut self) -> Result<()> {
        self.experiments.allow(BUDGET);
        if self.best.needs_whole_case() {
            return Ok(());
        }
        self.locate()?;
        if self.experiments.harness.requirements.kind == SystemKind::Kernel {
            return self.shrink_briefly();
        }
        self.leave_direct_io()?;
        self.offer_each(Self::on_prepared_image)?;
        self.offer_each(Self::with_mere_lookup)?;
        self.offer_each(Self::without_unrelated_paths)?;
        self.drop_operations()?;
        self.offer_each(Self::on_prepared_image)?;
        self.offer_each(Self::without_unrelated_paths)?;
        self.offer_each(|this| variations::plainer(&this.best.case()))?;
        self.drop_items()?;
        self.offer_each(Self::with_plainer_paths)?;
        self.offer_each(Self::with_smaller_numbers)?;
        self.offer_each(|this| variations::plainer(&this.best.case()))?;
        self.drop_operations()?;
        self.leave_direct_io()
    }

    /// Each run of a kernel takes a boot, so its names and its exact sizes stay as they are.
    fn shrink_briefly(&mut self) -> Result<()> {
        // If a case fails in any way with room to spare, the full disk is beside the point.
        if self.best.fixture.room != Room::Plenty {
            let with_room = self.best.case().changed(|case| case.fixture.room = Room::Plenty);
            if let Some(failure) = self.experiments.run(&with_room)?.failure {
                self.best = failure;
            }
        }
        self.offer_each(|this| costly_runs::without_refusals(&this.best))?;
        self.offer_each(|this| costly_runs::without_looks(&this.best))?;
        self.offer_each(|this| variations::without_symlinks(&this.best))?;
        self.offer_each(Self::without_unrelated_paths)?;
        self.offer_each(|this| {
            variations::shallower_pointers(
                &this.best.case(),
                &this.experiments.harness.requirements,
            )
        })?;
        self.drop_operations()?;
        self.offer_each(|this| variations::plainer(&this.best.case()))?;
        self.drop_items()
    }

    /// Step 1, by halving. It tries the likeliest answer first: that the last change is to blame.
    fn locate(&mut self) -> Result<()> {
        let case = self.best.case();
        let remount = self.best.needs_remount().then_some(Operation::Remount);
        // The first `failing` operations fail, and fewer than `least` do not.
        let mut least = match (self.best.suspects.first(), &remount) {
            (_, Some(_)) => 0,
            (Some(first), None) => first + 1,
            (None, None) => return Ok(()),
        };
        let mut failing = self.best.blamed + 1;
        if self.best.blamed().operation == Operation::Remount {
            return Ok(());
        }
        let mut len = failing - 1;
        while least < failing {
            let start = case.operations[..len].iter().cloned().chain(remount.clone());
            match self.experiments.run(&Case::new(case.fixture.clone(), start))?.failure {
                // A panic has its own line, and so gets its own report, whatever went wrong before it.
                Some(failure) if self.best.symptom().is_panic() && (self.is_known)(&failure) => {
                    break;
                }
                Some(failure) => {
                    failing = len.min(failure.blamed + 1);
                    self.best = failure;
                }
                None => least = len + 1,
            }
            len = least + failing.saturating_sub(least) / 2;
        }
        self.best.suspects.clear();
        Ok(())
    }

    /// What is filed under `O_DIRECT` does not count as a bug, so any failure without it is taken.
    fn leave_direct_io(&mut self) -> Result<()> {
        let case = self.best.case();
        let cached = variations::cached(&case);
        if cached != case
            && let Some(failure) = self.experiments.run(&cached)?.failure
        {
            self.best = failure;
            self.locate()?;
        }
        Ok(())
    }

    fn is_done(&self) -> bool {
        self.experiments.is_spent() || (self.is_known)(&self.best)
    }

    /// Takes the first candidate that still fails, and asks for new ones, until none does.
    fn offer_each(&mut self, candidates: fn(&Self) -> Vec<Case>) -> Result<()> {
        'again: while !self.is_done() {
            for case in candidates(self) {
                if self.offer(&case)? {
                    continue 'again;
                }
            }
            break;
        }
        Ok(())
    }

    fn offer(&mut self, case: &Case) -> Result<bool> {
        let old = self.best.case();
        let requirements = &self.experiments.harness.requirements;
        let is_in_vain = || {
            requirements.kind == SystemKind::Kernel
                && !costly_runs::may_fail_alike(case, &self.best, requirements)
        };
        if *case == old || self.is_done() || is_in_vain() {
            return Ok(false);
        }
        let failure = self.experiments.run_new(case)?.and_then(|result| result.failure);
        let Some(mut failure) = failure.filter(|failure| is_same_bug(&self.best, failure)) else {
            return Ok(false);
        };
        let is_progress = failure.case() != old && failure.executed.len() <= old.operations.len();
        if is_progress {
            failure.suspects.clear();
            self.best = failure;
        }
        Ok(is_progress)
    }

    fn with_mere_lookup(&self) -> Vec<Case> {
        let case = self.best.case();
        let before = &case.operations[..self.best.blamed];
        let instead = |stat| Case::new(case.fixture.clone(), before.iter().cloned().chain([stat]));
        // Without an oracle, the runner has made these lookups already.
        let stats = if self.experiments.harness.oracle.is_some() {
            lookups(&self.best)
        } else {
            Vec::new()
        };
        stats.into_iter().map(instead).chain(self.with_new_name_prepared()).collect()
    }

    /// A new name is looked up once it is made, and the fault may lie in that lookup.
    fn with_new_name_prepared(&self) -> Option<Case> {
        let Executed { operation, expectation, .. } = self.best.blamed();
        let is_lost = matches!(
            self.best.symptom(),
            Symptom::Refused(Errno::NOENT) | Symptom::FalseSuccess(_)
        );
        (is_lost && expectation.may_succeed && operation.adds_name()).then_some(())?;
        let mut model = self.best.model_before(self.best.blamed);
        model.apply(operation);
        Some(Case::new(self.fixture_for(&model)?, [Operation::Stat(operation.path().into())]))
    }

    /// The last few operations, on an image to which mkfs has given the effect of those before.
    fn on_prepared_image(&self) -> Vec<Case> {
        if !self.experiments.harness.makes_fixtures() {
            return Vec::new();
        }
        let operations = self.best.case().operations;
        let from = |start: usize| {
            Some(Case::new(
                self.fixture_for(&self.best.model_before(start))?,
                operations[start..].to_vec(),
            ))
        };
        (1..=self.best.blamed).rev().take(3).filter_map(from).collect()
    }

    fn fixture_for(&self, model: &Model) -> Option<Fixture> {
        let is_plain = model.entries().all(|(_, node)| {
            node.links == 1 && node.mode.is_none() && node.body.kind() != FileType::Symlink
        });
        (is_plain && self.experiments.harness.makes_fixtures()).then_some(())?;
        let empty = Fixture { items: Vec::new(), ..self.best.fixture.clone() };
        let entries = model.oldest_first().into_iter().filter(|(path, _)| !is_filler(path));
        Some(entries.fold(empty, |fixture, (path, node)| match node.body {
            Body::Directory => fixture.directory(path),
            _ => fixture.file(path, model.size(path)),
        }))
    }

    /// Without what neither the blamed operation nor the check that failed names.
    fn without_unrelated_paths(&self) -> Vec<Case> {
        let case = self.best.case();
        let mut own = self.best.blamed().operation.all_paths();
        own.push(self.best.model.followed(self.best.blamed().operation.path()).into());
        own.extend(self.best.check.iter().flat_map(Operation::paths));
        let named = case.paths();
        let is_near =
            |item: &str| named.iter().any(|path| [parent(path), path].contains(&parent(item)));
        vec![
            variations::only_about(&case, &own),
            variations::without_items(&case, |_, _| true),
            variations::without_items(&case, |_, item| !is_near(&item.path)),
        ]
    }

    /// A series that fills something up has shown by now that it is needed. Trying to do without
    /// each of its entries would take hundreds of runs.
    fn keeps_series(&self) -> bool {
        use Obstacle::*;
        matches!(self.best.context.obstacle, Some(DirectoryFull | TooManyNodes | DiskFull))
            || self.best.context.call == Call::Readdir
                && self.best.context.conditions.has(Condition::LongListing)
    }

    fn drop_operations(&mut self) -> Result<()> {
        self.drop_runs(
            |this, case| {
                let last = this.best.blamed;
                let may_lose_blamed = this.best.needs_remount();
                let is_optional = |(at, one): &(usize, &Operation)| {
                    let is_fixed = this.keeps_series() && series::is_member(one.path());
                    !is_fixed && at + 1 < case.operations.len() && (*at != last || may_lose_blamed)
                };
                case.operations.iter().enumerate().filter(is_optional).map(|(at, _)| at).collect()
            },
            |case, gone| {
                let kept = case.operations.iter().enumerate().filter(|(at, _)| !gone.contains(at));
                Case::new(case.fixture.clone(), kept.map(|(_, one)| one.clone()))
            },
        )
    }

    fn drop_items(&mut self) -> Result<()> {
        self.drop_runs(
            |this, case| {
                let items = case.fixture.items.iter().enumerate();
                let optional = items
                    .filter(|(_, item)| !this.keeps_series() || !series::is_member(&item.path));
                optional.map(|(at, _)| at).collect()
            },
            |case, gone| variations::without_items(case, |at, _| gone.contains(&at)),
        )
    }

    /// Takes out ever shorter runs of the `optional` indices, from the end to the start.
    fn drop_runs(
        &mut self,
        optional: fn(&Self, &Case) -> Vec<usize>,
        without: fn(&Case, &[usize]) -> Case,
    ) -> Result<()> {
        let mut width = optional(self, &self.best.case()).len().div_ceil(2);
        while width > 0 {
            let mut end = usize::MAX;
            while end > 0 && !self.is_done() {
                let case = self.best.case();
                let indices = optional(self, &case);
                end = end.min(indices.len());
                let start = end.saturating_sub(width);
                self.offer(&without(&case, &indices[start..end]))?;
                end = start;
            }
            width = if width == 3 { 2 } else { width / 2 };
        }
        Ok(())
    }

    fn with_plainer_paths(&self) -> Vec<Case> {
        let case = self.best.case();
        let path = self.best.blamed().operation.path();
        let requirements = &self.experiments.harness.requirements;
        let mut cases = variations::shallower(&case, path);
        let is_plain =
            |path: &String| ancestors(path).all(|one| requirements.stem(leaf(one)).len() == 1);
        if !self.keeps_series() && !case.paths().iter().all(is_plain) {
            cases.push(variations::with_letters_for_names(&case, requirements));
        }
        if self.best.context.conditions.iter().any(Condition::is_of_the_name) {
            cases.extend(variations::with_plain_names(&case, path, requirements));
        }
        cases
    }

    fn with_smaller_numbers(&self) -> Vec<Case> {
        let requirements = &self.experiments.harness.requirements;
        let block = requirements.block;
        let mut plain = vec![0, 1, 20, block, block + 1, 2 * block + 1];
        plain.extend(requirements.block_sizes().iter().skip(1).flat_map(|size| [*size, size + 1]));
        let smaller = |old: u64| plain.iter().copied().filter(|new| *new < old).collect();
        let case = self.best.case();
        let most = if self.keeps_series() { 2 } else { 6 };
        let linked = if self.keeps_series() {
            Vec::new()
        } else {
            variations::with_linked_numbers(&case, smaller)
        };
        linked.into_iter().chain(variations::with_other_numbers(&case, most, smaller)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Call;
    use crate::trial::shared::model::condition::Condition::*;
    use crate::trial::shared::model::symptom::Mismatch;
    use crate::trial::shared::search::testing::failure;

    const WRONG: Symptom = Symptom::WrongAnswer(Mismatch::Bytes);

    #[test]
    fn a_case_does_not_shrink_into_a_more_unusual_one() {
        let append = failure(Call::Write, None, &[Appends, NewBlocks], WRONG);
        assert!(is_same_bug(&append, &failure(Call::Write, None, &[FromEmpty], WRONG)));
        assert!(!is_same_bug(&append, &failure(Call::Write, None, &[Hole], WRONG)));
    }

    #[test]
    fn a_limit_is_dropped_if_the_same_happens_without_it() {
        let full = failure(Call::Write, Some(Obstacle::DiskFull), &[], WRONG);
        assert!(is_same_bug(&full, &failure(Call::Write, None, &[], WRONG)));
        assert!(!is_same_bug(&full, &failure(Call::Write, None, &[], Symptom::Hang)));
    }
}
