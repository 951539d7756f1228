//! CS1550: two levels, 8.3 names, and a link inside each block. See `docs/formats/cs1550.md`.

mod dialect;
mod recognise;

use dialect::{Dialect, Ledger};
use foldhash::{HashMap, HashSet};

use super::chain::{Located, follow};
use super::codec::{
    Blocks, Chains, Codec, Directories, FreeSpace, Home, Records, SlotRecords, Storage, Upkeep,
};
use super::{
    Address, Block, Conventions, Entry, Family, Field, FileType, Geometry, Holds, Layout, Leaks,
    Limits, Link, Marks, Record, Region, Request, Rules, Run, RunSet, Runs, Shape, Shown, Slots,
    Space, Structure,
};
use crate::device::{Extent, Store};
use crate::error::{Result, fail};
use crate::finding::{Code, Flaw};
use crate::text::Name;

const BLOCK_SIZE: u64 = 512;
const BLOCKS: u32 = 10240;
const IMAGE_LEN: u64 = BLOCKS as u64 * BLOCK_SIZE;
const ROOT: Address = Address(0);

const COUNT: Field = Field::le("count", 0, 4).shown(Shown::Signed);
const LINK: Field = Field::le("link (nNextBlock)", 0, 8).shown(Shown::Signed);
const ROOT_HEADER: Structure = Structure { name: "header", len: 4, fields: &[COUNT] };

const STEM: Field = Field::text("name", 0, 9);
const START: Field = Field::le("directory block (nStartBlock)", 9, 8).shown(Shown::Signed);
const DIRECTORY_SLOT: Structure = Structure { name: "slot", len: 17, fields: &[STEM, START] };

const EXTENSION: Field = Field::text("extension", 9, 4);
const SIZE: Field = Field::le("size", 13, 8);
const FIRST: Field = Field::le("first block (nStartBlock)", 21, 8).shown(Shown::Signed);
const FILE_SLOT: Structure =
    Structure { name: "slot", len: 29, fields: &[STEM, EXTENSION, SIZE, FIRST] };

const UNKNOWN_BOOKKEEPING: &str =
    "its free-space bookkeeping is unknown; copy it to a new image with mkfs -t cs1550 NEW -d OLD";

static LIMITS: Limits = Limits {
    root_entries: 29,
    dir_entries: 17,
    writes_past_end: false,
    // The assignment wants ENOENT from a lookup, and the reason from mkdir or mknod.
    max_lookup: 255,
    file_mode: 0o666,
    name_rule,
    ..Limits::plain("cs1550", 12, 10235 * 504)
};

pub(super) static FAMILY: Family =
    Family { limits: &LIMITS, has_magic: false, open: recognise::open, create };

fn split_name(name: &[u8]) -> (&[u8], Option<&[u8]>) {
    let mut parts = name.splitn(2, |byte| *byte == b'.');
    (parts.next().unwrap_or_default(), parts.next())
}

fn name_rule(name: &[u8], kind: FileType, in_root: bool) -> Result<()> {
    let (stem, extension) = split_name(name);
    match kind {
        FileType::Directory if name.len() > 8 => {
            fail!(
                NameTooLong,
                "name too long: cs1550 allows a directory 8 bytes and this one has {}",
                name.len()
            )
        }
        FileType::Directory if !in_root => {
            fail!(NotPermitted, "cs1550 has two levels: a directory can only be in the root")
        }
        FileType::Directory => Ok(()),
        _ if stem.len() > 8 || extension.is_some_and(|extension| extension.len() > 3) => {
            fail!(
                NameTooLong,
                "name too long: cs1550 allows 8 bytes before the first dot and 3 after it"
            )
        }
        _ if in_root => fail!(
            NotPermitted,
            "cs1550 has two levels: a file must be in a directory, not in the root"
        ),
        _ if stem.is_empty() || extension.is_some_and(<[u8]>::is_empty) => {
            fail!(InvalidInput, "a cs1550 file name needs a byte on both sides of its first dot")
        }
        _ => Ok(()),
    }
}

fn create(store: &mut Store, request: &Request) -> Result<()> {
    request.require_block_size("cs1550", BLOCK_SIZE as u32)?;
    request.require_size("cs1550", IMAGE_LEN)?;
    request.require_inodes("cs1550", 0)?;
    store.grow_to(IMAGE_LEN);
    Ok(())
}

