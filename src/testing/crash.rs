//! Stopping at every write of every kind of operation, by a kill and by a failing disk.

use std::sync::Arc;

use rustix::io::Errno;

use super::sample::{self, Contents, Disk, lacking, make, noise, put};
use super::{damage, effort, for_each_format, for_variants};
use crate::check::{self, RepairOptions};
use crate::device::{Device, Faulty};
use crate::error::Result;
use crate::format::{Format, SeededRng};
use crate::text::{Name, path_bytes};
use crate::transfer::into_image::import::Import;
use crate::transfer::plan::fit::{ImageAge, ImportTarget};
use crate::transfer::plan::import_options::ImportOptions;
use crate::transfer::plan::tree::{Content, ItemId, Meta, Tree};
use crate::undo::UndoRecord;
use crate::volume::{AttributeChanges, IfTaken, NewNode, Volume};

/// Copies files from memory, the way that cpin copies them from the host.
fn import_files(volume: &mut Volume, directory: &[u8], files: &[(&str, Vec<u8>)]) -> Result<()> {
    let mut tree = Tree::new();
    for (name, bytes) in files {
        let content = Content::spooled(tree.spool.add(&bytes[..], u64::MAX)?);
        tree.push(ItemId::ROOT, Name::new(name.as_bytes()), Meta::default(), content);
    }
    let target = ImportTarget {
        limits: *volume.limits(),
        path: directory,
        is_root: false,
        age: ImageAge::Existing,
    };
    Import {
        tree: &tree,
        target,
        import_options: ImportOptions::default(),
        if_taken: IfTaken::Replace,
        seed: None,
        max_len: None,
    }
    .run(volume)
}

/// A kill, and the two errors.
const FAILURES: [Option<Errno>; 3] = [None, Some(Errno::IO), Some(Errno::NOSPC)];

/// Runs `work` once for each write and each way of failing there, and hands over what is left.
/// Returns the number of cuts.
fn at_every_write(
    start: &Disk,
    work: impl Fn(Arc<dyn Device>) -> Result<()>,
    verify: impl Fn(&Disk, &str),
) -> usize {
    with_failures(&FAILURES, 0.., start, work, verify)
}

fn at_every_kill(
    start: &Disk,
    work: impl Fn(Arc<dyn Device>) -> Result<()>,
    verify: impl Fn(&Disk, &str),
) -> usize {
    with_failures(&[None], 0.., start, work, verify)
}

fn with_failures(
    errnos: &[Option<Errno>],
    writes: impl Iterator<Item = usize>,
    start: &Disk,
    work: impl Fn(Arc<dyn Device>) -> Result<()>,
    verify: impl Fn(&Disk, &str),
) -> usize {
    let mut cuts = 0;
    for write in writes {
        for &errno in errnos {
            let disk = start.snapshot();
            let device = Faulty::new(disk.clone(), write, errno);
            let outcome = work(device.clone());
            if !device.has_failed() {
                return cuts;
            }
            assert!(outcome.is_err(), "a failed write was not reported");
            verify(&disk, &format!("write {write}, {errno:?}"));
            cuts += 1;
        }
    }
    cuts
}

/// How many writes `work` makes.
fn count_writes(start: &Disk, work: impl Fn(Arc<dyn Device>) -> Result<()>) -> usize {
    let makes_write = |write: usize| {
        let device = Faulty::new(start.snapshot(), write, None);
        let _ = work(device.clone());
        device.has_failed()
    };
    let (mut low, mut high) = (0, 1);
    while makes_write(high) {
        (low, high) = (high, 2 * high);
    }
    while low < high {
        let middle = low.midpoint(high);
        if makes_write(middle) { low = middle + 1 } else { high = middle }
    }
    low
}

