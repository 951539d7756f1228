//! The oracle for a kernel. Each image starts as the tree's own, and gets the fixture's files added.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use super::build::qemu::IMAGE_NAME;
use crate::error::{AtHost, ErrorKind, Result, fail};
use crate::format::Format;
use crate::image::{Image, OpenOptions};
use crate::text::{count, quote};
use crate::trial::shared::case::fixture::{FILLER, Fixture, Room};
use crate::trial::shared::host::snapshot::{FolderSnapshot, Snapshot};
use crate::trial::shared::image::contents::{inspect, inspect_both};
use crate::trial::shared::image::diagnosis::diagnose;
use crate::trial::shared::image::oracle::{Diagnosis, ImageWatch, Oracle, StartState, WriteTiming};
use crate::trial::shared::image::watch::{Scope, Watch};
use crate::trial::shared::model::Model;

/// Each may hold a file of 64 MB twice.
const MOST_CACHED: usize = 4;
/// The kernel writes a smaller file itself, so that a report needs nothing but its calls.
const FEWEST_PREPARED_BLOCKS: u64 = 40;
/// A disk with more room than this is not filled.
pub const MOST_FILLED_BLOCKS: u64 = 300_000;
const MOST_FILLERS: u64 = 1000;

pub struct KernelOracle {
    pub layout: Format,
    pub timing: WriteTiming,
    pub scope: Scope,
    /// The kernel works with files that chalkfs has put in its image.
    pub takes_our_files: bool,
    pub block_size: u64,
    empty: Arc<StartState>,
    scratch: PathBuf,
    cache: Mutex<Vec<(Fixture, Arc<StartState>)>>,
}

impl KernelOracle {
    pub fn new(layout: Format, block_size: u64, empty: Arc<StartState>, scratch: &Path) -> Self {
        Self {
            layout,
            timing: WriteTiming::AtOnce,
            scope: Scope { counts_unlinked: true, ..Scope::default() },
            takes_our_files: true,
            block_size,
            empty,
            scratch: scratch.into(),
            cache: Mutex::default(),
        }
    }

    fn make(&self, fixture: &Fixture) -> Result<StartState> {
        let folder = tempfile::tempdir_in(&self.scratch).at_host(&self.scratch)?;
        self.empty.files.restore(folder.path())?;
        let path = folder.path().join(IMAGE_NAME);
        let image = OpenOptions::new().format(self.layout).check(false).open_writable(&path)?;
        let mut model = Model::of(fixture);
        model.other_names.clone_from(&self.empty.model.other_names);
        for item in &fixture.items {
            match item.content {
                Some(data) if item.is_removed => image.write(&item.path, data.bytes())?,
                Some(_) => image.write(&item.path, model.content(&item.path))?,
                None => image.create_dir(&item.path)?,
            }
        }
        fill(&image, fixture.room, self.block_size)?;
        for item in fixture.items.iter().rev().filter(|item| item.is_removed) {
            match item.content {
                Some(_) => image.remove_file(&item.path)?,
                None => image.remove_dir(&item.path)?,
            }
        }
        drop(image);
        let files = FolderSnapshot::of_file(IMAGE_NAME, Snapshot::take(&path)?);
        Ok(StartState { files, model, commands: describe(fixture), ..StartState::default() })
    }
}

/// What the image holds besides the tree's own files, in words.
fn describe(fixture: &Fixture) -> Vec<String> {
    let files = fixture.items.iter().map(|item| match item.content {
        _ if item.is_removed => format!("the old blocks of {}, which was removed", item.path),
        Some(data) => format!("{}, a file of {}", item.path, count(data.len, "byte")),
        None => format!("{}, a directory", item.path),
    });
    let room = match fixture.room {
        Room::Plenty => None,
        Room::Blocks(free) => Some(count(free, "block")),
        Room::Inodes(free) => Some(count(free, "inode")),
    };
    files.chain(room.map(|room| format!("files in /{FILLER} that leave {room} free"))).collect()
}

/// Takes up the room with files of zeros, in a directory that the model leaves out.
fn fill(image: &Image, room: Room, block_size: u64) -> Result<()> {
    let surplus = || {
        let usage = image.with_volume(|volume| volume.usage())?;
        Result::Ok(match room {
            Room::Plenty => 0,
            Room::Blocks(left) => usage.free_blocks as i64 - left as i64,
            Room::Inodes(left) => usage.free_inodes as i64 - left as i64,
        })
    };
    if surplus()? > MOST_FILLED_BLOCKS as i64 {
        fail!(Unsupported);
    }
    let most_blocks = image.with_volume(|volume| volume.limits().max_file) / block_size;
    for number in 0..MOST_FILLERS {
        if number == 0 && surplus()? > 0 {
            image.create_dir(format!("/{FILLER}"))?;
        }
        if surplus()? <= 0 {
            return Ok(());
        }
        let file = image.create_file(format!("/{FILLER}/{number}"))?;
        if let Room::Blocks(_) = room {
            // Its pointer blocks take less than this share, so the file fits, and the next is far smaller.
            let free = surplus()?.max(0) as u64;
            let blocks = if free <= 6 { free } else { (free - free / 64 - 4).max(6) };
            file.set_len(blocks.min(most_blocks) * block_size)?;
        }
    }
    fail!(Unsupported)
}

impl Oracle for KernelOracle {
    fn format(&self) -> Format {
        self.layout
    }

    fn makes(&self, fixture: &Fixture) -> bool {
        let sizes = || fixture.items.iter().filter_map(|item| Some(item.content?.len));
        let has_large_file = sizes().any(|len| len >= FEWEST_PREPARED_BLOCKS * self.block_size);
        self.takes_our_files && (has_large_file || fixture.room != Room::Plenty)
    }

    fn start_state(&self, fixture: &Fixture) -> Result<Option<Arc<StartState>>> {
        let cache = || self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        if *fixture == Fixture::default() {
            return Ok(Some(self.empty.clone()));
        } else if let Some((_, start)) = cache().iter().find(|(own, _)| own == fixture) {
            return Ok(Some(start.clone()));
        }
        let start = match self.make(fixture) {
            Ok(start) => Arc::new(start),
            Err(error) if error.kind() == ErrorKind::Io => return Err(error),
            Err(_) => return Ok(None),
        };
        let mut cache = cache();
        cache.truncate(MOST_CACHED - 1);
        cache.insert(0, (fixture.clone(), start.clone()));
        Ok(Some(start))
    }

    fn write_timing(&self) -> WriteTiming {
        self.timing
    }

    fn watch<'a>(&'a self, image: &Path, _: &StartState) -> Result<Box<dyn ImageWatch + 'a>> {
        let view = inspect(image, Some(self.layout))?;
        let mut watch = Watch::new(&self.scratch, image, (self.layout, false), view, Vec::new());
        watch.scope = self.scope.clone();
        Ok(Box::new(watch))
    }

    fn diagnose(&self, images: &[Snapshot; 2], path: &str, model: &Model) -> Result<Diagnosis> {
        if !self.scope.covers(model) {
            return Ok(Diagnosis::default());
        }
        let [before, after] = inspect_both(images, self.layout, &self.scratch)?;
        let mut diagnosis = diagnose(before.as_ref(), after.as_ref(), path, model);
        diagnosis.report.findings.retain(|finding| !self.scope.old_findings.contains(finding));
        Ok(diagnosis)
    }

    fn fsck_options(&self) -> Vec<String> {
        vec![quote(format!("--type={}", self.layout))]
    }
}
