//! Random trees in every edition of CS1550 and SFS. They are laid out here byte by byte, as a
//! student's driver would, so detection is not tested against our own encoders.

use std::collections::BTreeMap;

use super::effort;
use super::sample::{self, Contents, Disk, make, noise, put};
use crate::device::Device;
use crate::error::ErrorKind;
use crate::format::{FileType, Format, NewImageRequest, SeededRng};
use crate::inspect::Inspector;
use crate::volume::{NewNode, Volume};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum TestStorage {
    LinkFirst,
    LinkLast,
    UnusedFirst,
    Contiguous,
    TableInFront,
    TableAtEnd,
    Index,
    WideIndex,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum TestTracking {
    /// The first byte, the block of the first bit, and whether the high bit comes first.
    Bits(u64, u64, bool),
    Backwards,
    Bytes(u64),
    Counter(u64),
    None,
}

const STORAGES: [TestStorage; 8] = {
    use TestStorage::*;
    [LinkFirst, LinkLast, UnusedFirst, Contiguous, TableInFront, TableAtEnd, Index, WideIndex]
};

const TAIL: u64 = 10237 * 512;
const LAST: u64 = 10239 * 512;

const BOOKS: [TestTracking; 11] = [
    TestTracking::Bits(TAIL, 1, false),
    TestTracking::Bits(TAIL, 0, false),
    TestTracking::Bits(TAIL, 0, true),
    TestTracking::Bits(TAIL + 256, 0, false),
    TestTracking::Bits(LAST, 0, true),
    TestTracking::Backwards,
    TestTracking::Bytes(10220 * 512),
    TestTracking::Bytes(LAST),
    TestTracking::Counter(LAST),
    TestTracking::Counter(512),
    TestTracking::None,
];

fn pick<T: Copy>(rng: &mut SeededRng, choices: &[T]) -> T {
    choices[rng.below(choices.len() as u32) as usize]
}

fn content(rng: &mut SeededRng) -> Vec<u8> {
    let (small, large) = (1 + rng.below(500), 513 + rng.below(3000));
    let len = pick(rng, &[0, 1, 7, 16, 504, 512, 1008, small, small, small, large, large]) as usize;
    let seed = rng.below(u32::MAX).into();
    match rng.below(8) {
        0 => vec![0; len],
        1 => noise(seed, len).into_iter().map(|byte| byte - 1).collect(),
        // Mostly zeros and small numbers, as in a program.
        2 => noise(seed, len).into_iter().map(|byte| byte.saturating_sub(220)).collect(),
        _ => noise(seed, len)
            .into_iter()
            .map(|byte| b"etaoin shrdlu\n"[usize::from(byte) % 14])
            .collect(),
    }
}

/// Directories, each with its files.
type TestTree = Vec<Vec<Vec<u8>>>;

fn tree(rng: &mut SeededRng) -> TestTree {
    let most = pick(rng, &[2, 3, 5]);
    (0..=rng.below(3)).map(|_| (0..rng.below(most)).map(|_| content(rng)).collect()).collect()
}

fn listed(tree: &TestTree) -> Contents {
    let mut contents = Contents::new();
    for (number, files) in tree.iter().enumerate() {
        contents.insert(format!("/d{number}").into(), (FileType::Directory, Vec::new()));
        for (file, bytes) in files.iter().enumerate() {
            contents
                .insert(format!("/d{number}/f{file}.c").into(), (FileType::File, bytes.clone()));
        }
    }
    contents
}

#[derive(Debug)]
struct DriverChoices {
    storage: TestStorage,
    tracking: TestTracking,
    unit: u64,
    end: i64,
    /// It leaves whatever was in memory after a file's end.
    leaves_junk: bool,
    /// It leaves blocks out between those of one file.
    skips: bool,
}

impl DriverChoices {
    fn new(storage: TestStorage, rng: &mut SeededRng) -> Self {
        let has_own_books = matches!(
            storage,
            TestStorage::TableInFront | TestStorage::TableAtEnd | TestStorage::WideIndex
        );
        let tracking = if has_own_books { TestTracking::None } else { pick(rng, &BOOKS) };
        Self {
            storage,
            tracking,
            unit: if has_own_books { 1 } else { pick(rng, &[1, 1, 512]) },
            end: pick(rng, &[0, -1]),
            leaves_junk: rng.below(4) == 0,
            skips: rng.below(4) == 0
                && !matches!(tracking, TestTracking::Counter(_))
                && storage != TestStorage::WideIndex,
        }
    }
}

struct Driver<'a> {
    choices: &'a DriverChoices,
    disk: Disk,
    next: u64,
}

