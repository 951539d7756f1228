//! LARD: Unix inodes over sector chains, big endian. See `docs/formats/lard.md`.

mod superblock;

use superblock::{LardSuperblock, MAGIC_TEXT};

use super::chain::{Table, follow};
use super::codec::{Codec, Directories, Inodes, Maintenance, RecordLocation, Records};
use super::definition::{OpenResult, TypeHint, no_variants};
use super::table_format::TableFormat;
use super::{
    Address, Attributes, Block, BlockMap, Call, Constants, Conventions, Counting, Course,
    DirectoryLinks, DiskField, DiskRegion, DiskStructure, FileType, FormatDefinition, Geometry,
    Holds, Limits, Link, NewImageRequest, Owner, RawEntry, Record, Rules, RunSet, Runs, Shape,
    Shown, Site, Slots, Space, TimeRange,
};
use crate::device::{Extent, Store};
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::text::Name;

const MARKS: Constants =
    Constants::Values(&[(0xffff_fffe, "the end mark"), (0xffff_ffff, "the free mark")]);
const MODE: DiskField = DiskField::be("type and mode", 0, 2).shown(Shown::Octal);
const LINKS: DiskField = DiskField::be("link count", 2, 2);
const UID: DiskField = DiskField::be("uid", 4, 4);
const GID: DiskField = DiskField::be("gid", 8, 4);
const CTIME: DiskField = DiskField::be("ctime", 12, 4).shown(Shown::Time);
const MTIME: DiskField = DiskField::be("mtime", 16, 4).shown(Shown::Time);
const ATIME: DiskField = DiskField::be("atime", 20, 4).shown(Shown::Time);
const TIMES: [DiskField; 3] = [ATIME, MTIME, CTIME];
const SIZE: DiskField = DiskField::be("size", 24, 4).holding_size();
const FIRST: DiskField =
    DiskField::be("first sector", 28, 4).shown(Shown::Signed).with_constants(&MARKS);
const INODE_LEN: usize = 32;
const INODE: DiskStructure = DiskStructure {
    name: "inode",
    len: INODE_LEN,
    fields: &[MODE, LINKS, UID, GID, CTIME, MTIME, ATIME, SIZE, FIRST],
};

const TARGET: DiskField = DiskField::be("inode", 0, 4);
const NAME: DiskField = DiskField::text("name", 4, 28);
const SLOT_LEN: usize = 32;
const SLOT: DiskStructure = DiskStructure { name: "entry", len: SLOT_LEN, fields: &[TARGET, NAME] };

const NEXT: DiskField =
    DiskField::be("next sector", 0, 4).shown(Shown::Signed).with_constants(&MARKS);
const ROOT: Address = Address(0);
const MOST_SLOTS: u32 = u32::MAX / SLOT_LEN as u32;

static LIMITS: Limits = Limits {
    root_entries: MOST_SLOTS - 2,
    dir_entries: MOST_SLOTS - 2,
    max_links: u16::MAX as u32,
    symlinks: true,
    modes: true,
    owners: true,
    has_size_choice: true,
    times: Some(TimeRange::UNSIGNED_32),
    ..Limits::plain("lard", NAME.len, u32::MAX as u64)
};

const COURSE: Course = Course {
    arguments: &["{image}", "{mount}"],
    calls: &[
        Call::Stat,
        Call::Readdir,
        Call::Read,
        Call::Mkdir,
        Call::Rmdir,
        Call::Create,
        Call::Unlink,
        Call::Truncate,
        Call::Write,
        Call::Rename,
        Call::Link,
        Call::Symlink,
        Call::Chmod,
    ],
    ..Course::PLAIN
};

pub(super) static DEFINITION: FormatDefinition = FormatDefinition {
    limits: &LIMITS,
    course: COURSE,
    has_magic: true,
    larger_variants: |_| Some(&[]),
    variant: no_variants,
    open,
    create,
};

fn type_number(kind: FileType) -> u32 {
    match kind {
        // The format has no devices, so `Limits` has refused one before this.
        FileType::File | FileType::Device => 1,
        FileType::Directory => 2,
        FileType::Symlink => 3,
    }
}

struct Lard {
    superblock: LardSuperblock,
    geometry: Geometry,
    rules: Rules,
    table: Table,
}

fn open(store: &Store, hint: TypeHint) -> OpenResult {
    let has_magic = store.array(0)? == *MAGIC_TEXT;
    let superblock = match LardSuperblock::read(store) {
        _ if !has_magic && hint == TypeHint::None => None,
        Ok(stored) if hint.is_forced() && !has_magic || stored.leads_to_root(store)? => {
            Some(stored)
        }
        stored if has_magic => Some(LardSuperblock::infer(store)?.map_or(stored, Ok)?),
        _ => LardSuperblock::infer(store)?,
    };
    Ok(superblock.map(|superblock| Box::new(Lard::new(superblock)) as _))
}

