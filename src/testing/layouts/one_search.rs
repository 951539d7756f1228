//! The check of a damaged image does not repeat the search that opened it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::disk_of;
use super::plan::Plan;
use super::writer::Written;
use crate::check::survey;
use crate::device::Device;
use crate::format::SeededRng;
use crate::testing::sample::Disk;
use crate::volume::Volume;

/// Counts the passes over the inode table. They go past the cache, and a search makes several.
struct PassCounter {
    disk: Disk,
    table: u64,
    passes: AtomicUsize,
}

impl Device for PassCounter {
    fn len(&self) -> io::Result<u64> {
        self.disk.len()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.passes.fetch_add(usize::from(offset == self.table), Relaxed);
        self.disk.read_at(offset, buffer)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.disk.write_at(offset, bytes)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.disk.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.sync()
    }
}

fn searches_once(plan: fn(&mut SeededRng) -> Plan) {
    let rng = &mut SeededRng::new(1);
    let mut image = Written::new(plan(rng), rng);
    let file = image.files.values().find(|file| !file.content.is_empty()).unwrap();
    image.set(image.inode_at(file.inode) + image.plan.size_at, 4, 1 << 30);
    let (disk, table) = (disk_of(&image), image.inode_at(0) as u64);
    let device = Arc::new(PassCounter { disk, table, passes: 0.into() });
    let passes_of_check = |volume: &Volume| {
        device.passes.store(0, Relaxed);
        assert!(survey(volume).unwrap().errors() > 0);
        device.passes.load(Relaxed)
    };

    // With its type named, an image is first searched by the check.
    let mut detected = Volume::open(device.clone(), None).unwrap();
    let named = Volume::open(device.clone(), Some(detected.exact_format())).unwrap();
    let (with_search, without) = (passes_of_check(&named), passes_of_check(&named));
    assert!(with_search > without);
    assert_eq!(passes_of_check(&detected), without);

    // After a write, what was found may no longer hold.
    detected.store.write(0, &[1]).unwrap();
    assert!(passes_of_check(&detected) > without);
}

#[test]
fn a_damaged_stock_image_is_searched_once() {
    searches_once(Plan::stock);
}

#[test]
fn a_damaged_image_with_a_changed_layout_is_searched_once() {
    searches_once(Plan::changed);
}
