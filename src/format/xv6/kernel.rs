//! The five kernels that every layout starts from.

use crate::format::{Conventions, Counting, DirectoryLinks};
/// No kernel has a longer log. More room than this before the inodes is something else.
pub const LONGEST_LOG: u64 = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kernel {
    RiscV,
    /// RISC-V with a doubly indirect pointer, and symlinks.
    Lab,
    X86,
    TailLog,
    NoLog,
}

use Kernel::*;

/// What a new image gets unless it is told otherwise.
pub struct UsualGeometry {
    pub blocks: u64,
    pub log: u64,
}

pub const USUAL_INODES: u64 = 200;

impl Kernel {
    pub const ALL: [Self; 5] = [RiscV, Lab, X86, TailLog, NoLog];

    pub fn name(self) -> &'static str {
        ["riscv", "lab", "x86", "tail-log", "no-log"][self as usize]
    }

    pub fn description(self) -> &'static str {
        match self {
            RiscV => "RISC-V",
            Lab => "RISC-V with the file system lab's large files and symlinks",
            X86 => "x86",
            TailLog => "x86 with the log at the end",
            NoLog => "x86 without a log",
        }
    }

    pub const fn is_risc_v(self) -> bool {
        matches!(self, RiscV | Lab)
    }

    /// Its superblock also says where each region starts.
    pub fn has_log_in_front(self) -> bool {
        !matches!(self, TailLog | NoLog)
    }

    /// The newest kernel fills 30 copies whatever the superblock says, so RISC-V gets 31 blocks.
    pub fn usual(self) -> UsualGeometry {
        let (blocks, log) = match self {
            RiscV => (2000, 31),
            Lab => (200_000, 31),
            X86 => (1000, 30),
            TailLog => (1024, 30),
            NoLog => (1024, 0),
        };
        UsualGeometry { blocks, log }
    }

    pub fn conventions(self) -> Conventions {
        // Wisconsin's mkfs leaves every directory with one link.
        let shortfall = if self == NoLog { u32::MAX } else { 0 };
        Conventions {
            directory_links: DirectoryLinks::Checked(Counting {
                own: 1,
                shortfall,
                written_shortfall: 0,
            }),
            zero_slack: true,
            dot_entries: true,
            dots_come_first: true,
            names_come_last: self == NoLog,
            outlives_unlink: self.is_risc_v(),
            mkfs_may_omit_links: true,
            ..Conventions::PLAIN
        }
    }
}
