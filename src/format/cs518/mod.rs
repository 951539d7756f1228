//! CS518: each inode owns a fixed extent, and larger files go on into a pool at the image's end.
//! See `docs/formats/cs518.md`.

mod extents;
mod fields;
mod pool;

use extents::{DIRECT_BLOCKS, EXTENT_DATA, USUAL_INODES, first_extent, pool_start};
use fields::*;
use pool::{MOST_POOL_DATA, POOL};

use super::Link;
use super::codec::{
    BlockDescription, Blocks, Codec, Directories, FreeSpace, Inodes, Maintenance, Pointers,
    RecordLocation, Records, Storage,
};
use super::definition::no_variants;
use super::pointers::links_in;
use super::{
    Address, Attributes, Block, BlockMap, Call, Conventions, Course, DiskRegion, FileType,
    FormatDefinition, Geometry, Holds, Leaks, Limits, Marks, RawEntry, Record, Rules, Run, RunSet,
    Runs, Shape, Site, Slots, Space, TimeRange,
};
use crate::device::Store;
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::text::{Name, count};

const ROOT: Address = Address(0);
const MOST_BLOCKS: u32 = EXTENT_DATA + MOST_POOL_DATA;
const SLOTS_PER_BLOCK: u32 = (BLOCK_LEN / SLOT_LEN) as u32;

static LIMITS: Limits = Limits {
    root_entries: MOST_BLOCKS * SLOTS_PER_BLOCK,
    dir_entries: MOST_BLOCKS * SLOTS_PER_BLOCK,
    modes: true,
    has_size_choice: true,
    times: Some(TimeRange::UNSIGNED_32),
    ..Limits::plain("cs518", 31, MOST_BLOCKS as u64 * BLOCK_LEN as u64)
};

pub(super) static DEFINITION: FormatDefinition = FormatDefinition {
    limits: &LIMITS,
    course: Course {
        calls: &[Call::Stat, Call::Readdir, Call::Read, Call::Create, Call::Unlink, Call::Write],
        layout: super::LayoutChoice::Own,
        most_nodes: 15,
        largest_file: 73_728,
        ..Course::PLAIN
    },
    has_magic: true,
    larger_variants: |_| Some(&[]),
    variant: no_variants,
    open: extents::open,
    create: extents::create,
};

struct Cs518 {
    geometry: Geometry,
    rules: Rules,
    /// The first block after the extents.
    pool: u32,
}

fn inode_offset(address: Address) -> u64 {
    BLOCK_LEN as u64 + u64::from(address.0) * INODE_LEN as u64
}

/// The driver leaves all of the root's pointers 0. One that is 0 alone is only damaged, and so is an
/// inode that has lost its other fields too.
fn is_overlaid(root: &[u8; INODE_LEN]) -> bool {
    let is_a_root = VALID.get(root) == 1 || MODE.get32(root) >> 12 == 4;
    is_a_root && DIRECT.get(root) == 0 && DIRECT.nth(1).get(root) + 1 != DIRECT.nth(2).get(root)
}

/// The driver can use odd inodes, can read multiples of 4, and cannot read the rest.
fn inode_class(address: Address) -> usize {
    [1, 0, 2, 0][address.0 as usize % 4]
}

impl Cs518 {
    fn new(inodes: u32) -> Self {
        let pool = pool_start(inodes);
        let pool_per_inode = MOST_POOL_DATA + POOL.extra_for(MOST_BLOCKS) as u32;
        let end = pool.saturating_add(inodes.saturating_mul(pool_per_inode)).min(u32::MAX - 1);
        let geometry = Geometry {
            inodes: 0..inodes,
            min_len: u64::from(pool) * BLOCK_LEN as u64,
            grows: true,
            ..Geometry::new(0, BLOCK_LEN as u32, first_extent(inodes)..end)
        };
        let conventions = Conventions { leaks: Leaks::Impossible, ..Conventions::PLAIN };
        Self { geometry, rules: Rules::new(LIMITS, conventions), pool }
    }

    fn pool_blocks(&self) -> Run {
        self.pool..self.geometry.blocks.end
    }

    /// Guesses the type of an inode whose mode has none. An empty one is from a failed mkdir, unless
    /// it has a file's link count. Any other is judged by its content.
    fn guess_kind(&self, store: &Store, address: Address, size: u64) -> Result<FileType> {
        if size == 0 {
            let is_file = LINKS.read(store, inode_offset(address))? == 1;
            return Ok(if is_file { FileType::File } else { FileType::Directory });
        }
        let slot = store.array::<SLOT_LEN>(self.geometry.offset(self.extent_block(address, 0)))?;
        let starts_with_entry =
            (1..self.geometry.inodes.end).contains(&TARGET.get32(&slot)) && slot[NAME.offset] != 0;
        let is_directory = size.is_multiple_of(SLOT_LEN as u64) && starts_with_entry;
        Ok(if is_directory { FileType::Directory } else { FileType::File })
    }