impl Driver<'_> {
    fn poke(&self, offset: u64, bytes: &[u8]) {
        self.disk.write_at(offset, bytes).unwrap();
    }

    fn set_bit(&self, offset: u64, bit: u64) {
        let mut byte = [0];
        self.disk.read_at(offset, &mut byte).unwrap();
        self.poke(offset, &[byte[0] | 1 << bit]);
    }

    fn take(&mut self) -> u64 {
        let block = self.next;
        self.next += 1;
        match self.choices.tracking {
            TestTracking::Bits(start, base, high_first) => {
                let bit = (block - base) % 8;
                self.set_bit(start + (block - base) / 8, if high_first { 7 - bit } else { bit });
            }
            TestTracking::Backwards => self.set_bit(LAST + 511 - block / 8, block % 8),
            TestTracking::Bytes(start) => self.poke(start + block, &[1]),
            TestTracking::Counter(at) => {
                self.poke(at, &(self.next * self.choices.unit).to_le_bytes())
            }
            TestTracking::None if self.choices.storage == TestStorage::WideIndex => {
                self.poke(0, &block.to_le_bytes())
            }
            TestTracking::None => {}
        }
        self.enter_in_table(block, None);
        block
    }

    fn enter_in_table(&self, block: u64, next: Option<u64>) {
        let (start, end) = match self.choices.storage {
            TestStorage::TableInFront => (512, -1),
            TestStorage::TableAtEnd => (LAST, -2),
            _ => return,
        };
        self.poke(start + 2 * block, &next.map_or(end, |next| next as i16).to_le_bytes());
    }

    /// Returns the block that the file's slot points at.
    fn write_file(&mut self, content: &[u8]) -> u64 {
        use TestStorage::*;
        let DriverChoices { storage, unit, end, leaves_junk, skips, .. } = *self.choices;
        let (start, payload) = match storage {
            LinkFirst | UnusedFirst => (8, 504),
            LinkLast => (0, 504),
            _ => (0, 512),
        };
        let head = matches!(storage, UnusedFirst | Index | WideIndex).then(|| self.take());
        let count = content.len().div_ceil(payload).max((storage != UnusedFirst).into());
        let mut blocks = Vec::new();
        for _ in 0..count {
            blocks.push(self.take());
            self.next += u64::from(skips && storage != Contiguous);
        }
        let link_to =
            |next: Option<&u64>| next.map_or(end as u64, |next| next * unit).to_le_bytes();
        for (position, block) in blocks.iter().enumerate() {
            if leaves_junk {
                let junk = noise(*block, payload)
                    .into_iter()
                    .map(|byte| if byte < 128 { 0 } else { byte });
                self.poke(block * 512 + start, &junk.collect::<Vec<_>>());
            }
            self.poke(
                block * 512 + start,
                content.chunks(payload).nth(position).unwrap_or_default(),
            );
            let next = blocks.get(position + 1);
            match (storage, head) {
                (LinkFirst | UnusedFirst, _) => self.poke(block * 512, &link_to(next)),
                (LinkLast, _) => self.poke(block * 512 + 504, &link_to(next)),
                (_, Some(index)) => {
                    self.poke(index * 512 + 8 * position as u64, &link_to(Some(block)))
                }
                _ => self.enter_in_table(*block, next.copied()),
            }
        }
        if let (UnusedFirst, Some(head)) = (storage, head) {
            self.poke(head * 512, &link_to(blocks.first()));
        }
        head.unwrap_or_else(|| blocks[0])
    }
}

