//! The cases for a kernel, the plainest first. Each takes a boot, so they are few and long.

use super::probe::Probed;
use crate::format::FileType;
use crate::trial::shared::case::data::Data;
use crate::trial::shared::case::fixture::{Fixture, Room};
use crate::trial::shared::case::operation::Operation::{
    self, Create, FullStat, List, Mkdir, Remount, Rmdir, Stat, Unlink,
};
use crate::trial::shared::case::operation::{DESCRIPTORS, Handle, KillTime, OpenMode, Route};
use crate::trial::shared::case::{Case, random, series};
use crate::trial::shared::model::requirements::Requirements;
use crate::trial::shared::model::{Model, expect};

/// An operation further into a file than this many blocks takes seconds, so a case has few of them.
const FAR: u64 = 2000;
/// A file of more blocks than this is read only at its end.
const MOST_READ: u64 = 600;

/// A place in a file where bmap has to take a new pointer block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Boundary {
    byte: u64,
    /// It is the start of the first pointer of its depth.
    is_new_depth: bool,
    depth: usize,
}

#[derive(Clone, Copy)]
pub struct Cases<'a> {
    requirements: &'a Requirements,
    block: u64,
    most_prepared: u64,
    most_tried: u64,
}

fn text(len: u64) -> Data {
    Data::text(700 + (len % 100) as u32, len)
}

fn new_file(path: &str, len: u64) -> Vec<Operation> {
    vec![Create(path.into()), Operation::write(path, 0, text(len))]
}

fn append(path: &str, len: u64) -> Operation {
    Operation::write(path, 0, text(len)).by(Route::Append)
}

fn read(path: &str, start: u64, len: u64) -> Operation {
    Operation::Read { path: path.into(), range: Some(start..start + len), route: Route::Cached }
}

fn link(from: &str, path: &str) -> Operation {
    Operation::Link { from: from.into(), path: path.into() }
}

fn symlink(target: &str, path: &str) -> Operation {
    Operation::Symlink { target: target.into(), path: path.into() }
}

fn unlink(path: &str) -> Operation {
    Unlink(path.into())
}

/// Each call is followed by a change, which shows a transaction that the call has left open.
fn with_changes(calls: impl IntoIterator<Item = Operation>) -> Vec<Operation> {
    let changes = [Create("/after".into()), unlink("/after")].into_iter().cycle();
    calls.into_iter().zip(changes).flat_map(<[Operation; 2]>::from).collect()
}

impl<'a> Cases<'a> {
    pub fn new(probed: &'a Probed) -> Self {
        let Probed { harness, most_prepared, most_tried, .. } = probed;
        let requirements = &harness.requirements;
        Self {
            requirements,
            block: requirements.block,
            most_prepared: *most_prepared,
            most_tried: *most_tried,
        }
    }

    /// The tree after the case, if the kernel does all that it may.
    fn model_after(self, case: &Case) -> Model {
        let mut model = Model::of(&case.fixture);
        for operation in &case.operations {
            let Some(operation) = model.resolve(operation) else { continue };
            if expect(&operation, &model, self.requirements).is_some_and(|one| one.may_succeed) {
                model.apply(&operation);
            }
        }
        model
    }

    /// Adds a look at every file, and then removes them all. That shows an inode or a block that any
    /// earlier call has kept.
    fn finished(self, mut case: Case) -> Case {
        let model = self.model_after(&case);
        let entries: Vec<_> =
            model.entries().map(|(path, node)| (path, node.body.kind())).collect();
        let look = |&(path, kind): &(&str, FileType)| match (kind, model.size(path)) {
            (FileType::Directory, _) => vec![List(path.into())],
            (_, size) if size > MOST_READ * self.block => vec![Stat(path.into())],
            _ => vec![FullStat(path.into()), Operation::read(path)],
        };
        let remove = |&(path, kind): &(&str, FileType)| match kind {
            FileType::Directory => Rmdir(path.into()),
            _ => unlink(path),
        };
        let closes = model
            .open_files
            .iter()
            .map(|(descriptor, file)| Handle(*descriptor, &file.path).close());
        let looks = entries.iter().flat_map(look).chain([List("/".into())]);
        case.operations.extend(closes.chain(looks).chain(entries.iter().rev().map(remove)));
        case
    }

    fn of(self, groups: impl IntoIterator<Item = Vec<Operation>>) -> Case {
        self.finished(Case::of(groups.into_iter().flatten()))
    }

