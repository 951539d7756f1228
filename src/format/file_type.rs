//! The kinds of node that an image can hold, and their bits in a POSIX mode.

/// What a node is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileType {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A character device, in a format that stores them.
    Device,
}

impl FileType {
    /// In a word: `file`, `directory`, `symlink` or `device`.
    pub fn name(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Directory => "directory",
            Self::Symlink => "symlink",
            Self::Device => "device",
        }
    }

    pub(crate) fn posix_bits(self) -> u32 {
        match self {
            Self::File => 0o100000,
            Self::Directory => 0o040000,
            Self::Symlink => 0o120000,
            Self::Device => 0o020000,
        }
    }

    /// A device is not among these: no format with POSIX modes stores one.
    pub(crate) fn of_posix_mode(mode: u32) -> Option<Self> {
        let kinds = [Self::File, Self::Directory, Self::Symlink];
        kinds.into_iter().find(|kind| mode & !0o7777 == kind.posix_bits())
    }
}