    fn decode(&self, store: &Store, address: Address, flaws: &mut Vec<Flaw>) -> Result<Record> {
        let at = inode_offset(address);
        let inode = store.array::<INODE_LEN>(at)?;
        let mode = MODE.get32(&inode);
        let size = SIZE.get(&inode);
        let kind = match FileType::of_posix_mode(mode) {
            Some(FileType::Directory) => FileType::Directory,
            Some(FileType::File) if address != ROOT => FileType::File,
            _ if address == ROOT => {
                flaws.push(
                    Flaw::new(
                        Code::BadRoot,
                        MODE.at(at),
                        "a directory's mode",
                        format!("0{mode:o}"),
                    )
                    .with_values_shown_as(
                        "a mode with S_IFDIR (040000)",
                        &format!("mode 0{mode:o}"),
                    ),
                );
                FileType::Directory
            }
            _ => {
                flaws.push(
                    Flaw::new(
                        Code::BadType,
                        MODE.at(at),
                        "the mode of a file or directory",
                        format!("0{mode:o}"),
                    )
                    .with_values_shown_as(
                        "a mode with S_IFREG (0100000) or S_IFDIR (040000)",
                        &format!("mode 0{mode:o}"),
                    ),
                );
                self.guess_kind(store, address, size)?
            }
        };
        if NUMBER.get32(&inode) != address.0 {
            flaws.push(Flaw::new(
                Code::BadField,
                NUMBER.at(at),
                format!("own number {}", address.0),
                NUMBER.get(&inode),
            ));
        }
        let overlaid = address == ROOT && is_overlaid(&inode);
        let most = if overlaid { BLOCK_LEN as u64 } else { LIMITS.max_file };
        if size > most {
            flaws.push(Flaw::new(Code::BadSize, SIZE.at(at), format!("at most {most}"), size));
        }
        let mode =
            if overlaid && mode & 0o777 == 0 { LIMITS.root_mode } else { mode as u16 & 0o7777 };
        let attributes = Attributes::decode(mode, Default::default(), TIMES, &inode);
        let first = if overlaid { 0 } else { self.extent_start(address).into() };
        let mut record =
            Record { size: size.min(most), first, attributes, ..Record::new(address, kind) };
        if record.is_dir() {
            record.slots = record.size.div_ceil(SLOT_LEN as u64) as u32;
            let needed = record.slots.div_ceil(SLOTS_PER_BLOCK);
            let counted = BLOCK_COUNT.get32(&inode);
            if !size.is_multiple_of(SLOT_LEN as u64) {
                flaws.push(Flaw::new(Code::BadSize, SIZE.at(at), "a multiple of 64", size));
            } else if counted < needed {
                flaws.push(Flaw::new(
                    Code::BadCount,
                    BLOCK_COUNT.at(at),
                    format!("a block count of {needed}"),
                    counted,
                ));
            }
        }
        Ok(record)
    }
}

impl Codec for Cs518 {
    fn rules(&self) -> &Rules {
        &self.rules
    }

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn regions(&self, store: &Store) -> Result<Vec<DiskRegion>> {
        let [table, extents, pool, end] =
            [1, self.geometry.blocks.start, self.pool, self.geometry.blocks.end]
                .map(|block| self.geometry.offset(Block(block)));
        Ok(vec![
            if self.is_overlaid(store)? {
                DiskRegion::new("root directory, over the superblock", 0..table, Holds::RootSlots)
            } else {
                DiskRegion::new("superblock", 0..table, Holds::Superblock(&SUPERBLOCK))
            },
            DiskRegion::new("inode table", table..extents, Holds::Inodes(&INODE)),
            DiskRegion::new("extents", extents..pool, Holds::Blocks),
            DiskRegion::new("pool", pool..end.min(store.len()).max(pool), Holds::Blocks),
        ])
    }
}

