//! A recipe for every finding, and what repair makes of it.

use std::collections::BTreeSet;
use std::fmt::Write;

use super::sample::{self, Disk, make, noise, put};
use crate::check::RepairOptions;
use crate::device::Device;
use crate::finding::Code;
use crate::format::{Block, Format, NewImageRequest};
use crate::volume::NewNode;

/// An image that is damaged by naming its fields.
struct TestFile(Disk);

impl TestFile {
    fn field(&self, path: &str, name: &str) -> (crate::format::DiskField, u64) {
        let is_named =
            |field: &str| field.strip_prefix(name).is_some_and(|rest| !rest.starts_with('s'));
        let mut sites = super::damage::sites(&self.0).into_iter();
        let site = sites.find(|site| is_named(site.field.name) && site.paths[0] == path.as_bytes());
        site.map(|site| (site.field, site.base))
            .unwrap_or_else(|| panic!("{path} has no field {name}"))
    }

    fn get(&self, path: &str, name: &str) -> u64 {
        let (field, base) = self.field(path, name);
        field.read(&sample::open(self.0.clone()).store, base).unwrap()
    }

    fn set(&self, path: &str, name: &str, value: u64) {
        let (field, base) = self.field(path, name);
        let mut bytes = [0; 256];
        field.set(&mut bytes, value);
        self.poke(field.at(base), field.bytes(&bytes));
    }

    fn copy(&self, path: &str, name: &str, from: &str) {
        self.set(path, name, self.get(from, name));
    }

    fn name(&self, path: &str, name: &[u8]) {
        let (field, base) = self.field(path, "name");
        let mut bytes = [0; 256];
        field.set_text(&mut bytes, name);
        self.poke(field.at(base), field.bytes(&bytes));
    }

    fn poke(&self, offset: u64, bytes: &[u8]) {
        self.0.write_at(offset, bytes).unwrap();
    }

    fn block(&self, path: &str, position: u32) -> Block {
        let image = sample::inspect(&self.0).unwrap();
        let node = image.node(path.as_bytes()).unwrap();
        image.survey[node].block_map.data.get(position).unwrap()
    }

    fn offset(&self, path: &str, position: u32) -> u64 {
        sample::open(self.0.clone()).geometry().offset(self.block(path, position))
    }

    fn link(&self, path: &str, position: u32, value: u16) {
        self.poke(
            sample::open(self.0.clone()).codec.mark_offset(self.block(path, position)),
            &value.to_le_bytes(),
        );
    }

    fn clear_slot(&self, path: &str) {
        let cleared = sample::open(self.0.clone()).transact(|volume| {
            let image = sample::inspect(&self.0)?;
            let node = image.node(path.as_bytes())?;
            let (directory, name) = volume.resolve_parent(path.as_bytes())?;
            volume.drop_entry(directory, image.survey[image.survey[node].via.unwrap()].number, name)
        });
        cleared.unwrap();
    }
}

