//! Choosing the tools for a failure, giving them their time, and putting together what they saw.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rayon::prelude::*;

use super::access::{Access, Direction, RawAccess, fold};
use super::frame::{Frame, without_disk_helper};
use super::lack::{Lack, advice};
use super::plain_run::{self, PlainRun};
use super::symbols::Build;
use super::valgrind::{MemoryError, memory_errors};
use super::{gdb, strace};
use crate::error::Result;

use crate::trial::driver::instance::Launcher;
use crate::trial::driver::process::wait_until;
use crate::trial::driver::snapshot::Snapshot;
use crate::trial::oracle::{Oracle, WrongBytes};
use crate::trial::programs::is_on_path;
use crate::trial::runner::Failure;
use crate::trial::settings::USUAL_TIMEOUT;
use crate::trial::symptom::{Class, Symptom};

/// All runs for one failure get this share of the timeout. With their clean-up, that is 2 s.
const SHARE_OF_TIMEOUT: f32 = 0.6;
/// gdb is run at most this often for the changes to a mapped image.
const MOST_WATCH_RUNS: usize = 3;

/// What the tools have seen of one failure.
#[derive(Clone, Debug, Default)]
pub struct Evidence {
    /// Where the driver died or hangs, where it raised an exception, or else where it made the wrong
    /// write.
    pub frames: Vec<Frame>,
    pub accesses: Vec<Access>,
    /// Which bytes of the image are wrong, and whether anything wrote them, in a sentence.
    pub wrong_bytes: Option<String>,
    pub memory_errors: Vec<MemoryError>,
    /// Of a driver in Python.
    pub callbacks: Vec<String>,
    /// With what it printed up to a crash.
    pub output: Option<Vec<u8>>,
    /// The `st_blksize` that it gives. A program that uses stdio writes in pieces of that size.
    pub block_size: u64,
    /// What the accesses leave out, in sentences.
    pub notes: Vec<String>,
    /// What would give more.
    pub advice: Option<String>,
}

/// The accesses of a failure, before they are named and folded.
#[derive(Default)]
struct Followed {
    accesses: Vec<RawAccess>,
    /// No write can be missing from them.
    has_all_writes: bool,
    note: Option<&'static str>,
    lack: Option<Lack>,
}

pub struct Debugger<'a> {
    launcher: &'a Launcher,
    failure: &'a Failure,
    blamed: usize,
    deadline: Instant,
    plain: PlainRun,
    frames: Vec<Frame>,
    lacks: BTreeSet<Lack>,
}

impl<'a> Debugger<'a> {
    /// Makes the runs that show where the driver stops. `blamed` is an index in the failure.
    pub fn start(launcher: &'a Launcher, failure: &'a Failure, blamed: usize) -> Result<Self> {
        let time = launcher.timeout.max(USUAL_TIMEOUT).mul_f32(SHARE_OF_TIMEOUT);
        let mut debugger = Self {
            launcher,
            failure,
            blamed,
            deadline: Instant::now() + time,
            plain: PlainRun::default(),
            frames: Vec::new(),
            lacks: BTreeSet::new(),
        };
        if launcher.command.is_ours {
            return Ok(debugger);
        }
        let needs_gdb = failure.symptom().class() == Class::Death;
        let stack = |launcher: &Launcher| match needs_gdb {
            true if is_on_path("gdb") => gdb::stack_at_death(launcher, failure),
            true => Ok(Err(Lack::Tool("gdb"))),
            false => Ok(Ok(Vec::new())),
        };
        let (plain, stack) = debugger.in_time(|launcher| {
            rayon::join(|| plain_run::run(launcher, failure, blamed), || stack(launcher))
        });
        debugger.plain = plain?;
        match stack? {
            _ if debugger.plain.is_python => debugger.frames = debugger.python_frames(),
            Ok(frames) => debugger.frames = frames,
            Err(lack) => drop(debugger.lacks.insert(lack)),
        }
        Ok(debugger)
    }

    /// A refusal has a line too, but only a wrong one is worth showing.
    fn python_frames(&self) -> Vec<Frame> {
        let is_wrong_refusal = self.failure.symptom().class() == Class::Refusal;
        let last = self.plain.callbacks.last().filter(|one| is_wrong_refusal || !one.has_refused());
        last.map_or(Vec::new(), |callback| callback.frames.clone())
    }

    /// Where the driver dies, hangs or raises an exception.
    pub fn frames(&self) -> &[Frame] {
        &self.frames
    }

    /// What would give more of those frames. A driver that has only refused to start needs none.
    pub fn advice_on_death(mut self) -> Option<String> {
        let has_died = !self.frames.is_empty()
            || self.failure.may_hang()
            || self.failure.discrepancy.actual.contains(" dies of ");
        self.note_build();
        advice(&self.lacks).filter(|_| has_died)
    }

