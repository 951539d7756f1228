//! Images in memory, and what a reader gets from them.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::check::{self, Repair, RepairOptions, Report};
use crate::device::{Device, Memory};
use crate::error::Result;
use crate::format::{
    Attributes, DeviceNumber, FileType, Format, NewImageRequest, Owner, SeededRng,
};
use crate::image::create_volume;
use crate::inspect::Inspector;
use crate::text::path_bytes;
use crate::volume::{IfTaken, NewNode, Volume};

pub(super) type Disk = Arc<Memory>;

/// Path to type and content. Entries that a reader is refused are left out.
pub(super) type Contents = BTreeMap<Vec<u8>, (FileType, Vec<u8>)>;

pub(super) fn empty(format: Format, request: NewImageRequest) -> Disk {
    let disk = Disk::default();
    let root = Attributes::new(format.limits().root_mode, Owner::default(), 1);
    create_volume(disk.clone(), format, &NewImageRequest { root, ..request }).unwrap();
    disk
}

pub(super) fn open(device: Arc<dyn Device>) -> Volume {
    let volume = Volume::open(device.clone(), None).unwrap();
    let format = volume.limits().undecided.map(|_| volume.exact_format());
    if format.is_some() { open_as(device, format) } else { with_fixed_time(volume) }
}

pub(super) fn open_as(device: Arc<dyn Device>, format: Option<Format>) -> Volume {
    with_fixed_time(Volume::open(device, format).unwrap())
}

fn with_fixed_time(mut volume: Volume) -> Volume {
    volume.fixed_time = Some(1_000_000);
    volume
}

/// Bytes that differ for each seed and are never zero.
pub(super) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = SeededRng::new(seed);
    (0..len).map(|_| 1 + rng.below(255) as u8).collect()
}

/// Paths that every format can hold, with sizes in half blocks.
const FILES: [(&str, usize); 8] = [
    ("/a/one.txt", 5),
    ("/a/two.txt", 7),
    ("/a/empty", 0),
    ("/a/tiny.c", 1),
    ("/b/exact", 4),
    ("/b/large.bin", 15),
    ("/b/same.bin", 5),
    ("/c/last", 3),
];

pub(super) fn put(volume: &mut Volume, path: &str, content: &[u8]) -> Result<()> {
    let (parent, name) = volume.resolve_parent(path.as_bytes())?;
    volume.put(parent, name, content)
}

pub(super) fn make(volume: &mut Volume, path: &str, new: NewNode) -> Result<()> {
    let (parent, name) = volume.resolve_parent(path.as_bytes())?;
    volume.create(parent, name, new, volume.default_attributes(new.kind())).map(drop)
}

pub(super) fn nests(format: Format) -> bool {
    format.limits().check_name(b"d", FileType::Directory, false).is_ok()
}

/// A small tree with a little of everything that the format can hold.
pub(super) fn sample(format: Format) -> Disk {
    let size = (format.name() == "xv6").then_some(1000 << 10);
    let disk = empty(
        format,
        NewImageRequest {
            inodes: (format.name() == "cs518").then_some(28),
            size,
            ..NewImageRequest::default()
        },
    );
    let mut volume = open_as(disk.clone(), Some(format));
    // It goes through every kind of pointer that the format has.
    let largest = match format.variant() {
        Some("lab") => 280_000,
        _ => 80_000.min(volume.limits().max_file as usize * 3 / 4),
    };
    let built = volume.transact(|volume| {
        let half_block = volume.geometry().payload() as usize / 2;
        ["/a", "/b", "/c", "/vacant"]
            .into_iter()
            .try_for_each(|path| make(volume, path, NewNode::Directory))?;
        if volume.limits().devices {
            make(volume, "/console", NewNode::Device(DeviceNumber { major: 1, minor: 0 }))?;
        }
        for (seed, (path, halves)) in (1..).zip(FILES) {
            put(volume, path, &noise(seed, halves * half_block + halves % 2 * seed as usize))?;
        }
        if nests(format) {
            make(volume, "/b/deep", NewNode::Directory)?;
            put(volume, "/b/deep/leaf", &noise(20, 700))?;
            put(volume, "/top", &noise(21, largest))?;
        }
        if volume.limits().symlinks {
            make(volume, "/a/soft", NewNode::Symlink(b"../b/exact"))?;
        }
        if volume.limits().has_hard_links() {
            let original = volume.resolve_link(b"/a/two.txt")?;
            let directory = volume.resolve_link(b"/c")?;
            volume.link(original, directory, b"hard", IfTaken::Refuse)?;
        }
        Ok(())
    });
    built.unwrap();
    disk
}

pub(super) fn inspect(disk: &Disk) -> Result<Inspector> {
    let image = Inspector::new(Volume::open(disk.clone(), None)?, None)?;
    // Every damaged image of the tests passes through here, so this is where the two checks are compared.
    let report = image.survey.to_report();
    assert_eq!(check::is_flawless(&image.volume)?, report.findings().is_empty(), "{report:?}");
    Ok(image)
}

pub(super) fn check(disk: &Disk) -> Report {
    check::survey(&open(disk.clone())).unwrap().to_report()
}

pub(super) fn repair(device: Arc<dyn Device>) -> Result<Repair> {
    repair_with(device, RepairOptions { sync: true, ..RepairOptions::default() })
}

pub(super) fn repair_with(device: Arc<dyn Device>, options: RepairOptions) -> Result<Repair> {
    check::plan(&device, options)?.apply(options)
}

pub(super) fn contents(disk: &Disk) -> Contents {
    contents_of(&inspect(disk).unwrap())
}

pub(super) fn contents_of(image: &Inspector) -> Contents {
    let mut contents = Contents::new();
    let mut refused_from = usize::MAX;
    for entry in image.list("/").unwrap() {
        if entry.depth() > refused_from {
            continue;
        }
        refused_from = if entry.damage().is_some() { entry.depth() } else { usize::MAX };
        let (Some(metadata), None) = (entry.metadata(), entry.damage()) else {
            continue;
        };
        let mut bytes = Vec::new();
        if metadata.is_dir() || entry.write_content(&mut bytes).is_ok() {
            contents.insert(path_bytes(entry.path()).to_vec(), (metadata.file_type(), bytes));
        }
    }
    contents
}

/// The paths of `wanted` that `found` lacks or has with other content.
#[cfg(test)]
pub(super) fn lacking(wanted: &Contents, found: &Contents) -> Vec<String> {
    let lacked = wanted.iter().filter(|(path, content)| found.get(*path) != Some(content));
    lacked.map(|(path, _)| crate::text::escape(path).into_owned()).collect()
}

/// Saves the image of a case that went wrong, if `CHALKFS_KEEP` names a folder for that.
#[cfg(test)]
pub(super) fn keep_for_study(disk: &Disk, name: &str) {
    let Some(folder) = std::env::var_os("CHALKFS_KEEP") else { return };
    let file = std::fs::File::create(std::path::Path::new(&folder).join(name)).unwrap();
    let mut bytes = vec![0; disk.len().unwrap() as usize];
    disk.read_exactly(0, &mut bytes).unwrap();
    file.set_len(bytes.len() as u64).unwrap();
    file.write_sparsely(0, &bytes).unwrap();
}
