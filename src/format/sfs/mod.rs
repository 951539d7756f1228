//! SFS: a FAT-like table, with each record in its directory slot. See `docs/formats/sfs.md`.

mod revision;

use revision::SfsRevision;

use super::chain::{Table, follow};
use super::codec::{Codec, Directories, Maintenance, RecordLocation, Records, SlotRecords};
use super::table_format::TableFormat;
use super::{
    Address, Block, BlockMap, Constants, Conventions, Course, DiskField, DiskRegion, DiskStructure,
    FileType, FormatDefinition, Geometry, Holds, Limits, Link, NewImageRequest, RawEntry, Record,
    Rules, Runs, Shape, Shown, Site, Slots, Space,
};
use crate::device::{Store, is_blank};
use crate::error::{ErrorKind, Result, fail};
use crate::finding::{Code, Flaw};
use crate::text::{Name, byte_size};

const MAGIC_TEXT: &[u8; 16] = b"**VUOS SFS IMG**";
const MAGIC: DiskField = DiskField::text("magic", 0, 16);
const HEADER: DiskStructure = DiskStructure { name: "header", len: 16, fields: &[MAGIC] };

const MARKS: Constants =
    Constants::Values(&[(0xfffe, "SFS_BLOCKIDX_END"), (0xffff, "SFS_BLOCKIDX_EMPTY")]);
const NAME: DiskField = DiskField::text("name", 0, 58);
const FIRST: DiskField = DiskField::le("first block", 58, 2).with_constants(&MARKS);
const SIZE: DiskField = DiskField::le("size and flags", 60, 4)
    .holding_size()
    .shown(Shown::Hex)
    .with_constants(&Constants::Flag(DIRECTORY_FLAG, "SFS_DIRECTORY"));
const SLOT_LEN: usize = 64;
const SLOT: DiskStructure =
    DiskStructure { name: "entry", len: SLOT_LEN, fields: &[NAME, FIRST, SIZE] };

const DIRECTORY_FLAG: u64 = 1 << 31;
const UNKNOWN_FLAGS: u64 = 7 << 28;
const SIZE_BITS: u64 = (1 << 28) - 1;

const ROOT: Address = Address(0);
const ROOT_START: u64 = 16;
const TABLE_START: u64 = 4112;
const DATA_START: u64 = 36880;
const BLOCK_SIZE: u32 = 512;
const DIRECTORY_BLOCKS: u32 = 2;

static LIMITS: Limits =
    Limits { root_entries: 64, dir_entries: 16, name_rule, ..Limits::plain("sfs", 57, 8 << 20) };

pub(super) static DEFINITION: FormatDefinition = FormatDefinition {
    limits: &LIMITS,
    course: Course {
        arguments: &["-s", "-i", "{image}", "{mount}"],
        errnos: &[ErrorKind::NameTooLong, ErrorKind::DirectoryNotEmpty, ErrorKind::NotFound],
        writes_at_once: true,
        ..Course::PLAIN
    },
    has_magic: true,
    larger_variants: |_| Some(&[]),
    variant: |name| Ok(SfsRevision::named(name)?.limits()),
    open: revision::open,
    create,
};

fn is_printable(name: &[u8]) -> bool {
    name.iter().all(|byte| (0x20..=0x7e).contains(byte))
}

fn name_rule(name: &[u8], _: FileType, _: bool) -> Result<()> {
    LIMITS.check_name_length(name)?;
    if !is_printable(name) {
        fail!(InvalidInput, "an sfs name holds only printable ASCII, bytes 0x20 to 0x7e");
    }
    Ok(())
}

struct Sfs {
    geometry: Geometry,
    rules: Rules,
    table: Table,
    revision: SfsRevision,
}

