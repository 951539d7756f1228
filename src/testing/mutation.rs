//! Seeded damage to the sample images.

use super::exercise::FuzzedImage;
use super::fixture::InspectedImage;
use super::sample::{self, Contents, lacking};
use super::{damage, effort, for_each_format, for_variants};
use crate::check::RepairOptions;
use crate::format::{Format, SeededRng};

fn exercise(subject: &FuzzedImage) -> bool {
    subject.detect();
    subject.check();
    subject.walk();
    subject.repair()
}

/// One wrong field is repaired, and costs no other file its path or its bytes. Rarely it makes the
/// image look like another layout. Then nothing is changed until the user names the format.
fn one_wrong_field_harms_only_its_own_node(format: Format) {
    let sound = sample::sample(format);
    let mut rng = SeededRng::new(11);
    let sites = damage::sites(&sound);
    let original = sample::contents(&sound);
    let (mut failures, mut refusals) = (Vec::new(), Vec::new());
    for _ in 0..400 * effort() {
        let disk = sound.snapshot();
        let (site, what) = damage::inflict(&disk, &sites, &mut rng);
        let is_touched = |path: &[u8]| {
            site.paths.iter().any(|touched| {
                path.strip_prefix(&touched[..])
                    .is_some_and(|rest| rest.is_empty() || rest[0] == b'/')
            })
        };
        let others: Contents =
            original.clone().into_iter().filter(|(path, _)| !is_touched(path)).collect();
        let mut options = RepairOptions::default();
        let mut withheld = Vec::new();
        if exercise(&FuzzedImage(disk.clone())) {
            withheld = lacking(&others, &sample::contents(&disk));
        } else {
            let repair = sample::repair(disk.clone()).unwrap();
            let reason = repair.found().other_layout().or(repair.obstacle.as_deref());
            // A device with an unknown type does not read as a plain file, so it is opaque.
            let is_opaque = site.field.name == "type" && site.paths[0] == b"/console";
            if !is_opaque && !reason.is_some_and(|reason| reason.contains("--type")) {
                failures.push(format!("{what}: not repaired: {reason:?}"));
                continue;
            }
            refusals.extend((!is_opaque).then(|| what.clone()));
            let forced = Some(sample::open(sound.clone()).exact_format());
            options = RepairOptions { forced, force: true, ..options };
        }
        let repair = sample::repair_with(disk.clone(), options).unwrap();
        assert!(repair.remaining().is_clean(), "{what}: {repair:?}");
        let lost = lacking(&others, &sample::contents(&disk));
        // A byte of marks covers several files, and two names of one inode may both be doubted.
        let withheld =
            if ["marks", "inode"].contains(&site.field.name) { Vec::new() } else { withheld };
        // Nothing can tell which of two equal names is the right one.
        if !(lost.is_empty() && withheld.is_empty()) && site.field.name != "name" {
            failures.push(format!("{what}: withheld {withheld:?}, lost {lost:?}"));
        }
    }
    assert!(refusals.len() as u64 <= 400 * effort() / 1000, "refused: {refusals:?}");
    failures.sort();
    failures.dedup();
    // Which of a directory's two names stays is a guess, and a long run meets a wrong one.
    let is_guess =
        |failure: &String| failure.starts_with("inode of") && failure.contains("withheld");
    assert!(
        failures.iter().all(is_guess) && failures.len() as u64 <= effort() / 10,
        "{}",
        failures.join("\n")
    );
}

for_each_format!(one_wrong_field_harms_only_its_own_node);
for_variants!(one_wrong_field_in_a_variant, one_wrong_field_harms_only_its_own_node: xv6_lab "xv6:lab" xv6_no_log "xv6:no-log");

#[test]
fn a_padded_symlink_keeps_its_block_against_a_stray_pointer() {
    let image = InspectedImage::new("xv6:lab");
    let block = image.node("/a/soft").block_map.data.first().unwrap();
    let inode = image.0.volume.codec.record_offset(image.node("/b/exact").record.address);
    let image = image.with(inode + 12, &block.0.to_le_bytes());
    let readable = sample::contents_of(&image.0);
    let is_readable = |path: &str| readable.contains_key(path.as_bytes());
    assert_eq!(["/a/soft", "/b/exact"].map(is_readable), [true, false]);
}

#[test]
fn the_parent_in_an_inode_shows_which_of_two_names_is_wrong() {
    let image = InspectedImage::new("fisopfs");
    let entry = image.0.survey[image.node("/a/one.txt").via.unwrap()].offset;
    let top = image.node("/top").record.address;
    let report = image.with(entry, &top.0.to_le_bytes()).0.report();
    assert_eq!(report.causes().iter().map(|cause| cause.offset()).collect::<Vec<_>>(), [entry]);
}

#[test]
fn an_empty_cs518_file_without_a_type_is_a_file_and_needs_no_force() {
    let image = InspectedImage::new("cs518");
    let inode = image.0.volume.codec.record_offset(image.node("/a/empty").record.address);
    let image = image.with(inode + 8, &[0; 4]);
    let report = image.0.report();
    assert!(!report.is_clean() && !report.needs_force() && !image.node("/a/empty").record.is_dir());
}

fn many_wrong_fields_are_survived(format: Format) {
    let sound = sample::sample(format);
    let mut rng = SeededRng::new(12);
    let sites = damage::sites(&sound);
    let cases = 250 * effort();
    let mut repaired = 0;
    for case in 0..cases {
        let disk = sound.snapshot();
        let changes: Vec<String> =
            (0..2 + case % 12).map(|_| damage::inflict(&disk, &sites, &mut rng).1).collect();
        println!("case {case}: {changes:?}");
        if exercise(&FuzzedImage(disk.clone())) {
            repaired += 1;
        } else {
            println!("not repaired: {:?}", sample::repair(disk).map(|repair| repair.obstacle));
        }
    }
    assert!(repaired * 10 >= cases * 9, "only {repaired} of {cases} were repaired");
}

for_each_format!(many_wrong_fields_are_survived);

#[test]
fn random_bytes_are_survived() {
    let repaired = (0..1500 * effort()).filter(|seed| {
        println!("seed {seed}");
        exercise(&FuzzedImage::from_input(&sample::noise(*seed, 9 + *seed as usize % 300)))
    });
    assert!(repaired.count() as u64 > 700 * effort());
}

#[test]
fn random_bytes_in_a_changed_layout_are_survived() {
    let repaired = (0..100 * effort()).filter(|seed| {
        println!("seed {seed}");
        exercise(&FuzzedImage::with_changed_layout(&sample::noise(*seed, 9 + *seed as usize % 100)))
    });
    assert!(repaired.count() as u64 > 30 * effort());
}

fn every_byte_is_explained(format: Format) {
    let image = sample::inspect(&sample::sample(format)).unwrap();
    let len = image.volume.store.len();
    for offset in
        (0..len).step_by((len as usize / 20_000) | 1).chain(0..9000).chain(len - 2000..len)
    {
        let said = image.explain(offset).unwrap().parts().join(", ");
        assert!(said.contains("value ") && !said.contains("outside"), "{offset:#x}: {said}");
    }
}

for_each_format!(every_byte_is_explained);
