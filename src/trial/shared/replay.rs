//! Running only the last run's bugs, to see which a change has fixed.

use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant};

use rayon::prelude::*;

use crate::error::{Result, fail};
use crate::text::{count, escape_name};
use crate::trial::shared::evidence::{Frame, stack_lines};
use crate::trial::shared::kind::SystemKind;
use crate::trial::shared::model::symptom::Class;
use crate::trial::shared::previous::{FILE_NAME, PreviousBug, PreviousStatus, SavedCases};
use crate::trial::shared::report::labelled;
use crate::trial::shared::runner::Harness;

/// The result of [`Trial::replay`](crate::trial::Trial::replay). It displays as a line for each bug, with
/// what goes wrong now, and a summary.
#[derive(Clone, Debug)]
pub struct Replay {
    /// Those that need `O_DIRECT` come last.
    bugs: Vec<PreviousBug>,
    /// Where the driver dies in each, and what would give more of that.
    stacks: Vec<(Vec<Frame>, Option<String>)>,
    counted: usize,
    /// Such as `another program: ./old`.
    origin: Option<String>,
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

/// The last run's cases, with the identity of what they were found in.
pub fn load(folder: &Path, kind: SystemKind) -> Result<(String, SavedCases)> {
    let Some(loaded) = SavedCases::load(folder, kind) else {
        fail!(
            InvalidInput,
            "there is nothing to replay, as {} is missing or cannot be read; run {} without \
             --replay first, or name that run's folder with --out",
            escape_name(&folder.join(FILE_NAME)),
            kind.program()
        );
    };
    Ok(loaded)
}

/// `origin` says where the bugs were found, if that was not in this system.
pub fn run(
    harness: &Harness,
    mut saved: SavedCases,
    origin: Option<String>,
    start: Instant,
) -> Result<Replay> {
    saved.cases.sort_by_key(|case| case.is_direct());
    let bugs = saved.replay(harness)?;
    let stack = |bug: &PreviousBug| match &bug.failure {
        Some(failure) if failure.symptom().class() == Class::Death => {
            let mut debugger = harness.system.debug(failure, failure.blamed)?;
            Ok((debugger.frames().into(), debugger.advice_on_death()))
        }
        _ => Ok((Vec::new(), None)),
    };
    Ok(Replay {
        stacks: bugs.par_iter().map(stack).collect::<Result<_>>()?,
        bugs,
        counted: saved.cases.iter().filter(|case| !case.is_direct()).count(),
        origin,
        elapsed: start.elapsed(),
    })
}

impl fmt::Display for Replay {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(origin) = &self.origin {
            writeln!(out, "These bugs were found in {origin}")?;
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
