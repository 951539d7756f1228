//! Nodes, their blocks and directory slots, in the terms that all formats share.

use super::{Block, DiskField, DiskStructure, FileType, Limits, Runs};
use crate::finding::{Code, Flaw};
use crate::text::Name;

/// Where a record is stored: its inode number or, without inodes, the offset of its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Address(pub u32);

impl Address {
    /// For a record that is not stored yet.
    pub const NOWHERE: Self = Self(u32::MAX);
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Owner {
    pub uid: u32,
    pub gid: u32,
}

impl Owner {
    pub fn of_process() -> Self {
        Self { uid: rustix::process::geteuid().as_raw(), gid: rustix::process::getegid().as_raw() }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct DeviceNumber {
    pub major: u16,
    pub minor: u16,
}

impl DeviceNumber {
    /// None if either half is too large.
    pub fn of_host(device: rustix::fs::Dev) -> Option<Self> {
        let [major, minor] = [rustix::fs::major(device), rustix::fs::minor(device)];
        Some(Self { major: major.try_into().ok()?, minor: minor.try_into().ok()? })
    }
}

/// Mode, owner and times. A format keeps those that its limits name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Attributes {
    /// The twelve permission bits.
    pub mode: u16,
    pub owner: Owner,
    pub atime: i64,
    pub mtime: i64,
    pub ctime: i64,
}

impl Attributes {
    /// The fields are those of atime, mtime and ctime.
    #[inline(always)]
    pub(super) fn decode(
        mode: u16,
        owner: Owner,
        [atime, mtime, ctime]: [DiskField; 3],
        inode: &[u8],
    ) -> Self {
        let atime = atime.get(inode) as i64;
        let mtime = mtime.get(inode) as i64;
        let ctime = ctime.get(inode) as i64;
        Self { mode: mode & 0o7777, owner, atime, mtime, ctime }
    }

    pub(super) fn encode_times(&self, limits: &Limits, times: [DiskField; 3], inode: &mut [u8]) {
        for (field, time) in times.into_iter().zip([self.atime, self.mtime, self.ctime]) {
            field.set(inode, limits.clamp_time(time) as u64);
        }
    }

    pub fn new(mode: u16, owner: Owner, now: i64) -> Self {
        Self { mode, owner, atime: now, mtime: now, ctime: now }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub address: Address,
    pub kind: FileType,
    /// Bytes of content. For a directory, whatever the format keeps there.
    pub size: u64,
    /// How many of a directory's slots count, free ones among them.
    pub slots: u32,
    pub links: u32,
    /// The first block pointer, as stored.
    pub first: u64,
    pub parent: Address,
    /// Meaningful for a device only.
    pub device: DeviceNumber,
    pub attributes: Attributes,
}

impl Record {
    pub fn new(address: Address, kind: FileType) -> Self {
        let attributes = Attributes::default();
        Self {
            address,
            kind,
            size: 0,
            slots: 0,
            links: 1,
            first: 0,
            parent: address,
            device: DeviceNumber::default(),
            attributes,
        }
    }

    pub fn is_dir(&self) -> bool {
        self.kind == FileType::Directory
    }
}

/// The blocks that a node owns.
#[derive(Clone, Debug, Default)]
pub(crate) struct BlockMap {
    /// Blocks for content, as far as they can be trusted. A spare one may follow the content.
    pub data: Runs,
    /// Blocks that hold no content, such as pointer blocks.
    pub extra: Vec<Block>,
    /// This many of the last extra blocks lie past the node's size, in ascending order. They are
    /// freed when the node is next written.
    pub surplus: usize,
    pub fault: Option<Box<BlockMapFault>>,
}

/// Why a block map is not what its record promises.
#[derive(Clone, Debug)]
pub(crate) struct BlockMapFault {
    pub flaw: Flaw,
    /// The block that a chain goes on to, past its size.
    pub next: Option<Block>,
    /// The pointers that follow the trusted ones; None for each that is out of range.
    pub stranded: Vec<Option<Block>>,
    /// The blocks that a node with a hole points to past its size.
    pub past_size: Vec<Block>,
    /// The record's count of pointers disagrees with its size, so the stranded ones may be old.
    pub is_count_wrong: bool,
    /// How many pointers past the size were followed before a bad one was met.
    pub passed_over: usize,
    /// The blocks are readable but cannot stay where they are.
    pub must_move: bool,
    /// Positions, each with a block that the format's own rules would put there.
    pub implied: Vec<(u32, Block)>,
}

impl BlockMap {
    pub fn set_fault(&mut self, flaw: Flaw) -> &mut BlockMapFault {
        let fault = BlockMapFault {
            flaw,
            next: None,
            stranded: Vec::new(),
            past_size: Vec::new(),
            is_count_wrong: false,
            passed_over: 0,
            must_move: false,
            implied: Vec::new(),
        };
        self.fault.insert(Box::new(fault))
    }