struct Cs1550 {
    geometry: Geometry,
    rules: Rules,
    unit: u64,
    /// None if the bookkeeping is unknown.
    dialect: Option<&'static Dialect>,
    /// Last block to spare block. Only the whole tree shows that a block is no other file's.
    spares: HashMap<Block, Block>,
    /// The blocks that the tree needed when the image was opened.
    needed: HashSet<Block>,
}

impl Cs1550 {
    fn new(unit: u64, dialect: Option<&'static Dialect>) -> Self {
        let blocks = match dialect.map(|dialect| &dialect.home) {
            Some(home) if home.end == BLOCKS => 1..home.start,
            Some(home) => home.end..BLOCKS,
            None => 1..BLOCKS,
        };
        let geometry = Geometry {
            content: LINK.len as u32..BLOCK_SIZE as u32,
            min_len: IMAGE_LEN,
            ..Geometry::new(0, BLOCK_SIZE as u32, blocks)
        };
        let leaks = match dialect.map(|dialect| dialect.ledger) {
            Some(Ledger::Map(_)) => Leaks::DamageUnlessBlank,
            Some(Ledger::Counter(_)) => Leaks::PermanentIfBlank,
            None => Leaks::Impossible,
        };
        let variant = match dialect {
            Some(dialect) => format!("dialect {}", dialect.letter),
            None => "unknown dialect".into(),
        };
        let rules = Rules {
            variant: Some(variant),
            read_only: dialect.is_none().then_some(UNKNOWN_BOOKKEEPING),
            ..Rules::new(LIMITS, Conventions { leaks, zero_slack: true, ..Conventions::PLAIN })
        };
        Self {
            geometry,
            rules,
            unit,
            dialect,
            spares: HashMap::default(),
            needed: HashSet::default(),
        }
    }

    fn decode(&self, pointer: u64) -> Link {
        match self.geometry.block(pointer / self.unit) {
            Some(block) if pointer.is_multiple_of(self.unit) => Link::To(block),
            _ if matches!(pointer as i64, 0 | -1) => Link::End,
            _ => Link::OutOfRange(pointer as i64),
        }
    }

    fn link_of(&self, store: &Store, block: Block) -> Result<Located> {
        let at = self.geometry.offset(block);
        Ok((self.decode(LINK.read(store, at)?), at))
    }

    fn has_blank_payload(&self, store: &Store, block: Block) -> Result<bool> {
        let offset = self.geometry.offset(block) + LINK.len as u64;
        store.is_blank(Extent { offset, len: self.geometry.payload() })
    }

    fn is_spare(&self, store: &Store, block: Block) -> Result<bool> {
        Ok(self.next(store, block)? == Link::End && self.has_blank_payload(store, block)?)
    }

    /// Reads a directory's count. An impossible one gives way to the slots that are filled.
    fn count(
        &self,
        store: &Store,
        directory: &Record,
        block: u64,
        flaws: &mut Vec<Flaw>,
    ) -> Result<u32> {
        let stored = COUNT.read(store, block)?;
        let shape = self.shape(directory);
        let filled = match directory.address {
            _ if (1..=shape.most.into()).contains(&stored) => return Ok(stored as u32),
            ROOT => recognise::plausible_root_slots(store)?.len(),
            _ if stored == 0 => 0,
            _ => {
                let slots =
                    store.bytes(block + COUNT.len as u64, shape.most as usize * FILE_SLOT.len)?;
                let is_file = |slot: &&[u8]| {
                    slot[0] != 0 && matches!(self.decode(FIRST.get(slot)), Link::To(_))
                };
                slots.chunks(FILE_SLOT.len).take_while(is_file).count()
            }
        };
        if filled as u64 != stored {
            flaws.push(Flaw::new(
                Code::BadCount,
                block,
                format!("{filled}, the slots that are filled"),
                COUNT.signed(stored),
            ));
        }
        Ok(filled as u32)
    }
}

/// Only the root holds directories.
fn is_in_root(offset: u64) -> bool {
    offset < BLOCK_SIZE
}

