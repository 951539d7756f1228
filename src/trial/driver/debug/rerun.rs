//! Making the operations of a failure again, one at a time, with no answer judged.

use std::ffi::OsString;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::lack::{Lack, OrLack};
use super::logs::Logs;
use crate::error::Result;
use crate::text::quote;
use crate::trial::driver::mount::command::Wrapper;
use crate::trial::driver::mount::instance::{DriverInstance, Launcher};
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::host::processes::wait_until;
use crate::trial::shared::host::processes::{marked, serves_a_mount};
use crate::trial::shared::model::Model;
use crate::trial::shared::runner::Failure;
use crate::trial::shared::system::StartMode;

/// A call that is known to hang has come to its loop by then.
const TIME_TO_HANG: Duration = Duration::from_millis(400);
/// A driver that does not heed a signal by then is waiting on its own mount.
const TIME_TO_HEED: Duration = Duration::from_millis(300);

/// The driver's parent turns into the tracer when it gets a signal. So the tracer is an ancestor,
/// which Yama asks for, and comes after fusermount, which would lose its setuid bit if traced.
const PARENT: &str = r#"trap '. "$TRYDRIVER_TRACER"' USR1; "$@" <&0 & wait $!"#;
const TRACER_SCRIPT: &str = "tracer.sh";
/// A tracer is ended when its log has so many KiB. That bounds its time, whatever the call does.
const MOST_LOG_KIB: u32 = 600;

pub struct Rerun<'a> {
    pub instance: DriverInstance<'a>,
    pub logs: Logs,
    failure: &'a Failure,
    model: Model,
    /// The index of the next operation.
    pub next: usize,
    is_mounted: bool,
    timeout: Duration,
}

impl<'a> Rerun<'a> {
    /// The driver is started by the first step.
    pub fn new(launcher: &'a Launcher, failure: &'a Failure) -> Result<Self> {
        let has_threads = failure.is_race();
        let mode = StartMode { has_threads, ..StartMode::default() };
        Ok(Self {
            instance: DriverInstance::new(launcher, &failure.start.files, mode)?,
            logs: Logs::new(&launcher.scratch)?,
            failure,
            model: failure.start.model.clone(),
            next: 0,
            is_mounted: false,
            timeout: launcher.timeout,
        })
    }

    pub fn last(&self) -> usize {
        self.failure.executed.len() - 1
    }

    /// Each of these returns whether the driver is still serving.
    pub fn mount(&mut self) -> Result<bool> {
        self.is_mounted = self.is_mounted || self.instance.mount()?.is_none();
        Ok(self.is_mounted)
    }

    pub fn unmount(&mut self) {
        self.instance.unmount();
        self.is_mounted = false;
    }

    pub fn step(&mut self) -> Result<bool> {
        let executed = &self.failure.executed[self.next];
        self.next += 1;
        if !self.mount()? {
            return Ok(false);
        } else if executed.operation == Operation::Remount {
            self.unmount();
            self.model.apply(&executed.operation);
            return self.mount();
        }
        let is_alive = self.instance.call(&executed.operation, &self.model, self.timeout).is_ok();
        if is_alive && !executed.was_refused {
            self.model.apply(&executed.operation);
        }
        Ok(is_alive)
    }

    /// Makes the operations before the one with this index.
    pub fn run_to(&mut self, index: usize) -> Result<bool> {
        while self.next < index {
            if !self.step()? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Makes the next operation, which hangs, and sends a signal to the processes that `gets_it`.
    pub fn step_and_interrupt(&mut self, signal: Signal, gets_it: fn(Pid) -> bool) -> Result<()> {
        let is_start = self.failure.executed[self.next].operation == Operation::Remount;
        if !is_start && !self.mount()? {
            return Ok(());
        }
        let (workdir, is_over) = (self.instance.workdir(), AtomicBool::new(false));
        let ends_within = |time| wait_until(time, || is_over.load(SeqCst));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let targets =
                    || marked(workdir.path(), None).into_iter().filter(|pid| gets_it(*pid));
                // A start that hangs has to get through the start of its tool first.
                while !is_over.load(SeqCst) && targets().next().is_none() {
                    ends_within(TIME_TO_HEED / 4);
                }
                if !ends_within(TIME_TO_HANG) {
                    for target in targets() {
                        let _ = kill_process(target, signal);
                    }
                    if !ends_within(TIME_TO_HEED) {
                        workdir.abort_connection();
                    }
                }
            });
            let outcome = self.step();
            is_over.store(true, SeqCst);
            outcome.map(drop)
        })
    }

    /// The process that has the mount's connection.
    pub fn server(&self) -> Option<Pid> {
        marked(self.instance.folder(), None).into_iter().find(|pid| serves_a_mount(*pid))
    }

    /// Starts the driver so that [`Self::attach`] can be used.
    pub fn allow_attaching(&mut self) {
        let script = self.logs.folder().join(TRACER_SCRIPT);
        self.instance.wrapper = Wrapper {
            words: ["bash", "-c", PARENT, "bash"].map(OsString::from).into(),
            variables: vec![("TRYDRIVER_TRACER", script.into())],
        };
    }

    /// Runs a tracer, whose output goes to a log, and waits until it prints `ready`.
    pub fn attach(
        &mut self,
        tool: &'static str,
        arguments: &[OsString],
        ready: &str,
    ) -> Result<OrLack<()>> {
        let Some(parent) = self.instance.leader() else { return Ok(Err(Lack::Foreground)) };
        let log = self.logs.path(&format!("{tool}-{}", self.next));
        let words: Vec<String> = arguments.iter().map(quote).collect();
        let (words, log) = (words.join(" "), quote(log));
        let script = format!("ulimit -f {MOST_LOG_KIB}; LC_ALL=C exec {tool} {words} &>{log}\n");
        self.logs.add_script(TRACER_SCRIPT, &script)?;
        let _ = kill_process(parent, Signal::USR1);
        let mut is_ready = false;
        wait_until(self.timeout, || {
            is_ready = self.logs.take().contains(ready);
            is_ready || self.instance.leader().is_none()
        });
        Ok(if is_ready { Ok(()) } else { Err(Lack::Tracing(tool)) })
    }
}
