//! Random trees in random xv6 layouts: detection gives the right files, or refuses.

mod one_search;
mod plan;
mod writer;

use std::collections::BTreeMap;

use plan::{Part, Plan, pick};
use rayon::prelude::*;
use writer::Written;

use super::sample::{self, Disk, noise};
use super::{effort, first_seed};
use crate::device::Device;
use crate::format::{FileType, SeededRng};
use crate::volume::Volume;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum ReadResult {
    Read,
    /// It was not opened, or is said to have another layout.
    Refused,
    /// A file that no fault touched was missing or wrong, before or after a repair.
    Misread,
}

fn disk_of(image: &Written) -> Disk {
    let disk = Disk::default();
    disk.write_at(0, &image.bytes).unwrap();
    disk
}

fn bytes_of(disk: &Disk) -> Vec<u8> {
    let mut bytes = vec![0; disk.len().unwrap() as usize];
    disk.read_exactly(0, &mut bytes).map(|()| bytes).unwrap()
}

/// Makes one thing wrong. Returns what, and takes the files that it may harm out of the image's list.
fn add_fault(image: &mut Written, rng: &mut SeededRng) -> String {
    let paths: Vec<String> = image
        .files
        .iter()
        .filter(|(_, file)| !file.content.is_empty())
        .map(|(path, _)| path.clone())
        .collect();
    let path = &paths[rng.below(paths.len() as u32) as usize];
    let file = image.files.remove(path).unwrap();
    let (plan, inode) = (image.plan.clone(), image.inode_at(file.inode));
    let data = image.part(Part::Data);
    let block = data.start + rng.below(data.len() as u32) as usize;
    let pointer = pick(rng, &file.pointers_at[..file.pointers_at.len().min(plan.depths.len() + 3)]);
    let (what, at, len, value) = match rng.below(9) {
        0 => ("a pointer", pointer, 4, pick(rng, &[0, 3, 9_999_999])),
        1 => (
            "a size",
            inode + plan.size_at,
            4,
            pick(rng, &[0, 1, file.content.len() + plan.block, 1 << 30]),
        ),
        2 => ("a link count", inode + plan.links_at, 2, pick(rng, &[0, 2])),
        3 => ("a type", inode + plan.type_at, 2, pick(rng, &[0, 9])),
        4 => ("an entry", file.entry_at, 2, pick(rng, &[0, 150])),
        5 => (
            "a later pointer",
            inode + plan.pointers_at + 4 * (plan.depths.len() - 1),
            4,
            70_000_000,
        ),
        6 => {
            let field = rng.below(plan.superblock.len() as u32) as usize;
            (plan.superblock[field], plan.block + 4 * field, 4, pick(rng, &[0, 7, 99_999]))
        }
        7 => {
            image.flip_mark(block);
            return format!("the mark of block {block}");
        }
        _ => {
            let at = image.get(pointer, 4) * plan.block;
            image.bytes[at..at + plan.block].fill(0);
            return format!("a zeroed block of {path}");
        }
    };
    image.set(at, len, value);
    format!("{what} of {path}, at {at}, is {value}")
}

/// Whether the files that a reader gets are right, and whether it gets them all.
fn compare(image: &Written, disk: &Disk) -> (bool, bool) {
    let contents = sample::contents(disk);
    let found = || {
        image.files.iter().map(|(path, file)| {
            contents.get(path.as_bytes()).map(|(_, bytes)| *bytes == file.content)
        })
    };
    (found().all(|is_right| is_right != Some(false)), found().all(|is_right| is_right.is_some()))
}

fn judge(image: &Written, has_fault: bool) -> ReadResult {
    let disk = disk_of(image);
    let Ok(inspector) = sample::inspect(&disk) else { return ReadResult::Refused };
    let (is_right, is_all) = compare(image, &disk);
    if !is_right {
        return ReadResult::Misread;
    } else if inspector.has_other_layout() || inspector.info().read_only_reason().is_some() {
        return ReadResult::Refused;
    }
    let is_clean = inspector.survey.to_report().findings().is_empty();
    sample::repair(disk.clone()).unwrap();
    let swap = image.swap_bytes();
    let keeps_swap = bytes_of(&disk)[swap.clone()] == image.bytes[swap];
    let is_read =
        is_all && (is_clean || has_fault) && compare(image, &disk) == (true, true) && keeps_swap;
    if is_read { ReadResult::Read } else { ReadResult::Misread }
}

