//! `Observer`, through which a long job reports its progress and its warnings.

use std::path::Path;

use crate::error::Error;
use crate::text::as_path;

/// Is told of progress, and of all that is worth knowing but is no failure. Without one, warnings
/// go unheard.
///
/// Several threads may call it at once.
///
/// ```
/// use chalkfs::build::Builder;
///
/// struct Loud;
///
/// impl chalkfs::Observer for Loud {
///     fn warn(&self, warning: &chalkfs::Error) {
///         eprintln!("warning: {warning}");
///     }
/// }
///
/// # let scratch = tempfile::tempdir()?;
/// # let path = scratch.path().join("disk.img");
/// Builder::new().observer(&Loud).create(&path)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait Observer: Sync {
    /// Content is about to move, and this is how much.
    fn start(&self, _total_bytes: u64) {}

    /// This much more has moved.
    fn advance(&self, _bytes: u64) {}

    /// Whether to call [`Observer::finished`]. Making every path of a large tree takes time.
    fn wants_paths(&self) -> bool {
        false
    }

    /// A path is done with. It may come from an image, so [`escape`](crate::escape) it for display.
    fn finished(&self, _path: &Path) {}

    /// Something was left out, changed to fit, or done with a weaker promise than usual.
    fn warn(&self, _warning: &Error) {}

    /// What is about to happen loses data, and looks like a slip. Returning false stops the job.
    /// Unless this is overridden, it is a warning like any other and the job goes on.
    fn confirm(&self, warning: &Error) -> bool {
        self.warn(warning);
        true
    }
}

pub(crate) struct NoObserver;

impl Observer for NoObserver {}

impl dyn Observer + '_ {
    pub(crate) fn finished_with(&self, path: impl FnOnce() -> Vec<u8>) {
        if self.wants_paths() {
            self.finished(as_path(&path()));
        }
    }

    pub(crate) fn warn_of<'a>(&self, warnings: impl IntoIterator<Item = &'a Error>) {
        warnings.into_iter().for_each(|warning| self.warn(warning));
    }
}
