//! Finding out which calls a driver implements, and where it keeps files.
//!
//! A call counts as not implemented only if it is refused, or changes nothing that can be seen, at
//! every size that is tried. A call that has the wrong effect, or crashes, is implemented: the
//! search will report it.

use rustix::io::Errno;

use super::start::Probe;
use crate::error::{Result, fail};
use crate::format::{Call, FileType};
use crate::trial::driver::mount::instance::Launcher;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::data::Data;
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::Operation::{self, *};
use crate::trial::shared::case::operation::Route;
use crate::trial::shared::case::path::parent;
use crate::trial::shared::model::reply::{Answer, Refusal, Reply, Status};
use crate::trial::shared::model::requirements::{Absence, PAGE, Requirements};
use crate::trial::shared::runner::{Harness, SeenFailure};

/// A call that miscounts blocks may act only on whole ones, or on several.
const SIZES: [u64; 5] = [20, 600, PAGE, 2 * PAGE + 7, 16 * PAGE];

/// All that can be seen of the paths of an operation. Times and block counts change by themselves.
fn observe(probe: &mut Probe, operation: &Operation) -> Vec<Reply> {
    let mut replies = Vec::new();
    for path in operation.paths() {
        let mut reply = probe.call(&Stat(path.clone()));
        if let Ok(Answer::Status(Status { mtime, blocks, kind, .. })) = &mut reply {
            *blocks = 0;
            if operation.call() != Call::Utimens {
                *mtime = 0;
            }
            if *kind == Some(FileType::File) && operation.is_change() {
                let range = Some(0..PAGE);
                replies.push(probe.call(&Read { path: path.clone(), range, route: Route::Cached }));
            }
        }
        replies.extend([reply, probe.call(&List(parent(&path).into()))]);
    }
    replies
}

struct Prober<'a> {
    harness: &'a mut Harness<Launcher>,
    probed: Probed,
}

/// What the search has to follow up.
#[derive(Default)]
pub struct Probed {
    pub failures: Vec<SeenFailure>,
    /// For each call, the first case in which it had an effect. That may be the only such case, and a wrong effect.
    pub cases: Vec<Case>,
}

impl Prober<'_> {
    fn try_once(&mut self, fixture: &Fixture, operation: &Operation) -> Result<Option<Absence>> {
        let harness = &*self.harness;
        let Some(before) = harness.adapt(Case::new(fixture.clone(), [])) else { return Ok(None) };
        let Some(start) = harness.start_state(&before.fixture)? else { return Ok(None) };
        let mut probe = Probe::new(&harness.system, &start.files)?;
        before.operations.iter().for_each(|operation| drop(probe.call(operation)));
        let old = observe(&mut probe, operation);
        let reply = probe.call(operation);
        let is_unchanged = observe(&mut probe, operation) == old && probe.is_alive();
        self.probed.failures.extend(probe.seen_failure(before.fixture));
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
    fn try_all(&mut self, attempts: &[(Fixture, Operation)]) -> Result<Option<Absence>> {
        let mut first = None;
        for (fixture, operation) in attempts {
            let Some(absence) = self.try_once(fixture, operation)? else {
                self.probed.cases.push(Case::new(fixture.clone(), [operation.clone()]));
                return Ok(None);
            };
            if first.is_none() && absence == Absence::Refuses(Errno::NOSYS) {
                return Ok(Some(absence));
            }
            first = first.or(Some(absence));
        }
        Ok(first)
    }

    /// Some drivers keep files only in subdirectories, or only with an extension.
    fn find_place_for_files(&mut self) -> Result<Option<Absence>> {
        let mut first = None;
        for (in_root, extension) in [(true, ""), (true, ".txt"), (false, ".txt"), (false, "")] {
            let path = if in_root { "/f" } else { "/d/f" };
            let fixture = Fixture::default().directory(parent(path));
            let absence = self.try_once(&fixture, &Create(format!("{path}{extension}")))?;
            if absence.is_none() {
                self.harness.requirements.root_holds_files = in_root;
                self.harness.requirements.extension = extension;
                return Ok(None);
            }
            first = first.or(absence);
        }
        Ok(first)
    }

    /// Without a handout, it is not even known whether the driver makes files and directories.
    fn find_absent_making(&mut self) -> Result<[(Call, Option<Absence>); 2]> {
        require_fresh_start(self.harness, &[Create("/probe".into())])?;
        require_fresh_start(self.harness, &[Mkdir("/probed".into())])?;
        let mkdir = self.try_once(&Fixture::default(), &Mkdir("/d".into()))?;
        let requirements = &mut self.harness.requirements;
        requirements.has_directories = mkdir.is_none() && requirements.asks(Call::Mkdir);
        Ok([(Call::Mkdir, mkdir), (Call::Create, self.find_place_for_files()?)])
    }
}