    /// Stops trusting the content blocks from this position on, because of a wrong count.
    pub(super) fn strand_from(&mut self, position: u32, flaw: Flaw) {
        let mut stranded: Vec<_> = self.data.blocks().skip(position as usize).map(Some).collect();
        stranded.extend(self.fault.take().into_iter().flat_map(|fault| fault.stranded));
        self.data.truncate(position);
        let fault = self.set_fault(flaw);
        (fault.stranded, fault.is_count_wrong) = (stranded, true);
    }

    /// How many pointers were followed to make this map, not counting those to pointer blocks.
    pub fn pointers_followed(&self) -> u64 {
        let untrusted = self
            .fault
            .as_ref()
            .map_or(0, |fault| fault.stranded.len() + fault.past_size.len() + fault.passed_over);
        u64::from(self.data.len()) + (self.surplus + untrusted) as u64
    }

    /// The blocks that it points to after a hole or a bad pointer.
    pub fn stranded(&self) -> impl Iterator<Item = super::Run> + '_ {
        let fault = self.fault.iter().filter(|fault| !fault.is_count_wrong);
        fault
            .flat_map(|fault| fault.stranded.iter().flatten().chain(&fault.past_size))
            .map(|block| block.0..block.0 + 1)
    }

    /// How many of the `needed` content blocks no pointer leads to.
    pub fn missing(&self, needed: u32) -> u32 {
        let stranded = self.fault.iter().flat_map(|fault| fault.stranded.iter().flatten());
        needed.saturating_sub(self.data.len() + stranded.count() as u32)
    }

    pub fn needed_extra(&self) -> &[Block] {
        &self.extra[..self.extra.len() - self.surplus]
    }

    pub fn is_surplus(&self, block: Block) -> bool {
        self.extra[self.extra.len() - self.surplus..].binary_search(&block).is_ok()
    }

    /// The block that its chain goes on to, past the size.
    pub fn next(&self) -> Option<Block> {
        self.fault.as_ref()?.next
    }

    pub fn has_fault(&self, code: Code) -> bool {
        self.fault.as_ref().is_some_and(|fault| fault.flaw.code == code)
    }

    pub fn owned(&self) -> impl Iterator<Item = super::Run> + '_ {
        self.data.runs().chain(self.extra.iter().map(|block| block.0..block.0 + 1))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Slots {
    /// Always the same number, used and free in any mix.
    Fixed,
    /// As many as the size says. Some may be free, though we leave none so: a driver may assume that.
    Sparse,
    /// As many as the size says. One that is freed stays, and is used again first.
    Lasting,
    /// As many as the count says, all used.
    Packed,
}

/// How a directory holds its entries.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub slot: &'static DiskStructure,
    pub slots: Slots,
    pub most: u32,
    pub per_block: u32,
    /// A field that comes before the slots of each block.
    pub header: Option<DiskField>,
    /// Where the slots are, if not in blocks.
    pub inline_at: Option<u64>,
}

impl Shape {
    pub const fn new(
        slot: &'static DiskStructure,
        slots: Slots,
        most: u32,
        per_block: u32,
    ) -> Self {
        Self { slot, slots, most, per_block, header: None, inline_at: None }
    }

    /// How many slots this many blocks hold.
    pub fn capacity(&self, blocks: u32) -> u32 {
        match self.inline_at {
            Some(_) => self.most,
            None => blocks.saturating_mul(self.per_block).min(self.most),
        }
    }
}

/// A directory slot that is not blank. Its name may still be empty.
#[derive(Clone, Debug)]
pub(crate) struct RawEntry {
    pub name: Name,
    pub target: Address,
    /// The format's own checker would reject the way the name is stored.
    pub malformed: bool,
}