fn create(store: &mut Store, _: Option<&str>, request: &NewImageRequest) -> Result<()> {
    let lard = Lard::new(LardSuperblock::plan(request)?);
    store.grow_to(lard.geometry.min_len);
    store.fill_data(lard.table.extent(&lard.geometry.blocks), 0xff)?;
    lard.superblock.write(store)?;
    let root = Record {
        slots: 2,
        links: 2,
        attributes: request.root,
        ..Record::new(ROOT, FileType::Directory)
    };
    <dyn Codec>::write_root(&lard, store, &root)
}

impl Lard {
    fn new(superblock: LardSuperblock) -> Self {
        let sector = superblock.sector_size;
        let pool = superblock.pool() as u32;
        let table = Table::usual(superblock.imap * sector, NEXT, 0..pool);
        let geometry = Geometry {
            inodes: 0..superblock.inodes() as u32,
            ..table.geometry(superblock.dpool * sector, sector as u32)
        };
        let conventions = Conventions {
            dot_entries: true,
            symlinks_may_alias: true,
            directory_links: DirectoryLinks::Checked(Counting::LOOSE_UNIX),
            ..Conventions::PLAIN
        };
        Self { superblock, geometry, rules: Rules::new(LIMITS, conventions), table }
    }

    fn inode_table(&self) -> Extent {
        Extent {
            offset: self.record_offset(ROOT),
            len: self.superblock.inodes() * INODE_LEN as u64,
        }
    }

    /// Guesses the type of an inode whose mode has none. It is a directory if it has a `.` entry
    /// that names it.
    fn guess_kind(&self, store: &Store, address: Address, first: u64) -> Result<FileType> {
        let Some(block) = self.geometry.block(first) else { return Ok(FileType::File) };
        let sector = store.bytes(self.geometry.offset(block), self.geometry.block_size as usize)?;
        let is_dot = |slot: &[u8]| NAME.get_text(slot) == b"." && TARGET.get32(slot) == address.0;
        Ok(if sector.chunks(SLOT_LEN).any(is_dot) { FileType::Directory } else { FileType::File })
    }
}

impl Codec for Lard {
    fn rules(&self) -> &Rules {
        &self.rules
    }

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn regions(&self, _: &Store) -> Result<Vec<DiskRegion>> {
        let Geometry { origin, min_len, .. } = self.geometry;
        Ok(vec![
            DiskRegion::new(
                "superblock",
                0..self.inode_table().offset,
                Holds::Superblock(&superblock::STRUCTURE),
            ),
            DiskRegion { name: "i-list", extent: self.inode_table(), holds: Holds::Inodes(&INODE) },
            self.table.region("i-map"),
            DiskRegion::new(
                "i-map padding",
                self.table.offset(Block(self.table.blocks.end))..origin,
                Holds::Nothing,
            ),
            DiskRegion::new("d-pool", origin..min_len, Holds::Blocks),
        ])
    }
}

impl Records for Lard {
    fn record_location(&self) -> RecordLocation<'_> {
        RecordLocation::Inodes(self)
    }

    fn record(
        &self,
        store: &Store,
        address: Address,
        flaws: &mut Vec<Flaw>,
    ) -> Result<Option<Record>> {
        let at = self.record_offset(address);
        let inode = store.array::<INODE_LEN>(at)?;
        let number = MODE.get32(&inode) >> 12;
        let first = FIRST.get(&inode);
        let kind = match number {
            2 => FileType::Directory,
            _ if address == ROOT => {
                flaws.push(Flaw::new(Code::BadRoot, at, "type 2", format!("type {number}")));
                FileType::Directory
            }
            0 => return Ok(None),
            1 => FileType::File,
            3 => FileType::Symlink,
            _ => {
                flaws.push(Flaw::new(
                    Code::BadType,
                    at,
                    "type 1, 2 or 3",
                    format!("type {number}"),
                ));
                self.guess_kind(store, address, first)?
            }
        };
        let owner = Owner { uid: UID.get32(&inode), gid: GID.get32(&inode) };
        let attributes = Attributes::decode(MODE.get(&inode) as u16, owner, TIMES, &inode);
        let size = SIZE.get(&inode);
        let links = LINKS.get32(&inode);
        let mut record = Record { size, links, first, attributes, ..Record::new(address, kind) };
        if record.is_dir() {
            if !size.is_multiple_of(SLOT_LEN as u64) {
                flaws.push(Flaw::new(Code::BadSize, SIZE.at(at), "a multiple of 32", size));
            }
            record.slots = (size.div_ceil(SLOT_LEN as u64) as u32).min(MOST_SLOTS);
        }
        Ok(Some(record))
    }

    fn write_record(
        &self,
        store: &mut Store,
        record: &Record,
        block_map: Option<&BlockMap>,
    ) -> Result<()> {
        let Attributes { mode, owner, .. } = record.attributes;
        store.update::<INODE_LEN>(self.record_offset(record.address), |inode| {
            MODE.set(inode, type_number(record.kind) << 12 | u32::from(mode));
            LINKS.set(inode, record.links.min(LIMITS.max_links));
            UID.set(inode, owner.uid);
            GID.set(inode, owner.gid);
            record.attributes.encode_times(&LIMITS, TIMES, inode);
            SIZE.set(
                inode,
                if record.is_dir() {
                    u64::from(record.slots) * SLOT_LEN as u64
                } else {
                    record.size
                },
            );
            if let Some(block_map) = block_map {
                FIRST.set(inode, self.table.head(&block_map.data));
            }
        })
    }

    fn record_offset(&self, address: Address) -> u64 {
        self.superblock.ilist * self.superblock.sector_size
            + u64::from(address.0) * INODE_LEN as u64
    }
}

