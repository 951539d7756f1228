//! Choosing the tools for a failure, giving them their time, and putting together what they saw.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::follow::{self, Followed};
use super::gdb;
use super::lack::{Lack, OrLack, advice};
use super::plain_run::{self, PlainRun};
use super::sanitizer;
use super::symbols::Build;
use super::valgrind::memory_errors;
use crate::error::Result;
use crate::trial::driver::mount::instance::Launcher;
use crate::trial::driver::settings::USUAL_TIMEOUT;
use crate::trial::shared::evidence::access::{Access, UNNAMED, fold};
use crate::trial::shared::evidence::frame::{Frame, without_disk_helper};
use crate::trial::shared::evidence::{Evidence, MemoryError};
use crate::trial::shared::host::processes::wait_until;
use crate::trial::shared::host::programs::is_on_path;
use crate::trial::shared::host::snapshot::Snapshot;
use crate::trial::shared::image::oracle::{ImageParts, Oracle, WrongBytes};
use crate::trial::shared::model::symptom::{Class, Exit, Symptom};
use crate::trial::shared::runner::Failure;
use crate::trial::shared::system::Debugger;

/// All runs for one failure get this share of the timeout. With their clean-up, that is 2 s.
const SHARE_OF_TIMEOUT: f32 = 0.6;

const BUFFERED: &str =
    "fwrite keeps its bytes until the next fseek, fflush or fclose, so a write shows at that line.";
const AT_RETURN: &str =
    "The driver dies as this function returns. It has probably overrun one of its local arrays.";

const ELSEWHERE: &str =
    "The driver does not die in its own code. It has probably overwritten some memory before that.";

const RECURSION: &str = "The stack is very deep. A function probably calls itself without end.";

pub struct DriverDebugger<'a> {
    launcher: &'a Launcher,
    failure: &'a Failure,
    blamed: usize,
    deadline: Instant,
    plain: PlainRun,
    frames: Vec<Frame>,
    /// What the stack suggests, if the driver has died of a signal.
    crash_note: Option<&'static str>,
    lacks: BTreeSet<Lack>,
}

impl<'a> DriverDebugger<'a> {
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
            crash_note: None,
            lacks: BTreeSet::new(),
        };
        if launcher.command.is_ours {
            return Ok(debugger);
        }
        let reported = sanitizer::stack(&failure.output);
        let needs_gdb = debugger.is_death() && reported.first().and_then(Frame::text).is_none();
        let stack = |launcher: &Launcher| match needs_gdb {
            true if is_on_path("gdb") => gdb::stack_at_death(launcher, failure),
            true => Ok(Err(Lack::Tool("gdb"))),
            false => Ok(Ok(None)),
        };
        let (plain, stack) = debugger.in_time(|launcher| {
            rayon::join(|| plain_run::run(launcher, failure, blamed), || stack(launcher))
        });
        debugger.plain = plain?;
        if debugger.plain.is_python {
            debugger.frames = debugger.python_frames();
            return Ok(debugger);
        }
        let stack = debugger.unless_lacking(stack?);
        if needs_gdb && debugger.plain.is_child {
            debugger.lacks.retain(|lack| *lack != Lack::Foreground);
            debugger.lacks.insert(Lack::Exec);
        }
        let stack = stack.filter(|_| !debugger.plain.is_child);
        debugger.crash_note = match &stack {
            Some(stack) if stack.is_deep => Some(RECURSION),
            Some(stack) if stack.frames.is_empty() && reported.is_empty() => Some(ELSEWHERE),
            Some(stack) if stack.frames.first().and_then(Frame::text) == Some("}") => {
                Some(AT_RETURN)
            }
            _ => None,
        };
        let frames = stack.map(|stack| stack.frames).filter(|frames| !frames.is_empty());
        debugger.frames = frames.unwrap_or(reported);
        Ok(debugger)
    }

    fn is_death(&self) -> bool {
        self.failure.symptom().class() == Class::Death
    }

    fn unless_lacking<T: Default>(&mut self, found: OrLack<T>) -> T {
        self.lacks.extend(found.as_ref().err());
        found.unwrap_or_default()
    }

    /// A refusal has a line too, but only a wrong one is worth showing.
    fn python_frames(&self) -> Vec<Frame> {
        let is_wrong_refusal = self.failure.symptom().class() == Class::Refusal;
        let last = self.plain.callbacks.last().filter(|one| is_wrong_refusal || !one.has_refused());
        last.map_or(Vec::new(), |callback| callback.frames.clone())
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

    fn follow(
        &self,
        launcher: &Launcher,
        images: &[Snapshot; 2],
        wrong: Option<&Range<u64>>,
    ) -> Result<Followed> {
        if self.failure.is_of_start() {
            return Ok(Followed::default());
        } else if self.plain.maps_its_image {
            return follow::mapped_changes(launcher, self.failure, self.blamed, images, wrong);
        }
        let mut followed = follow::system_calls(launcher, self.failure, self.blamed, wrong)?;
        if self.plain.is_python {
            // They are the interpreter's.
            followed.accesses.iter_mut().for_each(|access| access.frames.clear());
            followed.lack = followed.lack.filter(|lack| *lack != Lack::Tool("addr2line"));
        }
        Ok(followed)
    }

    fn with_accesses(
        &mut self,
        followed: Followed,
        wrong: Option<WrongBytes>,
        parts: Option<&dyn ImageParts>,
    ) -> Evidence {
        let Followed { accesses, can_mark, note, lack } = followed;
        self.lacks.extend(lack);
        let wrong = wrong.filter(|_| can_mark);
        let marked = wrong.as_ref().and_then(|wrong| {
            accesses.iter().rposition(|one| one.writes_to(&wrong.bytes) && !one.is_too_late)
        });
        let name = |bytes: Range<u64>| {
            let named = parts.and_then(|parts| parts.name(bytes.clone()));
            named.unwrap_or_else(|| format!("{UNNAMED} {}", bytes.start as i64))
        };
        let accesses = fold(accesses, marked, &name);
        let marked = accesses.iter().find(|access| access.is_wrong());
        let buffered = accesses.iter().any(Access::is_buffered_write).then_some(BUFFERED);
        Evidence {
            wrong_bytes: wrong.map(|WrongBytes { name, has_changed, .. }| match marked {
                Some(_) if !has_changed => {
                    format!("{name}; the write that is marked below left it as it was")
                }
                Some(_) => format!("{name}; the last write to it is marked below"),
                None => format!("{name}; nothing in this call wrote it"),
            }),
            frames: marked.map_or(Vec::new(), |write| write.frames().into()),
            notes: note.into_iter().chain(buffered).collect(),
            accesses,
            ..Evidence::default()
        }
    }

    fn check_memory(&self, launcher: &Launcher, build: Build) -> Result<OrLack<Vec<MemoryError>>> {
        if !build.has_lines || build.has_sanitizer {
            return Ok(Ok(Vec::new()));
        } else if !is_on_path("valgrind") {
            return Ok(Err(Lack::Tool("valgrind")));
        }
        Ok(memory_errors(launcher, self.failure)?.ok_or(Lack::Tracing("valgrind")))
    }

    fn program(&self) -> &Path {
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
        let changed = |path: &Path| path.metadata().and_then(|file| file.modified()).ok();
        let built = changed(self.program()).filter(|_| !self.plain.is_python);
        let newest = frames.filter_map(|frame| changed(frame.file()?)).max();
        if built.is_some() && newest > built {
            self.lacks.insert(Lack::Rebuild);
        }
    }

    fn advice(&mut self) -> Option<String> {
        if Instant::now() > self.deadline {
            // A tool that was killed seems to have failed.
            self.lacks.retain(|lack| !matches!(lack, Lack::Tracing(_) | Lack::Foreground));
            self.lacks.insert(Lack::Time);
        }
        advice(&self.lacks)
    }
}

