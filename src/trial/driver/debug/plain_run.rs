//! The run without a tracer. It has the driver's printf and a Python driver's callbacks, and shows
//! what kind of driver this is.

use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;

use rustix::process::Signal;

use super::gdb::mapped_address;
use super::python::{self, Callback};
use super::rerun::Rerun;
use crate::error::Result;

use crate::trial::driver::mount::command::Wrapper;
use crate::trial::driver::mount::instance::Launcher;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::host::processes::serves_a_mount;
use crate::trial::shared::host::programs::is_on_path;
use crate::trial::shared::model::symptom::{Class, Symptom};
use crate::trial::shared::runner::Failure;

#[derive(Debug, Default)]
pub struct PlainRun {
    /// None if the driver has not ended in the way that it did before.
    pub output: Option<Vec<u8>>,
    pub is_python: bool,
    /// Of the blamed operation, and of the last.
    pub callbacks: Vec<Callback>,
    /// What serves the mount. A script may have started it.
    pub program: Option<PathBuf>,
    /// That is a child of the program that was started.
    pub is_child: bool,
    /// It mounts, and is gone before it has answered anything.
    pub dies_in_init: bool,
    pub maps_its_image: bool,
    /// The `st_blksize` of its root.
    pub block_size: u64,
}

pub fn run(launcher: &Launcher, failure: &Failure, blamed: usize) -> Result<PlainRun> {
    let mut rerun = Rerun::new(launcher, failure)?;
    let words = if is_on_path("stdbuf") { vec!["stdbuf".into(), "-oL".into()] } else { Vec::new() };
    rerun.instance.wrapper = Wrapper { words, variables: python::variables(&rerun.logs)? };
    let mut found = PlainRun::default();
    let is_mounted = rerun.mount()?;
    let mut is_alive = is_mounted && rerun.instance.await_start();
    found.dies_in_init = is_mounted && !is_alive && !launcher.is_stopped.load(SeqCst);
    found.block_size = rerun.instance.stated_block_size();
    found.is_python = !rerun.logs.take().is_empty();
    if let Some(server) = rerun.server() {
        found.program = std::fs::read_link(format!("/proc/{}/exe", server.as_raw_pid())).ok();
        found.is_child = rerun.instance.leader().is_some_and(|leader| leader != server);
        let image = rerun.instance.image_path();
        found.maps_its_image =
            image.is_some_and(|image| mapped_address(server, &image, 0).is_some());
    }
    while is_alive && rerun.next <= rerun.last() {
        let (at, is_last) = (rerun.next, rerun.next == rerun.last());
        if is_last && failure.may_hang() && *failure.symptom() != Symptom::Hang {
            return Ok(found);
        } else if is_last && failure.may_hang() {
            rerun.step_and_interrupt(Signal::USR2, serves_a_mount)?;
            is_alive = false;
        } else {
            is_alive = rerun.step()?;
        }
        let (log, operation) = (rerun.logs.take(), &failure.executed[at].operation);
        if (at == blamed || is_last || !is_alive) && *operation != Operation::Remount {
            found.callbacks.extend(python::main_callback(&log, operation.call()));
        }
    }
    rerun.unmount();
    let is_as_before = is_alive != (failure.symptom().class() == Class::Death);
    // A traceback would show the hook, and a script would tell of the signal that ended a hang.
    let output = std::mem::take(&mut rerun.instance.output);
    let is_spoiled = String::from_utf8_lossy(&output).contains(python::HOOK_NAME)
        || found.is_child && failure.may_hang();
    found.output = (is_as_before && !is_spoiled).then_some(output);
    Ok(found)
}
