//! Turns the outcome of a trial into the object that `--json` prints.

use std::path::Path;

use chalkfs::cli::json;
use chalkfs::trial::{Bug, Call, EverydayCommand, Limit, Outcome, PreviousBug};
use serde_json::{Value, json};

pub fn outcome(outcome: &Outcome, seed: u64, folder: &Path) -> Value {
    let names = |calls: &[Call]| calls.iter().map(|call| call.name()).collect::<Value>();
    let bugs = |bugs: &[Bug]| bugs.iter().map(|one| bug(one, folder)).collect::<Value>();
    json!({
        "format": outcome.type_name(),
        "seed": seed,
        "calls": names(outcome.calls()),
        "bugs": bugs(outcome.bugs()),
        "direct_io_bugs": bugs(outcome.direct_io_bugs()),
        "not_implemented": names(outcome.not_implemented()),
        "notes": outcome.notes(),
        "calls_made": outcome.calls_made(),
        "images": outcome.images(),
        "seconds": outcome.elapsed().as_secs_f64(),
        "complete": outcome.is_complete(),
        "checked_images": outcome.checked_images(),
        "limits": outcome.limits().iter().map(limit).collect::<Value>(),
        "previous": outcome.previous_bugs().iter().map(previous).collect::<Value>(),
        "unrepeated": outcome.unrepeated(),
        "everyday": outcome.everyday_commands().iter().map(everyday).collect::<Value>(),
    })
}

fn everyday(command: &EverydayCommand) -> Value {
    json!({
        "command": command.name(),
        "status": command.status(),
        "callback": command.callback(),
        "result": command.to_string(),
    })
}

fn limit(limit: &Limit) -> Value {
    json!({
        "name": limit.name(),
        "value": limit.value(),
        "reached": limit.is_reached(),
        "refusal": limit.refusal(),
    })
}

fn previous(bug: &PreviousBug) -> Value {
    json!({ "title": bug.title(), "status": bug.status().name() })
}

fn bug(bug: &Bug, folder: &Path) -> Value {
    let mut object = json!({
        "title": bug.title(),
        "call": bug.call().name(),
        "setup": bug.setup(),
        "commands": bug.calls(),
        "expected": bug.expected(),
        "actual": bug.actual(),
        "findings": json::findings(bug.report().findings()),
        "causes": json::causes(bug.report().causes()),
        "changes": bug.changes().iter().map(json::change).collect::<Value>(),
        "output": bug.driver_output(),
        "also": bug.also(),
        "callbacks": bug.callbacks(),
        "notes": bug.notes(),
    });
    json::set_path(&mut object, "script", &bug.script_path(folder));
    json::set_path(&mut object, "before", &bug.before_path(folder));
    json::set_path(&mut object, "after", &bug.after_path(folder));
    object
}
