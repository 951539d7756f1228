//! One case from its first mount to its last, and who is blamed if it fails.

use rustix::io::Errno;

use super::harness::{Harness, RunPurpose};
use super::result::{Executed, Failure, RunResult};
use super::state::Runner;
use super::workarounds::Workarounds;
use crate::error::Result;
use crate::format::Call;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::case::path::{is_within, parent};
use crate::trial::shared::image::oracle::WriteTiming;
use crate::trial::shared::model::Obstacle;
use crate::trial::shared::model::condition::{Condition, Context};
use crate::trial::shared::model::symptom::{Class, Discrepancy, Mismatch, Symptom};
use crate::trial::shared::system::{Doubts, Flow, StartMode, Stop};

/// In a random sequence, a query checks the whole tree first once this many changes are unchecked.
const MOST_UNCHECKED: usize = 8;

/// Runs a case. It runs it again under `-d` if the callbacks are wanted, or an answer leaves doubt.
pub fn run(
    harness: &Harness,
    case: &Case,
    purpose: RunPurpose,
    workarounds: &Workarounds,
    wants_callbacks: bool,
) -> Result<RunResult> {
    let (result, doubts) = run_once(harness, case, purpose, workarounds, None)?;
    if doubts.is_empty() && !wants_callbacks {
        return Ok(result);
    }
    Ok(run_once(harness, case, purpose, workarounds, Some(doubts))?.0)
}

/// With the `doubts` of an earlier run, the driver is traced.
fn run_once(
    harness: &Harness,
    case: &Case,
    purpose: RunPurpose,
    workarounds: &Workarounds,
    doubts: Option<Doubts>,
) -> Result<(RunResult, Doubts)> {
    let Some(start) = harness.start_state(&case.fixture)? else {
        return Ok(Default::default());
    };
    if harness.is_stopped() {
        return Ok(Default::default());
    }
    let is_replay = matches!(purpose, RunPurpose::Replay(_));
    let has_threads = case.operations.iter().any(|one| matches!(one, Operation::Race(_)));
    let mode = StartMode { has_threads, is_traced: doubts.is_some(), wants_symbols: is_replay };
    let instance = harness.system.instance(&start, mode)?;
    let image = instance.folder().join(harness.system.image_name());
    let mut runner = Runner {
        harness,
        purpose,
        workarounds,
        instance,
        mode,
        watch: harness.oracle.as_ref().map(|oracle| oracle.watch(&image, &start)).transpose()?,
        model: start.model.clone(),
        start,
        executed: Vec::new(),
        unchecked: Vec::new(),
        unsaved: Vec::new(),
        check: None,
        is_checking_remount: false,
        rooms: Vec::new(),
        doubts: doubts.unwrap_or_default(),
        result: RunResult::default(),
    };
    let stop = runner.run_all(case).err();
    if is_replay {
        // Some drivers save their image, and print what they hold back, only at the unmount.
        let _ = runner.instance.stop();
        runner.result.images[1] = runner.instance.image();
    }
    let output = runner.instance.kill();
    let doubts = std::mem::take(&mut runner.doubts);
    let result = match stop {
        _ if harness.is_stopped() => return Ok(Default::default()),
        Some(Stop::Host(error)) => return Err(error),
        Some(Stop::Failed(discrepancy)) => runner.into_failure(case, discrepancy, output),
        Some(Stop::ModelLost) | None => {
            RunResult { executed: runner.executed, model: runner.model, ..runner.result }
        }
    };
    Ok((result, doubts))
}

