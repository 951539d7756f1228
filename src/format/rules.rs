//! One image's rules: what it can store, and which conventions it follows.

use super::limits::Limits;

/// These can differ between two images of one format.
#[derive(Clone, Debug)]
pub(crate) struct Rules {
    /// None in a format that has only one.
    pub variant: Option<Variant>,
    pub limits: Limits,
    pub conventions: Conventions,
    /// Why this image must not be written.
    pub read_only: Option<String>,
    /// False if the image records free space in a way that we cannot read.
    pub knows_free_space: bool,
    /// The format has so few inodes that a check takes little time, however large the image.
    pub is_cheap_to_check: bool,
    /// For an image with errors: a sign that even its sound files may be misread.
    pub doubt_about_files: Option<String>,
}

impl Rules {
    pub fn new(limits: Limits, conventions: Conventions) -> Self {
        Self {
            variant: None,
            limits,
            conventions,
            read_only: None,
            knows_free_space: true,
            is_cheap_to_check: false,
            doubt_about_files: None,
        }
    }
}

/// Which revision or edition an image is.
#[derive(Clone, Debug)]
pub(crate) struct Variant {
    /// What selects it, after the format's name and a colon.
    pub name: String,
    /// In words, if it is worth telling the user.
    pub description: Option<String>,
    /// The names of others that fit the image too, and give the same files.
    pub rivals: Vec<String>,
}

impl Variant {
    pub fn new(name: impl Into<String>, description: Option<String>) -> Self {
        Self { name: name.into(), description, rivals: Vec::new() }
    }
}

/// Each is independent of the others.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Conventions {
    pub leaks: Leaks,
    pub directory_links: DirectoryLinks,
    /// Bytes past a file's end must be zero.
    pub zero_slack: bool,
    /// A directory has `.` and `..`.
    pub dot_entries: bool,
    /// They count only in its first two slots.
    pub dots_come_first: bool,
    /// A new node takes its blocks before its directory takes one for the entry.
    pub names_come_last: bool,
    /// A crash may leave an inode that was removed while open, and that is no damage.
    pub outlives_unlink: bool,
    /// Some mkfs programs make subdirectories without counting them. A root with too few links shows one.
    pub mkfs_may_omit_links: bool,
    /// Records name their directory, and a directory's size totals the files beneath it.
    pub subtree_sizes: bool,
    /// Some drivers make a "symlink" by giving it its target's first block and size.
    pub symlinks_may_alias: bool,
}

impl Conventions {
    pub const PLAIN: Self = Self {
        leaks: Leaks::Damage,
        directory_links: DirectoryLinks::Unchecked,
        zero_slack: false,
        dot_entries: false,
        dots_come_first: false,
        names_come_last: false,
        outlives_unlink: false,
        mkfs_may_omit_links: false,
        subtree_sizes: false,
        symlinks_may_alias: false,
    };

    /// The first slots of a directory, which no other entry may be given.
    pub fn reserved_slots(&self) -> u32 {
        if self.dots_come_first { self.dot_slots() } else { 0 }
    }

    /// The slots that a directory has beside those of its entries.
    pub fn dot_slots(&self) -> u32 {
        if self.dot_entries { 2 } else { 0 }
    }
}

/// What it means when blocks are marked used and no file has them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Leaks {
    Damage,
    /// The original driver does it all the time.
    Routine,
    /// Blank ones are only a warning.
    DamageUnlessBlank,
    /// Blank ones cannot be given back, so they are not reported.
    PermanentIfBlank,
    /// There are no marks to disagree with: used means reached.
    Impossible,
}

/// Whether a directory's stored link count matters, and whether a wrong one is damage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DirectoryLinks {
    Unchecked,
    Advisory(Counting),
    Checked(Counting),
}

/// A directory has one link for each subdirectory, and some of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Counting {
    /// 2 where `.` counts, and else 1.
    pub own: u32,
    /// How far below the right count the format's own tools may leave it.
    pub shortfall: u32,
    /// How far below it we store the count of any directory but the root, as the driver relies on.
    pub written_shortfall: u32,
}

impl Counting {
    /// As in Unix, though some of the original tools leave `.` out.
    pub const LOOSE_UNIX: Self = Self { own: 2, shortfall: 1, written_shortfall: 0 };

    pub fn accepts(self, stored: u32, right: u32) -> bool {
        (right.saturating_sub(self.shortfall).max(1)..=right).contains(&stored)
    }
}

impl DirectoryLinks {
    /// The count to store, given the right one.
    pub fn stored(self, right: u32, is_root: bool) -> u32 {
        match self {
            Self::Advisory(counting) | Self::Checked(counting) if !is_root => {
                right - counting.written_shortfall
            }
            _ => right,
        }
    }

    /// The right count for a directory with this many subdirectories.
    pub fn count(self, subdirectories: u32) -> u32 {
        match self {
            Self::Unchecked => 2 + subdirectories,
            Self::Advisory(counting) | Self::Checked(counting) => counting.own + subdirectories,
        }
    }
}