thread_local! {
    /// How many of this test's cuts left an image that is written only once its edition is named.
    static REFUSALS: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

fn require_few_refusals(cuts: usize, most_in_a_hundred: usize) {
    let refusals = REFUSALS.take();
    println!("rates: {refusals} of {cuts} cuts need --type");
    assert!(100 * refusals <= most_in_a_hundred * cuts, "{refusals} of {cuts}");
}

/// After a cut in a sound image, a refusal has to offer the true edition.
fn repaired(disk: &Disk, cut: &str) -> Contents {
    repaired_if_offered(disk, cut, |edition| edition == "a")
}

/// A damaged bitmap can by chance be just what one other edition would have.
fn repaired_after_damage(disk: &Disk, cut: &str) -> Contents {
    repaired_if_offered(disk, cut, |_| true)
}

/// If the image is refused, the refusal has to offer a CS1550 edition that `is_wanted`.
fn repaired_if_offered(disk: &Disk, cut: &str, is_wanted: fn(&str) -> bool) -> Contents {
    let reason = sample::open(disk.clone()).check_known().err();
    let forced = reason.map(|reason| {
        let words = reason.message().split([' ', ',']);
        let mut editions = words.filter_map(|word| word.strip_prefix("cs1550:"));
        assert!(reason.message().contains("--type cs1550:"), "{cut}: {reason}");
        assert!(editions.any(is_wanted), "{cut}: {reason}");
        REFUSALS.set(REFUSALS.get() + 1);
        "cs1550:a".parse().unwrap()
    });
    let options = RepairOptions { forced, ..RepairOptions::default() };
    let repair = sample::repair_with(disk.clone(), options).unwrap();
    assert_eq!(sample::check(disk).findings(), [], "{cut}: {repair:#?}");
    sample::contents(disk)
}

#[derive(Clone, Copy, Debug)]
enum InterruptedCall {
    Create(&'static str),
    Mkdir(&'static str),
    Symlink(&'static str),
    Link(&'static str, &'static str),
    Replace(&'static str),
    Append(&'static str, usize),
    Truncate(&'static str, u64),
    Chmod(&'static str),
    Remove(&'static str),
    Rename(&'static str, &'static str),
    CopyIn,
}

impl InterruptedCall {
    fn run(self, volume: &mut Volume) -> Result<()> {
        if let Self::CopyIn = self {
            let files = [
                ("one.txt", noise(30, 3000)),
                ("new1", noise(31, 10)),
                ("new2", noise(32, 9000)),
                ("tiny.c", vec![]),
            ];
            return import_files(volume, b"/a", &files);
        }
        volume.transact(|volume| {
            let mut node = |path: &str| volume.resolve_link(path.as_bytes());
            match self {
                Self::Create(path) => make(volume, path, NewNode::File(0)),
                Self::Mkdir(path) => make(volume, path, NewNode::Directory),
                Self::Symlink(path) => make(volume, path, NewNode::Symlink(b"target")),
                Self::Replace(path) => put(volume, path, &noise(33, 5000)),
                Self::Append(path, len) => node(path).and_then(|id| {
                    volume.record(id).and_then(|old| volume.write(id, old.size, &noise(34, len)))
                }),
                Self::Truncate(path, size) => node(path).and_then(|id| volume.truncate(id, size)),
                Self::Chmod(path) => node(path).and_then(|id| {
                    volume.set_attributes(
                        id,
                        AttributeChanges { mode: Some(0o600), ..AttributeChanges::default() },
                    )
                }),
                Self::Link(from, to) => node(from).and_then(|id| {
                    volume
                        .resolve_parent(to.as_bytes())
                        .and_then(|to| volume.link(id, to.0, to.1, IfTaken::Refuse))
                }),
                Self::Remove(path) => volume
                    .resolve_parent(path.as_bytes())
                    .and_then(|(parent, name)| volume.remove_tree(parent, name)),
                Self::Rename(from, to) => {
                    let from = volume.resolve_parent(from.as_bytes())?;
                    let to = volume.resolve_parent(to.as_bytes())?;
                    volume.rename(from, to, IfTaken::Replace)
                }
                Self::CopyIn => Ok(()),
            }
        })
    }
}

const OPERATIONS: &[InterruptedCall] = {
    use InterruptedCall::*;
    &[
        Create("/vacant/new"),
        Create("/a/new"),
        Mkdir("/new"),
        Mkdir("/b/deep/new"),
        Symlink("/c/soft"),
        Link("/b/exact", "/c/again"),
        Replace("/a/one.txt"),
        Replace("/a/two.txt"),
        Replace("/c/new"),
        CopyIn,
        Chmod("/a/tiny.c"),
        Append("/a/empty", 10),
        Append("/a/one.txt", 3),
        Append("/b/exact", 9000),
        Append("/top", 70_000),
        Truncate("/b/large.bin", 0),
        Truncate("/b/large.bin", 600),
        Truncate("/a/tiny.c", 9000),
        Truncate("/top", 74_000),
        Truncate("/top", 5),
        Remove("/a/one.txt"),
        Remove("/a/two.txt"),
        Remove("/c/last"),
        Remove("/top"),
        Remove("/vacant"),
        Remove("/a"),
        Remove("/b"),
        Rename("/a/one.txt", "/a/uno.txt"),
        Rename("/a/one.txt", "/vacant/one.txt"),
        Rename("/a/one.txt", "/a/tiny.c"),
        Rename("/a/one.txt", "/b/exact"),
        Rename("/a/empty", "/c/empty"),
        Rename("/c/last", "/a/two.txt"),
        Rename("/a", "/z"),
        Rename("/a", "/vacant"),
        Rename("/b/deep", "/a/deep"),
        Rename("/a", "/b/deep/a"),
    ]
};

fn survives_a_cut_operation(format: Format) {
    let mut cuts = 0;
    let mut operations = 0;
    for (start, operation) in [sample::sample(format), crowded(format)]
        .iter()
        .flat_map(|start| OPERATIONS.iter().map(move |operation| (start, operation)))
    {
        let finished = start.snapshot();
        if operation.run(&mut sample::open(finished.clone())).is_err() {
            continue;
        }
        let old = sample::contents(start);
        let new = sample::contents(&finished);
        let untouched: Contents = old
            .clone()
            .into_iter()
            .filter(|(path, content)| new.get(path) == Some(content))
            .collect();
        // An empty directory that is being replaced may be gone: it holds nothing.
        let is_replaced = |path: &[u8]| matches!(operation, InterruptedCall::Rename(_, to) if to.as_bytes() == path);
        let needed: Contents =
            untouched.clone().into_iter().filter(|(path, _)| !is_replaced(path)).collect();
        let verify = |disk: &Disk, cut: &str| {
            let cut = &format!("{operation:?}, {cut}");
            assert_eq!(lacking(&needed, &sample::contents(disk)), [""; 0], "before repair: {cut}");
            let found = repaired(disk, cut);
            assert_eq!(lacking(&needed, &found), [""; 0], "{cut}");
            for (path, content) in old.iter().filter(|(path, _)| !untouched.contains_key(*path)) {
                let is_whole = match (operation, new.get(path)) {
                    (_, Some(replacement)) => {
                        [Some(content), Some(replacement)].contains(&found.get(path))
                    }
                    (InterruptedCall::Rename(from, to), None) => {
                        let moved = [to.as_bytes(), &path[from.len()..]].concat();
                        [path, &moved].into_iter().any(|path| found.get(path) == Some(content))
                    }
                    (_, None) => found.get(path).is_none_or(|found| found == content),
                };
                assert!(is_whole, "{}: {cut}", crate::text::escape(path));
            }
        };
        cuts += at_every_write(start, |device| operation.run(&mut sample::open(device)), verify);
        operations += 1;
    }
    println!("{format}: {cuts} cuts in {operations} operations");
    assert!(operations >= 50 && cuts > 10 * operations);
    require_few_refusals(cuts, 12);
}

/// The sample with `/a` ending at a block's edge, where the next entry needs a new block.
fn crowded(format: Format) -> Disk {
    let disk = sample::sample(format);
    let mut volume = sample::open(disk.clone());
    let directory = volume.resolve_link(b"/a").unwrap();
    for number in 0..12 {
        let record = volume.record(directory).unwrap();
        if !record.slots.is_multiple_of(volume.codec.shape(&record).per_block)
            && number < volume.limits().dir_entries - 8
        {
            volume
                .transact(|volume| {
                    put(volume, &format!("/a/pad{number}"), &noise(40 + u64::from(number), 9))
                })
                .unwrap();
        }
    }
    disk
}

for_each_format!(survives_a_cut_operation);
for_variants!(a_variant_survives_a_cut_operation, survives_a_cut_operation: xv6_lab "xv6:lab" xv6_no_log "xv6:no-log");

fn survives_a_cut_repair(format: Format) {
    let sound = sample::sample(format);
    let mut rng = SeededRng::new(7);
    let mut cuts = 0;
    let sites = damage::sites(&sound);
    let original = sample::contents(&sound);
    let random = (0..25 * effort()).map(|_| {
        let disk = sound.snapshot();
        (0..3).for_each(|_| drop(damage::inflict(&disk, &sites, &mut rng)));
        disk
    });
    for (case, damaged) in random.chain(super::findings::damaged_images(format)).enumerate() {
        let finished = damaged.snapshot();
        let repair = sample::repair(finished.clone()).ok();
        let Some(repair) = repair.filter(|repair| repair.remaining().findings().is_empty()) else {
            continue;
        };
        let kept = sample::contents(&finished);
        let healthy: Contents = sample::contents(&damaged)
            .into_iter()
            .filter(|(path, content)| kept.get(path) == Some(content))
            // A second repair may give a directory's name back, where it had led to some file.
            .filter(|(path, (kind, _))| original.get(path).is_none_or(|(own, _)| own == kind))
            .collect();
        let verify = |disk: &Disk, cut: &str| {
            let cut = &format!("case {case}, {cut}, {:?}", repair.actions);
            let found = repaired_after_damage(disk, cut);
            // A second repair may guess otherwise about a doubtful name, but has to keep its content.
            let mut wanted = healthy.clone();
            wanted.retain(|path, content| {
                let is_doubtful = repair.doubtful().iter().any(|own| path_bytes(own) == path);
                !(is_doubtful && found.values().any(|own| own == content))
            });
            assert_eq!(lacking(&wanted, &found), [""; 0], "{cut}");
        };
        let work = |device| sample::repair(device).map(drop);
        // Clearing a directory of junk can take too many like writes to cut at each.
        let all = count_writes(&damaged, work);
        let writes = (0..all).filter(|write| *write < 100 || write % 199 == 0 || write + 20 >= all);
        cuts += with_failures(&FAILURES, writes, &damaged, work, verify);
    }
    println!("{format}: {cuts} cuts in repairs");
    assert!(cuts > 200);
    require_few_refusals(cuts, 22);
}

for_each_format!(survives_a_cut_repair);

fn undo_survives_a_cut_repair_and_a_cut_of_its_own(format: Format) {
    let mut cuts = 0;
    let short = sample::sample(format);
    short.set_len(short.len().unwrap() - 700).unwrap();
    for damaged in super::findings::damaged_images(format).chain([short]) {
        let record = std::cell::RefCell::new(Vec::new());
        let repair = |device: Arc<dyn Device>| {
            let options = RepairOptions { sync: true, ..RepairOptions::default() };
            let plan = check::plan(&device, options)?;
            record.replace(UndoRecord::of(plan.changes.as_ref().unwrap())?.encode());
            plan.apply(options).map(drop)
        };
        let undo = |device| UndoRecord::decode(&record.borrow()[..])?.restore(&device, true);
        let undoes = |disk: &Disk, cut: &str| {
            undo(disk.clone() as Arc<dyn Device>).unwrap();
            assert!(disk.same_as(&damaged), "{cut}");
        };
        let repaired = damaged.snapshot();
        if repair(repaired.clone()).is_ok() {
            cuts += at_every_kill(&repaired, undo, undoes);
            cuts += at_every_kill(&damaged, repair, undoes);
        }
    }
    assert!(cuts > 20, "{cuts}");
}

for_each_format!(undo_survives_a_cut_repair_and_a_cut_of_its_own);

#[test]
fn the_first_writes_to_a_blank_cs1550_image_can_be_cut() {
    let blank = sample::empty("cs1550".parse().unwrap(), Default::default());
    let work = |device| {
        let mut volume = sample::open(device);
        import_files(&mut volume, b"/a", &[("only", noise(1, 900))])?;
        [
            InterruptedCall::Append("/a/only", 2000),
            InterruptedCall::Truncate("/a/only", 10),
            InterruptedCall::Remove("/a"),
        ]
        .iter()
        .try_for_each(|operation| operation.run(&mut volume))
    };
    assert!(at_every_write(&blank, work, |disk, cut| drop(repaired(disk, cut))) > 50);
}
