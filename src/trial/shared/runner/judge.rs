//! Deciding whether the driver's reply to an operation is right, and updating the model by it.

use rustix::io::Errno;

use super::harness::RunPurpose;
use super::result::Executed;
use super::state::Runner;
use super::workarounds::Waiver;
use crate::format::{Call, FileType};
use crate::text::count;
use crate::trial::shared::case::data::Data;
use crate::trial::shared::case::operation::{MOST_BYTES, Operation, Route};
use crate::trial::shared::model::Obstacle;
use crate::trial::shared::model::compare::{check_answer, is_partly_done};
use crate::trial::shared::model::errno::errno_words;
use crate::trial::shared::model::reply::{Answer, Refusal, Reply};
use crate::trial::shared::model::symptom::{Discrepancy, Symptom};
use crate::trial::shared::system::{Flow, Stop, unless};

/// Whether three measurements of the free space, with the same calls between them, show a leak.
/// One loss alone may be a directory that keeps its blocks. `replay-checks.sh` has the same rule.
fn is_leak(first: u64, second: u64, third: u64) -> bool {
    third < second && second < first || first > 0 && second.max(third) <= first / 2
}

impl Runner<'_> {
    /// Judges the reply to `next`, and notes in it what has been learned.
    pub fn judge(&mut self, next: &mut Executed, reply: Reply) -> Flow {
        match reply {
            Ok(answer) => self.judge_success(next, &answer),
            // It is an error of a plain call, which other cases make too.
            Err(Refusal { done: 0, .. }) if next.operation.is_loop() => Err(Stop::ModelLost),
            Err(Refusal { errno, done }) if next.operation.is_loop() => {
                let actual = format!("in round {}, {}", done + 1, errno_words(errno));
                Err(Discrepancy::new(Symptom::Leak, "every round succeeds", actual).into())
            }
            Err(refusal) => {
                next.was_refused = true;
                self.model.was_killed |= next.operation.is_killed();
                self.judge_refusal(next, refusal.errno)?;
                // How much of these has been done cannot be told.
                let is_lost =
                    matches!(next.operation, Operation::Command { .. } | Operation::Close { .. })
                        || matches!(next.operation.route(), Some(Route::Held(_)));
                self.apply_written_part(&next.operation, refusal);
                if is_lost { Err(Stop::ModelLost) } else { Ok(()) }
            }
        }
    }

    fn judge_success(&mut self, next: &Executed, answer: &Answer) -> Flow {
        let Executed { operation, expectation, .. } = next;
        if !expectation.may_succeed {
            return Err(
                Discrepancy::new(Symptom::Accepted, expectation.to_string(), "success").into()
            );
        }
        unless(check_answer(operation, answer, &self.model))?;
        if let (Answer::Room(room), Operation::FillAndEmpty { len, .. }) = (answer, operation) {
            self.rooms.push((*room, [self.model.len(), self.model.total_bytes]));
            unless(self.leak(if *len == 0 { "file" } else { "byte" }))?;
        }
        if let Some(watch) = &mut self.watch {
            watch.note_success(operation, &self.model);
        }
        self.model.apply(operation);
        Ok(())
    }

    fn leak(&self, unit: &str) -> Option<Discrepancy> {
        let [(first, before), (second, between), (third, after)] = self.rooms[..] else {
            return None;
        };
        // Room that went to a file which is still there is not lost.
        (before == between && between == after).then_some(())?;
        let expected = format!("room for {} each time", count(first, unit));
        let actual = format!("room for {first}, then {second}, and then {}", count(third, unit));
        is_leak(first, second, third).then(|| Discrepancy::new(Symptom::Leak, expected, actual))
    }

    fn judge_refusal(&mut self, next: &mut Executed, errno: Errno) -> Flow {
        let call = next.operation.call();
        let has_handout = self.harness.requirements.handout.is_some();
        // For link, the kernel turns ENOSYS into EPERM.
        if errno == Errno::NOSYS || errno == Errno::PERM && call == Call::Link && has_handout {
            next.expectation = next.expectation.clone().or_refusal(None);
            // A command does not say which of its calls is missing.
            if !matches!(next.operation, Operation::Command { .. }) {
                self.result.absent.push(call);
            }
            return Ok(());
        }
        let has_no_room = |watch: &dyn crate::trial::shared::image::oracle::ImageWatch| {
            !next.expectation.may_fail && watch.has_no_room_for(&next.operation, &self.model)
        };
        if self.watch.as_deref().is_some_and(has_no_room) {
            next.expectation = next.expectation.clone().or_refusal(Some(Obstacle::DiskFull));
            next.context.obstacle = next.expectation.obstacle;
        }
        let Executed { operation, expectation, context, .. } = &*next;
        let said = errno_words(errno);
        unless(self.instance.false_reply(operation, errno, self.result.calls, &mut self.doubts))?;
        // The name was just looked up, and the refusal says the opposite of that answer.
        let contradicts_lookup = match errno {
            Errno::EXIST => operation.adds_name() && !has_handout,
            Errno::NOENT => matches!(operation, Operation::Touch(_) | Operation::Chmod { .. }),
            _ => false,
        };
        let is_untrue =
            contradicts_lookup && context.obstacle.is_none() && self.purpose != RunPurpose::Measure;
        if is_untrue || expectation.may_succeed && !expectation.allows(errno) {
            return Err(Discrepancy::new(Symptom::Refused(errno), "success", said).into());
        } else if !expectation.allows(errno) {
            let expected = expectation.to_string();
            return Err(Discrepancy::new(Symptom::WrongErrno(errno), expected, said).into());
        } else if context.obstacle.is_none() && operation.is_change() {
            self.result.refusals.push((*context, errno));
        }
        Ok(())
    }

    /// The bytes that the driver has counted as written have to be there.
    fn apply_written_part(&mut self, operation: &Operation, Refusal { done, .. }: Refusal) {
        if let Operation::Write { path, offset, data, .. } = operation
            && done > 0
        {
            self.model.apply(&Operation::write(path, *offset, Data { len: done, ..*data }));
        }
    }

    /// After a refused write or truncate, takes the file into the model if it is part of the way
    /// there. Anything else is left for the next check to find.
    pub fn adopt_partial(&mut self, operation: &Operation) -> Flow {
        let path = operation.path();
        let Some(end) = operation.new_size(self.model.size(path)) else { return Ok(()) };
        if self.model.kind(self.model.followed(path)) != Some(FileType::File) {
            return Ok(());
        }
        let most = self.harness.requirements.handout.as_ref().map_or(end, |own| own.max_file);
        let found = match &self.watch {
            Some(watch) if watch.can_read(end.min(most)) => {
                watch.content(self.model.followed(path))
            }
            _ => self.read_after_refusal(operation, end)?,
        };
        let Some(found) = found else { return Ok(()) };
        let mut done = self.model.clone();
        done.apply(&match operation {
            Operation::Write { .. } if !operation.is_huge() => operation.clone(),
            _ => Operation::truncate(path, end.min(found.len() as u64)),
        });
        if is_partly_done(self.model.content(path), done.content(path), &found) {
            self.model.edit(path, |content| *content = found);
        }
        Ok(())
    }

    /// None if the file is as it was, or cannot be right.
    fn read_after_refusal(&mut self, operation: &Operation, end: u64) -> Flow<Option<Vec<u8>>> {
        let path = operation.path();
        let waives = |waiver| self.workarounds.waives_at(waiver, end.max(self.model.size(path)));
        if waives(Waiver::Sizes)
            || waives(Waiver::Contents)
            || !self.harness.requirements.asks(Call::Read)
        {
            return Err(Stop::ModelLost);
        }
        let old = self.model.size(path);
        self.check = Some(Operation::Stat(path.into()));
        let status = self.call(&Operation::Stat(path.into()))?;
        let overwrites = matches!(operation, Operation::Write { offset, .. } if *offset < old);
        let mut found = None;
        if let Ok(Answer::Status(status)) = status
            && (old + u64::from(!overwrites)..=end).contains(&status.size)
        {
            if status.size > MOST_BYTES {
                return Err(Stop::ModelLost);
            }
            let read = Operation::Read {
                path: path.into(),
                range: Some(0..status.size),
                route: Route::Cached,
            };
            self.check = Some(Operation::read(path));
            if let Ok(Answer::Bytes(bytes)) = self.call(&read)? {
                found = Some(bytes);
            }
        }
        self.check = None;
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_small_loss_of_room_is_no_leak() {
        assert!(!is_leak(100, 100, 100) && !is_leak(100, 92, 92) && !is_leak(0, 0, 0));
        assert!(is_leak(100, 99, 98) && is_leak(100, 0, 0));
    }
}