fn create(store: &mut Store, variant: Option<&str>, request: &NewImageRequest) -> Result<()> {
    let table = variant.map_or(Ok(SfsRevision::New), SfsRevision::named)?.table();
    request.require_block_size("sfs", BLOCK_SIZE)?;
    request.require_inodes("sfs", 0)?;
    let full = DATA_START + LIMITS.max_file;
    if request.size.is_some_and(|size| !(DATA_START..=full).contains(&size)) {
        fail!(
            InvalidInput,
            "an sfs image has from {DATA_START} to {}; leave out --size, or try -t lard",
            byte_size(full)
        );
    }
    store.write(0, MAGIC_TEXT)?;
    for offset in (ROOT_START..TABLE_START).step_by(SLOT_LEN) {
        FIRST.write(store, offset, table.free_mark())?;
    }
    store.grow_to(request.size.unwrap_or(DATA_START));
    table.release(store, &table.blocks)
}

fn encode_record(slot: &mut [u8], record: &Record) {
    FIRST.set(slot, record.first);
    SIZE.set(slot, if record.is_dir() { DIRECTORY_FLAG } else { record.size });
}

impl Sfs {
    fn new(revision: SfsRevision) -> Self {
        let table = revision.table();
        let origin = DATA_START - u64::from(table.blocks.start * BLOCK_SIZE);
        let geometry =
            Geometry { min_len: DATA_START, grows: true, ..table.geometry(origin, BLOCK_SIZE) };
        let conventions = Conventions { zero_slack: true, ..Conventions::PLAIN };
        let variant = Some(revision.variant());
        let rules = Rules { variant, ..Rules::new(revision.limits(), conventions) };
        Self { geometry, rules, table, revision }
    }

    fn is_blank(&self, slot: &[u8]) -> bool {
        slot[0] == 0 && FIRST.get(slot) == self.table.free_mark() && SIZE.get(slot) == 0
    }

    fn is_plausible(&self, slot: &[u8]) -> bool {
        let name = NAME.get_text(slot);
        let named = (1..NAME.len).contains(&name.len()) && is_printable(name);
        let sized = SIZE.get(slot) == DIRECTORY_FLAG || SIZE.get(slot) <= LIMITS.max_file;
        let empty = SIZE.get(slot) == 0;
        self.is_blank(slot) || named && sized && empty == (FIRST.get(slot) == self.table.end_mark)
    }

    /// Whether most of a block's worth of bytes at `offset` look like directory slots.
    fn holds_slots(&self, store: &Store, offset: u64) -> Result<bool> {
        let plausible = |slot: &&[u8]| self.is_plausible(slot);
        let block = store.array::<{ BLOCK_SIZE as usize }>(offset)?;
        let slots = || block.chunks(SLOT_LEN);
        // Zeros are a free slot only in the old revision, and there also the end of any short file.
        let is_padding = |slot: &&[u8]| is_blank(slot) && self.revision == SfsRevision::Old;
        let telling = slots().filter(|slot| !is_padding(slot));
        Ok(2 * telling.clone().filter(plausible).count() > telling.count()
            || slots().all(|slot| is_padding(&slot)))
    }

    fn block_holds_slots(&self, store: &Store, block: Block) -> Result<bool> {
        Ok(self.table.blocks.contains(&block.0)
            && self.holds_slots(store, self.geometry.offset(block))?)
    }

