//! Checking and repairing an image file, as fsck does.

use std::path::Path;

use super::inspector::Inspector;
use crate::check::{Repair, RepairOptions, Report, is_flawless};
use crate::device::{Access, Device, ImageFile, has_writer, open_image};
use crate::error::{Error, ErrorKind, Result};
use crate::finding::{Code, Finding, Flaw};
use crate::format::Format;
use crate::image::{
    Opened, Opening, load_volume, look_for_conversion, open_file, plan_repair, repair_file,
};
use crate::undo::Undo;

/// How often a check that may have met a commit half way is repeated.
const RETRIES: usize = 3;

/// Checks and repairs image files, however damaged.
///
/// Damage is a finding, even a ruined superblock. An error means that the check could not run.
///
/// ```
/// use chalkfs::inspect::Checker;
/// # let scratch = tempfile::tempdir()?;
/// # let path = scratch.path().join("disk.img");
/// # chalkfs::Image::create(&path, "sfs".parse()?)?;
/// # std::fs::File::options().write(true).open(&path)?.set_len(100)?;
///
/// let checkup = Checker::new().check(&path)?;
/// assert!(!checkup.repair().found().is_clean());
/// assert!(checkup.inspector().is_none());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Checker {
    options: RepairOptions,
    undo: Undo,
    inspects: bool,
}

/// What a [`Checker`] found, and did.
#[derive(Debug)]
pub struct Checkup {
    format: Option<Format>,
    inspector: Option<Inspector>,
    repair: Repair,
    warnings: Vec<Error>,
}

impl Checkup {
    /// What was wrong, what was done about it, and what is left. After a mere check, nothing was done.
    pub fn repair(&self) -> &Repair {
        &self.repair
    }

    /// The image's format. None if it is too damaged to open.
    pub fn format(&self) -> Option<Format> {
        self.format
    }

    /// The image as its file now is. None if it is too damaged to open, and perhaps also if
    /// [none was wanted](Checker::inspect).
    pub fn inspector(&self) -> Option<&Inspector> {
        self.inspector.as_ref()
    }

    /// What is worth knowing about the file, beside the findings.
    pub fn warnings(&self) -> &[Error] {
        &self.warnings
    }

    /// Whether there is something to repair. If there is but it cannot be, this says why.
    fn wants_repair(&mut self) -> bool {
        if self.format.is_none() {
            let obstacle = "nothing was changed: without its superblock and tables, what the image held is unknown";
            self.repair.obstacle = Some(obstacle.into());
        }
        let has_findings = !self.repair.found.findings.is_empty();
        self.inspector
            .as_ref()
            .is_some_and(|image| has_findings || image.volume.has_committed_log())
    }
}

impl Default for Checker {
    fn default() -> Self {
        Self::new()
    }
}

impl Checker {
    /// Detects the format, discards nothing, syncs a repair, and keeps no undo record.
    pub fn new() -> Self {
        Self {
            options: RepairOptions { sync: true, ..RepairOptions::default() },
            undo: Undo::None,
            inspects: true,
        }
    }

    /// Takes images to be of this format, in place of detecting it.
    #[must_use]
    pub fn format(mut self, format: impl Into<Option<Format>>) -> Self {
        self.options.forced = format.into();
        self
    }

    /// Lets a repair free unreachable data that there is no room to save in lost+found.
    #[must_use]
    pub fn discard(mut self, discard: bool) -> Self {
        self.options.discard = discard;
        self
    }

    /// Has a repair free the blocks that no file has, in place of saving them in lost+found.
    #[must_use]
    pub fn discard_leaks(mut self, discard: bool) -> Self {
        self.options.discard_leaks = discard;
        self
    }

    /// Takes every error for damage, in spite of [a note](Report::note) or the signs of
    /// [another layout](Report::other_layout). Repairing an image that does have another layout ruins it.
    #[must_use]
    pub fn force(mut self, force: bool) -> Self {
        self.options.force = force;
        self
    }

    /// Where a repair saves what it overwrites, and where [`Checker::undo`] looks for that.
    #[must_use]
    pub fn undo_in(mut self, place: Undo) -> Self {
        self.undo = place;
        self
    }

    /// Whether to wait for a repair to reach the disk.
    #[must_use]
    pub fn sync(mut self, sync: bool) -> Self {
        self.options.sync = sync;
        self
    }

    /// Whether [`Checkup::inspector`] is wanted, as it is by default. Without it, checking a large and
    /// sound image takes less time and far less memory.
    #[must_use]
    pub fn inspect(mut self, inspect: bool) -> Self {
        self.inspects = inspect;
        self
    }

    /// Checks an image, which may be compressed, piped or mounted.
    pub fn check(&self, path: impl AsRef<Path>) -> Result<Checkup> {
        self.run(path.as_ref(), Access::Read, &|_, mut checkup| {
            if let Some(image) = &checkup.inspector
                && !checkup.repair.found.is_clean()
            {
                checkup.repair = Repair::unattempted(image.report());
            }
            Ok(checkup)
        })
    }

