//! How often one wrong field is named as the cause, and put back.

use std::collections::BTreeMap;
use std::path::Path;

use super::damage::{self, FieldSite};
use super::sample::{self, Contents, Disk, make, noise, put};
use super::{effort, first_seed, for_each_format};
use crate::check::{self, Cause, Report};
use crate::device::Device;
use crate::format::{Block, Format, NewImageRequest, SeededRng, Shown};
use crate::volume::{NewNode, Volume};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Arrangement {
    InOrder,
    /// With no free block, in the formats where files can take them all.
    Full,
    /// The files grew by turns, among others that were then removed.
    Fragmented,
    Scattered,
}

const ARRANGEMENTS: [Arrangement; 4] =
    [Arrangement::InOrder, Arrangement::Full, Arrangement::Fragmented, Arrangement::Scattered];

/// Noise, or words from a small vocabulary of the file's own.
fn content(rng: &mut SeededRng, len: usize) -> Vec<u8> {
    let seed = rng.below(u32::MAX).into();
    if rng.below(2) == 0 {
        return noise(seed, len);
    }
    let letters: Vec<u8> = noise(seed, 600).into_iter().map(|byte| b'a' + byte % 26).collect();
    let words =
        std::iter::repeat_with(|| [&letters[6 * rng.below(100) as usize..][..6], b" "].concat());
    words.flatten().take(len).collect()
}

fn image(format: Format, arrangement: Arrangement, rng: &mut SeededRng) -> Disk {
    let disk = sample::empty(
        format,
        NewImageRequest {
            inodes: (format.name() == "cs518").then_some(28),
            size: (format.name() == "xv6").then_some(480 << 10),
            ..NewImageRequest::default()
        },
    );
    let mut volume = sample::open(disk.clone());
    if arrangement == Arrangement::Scattered {
        volume.scatter(rng.below(1000).into()).unwrap();
    }
    let block = volume.geometry().payload() as u32;
    let mut files = Vec::new();
    let mut apply =
        |work: &dyn Fn(&mut Volume) -> crate::Result<()>| volume.transact(work).unwrap();
    for directory in ["/a", "/b", "/c", "/empty"] {
        apply(&|volume| make(volume, directory, NewNode::Directory));
        if directory == "/empty" {
            continue;
        }
        for number in 0..4 {
            let len = [
                rng.below(block),
                block * rng.below(4),
                rng.below(6 * block),
                rng.below(20 * block),
            ][number];
            // One file goes beyond the direct pointers of any format that has others.
            let len = if (directory, number) == ("/c", 3) && block < 4096 {
                160 * block + 99
            } else {
                len
            };
            files.push((format!("{directory}/f{number}"), content(rng, len as usize)));
            let (path, bytes) = &files[files.len() - 1];
            apply(&|volume| {
                put(volume, path, if arrangement == Arrangement::Fragmented { &[] } else { bytes })
            });
        }
    }
    if arrangement == Arrangement::Fragmented {
        for turn in 0..161 {
            if turn < 4 {
                let rubbish = content(rng, 2 * block as usize);
                apply(&|volume| put(volume, &format!("/a/gone{turn}"), &rubbish));
            }
            for (path, piece) in files
                .iter()
                .filter_map(|(path, bytes)| Some((path, bytes.chunks(block as usize).nth(turn)?)))
            {
                apply(&|volume| {
                    volume
                        .resolve(path.as_bytes())
                        .and_then(|file| volume.write(file, turn as u64 * u64::from(block), piece))
                });
            }
        }
        for turn in 0..4 {
            apply(&|volume| {
                volume.resolve(b"/a").and_then(|directory| {
                    volume.unlink(directory, format!("gone{turn}").as_bytes())
                })
            });
        }
    }
    if arrangement == Arrangement::Full {
        apply(&|volume| {
            make(volume, "/c/fill", NewNode::File(0))?;
            let (file, free) = (volume.resolve(b"/c/fill")?, volume.usage()?.free_blocks);
            let blocks = free + u64::from(volume.data_blocks(file)?.len());
            let pointers = volume
                .codec
                .pointers()
                .map_or(0, |pointers| pointers.pointer_blocks_for(blocks as u32));
            let size = (blocks - pointers as u64) * u64::from(block) - 1;
            if size <= volume.limits().max_file { volume.truncate(file, size) } else { Ok(()) }
        });
    }
    disk
}

