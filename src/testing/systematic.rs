//! A driver's bug makes one field wrong in every file. Such an image always gets its findings.

use std::collections::BTreeMap;

use rayon::prelude::*;

use super::damage::{self, FieldSite};
use super::sample::{self, Contents, Disk, make, noise, put};
use super::{effort, first_seed, for_each_format, for_variants};
use crate::check::{self, RepairOptions};
use crate::device::Device;
use crate::error::ErrorKind;
use crate::format::{FileType, Format, NewImageRequest, SeededRng, Shown};
use crate::inspect::Inspector;
use crate::volume::{NewNode, Volume};

/// Takes the right value and the block size.
type Mistake = fn(u64, u64) -> u64;

const MISTAKES: [(&str, Mistake); 8] = [
    ("0", |_, _| 0),
    ("all ones", |_, _| u64::MAX),
    ("all ones but the last", |_, _| u64::MAX - 1),
    ("one more", |old, _| old.wrapping_add(1)),
    ("one less", |old, _| old.wrapping_sub(1)),
    ("a block more", |old, block| old.wrapping_add(block)),
    ("a block less", |old, block| old.wrapping_sub(block)),
    ("in bytes", |old, block| old.wrapping_mul(block)),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum CheckResult {
    Damaged,
    /// A repair needs `--force`.
    Noted,
    OtherLayout,
    /// The findings come only once the variant is named.
    Refused,
    /// The bytes are also those of a sound image in another variant.
    Clean,
    /// It gets its findings, but a reader gets a file with wrong bytes and no error. If every entry
    /// names the next inode, for example, all but the last lead to a file that is sound.
    WrongBytes,
}

/// Three directories and from three to six files. Some seeds give only small files, and some only
/// large ones.
fn image(format: Format, seed: u64) -> Disk {
    let request = NewImageRequest {
        inodes: (format.name() == "cs518").then_some(28),
        size: (format.name() == "xv6").then_some(1000 << 10),
        ..NewImageRequest::default()
    };
    let (disk, mut rng) = (sample::empty(format, request), SeededRng::new(seed));
    let built = sample::open_as(disk.clone(), Some(format)).transact(|volume| {
        let block = volume.geometry().payload() as u32;
        let (fewest, spread) = [(13, 8), (0, 3), (0, 20)][seed as usize % 3];
        for directory in ["/a", "/b", "/c"] {
            make(volume, directory, NewNode::Directory)?;
        }
        for number in 0..3 + rng.below(4) {
            let len = (fewest * block + rng.below(spread * block))
                .min(volume.limits().max_file as u32 / 2);
            let path = format!("/{}/f{number}.txt", ["a", "b", "c"][number as usize % 3]);
            put(volume, &path, &noise(seed + u64::from(number), len as usize))?;
        }
        Ok(())
    });
    built.map(|()| disk).unwrap()
}

/// For each field, its site in every file, and then in every directory. A field that a node has
/// several times, such as a link, gives one list for the first and one for the last.
fn fields(disk: &Disk) -> Vec<Vec<FieldSite>> {
    let contents = sample::contents(disk);
    let mut sites = BTreeMap::<_, BTreeMap<Vec<u8>, Vec<FieldSite>>>::new();
    for site in damage::sites(disk) {
        let Some((kind, _)) = contents.get(&site.paths[0]) else { continue };
        let key = (*kind == FileType::Directory, site.field.name, site.field.offset);
        sites.entry(key).or_default().entry(site.paths[0].clone()).or_default().push(site);
    }
    let mut lists = Vec::new();
    for nodes in sites.values() {
        lists.push(nodes.values().map(|sites| sites[0].clone()).collect());
        if nodes.values().any(|sites| sites.len() > 1) {
            lists.push(nodes.values().map(|sites| sites[sites.len() - 1].clone()).collect());
        }
    }
    lists
}

fn inflict(disk: &Disk, site: &FieldSite, mistake: Mistake, block: u64) {
    let (field, mut bytes) = (site.field, site.read(disk));
    if field.shown == Shown::Text {
        let byte = mistake(field.bytes(&bytes)[0].into(), block) as u8;
        field.set_text(&mut bytes, &vec![byte; field.len]);
    } else {
        let value = mistake(field.get(&bytes), block);
        field.set(&mut bytes, value);
    }
    disk.write_at(site.offset(), field.bytes(&bytes)).unwrap();
}

/// A size that still fits its blocks cannot be seen, so only the bytes in both versions count.
fn gives_wrong_bytes(image: &Inspector, right: &Contents) -> bool {
    let flagged = &image.volume.read_rules.as_ref().unwrap().flagged;
    sample::contents_of(image).iter().any(|(path, (_, bytes))| {
        let address = image.survey[image.node(path).unwrap()].record.address;
        let differs =
            |(_, right): &(_, Vec<u8>)| right.iter().zip(bytes).any(|(one, other)| one != other);
        right.get(path).is_some_and(differs) && !flagged.contains_key(&address)
    })
}

/// None if the image has no error in its true variant.
fn judge(disk: &Disk, sound: &Disk, truth: Format, what: &str) -> Option<CheckResult> {
    let named = Volume::open(disk.clone(), Some(truth)).unwrap();
    if check::survey_as_known(&named).unwrap().errors() == 0 {
        return None;
    }
    let image = match sample::inspect(disk) {
        Ok(image) => image,
        Err(error) => {
            let is_choice = matches!(error.kind(), ErrorKind::Ambiguous | ErrorKind::Unsupported);
            assert!(truth.name() == "cs1550" && is_choice, "{what}: {error}");
            println!("refused: {what}: {error}");
            return Some(CheckResult::Refused);
        }
    };
    let report = image.report();
    if report.is_clean() {
        println!("clean: {what}: as {}", image.volume.exact_format());
        // With a size of 0, a short file's blocks can pass for an edition's spare ones.
        let (found, right) = (sample::contents_of(&image), sample::contents(sound));
        let is_emptied = |path| what.contains(": size of") && found[path].1.is_empty();
        assert!(found.keys().eq(right.keys()), "{what}");
        assert!(right.iter().all(|(path, own)| found[path] == *own || is_emptied(path)), "{what}");
        return Some(CheckResult::Clean);
    }
    assert!(image.list("/").is_ok(), "{what}");
    if gives_wrong_bytes(&image, &sample::contents(sound)) {
        println!("wrong bytes: {what}");
        return Some(CheckResult::WrongBytes);
    } else if !report.needs_force() {
        return Some(CheckResult::Damaged);
    }
    let copy = disk.snapshot();
    sample::repair(copy.clone()).unwrap();
    assert!(copy.same_as(disk), "{what}");
    let forced = RepairOptions { forced: Some(truth), force: true, ..RepairOptions::default() };
    let repair = sample::repair_with(copy, forced).unwrap();
    assert!(repair.remaining().is_clean(), "{what}: {:?}", repair.obstacle());
    let Some(reason) = report.other_layout() else { return Some(CheckResult::Noted) };
    assert_eq!(truth.name(), "xv6", "{what}");
    println!("other layout: {what}: {reason}");
    Some(CheckResult::OtherLayout)
}

fn one_field_wrong_in_every_file(format: Format) {
    let measure = |seed: u64| {
        let sound = image(format, seed);
        let volume = sample::open_as(sound.clone(), Some(format));
        let mut outcomes = Vec::new();
        for sites in fields(&sound) {
            for (name, mistake) in MISTAKES {
                let disk = sound.snapshot();
                let block = volume.geometry().block_size.into();
                sites.iter().for_each(|site| inflict(&disk, site, mistake, block));
                let path = crate::text::escape(&sites[0].paths[0]);
                let what = format!(
                    "{format}, seed {seed}: {} of all like {path} is {name}",
                    sites[0].field.name
                );
                outcomes.extend(judge(&disk, &sound, volume.exact_format(), &what));
            }
        }
        outcomes
    };
    let seeds = (first_seed()..first_seed() + 3 * effort()).into_par_iter();
    let outcomes: Vec<CheckResult> = seeds.flat_map_iter(measure).collect();
    let percent = |wanted| {
        100.0 * outcomes.iter().filter(|outcome| **outcome == wanted).count() as f64
            / outcomes.len() as f64
    };
    let rates = [
        CheckResult::Noted,
        CheckResult::OtherLayout,
        CheckResult::Refused,
        CheckResult::Clean,
        CheckResult::WrongBytes,
    ]
    .map(percent);
    println!(
        "rates: | {format} | {} | {} |",
        outcomes.len(),
        rates.map(|rate| format!("{rate:.1}")).join(" | ")
    );
    let [_, other_layout, refused, clean, wrong_bytes] = rates;
    assert!(
        outcomes.len() > 100
            && other_layout < 1.0
            && refused < 2.0
            && clean < 6.0
            && wrong_bytes < 3.0
    );
}

for_each_format!(one_field_wrong_in_every_file);
for_variants!(in_a_variant, one_field_wrong_in_every_file: sfs_old "sfs:old" cs1550_c "cs1550:c" xv6_lab "xv6:lab" xv6_x86 "xv6:x86" xv6_no_log "xv6:no-log");
