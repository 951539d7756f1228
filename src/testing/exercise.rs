//! What must hold for any bytes at all. The mutation tests and the fuzz targets both call this.

use std::sync::OnceLock;

use super::sample::{self, Disk};
use crate::device::{Device, PAGE, is_blank};
use crate::format::Format;
use crate::volume::{IfTaken, NewNode, NodeId, Volume};

/// An image made from a fuzzer's input.
pub struct FuzzedImage(pub(super) Disk);

struct Sample {
    disk: Disk,
    /// The offsets of the pages that are worth editing.
    pages: Vec<u64>,
}

impl Sample {
    fn new(format: Format) -> Self {
        let disk = sample::sample(format);
        Self { pages: metadata_pages(&disk), disk }
    }
}

impl FuzzedImage {
    /// The first byte picks a sample image, or none. For a sample, the rest is a list of edits to
    /// its metadata, so that nearly every input gets past detection. Otherwise it is the image.
    pub fn from_input(input: &[u8]) -> Self {
        static SAMPLES: OnceLock<Vec<Sample>> = OnceLock::new();
        let samples = SAMPLES.get_or_init(|| {
            let variants =
                ["xv6:lab", "xv6:tail-log", "xv6:no-log"].map(|name| name.parse().unwrap());
            Format::all().chain(variants).map(Sample::new).collect()
        });
        let (choice, rest) = input.split_first().unwrap_or((&0, &[]));
        let Some(sample) = samples.get(usize::from(*choice) % (samples.len() + 1)) else {
            let disk = Disk::default();
            disk.write_at(0, rest).unwrap();
            return Self(disk);
        };
        Self::edited(sample, rest)
    }

    /// The same for xv6 images whose layout has been changed, so that each input runs the layout search.
    pub fn with_changed_layout(input: &[u8]) -> Self {
        static SAMPLES: OnceLock<Vec<Sample>> = OnceLock::new();
        let layouts = [
            "xv6:x86,size-at=16,direct=10,indirect=1",
            "xv6:riscv,inode=128,direct=26,indirect=1+2",
            "xv6:x86,direct=10,indirect=1+2+3,dirsiz=30",
            "xv6:riscv,bsize=2048,name-at=4,dirsiz=12",
            "xv6:tail-log,sb=nblocks+size+ninodes+nlog",
        ];
        let samples =
            SAMPLES.get_or_init(|| layouts.map(|name| Sample::new(name.parse().unwrap())).into());
        let (choice, rest) = input.split_first().unwrap_or((&0, &[]));
        Self::edited(&samples[usize::from(*choice) % samples.len()], rest)
    }

    /// An edit takes eight bytes: the page, the place in it, a width, and the new bytes.
    fn edited(Sample { disk, pages }: &Sample, edits: &[u8]) -> Self {
        let disk = disk.snapshot();
        for edit in edits.chunks_exact(8).take(64) {
            let in_page = u64::from(u16::from_le_bytes([edit[1], edit[2]])) % PAGE as u64;
            let offset = pages[usize::from(edit[0]) % pages.len()] + in_page;
            match edit[3] {
                255 => disk.set_len(offset.min(disk.len().unwrap())).unwrap(),
                width if offset + 4 <= disk.len().unwrap() => {
                    disk.write_at(offset, &edit[4..5 + usize::from(width % 4)]).unwrap()
                }
                _ => {}
            }
        }
        Self(disk)
    }

    /// Detection gives the same answer twice, and forcing any format is safe.
    pub fn detect(&self) {
        let format = |forced| Volume::open(self.0.clone(), forced).map(|volume| volume.format).ok();
        let detected = format(None);
        for forced in Format::all() {
            let opened = format(Some(forced));
            assert!(detected != Some(forced) || opened == detected);
        }
    }

    /// Every finding can be shown and explained.
    pub fn check(&self) {
        let Ok(image) = sample::inspect(&self.0) else { return };
        for finding in image.survey.to_report().findings().iter().take(20) {
            assert!(!finding.to_string().chars().any(char::is_control));
            assert!(!image.explain(finding.offset()).unwrap().parts().is_empty());
        }
        image.map_selecting("/").unwrap().cells(500);
        image.write_block_table(&mut std::io::sink()).unwrap();
    }