/// The ways in which each call is tried, the plainest first.
fn attempts(requirements: &Requirements) -> Vec<Vec<(Fixture, Operation)>> {
    let [file, new] =
        ["f", "n"].map(|stem| requirements.file_in(requirements.file_directory(), stem));
    let holding = |len| Fixture::default().file(&file, len);
    let directory = || Fixture::default().directory("/d");
    let on_any_file =
        |operation: Operation| [0, 20, PAGE].map(|len| (holding(len), operation.clone())).to_vec();
    let resizes =
        SIZES.into_iter().flat_map(|size| [(size, 0), (0, size)]).chain([(2 * PAGE, PAGE)]);
    let chmod = |path: &str| Chmod { path: path.into(), mode: 0o751 };
    vec![
        vec![(directory(), List("/".into()))],
        vec![(holding(20), Operation::read(&file))],
        SIZES.map(|len| (holding(0), Operation::write(&file, 0, Data::text(0, len)))).into(),
        resizes.map(|(old, new)| (holding(old), Operation::truncate(&file, new))).collect(),
        on_any_file(Unlink(file.clone())),
        vec![(directory(), Rmdir("/d".into()))],
        [
            on_any_file(Operation::rename(&file, &new)),
            vec![
                (directory(), Operation::rename("/d", "/e")),
                (
                    holding(20).directory("/e"),
                    Operation::rename(&file, &requirements.file_in("/e", "n")),
                ),
            ],
        ]
        .concat(),
        on_any_file(Link { from: file.clone(), path: new.clone() }),
        vec![(directory(), Symlink { target: "t".into(), path: new.clone() })],
        [on_any_file(chmod(&file)), vec![(directory(), chmod("/d"))]].concat(),
        vec![(holding(20), Touch(file.clone()))],
    ]
}

/// Runs would disturb one another if the driver kept its state anywhere else.
fn require_fresh_start(harness: &Harness<Launcher>, operations: &[Operation]) -> Result<()> {
    let start = || Probe::new(&harness.system, &harness.empty.files);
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

/// Notes in the requirements which calls are not implemented.
/// A call that a handout asks for is left to the search: a stub there is a bug.
pub fn find_absent(harness: &mut Harness<Launcher>) -> Result<Probed> {
    let has_handout = harness.requirements.handout.is_some();
    let mut prober = Prober { harness, probed: Probed::default() };
    let mut found = if has_handout { Vec::new() } else { prober.find_absent_making()?.to_vec() };
    let requirements = prober.harness.requirements.clone();
    let is_open_question = |call: Call| {
        requirements.unassigned.contains(&call)
            || requirements.asks(call) && (!has_handout || call == Call::Utimens)
    };
    for attempts in attempts(&requirements) {
        let call = attempts[0].1.call();
        let needed = if call == Call::Rmdir { Call::Mkdir } else { Call::Create };
        let can_try = found.iter().all(|(own, absence)| *own != needed || absence.is_none());
        if is_open_question(call) && (can_try || call == Call::Readdir) {
            found.push((call, prober.try_all(&attempts)?));
        }
    }
    let absent = found.into_iter().filter_map(|(call, absence)| Some((call, absence?)));
    let own = &mut prober.harness.requirements;
    own.absent = absent.filter(|(call, _)| is_open_question(*call)).collect();
    own.calls.retain(|call| own.absent.iter().all(|(other, _)| other != call));
    Ok(prober.probed)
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