impl Debugger for DriverDebugger<'_> {
    fn frames(&self) -> &[Frame] {
        &self.frames
    }

    /// A driver that has only refused to start needs none.
    fn advice_on_death(&mut self) -> Option<String> {
        let has_died =
            self.failure.may_hang() || self.failure.discrepancy.actual.contains(" dies of ");
        self.note_build();
        self.advice().filter(|_| has_died || !self.frames.is_empty())
    }

    /// The line at which it has crashed. All faults of the disk end in the same helper, so there it
    /// is the caller's line.
    fn crash_line(&self) -> Option<String> {
        let frame = without_disk_helper(&self.frames).first()?;
        let is_crash = matches!(self.failure.symptom(), Symptom::Crash(..));
        // A sanitizer and gdb may give the file's folder in different ways.
        is_crash.then(|| frame.to_string()).filter(|_| frame.line().is_some())
    }

    fn finish(
        mut self: Box<Self>,
        oracle: Option<&dyn Oracle>,
        images: &[Snapshot; 2],
    ) -> Result<Evidence> {
        let failure = self.failure;
        if self.launcher.command.is_ours {
            return Ok(Evidence::default());
        }
        let path = failure.executed[self.blamed].operation.path();
        let parts =
            oracle.map(|oracle| oracle.parts(images, path, &failure.model)).transpose()?.flatten();
        // A call that was left half done has made its first half right.
        let wrong = parts
            .as_ref()
            .filter(|_| !self.is_death())
            .and_then(|parts| parts.wrong_bytes(&failure.overlooked));
        let build = self.note_build();
        let mut evidence = Evidence::default();
        // A tool would need far more than its time for these.
        if !failure.may_hang() && !failure.is_race() && !failure.has_loop() {
            let bytes = wrong.as_ref().map(|wrong| &wrong.bytes);
            let (followed, memory) = self.in_time(|launcher| {
                rayon::join(
                    || self.follow(launcher, images, bytes),
                    || self.check_memory(launcher, build),
                )
            });
            evidence = self.with_accesses(followed?, wrong, parts.as_deref());
            evidence.memory_errors = self.unless_lacking(memory?);
        }
        if !self.frames.is_empty() {
            evidence.frames = std::mem::take(&mut self.frames);
        }
        let is_signal = matches!(failure.symptom(), Symptom::Crash(Exit::Signal(_), _));
        evidence.notes.extend(self.crash_note.filter(|_| is_signal && build.has_lines));
        self.note_newer_source(
            evidence.accesses.iter().flat_map(Access::frames).chain(&evidence.frames),
        );
        Ok(Evidence {
            advice: self.advice(),
            callbacks: self.plain.callbacks.iter().map(|callback| callback.line()).collect(),
            output: self.plain.output,
            dies_in_init: self.plain.dies_in_init
                && matches!(failure.symptom(), Symptom::Crash(..)),
            block_size: self.plain.block_size,
            ..evidence
        })
    }
}