impl Records for Cs518 {
    fn record_location(&self) -> RecordLocation<'_> {
        RecordLocation::Inodes(self)
    }

    fn record(
        &self,
        store: &Store,
        address: Address,
        flaws: &mut Vec<Flaw>,
    ) -> Result<Option<Record>> {
        let at = inode_offset(address);
        match VALID.read(store, at)? {
            1 => {}
            0 if address == ROOT => flaws.push(
                Flaw::new(Code::BadRoot, at, "valid 1", 0)
                    .with_values_shown_as("valid = 1", "valid = 0"),
            ),
            0 => return Ok(None),
            valid => flaws.push(Flaw::new(Code::BadField, at, "valid 0 or 1", valid)),
        }
        self.decode(store, address, flaws).map(Some)
    }

    fn write_record(
        &self,
        store: &mut Store,
        record: &Record,
        layout: Option<&BlockMap>,
    ) -> Result<()> {
        let Attributes { mode, .. } = record.attributes;
        let size =
            if record.is_dir() { u64::from(record.slots) * SLOT_LEN as u64 } else { record.size };
        store.update(inode_offset(record.address), |inode| {
            self.set_fixed_fields(record.address, inode);
            VALID.set(inode, 1u32);
            NUMBER.set(inode, record.address.0);
            MODE.set(inode, record.kind.posix_bits() | u32::from(mode));
            SIZE.set(inode, size);
            BLOCK_COUNT.set(inode, self.geometry.blocks_for_bytes(size).max(1));
            LINKS.set(inode, 1 + u32::from(record.is_dir()));
            record.attributes.encode_times(&LIMITS, TIMES, inode);
            if let Some(block_map) = layout {
                POOL.set_roots(inode, block_map, |block| block.0);
            }
        })
    }

    fn record_offset(&self, address: Address) -> u64 {
        inode_offset(address)
    }
}

impl Inodes for Cs518 {
    fn free_inodes(&self, store: &Store) -> Result<Vec<RunSet>> {
        let mut classes = vec![RunSet::default(); 3];
        for address in (1..self.geometry.inodes.end).map(Address) {
            if VALID.read(store, inode_offset(address))? == 0 {
                classes[inode_class(address)].insert(address.0..address.0 + 1);
            }
        }
        Ok(classes)
    }

    fn free_inode(&self, store: &mut Store, address: Address) -> Result<usize> {
        let mut inode = [0; INODE_LEN];
        self.set_fixed_fields(address, &mut inode);
        store.write(inode_offset(address), &inode)?;
        Ok(inode_class(address))
    }

    fn driver_warning(&self, store: &Store) -> Result<Option<String>> {
        let inodes = self.geometry.inodes.end;
        let mut beyond = 0u64;
        for address in (USUAL_INODES..inodes).map(Address) {
            beyond += u64::from(self.record(store, address, &mut Vec::new())?.is_some());
        }
        Ok((beyond > 0).then(|| {
            format!(
                "the original driver reaches only the first {USUAL_INODES} inodes, so with {inodes} it cannot open {} of this image",
                count(beyond, "entry")
            )
        }))
    }

    fn may_have_gaps(&self) -> bool {
        true
    }

    fn remains(
        &self,
        store: &Store,
        address: Address,
        flaws: &mut Vec<Flaw>,
    ) -> Result<Option<Record>> {
        self.decode(store, address, flaws).map(Some)
    }
}

impl Directories for Cs518 {
    fn shape(&self, directory: &Record) -> Shape {
        let shape = Shape::new(&SLOT, Slots::Packed, LIMITS.dir_entries, SLOTS_PER_BLOCK);
        match (directory.address, directory.first) {
            (ROOT, 0) => Shape { most: SLOTS_PER_BLOCK, inline_at: Some(0), ..shape },
            _ => shape,
        }
    }

    fn entry(&self, _: &Record, _: u64, slot: &[u8]) -> Option<RawEntry> {
        Some(RawEntry {
            name: Name::new(NAME.get_text(slot)),
            target: Address(TARGET.get32(slot)),
            malformed: false,
        })
    }

    fn encode_entry(&self, slot: &mut [u8], name: &[u8], record: &Record) {
        TARGET.set(slot, record.address.0);
        NAME.set_text(slot, name);
    }
}

