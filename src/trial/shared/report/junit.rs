//! JUnit XML for graders: a failed test for each bug, and one that passed for each call without any.
//! A run that was cut short has one more test, which says so.

use std::io;

use quick_xml::Writer;
use quick_xml::events::{BytesDecl, BytesText, Event};

use super::bug::Bug;
use super::notes::Completeness;
use super::outcome::Outcome;
use crate::error::Error;
use crate::format::Call;
use crate::trial::shared::kind::SystemKind;

/// The name of the one test for a system that would not start ends in this.
pub const FAILED_START: &str = "starts at all";

/// The file is known by this.
pub fn signature(kind: SystemKind) -> String {
    format!("<testsuites name=\"{}\"", kind.program())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum JunitVerdict {
    Failed,
    Errored,
    Skipped,
}

use JunitVerdict::*;

impl JunitVerdict {
    fn element(self) -> &'static str {
        match self {
            Failed => "failure",
            Errored => "error",
            Skipped => "skipped",
        }
    }
}

struct TestCase {
    class: String,
    name: String,
    /// With its message. None for a test that passed.
    verdict: Option<(JunitVerdict, String)>,
    details: String,
}

fn test_cases(outcome: &Outcome) -> Vec<TestCase> {
    let has_edge_cases =
        outcome.completeness != Completeness::Interrupted { has_edge_cases: false };
    let of_call = |call: &Call| {
        let reason = match call {
            _ if outcome.not_implemented().contains(call) => Some("not implemented"),
            _ if !has_edge_cases => Some("the run was cut short"),
            _ if outcome.untried.contains(call) => Some("never seen to work"),
            _ => None,
        };
        let verdict = reason.map(|reason| (Skipped, reason.into()));
        TestCase {
            class: call.to_string(),
            name: call.to_string(),
            verdict,
            details: String::new(),
        }
    };
    let of_bug = |bug: &Bug, verdict| TestCase {
        class: bug.call().to_string(),
        name: bug.title().into(),
        verdict: Some(verdict),
        details: bug.to_string(),
    };
    let message = |bug: &Bug| format!("expected: {}; actual: {}", bug.expected(), bug.actual());
    let sound =
        outcome.calls().iter().filter(|call| outcome.bugs().iter().all(|bug| bug.call() != **call));
    let shortfall = outcome.shortfall().map(|reason| TestCase {
        class: "run".into(),
        name: "the run is complete".into(),
        verdict: Some((if has_edge_cases { Skipped } else { Errored }, reason)),
        details: String::new(),
    });
    let failed = outcome.bugs().iter().map(|bug| of_bug(bug, (Failed, message(bug))));
    let direct = outcome
        .direct_io_bugs()
        .iter()
        .map(|bug| of_bug(bug, (Skipped, "only with O_DIRECT".into())));
    let unrepeated = outcome.unrepeated().iter().map(|failure| TestCase {
        class: "run".into(),
        name: failure.clone(),
        verdict: Some((Skipped, "seen once, and it would not happen again".into())),
        details: String::new(),
    });
    sound.map(of_call).chain(failed).chain(direct).chain(unrepeated).chain(shortfall).collect()
}

struct TestSuite<'a> {
    kind: SystemKind,
    name: &'a str,
    format: &'a str,
    cases: Vec<TestCase>,
    seconds: f64,
    is_complete: bool,
}

pub fn document(outcome: &Outcome) -> String {
    let suite = TestSuite {
        kind: outcome.kind,
        name: &outcome.name,
        format: outcome.format_name(),
        cases: test_cases(outcome),
        seconds: outcome.elapsed().as_secs_f64(),
        is_complete: outcome.is_complete(),
    };
    suite.text()
}

pub fn failed_start(kind: SystemKind, name: &str, error: &Error) -> String {
    let lines: Vec<String> = error.causes().iter().map(ToString::to_string).collect();
    let verdict = Some((Errored, lines.first().cloned().unwrap_or_default()));
    let case = TestCase {
        class: "run".into(),
        name: format!("the {} {FAILED_START}", kind.noun()),
        verdict,
        details: lines.join("\n"),
    };
    TestSuite {
        kind,
        name,
        format: kind.program(),
        cases: vec![case],
        seconds: 0.0,
        is_complete: false,
    }
    .text()
}

impl TestSuite<'_> {
    fn text(&self) -> String {
        let mut out = Writer::new_with_indent(Vec::new(), b' ', 2);
        // Writing to memory does not fail.
        let _ = self.write(&mut out);
        // XML has no way to hold these two.
        String::from_utf8_lossy(&out.into_inner()).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
            + "\n"
    }

    fn write(&self, out: &mut Writer<Vec<u8>>) -> io::Result<()> {
        let count = |kind| {
            let verdicts = self.cases.iter().filter_map(|case| case.verdict.as_ref());
            verdicts.filter(|(own, _)| *own == kind).count().to_string()
        };
        let [failures, errors, skipped] = [Failed, Errored, Skipped].map(count);
        let (tests, time) = (self.cases.len().to_string(), format!("{:.3}", self.seconds));
        let totals =
            [("tests", &tests[..]), ("failures", &failures), ("errors", &errors), ("time", &time)];
        let write_inside = |out: &mut Writer<Vec<u8>>| {
            out.create_element("properties").write_inner_content(|out| {
                let complete = [("name", "complete"), ("value", &self.is_complete.to_string())];
                out.create_element("property").with_attributes(complete).write_empty().map(drop)
            })?;
            self.cases.iter().try_for_each(|case| self.write_case(out, case))
        };
        out.write_event(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)))?;
        // The schema of Jenkins allows `skipped` only on the inner element.
        let outer = out.create_element("testsuites").with_attribute(("name", self.kind.program()));
        outer.with_attributes(totals).write_inner_content(|out| {
            let suite = out.create_element("testsuite").with_attribute(("name", self.name));
            let suite = suite.with_attributes(totals).with_attribute(("skipped", &skipped[..]));
            suite.write_inner_content(write_inside).map(drop)
        })?;
        Ok(())
    }

    fn write_case(&self, out: &mut Writer<Vec<u8>>, case: &TestCase) -> io::Result<()> {
        let class = format!("{}.{}", self.format, case.class);
        let element = out
            .create_element("testcase")
            .with_attributes([("classname", &class[..]), ("name", &case.name)]);
        let Some((kind, message)) = &case.verdict else { return element.write_empty().map(drop) };
        let details = || BytesText::new(&case.details);
        element.write_inner_content(|out| {
            let verdict =
                out.create_element(kind.element()).with_attribute(("message", &message[..]));
            if *kind == Failed {
                return verdict.write_text_content(details()).map(drop);
            }
            verdict.write_empty()?;
            if !case.details.is_empty() {
                out.create_element("system-out").write_text_content(details())?;
            }
            Ok(())
        })?;
        Ok(())
    }
}