fn seeds() -> std::ops::Range<u64> {
    let first = first_seed();
    first..first + 300 * effort()
}

/// Fails if any is misread, or more than so many in a hundred are refused.
fn measure(
    title: &str,
    most_refused: u64,
    case: impl Fn(&mut SeededRng) -> (Written, Option<String>) + Sync,
) {
    let run = |seed: u64| {
        let (image, fault) = case(&mut SeededRng::new(seed));
        let outcome = judge(&image, fault.is_some());
        if outcome != ReadResult::Read {
            println!("{outcome:?}: {title}, seed {seed}: {fault:?}: {:?}", image.plan);
            sample::keep_for_study(
                &disk_of(&image),
                &format!("{}-{seed}", title.replace(' ', "-")),
            );
        }
        outcome
    };
    let mut tally = BTreeMap::from(
        [ReadResult::Read, ReadResult::Refused, ReadResult::Misread].map(|outcome| (outcome, 0)),
    );
    seeds()
        .into_par_iter()
        .map(run)
        .collect::<Vec<_>>()
        .iter()
        .for_each(|outcome| *tally.get_mut(outcome).unwrap() += 1);
    println!("rates: {title}: {tally:?}");
    assert!(
        tally[&ReadResult::Misread] == 0
            && 100 * tally[&ReadResult::Refused] <= most_refused * seeds().count() as u64
    );
}

#[test]
fn a_sound_image_is_read_in_any_layout() {
    measure("sound", 1, |rng| (Written::new(Plan::changed(rng), rng), None));
}

#[test]
fn a_fault_seldom_hides_the_layout_and_never_leads_to_a_wrong_one() {
    measure("with a fault", 10, |rng| {
        let mut image = Written::new(Plan::changed(rng), rng);
        let fault = add_fault(&mut image, rng);
        (image, Some(fault))
    });
}

#[test]
fn a_damaged_stock_image_is_no_new_layout() {
    measure("stock with a fault", 1, |rng| {
        let mut image = Written::new(Plan::stock(rng), rng);
        let fault = add_fault(&mut image, rng);
        let format =
            Volume::open(disk_of(&image), None).map(|volume| volume.exact_format().to_string());
        assert!(format.as_ref().is_ok_and(|name| !name.contains(',')), "{fault}: {format:?}");
        (image, Some(fault))
    });
}

#[test]
fn the_kernel_reads_what_we_write_and_finds_its_own_fields_kept() {
    seeds().into_par_iter().filter(|seed| seed % 3 == 0).for_each(|seed| {
        let rng = &mut SeededRng::new(seed);
        let mut image = Written::new(Plan::changed(rng), rng);
        let (disk, swapped) = (disk_of(&image), image.bytes[image.swap_bytes()].to_vec());
        let Ok(mut volume) = Volume::open(disk.clone(), None) else { return };
        let named = Volume::open(disk.clone(), Some(volume.exact_format())).unwrap();
        assert_eq!(
            (named.exact_format(), &named.geometry().blocks),
            (volume.exact_format(), &volume.geometry().blocks),
            "{seed}"
        );
        let room = (volume.usage().unwrap().free_blocks - 8) * image.plan.block as u64;
        let content = noise(
            seed,
            volume.limits().max_file.min(200 * image.plan.block as u64).min(room) as usize,
        );
        volume.transact(|volume| sample::put(volume, "/new", &content)).unwrap();
        assert_eq!(
            sample::contents(&disk)[&b"/new"[..]],
            (FileType::File, content.clone()),
            "{seed}"
        );
        image.bytes = bytes_of(&disk);
        let (entry, read) = image.read("new");
        assert!(read == content && image.bytes[image.swap_bytes()] == swapped, "{seed}");
        assert!(entry[2..image.plan.name_at].iter().all(|flag| *flag == 1), "{seed}");
        for (rank, offset) in image.plan.attributes_at.iter().enumerate() {
            let shared = Some(Written::attribute(rank, 1))
                .filter(|value| *value == Written::attribute(rank, 2));
            assert_eq!(
                image.get(image.inode_at(entry[0].into()) + offset, 4),
                shared.unwrap_or(0),
                "{seed}"
            );
        }
    });
}
