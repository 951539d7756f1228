//! The first start of a driver: whether it mounts, what is in it, and whether it can be traced.

use rustix::io::Errno;

use crate::error::{Error, ErrorKind, Result};
use crate::trial::driver::debug::DriverDebugger;
use crate::trial::driver::mount::instance::{DriverInstance, Launcher};
use crate::trial::driver::shell;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::evidence::output::last_lines;
use crate::trial::shared::evidence::stack_lines;
use crate::trial::shared::host::snapshot::FolderSnapshot;
use crate::trial::shared::image::oracle::StartState;
use crate::trial::shared::model::Model;
use crate::trial::shared::model::errno::errno_name;
use crate::trial::shared::model::reply::{Answer, Refusal, Reply};
use crate::trial::shared::model::symptom::{Discrepancy, Symptom};
use crate::trial::shared::runner::{Failure, SeenFailure};
use crate::trial::shared::system::Debugger;
use crate::trial::shared::system::StartMode;

/// A mounted driver whose answers are looked at directly, with no model.
pub struct Probe<'a> {
    instance: DriverInstance<'a>,
    launcher: &'a Launcher,
    /// Why it never mounted, or how it died.
    death: Option<String>,
    /// The same, unless it has only given a wrong answer.
    fatal: Option<Discrepancy>,
    files: &'a FolderSnapshot,
    /// The calls up to the first that no correct driver answers so, and what came of it.
    calls: Vec<Operation>,
    failure: Option<String>,
}

impl<'a> Probe<'a> {
    pub fn new(launcher: &'a Launcher, files: &'a FolderSnapshot) -> Result<Self> {
        Self::in_mode(launcher, files, StartMode::default())
    }

    fn in_mode(launcher: &'a Launcher, files: &'a FolderSnapshot, mode: StartMode) -> Result<Self> {
        let mut instance = DriverInstance::new(launcher, files, mode)?;
        let fatal = instance.mount()?;
        let death = fatal.as_ref().map(|no_start| no_start.actual.clone());
        Ok(Self {
            instance,
            launcher,
            failure: death.clone(),
            death,
            fatal,
            files,
            calls: Vec::new(),
        })
    }

    /// A driver that has died answers ENOTCONN.
    pub fn call(&mut self, operation: &Operation) -> Reply {
        if self.failure.is_none() {
            self.calls.push(operation.clone());
        }
        let reply = self.instance.call(operation, &Model::default(), self.launcher.timeout);
        let wrong = match &reply {
            Err(death) => Some(&death.actual[..]),
            Ok(Err(Refusal { errno: Errno::RANGE, .. })) => {
                Some("the callback returned no negative errno")
            }
            Ok(_) => None,
        };
        if self.failure.is_none() {
            self.failure =
                wrong.map(|wrong| format!("{} ({wrong})", shell::command(operation, None)));
        }
        reply.unwrap_or_else(|death| {
            let hint = match death.symptom {
                Symptom::Hang => " (if it is only slow to start, raise --timeout)",
                _ => "",
            };
            self.death = Some(format!("at its first call, {}{hint}", death.actual));
            self.fatal = Some(death);
            Err(Errno::NOTCONN.into())
        })
    }

    pub fn is_alive(&self) -> bool {
        self.death.is_none()
    }

    /// How it went wrong, if that is plain without a model. `fixture` is what it was started on.
    pub fn seen_failure(&self, fixture: Fixture) -> Option<SeenFailure> {
        let case = Case::new(fixture, self.calls.clone());
        Some(SeenFailure { case, summary: self.failure.clone()? })
    }

    pub fn stated_size(&self) -> u64 {
        self.instance.stated_size()
    }

    pub fn unmount(mut self) {
        self.instance.unmount();
    }

    pub fn names_in(&mut self, directory: &str) -> Vec<Vec<u8>> {
        match self.call(&Operation::List(directory.into())) {
            Ok(Answer::Names(names)) => names.into_iter().map(|one| one.name).collect(),
            _ => Vec::new(),
        }
    }

    pub fn finds(&mut self, path: &str) -> bool {
        self.call(&Operation::Stat(path.into())).is_ok()
    }

    /// The lines that say where in its source the driver has died.
    fn place_of_death(&self) -> Result<Vec<String>> {
        let Some(discrepancy) = self.fatal.clone() else { return Ok(Vec::new()) };
        let is_of_start = discrepancy.symptom == Symptom::NoStart;
        let calls = if is_of_start { vec![Operation::Remount] } else { self.calls.clone() };
        let start = StartState { files: self.files.clone(), ..StartState::default() };
        let failure = Failure::plain(start, calls, discrepancy);
        let mut debugger = DriverDebugger::start(self.launcher, &failure, failure.blamed)?;
        let mut lines = stack_lines(debugger.frames());
        lines.iter_mut().take(1).for_each(|line| line.insert_str(0, "it stops in "));
        Ok(lines.into_iter().chain(debugger.advice_on_death()).collect())
    }

    /// Fails with the driver's last output, if it is not running.
    pub fn require_life(&self) -> Result<()> {
        let Some(death) = &self.death else { return Ok(()) };
        let command = shell::start(&self.launcher.command, StartMode::default());
        let reason = format!("the driver would not start: {death}; it was run as: {command}");
        let spared = self.launcher.command.spared_images.iter().map(|image| {
            let image = crate::text::escape_name(image);
            format!("it was not given your {image}; to start from a copy: --setup 'cp {{here}}/{image} .'")
        });
        let said = last_lines(&self.instance.output).into_iter().map(|line| format!("| {line}"));
        let lines = [reason].into_iter().chain(said).chain(self.place_of_death()?).chain(spared);
        Error::all_of(lines.map(|line| Error::new(ErrorKind::DriverFailed, line)).collect())
    }
}

/// The entries that a driver starts with, such as `lost+found`. A name that is listed but cannot
/// be found is not among them, and so will be reported. It fails if the driver does not start.
pub fn existing_names(launcher: &Launcher, files: &FolderSnapshot) -> Result<Vec<Vec<u8>>> {
    let mut probe = Probe::new(launcher, files)?;
    // With no root, every call fails, and each would be reported as a bug of its own.
    if let Err(Refusal { errno: errno @ Errno::IO, .. }) = probe.call(&Operation::Stat("/".into()))
    {
        let errno = errno_name(errno);
        probe.death = Some(format!(
            "stat of its root gives {errno}; getattr(\"/\") has to set S_IFDIR in st_mode"
        ));
    }
    probe.require_life()?;
    let mut names = probe.names_in("/");
    names.retain(|name| {
        std::str::from_utf8(name).is_ok_and(|name| probe.finds(&format!("/{name}")))
    });
    Ok(names)
}

/// Whether the driver starts with `-d`, and then prints libfuse's trace.
fn can_trace(launcher: &Launcher, files: &FolderSnapshot) -> Result<bool> {
    let mode = StartMode { is_traced: true, ..StartMode::default() };
    let mut probe = Probe::in_mode(launcher, files, mode)?;
    probe.finds("/");
    Ok(!probe.instance.trace.is_empty())
}

/// Turns the trace on if the driver gives one, if need be with its first option given twice.
pub fn enable_trace(launcher: &mut Launcher, files: &FolderSnapshot) -> Result<()> {
    if !launcher.command.may_trace() {
        return Ok(());
    }
    for command in [launcher.command.clone(), launcher.command.with_first_option_twice()] {
        let traced = Launcher { command, can_trace: true, ..launcher.clone() };
        if can_trace(&traced, files)? {
            *launcher = traced;
            break;
        }
    }
    Ok(())
}