pub(super) fn kind_of(site: &FieldSite) -> &'static str {
    match site.field.name {
        name if site.field.shown == Shown::Text && name != "extension" => "name",
        "size" | "size and flags" => "size",
        "marks" => "mark",
        "inode" => "entry's inode",
        "count" | "entry count" | "link count" | "pointers in use" | "block count" => "count",
        name if ["first", "next", "link (", "directory block"]
            .iter()
            .any(|start| name.starts_with(start))
            || name.ends_with("pointer") =>
        {
            "pointer"
        }
        _ => "other",
    }
}

/// Stores another file's block, a neighbour, 0, a free block or a byte offset.
fn misdirect(
    disk: &Disk,
    volume: &Volume,
    owned: &[u32],
    site: &FieldSite,
    rng: &mut SeededRng,
) -> String {
    let geometry = volume.geometry();
    let old = site.field.read(&volume.store, site.base).unwrap();
    let in_use = owned[rng.below(owned.len() as u32) as usize];
    let free = volume.codec.marks(&volume.store).unwrap().free;
    let free = free.runs().flatten().take(200).nth(rng.below(free.count().min(200)) as usize);
    let (what, value) = match (rng.below(5), free) {
        (0, _) => ("a neighbour", old.wrapping_add([1, u64::MAX][rng.below(2) as usize])),
        (1, _) => ("0", 0),
        (2, Some(free)) => ("a free block", free.into()),
        (3, _) => ("a byte offset", geometry.offset(geometry.block(old).unwrap_or(Block(in_use)))),
        _ => ("a block in use", in_use.into()),
    };
    let mut bytes = vec![0; site.field.offset + site.field.len];
    site.field.set(&mut bytes, value);
    disk.write_at(site.offset(), site.field.bytes(&bytes)).unwrap();
    format!(
        "{} of {} := {value} from {old}, {what}",
        site.field.name,
        crate::text::escape(&site.paths[0])
    )
}

fn diagnose(disk: &Disk) -> Option<Report> {
    let volume = Volume::open(disk.clone(), None).ok()?;
    Some(check::diagnose(&volume, &check::survey(&volume).unwrap()).unwrap())
}

struct SoundImage {
    sound: Disk,
    volume: Volume,
    sites: Vec<FieldSite>,
    owned: Vec<u32>,
    contents: Contents,
}

impl SoundImage {
    fn new(format: Format, arrangement: Arrangement, rng: &mut SeededRng) -> Self {
        let sound = image(format, arrangement, rng);
        let volume = sample::open(sound.clone());
        // The filler's blocks would be nearly all of them.
        let survey = check::survey(&volume).unwrap();
        let owned = survey
            .nodes
            .iter()
            .flat_map(|seen| seen.block_map.data.blocks().take(20))
            .map(|block| block.0)
            .collect();
        Self {
            sites: damage::sites(&sound),
            contents: sample::contents(&sound),
            sound,
            volume,
            owned,
        }
    }

    /// Changes one field of a kind. Returns it, with a description.
    fn spoil(
        &self,
        disk: &Disk,
        kind: &str,
        rng: &mut SeededRng,
    ) -> Option<(u64, Vec<Vec<u8>>, String)> {
        let sites: Vec<FieldSite> =
            self.sites.iter().filter(|site| kind_of(site) == kind).cloned().collect();
        let site = sites.get(rng.below(sites.len() as u32) as usize)?;
        let (site, what) = match kind {
            "pointer" => (site, misdirect(disk, &self.volume, &self.owned, site, rng)),
            _ => damage::inflict(disk, &sites, rng),
        };
        Some((site.offset(), site.paths.clone(), what))
    }

    /// The paths of whatever has the block that the pointer at `offset` now names.
    fn victims(&self, disk: &Disk, offset: u64) -> Vec<Vec<u8>> {
        let site = self.sites.iter().find(|site| site.offset() == offset).unwrap();
        let store = crate::device::Store::new(disk.clone()).unwrap();
        let block = Block(site.field.read(&store, site.base).unwrap() as u32);
        let survey = check::survey(&self.volume).unwrap();
        survey.owners(block).into_iter().map(|(node, _)| survey.path(node)).collect()
    }