    /// With a file of this size, of which the kernel writes what cannot be put in the image beforehand.
    fn with_file(self, size: u64, operations: impl IntoIterator<Item = Operation>) -> Case {
        let prepared = if self.most_prepared > 0 { size.min(self.most_prepared) } else { size };
        let rest = (prepared < size).then(|| append("/f", size - prepared));
        Case::new(Fixture::default().file("/f", prepared), rest.into_iter().chain(operations))
    }

    fn boundaries(self) -> Vec<Boundary> {
        let (per_block, starts) = (self.block / 4, &self.requirements.pointer_starts);
        let mut all = Vec::new();
        for same_depth in starts.chunk_by(|one, other| one.depth == other.depth) {
            let (depth, byte) = (same_depth[0].depth, same_depth[0].byte);
            let inside = (1..depth).map(|level| byte + per_block.pow(level as u32) * self.block);
            let later = inside.chain(same_depth.get(1).map(|second| second.byte));
            all.push(Boundary { byte, depth, is_new_depth: true });
            all.extend(later.map(|byte| Boundary { byte, depth, is_new_depth: false }));
        }
        // Where the known pointers end, those of the kernel's own layout start.
        let unknown = if starts.is_empty() {
            [8 * self.block, 140 * self.block].into()
        } else {
            vec![self.most_prepared]
        };
        all.extend(unknown.into_iter().filter(|byte| *byte > 0).map(|byte| Boundary {
            byte,
            depth: 2,
            is_new_depth: true,
        }));
        all.retain(|one| one.byte + 4 * self.block <= self.most_tried);
        all
    }

    /// Whether no check of the image covers a file of this size, so that it has to be read back.
    fn is_unchecked(self, size: u64) -> bool {
        size > self.most_prepared
    }

    pub fn edge(self) -> Vec<Case> {
        let boundaries = self.boundaries();
        let crossings = boundaries.iter().map(|one| self.crossing(one.byte));
        let removals =
            boundaries.iter().filter(|one| one.is_new_depth).flat_map(|one| self.removals(*one));
        let groups = [
            self.basics(),
            self.symlinks(),
            crossings.collect(),
            removals.collect(),
            self.largest(),
        ];
        groups.concat()
    }

    fn basics(self) -> Vec<Case> {
        let block = self.block;
        let longest =
            format!("/{}", "n".repeat(self.requirements.longest_stem(FileType::File).min(40)));
        let handout = self.requirements.handout.as_ref();
        let names = (0..handout.map_or(0, |own| own.two_blocks_of_entries as u64))
            .map(|number| format!("/d/{}", series::stem(number)));
        let many = names
            .zip(0..)
            .map(|(name, number)| if number < 20 { Create(name) } else { link("/f", &name) });
        let [one, two] = [0, 1].map(|at| Handle(DESCRIPTORS[at], "/f"));
        let directory = || vec![Mkdir("/d".into()), Create("/d/g".into())];
        let must_fail = [
            Operation::read("/none"),
            unlink("/none"),
            Mkdir("/f".into()),
            Mkdir("/d".into()),
            Create("/d".into()),
            Create("/none/g".into()),
            Create("/f/g".into()),
            Operation::write("/d", 0, text(16)),
            Rmdir("/d".into()),
            link("/f", "/d/g"),
            link("/none", "/h"),
            link("/f", "/none/h"),
            link("/d", "/h"),
        ];
        vec![
            self.of([
                new_file("/f", 20),
                vec![append("/f", block), Operation::write("/f", 9, text(2 * block).binary())],
                new_file(&longest, block),
                directory(),
                vec![Remount],
            ]),
            self.of([
                new_file("/f", block + 1),
                vec![Operation::truncate("/f", 0), Operation::read("/f"), append("/f", 9)],
                directory(),
                vec![link("/f", "/d/h"), append("/d/h", 9), FullStat("/f".into()), unlink("/f")],
            ]),
            self.of([new_file("/f", 20), directory(), with_changes(must_fail)]),
            self.of([
                new_file("/f", 3 * block),
                vec![
                    one.open(OpenMode::ReadWrite),
                    two.open(OpenMode::Read),
                    one.read(9),
                    one.write(text(block)),
                    two.read(2 * block),
                    one.close(),
                    unlink("/f"),
                ],
                new_file("/g", block),
                vec![two.close()],
            ]),
            self.of([
                vec![Create("/f".into()), Mkdir("/d".into())],
                many.collect(),
                vec![List("/d".into())],
            ]),
        ]
    }