    /// The line at which it has crashed. All faults of the disk end in the same helper, so there it
    /// is the caller's line.
    pub fn crash_line(&self) -> Option<String> {
        let frame = without_disk_helper(&self.frames).first()?;
        let is_crash = matches!(self.failure.symptom(), Symptom::Crash(..));
        is_crash.then_some(format!("{}:{}", frame.file()?.display(), frame.line()?))
    }

    /// Gives `runs` a launcher that kills its drivers at the deadline. It shares nothing that the
    /// search has learned about the driver's speed, as a tool slows the driver down.
    fn in_time<T>(&self, runs: impl FnOnce(&Launcher) -> T) -> T {
        let is_over = Arc::new(AtomicBool::new(false));
        let left = self.deadline.saturating_duration_since(Instant::now());
        let launcher = Launcher {
            timeout: left + Duration::from_secs(1),
            is_stopped: is_over.clone(),
            lingers: Arc::new(self.launcher.lingers.load(SeqCst).into()),
            outlived_eios: Arc::default(),
            ..self.launcher.clone()
        };
        std::thread::scope(|scope| {
            scope.spawn(|| {
                wait_until(left, || is_over.load(SeqCst) || self.launcher.is_stopped.load(SeqCst));
                is_over.store(true, SeqCst);
            });
            let outcome = runs(&launcher);
            is_over.store(true, SeqCst);
            outcome
        })
    }

    /// Makes the other runs. `images` are from before the blamed operation and from the end.
    pub fn finish(
        mut self,
        oracle: Option<&dyn Oracle>,
        images: &[Snapshot; 2],
    ) -> Result<Evidence> {
        if self.launcher.command.is_ours {
            return Ok(Evidence::default());
        }
        let failure = self.failure;
        let path = failure.executed[self.blamed].operation.path();
        let parts =
            oracle.map(|oracle| oracle.parts(images, path, &failure.model)).transpose()?.flatten();
        let is_death = failure.symptom().class() == Class::Death;
        let wrong = parts
            .as_ref()
            .filter(|_| !is_death)
            .and_then(|parts| parts.wrong_bytes(&failure.overlooked));
        let build = self.note_build();
        // A tool would need far more than its time for these.
        let is_long = failure.may_hang() || failure.is_race() || failure.has_loop();
        let (followed, memory) = self.in_time(|launcher| {
            rayon::join(
                || {
                    if is_long {
                        Ok(Followed::default())
                    } else {
                        self.follow(launcher, images, wrong.as_ref())
                    }
                },
                || if is_long { Ok(Ok(Vec::new())) } else { self.check_memory(launcher, build) },
            )
        });
        let Followed { accesses, has_all_writes, note, lack } = followed?;
        let memory_errors = memory?.unwrap_or_else(|lack| {
            self.lacks.insert(lack);
            Vec::new()
        });
        self.lacks.extend(lack);
        let is_late = Instant::now() > self.deadline;
        if is_late {
            self.lacks.retain(|lack| !matches!(lack, Lack::Tracing(_) | Lack::Foreground));
            self.lacks.insert(Lack::Time);
        }

        // Of a trace with gaps, the last write that was seen need not be the last.
        let wrong = wrong.filter(|_| has_all_writes);
        let marked = wrong
            .as_ref()
            .and_then(|wrong| accesses.iter().rposition(|one| one.writes_to(&wrong.bytes)));
        let name = |bytes: Range<u64>| {
            let named = parts.as_ref().and_then(|parts| parts.name(bytes.clone()));
            named.unwrap_or_else(|| format!("offset {}", bytes.start as i64))
        };
        let accesses = fold(accesses, marked, &name);
        if let Some(access) = accesses.iter().find(|access| access.is_wrong()) {
            self.frames = access.frames().into();
        }
        self.note_newer_source(
            accesses.iter().flat_map(Access::frames).chain(&self.frames.clone()),
        );
        let buffered = accesses.iter().any(Access::is_buffered_write).then_some(
            "fwrite keeps its bytes until the next fseek, fflush or fclose, so a write shows at that line.",
        );
        Ok(Evidence {
            wrong_bytes: wrong.map(|WrongBytes { name, .. }| match marked {
                Some(_) => format!("{name} is wrong, and the marked write made it so"),
                None => format!("{name} is wrong, and nothing in this call wrote it"),
            }),
            frames: self.frames,
            accesses,
            memory_errors,
            callbacks: self.plain.callbacks.iter().map(|callback| callback.line()).collect(),
            output: self.plain.output,
            block_size: self.plain.block_size,
            notes: note.into_iter().chain(buffered).map(Into::into).collect(),
            advice: advice(&self.lacks),
        })
    }

    fn program(&self) -> &std::path::Path {
        self.plain.program.as_ref().unwrap_or(&self.launcher.command.program)
    }