    /// Drivers read a directory as 1,024 bytes at its first block, whatever the table says.
    fn directory_block_map(&self, store: &Store, first: Block) -> Result<BlockMap> {
        let mut block_map = BlockMap::default();
        block_map.data.push(first);
        let (link, at) = self.table.next(store, first)?;
        let (second, at) = match link {
            Link::To(second) if second == first.next() => match self.table.next(store, second)? {
                (Link::End, _) => {
                    block_map.data.push(second);
                    return Ok(block_map);
                }
                (_, at) => (Some(second), at),
            },
            Link::To(other)
                if other != first
                    && self.table.next(store, other)?.0 == Link::End
                    && !self.block_holds_slots(store, first.next())?
                    && self.block_holds_slots(store, other)? =>
            {
                (Some(other), at)
            }
            _ => (self.block_holds_slots(store, first.next())?.then(|| first.next()), at),
        };
        second.into_iter().for_each(|block| block_map.data.push(block));
        let expected = format!("the chain {}, {}, end", first.0, first.0 + 1);
        let stored = self.table.entry.read(store, at)?;
        let is_first = at == self.table.offset(first);
        let right = if is_first { first.next().0.into() } else { self.table.end_mark };
        let flaw = Flaw::new(Code::DirectoryBlocks, at, expected, format!("the table entry {stored:#06x}")).worded(format!(
            "the directory is not two blocks in a row: the table entry at {at:#x} is {}, and should be {}",
            self.table.entry.name_value(stored),
            self.table.entry.name_value(right),
        ));
        let fault = block_map.set_fault(flaw);
        fault.must_move = second != Some(first.next());
        // Either the link should lead to the second block, or that block is really the first.
        fault.implied.extend(second.into_iter().flat_map(|second| [(1, second), (0, second)]));
        Ok(block_map)
    }
}

impl Codec for Sfs {
    fn rules(&self) -> &Rules {
        &self.rules
    }

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn regions(&self, _: &Store) -> Result<Vec<DiskRegion>> {
        Ok(vec![
            DiskRegion::new("header", 0..ROOT_START, Holds::One(&HEADER)),
            DiskRegion::new("root directory", ROOT_START..TABLE_START, Holds::RootSlots),
            self.table.region("block table"),
            DiskRegion::new("data area", DATA_START..DATA_START + LIMITS.max_file, Holds::Blocks),
        ])
    }
}

impl Records for Sfs {
    fn record_location(&self) -> RecordLocation<'_> {
        RecordLocation::Slots(self)
    }

    fn record(
        &self,
        store: &Store,
        address: Address,
        flaws: &mut Vec<Flaw>,
    ) -> Result<Option<Record>> {
        let mut record = Record::new(address, FileType::Directory);
        if address == ROOT {
            return Ok(Some(Record {
                slots: LIMITS.root_entries,
                first: self.table.end_mark,
                ..record
            }));
        }
        let slot = store.array::<SLOT_LEN>(address.0.into())?;
        let field = SIZE.get(&slot);
        let at = SIZE.at(address.0.into());
        record.first = FIRST.get(&slot);
        record.size = field & SIZE_BITS;
        if field & UNKNOWN_FLAGS != 0 {
            flaws.push(Flaw::new(Code::BadField, at, "no unknown flag (bits 28-30) in the size", format!("{field:#010x}"))
.worded(format!("the size has an unknown flag: it is {field:#010x}, at {at:#x}; bits 28 to 30 should be 0")));
        }
        let mut is_directory = field & DIRECTORY_FLAG != 0;
        if is_directory && record.size != 0 {
            flaws.push(
                Flaw::new(Code::BadSize, at, "size 0 beside the directory flag", record.size)
                    .with_values_shown_as(
                        &SIZE.name_value(DIRECTORY_FLAG),
                        &SIZE.name_value(field),
                    ),
            );
            is_directory = self.block_holds_slots(store, Block(record.first as u32))?;
        }
        if is_directory {
            return Ok(Some(Record { size: 0, slots: LIMITS.dir_entries, ..record }));
        }
        // A size past the limit needs no flaw of its own: no chain can be that long.
        Ok(Some(Record { kind: FileType::File, ..record }))
    }

    fn write_record(
        &self,
        store: &mut Store,
        record: &Record,
        block_map: Option<&BlockMap>,
    ) -> Result<()> {
        if record.address == ROOT {
            return Ok(());
        }
        let first = block_map.map_or(record.first, |block_map| self.table.head(&block_map.data));
        store.update::<SLOT_LEN>(record.address.0.into(), |slot| {
            encode_record(slot, &Record { first, ..*record })
        })
    }

    fn record_offset(&self, address: Address) -> u64 {
        ROOT_START.max(address.0.into())
    }
}

impl SlotRecords for Sfs {
    fn pointer_to(&self, block_map: &BlockMap) -> u64 {
        self.table.head(&block_map.data)
    }