    /// Reading by path agrees with the survey, and even writing without a check does not panic.
    pub fn walk(&self) {
        let Ok(mut image) = sample::inspect(&self.0) else { return };
        let contents = sample::contents(&self.0);
        for (path, (kind, bytes)) in contents.iter().take(40) {
            let volume = &mut image.volume;
            if let (crate::FileType::File, Ok(id)) = (kind, volume.resolve_link(path)) {
                let mut buffer = vec![0; bytes.len() + 1];
                let read = volume.read(id, 0, &mut buffer).map(|len| &buffer[..len]);
                assert!(read.is_err() || read.is_ok_and(|read| read == bytes));
            }
            let _ = image.stat(crate::text::as_path(path));
        }
        let mut volume = sample::open(self.0.snapshot());
        for path in contents.keys().take(20) {
            let _ = volume.transact(|volume| {
                volume.resolve(path).and_then(|id| volume.write(id, 0, &[7; 1500]))
            });
            let _ = volume.transact(|volume| {
                volume
                    .resolve_parent(path)
                    .and_then(|from| volume.rename(from, (from.0, b"moved"), IfTaken::Replace))
            });
        }
        let _ = volume.transact(|volume| sample::make(volume, "/new", NewNode::Directory));
        for name in volume.names(NodeId::ROOT).unwrap_or_default().iter().take(8) {
            let _ = volume.transact(|volume| volume.remove_tree(NodeId::ROOT, name));
        }
    }

    /// A repair tells the truth about its result, is the same each time, changes nothing if it gives
    /// up, and keeps every file that could be read before. Returns whether the image is now clean.
    pub fn repair(&self) -> bool {
        let before = &self.0;
        let disk = self.0.snapshot();
        let Ok(repair) = sample::repair(disk.clone()) else {
            assert!(disk.same_as(before));
            return false;
        };
        assert!(!repair.actions().is_empty() || disk.same_as(before));
        let again = self.0.snapshot();
        assert_eq!(sample::repair(again.clone()).unwrap().actions(), repair.actions());
        assert!(again.same_as(&disk));
        assert_eq!(sample::check(&disk).findings(), repair.remaining().findings());
        let after = sample::contents(&disk);
        let before = sample::contents(before);
        for (path, (kind, bytes)) in &before {
            let is_kept = || after.values().any(|(_, kept)| kept.starts_with(bytes));
            // The repair may also have changed its name.
            let is_same_file = |now: &Vec<u8>| {
                now == path || !after.contains_key(path) && !before.contains_key(now)
            };
            // Beside other damage, a wrong pointer may have given wrong bytes that no check doubted.
            let is_corrected = || {
                repair.found().findings().len() > 1
                    && repair.found().causes().iter().any(|cause| cause.is_applied())
                    && after
                        .iter()
                        .any(|(name, (_, now))| is_same_file(name) && now.len() == bytes.len())
            };
            assert!(
                *kind != crate::FileType::File || is_kept() || is_corrected(),
                "{} is lost: {repair:#?}",
                crate::text::escape(path)
            );
        }
        repair.remaining().is_clean()
    }
}

/// The pages that hold anything but zeros and file content.
fn metadata_pages(disk: &Disk) -> Vec<u64> {
    let runs = sample::inspect(disk).unwrap().map().unwrap().runs();
    let is_metadata = |page: &u64| {
        let mut bytes = [0; PAGE];
        disk.read_at(*page, &mut bytes).unwrap();
        let is_content = runs.iter().any(|(run, used)| {
            *used == crate::inspect::Use::File
                && run.start <= *page
                && page + PAGE as u64 <= run.end
        });
        !is_blank(&bytes) && !is_content && bytes.iter().any(|byte| *byte != 0xff)
    };
    (0..disk.len().unwrap()).step_by(PAGE).filter(is_metadata).collect()
}
