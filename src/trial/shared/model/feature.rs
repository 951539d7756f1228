//! The parts of a trial that can be switched on and off, apart from whole calls.

use std::fmt;
use std::str::FromStr;

use crate::error::{Error, Result, fail};

/// Something that one handout asks of a driver, and another lets off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Feature {
    /// A write that starts past the end of the file.
    Holes,
    /// Truncating to a size other than 0.
    TruncateNonzero,
    /// Renaming into another directory.
    RenameAcross,
    /// Renaming onto a name that exists.
    RenameOver,
    /// Keeping everything from one mount to the next.
    Persistence,
    /// A directory inside another directory.
    NestedDirectories,
    /// File content that is not text.
    BinaryData,
    /// Refusing what does not fit: a long name, a large file, one entry more.
    Limits,
    /// Using freed space again. Many rounds of making and removing belong to it.
    SpaceReuse,
    /// Reads from several threads at once.
    Threads,
    /// Reads and writes with `O_DIRECT`.
    DirectIo,
    /// Descriptors that stay open, several at once, with the results of close and fsync.
    OpenFiles,
    /// Setting a file's times, and the time of its last change.
    Times,
    /// Names with spaces, punctuation, or letters outside ASCII.
    OddNames,
    /// Sizes and offsets that do not fit in 32 bits.
    LargeSizes,
    /// Refusing to remove a directory that has entries.
    NonemptyRmdir,
}

const NAMES: [(Feature, &str); 16] = [
    (Feature::Holes, "holes"),
    (Feature::TruncateNonzero, "truncate-nonzero"),
    (Feature::RenameAcross, "rename-across"),
    (Feature::RenameOver, "rename-over"),
    (Feature::Persistence, "persistence"),
    (Feature::NestedDirectories, "nested-directories"),
    (Feature::BinaryData, "binary-data"),
    (Feature::Limits, "limits"),
    (Feature::SpaceReuse, "space-reuse"),
    (Feature::Threads, "threads"),
    (Feature::DirectIo, "direct-io"),
    (Feature::OpenFiles, "open-files"),
    (Feature::Times, "times"),
    (Feature::OddNames, "odd-names"),
    (Feature::LargeSizes, "large-sizes"),
    (Feature::NonemptyRmdir, "nonempty-rmdir"),
];

impl Feature {
    /// Every feature.
    pub fn all() -> impl Iterator<Item = Self> {
        NAMES.into_iter().map(|(feature, _)| feature)
    }

    /// In a word, such as `holes`. It parses back.
    pub fn name(self) -> &'static str {
        NAMES[self as usize].1
    }
}

impl fmt::Display for Feature {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl FromStr for Feature {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match Self::all().find(|feature| feature.name().eq_ignore_ascii_case(text)) {
            Some(feature) => Ok(feature),
            None => {
                fail!(InvalidInput, "the features are {}", NAMES.map(|(_, name)| name).join(", "))
            }
        }
    }
}
