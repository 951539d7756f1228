//! Finding out which calls a driver implements, and where it keeps files.
//!
//! Each call is made once or twice in the plainest way. It counts as not implemented if it is always
//! refused, or succeeds and changes nothing that can be seen. A call that has the wrong effect, or
//! crashes, is implemented: the search will report it.

use rustix::io::Errno;

use super::start::Probe;
use crate::error::{Result, fail};
use crate::format::Call;
use crate::trial::driver::syscalls::{Answer, Refusal, Reply};
use crate::trial::errno::errno_name;
use crate::trial::operation::Operation::{self, *};
use crate::trial::operation::{Data, Route};
use crate::trial::path::parent;
use crate::trial::runner::Harness;

/// How a driver shows that it does not implement a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Absence {
    Refuses(Errno),
    NoEffect,
}

impl Absence {
    /// None for ENOSYS, which says so itself.
    pub fn reason(self) -> Option<String> {
        match self {
            Self::Refuses(Errno::NOSYS) => None,
            Self::Refuses(errno) => Some(format!("it gives {}", errno_name(errno))),
            Self::NoEffect => Some("it succeeds and changes nothing".into()),
        }
    }
}

/// All that can be seen of the paths of an operation.
fn observe(probe: &mut Probe, operation: &Operation) -> Vec<Reply> {
    let queries = operation.paths().into_iter().flat_map(|path| {
        let read = Read { path: path.clone(), range: Some(0..64), route: Route::Cached };
        let is_about_content = operation.new_size(0).is_some();
        [Stat(path.clone()), if is_about_content { read } else { List(parent(&path).into()) }]
    });
    queries.map(|query| probe.call(&query)).collect()
}

/// Makes `before`, and then `operation`.
fn try_once(
    harness: &Harness,
    before: &[Operation],
    operation: &Operation,
) -> Result<Option<Absence>> {
    let mut probe = Probe::new(&harness.launcher, &harness.empty.files)?;
    before.iter().for_each(|operation| drop(probe.call(operation)));
    let old = observe(&mut probe, operation);
    let reply = probe.call(operation);
    let is_unchanged = observe(&mut probe, operation) == old && probe.is_alive();
    Ok(match reply {
        Err(Refusal { errno: Errno::NOSYS, .. }) => Some(Absence::Refuses(Errno::NOSYS)),
        _ if !is_unchanged || operation.is_query() => None,
        Err(Refusal { errno: Errno::RANGE, .. }) => None,
        // A stub that returns 0 leaves libfuse with a name that is not there, or no bytes written.
        Err(Refusal { errno: Errno::NOENT, .. }) if operation.adds_name() => {
            Some(Absence::NoEffect)
        }
        Err(Refusal { errno: Errno::IO, .. }) if operation.call() == Call::Write => {
            Some(Absence::NoEffect)
        }
        Err(Refusal { errno, .. }) => Some(Absence::Refuses(errno)),
        Ok(_) => Some(Absence::NoEffect),
    })
}

/// Absent only if it is so in every attempt.
fn try_all(harness: &Harness, attempts: &[(&[Operation], Operation)]) -> Result<Option<Absence>> {
    let mut first = None;
    for (before, operation) in attempts {
        let Some(absence) = try_once(harness, before, operation)? else { return Ok(None) };
        first = first.or(Some(absence));
    }
    Ok(first)
}

/// Some drivers keep files only in subdirectories, or only with an extension.
fn find_place_for_files(harness: &mut Harness) -> Result<Option<Absence>> {
    let mkdir = [Mkdir("/d".into())];
    let mut first = None;
    for (in_root, extension) in [(true, ""), (true, ".txt"), (false, ".txt"), (false, "")] {
        let (before, path): (&[Operation], _) =
            if in_root { (&[], "/f") } else { (&mkdir, "/d/f") };
        let absence = try_once(harness, before, &Create(format!("{path}{extension}")))?;
        if absence.is_none() {
            harness.requirements.root_holds_files = in_root;
            harness.requirements.extension = extension;
            return Ok(None);
        }
        first = first.or(absence);
    }
    Ok(first)
}

