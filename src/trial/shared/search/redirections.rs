//! Whether a report can give its writes as `>` and `>>`.
//!
//! A trial writes at an offset, as `dd` does. A redirection opens the file in another way, so the
//! case is run once in that form.

use crate::error::Result;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::operation::{DESCRIPTORS, Handle, OpenMode, Operation, Route};
use crate::trial::shared::model::requirements::PAGE;
use crate::trial::shared::runner::{Failure, Harness, RunPurpose, Workarounds, run};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Redirection {
    /// `>`, which also stands for the create just before.
    New,
    /// `>>`
    Append,
}

/// For each operation, the redirection that puts the same bytes in the same place with one call.
fn candidates(failure: &Failure, most_bytes: u64) -> Vec<Option<Redirection>> {
    let (mut model, mut created) = (failure.start.model.clone(), None);
    let mut all = Vec::new();
    for one in &failure.executed {
        all.push(match &one.operation {
            Operation::Write { path, offset, data, route: Route::Cached }
                if *offset == model.size(path)
                    && data.len <= most_bytes
                    && model.open_files.is_empty() =>
            {
                Some(if created == Some(path) { Redirection::New } else { Redirection::Append })
            }
            _ => None,
        });
        created = None;
        if !one.was_refused {
            model.apply(&one.operation);
            if let Operation::Create(path) = &one.operation {
                created = Some(path);
            }
        }
    }
    all
}

fn redirected(failure: &Failure, redirections: &[Option<Redirection>]) -> Case {
    let mut operations = Vec::new();
    for (one, redirection) in failure.executed.iter().zip(redirections) {
        match (&one.operation, redirection) {
            (Operation::Write { path, data, .. }, Some(Redirection::New)) => {
                let file = Handle(DESCRIPTORS[0], path);
                operations.pop();
                operations.extend([file.open(OpenMode::New), file.write(*data), file.close()]);
            }
            (write, Some(Redirection::Append)) => operations.push(write.clone().by(Route::Append)),
            (operation, _) => operations.push(operation.clone()),
        }
    }
    Case::new(failure.fixture.clone(), operations)
}

/// The redirection for each operation. It is empty unless the failure is the same with them.
/// `block_size` is the driver's `st_blksize`, by which a program cuts up what it writes.
pub fn find(
    harness: &Harness,
    workarounds: &Workarounds,
    failure: &Failure,
    block_size: u64,
) -> Result<Vec<Option<Redirection>>> {
    let redirections = candidates(failure, block_size.min(PAGE));
    if redirections.iter().all(Option::is_none) || failure.is_race() || failure.has_loop() {
        return Ok(Vec::new());
    }
    let hanging = Vec::from_iter(failure.may_hang().then(|| failure.showing_call()));
    let workarounds = Workarounds { hanging, ..workarounds.clone() };
    let case = redirected(failure, &redirections);
    let again = run(harness, &case, RunPurpose::Replay(0), &workarounds, false)?.failure;
    // The close after a write may not have been made.
    let is_same = again.is_some_and(|again| {
        again.executed.len() + 1 >= case.operations.len()
            && again.discrepancy.actual == failure.discrepancy.actual
    });
    Ok(if is_same { redirections } else { Vec::new() })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Call;
    use crate::trial::shared::case::data::Data;
    use crate::trial::shared::model::symptom::Symptom;
    use crate::trial::shared::runner::Executed;
    use crate::trial::shared::search::testing::failure;

    #[test]
    fn only_a_short_write_at_the_end_can_be_a_redirection() {
        let write = |offset, len| Operation::write("/f", offset, Data::text(0, len));
        let operations =
            [Operation::Create("/f".into()), write(0, 2), write(2, 1), write(0, 1), write(3, 513)];
        let executed = operations.map(Executed::plain).into();
        let failure = Failure { executed, ..failure(Call::Write, None, &[], Symptom::Hang) };
        let expected = [None, Some(Redirection::New), Some(Redirection::Append), None, None];
        assert_eq!(candidates(&failure, 512), expected);
    }
}