impl Runner<'_> {
    fn run_all(&mut self, case: &Case) -> Flow {
        self.instance.start()?;
        for (index, operation) in case.operations.iter().enumerate() {
            if self.purpose == RunPurpose::Replay(index) {
                self.result.images[0] = self.instance.image();
            }
            self.step(operation, Some(index))?;
            if self.purpose == RunPurpose::Measure && !self.result.refusals.is_empty() {
                break;
            }
        }
        self.close_all()?;
        let is_search = !matches!(self.purpose, RunPurpose::Shrink | RunPurpose::Replay(_));
        let has_changes = !self.unsaved.is_empty();
        if self.checks_by_queries() {
            self.check_pending()?;
            if is_search && has_changes {
                self.step(&Operation::Remount, None)?;
            }
        } else if self.watch.is_some() && self.executed.iter().any(|one| one.operation.is_change())
        {
            self.instance.stop()?;
            self.check_image()?;
            // A boot takes long, so a kernel's cases have their own queries after a reboot.
            if is_search && !self.is_of_a_kernel() && case.operations.contains(&Operation::Remount)
            {
                self.step(&Operation::Remount, None)?;
                self.check_tree()?;
            }
        }
        Ok(())
    }

    fn close_all(&mut self) -> Flow {
        for (descriptor, file) in self.model.open_files.clone() {
            self.step(&Operation::Close { path: file.path, descriptor }, None)?;
        }
        Ok(())
    }

    /// While a file is open, the runner adds no check. The driver may hold a write back until the
    /// close, and one more open could hide a bug in what it keeps about open files.
    fn may_check(&self) -> bool {
        self.model.open_files.is_empty()
    }

    fn check_pending(&mut self) -> Flow {
        if self.unchecked.is_empty() { Ok(()) } else { self.check_tree() }
    }

    fn step(&mut self, operation: &Operation, index: Option<usize>) -> Flow {
        let Some(next) = self.prepare(operation, index) else { return Ok(()) };
        if next.operation == Operation::Remount {
            self.close_all()?;
            return self.remount(next);
        } else if self.checks_by_queries() && self.may_check() {
            self.check_before(&next.operation)?;
        }
        let operation = next.operation.clone();
        let at = self.executed.len();
        match self.execute(next) {
            // The image tells whether the query is to blame, or a change that it has not shown yet.
            Err(Stop::Failed(own)) if operation.is_query() && self.watch.is_some() => {
                let is_of_content =
                    own.symptom.class() != Class::Death && operation.call() != Call::Close;
                if is_of_content && !self.unchecked.is_empty() {
                    self.instance.stop()?;
                    let query = self.executed.pop();
                    self.check_image()?;
                    self.executed.extend(query);
                }
                return Err(own.into());
            }
            outcome => outcome?,
        }
        let Executed { context, was_refused, .. } = self.executed[at];
        if operation.is_query() && was_refused && self.is_of_a_kernel() {
            self.unchecked.push(at);
        } else if operation.is_query() {
            let is_absent = was_refused && self.result.absent.contains(&context.call);
            if !is_absent {
                self.result.passes.push(context);
            }
        } else {
            self.unchecked.push(at);
            if !was_refused || context.obstacle.is_some() {
                self.unsaved.push(at);
            }
        }
        if !self.may_check() {
            // A refused write may have been done in part, and only a check could tell.
            let may_be_partial = was_refused && operation.new_size(0).is_some();
            return if may_be_partial { Err(Stop::ModelLost) } else { Ok(()) };
        } else if let (Call::Close, Some(last)) = (context.call, self.unchecked.last()) {
            return self.check_after(&self.executed[*last].operation.clone(), false);
        } else if operation.is_query() {
            let is_current = self.timing() == Some(WriteTiming::AtOnce);
            return if is_current { self.check_image() } else { Ok(()) };
        }
        let may_be_partial = was_refused
            && operation.new_size(0).is_some()
            && context.obstacle != Some(Obstacle::PastTheEnd);
        self.check_after(&operation, may_be_partial)
    }

    fn execute(&mut self, mut next: Executed) -> Flow {
        let outcome = self.call(&next.operation).and_then(|reply| {
            if matches!(next.operation, Operation::Command { .. }) {
                self.result.last_reply = Some(reply.clone());
            }
            self.judge(&mut next, reply)
        });
        if matches!(self.purpose, RunPurpose::Replay(_)) {
            let symptom = match &outcome {
                Err(Stop::Failed(discrepancy)) => Some(&discrepancy.symptom),
                _ => None,
            };
            next.callbacks = self.instance.inner_calls(&next, symptom);
        }
        self.executed.push(next);
        outcome
    }

    fn check_before(&mut self, operation: &Operation) -> Flow {
        let is_removal = matches!(operation, Operation::Unlink(_) | Operation::Rmdir(_));
        let met_obstacle =
            self.unchecked.iter().any(|at| self.executed[*at].context.obstacle.is_some());
        let is_due = self.purpose != RunPurpose::Explore || self.unchecked.len() >= MOST_UNCHECKED;
        if operation.is_query() && is_due || is_removal && met_obstacle {
            return self.check_pending();
        }
        // The kernel looks a new name up first. If that goes wrong, the operation is not to blame.
        let is_new = operation.adds_name() || matches!(operation, Operation::Rename { .. });
        if is_new
            && self.model.get(operation.path()).is_none()
            && let Some(lookup) = self.prepare(&Operation::Stat(operation.path().into()), None)
        {
            self.execute(lookup)?;
            self.result.passes.extend(self.executed.pop().map(|lookup| lookup.context));
        }
        Ok(())
    }

    fn timing(&self) -> Option<WriteTiming> {
        self.harness.oracle.as_ref().map(|oracle| oracle.write_timing())
    }

    fn check_after(&mut self, operation: &Operation, may_be_partial: bool) -> Flow {
        self.check_image_len()?;
        let timing = self.timing();
        if matches!(timing, None | Some(WriteTiming::AtOnce)) {
            if may_be_partial {
                self.adopt_partial(operation)?;
            }
            return if self.checks_by_queries() {
                self.check_change(operation)
            } else {
                self.check_image()
            };
        }
        if !may_be_partial && (timing == Some(WriteTiming::AtUnmount) || self.check_image().is_ok())
        {
            return Ok(());
        }
        // The handout lets a driver keep changes back until it ends.
        self.instance.stop()?;
        if may_be_partial {
            self.adopt_partial(operation)?;
        }
        self.check_image()?;
        self.result.wrote_late |= !may_be_partial;
        self.unsaved.clear();
        self.instance.start()
    }

    fn remount(&mut self, next: Executed) -> Flow {
        let unsaved = self.unsaved.iter().map(|at| self.executed[*at].context);
        let contexts: Vec<Context> = unsaved.map(|one| one.with(Condition::ThenRemount)).collect();
        if contexts.iter().any(|context| self.avoids(context)) {
            return Ok(());
        } else if self.checks_by_queries() {
            self.check_pending()?;
        }
        self.instance.stop()?;
        self.check_image()?;
        let own = next.context;
        self.executed.push(next);
        self.result.log.push(Operation::Remount);
        self.model.apply(&Operation::Remount);
        self.is_checking_remount = true;
        self.instance.start()?;
        if self.checks_by_queries() {
            self.check_tree()?;
        }
        self.is_checking_remount = false;
        self.unsaved.clear();
        self.result.passes.extend(contexts.into_iter().chain([own]));
        Ok(())
    }

    /// An operation is blamed for its own answer. A check blames the last change before it.
    fn into_failure(
        mut self,
        case: &Case,
        mut discrepancy: Discrepancy,
        output: Vec<u8>,
    ) -> RunResult {
        if self.executed.is_empty() {
            // The driver has failed to start, before any operation.
            self.executed.push(Executed::plain(Operation::Remount));
        }
        let last = self.executed.len() - 1;
        let symptom = &discrepancy.symptom;
        let is_of_image = matches!(symptom, Symptom::Damage(_) | Symptom::WrongImage(_))
            || matches!(symptom, Symptom::OtherFileChanged);
        // With an oracle, the image was right before any query that the run added.
        if self.watch.is_some()
            && let Some(query) = self.check.take()
        {
            self.executed.extend(self.prepare(&query, None));
            return self.into_failure(case, discrepancy, output);
        }
        let mut suspects = if self.is_checking_remount {
            std::mem::take(&mut self.unsaved)
        } else {
            std::mem::take(&mut self.unchecked)
        };
        let blames_earlier = is_of_image || self.check.is_some() || self.is_checking_remount;
        let mut blamed = if blames_earlier { suspects.pop().unwrap_or(last) } else { last };
        suspects.retain(|at| *at != blamed);
        if *symptom == Symptom::Leak {
            let is_measured =
                matches!(self.executed[last].operation, Operation::FillAndEmpty { .. });
            blamed = if is_measured { cause_of_leak(&self.executed).unwrap_or(last) } else { last };
            suspects.clear();
        }
        let mut context = self.executed[blamed].context;
        if self.is_checking_remount {
            context = context.with(Condition::ThenRemount);
        }
        if let Some(query) = &self.check {
            let named = self.executed[blamed].operation.paths();
            let is_same_node = |path: &String| self.model.is_same_node(query.path(), path);
            let is_own = self.is_checking_remount
                || is_about(query, &named)
                || named.iter().any(is_same_node);
            discrepancy.symptom = as_effect(discrepancy.symptom, query, is_own);
        }
        let failure = Failure {
            fixture: case.fixture.clone(),
            overlooked: self.watch.map_or(Vec::new(), |watch| watch.overlooked().to_vec()),
            start: self.start,
            executed: self.executed,
            blamed,
            context,
            suspects,
            check: self.check,
            discrepancy,
            model: self.model,
            output,
        };
        RunResult { failure: Some(failure), ..self.result }
    }
}