/// Runs would disturb one another if the driver kept its state anywhere else.
fn require_fresh_start(harness: &Harness, operations: &[Operation]) -> Result<()> {
    let start = || Probe::new(&harness.launcher, &harness.empty.files);
    let Some(path) = operations.last().map(Operation::path) else { return Ok(()) };
    let mut probe = start()?;
    if probe.finds(path) {
        return Ok(());
    }
    operations.iter().for_each(|operation| drop(probe.call(operation)));
    probe.unmount();
    if start()?.finds(path) {
        fail!(
            InvalidInput,
            "the driver keeps its files outside its working folder, so each run would find those \
             of the last; name its image by a relative path, and make it with --setup"
        );
    }
    Ok(())
}

/// Takes the calls that are not implemented out of the requirements, and returns them.
pub fn find_absent(harness: &mut Harness) -> Result<Vec<(Call, Absence)>> {
    let mkdir = Mkdir("/d".into());
    require_fresh_start(harness, &[Create("/probe".into())])?;
    require_fresh_start(harness, &[Mkdir("/probed".into())])?;
    let mut found = vec![(Call::Mkdir, try_once(harness, &[], &mkdir)?)];
    found.push((Call::Create, find_place_for_files(harness)?));
    harness.requirements.has_directories =
        found[0].1.is_none() && harness.requirements.asks(Call::Mkdir);

    let requirements = &harness.requirements;
    let [file, new] =
        ["f", "n"].map(|stem| requirements.file_in(requirements.file_directory(), stem));
    let write = |len| Operation::write(&file, 0, Data::text(0, len));
    let written = [mkdir.clone(), Create(file.clone()), write(20)];
    let (directory, empty) = (&written[..1], &written[..2]);
    let attempts: [&[(&[Operation], Operation)]; 10] = [
        &[(directory, List("/".into()))],
        &[(&written, Operation::read(&file))],
        &[(empty, write(20)), (empty, write(600))],
        &[(&written, Operation::truncate(&file, 0)), (empty, Operation::truncate(&file, 9))],
        &[(empty, Unlink(file.clone())), (&written, Unlink(file.clone()))],
        &[(directory, Rmdir("/d".into()))],
        &[(empty, Operation::rename(&file, &new))],
        &[(empty, Link { from: file.clone(), path: new.clone() })],
        &[(directory, Symlink { target: "t".into(), path: new.clone() })],
        &[(empty, Chmod { path: file.clone(), mode: 0o751 })],
    ];
    for attempts in attempts {
        let call = attempts[0].1.call();
        let needs = if call == Call::Rmdir { found[0].1 } else { found[1].1 };
        if requirements.asks(call) && (needs.is_none() || call == Call::Readdir) {
            found.push((call, try_all(harness, attempts)?));
        }
    }
    let absent = found.into_iter().filter_map(|(call, absence)| Some((call, absence?)));
    let absent: Vec<_> = absent.filter(|(call, _)| requirements.asks(*call)).collect();
    harness.requirements.calls.retain(|call| absent.iter().all(|(other, _)| other != call));
    Ok(absent)
}

/// How much of making a file, writing it and reading it back works: from 0 to 3 steps.
pub fn score_plain_use(probe: &mut Probe) -> usize {
    let data = Data::text(0, 20);
    let is_made = probe.call(&Create("/f".into())).is_ok();
    let is_written = is_made && probe.call(&Operation::write("/f", 0, data)).is_ok();
    let is_read =
        is_written && probe.call(&Operation::read("/f")) == Ok(Answer::Bytes(data.bytes()));
    let is_made = is_made || probe.call(&Mkdir("/d".into())).is_ok();
    [is_made, is_written, is_read].into_iter().filter(|works| *works).count()
}
