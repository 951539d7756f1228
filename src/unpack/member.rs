//! `Member`: one entry of a tar or a zip.

use std::io::Read;

use crate::device::Extent;
use crate::error::{Error, Result};

pub(crate) enum MemberKind {
    Directory,
    /// The member's data is these parts of the file, in order. The rest is zeros.
    File {
        size: u64,
        parts: Vec<Extent>,
    },
    Symlink(Vec<u8>),
    HardLink(Vec<u8>),
    /// A character device, by its major and minor numbers.
    Device(u16, u16),
    /// Something that no format stores, by name: "a FIFO".
    Special(&'static str),
}

impl MemberKind {
    pub fn whole_file(size: u64) -> Self {
        Self::File { size, parts: vec![Extent { offset: 0, len: size }] }
    }
}

/// None where the archive does not say.
pub(crate) struct Member {
    pub path: Vec<u8>,
    pub kind: MemberKind,
    pub mode: Option<u16>,
    /// The user and group ids.
    pub owner: Option<(u32, u32)>,
    pub mtime: Option<i64>,
}

/// Is handed an archive's members, in order.
pub(crate) trait Receiver {
    /// It need not read `data`.
    fn take(&mut self, member: Member, data: &mut dyn Read) -> Result<()>;

    fn warn(&mut self, warning: Error);
}
