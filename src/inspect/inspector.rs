//! `Inspector`: an image with its survey, and the lookup of paths in it. The other files here add
//! its views.

use std::cell::{OnceCell, RefCell};
use std::fmt;
use std::path::{Path, PathBuf};

use crate::check::{self, Cause, Locator, NodeIx, Report, Survey, WalkEntry};
use crate::device::Access;
use crate::error::{Error, Result};
use crate::finding::Finding;
use crate::format::Format;
use crate::host::FileId;
use crate::image::{Opened, Opening, open_volume};
use crate::text::{as_path, components, escape, path_bytes};
use crate::volume::Volume;

/// An image whose metadata has all been read and checked. [The module](super) has an example.
///
/// It shows the image as it was when opened, takes no lock, and never writes. Paths reach damaged
/// entries too, and a name may be given in the [escaped](crate::escape) form that listings show.
pub struct Inspector {
    pub(crate) volume: Volume,
    pub(crate) survey: Survey,
    pub(super) file: Option<FileId>,
    warnings: Vec<Error>,
    forced: Option<Format>,
    causes: OnceCell<Vec<Cause>>,
    /// Follows paths, which fills caches. It is opened when first needed.
    resolver: RefCell<Option<Volume>>,
}

impl fmt::Debug for Inspector {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Inspector").field("format", &self.format()).finish_non_exhaustive()
    }
}

impl Inspector {
    /// Opens an image, which may be compressed or piped, and detects its format.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_as(path, None)
    }

    /// Like [`Inspector::open`], but takes the image to be of this format, if one is given.
    pub fn open_as(path: impl AsRef<Path>, format: impl Into<Option<Format>>) -> Result<Self> {
        Self::read(path.as_ref(), format.into())
    }

    fn read(path: &Path, forced: Option<Format>) -> Result<Self> {
        let Opened { volume, warnings, file } =
            open_volume(path, Opening { forced, ..Opening::new(Access::Read) })?;
        Ok(Self { file: Some(file), ..Self::with_warnings(volume, forced, path, warnings)? })
    }

    /// Adds the survey's warnings to those from opening `path`.
    pub(super) fn with_warnings(
        volume: Volume,
        forced: Option<Format>,
        path: &Path,
        mut warnings: Vec<Error>,
    ) -> Result<Self> {
        let image = Self::new(volume, forced).map_err(|error| error.at_host(path))?;
        warnings.extend(image.survey.caveats(&image.volume).map(|caveat| caveat.at_host(path)));
        Ok(Self { warnings, ..image })
    }

    pub(crate) fn new(volume: Volume, forced: Option<Format>) -> Result<Self> {
        Self::surveyed_by(check::survey, volume, forced)
    }

    /// Takes every error for damage.
    pub(crate) fn as_known(volume: Volume, forced: Option<Format>) -> Result<Self> {
        Self::surveyed_by(check::survey_as_known, volume, forced)
    }

    fn surveyed_by(
        survey: fn(&Volume) -> Result<Survey>,
        mut volume: Volume,
        forced: Option<Format>,
    ) -> Result<Self> {
        let survey = survey(&volume)?;
        volume.read_rules = Some(survey.read_rules(&volume));
        Ok(Self {
            volume,
            survey,
            file: None,
            warnings: Vec::new(),
            forced,
            causes: OnceCell::new(),
            resolver: RefCell::default(),
        })
    }

    /// The image's format.
    pub fn format(&self) -> Format {
        self.volume.format
    }

    /// What to tell a user who did not ask for a check: that the image is damaged, for one.
    pub fn warnings(&self) -> &[Error] {
        &self.warnings
    }

    /// Whether some of what it shows may be misread, as the image probably has
    /// [another layout](Report::other_layout).
    pub fn has_other_layout(&self) -> bool {
        self.survey.other_layout.is_some()
    }

    /// Everything that is wrong with the image, and the likely causes.
    pub fn report(&self) -> Report {
        // The findings stand even if the host fails to read what the search wants.
        let search = || check::find_causes(&self.volume, &self.survey).unwrap_or_default();
        Report { causes: self.causes.get_or_init(search).clone(), ..self.survey.to_report() }
    }

    pub(crate) fn locator(&self) -> Result<Locator<'_>> {
        Locator::new(&self.volume, &self.survey)
    }

    /// Like [`Image::glob`](crate::Image::glob).
    pub fn glob(&self, pattern: impl AsRef<Path>) -> Result<Vec<PathBuf>> {
        let pattern = pattern.as_ref();
        if self.find(path_bytes(pattern)).is_some() {
            return Ok(vec![pattern.into()]);
        }
        let paths = self.with_resolver(|volume| Ok(volume.expand(path_bytes(pattern))))?;
        Ok(paths.iter().map(|path| as_path(path).into()).collect())
    }

    fn with_resolver<T>(&self, work: impl FnOnce(&mut Volume) -> Result<T>) -> Result<T> {
        let mut resolver = self.resolver.borrow_mut();
        let volume = match &mut *resolver {
            Some(volume) => volume,
            None => {
                let mut volume = Volume::open(self.volume.store.device().clone(), self.forced)?;
                volume.read_rules.clone_from(&self.volume.read_rules);
                resolver.insert(volume)
            }
        };
        work(volume)
    }

    pub(super) fn findings_where(&self, matters: impl Fn(&Finding) -> bool) -> Vec<Finding> {
        self.survey.to_report().findings.into_iter().filter(matters).collect()
    }

    /// The last step of a path, or None for the root. Unlike a reader's lookup, this reaches
    /// damaged entries, and takes a name in the escaped form that listings show.
    pub(super) fn find(&self, path: &[u8]) -> Option<Option<WalkEntry<'_>>> {
        components(path).try_fold(None, |at: Option<WalkEntry>, name| {
            let directory = at.map_or(Some(NodeIx::ROOT), |step| step.node)?;
            let named =
                |matches: &dyn Fn(&WalkEntry) -> bool| self.survey.entries(directory).find(matches);
            named(&|step| *step.slot.name == *name)
                .or_else(|| named(&|step| escape(&step.slot.name).as_bytes() == name))
                .map(Some)
        })
    }

    pub(crate) fn node(&self, path: &[u8]) -> Result<NodeIx> {
        let found =
            self.find(path).and_then(|step| step.map_or(Some(NodeIx::ROOT), |step| step.node));
        if let Some(node) =
            found.filter(|node| self.survey[*node].record.is_dir() || !path.ends_with(b"/"))
        {
            return Ok(node);
        }
        // The volume follows symlinks and `..`, or says what is wrong with the path.
        let found =
            self.with_resolver(|volume| volume.resolve_link(path).and_then(|id| volume.record(id)));
        found.and_then(|record| self.survey.node_of(record.address)).map_err(|error| error.at(path))
    }
}
