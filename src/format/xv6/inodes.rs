//! Reads, writes and frees xv6's inodes, wherever the layout puts their fields.

use smallvec::SmallVec;

use super::disk_layout::{DiskLayout, EntryShape, InodeShape};
use super::kernel::Kernel;
use super::{Xv6, symlinks};
use crate::device::{Extent, Store};
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::codec::{Inodes, RecordLocation, Records};
use crate::format::{Address, BlockMap, DeviceNumber, FileType, Record, RunSet};

pub type Inode = SmallVec<[u8; 128]>;

pub const ROOT: Address = Address(1);

pub const FREE: u64 = 0;
pub const DIRECTORY: u64 = 1;
pub const FILE: u64 = 2;
pub const DEVICE: u64 = 3;
pub const SYMLINK: u64 = 4;
/// Courses add types, but only a few.
pub const ADDED_TYPES: std::ops::Range<u64> = SYMLINK..8;

/// Whether the entry at `offset` is the `.` of that directory.
pub fn starts_directory(
    store: &Store,
    entry: &EntryShape,
    offset: u64,
    address: Address,
) -> Result<bool> {
    Ok(entry.inode().read(store, offset)? == u64::from(address.0)
        && store.array(entry.name().at(offset))? == *b".\0")
}

/// Visits the inodes from 1 to below `count` of the table that starts at that block.
pub fn scan_table(
    store: &Store,
    layout: &DiskLayout,
    start: u64,
    count: u32,
    mut visit: impl FnMut(Address, &[u8]),
) -> Result<()> {
    let mut numbers = (0..).map(Address);
    let table = Extent { offset: start * layout.block_size, len: layout.inode_offset(count) };
    store.scan(table, |bytes| {
        for block in bytes.chunks(layout.block_size as usize) {
            let inodes = block.chunks_exact(layout.inode.len).zip(&mut numbers);
            inodes
                .filter(|(_, address)| address.0 > 0)
                .for_each(|(inode, address)| visit(address, inode));
        }
    })
}

impl Xv6 {
    pub(super) fn inode_shape(&self) -> &InodeShape {
        &self.superblock.layout.inode
    }

    pub(super) fn inode(&self, store: &Store, address: Address) -> Result<Inode> {
        let mut inode = Inode::from_elem(0, self.inode_shape().len);
        store.read(self.record_offset(address), &mut inode).map(|()| inode)
    }

    /// Visits each inode that is in use.
    pub(super) fn scan_inodes(
        &self,
        store: &Store,
        mut visit: impl FnMut(Address, &[u8]),
    ) -> Result<()> {
        let (layout, start) = (&self.superblock.layout, self.superblock.inode_start);
        scan_table(store, layout, start, self.geometry.inodes.end, |address, inode| {
            if layout.inode.file_type().get(inode) != FREE {
                visit(address, inode);
            }
        })
    }

    pub(super) fn device_number(&self, inode: &[u8]) -> DeviceNumber {
        let fields = self.inode_shape().device_numbers();
        let [major, minor] =
            fields.map_or([0; 2], |fields| fields.map(|field| field.get(inode) as u16));
        DeviceNumber { major, minor }
    }

    fn decode(
        &self,
        store: &Store,
        address: Address,
        inode: &[u8],
        kind: FileType,
        flaws: &mut Vec<Flaw>,
    ) -> Result<Record> {
        let shape = self.inode_shape();
        let stored = shape.size().get(inode);
        let most = self.largest_size(store);
        let slot = self.superblock.layout.entry.len as u64;
        let size = match kind {
            FileType::Device => 0,
            FileType::Directory => stored.next_multiple_of(slot).clamp(2 * slot, most),
            _ => stored.min(most),
        };
        if size != stored {
            let expected = match kind {
                FileType::Device => "0 for a device".into(),
                FileType::Directory => format!("a multiple of {slot} from {} to {most}", 2 * slot),
                _ => format!("at most {most}"),
            };
            flaws.push(Flaw::new(
                Code::BadSize,
                shape.size().at(self.record_offset(address)),
                expected,
                stored,
            ));
        }
        let mut record = Record {
            size,
            links: shape.links().get32(inode),
            first: shape.pointer(0).get(inode),
            device: self.device_number(inode),
            ..Record::new(address, kind)
        };
        if record.is_dir() {
            record.slots = ((size - self.rounding_in(store, &record)?) / slot) as u32;
        }
        Ok(record)
    }

    /// A file has no holes, so it is no larger than the image. That bounds the work for a deep pointer.
    pub(super) fn largest_size(&self, store: &Store) -> u64 {
        const ALWAYS_BELIEVED: u64 = DiskLayout::of(Kernel::Lab).largest_file();
        self.largest_file
            .min(store.len().max(ALWAYS_BELIEVED).next_multiple_of(self.geometry.payload()))
    }

    /// The original mkfs rounds the size of this directory up, even past a block that is full.
    fn is_rounded(&self, address: Address) -> bool {
        address == ROOT || self.kernel() == Kernel::NoLog
    }

    /// The bytes at a directory's end that are only that rounding, and have no block.
    fn rounding_in(&self, store: &Store, directory: &Record) -> Result<u64> {
        let block = self.geometry.payload();
        if !self.is_rounded(directory.address)
            || directory.size <= block
            || !directory.size.is_multiple_of(block)
        {
            return Ok(0);
        }
        let last = (directory.size / block) as u32 - 1;
        let is_missing = |position| self.lacks_pointer(store, directory.address, position);
        Ok(if is_missing(last)? && !is_missing(last - 1)? { block } else { 0 })
    }

