//! One copy of a driver in a working folder of its own, which can be mounted, called and unmounted.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use rustix::io::Errno;
use rustix::process::Pid;

use super::command::{DriverCommand, Wrapper};
use super::process::{NoStart, Process, Supervision};
use super::syscalls::{Caller, OpenFiles};
use super::trace::Trace;
use super::workdir::Workdir;
use crate::error::Result;
use crate::format::Format;
use crate::mount::{self, Mount};
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::evidence::output::sanitizer_verdict;
use crate::trial::shared::host::snapshot::{FolderSnapshot, Snapshot};
use crate::trial::shared::model::Model;
use crate::trial::shared::model::reply::{Refusal, Reply};
use crate::trial::shared::model::symptom::{Discrepancy, Exit, Symptom};
use crate::trial::shared::system::StartMode;

/// A driver in another language may answer EIO, and end a moment later.
const TIME_TO_EXIT: Duration = Duration::from_millis(50);
/// A driver that has outlived so many of its EIOs, and has died of none, uses EIO as a plain refusal.
const ENOUGH_EIOS: i64 = 8;

/// What it takes to start a driver. All the instances of a trial share it.
#[derive(Clone)]
pub struct Launcher {
    pub command: DriverCommand,
    /// If set, chalkfs's own filesystem serves the image in this format, and no driver is started.
    pub own_format: Option<Format>,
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
    /// How many of its EIOs it has outlived. It is far below 0 once it has died of one.
    pub outlived_eios: Arc<AtomicI64>,
}

impl Launcher {
    /// For a driver that starts with these files.
    pub fn most_file_len(&self, files: &FolderSnapshot) -> u64 {
        files.files().map(|(_, content)| content.len).max().unwrap_or(0) + self.most_growth
    }
}

pub struct DriverInstance<'a> {
    pub launcher: &'a Launcher,
    pub mode: StartMode,
    /// For the next mount.
    pub wrapper: Wrapper,
    most_file_len: u64,
    /// The next four are dropped in this order, as a close may wait for a driver that hangs.
    process: Option<Process>,
    open_files: OpenFiles,
    own_mount: Option<Mount>,
    workdir: Arc<Workdir>,
    /// Of the last process that has ended.
    pub output: Vec<u8>,
    /// Of the last operation. Without `-d`, it has only what the driver prints itself.
    pub trace: Trace,
}

impl<'a> DriverInstance<'a> {
    pub fn new(launcher: &'a Launcher, files: &FolderSnapshot, mode: StartMode) -> Result<Self> {
        Ok(Self {
            launcher,
            mode,
            wrapper: Wrapper::default(),
            most_file_len: launcher.most_file_len(files),
            process: None,
            open_files: OpenFiles::default(),
            own_mount: None,
            workdir: Workdir::new(&launcher.scratch, files)?.into(),
            output: Vec::new(),
            trace: Trace::default(),
        })
    }

    pub fn folder(&self) -> &Path {
        self.workdir.path()
    }

    pub fn workdir(&self) -> Arc<Workdir> {
        self.workdir.clone()
    }

    pub fn image_path(&self) -> Option<PathBuf> {
        self.workdir.image_path(self.launcher.command.image_name)
    }

    pub fn image(&self) -> Snapshot {
        self.image_path().and_then(|path| Snapshot::take(&path).ok()).unwrap_or_default()
    }

    /// The first process that was started, while it lives.
    pub fn leader(&self) -> Option<Pid> {
        self.process.as_ref()?.leader()
    }

    fn patience(&self) -> Duration {
        self.launcher.timeout * 3 / 2
    }

    /// Returns what went wrong, if the driver does not mount.
    pub fn mount(&mut self) -> Result<Option<Discrepancy>> {
        if let Some(format) = self.launcher.own_format {
            let image = self.folder().join(self.launcher.command.image_name);
            let options = mount::Options::new().format(format).check(false).sync(false);
            let mount = options.mount(image, &self.workdir.mount);
            let no_start =
                |error| Discrepancy::new(Symptom::NoStart, "a mount", format!("{error}"));
            return Ok(mount.map(|mount| self.own_mount = Some(mount)).err().map(no_start));
        }
        let supervision = Supervision {
            patience: self.patience(),
            most_file_len: self.most_file_len,
            is_stopped: self.launcher.is_stopped.clone(),
        };
        let command = (&self.launcher.command, &self.wrapper);
        match Process::start(command, &self.workdir, self.mode, supervision)? {
            Ok(process) => self.process = Some(process),
            Err(NoStart { reason, output }) => {
                self.output = output;
                return Ok(Some(Discrepancy::new(Symptom::NoStart, "the driver mounts", reason)));
            }
        }
        Ok(None)
    }