    fn note_build(&mut self) -> Build {
        if self.plain.is_python {
            return Build::default();
        }
        let build = Build::of(self.program());
        self.lacks.extend((!build.has_lines).then_some(Lack::DebugInfo));
        self.lacks.extend(build.is_optimised.then_some(Lack::Unoptimised));
        build
    }

    fn note_newer_source<'b>(&mut self, frames: impl Iterator<Item = &'b Frame>) {
        let changed =
            |path: &std::path::Path| path.metadata().and_then(|file| file.modified()).ok();
        let built = changed(self.program()).filter(|_| !self.plain.is_python);
        let newest = frames.filter_map(|frame| changed(frame.file()?)).max();
        self.lacks.extend(
            built.zip(newest).filter(|(built, newest)| newest > built).map(|_| Lack::Rebuild),
        );
    }

    fn check_memory(
        &self,
        launcher: &Launcher,
        build: Build,
    ) -> Result<std::result::Result<Vec<MemoryError>, Lack>> {
        if !build.has_lines || build.has_sanitizer {
            return Ok(Ok(Vec::new()));
        } else if !is_on_path("valgrind") {
            return Ok(Err(Lack::Tool("valgrind")));
        }
        Ok(memory_errors(launcher, self.failure)?.ok_or(Lack::Tracing("valgrind")))
    }

    fn follow(
        &self,
        launcher: &Launcher,
        images: &[Snapshot; 2],
        wrong: Option<&WrongBytes>,
    ) -> Result<Followed> {
        if self.failure.is_of_start() {
            return Ok(Followed::default());
        } else if self.plain.maps_its_image {
            return self.watch(launcher, images, wrong);
        } else if !is_on_path("strace") {
            return Ok(Followed { lack: Some(Lack::Tool("strace")), ..Followed::default() });
        }
        let mut traced = strace::trace(launcher, self.failure, self.blamed, true)?;
        let mut note = None;
        if !traced.is_complete && !traced.accesses.is_empty() {
            note = Some(
                "There were too many reads and writes to follow, so only the first are shown.",
            );
            let writes = strace::trace(launcher, self.failure, self.blamed, false)?;
            if writes.is_complete {
                (traced, note) =
                    (writes, Some("There were too many reads to follow, so most are left out."));
            }
        }
        if self.plain.is_python {
            // They would be the interpreter's.
            traced.accesses.iter_mut().for_each(|access| access.frames.clear());
            traced.lack = traced.lack.filter(|lack| *lack != Lack::Tool("addr2line"));
        }
        Ok(Followed {
            accesses: traced.accesses,
            has_all_writes: traced.is_complete,
            note,
            lack: traced.lack,
        })
    }

    /// A store to a mapped image is no system call. But the two images show which bytes change, and
    /// gdb can watch the first byte of each such run.
    fn watch(
        &self,
        launcher: &Launcher,
        [before, after]: &[Snapshot; 2],
        wrong: Option<&WrongBytes>,
    ) -> Result<Followed> {
        let mut runs = before.differences(after);
        let is_wrong = |run: &Range<u64>| {
            wrong.is_some_and(|wrong| run.start < wrong.bytes.end && wrong.bytes.start < run.end)
        };
        runs.sort_by_key(|run| !is_wrong(run));
        runs.truncate(gdb::MOST_WATCHED * MOST_WATCH_RUNS);
        let mut followed = Followed {
            note: Some(
                "The driver maps its image, so its reads cannot be seen. The bytes that it changes are listed by offset.",
            ),
            ..Followed::default()
        };
        if !runs.is_empty() && !is_on_path("gdb") {
            return Ok(Followed { lack: Some(Lack::Tool("gdb")), ..followed });
        }
        let watch = |runs: &[Range<u64>]| {
            let offsets: Vec<u64> = runs.iter().map(|run| run.start).collect();
            gdb::stacks_at_changes(launcher, self.failure, self.blamed, &offsets)
        };
        let groups: Vec<_> =
            runs.par_chunks(gdb::MOST_WATCHED).map(watch).collect::<Result<_>>()?;
        let during = self.failure.executed[self.blamed].operation.call().name();
        for (stacks, runs) in groups.into_iter().zip(runs.chunks(gdb::MOST_WATCHED)) {
            followed.lack = followed.lack.or(stacks.as_ref().err().copied());
            for (frames, run) in stacks.unwrap_or_default().into_iter().zip(runs) {
                followed.accesses.extend(frames.map(|frames| RawAccess {
                    during,
                    direction: Direction::Change,
                    offset: run.start,
                    asked: run.end - run.start,
                    moved: run.end - run.start,
                    frames,
                    is_from_stdio: false,
                }));
            }
        }
        let has_wrong_run = followed
            .accesses
            .first()
            .is_some_and(|first| is_wrong(&(first.offset..first.offset + first.moved)));
        followed.has_all_writes = has_wrong_run || !runs.iter().any(is_wrong);
        followed.accesses.sort_by_key(|access| access.offset);
        Ok(followed)
    }
}
