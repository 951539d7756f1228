//! The order of the superblock's fields, which some courses change.

use super::kernel::Kernel;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldRole {
    Magic,
    Size,
    DataBlocks,
    Inodes,
    LogBlocks,
    LogStart,
    InodeStart,
    BitmapStart,
    SwapBlocks,
    SwapStart,
    Other,
}

use FieldRole::*;

/// As in fs.h, and as `lsimg` shows it.
const NAMES: [(FieldRole, &str, &str); 11] = [
    (Magic, "magic", "magic"),
    (Size, "size", "size in blocks"),
    (DataBlocks, "nblocks", "data blocks (nblocks)"),
    (Inodes, "ninodes", "inodes (ninodes)"),
    (LogBlocks, "nlog", "log blocks (nlog)"),
    (LogStart, "logstart", "first log block (logstart)"),
    (InodeStart, "inodestart", "first inode block (inodestart)"),
    (BitmapStart, "bmapstart", "first bitmap block (bmapstart)"),
    (SwapBlocks, "nswap", "swap blocks (nswap)"),
    (SwapStart, "swapstart", "first swap block (swapstart)"),
    (Other, "other", "unknown field"),
];

impl FieldRole {
    pub fn word(self) -> &'static str {
        NAMES[self as usize].1
    }

    pub fn title(self) -> &'static str {
        NAMES[self as usize].2
    }

    /// Each course has its own names for the swap area's fields.
    pub fn of_word(word: &str) -> Self {
        match NAMES.iter().find(|(_, known, _)| *known == word) {
            Some((role, ..)) => *role,
            None if !word.contains("swap") => Other,
            None if word.contains("start") => SwapStart,
            None => SwapBlocks,
        }
    }
}

pub const MOST_FIELDS: usize = 16;
pub type Numbers = [u64; MOST_FIELDS];

/// The role of each u32, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FieldOrder {
    /// `Other` from `len` on.
    roles: [FieldRole; MOST_FIELDS],
    len: usize,
}

impl FieldOrder {
    /// Roles past the sixteenth are dropped.
    pub const fn new(given: &[FieldRole]) -> Self {
        let mut order = Self { roles: [Other; MOST_FIELDS], len: 0 };
        while order.len < given.len() && order.len < MOST_FIELDS {
            order.roles[order.len] = given[order.len];
            order.len += 1;
        }
        order
    }

    pub const fn of(kernel: Kernel) -> Self {
        Self::new(match kernel {
            Kernel::NoLog => &[Size, DataBlocks, Inodes],
            Kernel::TailLog => &[Size, DataBlocks, Inodes, LogBlocks],
            Kernel::X86 => {
                &[Size, DataBlocks, Inodes, LogBlocks, LogStart, InodeStart, BitmapStart]
            }
            _ => &[Magic, Size, DataBlocks, Inodes, LogBlocks, LogStart, InodeStart, BitmapStart],
        })
    }

    pub fn roles(&self) -> &[FieldRole] {
        &self.roles[..self.len]
    }

    pub fn position(&self, role: FieldRole) -> Option<usize> {
        self.roles().iter().position(|known| *known == role)
    }

    pub fn with(mut self, index: usize, role: FieldRole) -> Self {
        self.roles[index] = role;
        Self { len: self.len.max(index + 1), ..self }
    }

    /// The places of the numbers that the filesystem has no use for.
    pub fn spare(&self) -> impl Iterator<Item = usize> + Clone + use<> {
        let roles = self.roles;
        (0..MOST_FIELDS)
            .filter(move |index| matches!(roles[*index], SwapBlocks | SwapStart | Other))
    }

    pub fn words(&self) -> Vec<&'static str> {
        self.roles().iter().map(|role| role.word()).collect()
    }
}