    /// The files, other than those at or below `own`, that the repaired `disk` no longer has whole.
    fn others_harmed(&self, disk: &Disk, own: &[Vec<u8>]) -> Vec<String> {
        let mut lacked = sample::lacking(&self.contents, &sample::contents(disk));
        lacked.retain(|path| !own.iter().any(|own| path.as_bytes().starts_with(own)));
        lacked
    }

    fn is_restored(&self, disk: &Disk) -> bool {
        sample::repair(disk.clone()).is_ok()
            && (disk.same_as(&self.sound) || sample::contents(disk) == self.contents)
    }
}

/// Of the changes that give an error: all, those named first, those put back, and those for which
/// a wrong cause harmed another file.
#[derive(Clone, Copy, Default)]
struct CauseTally {
    cases: u64,
    named: u64,
    restored: u64,
    misled: u64,
}

fn rounds() -> std::ops::Range<u64> {
    first_seed()..first_seed() + effort()
}

fn measure(format: Format, kind: &str, arrangement: Arrangement, cases: u64) -> CauseTally {
    let mut tally = CauseTally::default();
    for round in rounds() {
        let mut rng = SeededRng::new(100 * round + arrangement as u64);
        let subject = SoundImage::new(format, arrangement, &mut rng);
        for _ in 0..cases {
            let disk = subject.sound.snapshot();
            let Some((offset, paths, what)) = subject.spoil(&disk, kind, &mut rng) else { break };
            let report = diagnose(&disk);
            if report.as_ref().is_some_and(Report::is_clean) {
                continue;
            }
            let causes = report.as_ref().map_or(&[][..], Report::causes);
            let is_named = causes.first().is_some_and(|cause| cause.offset() == offset);
            let damaged = disk.snapshot();
            let is_restored = subject.is_restored(&disk);
            let is_sure = causes.iter().any(|cause| cause.is_applied() && cause.offset() != offset);
            // The likeliest cause can be the wrong one, and then costs another file its bytes or
            // its path. Such a cause must not be called certain, and the repair must name that file.
            let harmed = if is_sure && !is_restored && kind != "name" {
                subject.others_harmed(&disk, &paths)
            } else {
                Vec::new()
            };
            if !harmed.is_empty() {
                let repair = sample::repair(damaged).unwrap();
                let is_named = |path: &String| {
                    repair.doubtful().iter().any(|own| Path::new(path).starts_with(own))
                };
                assert!(
                    harmed.iter().all(is_named) && !causes.iter().any(Cause::is_certain),
                    "{what} cost {harmed:?}: {repair:?}"
                );
            }
            if !(is_named && is_restored) {
                let causes: Vec<String> = causes.iter().map(ToString::to_string).collect();
                println!(
                    "miss: {format} {kind} {arrangement:?}, named {is_named}, restored {is_restored}, misled {is_sure}: {what}: {causes:?}"
                );
            }
            tally = CauseTally {
                cases: tally.cases + 1,
                named: tally.named + u64::from(is_named),
                restored: tally.restored + u64::from(is_restored),
                misled: tally.misled + u64::from(!harmed.is_empty()),
            };
        }
    }
    tally
}

fn measure_all(format: Format, kind: &str, cases: u64) -> CauseTally {
    let tallies = ARRANGEMENTS.map(|arrangement| measure(format, kind, arrangement, cases));
    let sum = |of: fn(&CauseTally) -> u64| tallies.iter().map(of).sum();
    let all = CauseTally {
        cases: sum(|tally| tally.cases),
        named: sum(|tally| tally.named),
        restored: sum(|tally| tally.restored),
        misled: sum(|tally| tally.misled),
    };
    // The search for large images does not try the rivals of its choice.
    let one_in = if check::IS_TAKEN_AS_LARGE.get() { 80 } else { 500 };
    assert!(
        all.misled <= all.cases.div_ceil(one_in),
        "{kind}: {} of {} misled",
        all.misled,
        all.cases
    );
    let cell = |tally: &CauseTally| match tally.cases {
        0 => "-".into(),
        cases => format!("{} / {}", 100 * tally.named / cases, 100 * tally.restored / cases),
    };
    println!(
        "rates: | {format} | {kind}{} | {} | {} | {} | {} |",
        if check::IS_TAKEN_AS_LARGE.get() { ", as if large" } else { "" },
        tallies.each_ref().map(cell).join(" | "),
        cell(&all),
        all.cases,
        all.misled
    );
    all
}

