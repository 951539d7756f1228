//! Writes JSON in which every name is exact, and no byte can act as a terminal's control code.

use std::fmt::Write;
use std::path::Path;

use serde_json::{Value, json};

use crate::check::{self, Cause};
use crate::finding::Finding;
use crate::inspect::FieldChange;
use crate::text::{escape, hex, is_unprintable, path_bytes};

/// Sets `key` to a path. If that is not UTF-8, the text is escaped and `KEY_hex` has the bytes.
pub fn set_path(object: &mut Value, key: &str, path: &Path) {
    let bytes = path_bytes(path);
    match str::from_utf8(bytes) {
        Ok(text) => object[key] = text.into(),
        Err(_) => {
            object[key] = escape(bytes).into();
            object[format!("{key}_hex")] = hex(bytes).into();
        }
    }
}

pub fn with_path(path: &Path, rest: Value) -> Value {
    let mut object = json!({});
    set_path(&mut object, "path", path);
    if let (Value::Object(object), Value::Object(rest)) = (&mut object, rest) {
        object.extend(rest);
    }
    object
}

/// One line of JSON. serde_json leaves DEL, the C1 controls and bidi overrides raw, so we don't.
pub fn line(value: &Value) -> String {
    let mut out = String::new();
    for c in value.to_string().chars() {
        let _ = if is_unprintable(c) {
            write!(out, "\\u{:04x}", u32::from(c))
        } else {
            out.write_char(c)
        };
    }
    out
}

pub fn causes(causes: &[Cause]) -> Value {
    let cause = |cause: &Cause| {
        json!({
            "offset": cause.offset(),
            "length": cause.length(),
            "found": value(cause.found()),
            "expected": value(cause.expected()),
            "message": cause.message(),
            "certain": cause.is_certain(),
            "findings": findings(cause.findings()),
            "applied": cause.is_applied(),
            "block": cause.is_block(),
        })
    };
    causes.iter().map(cause).collect()
}

pub fn change(change: &FieldChange) -> Value {
    json!({
        "offset": change.offset(),
        "length": change.length(),
        "name": change.name(),
        "field": change.is_field(),
        "old": value(change.before()),
        "new": value(change.after()),
        "text": change.to_string(),
    })
}

pub fn value(value: &check::Value) -> Value {
    match value {
        check::Value::Number(number) => {
            i64::try_from(*number).map_or(json!(*number as u64), Value::from)
        }
        check::Value::Text(text) => text.as_str().into(),
    }
}

pub fn findings(findings: &[Finding]) -> Value {
    findings.iter().map(finding).collect()
}

fn finding(finding: &Finding) -> Value {
    let mut object = json!({
        "code": finding.code(),
        "severity": finding.severity().to_string(),
        "path": null,
        "offset": finding.offset(),
        "expected": finding.expected(),
        "found": finding.found(),
        "message": finding.message(),
        "repair": finding.remedy(),
        "hint": finding.hint(),
    });
    if let Some(path) = finding.path() {
        set_path(&mut object, "path", path);
    }
    object
}

/// An array that is written as it grows, one element a line.
#[derive(Default)]
pub struct Array {
    started: bool,
}

impl Array {
    pub fn push(&mut self, out: &mut dyn std::io::Write, value: &Value) -> std::io::Result<()> {
        let before = if std::mem::replace(&mut self.started, true) { ",\n" } else { "[\n" };
        write!(out, "{before}{}", line(value))
    }

    pub fn finish(self, out: &mut dyn std::io::Write) -> std::io::Result<()> {
        writeln!(out, "{}]", if self.started { "\n" } else { "[" })
    }
}