impl Codec for Cs1550 {
    fn rules(&self) -> &Rules {
        &self.rules
    }

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn regions(&self, _: &Store) -> Result<Vec<Region>> {
        let mut regions = vec![
            Region::new("root directory", 0..COUNT.len as u64, Holds::One(&ROOT_HEADER)),
            Region::new("root directory", COUNT.len as u64..BLOCK_SIZE, Holds::RootSlots),
        ];
        regions.extend(self.dialect.map(Dialect::region));
        regions.push(Region {
            name: "data area",
            extent: self.geometry.span(&self.geometry.blocks),
            holds: Holds::Blocks,
        });
        Ok(regions)
    }
}

impl Records for Cs1550 {
    fn home(&self) -> Home<'_> {
        Home::Slots(self)
    }

    fn record(
        &self,
        store: &Store,
        address: Address,
        flaws: &mut Vec<Flaw>,
    ) -> Result<Option<Record>> {
        let at = u64::from(address.0);
        let mut record = Record::new(address, FileType::Directory);
        if address == ROOT {
            record.slots = self.count(store, &record, 0, flaws)?;
        } else if is_in_root(at) {
            record.first = START.read(store, at)?;
            if let Link::To(block) = self.decode(record.first) {
                record.slots = self.count(store, &record, self.geometry.offset(block), flaws)?;
            }
        } else {
            let size = SIZE.read(store, at)?;
            let first = FIRST.read(store, at)?;
            if size > LIMITS.max_file {
                flaws.push(Flaw::new(
                    Code::BadSize,
                    SIZE.at(at),
                    format!("at most {}", LIMITS.max_file),
                    size,
                ));
            }
            record =
                Record { kind: FileType::File, size: size.min(LIMITS.max_file), first, ..record };
        }
        Ok(Some(record))
    }

    fn write_record(
        &self,
        store: &mut Store,
        record: &Record,
        layout: Option<&Layout>,
    ) -> Result<()> {
        let at = u64::from(record.address.0);
        let first = layout.map_or(record.first, |layout| self.pointer_to(&layout.data));
        if record.address == ROOT {
            COUNT.write(store, 0, record.slots)
        } else if record.is_dir() {
            if let Link::To(block) = self.decode(first) {
                COUNT.write(store, self.geometry.offset(block), record.slots)?;
            }
            START.write(store, at, first)
        } else {
            store.update::<{ FILE_SLOT.len }>(at, |slot| {
                SIZE.set(slot, record.size);
                FIRST.set(slot, first);
            })
        }
    }

    fn record_offset(&self, address: Address) -> u64 {
        address.0.into()
    }
}

impl SlotRecords for Cs1550 {
    fn pointer_to(&self, data: &Runs) -> u64 {
        data.first().map_or(0, |block| u64::from(block.0) * self.unit)
    }

    fn directory_at(&self, store: &Store, block: Block) -> Result<Option<Record>> {
        let count = COUNT.read(store, self.geometry.offset(block))?;
        let record = Record::new(Address::NOWHERE, FileType::Directory);
        let record =
            Record { first: u64::from(block.0) * self.unit, slots: count as u32, ..record };
        Ok((1..=LIMITS.dir_entries.into()).contains(&count).then_some(record))
    }
}

impl Directories for Cs1550 {
    fn shape(&self, directory: &Record) -> Shape {
        let root = LIMITS.root_entries;
        let other = LIMITS.dir_entries;
        match directory.address {
            ROOT => Shape {
                inline_at: Some(COUNT.len as u64),
                ..Shape::new(&DIRECTORY_SLOT, Slots::Packed, root, root)
            },
            _ => {
                Shape { header: Some(COUNT), ..Shape::new(&FILE_SLOT, Slots::Packed, other, other) }
            }
        }
    }

    fn entry(&self, _: &Record, offset: u64, slot: &[u8]) -> Option<Entry> {
        let stem = STEM.get_text(slot);
        let extension =
            if is_in_root(offset) || stem.is_empty() { &[][..] } else { EXTENSION.get_text(slot) };
        let name = if extension.is_empty() {
            Name::new(stem)
        } else {
            Name::new(&[stem, extension].join(&b'.'))
        };
        let malformed = stem.len() == STEM.len || extension.len() == EXTENSION.len;
        Some(Entry { name, target: Address(offset as u32), malformed })
    }

    fn encode_entry(&self, slot: &mut [u8], name: &[u8], record: &Record) {
        if record.is_dir() {
            STEM.set_text(slot, name);
            START.set(slot, record.first);
        } else {
            let (stem, extension) = split_name(name);
            STEM.set_text(slot, stem);
            EXTENSION.set_text(slot, extension.unwrap_or_default());
            SIZE.set(slot, record.size);
            FIRST.set(slot, record.first);
        }
    }
}