    fn directory_at(&self, store: &Store, block: Block) -> Result<Option<Record>> {
        let record = Record::new(Address::NOWHERE, FileType::Directory);
        let record = Record { first: block.0.into(), slots: LIMITS.dir_entries, ..record };
        // Where a free slot is all zeros, so is a file's blank block.
        let is_blank = store.is_blank(self.geometry.span(&(block.0..block.0 + 1)))?;
        Ok((!is_blank && self.block_holds_slots(store, block)?).then_some(record))
    }
}

impl Directories for Sfs {
    fn shape(&self, directory: &Record) -> Shape {
        let shape =
            Shape::new(&SLOT, Slots::Fixed, LIMITS.dir_entries, BLOCK_SIZE / SLOT_LEN as u32);
        match directory.address {
            ROOT => Shape { most: LIMITS.root_entries, inline_at: Some(ROOT_START), ..shape },
            _ => shape,
        }
    }

    fn entry(&self, _: &Record, offset: u64, slot: &[u8]) -> Option<RawEntry> {
        let name = NAME.get_text(slot);
        let malformed = name.len() == NAME.len || !is_printable(name);
        (!self.is_blank(slot)).then(|| RawEntry {
            name: Name::new(name),
            target: Address(offset as u32),
            malformed,
        })
    }

    fn encode_entry(&self, slot: &mut [u8], name: &[u8], record: &Record) {
        NAME.set_text(slot, name);
        encode_record(slot, record);
    }

    fn encode_blank(&self, slot: &mut [u8]) {
        FIRST.set(slot, self.table.free_mark());
    }
}

impl TableFormat for Sfs {
    const HAS_SPARES: bool = false;

    fn table(&self) -> &Table {
        &self.table
    }

    fn first_pointer(&self, record: &Record) -> Site {
        Site { field: FIRST, base: record.address.0.into() }
    }

    fn chain_len(&self, record: &Record) -> u32 {
        match record.kind {
            _ if record.address == ROOT => 0,
            FileType::Directory => DIRECTORY_BLOCKS,
            _ => self.geometry.blocks_for_bytes(record.size),
        }
    }

    fn follow_chain(&self, store: &Store, record: &Record) -> Result<BlockMap> {
        let at = FIRST.at(record.address.0.into());
        let link = match self.table.decode(record.first) {
            Link::To(first) if record.is_dir() => return self.directory_block_map(store, first),
            Link::Free => {
                let blocks = self.geometry.describe_blocks();
                let flaw = Flaw::new(Code::BadPointer, at, &blocks, record.first)
                    .with_values_shown_as(&blocks, &self.geometry.free_mark_name);
                let mut block_map = BlockMap::default();
                block_map.set_fault(flaw);
                return Ok(block_map);
            }
            link => link,
        };
        follow(
            &self.geometry,
            (link, at),
            self.chain_len(record),
            |block, most| self.table.stride(store, block, most),
            |_, _| Ok(false),
        )
    }

    fn choose_blocks(
        &self,
        space: &mut Space,
        record: &Record,
        data: &mut Runs,
        count: u32,
    ) -> Result<()> {
        if !record.is_dir() {
            return space.take(count, self.revision.given_out(), data);
        }
        let first = space.take_consecutive(count, self.revision.given_out())?;
        data.push_run(first.0..first.0 + count);
        Ok(())
    }
}

impl Maintenance for Sfs {
    fn audit(&self, store: &Store) -> Result<Vec<Flaw>> {
        let magic = store.array::<16>(0)?;
        let flaw = || {
            Flaw::new(
                Code::BadSuperblock,
                0,
                Name::new(MAGIC_TEXT),
                format!("'{}'", Name::new(&magic)),
            )
        };
        Ok((magic != *MAGIC_TEXT).then(flaw).into_iter().collect())
    }

    fn fix(&self, store: &mut Store) -> Result<()> {
        store.write(0, MAGIC_TEXT)
    }
}
