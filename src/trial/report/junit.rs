//! JUnit XML for graders: a failed test for each bug, and one that passed for each call without any.
//! A run that was cut short has one more test, which says so.

use std::fmt::Write;

use super::bug::Bug;
use super::markup::markup;
use super::notes::Completeness;
use super::outcome::Outcome;
use crate::format::Call;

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
    sound.map(of_call).chain(failed).chain(direct).chain(shortfall).collect()
}

pub fn document(outcome: &Outcome) -> String {
    let cases = test_cases(outcome);
    let count = |kind| {
        cases
            .iter()
            .filter(|case| case.verdict.as_ref().is_some_and(|(own, _)| *own == kind))
            .count()
    };
    let [failures, errors, skipped] = [Failed, Errored, Skipped].map(count);
    let counts = format!(
        "tests=\"{}\" failures=\"{failures}\" errors=\"{errors}\" skipped=\"{skipped}\" time=\"{:.3}\"",
        cases.len(),
        outcome.elapsed().as_secs_f64()
    );
    let mut out = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"trydriver\" {counts}>\n  \
         <testsuite name=\"{}\" {counts}>\n    \
         <properties><property name=\"complete\" value=\"{}\"/></properties>\n",
        markup(&outcome.driver),
        outcome.is_complete()
    );
    let format = outcome.format_name();
    for TestCase { class, name, verdict, details } in &cases {
        let details = markup(details);
        let inside = match verdict.as_ref().map(|(kind, message)| (*kind, markup(message))) {
            None => String::new(),
            Some((Failed, message)) => {
                format!("<failure message=\"{message}\">{details}</failure>")
            }
            Some((kind, message)) if details.is_empty() => {
                format!("<{} message=\"{message}\"/>", kind.element())
            }
            Some((kind, message)) => {
                format!(
                    "<{} message=\"{message}\"/><system-out>{details}</system-out>",
                    kind.element()
                )
            }
        };
        let name = markup(name);
        let _ = writeln!(
            out,
            "    <testcase classname=\"{format}.{class}\" name=\"{name}\">{inside}</testcase>"
        );
    }
    out + "  </testsuite>\n</testsuites>\n"
}
