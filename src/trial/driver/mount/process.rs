//! A driver's process and its mount, from start to end. However it ends, neither is left behind.

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rustix::process::{self, Pid, Resource, Rlimit, Signal, WaitId, WaitIdOptions, WaitIdStatus};

use super::command::{DriverCommand, Wrapper};
use super::output::Output;
use super::workdir::Workdir;
use crate::error::{Error, Result};
use crate::trial::shared::host::processes::{MARK, kill_marked, marked, wait_until};
use crate::trial::shared::model::symptom::{Exit, NOT_IN_TIME};
use crate::trial::shared::system::StartMode;

const TICK: Duration = Duration::from_millis(20);
/// A killed driver that lives longer than this is waiting on its own mount.
const TIME_TO_DIE: Duration = Duration::from_millis(200);

pub struct Supervision {
    /// How long a start or an end may take.
    pub patience: Duration,
    /// No file that the driver writes can be longer.
    pub most_file_len: u64,
    pub is_stopped: Arc<AtomicBool>,
}

/// What the watchdog thread shares with the thread that makes the calls.
struct Watchdog {
    leader: Pid,
    workdir: Arc<Workdir>,
    output: Output,
    deadline: Mutex<Option<Instant>>,
    has_killed: AtomicBool,
    /// How the leader had ended by then, if it had.
    exit_before_kill: OnceLock<Exit>,
    is_over: AtomicBool,
    is_stopped: Arc<AtomicBool>,
}

impl Watchdog {
    fn deadline(&self) -> MutexGuard<'_, Option<Instant>> {
        self.deadline.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn exit(&self) -> Option<Exit> {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        process::waitid(WaitId::Pid(self.leader), options).ok()?.as_ref().map(exit_of)
    }

    /// The leader is reaped only after the last call of this, so its id is still ours.
    fn kill(&self, may_be_stuck: bool) {
        let _ = process::kill_process_group(self.leader, Signal::KILL);
        if may_be_stuck {
            self.workdir.abort_connection();
        }
        kill_marked(self.workdir.path(), Some(self.leader));
    }

    /// Drains the output, and ends a driver that keeps a call waiting: nothing else frees the caller.
    fn run(&self) {
        while !self.is_over.load(SeqCst) {
            self.output.drain_for(TICK);
            let is_late = self.deadline().is_some_and(|deadline| Instant::now() > deadline);
            if (is_late || self.is_stopped.load(SeqCst)) && !self.has_killed.swap(true, SeqCst) {
                if let Some(exit) = self.exit() {
                    self.exit_before_kill.get_or_init(|| exit);
                }
                self.kill(true);
            }
        }
    }
}

pub struct Process {
    child: Child,
    watchdog: Arc<Watchdog>,
    thread: Option<JoinHandle<()>>,
    patience: Duration,
}

/// A driver that did not come up.
pub struct NoStart {
    pub reason: String,
    pub output: Vec<u8>,
}

fn exit_of(status: &WaitIdStatus) -> Exit {
    let signal = status.terminating_signal().map(Exit::Signal);
    signal.or(status.exit_status().map(Exit::Status)).unwrap_or(Exit::Unknown)
}

/// Sets up the environment and the three standard streams.
fn prepare(
    (driver, wrapper): (&DriverCommand, &Wrapper),
    workdir: &Workdir,
    mode: StartMode,
) -> Result<(Command, Output)> {
    let folder = workdir.path();
    let words = [wrapper.words.clone(), driver.words(folder, mode)].concat();
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).envs(wrapper.variables.iter().cloned());
    command.current_dir(folder).env("PWD", folder).env(MARK, folder).process_group(0);
    let symbolize = u8::from(mode.wants_symbols);
    let mut sanitizer =
        OsString::from(format!("detect_leaks=0:print_legend=0:symbolize={symbolize}:"));
    if !wrapper.words.is_empty() {
        // gdb then stops where the error is, and stdbuf may load its library first.
        sanitizer.push("abort_on_error=1:verify_asan_link_order=0:");
    }
    sanitizer.push(std::env::var_os("ASAN_OPTIONS").unwrap_or_default());
    command.env("ASAN_OPTIONS", sanitizer).stdin(Stdio::null());
    if let Some(line) = &driver.input {
        let mut file = tempfile::tempfile_in(folder)?;
        file.write_all(&[line.as_bytes(), b"\n"].concat())?;
        std::io::Seek::rewind(&mut file)?;
        command.stdin(file);
    }
    let [(output, to_output), (errors, to_errors)] = [std::io::pipe()?, std::io::pipe()?];
    command.stdout(to_output).stderr(to_errors);
    Ok((command, Output::new([output, errors], mode.is_traced)?))
}

