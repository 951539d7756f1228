//! Trying the everyday commands, and what came of each.

use rayon::prelude::*;
use rustix::io::Errno;

use super::cases::everyday::case;
use crate::error::Result;
use crate::format::Call;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::everyday::{Everyday, GIVEN_MTIME};
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::model::reply::Answer;
use crate::trial::shared::model::requirements::Absence;
use crate::trial::shared::model::steps;
use crate::trial::shared::report::CommandResult::{self, *};
use crate::trial::shared::report::EverydayCommand;
use crate::trial::shared::runner::{Failure, Harness, RunPurpose, RunResult, Workarounds, run};
use crate::trial::shared::search::Search;

/// What a command that has succeeded still lacks, by what it printed.
fn judge_output(command: Everyday, printed: &[u8]) -> CommandResult {
    let printed = String::from_utf8_lossy(printed);
    let field = |at: usize| printed.lines().last().and_then(|line| line.split_whitespace().nth(at));
    match command {
        Everyday::DiskUsage if field(0) == Some("0") => Unset("st_blocks"),
        Everyday::DiskFree if field(1) == Some("0") => Needs("statfs"),
        Everyday::ListLong if field(1) == Some("0") => Unset("st_nlink"),
        Everyday::SetTime if field(0) != Some(&GIVEN_MTIME.to_string()) => Unset("st_mtime"),
        _ => Works,
    }
}

/// With a stub, a command would seem to work, and do nothing.
fn stub_in_the_way(command: Everyday, harness: &Harness) -> Option<Call> {
    let is_stub = |call: &Call| harness.requirements.absence(*call) == Some(Absence::NoEffect);
    // `touch` still makes its file.
    command
        .calls()
        .iter()
        .copied()
        .find(|call| is_stub(call) && (command, *call) != (Everyday::Touch, Call::Utimens))
}

fn judge(
    command: Everyday,
    case: &Case,
    result: &RunResult,
    is_absent: impl Fn(Call) -> bool,
) -> CommandResult {
    let needed = command.calls().iter().copied().chain(case.operations.iter().map(Operation::call));
    let missing = needed.into_iter().find(|call| is_absent(*call));
    let is_own = |failure: &Failure| {
        failure.executed.iter().any(|one| matches!(one.operation, Operation::Command { .. }))
    };
    match (&result.failure, &result.last_reply, missing) {
        (Some(failure), ..) if is_own(failure) => GoesWrong,
        (Some(_), ..) | (None, None, None) => Blocked,
        (None, Some(Ok(Answer::Bytes(printed))), _) => judge_output(command, printed),
        (None, Some(Ok(_)), _) => Works,
        (None, _, Some(call)) => Needs(call.name()),
        (None, Some(Err(refusal)), None) if refusal.errno == Errno::NOSYS => Needs(match command {
            Everyday::SetOwner => "chown",
            Everyday::DiskFree => "statfs",
            _ => command.calls()[0].name(),
        }),
        (None, Some(Err(refusal)), None) => Refused(refusal.errno),
    }
}

/// Tries each command whose calls the user and the format allow. No check is waived, as a user's
/// shell waives none. A failure goes to the search, as plain calls if those fail too.
pub fn try_all(harness: &Harness, search: &mut Search) -> Result<Vec<EverydayCommand>> {
    let requirements = &harness.requirements;
    let is_allowed =
        |call: &Call| requirements.asks(*call) || requirements.absence(*call).is_some();
    let commands = Everyday::all().filter(|command| command.calls().iter().all(is_allowed));
    let cases: Vec<(Everyday, Case)> = commands
        .filter_map(|command| Some((command, harness.adapt(case(command, requirements))?)))
        .collect();
    let known = search.known.workarounds();
    let strict = Workarounds { hanging: known.hanging, ..Workarounds::default() };
    let run_once = |case: &Case| run(harness, case, RunPurpose::Shrink, &strict, false);
    let try_one = |(command, case): &(Everyday, Case)| match stub_in_the_way(*command, harness) {
        Some(_) => Ok(RunResult::default()),
        None => run_once(case),
    };
    let results: Vec<RunResult> =
        cases.par_iter().with_max_len(1).map(try_one).collect::<Result<_>>()?;
    let mut table = Vec::new();
    for ((command, case), run_result) in cases.into_iter().zip(results) {
        search.note(&run_result);
        let is_absent =
            |call| requirements.absence(call).is_some() || search.known.has_given_up_on(call);
        let result = match stub_in_the_way(command, harness) {
            Some(stub) => Needs(stub.name()),
            None => judge(command, &case, &run_result, is_absent),
        };
        table.push(EverydayCommand { command, result });
        if let Some(failure) = run_result.failure {
            let plain = Case::new(case.fixture, case.operations.iter().flat_map(steps));
            let failure = run_once(&plain)?.failure.unwrap_or(failure);
            search.repeat(harness, harness.seen(&failure))?;
        }
    }
    Ok(if harness.is_stopped() { Vec::new() } else { table })
}