impl Blocks for Cs518 {
    fn storage(&self) -> Storage<'_> {
        Storage::Pointers(self)
    }

    fn blocks_for(&self, record: &Record) -> u32 {
        match record.kind {
            FileType::Directory if self.shape(record).inline_at.is_some() => 0,
            FileType::Directory => record.slots.div_ceil(SLOTS_PER_BLOCK),
            _ => self.geometry.blocks_for_bytes(record.size),
        }
    }

    /// Like the driver, this goes by the formula; the audit reports pointers that differ from it.
    fn block_map(&self, store: &Store, record: &Record) -> Result<BlockMap> {
        let in_extent = 0..self.blocks_for(record).min(EXTENT_DATA);
        let data = in_extent.map(|position| self.extent_block(record.address, position)).collect();
        let mut block_map = BlockMap { data, ..BlockMap::default() };
        self.read_pool(store, record, &mut block_map)?;
        Ok(block_map)
    }

    fn pointer_site(
        &self,
        store: &Store,
        record: &Record,
        _: &BlockMap,
        position: u32,
    ) -> Result<Option<Site>> {
        POOL.site(store, &self.geometry, inode_offset(record.address), position)
    }

    fn pointer_value(&self, block: Option<Block>) -> u64 {
        block.map_or(0, |block| block.0.into())
    }

    fn link(&self, store: &mut Store, _: &Record, block_map: &BlockMap, kept: u32) -> Result<()> {
        POOL.write(store, &self.geometry, block_map, kept)
    }
}

impl Pointers for Cs518 {
    fn fit_extra(
        &self,
        space: &mut Space,
        _: &Record,
        block_map: &mut BlockMap,
    ) -> Result<Vec<Block>> {
        let needed = POOL.extra_for(block_map.data.len());
        while block_map.extra.len() < needed {
            block_map.extra.push(space.take_lowest(self.pool_blocks())?);
        }
        Ok(block_map.extra.split_off(needed))
    }

    fn extra_sites(&self, store: &Store, record: &Record) -> Result<Vec<Site>> {
        POOL.extra_sites(
            store,
            &self.geometry,
            inode_offset(record.address),
            self.blocks_for(record),
        )
    }

    fn links_in(&self, store: &Store, block: Block) -> Result<Vec<Link>> {
        links_in(store, &self.geometry, POOL.in_block, block)
    }

    fn extra_block(&self, _: Block) -> BlockDescription {
        ("a double-indirect pointer block".into(), Some(&POINTER_BLOCK))
    }

    fn reserved_block(&self, block: Block) -> Option<BlockDescription> {
        let (address, _) = self.extent_of(block).filter(|(_, place)| *place == DIRECT_BLOCKS)?;
        Some((format!("the indirect block of inode {}", address.0), Some(&POINTER_BLOCK)))
    }
}

impl FreeSpace for Cs518 {
    fn marks(&self, store: &Store) -> Result<Marks> {
        let mut marks = Marks::default();
        marks.free.insert(self.geometry.blocks.clone());
        for address in self.geometry.inodes.clone().map(Address) {
            let pointer_block = self.extent_start(address) + DIRECT_BLOCKS;
            marks.exempt(pointer_block..pointer_block + 1);
            let Some(record) = self.record(store, address, &mut Vec::new())? else { continue };
            for run in self.block_map(store, &record)?.owned() {
                marks.free.remove(run.clone());
                marks.used.insert(run);
            }
        }
        Ok(marks)
    }

    fn mark_offset(&self, block: Block) -> u64 {
        self.geometry.offset(block)
    }

    /// There are no marks: a block is in use exactly when a live inode reaches it.
    fn mark_used(&self, _: &mut Store, _: &Run) -> Result<()> {
        Ok(())
    }

    fn release(&self, _: &mut Store, run: &Run, free: &mut RunSet) -> Result<()> {
        free.insert(run.clone());
        Ok(())
    }

    fn take(
        &self,
        _: &Store,
        space: &mut Space,
        record: &Record,
        data: &mut Runs,
        count: u32,
    ) -> Result<()> {
        let total = data.len() + count;
        for position in data.len()..total.min(EXTENT_DATA) {
            let block = self.extent_block(record.address, position);
            space.blocks.remove(block.0..block.0 + 1);
            data.push(block);
        }
        // Scattering over all the blocks that the pool may ever have would make a huge image.
        let wanted = total - data.len();
        let grown =
            space.blocks.runs().next_back().map_or(self.pool, |run| run.start.max(self.pool));
        let end = match space.rng {
            Some(_) if self.geometry.blocks.end - grown > 2 * wanted => grown + 2 * wanted,
            _ => self.geometry.blocks.end,
        };
        space.take(wanted, self.pool..end, data)
    }
}

impl Maintenance for Cs518 {
    fn audit(&self, store: &Store) -> Result<Vec<Flaw>> {
        self.audit_extents(store)
    }

    fn fix(&self, store: &mut Store) -> Result<()> {
        self.fix_extents(store)
    }

    fn must_fix_first(&self, store: &Store) -> Result<bool> {
        self.is_overlaid(store)
    }
}
