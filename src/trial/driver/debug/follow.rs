//! Following a failure's accesses to the image: by strace, or by gdb if the driver maps its image.

use std::ops::Range;

use rayon::prelude::*;

use super::gdb;
use super::lack::Lack;
use super::strace;
use crate::error::Result;
use crate::trial::driver::mount::instance::Launcher;
use crate::trial::shared::evidence::access::{Direction, RawAccess};
use crate::trial::shared::host::programs::is_on_path;
use crate::trial::shared::host::snapshot::Snapshot;
use crate::trial::shared::runner::Failure;

/// gdb is run at most this often for the changes to a mapped image, and once more for the wrong bytes.
const MOST_WATCH_RUNS: usize = 3;

const ONLY_THE_FIRST: &str =
    "There were too many reads and writes to follow, so only the first are shown.";
const ONLY_WRITES: &str = "There were too many reads to follow, so they are left out.";
const MAPPED: &str =
    "The driver maps its image, so its reads and the order of its writes cannot be seen.";

/// The accesses of a failure, before they are named and folded.
#[derive(Default)]
pub struct Followed {
    pub accesses: Vec<RawAccess>,
    /// If the wrong bytes were written, the last write to them is among the accesses.
    pub can_mark: bool,
    pub note: Option<&'static str>,
    pub lack: Option<Lack>,
}

pub fn system_calls(
    launcher: &Launcher,
    failure: &Failure,
    blamed: usize,
    wrong: Option<&Range<u64>>,
) -> Result<Followed> {
    if !is_on_path("strace") {
        return Ok(Followed { lack: Some(Lack::Tool("strace")), ..Followed::default() });
    }
    let mut traced = strace::trace(launcher, failure, blamed, wrong, true)?;
    let mut note = None;
    if !traced.is_complete && !traced.accesses.is_empty() {
        let writes = strace::trace(launcher, failure, blamed, wrong, false)?;
        note = Some(if writes.is_complete { ONLY_WRITES } else { ONLY_THE_FIRST });
        if writes.is_complete {
            traced = writes;
        }
    }
    Ok(Followed {
        accesses: traced.accesses,
        can_mark: traced.is_complete,
        note,
        lack: traced.lack,
    })
}

/// A store to a mapped image is no system call. But the two images show which bytes change, and gdb
/// can watch the first byte of each run of those. The run in the `wrong` bytes is watched alone, so
/// that another byte's changes cannot use up gdb's stops.
pub fn mapped_changes(
    launcher: &Launcher,
    failure: &Failure,
    blamed: usize,
    [before, after]: &[Snapshot; 2],
    wrong: Option<&Range<u64>>,
) -> Result<Followed> {
    let mut runs = before.differences(after);
    let wrong_run = wrong.and_then(|wrong| {
        let at = runs.iter().position(|run| run.start < wrong.end && wrong.start < run.end)?;
        let Range { start, end } = runs[at];
        runs[at] = start..wrong.start.max(start);
        Some(wrong.start.max(start)..end)
    });
    runs.retain(|run| !run.is_empty());
    let others = runs.chunks(gdb::MOST_WATCHED).take(MOST_WATCH_RUNS);
    let groups: Vec<&[Range<u64>]> = wrong_run.as_slice().chunks(1).chain(others).collect();
    let mut followed =
        Followed { note: Some(MAPPED), can_mark: wrong_run.is_none(), ..Followed::default() };
    if !groups.is_empty() && !is_on_path("gdb") {
        return Ok(Followed { lack: Some(Lack::Tool("gdb")), ..followed });
    }
    let watch = |runs: &&[Range<u64>]| {
        let offsets: Vec<u64> = runs.iter().map(|run| run.start).collect();
        gdb::stacks_at_changes(launcher, failure, blamed, &offsets)
    };
    let watched: Vec<_> = groups.par_iter().map(watch).collect::<Result<_>>()?;
    let during = failure.executed[blamed].operation.call().name();
    for (changes, runs) in watched.into_iter().zip(groups) {
        followed.lack = followed.lack.or(changes.as_ref().err().copied());
        for (change, run) in changes.unwrap_or_default().into_iter().zip(runs) {
            let Some(gdb::Change { frames, is_last }) = change else { continue };
            followed.can_mark |= is_last && Some(run) == wrong_run.as_ref();
            followed.accesses.push(RawAccess {
                during,
                direction: Direction::Change,
                offset: run.start,
                asked: run.end - run.start,
                moved: run.end - run.start,
                frames,
                is_from_stdio: false,
                is_too_late: false,
            });
        }
    }
    followed.accesses.sort_by_key(|access| access.offset);
    Ok(followed)
}