/// Where the content that a sample's path had must be after the repair.
enum ExpectedContent {
    Everything,
    /// All else stays. This content is whole, under a path that starts as given.
    Moved(&'static str, &'static str),
    /// All else stays.
    AllBut(&'static str),
}

use ExpectedContent::*;

const ONE: &str = "/a/one.txt";

#[allow(clippy::type_complexity)]
const RECIPES: &[(&str, Code, fn(&TestFile), ExpectedContent)] = &[
    ("lard", Code::BadSuperblock, |v| v.poke(12, &[0xff; 4]), Everything),
    ("cs518", Code::BadSuperblock, |v| v.poke(0, &[0; 16]), Everything),
    ("lard", Code::CutShort, |v| v.0.set_len(300_000).unwrap(), Everything),
    ("cs518", Code::Overlaid, overlay_the_root, Everything),
    ("cs518", Code::BadExtent, |v| v.set(ONE, "direct pointer", 9), Everything),
    ("fisopfs", Code::StrayBits, |v| v.poke(30, &[1]), Everything),
    ("lard", Code::BadRoot, |v| v.set("", "type and mode", 0o755), Everything),
    ("lard", Code::BadType, |v| v.set("/b", "type and mode", 0o40755), Everything),
    ("cs518", Code::BadType, |v| v.set(ONE, "mode", 0o644), Everything),
    ("sfs", Code::BadField, |v| v.set(ONE, "size", v.get(ONE, "size") | 1 << 29), Everything),
    ("fisopfs", Code::BadField, |v| v.set(ONE, "own number", 99), Everything),
    ("sfs", Code::BadSize, |v| v.set("/a", "size", 0x8000_0400), Everything),
    ("sfs", Code::BadSize, |v| v.set(ONE, "size", v.get(ONE, "size") | 1 << 31), Everything),
    ("cs1550", Code::BadSize, |v| v.set("/b/exact", "size", u64::MAX), Everything),
    ("cs1550", Code::BadCount, |v| v.poke(0, &[0]), Everything),
    ("cs1550", Code::BadCount, |v| v.set("/b", "count", 99), Everything),
    ("cs1550", Code::Leak, |v| v.set("/a", "count", 1), Everything),
    ("fisopfs", Code::Orphan, |v| v.set("/a", "entry count", 1), Everything),
    ("sfs", Code::BadPointer, |v| v.link(ONE, 0, 0x5000), Everything),
    ("sfs", Code::BadPointer, |v| v.set("/b", "first block", 0x5000), Everything),
    ("lard", Code::BadPointer, |v| v.set(ONE, "first sector", 70_000), Everything),
    ("fisopfs", Code::BadPointer, |v| v.set(ONE, "pointer", 70_000), Everything),
    ("fisopfs", Code::BadPointer, lose_a_pointer_and_its_mark, AllBut(ONE)),
    ("cs1550", Code::ChainShort, |v| v.set(ONE, "link", 0), Everything),
    ("cs518", Code::ChainShort, |v| v.set("/top", "double-indirect", 0), Everything),
    ("fisopfs", Code::ChainShort, |v| v.set(ONE, "pointers in use", 1), Everything),
    ("sfs", Code::ChainLong, |v| v.set("/b/exact", "size", 10), AllBut("/b/exact")),
    ("fisopfs", Code::ChainLong, |v| v.set("/b/exact", "size", 10), Everything),
    ("sfs", Code::ChainLoop, |v| v.link(ONE, 2, v.block(ONE, 0).0 as u16), Everything),
    ("sfs", Code::ChainIntoFree, |v| v.link(ONE, 1, 0xffff), Everything),
    ("sfs", Code::DirectoryBlocks, |v| v.link("/a", 0, 0xfffe), Everything),
    ("sfs", Code::DataMissing, |v| v.0.set_len(v.offset("/top", 100) + 7).unwrap(), AllBut("/top")),
    ("sfs", Code::CrossLink, |v| v.link("/b/same.bin", 0, v.block(ONE, 1).0 as u16), Everything),
    ("sfs", Code::CrossLink, take_a_tail_and_free_its_own, AllBut("/b/same.bin")),
    ("fisopfs", Code::CrossLink, |v| v.set(ONE, "pointer", v.block("/b", 0).0.into()), Everything),
    ("cs1550", Code::MarkedFree, |v| v.set(ONE, "marks", 0x0f), Everything),
    ("sfs", Code::Leak, |v| v.clear_slot(ONE), Moved(ONE, "/lost+found/#b")),
    ("sfs", Code::Leak, |v| v.clear_slot("/b"), Moved("/b/deep/leaf", "/lost+found/#b")),
    ("cs1550", Code::Leak, |v| v.clear_slot("/b"), Moved("/b/exact", "/#b")),
    ("cs1550", Code::Leak, |v| v.clear_slot(ONE), Moved(ONE, "/lost+fnd/#b")),
    ("fisopfs", Code::IdleBlocks, |v| v.poke(4096 + 500, &[1]), Everything),
    ("fisopfs", Code::SurplusBlocks, give_a_surplus_block, Everything),
    ("sfs", Code::BadName, |v| v.name(ONE, b"../x"), Moved(ONE, "/a/.._x")),
    ("lard", Code::BadName, |v| v.name(ONE, b".."), Moved(ONE, "/a/__")),
    ("cs1550", Code::BadName, |v| v.name(ONE, b"123456789"), Moved(ONE, "/a/12345678.txt")),
    (
        "cs518",
        Code::DuplicateName,
        |v| v.name("/a/two.txt", b"one.txt"),
        Moved("/a/two.txt", "/a/one~1.txt"),
    ),
    ("cs518", Code::RepeatedEntry, repeat_an_entry, AllBut("/a/empty")),
    ("sfs", Code::MissingName, |v| v.name(ONE, b""), Moved(ONE, "/a/noname")),
    ("lard", Code::MissingName, |v| v.name("/b", b""), Moved("/b/exact", "/noname")),
    ("sfs", Code::DirtySlot, |v| v.poke(16 + 40 * 64 + 60, &[5]), Everything),
    ("sfs", Code::JunkEntry, |v| v.poke(v.offset("/vacant", 0), &noise(9, 1024)), Everything),
    ("lard", Code::DanglingEntry, |v| v.set(ONE, "type and mode", 0), Moved(ONE, "/lost+found/#b")),
    ("cs518", Code::DanglingEntry, |v| v.set(ONE, "valid", 0), Everything),
    ("lard", Code::DirectoryCycle, |v| v.copy("/b/deep/leaf", "inode", "/b"), Everything),
    ("sfs", Code::DirectoryTwice, |v| v.copy("/a", "first block", "/c"), Everything),
    ("cs518", Code::SecondName, |v| v.copy("/c/last", "inode", ONE), Everything),
    ("lard", Code::BadDots, |v| v.poke(v.offset("/b", 0), &[0; 64]), Everything),
    ("fisopfs", Code::WrongParent, |v| v.copy("/b/deep", "parent", "/a"), Everything),
    ("lard", Code::Orphan, |v| v.clear_slot("/b"), Moved("/b/deep/leaf", "/lost+found/#")),
    ("lard", Code::LinkCountLow, |v| v.set("/a/two.txt", "link count", 1), Everything),
    ("fisopfs", Code::LinkCountHigh, |v| v.set(ONE, "link count", 3), Everything),
    ("fisopfs", Code::DirectoryLinks, |v| v.set("/b", "link count", 9), Everything),
    ("fisopfs", Code::SubtreeSize, |v| v.set("/b", "size", 1), Everything),
    ("lard", Code::SymlinkAlias, alias_the_symlink, Everything),
    ("lard", Code::BadSymlink, |v| v.set("/top", "type and mode", 0o30644), Everything),
    ("xv6", Code::BadSuperblock, |v| v.poke(1024, &[0; 32]), Everything),
    ("xv6", Code::BadBitmap, |v| v.poke(46 * 1024 + 2, &[0x7f]), Everything),
    ("xv6", Code::BadBitmap, |v| v.poke(46 * 1024 + 200, &[1]), Everything),
    ("xv6", Code::BadLog, |v| v.poke(2 * 1024, &[31]), Everything),
    ("xv6", Code::BadLog, |v| v.poke(2 * 1024, &[1, 0, 0, 0, 1]), Everything),
    ("xv6", Code::BadType, |v| v.set(ONE, "type", 3), Everything),
    ("xv6", Code::BadPointer, |v| v.set(ONE, "indirect pointer", 70_000), Everything),
    ("xv6", Code::ChainShort, |v| v.set("/top", "indirect pointer", 0), Everything),
    ("xv6", Code::DanglingEntry, |v| v.set("/b", "type", 0), Everything),
    ("xv6", Code::BadDots, put_a_file_in_the_place_of_a_dot, Everything),
    (
        "xv6",
        Code::LinkCountLow,
        |v| {
            v.set("/top", "link count", 0);
            v.clear_slot(ONE)
        },
        Moved(ONE, "/lost+found/#"),
    ),
    ("xv6", Code::Unlinked, remove_while_open, AllBut(ONE)),
];

fn put_a_file_in_the_place_of_a_dot(victim: &TestFile) {
    let (dot, file) = (victim.offset("/a", 0), victim.field(ONE, "name").1);
    let mut slots = [[0; 16]; 2];
    victim.0.read_at(dot, &mut slots[0]).unwrap();
    victim.0.read_at(file, &mut slots[1]).unwrap();
    victim.poke(dot, &slots[1]);
    victim.poke(file, &slots[0]);
}

fn remove_while_open(victim: &TestFile) {
    victim.set(ONE, "link count", 0);
    victim.clear_slot(ONE);
}

/// As the original CS518 driver leaves every image.
fn overlay_the_root(victim: &TestFile) {
    let mut entries = [0; 512];
    victim.0.read_at(victim.offset("/", 0), &mut entries).unwrap();
    victim.poke(victim.offset("/", 0), &[0; 512]);
    victim.poke(0, &entries);
    victim.poke(512 + 44, &[0; 68]);
}

fn take_a_tail_and_free_its_own(victim: &TestFile) {
    let own = sample::open(victim.0.clone()).codec.mark_offset(victim.block("/b/same.bin", 1));
    victim.link("/b/same.bin", 0, victim.block(ONE, 1).0 as u16);
    victim.poke(own, &[0xff; 4]);
}

fn lose_a_pointer_and_its_mark(victim: &TestFile) {
    let (block, marks) = (victim.block(ONE, 0).0, victim.get(ONE, "marks"));
    victim.set(ONE, "marks", marks & !(1 << (block % 8)));
    victim.set(ONE, "pointer", 70_000);
}

fn repeat_an_entry(victim: &TestFile) {
    let mut slot = [0; 64];
    victim.0.read_at(victim.field(ONE, "name").1, &mut slot).unwrap();
    victim.poke(victim.field("/a/empty", "name").1, &slot);
}

fn give_a_surplus_block(victim: &TestFile) {
    let count = victim.field("/vacant", "pointers in use");
    let pointer = victim.field("/vacant", "own number").1 + 56;
    victim.poke(count.0.at(count.1), &[1]);
    victim.poke(pointer, &[32]);
    victim.poke(4096 + 4, &[1]);
}

fn alias_the_symlink(victim: &TestFile) {
    let size = victim.field("/a/soft", "size");
    let first = victim.get("/b/exact", "first sector");
    victim.poke(size.0.at(size.1), &[1024u32.to_be_bytes(), (first as u32).to_be_bytes()].concat());
}

pub(super) fn damaged_images(format: Format) -> impl Iterator<Item = Disk> {
    RECIPES.iter().filter(move |recipe| recipe.0 == format.name()).map(move |recipe| {
        let victim = TestFile(sample::sample(format));
        recipe.2(&victim);
        victim.0
    })
}

#[test]
fn each_recipe_gives_its_finding_and_is_repaired() {
    for format in Format::all() {
        let original = sample::contents(&sample::sample(format));
        let recipes = RECIPES.iter().filter(|recipe| recipe.0 == format.name());
        for (disk, (_, code, _, kept)) in damaged_images(format).zip(recipes) {
            let repair = sample::repair(disk.clone()).unwrap();
            let context = format!("{format} {code:?}: {repair:#?}");
            assert!(
                repair.found().findings().iter().any(|finding| finding.flaw.code == *code),
                "{context}"
            );
            assert_eq!(sample::check(&disk).findings(), [], "{context}");
            let found = sample::contents(&disk);
            let lacking = sample::lacking(&original, &found);
            match *kept {
                Everything => assert_eq!(lacking, [""; 0], "{context}"),
                AllBut(path) => assert_eq!(lacking, [path], "{context}"),
                Moved(path, to) => {
                    let has_it = |(at, (_, bytes)): (&Vec<u8>, &(_, Vec<u8>))| {
                        at.starts_with(to.as_bytes())
                            && bytes.starts_with(&original[path.as_bytes()].1)
                    };
                    assert!(
                        found.iter().any(has_it)
                            && lacking.iter().all(|lacked| lacked.starts_with(&path[..2])),
                        "{context}"
                    );
                }
            }
        }
    }
}

#[test]
fn every_code_is_triggered_by_a_test() {
    // These cannot be repaired; `hostile`, `foreign` and the programs' tests trigger them.
    let elsewhere = [Code::TooLong, Code::TooDeep, Code::Overwhelmed, Code::UnknownBookkeeping];
    let triggered: BTreeSet<Code> =
        RECIPES.iter().map(|recipe| recipe.1).chain(elsewhere).collect();
    assert_eq!(triggered, Code::ALL.iter().copied().collect());
    assert_eq!(
        Code::ALL.iter().map(|code| code.info().name).collect::<BTreeSet<_>>().len(),
        Code::ALL.len()
    );
}

#[test]
fn the_manual_lists_every_code_as_the_table_has_it() {
    let mut table = String::from(
        "| code | severity | meaning | usual cause | repair |\n|---|---|---|---|---|\n",
    );
    for info in Code::ALL.iter().map(|code| code.info()) {
        writeln!(
            table,
            "| `{}` | {} | {} | {} | {} |",
            info.name, info.severity, info.meaning, info.usual_cause, info.repair
        )
        .unwrap();
    }
    assert!(
        include_str!("../../docs/findings.md").contains(&table),
        "docs/findings.md needs this table:\n{table}"
    );
}

#[test]
fn two_tails_of_one_length_are_not_guessed_between() {
    // Nothing tells these apart: not their sizes, their places or their content.
    let victim = TestFile(sample::empty("sfs".parse().unwrap(), NewImageRequest::default()));
    let mut volume = sample::open(victim.0.clone());
    volume.scatter(1).unwrap();
    for (seed, path) in [(1, "/one"), (2, "/two")] {
        volume.transact(|volume| put(volume, path, &noise(seed, 1300))).unwrap();
    }
    let original = sample::contents(&victim.0);
    ["/one", "/two"].into_iter().for_each(|path| victim.link(path, 0, 0xfffe));
    let repair = sample::repair(victim.0.clone()).unwrap();
    let causes = repair.found().causes();
    assert!(
        causes.len() > 1
            && causes
                .iter()
                .all(|cause| !cause.is_certain() && cause.message().contains("equally"))
    );
    assert_eq!(repair.doubtful(), ["/one", "/two"].map(std::path::PathBuf::from));
    let found = sample::contents(&victim.0);
    for path in ["/one", "/two"].map(str::as_bytes) {
        let (head, tail) = original[path].1.split_at(512);
        assert_eq!(found[path].1, head);
        assert!(
            found
                .iter()
                .any(|(at, (_, bytes))| at.starts_with(b"/lost+found/") && bytes.starts_with(tail))
        );
    }
}

#[test]
fn data_that_has_no_room_is_freed_only_with_discard() {
    let victim = TestFile(sample::empty("sfs".parse().unwrap(), NewImageRequest::default()));
    let mut volume = sample::open(victim.0.clone());
    volume
        .transact(|volume| {
            make(volume, "/d", NewNode::Directory)
                .and_then(|()| put(volume, "/d/lost", b"precious"))
        })
        .unwrap();
    (1..64).for_each(|number| {
        volume.transact(|volume| put(volume, &format!("/{number}"), b"")).unwrap()
    });
    victim.clear_slot("/d/lost");
    let before = victim.0.snapshot();

    let repair = sample::repair(victim.0.clone()).unwrap();
    assert!(
        repair.obstacle().unwrap().contains("--discard")
            && !repair.remaining().is_clean()
            && victim.0.same_as(&before)
    );
    let options = RepairOptions { discard: true, ..RepairOptions::default() };
    assert!(sample::repair_with(victim.0.clone(), options).unwrap().remaining().is_clean());
}

#[test]
fn lost_and_found_outgrows_a_small_directory() {
    for format in ["sfs", "cs1550"] {
        let victim = TestFile(sample::empty(format.parse().unwrap(), NewImageRequest::default()));
        let mut volume = sample::open(victim.0.clone());
        volume.transact(|volume| make(volume, "/d", NewNode::Directory)).unwrap();
        for seed in 0..40 {
            sample::open(victim.0.clone())
                .transact(|volume| put(volume, "/d/f", &noise(seed, 100)))
                .unwrap();
            victim.clear_slot("/d/f");
        }
        assert!(sample::repair(victim.0.clone()).unwrap().remaining().is_clean());
        let found = sample::contents(&victim.0);
        assert!(
            (0..40)
                .all(|seed| found.values().any(|(_, bytes)| bytes.starts_with(&noise(seed, 100))))
        );
    }
}

#[test]
fn a_directory_with_one_junk_slot_keeps_its_block_against_its_own_file() {
    let victim = TestFile(sample::sample("sfs".parse().unwrap()));
    let original = sample::contents(&victim.0);
    victim.poke(victim.offset("/a", 1), &noise(9, 64));
    victim.link(ONE, 0, victim.block("/a", 0).0 as u16);
    assert!(sample::repair(victim.0.clone()).unwrap().remaining().is_clean());
    assert_eq!(sample::lacking(&original, &sample::contents(&victim.0)), [""; 0]);
}