/// The operation that a leak case is about, among those between its last two measurements. The
/// measurements themselves have shown that a plain create, write and unlink lose nothing.
fn cause_of_leak(executed: &[Executed]) -> Option<usize> {
    let is_measurement = |one: &Executed| matches!(one.operation, Operation::FillAndEmpty { .. });
    let between =
        || executed.iter().enumerate().rev().skip(1).take_while(|(_, one)| !is_measurement(one));
    let is_special =
        |one: &Executed| matches!(one.context.call, Call::Truncate | Call::Rename | Call::Rmdir);
    let cause =
        between().find(|(_, one)| one.was_refused).or(between().find(|(_, one)| is_special(one)));
    cause.map(|(at, _)| at)
}

/// Whether a query is about one of these paths, or lists the directory of one.
fn is_about(query: &Operation, paths: &[String]) -> bool {
    let lists =
        |path: &str| matches!(query, Operation::List(directory) if directory == parent(path));
    paths.iter().any(|path| is_within(query.path(), path) || lists(path))
}

/// What the failure of a query says about the change before it.
fn as_effect(symptom: Symptom, query: &Operation, is_own: bool) -> Symptom {
    match (symptom, query) {
        (symptom, _) if symptom.class() == Class::Death => symptom,
        (_, _) if !is_own => Symptom::OtherFileChanged,
        (Symptom::Refused(Errno::NOENT), Operation::Stat(_)) => {
            Symptom::WrongAnswer(Mismatch::Missing)
        }
        (Symptom::Accepted, _) => Symptom::WrongAnswer(Mismatch::Extra),
        (symptom, _) => symptom,
    }
}