    /// Works out a repair, and writes nothing.
    pub fn rehearse(&self, path: impl AsRef<Path>) -> Result<Checkup> {
        self.run(path.as_ref(), Access::Read, &|file, mut checkup| {
            if checkup.wants_repair() {
                checkup.repair = plan_repair(file, self.options)?.repair;
            }
            Ok(checkup)
        })
    }

    /// Repairs an image in place. One that needs nothing is neither locked nor written.
    pub fn repair(&self, path: impl AsRef<Path>) -> Result<Checkup> {
        let path = path.as_ref();
        self.run(path, Access::Peek, &|file, mut checkup| {
            if checkup.repair.found.needs_force() {
                checkup.repair = plan_repair(file, self.options)?.repair;
            } else if checkup.wants_repair() {
                checkup.repair = repair_file(path, self.options, &self.undo)?;
                checkup.warnings.append(&mut checkup.repair.warnings);
            }
            if !checkup.repair.actions.is_empty() {
                checkup.inspector = self.examine_once(file)?.inspector;
            }
            Ok(checkup)
        })
    }

    /// Gives an image the bytes that it had before its last repair, even one that was interrupted.
    /// If the image has changed since, this fails and changes nothing. It returns any warnings.
    ///
    /// ```
    /// use chalkfs::inspect::{Checker, Undo};
    /// # use std::os::unix::fs::FileExt;
    /// # let scratch = tempfile::tempdir()?;
    /// # let (path, record) = (scratch.path().join("disk.img"), scratch.path().join("disk.undo"));
    /// # chalkfs::Image::create(&path, "sfs".parse()?)?.write("/log", [7; 1400])?;
    /// # std::fs::File::options().write(true).open(&path)?.write_all_at(&[9, 0], 0x1010)?;
    ///
    /// let damaged = std::fs::read(&path)?;
    /// let checker = Checker::new().undo_in(Undo::File(record));
    /// assert!(checker.repair(&path)?.repair().undo_record().is_some());
    /// checker.undo(&path)?;
    /// assert_eq!(std::fs::read(&path)?, damaged);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn undo(&self, path: impl AsRef<Path>) -> Result<Vec<Error>> {
        let path = path.as_ref();
        let undo = open_image(path, Access::Write).and_then(|image| {
            self.undo.restore(path, image.file, self.options.sync).map(|()| image.warnings)
        });
        undo.map_err(|error| error.at_host(path))
    }

    fn run(
        &self,
        path: &Path,
        access: Access,
        then: &dyn Fn(&ImageFile, Checkup) -> Result<Checkup>,
    ) -> Result<Checkup> {
        let file =
            open_file(path, Opening { forced: self.options.forced, ..Opening::new(access) })?;
        let outcome = self.examine(&file).and_then(|checkup| then(&file, checkup));
        let mut checkup = outcome.map_err(|error| error.at_host(path))?;
        checkup.warnings =
            checkup.warnings.into_iter().map(|warning| warning.at_host(path)).collect();
        Ok(checkup)
    }

    fn examine(&self, file: &ImageFile) -> Result<Checkup> {
        let mut checkup = self.examine_once(file)?;
        // Readers take no lock. Real damage looks the same twice running, and a commit does not.
        for _ in 0..RETRIES {
            if checkup.repair.found.findings.is_empty() || !has_writer(&file.file) {
                break;
            }
            let earlier = std::mem::replace(&mut checkup, self.examine_once(file)?);
            if earlier.repair.found.findings == checkup.repair.found.findings {
                break;
            }
        }
        if !checkup.repair.found.is_clean() {
            look_for_conversion(&file.file, self.options.forced)?;
        }
        Ok(checkup)
    }

    fn examine_once(&self, file: &ImageFile) -> Result<Checkup> {
        let forced = self.options.forced;
        let error = match load_volume(file, Opening { forced, ..Opening::new(Access::Read) }) {
            Ok(Opened { volume, warnings, .. }) => {
                let format = Some(volume.format);
                if !self.inspects && !volume.has_committed_log() && is_flawless(&volume)? {
                    return Ok(Checkup {
                        format,
                        inspector: None,
                        repair: Repair::default(),
                        warnings,
                    });
                }
                let inspect = if self.options.force { Inspector::as_known } else { Inspector::new };
                let inspector = inspect(volume, forced)?;
                let repair = Repair::unattempted(inspector.survey.to_report());
                return Ok(Checkup { format, inspector: Some(inspector), repair, warnings });
            }
            Err(error) => error,
        };
        let found = format!("that {}", error.message());
        let flaw = match error.kind() {
            ErrorKind::Damaged => Flaw::new(Code::BadSuperblock, 0, "a usable one", found),
            ErrorKind::CutShort => {
                Flaw::new(Code::CutShort, Device::len(&*file.file)?, "whole tables", found)
            }
            _ => return Err(error),
        };
        let flaw = flaw.worded(error.message());
        let repair = Repair::unattempted(Report {
            findings: vec![Finding { flaw, path: None, hint: None }],
            ..Report::default()
        });
        Ok(Checkup { format: None, inspector: None, repair, warnings: file.warnings.clone() })
    }
}