impl Inodes for Lard {
    fn free_inodes(&self, store: &Store) -> Result<Vec<RunSet>> {
        let mut free = RunSet::default();
        let mut start = 1;
        let mut number = 0;
        store.scan(self.inode_table(), |inodes| {
            for inode in inodes.chunks(INODE_LEN) {
                if MODE.get(inode) >> 12 != 0 {
                    free.insert(start..number);
                    start = number + 1;
                }
                number += 1;
            }
        })?;
        free.insert(start..number);
        Ok(vec![free])
    }

    fn free_inode(&self, store: &mut Store, address: Address) -> Result<usize> {
        store.write(self.record_offset(address), &[0; INODE_LEN])?;
        Ok(0)
    }

    fn may_have_gaps(&self) -> bool {
        false
    }

    fn remains(&self, _: &Store, _: Address, _: &mut Vec<Flaw>) -> Result<Option<Record>> {
        Ok(None)
    }
}

impl Directories for Lard {
    fn shape(&self, _: &Record) -> Shape {
        Shape::new(&SLOT, Slots::Sparse, MOST_SLOTS, self.geometry.block_size / SLOT_LEN as u32)
    }

    fn entry(&self, _: &Record, _: u64, slot: &[u8]) -> Option<RawEntry> {
        let name = NAME.get_text(slot);
        let target = Address(TARGET.get32(slot));
        (!name.is_empty() || target != ROOT).then(|| RawEntry {
            name: Name::new(name),
            target,
            malformed: false,
        })
    }

    fn encode_entry(&self, slot: &mut [u8], name: &[u8], record: &Record) {
        TARGET.set(slot, record.address.0);
        NAME.set_text(slot, name);
    }
}

impl TableFormat for Lard {
    const HAS_SPARES: bool = true;

    fn table(&self) -> &Table {
        &self.table
    }

    fn first_pointer(&self, record: &Record) -> Site {
        Site { field: FIRST, base: self.record_offset(record.address) }
    }

    /// Even an empty file gets a sector: the original follows the pointer regardless.
    fn chain_len(&self, record: &Record) -> u32 {
        let bytes =
            if record.is_dir() { u64::from(record.slots) * SLOT_LEN as u64 } else { record.size };
        self.geometry.blocks_for_bytes(bytes).max(1)
    }

    fn follow_chain(&self, store: &Store, record: &Record) -> Result<BlockMap> {
        let link = match self.table.decode(record.first) {
            Link::End | Link::Free if record.size == 0 => return Ok(BlockMap::default()),
            Link::Free => Link::End,
            link => link,
        };
        let start = (link, FIRST.at(self.record_offset(record.address)));
        let next = |block, most| self.table.stride(store, block, most);
        follow(&self.geometry, start, self.chain_len(record), next, |_, spare| {
            Ok(record.size > 0 && self.table.next(store, spare)?.0 == Link::End)
        })
    }

    fn choose_blocks(
        &self,
        space: &mut Space,
        _: &Record,
        data: &mut Runs,
        count: u32,
    ) -> Result<()> {
        space.take(count, self.geometry.blocks.clone(), data)
    }
}

impl Maintenance for Lard {
    fn audit(&self, store: &Store) -> Result<Vec<Flaw>> {
        self.superblock.audit(store)
    }

    fn fix(&self, store: &mut Store) -> Result<()> {
        self.superblock.write(store)
    }
}