    /// Rounds directories up as the original does. Only RISC-V's first boot fills a block that is
    /// missing, when it makes the console, so no other image gets one.
    pub(super) fn round_directories(&self, store: &mut Store) -> Result<()> {
        let shape = self.inode_shape();
        let mut sizes = Vec::new();
        let mut has_only_files = true;
        self.scan_inodes(store, |address, inode| {
            has_only_files &= address == ROOT || shape.file_type().get(inode) == FILE;
            if shape.file_type().get(inode) == DIRECTORY && self.is_rounded(address) {
                sizes.push((address, shape.size().get(inode)));
            }
        })?;
        for (address, size) in sizes {
            let size = size + u64::from(has_only_files && self.kernel().is_risc_v());
            let rounded =
                size.next_multiple_of(self.geometry.payload()).min(self.rules.limits.max_file);
            shape.size().write(store, self.record_offset(address), rounded)?;
        }
        Ok(())
    }
}

impl Records for Xv6 {
    fn record_location(&self) -> RecordLocation<'_> {
        RecordLocation::Inodes(self)
    }

    fn record(
        &self,
        store: &Store,
        address: Address,
        flaws: &mut Vec<Flaw>,
    ) -> Result<Option<Record>> {
        let inode = self.inode(store, address)?;
        if self.inode_shape().file_type().get(&inode) == FREE && address != ROOT {
            return Ok(None);
        }
        let kind = self.kind(store, address, &inode, flaws)?;
        self.decode(store, address, &inode, kind, flaws).map(Some)
    }

    fn write_record(
        &self,
        store: &mut Store,
        record: &Record,
        layout: Option<&BlockMap>,
    ) -> Result<()> {
        let (number, size) = match record.kind {
            FileType::Directory => (DIRECTORY, self.directory_size(record)),
            FileType::File => (FILE, record.size),
            FileType::Device => (DEVICE, 0),
            FileType::Symlink => (SYMLINK, record.size),
        };
        let (shape, mut inode) = (self.inode_shape(), self.inode(store, record.address)?);
        shape.file_type().set(&mut inode, number);
        // In other types, some courses keep permissions there.
        if number == DEVICE
            && let Some([major, minor]) = shape.device_numbers()
        {
            major.set(&mut inode, record.device.major);
            minor.set(&mut inode, record.device.minor);
        }
        shape.links().set(&mut inode, record.links.min(self.rules.limits.max_links));
        shape.size().set(&mut inode, size);
        if let Some(layout) = layout {
            self.tree().set_roots(&mut inode, layout, |block| block.0);
        }
        store.write(self.record_offset(record.address), &inode)
    }

    fn record_offset(&self, address: Address) -> u64 {
        self.superblock.offset(self.superblock.inode_start)
            + self.superblock.layout.inode_offset(address.0)
    }

    fn encode_target(&self, target: &[u8]) -> Vec<u8> {
        symlinks::encode(target)
    }

    fn decode_target(&self, content: Vec<u8>) -> Vec<u8> {
        symlinks::decode(&content).to_vec()
    }
}

impl Inodes for Xv6 {
    fn free_inodes(&self, store: &Store) -> Result<Vec<RunSet>> {
        let mut free = RunSet::default();
        let mut start = ROOT.0 + 1;
        self.scan_inodes(store, |Address(number), _| {
            free.insert(start..number.max(start));
            start = start.max(number + 1);
        })?;
        free.insert(start..self.geometry.inodes.end);
        Ok(vec![free])
    }

    fn free_inode(&self, store: &mut Store, address: Address) -> Result<usize> {
        store.write(self.record_offset(address), &Inode::from_elem(0, self.inode_shape().len))?;
        Ok(0)
    }

    fn prepare_inode(
        &self,
        store: &mut Store,
        address: Address,
        kind: FileType,
        like: Option<Address>,
    ) -> Result<()> {
        let inode = self.blank_inode(store, kind, like)?;
        store.write(self.record_offset(address), &inode)
    }

    fn doubt_about_new(&self, store: &Store, kind: FileType) -> Result<Option<String>> {
        self.doubt_about_blank_inode(store, kind)
    }

    fn may_have_gaps(&self) -> bool {
        true
    }

    fn driver_warning(&self, _: &Store) -> Result<Option<String>> {
        let most = self.kernel().usual().blocks;
        Ok((self.kernel() == Kernel::X86 && self.superblock.size > most).then(|| {
            format!(
                "the x86 kernel panics on a block past {most}; set its FSSIZE to {}",
                self.superblock.size
            )
        }))
    }

    /// A kernel frees an inode only once its link count is 0.
    fn remains(
        &self,
        store: &Store,
        address: Address,
        flaws: &mut Vec<Flaw>,
    ) -> Result<Option<Record>> {
        let inode = self.inode(store, address)?;
        if self.inode_shape().links().get(&inode) == 0 {
            return Ok(None);
        }
        let kind = self.guess_kind(store, address, &inode)?;
        self.decode(store, address, &inode, kind, flaws).map(Some)
    }
}