    fn symlinks(self) -> Vec<Case> {
        if !self.requirements.asks(crate::format::Call::Symlink) {
            return Vec::new();
        }
        let linked = || [new_file("/f", 20), vec![symlink("/f", "/s")]].concat();
        let failing = |before: Vec<Operation>, call: Operation| {
            self.of([linked(), before, with_changes([call])])
        };
        let read_it = || Operation::read("/s");
        let long = "/directory/with/longname";
        let chain =
            vec![Mkdir("/d".into()), symlink("/s", "/d/t"), symlink("/d/t", "/u"), append("/u", 9)];
        vec![
            self.of([linked()]),
            self.of([
                linked(),
                vec![append("/s", self.block), Remount, read_it(), Operation::truncate("/s", 0)],
            ]),
            self.of([linked(), chain]),
            failing(new_file("/g", 9), symlink("/f", "/g")),
            failing(new_file("/g", 9), symlink("/g", "/s")),
            failing(vec![Mkdir("/d".into())], symlink("/f", "/d")),
            failing(Vec::new(), symlink("/f", "/none/t")),
            self.of([linked(), vec![unlink("/f")], with_changes([read_it()]), new_file("/f", 9)]),
            // A kernel that wants the target to exist lets a cycle be made in this way too.
            failing(vec![unlink("/f"), symlink("/s", "/f")], read_it()),
            self.of([
                vec![Mkdir("/d".into())],
                with_changes([symlink("/none", "/s"), symlink("/d", "/t")]),
            ]),
            self.finished(Case::new(
                Fixture::default().file(long, 20),
                [symlink(long, "/s"), Remount],
            )),
        ]
    }

    /// The kernel writes across the boundary, and reads across it.
    fn crossing(self, byte: u64) -> Case {
        let (block, start) = (self.block, byte - self.block - 7);
        let look = read("/f", start - 9, 5 * block);
        let mut calls = vec![append("/f", 4 * block), look.clone()];
        if byte <= FAR * block {
            calls.extend([Operation::write("/f", byte - 9, text(block)), append("/f", 9)]);
            calls.extend(self.is_unchecked(byte + 1).then_some(Remount));
            calls.push(look);
        }
        self.with_file(start, calls.into_iter().chain([unlink("/f")]))
    }

    /// A file that has several pointer blocks of this depth is removed, and is emptied.
    fn removals(self, boundary: Boundary) -> Vec<Case> {
        let (block, per_block) = (self.block, self.block / 4);
        let more = (1..boundary.depth).map(|level| per_block.pow(level as u32) * block);
        let sizes = [0].into_iter().chain(more).map(|more| boundary.byte + more + 2 * block + 9);
        let size = sizes.filter(|size| *size <= self.most_tried).max().unwrap_or(boundary.byte + 1);
        let is_near = size <= FAR * block;
        let reading = is_near.then(|| read("/f", boundary.byte - block, size)).into_iter();
        let reboot = self.is_unchecked(size).then_some(Remount).into_iter();
        let emptying = [Operation::truncate("/f", 0), Stat("/f".into())]
            .into_iter()
            .chain(new_file("/g", 20 * block));
        // Old pointers show only once the file grows over them again.
        let again = if is_near { boundary.byte + 2 * block } else { block };
        let mut cases = vec![self.with_file(
            size,
            reboot.chain(reading).chain([unlink("/f")]).chain(new_file("/g", 20 * block)),
        )];
        if self.requirements.asks(crate::format::Call::Truncate) {
            cases.push(self.with_file(size, emptying.chain([append("/f", again)])));
        }
        // No check is made while a file is open, so this gets past a bug that damages the image at once.
        if is_near && boundary.depth > 1 {
            let (file, start) = (Handle(DESCRIPTORS[0], "/f"), boundary.byte - block);
            let writing =
                [file.open(OpenMode::ReadWrite), file.read(start), file.write(text(4 * block))];
            cases.push(
                self.with_file(start, writing.into_iter().chain([unlink("/f"), file.close()])),
            );
        }
        cases.into_iter().map(|case| self.finished(case)).collect()
    }

    /// The largest file that can be tried. If it is the kernel's limit, a byte more is asked for too.
    fn largest(self) -> Vec<Case> {
        let (size, last) = (self.most_tried, self.block + 7);
        let is_limit = size == self.requirements.largest_file();
        let mut calls = Vec::new();
        if is_limit && size > FAR * self.block {
            // One pass over the file has to do. xv6 writes three blocks at a time, so the last fits exactly.
            return vec![self.with_file(
                size - 3 * self.block,
                [append("/f", 3 * self.block + 1), unlink("/f")],
            )];
        } else if is_limit {
            calls.extend(with_changes([append("/f", last), append("/f", 1)]));
        } else if self.is_unchecked(size) {
            calls.extend([append("/f", last), Remount, Operation::read("/f")]);
        } else if (2 * last..=FAR * self.block).contains(&size) {
            calls.extend([append("/f", last), Operation::read("/f")]);
        } else {
            return Vec::new();
        }
        vec![self.with_file(size - last, calls.into_iter().chain([unlink("/f")]))]
    }

