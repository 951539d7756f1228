//! The file that holds the cases of a run's bugs, and replaying those.

use std::io::Read;
use std::path::Path;

use rayon::prelude::*;

use super::encoding;
use super::status::{PreviousBug, PreviousStatus};
use crate::error::Result;
use crate::finding::Code;
use crate::format::Format;
use crate::text::{escape, escape_name};
use crate::trial::case::Case;
use crate::trial::limit::{Beyond, Dimension, Limit};
use crate::trial::operation::Operation;
use crate::trial::runner::{Harness, RunPurpose, Waiver, Workarounds, run};

pub const FILE_NAME: &str = "cases.txt";
const FIRST_LINE: &str = "trydriver cases, version 1";
const MOST_FILE_BYTES: u64 = 4 << 20;
/// No case of a trial costs more than a third of this.
const MOST_COST: u64 = 100_000;
const MOST_CASES: usize = 200;
/// A bug that does not show every time counts as fixed after this many runs without it.
const FLAKY_TRIES: u32 = 10;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SavedCase {
    pub title: String,
    pub case: Case,
    pub blamed: usize,
    pub is_flaky: bool,
    /// Only its waivers and its tolerated findings are kept.
    pub workarounds: Workarounds,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SavedCases {
    /// The limits at which that run allowed a refusal.
    pub limits: Vec<Limit>,
    pub image_limit: Option<(String, u64)>,
    pub cases: Vec<SavedCase>,
}

impl SavedCases {
    /// A grader may use one folder for many drivers. Cases are replayed only if this line is the same.
    pub fn identity(harness: &Harness, format: Option<Format>) -> String {
        let command = &harness.launcher.command;
        let words = [command.program.as_os_str()]
            .into_iter()
            .chain(command.arguments.iter().map(|word| &**word));
        let words: Vec<_> = words.map(escape_name).collect();
        format!("{}\t{}", format.map_or("any", Format::name), words.join(" "))
    }

    pub fn text(&self, identity: &str) -> String {
        let mut lines = vec![FIRST_LINE.to_owned(), identity.into()];
        lines.extend(
            self.limits.iter().map(|limit| format!("limit\t{}\t{}", limit.name(), limit.value)),
        );
        lines.extend(
            self.image_limit
                .iter()
                .map(|(name, len)| format!("image-limit\t{}\t{len}", escape_name(name))),
        );
        for SavedCase { title, case, blamed, is_flaky, workarounds } in &self.cases {
            lines.push(format!("bug\t{title}\t{blamed}\t{is_flaky}"));
            lines.extend(workarounds.waivers.iter().map(|waiver| format!("waiver\t{waiver:?}")));
            let tolerated = workarounds.tolerated.iter();
            lines.extend(
                tolerated.map(|(call, code)| format!("tolerated\t{call}\t{}", code.info().name)),
            );
            lines.extend(encoding::lines(case));
        }
        lines.join("\n") + "\n"
    }

    /// None if there is no such file, or it cannot be read, or it is of another driver.
    pub fn load(folder: &Path, identity: &str) -> Option<Self> {
        let path = folder.join(FILE_NAME);
        path.metadata().ok().filter(|file| file.is_file() && file.len() <= MOST_FILE_BYTES)?;
        let mut text = String::new();
        std::fs::File::open(path).ok()?.take(MOST_FILE_BYTES).read_to_string(&mut text).ok()?;
        Self::parse(&text, identity)
    }

    fn parse(text: &str, identity: &str) -> Option<Self> {
        let mut lines = text.lines();
        (lines.next()? == FIRST_LINE && lines.next()? == identity).then_some(())?;
        let mut saved = Self::default();
        lines.try_for_each(|line| saved.add_line(&line.split('\t').collect::<Vec<_>>()))?;
        let is_sound = |one: &SavedCase| {
            let prepared = Case::new(one.case.fixture.clone(), []).made_by_calls();
            one.blamed < one.case.operations.len() && one.case.cost() + prepared.cost() <= MOST_COST
        };
        (saved.cases.len() <= MOST_CASES && saved.cases.iter().all(is_sound)).then_some(saved)
    }

    fn add_line(&mut self, fields: &[&str]) -> Option<()> {
        match *fields {
            ["limit", name, value] => {
                let limit = |dimension| {
                    Some(Limit { dimension, value: value.parse().ok()?, beyond: Beyond::GoesWrong })
                };
                self.limits.push(
                    Dimension::ALL
                        .into_iter()
                        .filter_map(limit)
                        .find(|limit| limit.name() == name)?,
                );
            }
            ["image-limit", name, len] if !name.contains("..") && !name.starts_with('/') => {
                self.image_limit = Some((name.into(), len.parse().ok()?));
            }
            ["bug", title, blamed, is_flaky] => self.cases.push(SavedCase {
                title: escape(title.as_bytes()).into(),
                blamed: blamed.parse().ok()?,
                is_flaky: is_flaky.parse().ok()?,
                ..SavedCase::default()
            }),
            ["waiver", name] => {
                let waiver =
                    Waiver::ALL.into_iter().find(|waiver| format!("{waiver:?}") == name)?;
                self.cases.last_mut()?.workarounds.waivers.insert(waiver);
            }
            ["tolerated", call, name] => {
                let code = *Code::ALL.iter().find(|code| code.info().name == name)?;
                self.cases.last_mut()?.workarounds.tolerated.push((call.parse().ok()?, code));
            }
            _ => encoding::add_line(&mut self.cases.last_mut()?.case, fields)?,
        }
        Some(())
    }

    pub fn replay(&self, harness: &Harness) -> Result<Vec<PreviousBug>> {
        let mut harness = harness.clone();
        harness.requirements.measured.clone_from(&self.limits);
        harness.requirements.image_limit.clone_from(&self.image_limit);
        let replay = |saved: &SavedCase| {
            Ok(PreviousBug { title: saved.title.clone(), status: saved.status(&harness)? })
        };
        self.cases.par_iter().with_max_len(1).map(replay).collect()
    }
}

impl SavedCase {
    fn status(&self, harness: &Harness) -> Result<PreviousStatus> {
        let operations = &self.case.operations;
        let requirements = &harness.requirements;
        let is_asked =
            |one: &Operation| *one == Operation::Remount || requirements.asks(one.call());
        for _ in 0..if self.is_flaky { FLAKY_TRIES } else { 1 } {
            let result = run(harness, &self.case, RunPurpose::Replay(0), &self.workarounds, false)?;
            if let Some(failure) = result.failure {
                let index = failure.executed.last().and_then(|one| one.index).unwrap_or(usize::MAX);
                return Ok(if index >= self.blamed {
                    PreviousStatus::StillThere
                } else {
                    PreviousStatus::Unknown
                });
            }
            // A driver that now refuses at a limit keeps the later operations from being made.
            let is_all_made = result.executed.len() == operations.len()
                || result.executed.iter().any(|one| one.was_refused && one.expectation.may_succeed);
            if !is_all_made || !result.absent.is_empty() || !operations.iter().all(is_asked) {
                return Ok(PreviousStatus::Unknown);
            }
        }
        Ok(PreviousStatus::Fixed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Call;

    #[test]
    fn cases_are_read_back_only_for_their_own_driver() {
        let workarounds = Workarounds {
            waivers: [Waiver::Sizes].into(),
            tolerated: vec![(Call::Unlink, Code::Leak)],
            ..Workarounds::default()
        };
        let case = Case::of([Operation::Mkdir("/d".into())]);
        let saved = SavedCases {
            limits: vec![Limit {
                dimension: Dimension::Depth,
                value: 3,
                beyond: Beyond::GoesWrong,
            }],
            image_limit: Some(("disk.img".into(), 9)),
            cases: vec![SavedCase {
                title: "mkdir hangs".into(),
                case,
                blamed: 0,
                is_flaky: true,
                workarounds,
            }],
        };
        let text = saved.text("any\t./one");
        assert_eq!(SavedCases::parse(&text, "any\t./one"), Some(saved));
        assert_eq!(SavedCases::parse(&text, "any\t./other"), None);
    }
}