fn cs1550_image(choices: &DriverChoices, tree: &TestTree) -> Disk {
    let has_block_1 = choices.storage == TestStorage::TableInFront
        || choices.tracking == TestTracking::Counter(512);
    let mut driver = Driver { choices, disk: Disk::default(), next: 1 + u64::from(has_block_1) };
    driver.disk.set_len(5 << 20).unwrap();
    if choices.storage == TestStorage::TableAtEnd {
        driver.poke(LAST, &[0xff; 512]);
        driver.enter_in_table(0, None);
    }
    let (root_count, count_len) =
        if choices.storage == TestStorage::WideIndex { (8, 8) } else { (0, 4) };
    driver.poke(root_count, &[tree.len() as u8]);
    for (number, files) in (0..).zip(tree) {
        let block = driver.take();
        let slot = root_count + count_len + 17 * number;
        driver.poke(slot, format!("d{number}").as_bytes());
        driver.poke(slot + 9, &(block * choices.unit).to_le_bytes());
        driver.poke(block * 512, &[files.len() as u8]);
        for (file, bytes) in (0..).zip(files) {
            let slot = block * 512 + count_len + 29 * file;
            let first = driver.write_file(bytes);
            driver.poke(slot, format!("f{file}\0\0\0\0\0\0\0c").as_bytes());
            driver.poke(
                slot + 13,
                &[bytes.len() as u64, first * choices.unit].map(u64::to_le_bytes).concat(),
            );
        }
    }
    driver.disk
}

fn inspect_as(disk: &Disk, format: Format) -> Inspector {
    Inspector::new(Volume::open(disk.clone(), Some(format)).unwrap(), Some(format)).unwrap()
}

/// Whether a tidy driver of a dialect, given the files that were `found`, writes the same bytes.
/// Then so does mkfs, and what mkfs writes has to open.
fn is_also_a_dialect(
    disk: &Disk,
    choices: &DriverChoices,
    tree: &TestTree,
    found: &Contents,
    format: Format,
) -> bool {
    let mut files =
        found.values().filter(|(kind, _)| *kind == FileType::File).map(|(_, bytes)| bytes.clone());
    let twin: TestTree = tree.iter().map(|own| files.by_ref().take(own.len()).collect()).collect();
    let skips = choices.skips && choices.storage != TestStorage::Contiguous;
    let tidy = |end| DriverChoices {
        storage: TestStorage::LinkFirst,
        leaves_junk: false,
        skips,
        end,
        ..*choices
    };
    format.variant().is_some_and(|variant| variant.len() == 1)
        && [0, -1].into_iter().any(|end| cs1550_image(&tidy(end), &twin).same_as(disk))
}

#[test]
fn detection_gives_the_right_files_of_any_cs1550_edition_or_refuses() {
    let cases = 250 * effort();
    let mut right = BTreeMap::<TestStorage, u64>::new();
    let (mut wrong, mut withheld) = (Vec::new(), 0);
    for (storage, case) in
        STORAGES.into_iter().flat_map(|storage| (0..cases).map(move |case| (storage, case)))
    {
        let mut rng = SeededRng::new(case * 8 + storage as u64);
        let choices = DriverChoices::new(storage, &mut rng);
        let tree = tree(&mut rng);
        let disk = cs1550_image(&choices, &tree);
        let sizes: Vec<usize> = tree.iter().flatten().map(Vec::len).collect();
        let what = format!("case {case}, {choices:?}, sizes {sizes:?}");
        let image = match sample::inspect(&disk) {
            Ok(image) => image,
            Err(error) => {
                println!("{what}: {error}");
                assert!(
                    matches!(error.kind(), ErrorKind::Ambiguous | ErrorKind::Unsupported),
                    "{what}"
                );
                continue;
            }
        };
        let format = image.info().exact_format();
        let found = sample::contents_of(&image);
        let repaired = disk.snapshot();
        if !image.report().findings().is_empty() {
            sample::repair(repaired.clone()).unwrap();
        }
        let gives_no_content = found.values().all(|(_, bytes)| bytes.is_empty());
        if image.report().needs_force() && gives_no_content && repaired.same_as(&disk) {
            println!("{what}: reported as damaged, and neither read nor changed");
            withheld += 1;
            continue;
        } else if found != listed(&tree)
            && is_also_a_dialect(&disk, &choices, &tree, &found, format)
        {
            println!("{what}: the very bytes of {format}");
            continue;
        } else if found != listed(&tree) || !repaired.same_as(&disk) || !image.report().is_clean() {
            wrong.push(format!(
                "{what}: as {format}, same {}, {:?}",
                found == listed(&tree),
                image.report().findings().first().map(|finding| finding.code())
            ));
            continue;
        }
        assert_eq!(inspect_as(&disk, format).info().exact_format(), format, "{what}");
        *right.entry(storage).or_default() += 1;
    }
    println!("read right, of {cases} each: {right:?}");
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    assert!(withheld <= 8 * cases / 5000, "{withheld} sound images were reported as damaged");
    assert!(STORAGES.iter().all(|storage| 10 * right[storage] >= 8 * cases), "{right:?}");
}