impl Blocks for Cs1550 {
    fn storage(&self) -> Storage<'_> {
        Storage::Chains(self)
    }

    fn blocks_for(&self, record: &Record) -> u32 {
        if record.address == ROOT { 0 } else { self.geometry.blocks_for_bytes(record.size).max(1) }
    }

    fn layout(&self, store: &Store, record: &Record) -> Result<Layout> {
        let pointer = if record.is_dir() { START } else { FIRST };
        let start = (self.decode(record.first), pointer.at(record.address.0.into()));
        let next = |block, _| {
            Ok((1, if record.is_dir() { (Link::End, 0) } else { self.link_of(store, block)? }))
        };
        let needed = self.blocks_for(record);
        let mut layout = follow(&self.geometry, start, needed, next, |last, spare| {
            let Some(last) = last else { return Ok(false) };
            // A file that the tree does not reach has its spare too, when repair comes to look at it.
            let is_unreached =
                self.has_spares() && !self.needed.contains(&last) && !self.needed.contains(&spare);
            Ok((is_unreached || self.spares.get(&last) == Some(&spare))
                && self.is_spare(store, spare)?)
        })?;
        // The size ends a file: an empty one, or any in a byte-offset dialect, may end in junk.
        if layout.data.len() >= needed && (record.size == 0 || self.unit != 1) {
            layout.fault = None;
        }
        Ok(layout)
    }

    fn link(&self, store: &mut Store, record: &Record, layout: &Layout, kept: u32) -> Result<()> {
        let data = &layout.data;
        data.slice(kept..data.len()).try_for_each(|run| self.mark_used(store, &run))?;
        if record.is_dir() {
            return Ok(());
        }
        let mut after = self.dialect.map_or(0, |dialect| dialect.end) as u64;
        for block in data.slice(kept.saturating_sub(1)..data.len()).flatten().rev() {
            LINK.write(store, self.geometry.offset(Block(block)), after)?;
            after = u64::from(block) * self.unit;
        }
        Ok(())
    }
}

impl Chains for Cs1550 {
    fn next(&self, store: &Store, block: Block) -> Result<Link> {
        Ok(self.link_of(store, block)?.0)
    }

    fn link_field(&self) -> Option<Field> {
        Some(LINK)
    }

    fn has_spares(&self) -> bool {
        self.dialect.is_some_and(|dialect| dialect.spares)
    }
}

impl FreeSpace for Cs1550 {
    fn marks(&self, store: &Store) -> Result<Marks> {
        self.dialect.map_or(Ok(Marks::default()), |dialect| dialect.marks(store))
    }

    fn mark_offset(&self, block: Block) -> u64 {
        self.dialect.map_or(self.geometry.offset(block), |dialect| dialect.mark_offset(block))
    }

    fn mark_used(&self, store: &mut Store, run: &Run) -> Result<()> {
        self.dialect.map_or(Ok(()), |dialect| dialect.mark_used(store, run))
    }

    /// Several drivers take a free block to be zero. A counter cannot take one back.
    fn release(&self, store: &mut Store, run: &Run, free: &mut RunSet) -> Result<()> {
        let span = self.geometry.span(run);
        store.write(span.offset, &vec![0; span.len as usize])?;
        if let Some(Dialect { ledger: Ledger::Map(map), usable, .. }) = self.dialect {
            let run = run.start.max(usable.start)..run.end.min(usable.end);
            run.clone().try_for_each(|block| map.set(store, block, false))?;
            free.insert(run);
        }
        Ok(())
    }

    fn take(
        &self,
        _: &Store,
        space: &mut Space,
        _: &Record,
        data: &mut Runs,
        count: u32,
    ) -> Result<()> {
        space.take(count, self.geometry.blocks.clone(), data)
    }
}

impl Upkeep for Cs1550 {
    fn audit(&self, _: &Store) -> Result<Vec<Flaw>> {
        let flaw = || {
            Flaw::new(
                Code::UnknownBookkeeping,
                0,
                "the record of exactly one dialect, A to G",
                "none or several that fit",
            )
        };
        Ok(self.dialect.is_none().then(flaw).into_iter().collect())
    }
}
