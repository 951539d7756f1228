//! Running only the last run's bugs, to see which a change has fixed.

use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant};

use rayon::prelude::*;

use super::debug::{Debugger, Frame, stack_lines};
use super::previous::{FILE_NAME, Invocation, PreviousBug, PreviousStatus, SavedCases};
use super::probe;
use super::report::labelled;
use super::select::select;
use super::settings::Settings;
use super::symptom::Class;
use crate::error::{Result, fail};
use crate::text::{count, escape, escape_name};

/// The result of [`Trial::replay`](super::Trial::replay). It displays as a line for each bug, with
/// what goes wrong now, and a summary.
#[derive(Clone, Debug)]
pub struct Replay {
    /// Those that need `O_DIRECT` come last.
    bugs: Vec<PreviousBug>,
    /// Where the driver dies in each, and what would give more of that.
    stacks: Vec<(Vec<Frame>, Option<String>)>,
    counted: usize,
    /// The last run's command, if that was of another program.
    other_driver: Option<String>,
    elapsed: Duration,
}

impl Replay {
    /// The last run's bugs, in the order of their numbers.
    pub fn bugs(&self) -> &[PreviousBug] {
        &self.bugs[..self.counted]
    }

    /// Those that only `O_DIRECT` shows.
    pub fn direct_io_bugs(&self) -> &[PreviousBug] {
        &self.bugs[self.counted..]
    }

    /// How many of [`Self::bugs`] are not seen to be fixed.
    pub fn left(&self) -> usize {
        self.bugs().iter().filter(|bug| bug.status() != PreviousStatus::Fixed).count()
    }

    /// How long it took.
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }
}

pub fn run(given: &Settings, folder: &Path, scratch: &Path) -> Result<Replay> {
    let start = Instant::now();
    let Some((identity, mut saved)) = SavedCases::load(folder) else {
        fail!(
            InvalidInput,
            "there is nothing to replay, as {} is missing or cannot be read; run trydriver without \
             --replay first, or name that run's folder with --out",
            escape_name(&folder.join(FILE_NAME))
        );
    };
    let (format, command) = identity.split_once('\t').unwrap_or_default();
    let invocation = saved.invocation.take().unwrap_or_else(|| Invocation::with_format(format));
    let mut harness = select(&invocation.complete(given)?, scratch)?.harness;
    probe::calls::find_absent(&mut harness)?;
    saved.cases.sort_by_key(|case| case.is_direct());
    let bugs = saved.replay(&harness.with_unassigned_calls())?;
    let stack = |bug: &PreviousBug| match &bug.failure {
        Some(failure) if failure.symptom().class() == Class::Death => {
            let debugger = Debugger::start(&harness.launcher, failure, failure.blamed)?;
            Ok((debugger.frames().into(), debugger.advice_on_death()))
        }
        _ => Ok((Vec::new(), None)),
    };
    let program = escape_name(&harness.launcher.command.program);
    let is_same_driver = format!("{command} ").starts_with(&format!("{program} "));
    Ok(Replay {
        stacks: bugs.par_iter().map(stack).collect::<Result<_>>()?,
        bugs,
        counted: saved.cases.iter().filter(|case| !case.is_direct()).count(),
        other_driver: (!is_same_driver).then(|| escape(command.as_bytes()).into()),
        elapsed: start.elapsed(),
    })
}

impl fmt::Display for Replay {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(command) = &self.other_driver {
            writeln!(out, "These bugs were found in another program: {command}")?;
        }
        for (at, (bug, (stack, advice))) in self.bugs.iter().zip(&self.stacks).enumerate() {
            match at.checked_sub(self.counted) {
                None => writeln!(out, "bug {}: {bug}", at + 1)?,
                Some(at) => writeln!(out, "direct {}: {bug}", at + 1)?,
            }
            let Some(failure) = &bug.failure else {
                let reason = "one of its calls is now refused, or not implemented";
                out.write_str(&labelled(
                    "note:",
                    (bug.status() == PreviousStatus::Unknown).then_some(reason),
                ))?;
                continue;
            };
            let is_earlier = bug.status() == PreviousStatus::Unknown;
            let earlier = is_earlier
                .then(|| format!("an earlier call, {}, goes wrong", failure.showing_call()));
            out.write_str(&labelled("note:", earlier))?;
            out.write_str(&labelled("expected:", [&failure.discrepancy.expected]))?;
            out.write_str(&labelled("actual:", [&failure.discrepancy.actual]))?;
            out.write_str(&labelled("line:", stack_lines(stack)))?;
            out.write_str(&labelled("note:", advice))?;
        }
        let all = count(self.counted as u64, "bug");
        match self.left() {
            _ if self.counted == 0 => {
                writeln!(out, "The last run found no bug, so none was replayed.")
            }
            0 => writeln!(
                out,
                "Fixed: {0} of {all}. Run without --replay to look for others.",
                self.counted
            ),
            left => writeln!(out, "Left: {left} of {all}."),
        }
    }
}