/// Every way of naming that the docs give.
const NAMED: [&str; 22] = [
    "sfs:new",
    "sfs:old",
    "fisopfs:early",
    "fisopfs:early-plain",
    "cs1550:a",
    "cs1550:b",
    "cs1550:c",
    "cs1550:d",
    "cs1550:e",
    "cs1550:f",
    "cs1550:link-first,bytes,end=0,no-record",
    "cs1550:link-last,blocks,end=-1,spares,bitmap=10237,high-first",
    "cs1550:unused-first,blocks,end=-1,counter=10239",
    "cs1550:contiguous,bytes,bitmap=10239,high-first,marks-root",
    "cs1550:contiguous,blocks,bitmap=10237+256,marks-root,marks-itself",
    "cs1550:contiguous,blocks,bytemap=1-4",
    "cs1550:table=1,blocks,end=-1",
    "cs1550:table=10239,blocks,end=-2",
    "cs1550:table=1-40,blocks,end=-1",
    "cs1550:index,blocks,bitmap=10237,backwards,base=1",
    "cs1550:index,bytes,counter=10239+504,in-blocks",
    "cs1550:index,wide,blocks,counter=0,last-given",
];

#[test]
fn each_named_variant_is_made_changed_and_read_back() {
    for (name, case) in
        NAMED.into_iter().flat_map(|name| (0..8 * effort()).map(move |case| (name, case)))
    {
        let format: Format = name.parse().unwrap();
        let disk = sample::empty(format, NewImageRequest::default());
        let mut volume = Volume::open(disk.clone(), Some(format)).unwrap();
        let mut rng = SeededRng::new(case);
        let mut wanted = listed(&tree(&mut rng));
        for (path, (kind, bytes)) in &mut wanted {
            let path = std::str::from_utf8(path).unwrap();
            let other = content(&mut rng);
            let written = volume.transact(|volume| match kind {
                FileType::Directory => make(volume, path, NewNode::Directory),
                _ => put(volume, path, &other),
            });
            written.unwrap();
            if *kind == FileType::File {
                let file = volume.resolve(path.as_bytes()).unwrap();
                let size = bytes.len() as u64;
                match volume.transact(|volume| {
                    volume.write(file, 0, bytes).and_then(|()| volume.truncate(file, size))
                }) {
                    Err(error)
                        if name.contains("contiguous") && error.kind() == ErrorKind::NoSpace =>
                    {
                        *bytes = other
                    }
                    changed => changed.unwrap(),
                }
            }
        }
        let image = inspect_as(&disk, format);
        assert_eq!(image.report().findings(), [], "{name}, case {case}");
        assert_eq!(image.info().exact_format(), format);
        assert!(sample::contents_of(&image) == wanted, "{name}, case {case}");
        if sample::inspect(&disk).is_ok() {
            assert!(sample::contents(&disk) == wanted, "{name}, case {case}, detected");
        }
    }
}

