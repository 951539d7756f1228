//! One copy of a kernel with an image of its own: booting it, asking it, and how it ends.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::console::{Console, Death, Response};
use super::stack::stack;
use crate::error::{AtHost, Error, Result};
use crate::trial::kernel::build::built::Kernel;
use crate::trial::kernel::build::qemu::IMAGE_NAME;
use crate::trial::shared::case::operation::Descriptor;
use crate::trial::shared::image::oracle::StartState;
use crate::trial::shared::model::symptom::{Discrepancy, Exit, Symptom};
use crate::trial::shared::system::{Flow, StartMode, Stop};

/// A boot may be silent for this many times the timeout.
const BOOT_TIMEOUTS: u32 = 3;
/// What stock kernels say until 2022, with no free block and with no free inode.
const STOCK_PANICS: [&[&str]; 2] =
    [&["balloc: out of blocks"], &["ialloc: no inodes", "create: ialloc"]];

pub struct KernelInstance<'a> {
    pub kernel: &'a Kernel,
    mode: StartMode,
    /// It is dropped before its folder.
    pub console: Option<Console<'a>>,
    folder: tempfile::TempDir,
    /// The kernel's number for each file that an operation has left open.
    pub open_files: BTreeMap<Descriptor, i64>,
    /// The kernel's cache may hold blocks that are not as the image has them.
    pub needs_reboot: bool,
    /// The system calls of the last operation, each with its result.
    pub returned: Vec<String>,
    /// How long the current operation may be silent.
    pub patience: Duration,
    /// What the kernel has printed since its last boot, once it has ended.
    pub output: Vec<u8>,
}

impl<'a> KernelInstance<'a> {
    pub fn new(kernel: &'a Kernel, start: &StartState, mode: StartMode) -> Result<Self> {
        let scratch = &kernel.built.scratch;
        let folder = tempfile::tempdir_in(scratch).at_host(scratch)?;
        start.files.restore(folder.path())?;
        for (name, disk) in &kernel.built.other_disks {
            disk.save(&folder.path().join(name))?;
        }
        Ok(Self {
            kernel,
            mode,
            console: None,
            folder,
            open_files: BTreeMap::new(),
            needs_reboot: false,
            returned: Vec::new(),
            patience: kernel.built.timeout,
            output: Vec::new(),
        })
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn image_path(&self) -> PathBuf {
        self.folder().join(IMAGE_NAME)
    }

    /// Returns the guest program's greeting.
    pub fn boot(&mut self) -> Flow<Response> {
        self.power_off();
        let built = &self.kernel.built;
        let no_start =
            |actual: String| Discrepancy::new(Symptom::NoStart, "the kernel boots", actual);
        let console = Console::start(&built.qemu, self.folder.path(), &built.is_stopped);
        let console = console
            .map_err(|error| no_start(format!("qemu cannot be run: {}", Error::from(error))))?;
        let patience = built.timeout * BOOT_TIMEOUTS;
        match self.console.insert(console).greeting(patience) {
            Ok(greeting) => {
                self.console.iter_mut().for_each(Console::forget_output);
                Ok(greeting)
            }
            Err(death) => {
                let Discrepancy { actual, stack, .. } = self.end_with(&death, patience);
                Err(Discrepancy { stack, ..no_start(actual) }.into())
            }
        }
    }

    pub fn power_off(&mut self) {
        if let Some(console) = self.console.take() {
            self.output = console.output();
        }
        self.open_files.clear();
        self.needs_reboot = false;
    }

    /// Calls sync, if the kernel has that, and turns the machine off.
    pub fn shut_down(&mut self) -> Flow {
        if let Some(name) = self.kernel.built.names.sync.as_ref().filter(|_| self.console.is_some())
        {
            self.ask("y").map_err(|stop| match stop {
                Stop::Failed(mut own) => {
                    own.actual = format!("in {name}(), {}", own.actual);
                    Stop::Failed(own)
                }
                other => other,
            })?;
        }
        self.power_off();
        Ok(())
    }

    pub fn ask(&mut self, request: &str) -> Flow<Response> {
        self.console.iter_mut().for_each(|console| console.send(request));
        self.response()
    }

    pub fn response(&mut self) -> Flow<Response> {
        let patience = self.patience;
        let response = self
            .console
            .as_mut()
            .map_or(Err(Death::QemuEnded), |console| console.response(patience));
        response.map_err(|death| {
            let is_among = |messages: &&[&str]| matches!(&death, Death::Panic(own) if messages.contains(&own.as_str()));
            let Some(which) = STOCK_PANICS.iter().position(is_among) else {
                return self.end_with(&death, patience).into();
            };
            self.kernel.panics_when_full[which].store(true, SeqCst);
            self.power_off();
            Stop::ModelLost
        })
    }

    fn end_with(&mut self, death: &Death, patience: Duration) -> Discrepancy {
        let has_stack = self.mode.wants_symbols && matches!(death, Death::Panic(_) | Death::Hang);
        let console = self.console.as_mut().filter(|_| has_stack);
        let frames = console.map(|console| stack(console, &self.kernel.built, death));
        self.power_off();
        let crash = Symptom::Crash(Exit::Unknown, None);
        let (symptom, actual) = match death {
            Death::Panic(message) => {
                (Symptom::Crash(Exit::Unknown, Some(message.clone())), format!("panic: {message}"))
            }
            Death::Hang => (
                Symptom::Hang,
                format!("no answer within {} s", patience.as_millis() as f64 / 1000.0),
            ),
            Death::Restart => (crash, "the kernel kills the program that made the call".into()),
            Death::QemuEnded => (crash, "qemu ends".into()),
        };
        Discrepancy {
            stack: frames.unwrap_or_default().into(),
            ..Discrepancy::new(symptom, "an answer", actual)
        }
    }
}
