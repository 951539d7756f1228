//! Checking the effect of changes: in the image, or by asking the driver.

use super::harness::RunPurpose;
use super::result::Executed;
use super::state::Runner;
use super::workarounds::Waiver;
use crate::finding::Code;
use crate::format::FileType;
use crate::text::byte_size;
use crate::trial::shared::case::fixture::is_filler;
use crate::trial::shared::case::operation::{Operation, Route};
use crate::trial::shared::case::path::parent;
use crate::trial::shared::model::condition::{Conditions, Context};
use crate::trial::shared::model::expect;
use crate::trial::shared::model::reply::{Answer, Reply};
use crate::trial::shared::model::symptom::{Discrepancy, Symptom};
use crate::trial::shared::system::{Flow, Stop, unless};

/// A tree this small is checked whole after each change. A larger one is checked whole now and
/// then, and the shrinker finds out which change was to blame.
const SMALL_TREE: u64 = 6;
const SMALL_BYTES: u64 = 64 << 10;
/// In a larger tree than this, a check asks for no more than the changed entry's status.
const MEDIUM_TREE: u64 = 40;

impl Runner<'_> {
    /// Runs the oracle on the image as it is now.
    pub fn check_image(&mut self) -> Flow {
        self.check_image_len()?;
        let Some(watch) = &mut self.watch else { return Ok(()) };
        let unchecked = || self.unchecked.iter().map(|at| &self.executed[*at].operation);
        let blamed = unchecked().next_back().or(self.executed.last().map(|one| &one.operation));
        let known = self.workarounds.tolerated.iter();
        let tolerated = known.filter(|(call, _)| unchecked().any(|one| one.call() == *call));
        let tolerated: Vec<Code> = tolerated.map(|(_, code)| *code).collect();
        unless(watch.check(&self.model, &blamed.map_or(Vec::new(), Operation::paths), &tolerated))?;
        self.credit_unchecked();
        Ok(())
    }

    pub fn check_image_len(&self) -> Flow {
        if self.workarounds.waives(Waiver::ImageSize) {
            return Ok(());
        }
        let Some((name, most)) = self.harness.image_limit(&self.start) else {
            return Ok(());
        };
        let len = self.instance.folder().join(name).metadata().map_or(0, |image| image.len());
        let expected = || format!("an image file of at most {}", byte_size(most));
        let actual = || format!("one of {}", byte_size(len));
        unless((len > most).then(|| Discrepancy::new(Symptom::ImageGrows, expected(), actual())))
    }

    /// Asks the driver about what an operation has changed.
    pub fn check_change(&mut self, operation: &Operation) -> Flow {
        // Random sequences are many and mostly go well, so they get the cheapest checks.
        let is_thorough = self.purpose != RunPurpose::Explore;
        let is_light = is_thorough && self.model.total_bytes <= SMALL_BYTES;
        let mut queries = Vec::new();
        let paths = if operation.is_loop() { Vec::new() } else { operation.paths() };
        for path in paths.iter().rev() {
            queries.push(Operation::Stat(path.clone()));
            if self.model.len() <= MEDIUM_TREE {
                let is_small = self.model.size(path) <= SMALL_BYTES;
                let is_resize = operation.new_size(0).is_some();
                if is_small && (is_thorough || is_resize) {
                    queries.extend(self.content_query(path));
                }
                if is_thorough {
                    queries.push(Operation::List(parent(path).into()));
                }
            }
        }
        if self.model.len() > SMALL_TREE || !is_light {
            return queries.iter().try_for_each(|query| self.query(query));
        }
        self.check_tree_after(queries)
    }

    /// Asks the driver about everything in the model.
    pub fn check_tree(&mut self) -> Flow {
        let last = self.unchecked.last().map(|at| self.executed[*at].operation.path().to_owned());
        let own = last
            .iter()
            .flat_map(|path| [Some(Operation::Stat(path.clone())), self.content_query(path)]);
        self.check_tree_after(own.flatten().collect())
    }

    /// The queries about the last change come first, as they say most about what went wrong.
    fn check_tree_after(&mut self, first: Vec<Operation>) -> Flow {
        let paths = self.model.entries().map(|(path, _)| path).filter(|path| !is_filler(path));
        let of_each =
            paths.flat_map(|path| [Some(Operation::Stat(path.into())), self.content_query(path)]);
        let mut rest: Vec<Operation> =
            of_each.flatten().chain([Operation::List("/".into())]).collect();
        if self.is_checking_remount {
            let removed = self.model.removed_paths().filter(|path| self.model.get(path).is_none());
            rest.extend(removed.map(|path| Operation::Stat(path.into())));
        }
        rest.retain(|query| !first.contains(query));
        first.iter().chain(&rest).try_for_each(|query| self.query(query))?;
        self.credit_unchecked();
        Ok(())
    }

    fn content_query(&self, path: &str) -> Option<Operation> {
        Some(match self.model.kind(path)? {
            FileType::Directory => Operation::List(path.into()),
            FileType::Symlink => Operation::ReadLink(path.into()),
            _ if self.model.has_huge_file => {
                let range = Some(0..self.model.size(path));
                Operation::Read { path: path.into(), range, route: Route::Cached }
            }
            _ => Operation::read(path),
        })
    }

    /// A query that goes well stays out of the report.
    fn query(&mut self, query: &Operation) -> Flow {
        let Some(mut next) = self.prepare_query(query) else { return Ok(()) };
        self.check = Some(next.operation.clone());
        let reply = self.call(&next.operation)?;
        let verdict = self.judge(&mut next, reply.clone());
        if matches!(verdict, Err(Stop::Failed(_))) && self.is_fault_of_read(&next.operation, &reply)
        {
            self.check = None;
            self.unchecked.clear();
            self.is_checking_remount = false;
            next.context = self.context_of(&next.operation, None).0;
            self.executed.push(next);
            return verdict;
        }
        verdict?;
        self.check = None;
        if self.model.len() <= MEDIUM_TREE && !next.was_refused {
            self.result.passes.push(next.context);
        }
        Ok(())
    }

    /// Working out the conditions of every query in a large tree would take too long.
    fn prepare_query(&self, query: &Operation) -> Option<Executed> {
        if self.model.len() <= MEDIUM_TREE {
            return self.prepare(query, None);
        }
        let operation = self.workarounds.adapt(query, &self.model)?;
        let expectation = expect(&operation, &self.model, &self.harness.requirements)?;
        let context = Context::new(operation.call(), expectation.obstacle, Conditions::default());
        Some(Executed { context, expectation, ..Executed::plain(operation) })
    }

    /// If a small read at the first wrong byte gives the right bytes, then they were stored right.
    /// It bypasses the kernel's cache, which would repeat the first read.
    fn is_fault_of_read(&mut self, query: &Operation, reply: &Reply) -> bool {
        const SAMPLE: usize = 16;
        let (Operation::Read { path, .. }, Ok(Answer::Bytes(found))) = (query, reply) else {
            return false;
        };
        let right = self.model.content(path);
        let at = right.iter().zip(found).take_while(|(one, other)| one == other).count();
        let right = right[at..right.len().min(at + SAMPLE)].to_vec();
        let range = Some(at as u64..(at + right.len()) as u64);
        let sample = Operation::Read { path: path.clone(), range, route: Route::Direct };
        let patience = self.harness.system.timeout();
        !right.is_empty()
            && self.instance.call(&sample, &self.model, patience).ok()
                == Some(Ok(Answer::Bytes(right)))
    }
}
