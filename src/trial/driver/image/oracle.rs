//! An oracle for one format.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use foldhash::HashMap;

use super::build::build;
use super::parts::Parts;
use crate::build::Builder;
use crate::error::{AtHost, ErrorKind, Result};
use crate::finding::Code;
use crate::format::{Call, Format, LayoutChoice};
use crate::trial::driver::shell::quote;
use crate::trial::shared::case::fixture::{Fixture, Room};
use crate::trial::shared::host::snapshot::{FolderSnapshot, Snapshot};
use crate::trial::shared::image::contents::{inspect, inspect_both};
use crate::trial::shared::image::diagnosis::diagnose;
use crate::trial::shared::image::oracle::{
    Diagnosis, ImageParts, ImageWatch, Oracle, StartState, WriteTiming,
};
use crate::trial::shared::image::placement::end_of_blocks;
use crate::trial::shared::image::watch::Watch;
use crate::trial::shared::model::Model;
use crate::trial::shared::model::feature::Feature;
use crate::trial::shared::model::requirements::Requirements;
use crate::volume::Volume;

const MOST_CACHED: usize = 32;
/// An image file that grows on demand may pass its first length by this much at most.
const MOST_GROWTH: u64 = 32 << 20;

pub struct ImageOracle {
    /// What mkfs is given.
    format: Format,
    /// How the driver's images are read.
    pub layout: Format,
    pub timing: WriteTiming,
    /// The driver works with a full image from mkfs. This is in doubt only if it chose its variant.
    pub takes_our_images: bool,
    /// The course starts a driver from a file of zeros.
    pub starts_from_zeros: bool,
    /// Findings that say nothing, as the driver's way of marking free blocks is uncertain.
    pub doubtful_codes: Vec<Code>,
    scratch: PathBuf,
    empty_image: tempfile::TempPath,
    cache: Mutex<HashMap<Fixture, Arc<StartState>>>,
}

impl ImageOracle {
    pub fn new(format: Format, scratch: &Path) -> Result<Self> {
        let empty_image =
            tempfile::NamedTempFile::new_in(scratch).at_host(scratch)?.into_temp_path();
        Builder::new().format(format).force(true).sync(false).create(&empty_image)?;
        let empty = inspect(&empty_image, Some(format))?.volume;
        let course = format.course();
        Ok(Self {
            format,
            layout: empty.exact_format(),
            timing: if course.writes_at_once {
                WriteTiming::AtOnce
            } else {
                WriteTiming::Eventually
            },
            takes_our_images: true,
            starts_from_zeros: course.layout == LayoutChoice::Variant,
            doubtful_codes: Vec::new(),
            scratch: scratch.into(),
            empty_image,
            cache: Mutex::default(),
        })
    }

    fn empty(&self) -> Result<Volume> {
        Ok(inspect(&self.empty_image, Some(self.format))?.volume)
    }

    pub fn requirements(&self, calls: &[Call], features: Vec<Feature>) -> Result<Requirements> {
        Ok(super::course::requirements(self.format, &self.empty()?, calls, features))
    }

    fn is_variant_chosen(&self) -> bool {
        self.format.course().layout == LayoutChoice::Variant
    }

    fn make(&self, fixture: &Fixture) -> Result<StartState> {
        let folder = tempfile::tempdir_in(&self.scratch).at_host(&self.scratch)?;
        let empty = self.empty()?;
        let requirements =
            super::course::requirements(self.format, &empty, &[Call::Mkdir], Vec::new());
        let (recipe, mut image) =
            build(fixture, (self.format, &empty), &requirements, folder.path())?;
        let name = self.format.course().image_name;
        let len = image.len;
        let (mut commands, mut commands_for_our_mount) = (recipe.commands(), None);
        let mut files_for_our_mount = None;
        if self.starts_from_zeros && *fixture == Fixture::default() {
            let formatted = std::mem::replace(&mut image, Snapshot::zeros(len));
            files_for_our_mount = Some(FolderSnapshot::of_file(name, formatted));
            commands_for_our_mount = Some(commands);
            commands = vec![format!("truncate -s {len} {name}")];
        }
        let most_len = end_of_blocks(&empty).map_or(len, |end| end.clamp(len, len + MOST_GROWTH));
        Ok(StartState {
            files: FolderSnapshot::of_file(name, image),
            model: Model::of(&recipe.fixture),
            commands,
            commands_for_our_mount,
            files_for_our_mount,
            is_from_setup: false,
            most_image_len: Some(most_len),
        })
    }
}

impl Oracle for ImageOracle {
    fn format(&self) -> Format {
        self.format
    }

    /// A driver that chooses its variant need not read what it would never write. It gets an image
    /// from mkfs only to try it on a full disk.
    fn makes(&self, fixture: &Fixture) -> bool {
        let is_plain =
            fixture.scatter.is_none() && fixture.present().count() == fixture.items.len();
        !self.is_variant_chosen()
            || self.takes_our_images && is_plain && fixture.room != Room::Plenty
    }

    fn start_state(&self, fixture: &Fixture) -> Result<Option<Arc<StartState>>> {
        let cache = || self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(start) = cache().get(fixture) {
            return Ok(Some(start.clone()));
        }
        let start = match self.make(fixture) {
            Ok(start) => Arc::new(start),
            Err(error) if error.kind() == ErrorKind::Io => return Err(error),
            Err(_) => return Ok(None),
        };
        let mut cache = cache();
        if cache.len() >= MOST_CACHED {
            cache.clear();
        }
        cache.insert(fixture.clone(), start.clone());
        Ok(Some(start))
    }

    fn write_timing(&self) -> WriteTiming {
        self.timing
    }

    fn watch<'a>(&'a self, image: &Path, start: &StartState) -> Result<Box<dyn ImageWatch + 'a>> {
        let is_zeros = start.commands_for_our_mount.is_some();
        let view = inspect(if is_zeros { &self.empty_image } else { image }, Some(self.format))?;
        let layout = (self.layout, self.is_variant_chosen());
        Ok(Box::new(Watch::new(&self.scratch, image, layout, view, self.doubtful_codes.clone())))
    }

    fn diagnose(&self, images: &[Snapshot; 2], path: &str, model: &Model) -> Result<Diagnosis> {
        let [before, after] = inspect_both(images, self.layout, &self.scratch)?;
        Ok(diagnose(before.as_ref(), after.as_ref(), path, model))
    }

    fn parts(
        &self,
        images: &[Snapshot; 2],
        path: &str,
        model: &Model,
    ) -> Result<Option<Box<dyn ImageParts>>> {
        let [before, after] = inspect_both(images, self.layout, &self.scratch)?;
        let parts = |after| Parts { before, after, path: path.into(), model: model.clone() };
        Ok(after.map(|after| Box::new(parts(after)) as _))
    }

    fn fsck_options(&self) -> Vec<String> {
        let named = format!("--type={}", self.layout);
        let detected = self.is_variant_chosen().then(String::new);
        [named].into_iter().chain(detected).map(quote).collect()
    }
}