/// The floors are percentages.
fn pointers_are_named_and_put_back(format: Format, least_named: u64, least_restored: u64) {
    let CauseTally { cases, named, restored, .. } = measure_all(format, "pointer", 60);
    assert!(
        cases > 100
            && 100 * named >= least_named * cases
            && 100 * restored >= least_restored * cases,
        "{named} named and {restored} put back, of {cases}"
    );
}

fn one_wrong_pointer_is_named_and_put_back(format: Format) {
    pointers_are_named_and_put_back(format, 95, 95);
}

for_each_format!(one_wrong_pointer_is_named_and_put_back);

/// It cannot rule a rival out by trying it, so more cases end in a tie, which repair leaves alone.
fn the_search_for_large_images_puts_back_a_wrong_pointer(format: Format) {
    check::IS_TAKEN_AS_LARGE.set(true);
    pointers_are_named_and_put_back(format, 92, 83);
}

for_each_format!(the_search_for_large_images_puts_back_a_wrong_pointer);

/// A size seldom has one right value that the rest implies, so less is asked here.
fn other_wrong_fields_are_mostly_named(format: Format) {
    let floors = BTreeMap::from([
        ("size", 60),
        ("count", 60),
        ("mark", 60),
        ("entry's inode", 60),
        ("other", 40),
    ]);
    for (kind, floor) in floors {
        let CauseTally { cases, named, .. } = measure_all(format, kind, 10);
        assert!(100 * named >= floor * cases, "{kind}: {named} of {cases}");
    }
    // Nothing implies a name, so this only prints its rate.
    measure_all(format, "name", 10);
}

for_each_format!(other_wrong_fields_are_mostly_named);

fn independent_faults_each_get_their_cause(format: Format) {
    let (mut cases, mut found) = (0, 0);
    for (round, arrangement) in
        rounds().flat_map(|round| ARRANGEMENTS.map(|arrangement| (round, arrangement)))
    {
        let mut rng = SeededRng::new(7 + 100 * round + arrangement as u64);
        let subject = SoundImage::new(format, arrangement, &mut rng);
        for case in 0..16 {
            let disk = subject.sound.snapshot();
            let mut faults: Vec<(u64, Vec<Vec<u8>>, String)> = Vec::new();
            let mut blamed = Vec::new();
            while faults.len() < 2 + case % 2 {
                // Each fault must give errors by itself, and only for paths that no other touches.
                let (alone, mut twin) =
                    (subject.sound.snapshot(), SeededRng::new(rng.below(u32::MAX).into()));
                let fault = subject.spoil(&alone, "pointer", &mut twin).unwrap();
                let Some(report) = diagnose(&alone).filter(|report| !report.is_clean()) else {
                    continue;
                };
                let mut paths: Vec<_> =
                    report.findings().iter().filter_map(|finding| finding.path.clone()).collect();
                paths.extend(fault.1.iter().map(|path| crate::text::absolute(path)));
                paths.extend(subject.victims(&alone, fault.0));
                if paths.iter().all(|path| !blamed.contains(path))
                    && faults.iter().all(|other| other.0 != fault.0)
                {
                    let site = subject.sites.iter().find(|site| site.offset() == fault.0).unwrap();
                    let mut bytes = vec![0; site.field.len];
                    alone.read_at(fault.0, &mut bytes).unwrap();
                    disk.write_at(fault.0, &bytes).unwrap();
                    blamed.extend(paths);
                    faults.push(fault);
                }
            }
            let report = diagnose(&disk).unwrap_or_default();
            let is_named =
                |fault: &(u64, _, _)| report.causes().iter().any(|cause| cause.offset() == fault.0);
            let is_right = faults.iter().all(is_named) && subject.is_restored(&disk);
            if !is_right {
                let causes: Vec<String> = report.causes().iter().map(ToString::to_string).collect();
                println!(
                    "miss: {format} several {arrangement:?}: {:?}: {causes:?}",
                    faults.iter().map(|fault| &fault.2).collect::<Vec<_>>()
                );
            }
            cases += 1;
            found += u64::from(is_right);
        }
    }
    println!("rates: | {format} | two or three pointers | {} | {cases} |", 100 * found / cases);
    assert!(100 * found >= 75 * cases, "{found} of {cases}");
}

for_each_format!(independent_faults_each_get_their_cause);
