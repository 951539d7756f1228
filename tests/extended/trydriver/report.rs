//! What `trydriver --json` prints. A member that is missing or has another type fails the test.

use regex_lite::Regex;
use serde_json::Value;

#[track_caller]
pub fn list<'a>(object: &'a Value, member: &str) -> &'a [Value] {
    let Some(list) = object[member].as_array() else { panic!("no list {member} in {object}") };
    list
}

#[track_caller]
pub fn matches(text: &Value, pattern: &str) -> bool {
    Regex::new(pattern).unwrap().is_match(text.as_str().unwrap())
}

#[track_caller]
pub fn calls_made(report: &Value) -> u64 {
    report["calls_made"].as_u64().unwrap()
}

#[track_caller]
pub fn titles(report: &Value) -> Vec<&str> {
    list(report, "bugs").iter().map(|bug| bug["title"].as_str().unwrap()).collect()
}

/// A bug's title, and then its other conditions.
#[track_caller]
pub fn description(bug: &Value) -> Value {
    let parts = [&bug["title"]].into_iter().chain(list(bug, "conditions"));
    parts.map(|part| part.as_str().unwrap()).collect::<Vec<_>>().join(", ").into()
}

/// Each frame as `function: text of its line`, the innermost first.
#[track_caller]
pub fn stack(object: &Value) -> Value {
    let frame = |frame: &Value| {
        format!("{}: {}", frame["function"].as_str().unwrap(), frame["text"].as_str().unwrap_or(""))
    };
    list(object, "stack").iter().map(frame).collect::<Vec<_>>().join("\n").into()
}

/// Of an everyday command.
#[track_caller]
pub fn status_of<'a>(report: &'a Value, command: &str) -> &'a str {
    let row = list(report, "everyday").iter().find(|row| row["command"] == command);
    row.unwrap_or_else(|| panic!("no row {command} in {report}"))["status"].as_str().unwrap()
}
