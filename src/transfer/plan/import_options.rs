//! The options that mkfs and cpin share: symlinks, owners, the time and syncing.

use crate::format::Owner;
use crate::observer::{NoObserver, Observer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Symlinks {
    Keep,
    Follow,
}

#[derive(Clone, Copy)]
pub(crate) struct ImportOptions<'a> {
    pub symlinks: Symlinks,
    pub skip_unsupported: bool,
    pub owner: Option<Owner>,
    /// Stands in for the clock, and caps the times of files.
    pub epoch: Option<i64>,
    pub sync: bool,
    pub observer: &'a dyn Observer,
}

impl Default for ImportOptions<'_> {
    fn default() -> Self {
        Self {
            symlinks: Symlinks::Keep,
            skip_unsupported: false,
            owner: None,
            epoch: None,
            sync: true,
            observer: &NoObserver,
        }
    }
}

impl std::fmt::Debug for ImportOptions<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Intake")
            .field("symlinks", &self.symlinks)
            .field("owner", &self.owner)
            .finish_non_exhaustive()
    }
}

/// The public setters of a builder that has an `import_options` and an `opening`.
macro_rules! import_setters {
    ($life:lifetime) => {
        /// Copies what symlinks lead to, in place of the symlinks.
        #[must_use]
        pub fn follow_symlinks(mut self, follow: bool) -> Self {
            use $crate::transfer::plan::import_options::Symlinks;
            self.import_options.symlinks = if follow { Symlinks::Follow } else { Symlinks::Keep };
            self
        }

        /// Leaves out what the format cannot hold, with a warning for each, in place of failing.
        #[must_use]
        pub fn skip_unsupported(mut self, skip: bool) -> Self {
            self.import_options.skip_unsupported = skip;
            self
        }

        /// Gives everything this user id and group id, in place of the source's.
        #[must_use]
        pub fn owner(mut self, owner: impl Into<Option<(u32, u32)>>) -> Self {
            self.import_options.owner = owner.into().map(|(uid, gid)| $crate::format::Owner { uid, gid });
            self
        }

        /// Takes this Unix time for the present, and stores no later one, as `SOURCE_DATE_EPOCH`
        /// asks. The same content then gives the same bytes.
        #[must_use]
        pub fn fixed_time(mut self, seconds: impl Into<Option<i64>>) -> Self {
            self.import_options.epoch = seconds.into();
            self
        }

        /// Whether to wait for the changes to reach the disk. It does unless told otherwise.
        #[must_use]
        pub fn sync(mut self, sync: bool) -> Self {
            self.import_options.sync = sync;
            self
        }

        /// Whether to check an existing image first, and refuse damage that writing could make
        /// worse. It does unless told otherwise.
        #[must_use]
        pub fn check(mut self, check: bool) -> Self {
            self.opening.check = check;
            self
        }

        /// Reports progress and warnings to `observer`.
        #[must_use]
        pub fn observer(mut self, observer: &$life dyn $crate::Observer) -> Self {
            self.import_options.observer = observer;
            self
        }
    };
}
pub(crate) use import_setters;
