//! The lines that fsck prints on standard error: causes, findings and repairs, in that order.

use std::collections::HashMap;
use std::fmt::Display;

use chalkfs::{Finding, Repair, Report, escape};

/// So many lines of one kind are shown before the rest are folded.
const SHOWN_OF_A_KIND: usize = 5;
/// Folding fewer than this would save little.
const FEWEST_FOLDED: usize = 10;

struct Message {
    /// What it is folded by.
    kind: String,
    line: String,
    /// Even `--quiet` shows it.
    is_urgent: bool,
}

#[derive(Default)]
pub struct Messages(Vec<Message>);

impl Messages {
    pub fn add(&mut self, kind: impl Into<String>, line: impl Display) {
        self.0.push(Message { kind: kind.into(), line: line.to_string(), is_urgent: false });
    }

    pub fn add_urgent(&mut self, kind: &str, line: impl Display) {
        self.0.push(Message { kind: kind.into(), line: line.to_string(), is_urgent: true });
    }

    fn add_finding(&mut self, prefix: &str, finding: &Finding) {
        let kind = format!("{prefix}{} [{}]", finding.severity(), finding.code());
        self.add(kind, format_args!("{prefix}{finding}"));
    }

    /// Each cause, and beneath it those of its findings that no earlier cause had. Then the others.
    pub fn add_report(&mut self, report: &Report) {
        let mut unsaid = HashMap::<&Finding, usize>::new();
        report.findings().iter().for_each(|finding| *unsaid.entry(finding).or_default() += 1);
        let mut add_once = |messages: &mut Self, finding: &Finding| {
            if let Some(left @ 1..) = unsaid.get_mut(finding) {
                *left -= 1;
                messages.add_finding("", finding);
            }
        };
        for cause in report.causes() {
            self.add("cause", format_args!("cause: {cause}"));
            cause.findings().iter().for_each(|finding| add_once(self, finding));
        }
        report.findings().iter().for_each(|finding| add_once(self, finding));
    }

    /// `verb` says whether it was done or only rehearsed.
    pub fn add_repair(&mut self, repair: &Repair, verb: &str) {
        for action in repair.actions() {
            self.add(verb, format_args!("{verb}: {action}"));
        }
        for (path, reason) in repair.doubts() {
            self.add_urgent("doubtful", format_args!("doubtful: {}: {reason}", escape(path)));
        }
        if !repair.actions().is_empty() {
            for finding in repair.remaining().findings() {
                self.add_finding("still there: ", finding);
            }
        }
        repair.obstacle().into_iter().for_each(|obstacle| self.add_urgent("obstacle", obstacle));
    }

    pub fn keep_only_urgent(&mut self) {
        self.0.retain(|message| message.is_urgent);
    }

    pub fn lines(self) -> Vec<String> {
        self.0.into_iter().map(|message| message.line).collect()
    }

    /// With one line in place of most of each kind that has many.
    pub fn folded_lines(self) -> Vec<String> {
        let mut totals = HashMap::<String, (usize, usize)>::new();
        self.0.iter().for_each(|message| totals.entry(message.kind.clone()).or_default().0 += 1);
        let fold = |Message { kind, line, .. }| {
            let (total, seen) = totals.get_mut(&kind)?;
            *seen += 1;
            let hidden = total.saturating_sub(SHOWN_OF_A_KIND);
            if hidden < FEWEST_FOLDED || *seen <= SHOWN_OF_A_KIND {
                return Some(line);
            }
            (*seen == SHOWN_OF_A_KIND + 1)
                .then(|| format!("{kind}: {hidden} more lines like these; -v shows them all"))
        };
        self.0.into_iter().filter_map(fold).collect()
    }
}
