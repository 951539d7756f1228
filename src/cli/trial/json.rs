//! Turns the outcome of a trial into the object that `--json` prints.

use std::path::Path;

use crate::cli::json;
use crate::trial::{
    Access, Bug, Call, EverydayCommand, Frame, Limit, MemoryError, Outcome, PreviousBug, Replay,
};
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
    json!({ "title": bug.title(), "status": bug.status().name(), "actual": bug.actual() })
}

pub fn replay(replay: &Replay) -> Value {
    json!({
        "previous": replay.bugs().iter().chain(replay.direct_io_bugs()).map(previous).collect::<Value>(),
        "left": replay.left(),
        "seconds": replay.elapsed().as_secs_f64(),
    })
}

fn frames(frames: &[Frame]) -> Value {
    let frame = |frame: &Frame| {
        let mut object = json!({ "function": frame.function(), "file": null, "line": frame.line(), "text": frame.text() });
        frame.file().inspect(|file| json::set_path(&mut object, "file", file));
        object
    };
    frames.iter().map(frame).collect()
}

fn access(access: &Access) -> Value {
    json!({
        "during": access.during(),
        "write": access.is_write(),
        "offset": access.offset(),
        "length": access.length(),
        "place": access.place(),
        "times": access.times(),
        "wrong": access.is_wrong(),
        "stack": frames(access.frames()),
        "text": access.to_string(),
    })
}

fn memory_error(error: &MemoryError) -> Value {
    let origin = |(message, stack)| json!({ "message": message, "stack": frames(stack) });
    json!({
        "during": error.during(),
        "message": error.message(),
        "stack": frames(error.frames()),
        "origin": error.origin().map(origin),
    })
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
        "conditions": bug.conditions(),
        "reproduction": bug.reproduction(),
        "stack": frames(bug.stack()),
        "wrong": bug.wrong_bytes(),
        "accesses": bug.accesses().iter().map(access).collect::<Value>(),
        "memory_errors": bug.memory_errors().iter().map(memory_error).collect::<Value>(),
        "advice": bug.advice(),
    });
    json::set_path(&mut object, "script", &bug.script_path(folder));
    json::set_path(&mut object, "before", &bug.before_path(folder));
    json::set_path(&mut object, "after", &bug.after_path(folder));
    object
}