impl Process {
    /// Starts a driver and waits for its mount. The outer error is the host's.
    pub fn start(
        driver: (&DriverCommand, &Wrapper),
        workdir: &Arc<Workdir>,
        mode: StartMode,
        supervision: Supervision,
    ) -> Result<std::result::Result<Self, NoStart>> {
        let (mut command, output) = prepare(driver, workdir, mode)?;
        let spawned = command.spawn();
        drop(command);
        let child = match spawned {
            Ok(child) => child,
            Err(error) => {
                let reason = format!("it cannot be run: {}", Error::from(error));
                return Ok(Err(NoStart { reason, output: Vec::new() }));
            }
        };
        let leader = Pid::from_child(&child);
        for (resource, most) in [(Resource::Fsize, supervision.most_file_len), (Resource::Core, 0)]
        {
            let limit = Rlimit { current: Some(most), maximum: Some(most) };
            let _ = process::prlimit(Some(leader), resource, limit);
        }
        let watchdog = Arc::new(Watchdog {
            leader,
            workdir: workdir.clone(),
            output,
            deadline: Mutex::new(None),
            has_killed: false.into(),
            exit_before_kill: OnceLock::new(),
            is_over: false.into(),
            is_stopped: supervision.is_stopped,
        });
        let patience = supervision.patience;
        let mut process = Self { child, watchdog: watchdog.clone(), thread: None, patience };
        process.thread = Some(std::thread::Builder::new().spawn(move || watchdog.run())?);
        Ok(process.await_mount())
    }

    fn workdir(&self) -> &Workdir {
        &self.watchdog.workdir
    }

    pub fn output(&self) -> &Output {
        &self.watchdog.output
    }

    fn await_mount(mut self) -> std::result::Result<Self, NoStart> {
        // While a process is in exec, its environment cannot be read. So it has to be missing more
        // than once.
        let mut absences = 0;
        let has_ended = wait_until(self.patience, || {
            absences = if self.is_gone() { absences + 1 } else { 0 };
            absences > 3 || self.workdir().is_mounted()
        });
        if self.workdir().is_mounted() {
            return Ok(self);
        }
        let reason = match self.exit() {
            Some(exit) if has_ended => format!("it {exit}, and mounts nothing"),
            _ => format!("{NOT_IN_TIME} {} s", self.patience.as_secs_f32()),
        };
        self.end();
        Err(NoStart { reason, output: self.output().tail() })
    }

    fn exit(&self) -> Option<Exit> {
        self.watchdog.exit()
    }

    /// The first process that was started, while it lives.
    pub fn leader(&self) -> Option<Pid> {
        self.exit().is_none().then_some(self.watchdog.leader)
    }

    fn is_gone(&self) -> bool {
        self.exit().is_some()
            && marked(self.workdir().path(), Some(self.watchdog.leader)).is_empty()
    }

    /// Runs `calls`, which gets a function that starts the wait again after each piece of a long
    /// job. Returns None if the driver had to be killed to end a call.
    pub fn within<T>(
        &self,
        patience: Duration,
        calls: impl FnOnce(&(dyn Fn() + Sync)) -> T,
    ) -> Option<T> {
        let watchdog = &self.watchdog;
        let renew = || *watchdog.deadline() = Some(Instant::now() + patience);
        renew();
        let answer = calls(&renew);
        *watchdog.deadline() = None;
        (!watchdog.has_killed.load(SeqCst)).then_some(answer)
    }

    pub fn ends_within(&self, patience: Duration) -> bool {
        wait_until(patience, || !self.workdir().is_mounted() || self.is_gone())
    }

    /// For a driver whose mount is dead or gone.
    pub fn cause_of_death(&self) -> Exit {
        wait_until(self.patience / 4, || self.exit().is_some());
        self.exit().filter(|exit| *exit != Exit::Status(0)).unwrap_or(Exit::Unknown)
    }

    /// A driver that has ended leaves a call waiting if another process still holds its connection.
    /// Status 0 does not count, as a driver that goes into the background starts with that.
    pub fn exit_before_kill(&self) -> Option<Exit> {
        self.watchdog.exit_before_kill.get().copied().filter(|exit| *exit != Exit::Status(0))
    }

    /// Unmounts, and gives the driver time to write what it holds. Returns whether it ended by itself.
    pub fn unmount(&self, patience: Duration) -> bool {
        self.workdir().unmount();
        wait_until(patience, || self.is_gone())
    }

    /// Kills what is left.
    pub fn end(&mut self) {
        if self.watchdog.is_over.load(SeqCst) {
            return;
        }
        self.watchdog.kill(false);
        if !wait_until(TIME_TO_DIE, || self.exit().is_some()) {
            self.workdir().abort_connection();
            wait_until(self.patience, || self.exit().is_some());
        }
        self.workdir().unmount();
        self.watchdog.is_over.store(true, SeqCst);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
        let _ = self.child.try_wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.end();
    }
}
