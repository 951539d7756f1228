//! One copy of a driver in a working folder of its own, which can be mounted, called and unmounted.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use rustix::io::Errno;

use super::command::{DriverCommand, StartMode};
use super::output::sanitizer_verdict;
use super::process::{NoStart, Process, Supervision};
use super::snapshot::{FolderSnapshot, Snapshot};
use super::syscalls::{Caller, Refusal, Reply};
use super::trace::Trace;
use super::workdir::Workdir;
use crate::error::Result;
use crate::format::Call;
use crate::trial::model::Model;
use crate::trial::operation::Operation;
use crate::trial::symptom::{Discrepancy, Symptom};

/// A driver in another language may answer EIO, and end a moment later.
const TIME_TO_EXIT: Duration = Duration::from_millis(50);

/// What it takes to start a driver. All the instances of a trial share it.
#[derive(Clone)]
pub struct Launcher {
    pub command: DriverCommand,
    pub scratch: PathBuf,
    /// A call that takes longer hangs.
    pub timeout: Duration,
    /// No file of the driver's can pass the largest that it starts with by more than this.
    pub most_growth: u64,
    /// Under `-d`, it starts and prints its callbacks.
    pub can_trace: bool,
    pub is_stopped: Arc<AtomicBool>,
    /// It was seen not to exit when it is unmounted, so a long wait for that is wasted.
    pub lingers: Arc<AtomicBool>,
}

pub struct Instance<'a> {
    launcher: &'a Launcher,
    pub mode: StartMode,
    most_file_len: u64,
    /// It comes before the folder, so that it is dropped first.
    process: Option<Process>,
    workdir: Arc<Workdir>,
    /// Of the last process that has ended.
    pub output: Vec<u8>,
    /// Of the last operation.
    pub trace: Trace,
}

impl<'a> Instance<'a> {
    pub fn new(launcher: &'a Launcher, files: &FolderSnapshot, mode: StartMode) -> Result<Self> {
        let largest = files.files().map(|(_, content)| content.len).max().unwrap_or(0);
        Ok(Self {
            launcher,
            mode,
            most_file_len: largest + launcher.most_growth,
            process: None,
            workdir: Workdir::new(&launcher.scratch, files)?.into(),
            output: Vec::new(),
            trace: Trace::default(),
        })
    }

    pub fn folder(&self) -> &Path {
        self.workdir.path()
    }

    pub fn image(&self) -> Snapshot {
        self.workdir.image(self.launcher.command.image_name)
    }

    fn patience(&self) -> Duration {
        self.launcher.timeout * 3 / 2
    }

    /// Returns what went wrong, if the driver does not mount.
    pub fn mount(&mut self) -> Result<Option<Discrepancy>> {
        let supervision = Supervision {
            patience: self.patience(),
            most_file_len: self.most_file_len,
            is_stopped: self.launcher.is_stopped.clone(),
        };
        match Process::start(&self.launcher.command, &self.workdir, self.mode, supervision)? {
            Ok(process) => self.process = Some(process),
            Err(NoStart { reason, output }) => {
                self.output = output;
                return Ok(Some(Discrepancy::new(Symptom::NoStart, "the driver mounts", reason)));
            }
        }
        Ok(None)
    }

    /// Unmounts, and waits for the driver to save what it holds.
    pub fn unmount(&mut self) {
        let lingers = &self.launcher.lingers;
        let patience = self.patience() / if lingers.load(SeqCst) { 15 } else { 1 };
        if self.process.as_ref().is_some_and(|process| !process.unmount(patience)) {
            lingers.store(true, SeqCst);
        }
        self.kill();
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.end();
            self.output = process.output().tail();
        }
    }

    /// The size of its disk, by its own statfs. It is 0 if it does not say.
    pub fn stated_size(&self) -> u64 {
        let ask = |_: &(dyn Fn() + Sync)| rustix::fs::statvfs(&self.workdir.mount).ok();
        let status =
            self.process.as_ref().and_then(|process| process.within(self.launcher.timeout, ask)?);
        status
            .map_or(0, |status| status.f_blocks.saturating_mul(status.f_frsize.max(status.f_bsize)))
    }

    /// Makes an operation's system calls. The error is a crash or a hang.
    pub fn call(
        &mut self,
        operation: &Operation,
        model: &Model,
        patience: Duration,
    ) -> std::result::Result<Reply, Discrepancy> {
        let Some(process) = &self.process else {
            return Ok(Err(Refusal { errno: Errno::NOTCONN, written: 0 }));
        };
        let reply = process.within(patience, |renew| {
            let caller = Caller { mount: &self.workdir.mount, model, renew };
            perform_after_close(&caller, operation)
        });
        let is_dead = match &reply {
            None => true,
            Some(Err(Refusal { errno: Errno::NOTCONN | Errno::CONNABORTED, .. })) => true,
            Some(Err(Refusal { errno: Errno::IO, .. })) => process.ends_within(TIME_TO_EXIT),
            Some(_) => false,
        } || !self.workdir.is_mounted();
        let exit = (is_dead && reply.is_some()).then(|| process.cause_of_death());
        if self.mode.is_traced {
            self.trace = Trace::parse(&process.output().take_trace());
        }
        if let Some(reply) = reply
            && !is_dead
        {
            self.trace.forget_unanswered();
            return Ok(reply);
        }
        self.kill();
        let Some(exit) = exit else {
            let actual = format!("no answer within {} s", patience.as_secs_f32());
            return Err(Discrepancy::new(Symptom::Hang, "an answer", actual));
        };
        let verdict = sanitizer_verdict(&self.output);
        let reports =
            verdict.as_ref().map(|verdict| format!(", and its sanitizer reports: {verdict}"));
        let actual = format!("the driver {exit}{}", reports.unwrap_or_default());
        let symptom = if exit.is_from_file_limit() {
            Symptom::ImageGrows
        } else {
            Symptom::Crash(exit, verdict)
        };
        Err(Discrepancy::new(symptom, "an answer", actual))
    }
}

/// A close reaches the driver a little after it has returned. Until then libfuse takes the file to
/// be open, and hides it by a rename in place of removing it. So such a refusal is tried again.
fn perform_after_close(caller: &Caller, operation: &Operation) -> Reply {
    let mut reply = caller.perform(operation);
    for wait in [2, 20] {
        let may_be_early = match (&reply, operation.call()) {
            (Err(refusal), Call::Unlink | Call::Rename) => refusal.errno == Errno::NOSYS,
            (Err(refusal), Call::Rmdir) => {
                refusal.errno == Errno::NOTEMPTY
                    && caller.model.names_in(operation.path()).next().is_none()
            }
            _ => false,
        };
        if may_be_early {
            std::thread::sleep(Duration::from_millis(wait));
            reply = caller.perform(operation);
        }
    }
    reply
}