#[test]
fn any_words_that_name_a_variant_are_safe_on_any_image() {
    let words = "a d e g link-last unused-first contiguous index table=1 table=127+504 table=10112-10239 \
        wide bytes end=-2 spares no-record bitmap=1 bitmap=10239+504 bytemap=127 bytemap=10112-10112 \
        counter=0 counter=0+500 counter=10239+504 high-first backwards base=127 marks-itself last-given";
    let words: Vec<&str> = words.split_whitespace().collect();
    let sound = sample::sample("cs1550".parse().unwrap());
    let mut rng = SeededRng::new(5);
    let mut opened = 0;
    for _ in 0..300 * effort() {
        let chosen: Vec<&str> = (0..=rng.below(4)).map(|_| pick(&mut rng, &words)).collect();
        let Ok(format) = format!("cs1550:{}", chosen.join(",")).parse::<Format>() else { continue };
        println!("{format}");
        let fresh = sample::empty(format, NewImageRequest::default());
        Volume::open(fresh.clone(), Some(format)).unwrap().check_known().unwrap();
        // Words that leave the storage open leave it to detection, which may refuse.
        let other =
            Some(sound.snapshot()).filter(|disk| Volume::open(disk.clone(), Some(format)).is_ok());
        for disk in other.into_iter().chain([fresh]) {
            let image = inspect_as(&disk, format);
            sample::contents_of(&image);
            for offset in [0, 505, 600, LAST + 511] {
                image.explain(offset).unwrap();
            }
            let mut volume = Volume::open(disk, Some(format)).unwrap();
            let _ = volume.transact(|volume| {
                make(volume, "/new", NewNode::Directory)?;
                put(volume, "/new/f", &[1; 1008])
            });
            opened += 1;
        }
    }
    assert!(opened > 200);
}

/// A root of one-block files, then one that takes all but `free` of the other blocks.
fn sfs_image(is_old: bool, small_files: u16, free: u16) -> (Disk, Contents) {
    let disk = Disk::default();
    let (base, unused) = if is_old { (1, 0) } else { (0, 0xffff) };
    let mut table = vec![unused; 16384];
    let mut contents = Contents::new();
    let mut root = [b"**VUOS SFS IMG**".to_vec()].concat();
    for slot in 0..64 {
        let end = if slot == small_files { 16384 - free } else { slot + 1 };
        let (name, first, size) = if slot <= small_files {
            (format!("f{slot}"), slot + base, u32::from(end - slot) * 512)
        } else {
            (String::new(), unused, 0)
        };
        root.extend(
            [format!("{name:\0<58}").as_bytes(), &first.to_le_bytes(), &size.to_le_bytes()]
                .concat(),
        );
        if size > 0 {
            (slot..end).for_each(|block| table[usize::from(block)] = block + base + 1);
            table[usize::from(end) - 1] = 0xfffe;
            let mut bytes = noise(slot.into(), 512);
            disk.write_at(36880 + 512 * u64::from(slot), &bytes).unwrap();
            bytes.resize(size as usize, 0);
            contents.insert(format!("/{name}").into(), (FileType::File, bytes));
        }
    }
    root.extend(table.into_iter().flat_map(u16::to_le_bytes));
    disk.write_at(0, &root).unwrap();
    disk.set_len(36880 + (8 << 20)).unwrap();
    (disk, contents)
}

#[test]
fn the_sfs_revisions_are_told_apart_however_full_they_are() {
    for (is_old, variant) in [(true, "old"), (false, "new")] {
        for (small_files, free) in
            [(0, 16383), (0, 0), (3, 1), (3, 40), (63, 16320), (63, 2), (63, 0)]
        {
            let (disk, wanted) = sfs_image(is_old, small_files, free);
            let image = sample::inspect(&disk).unwrap();
            assert_eq!(
                image.info().exact_format().variant(),
                Some(variant),
                "{small_files}, {free}"
            );
            assert_eq!(image.report().findings(), []);
            assert!(sample::contents(&disk) == wanted);
        }
    }
}