    /// The size of the largest file in any case.
    pub fn largest_tried(self) -> u64 {
        let deepest = self.boundaries().iter().map(|one| one.byte + 3 * self.block - 7).max();
        if self.largest().is_empty() { deepest.unwrap_or(0) } else { self.most_tried }
    }

    /// The plainest call with no free block, and with no free inode.
    pub fn when_first_full(self) -> Vec<Case> {
        let full = |room, call| {
            Case::new(Fixture::default().file("/f", 0).leaving(room), with_changes([call]))
        };
        vec![full(Room::Blocks(0), append("/f", 9)), full(Room::Inodes(0), Create("/g".into()))]
    }

    pub fn when_full(self) -> Vec<Case> {
        let spares = ["/a", "/b", "/c"];
        let with_spares =
            |fixture| spares.iter().fold(fixture, |fixture: Fixture, path| fixture.file(path, 1));
        // Each removal makes room for one more block or inode.
        let in_steps = |room, fixture, call: &dyn Fn(usize) -> Operation| {
            let steps = spares.iter().enumerate().flat_map(|(at, spare)| [call(at), unlink(spare)]);
            self.finished(Case::new(
                with_spares(fixture).leaving(room),
                steps.chain([call(spares.len())]),
            ))
        };
        let file = |size| Fixture::default().file("/f", size);
        let names = |room| {
            let calls =
                [Mkdir("/d".into()), Create("/g".into()), symlink("/f", "/s"), link("/f", "/h")];
            let changes = [link("/f", "/after"), unlink("/after")].into_iter().cycle();
            self.finished(Case::new(
                file(9).leaving(room),
                calls.into_iter().zip(changes).flat_map(<[Operation; 2]>::from),
            ))
        };
        let boundaries = self.boundaries().into_iter().map(|one| one.byte);
        let near =
            boundaries.filter(|byte| *byte <= FAR * self.block && !self.is_unchecked(*byte + 1));
        let writes = near
            .map(|byte| in_steps(Room::Blocks(0), file(byte), &|_| append("/f", 2 * self.block)));
        [names(Room::Blocks(0)), names(Room::Inodes(0))].into_iter().chain(writes).collect()
    }

    /// A write that passes the deepest near boundary is killed with its commit in the log, and between two commits.
    pub fn kills(self) -> Vec<Case> {
        let block = self.block;
        let boundaries =
            self.boundaries().into_iter().filter(|one| one.is_new_depth).map(|one| one.byte);
        let near = boundaries.filter(|byte| {
            *byte <= FAR * block && byte + 40 * block <= self.most_prepared.min(self.most_tried)
        });
        let case = |byte: u64, time| {
            let write = append("/f", 40 * block).by(Route::Killed(time));
            self.with_file(
                byte - block,
                [write, Remount, Stat("/f".into()), Create("/g".into()), unlink("/f")],
            )
        };
        let times = [(1, true), (3, true), (1, false), (4, false)]
            .map(|(commits, is_in_log)| KillTime { commits, is_in_log });
        near.max().into_iter().flat_map(|byte| times.map(|time| case(byte, time))).collect()
    }

    pub fn random(self, seed: u64, number: u64) -> Case {
        let mut case = random::case(self.requirements, self.most_prepared > 0, seed, number);
        (case.fixture.scatter, case.fixture.is_short) = (None, false);
        self.finished(case)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trial::kernel::test_requirements;
    use crate::trial::shared::previous::reads_back;

    fn cases(requirements: &Requirements) -> Cases<'_> {
        Cases { requirements, block: 512, most_prepared: 20 << 20, most_tried: 20 << 20 }
    }

    #[test]
    fn each_level_of_each_depth_has_a_boundary() {
        let requirements = test_requirements();
        let blocks: Vec<u64> =
            cases(&requirements).boundaries().iter().map(|one| one.byte / 512).collect();
        assert_eq!(blocks, [10, 138, 138 + 128, 16_522, 16_522 + 128, 16_522 + 128 * 128]);
    }

    #[test]
    fn every_case_can_be_saved() {
        let requirements = test_requirements();
        let all = cases(&requirements);
        let random = (0..20).map(|number| all.random(1, number)).collect();
        for case in
            [all.edge(), all.when_first_full(), all.when_full(), all.kills(), random].concat()
        {
            assert!(reads_back(case.clone(), requirements.kind), "{case:?}");
        }
    }
}