    /// Asks something that is no operation. None if there is no driver, or it gives no answer in time.
    fn ask<T>(&self, patience: Duration, question: impl FnOnce(&Path) -> T) -> Option<T> {
        self.process.as_ref()?.within(patience, |_| question(&self.workdir.mount))
    }

    /// The mount is there before the driver's init callback has run. The kernel holds each request
    /// back until then, and libfuse answers this one by itself unless the driver has a callback for it.
    /// Returns whether the driver is still there.
    pub fn await_start(&self) -> bool {
        let answer = self.ask(self.patience(), |mount| {
            rustix::fs::getxattr(mount, "user.trydriver", &mut [0u8; 0][..])
        });
        !matches!(answer, None | Some(Err(Errno::NOTCONN | Errno::CONNABORTED)))
    }

    /// Unmounts, and waits for the driver to save what it holds.
    pub fn unmount(&mut self) {
        if let Some(process) = &self.process {
            process.within(self.launcher.timeout, |_| self.open_files.all().clear());
        }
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
        self.open_files.all().clear();
        self.own_mount = None;
    }

    /// The size of its disk, by its own statfs. It is 0 if it does not say.
    pub fn stated_size(&self) -> u64 {
        let status =
            self.ask(self.launcher.timeout, |mount| rustix::fs::statvfs(mount).ok()).flatten();
        status
            .map_or(0, |status| status.f_blocks.saturating_mul(status.f_frsize.max(status.f_bsize)))
    }

    /// The `st_blksize` of its root. It is 0 if it does not say.
    pub fn stated_block_size(&self) -> u64 {
        let status = self.ask(self.launcher.timeout, |mount| mount.metadata().ok()).flatten();
        status.map_or(0, |status| status.blksize())
    }

    /// Makes an operation's system calls. The error is a crash or a hang.
    pub fn call(
        &mut self,
        operation: &Operation,
        model: &Model,
        patience: Duration,
    ) -> std::result::Result<Reply, Discrepancy> {
        let perform = |renew: &(dyn Fn() + Sync)| {
            Caller { mount: &self.workdir.mount, model, open_files: &self.open_files, renew }
                .perform(operation)
        };
        let Some(process) = &self.process else {
            return Ok(if self.own_mount.is_some() {
                perform(&|| ())
            } else {
                Err(Errno::NOTCONN.into())
            });
        };
        let keeps_trace = self.mode.is_traced || self.launcher.can_trace && operation.adds_name();
        if keeps_trace {
            process.output().take_trace();
        }
        let reply = process.within(patience, perform);
        let is_dead = match &reply {
            None => true,
            Some(Err(Refusal { errno: Errno::NOTCONN | Errno::CONNABORTED, .. })) => true,
            Some(Err(Refusal { errno: Errno::IO, .. })) => self.dies_after_eio(process),
            Some(_) => false,
        } || !self.workdir.is_mounted();
        let exit = match &reply {
            None => process.exit_before_kill(),
            Some(_) => is_dead.then(|| process.cause_of_death()),
        };
        if keeps_trace {
            self.trace = Trace::parse(&process.output().take_trace());
        }
        match reply {
            Some(reply) if !is_dead => {
                self.trace.forget_unanswered();
                Ok(reply)
            }
            reply => {
                self.kill();
                let mut death = self.death(exit, patience);
                if let (Operation::Rounds { .. }, Some(Err(refusal))) = (operation, reply) {
                    death.actual = format!("in round {}, {}", refusal.done + 1, death.actual);
                }
                Err(death)
            }
        }
    }

    fn dies_after_eio(&self, process: &Process) -> bool {
        let outlived = &self.launcher.outlived_eios;
        let is_plain = outlived.fetch_add(1, SeqCst) >= ENOUGH_EIOS;
        let dies = process.ends_within(if is_plain { Duration::ZERO } else { TIME_TO_EXIT });
        if dies {
            outlived.store(i64::MIN, SeqCst);
        }
        dies
    }

    /// Without an exit, it is a hang.
    fn death(&self, exit: Option<Exit>, patience: Duration) -> Discrepancy {
        let Some(exit) = exit else {
            let actual = format!("no answer within {} s", patience.as_secs_f32());
            return Discrepancy::new(Symptom::Hang, "an answer", actual);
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
        Discrepancy::new(symptom, "an answer", actual)
    }
}
