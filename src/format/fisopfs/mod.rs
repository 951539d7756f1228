//! fisopfs: two bitmaps, an inode table with direct pointers, and directory pointers that are
//! scaled by 256. See `docs/formats/fisopfs.md`.

mod blocks;
mod revision;

use revision::{ENTRIES, FINAL, FisopfsRevision, GID, LINKS, NUMBER, PARENT, UID};

use super::codec::{Blocks, Codec, Directories, Inodes, Maintenance, RecordLocation, Records};
use super::pointers::PointerTree;
use super::{
    Address, Attributes, Bitmap, Block, BlockMap, Conventions, Counting, Course, DirectoryLinks,
    DiskField, DiskRegion, DiskStructure, FileType, FormatDefinition, Geometry, Holds, Leaks,
    Owner, RawEntry, Record, Rules, RunSet, Shape, Slots, Variant,
};
use crate::device::Store;
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::text::{Name, count};

const IMAGE_LEN: u64 = 41_918_464;
const BLOCK_SIZE: u32 = 4096;
const INODE_MAP: Bitmap = Bitmap::bits(0, 0);
const DATA_MAP: Bitmap = Bitmap::bits(4096, 0);
const MAP_BITS: u32 = 8 * BLOCK_SIZE;
const INODE_LEN: usize = 256;
const ROOT: Address = Address(1);

const TARGET: DiskField = DiskField::le("inode", 0, 4);
const NAME: DiskField = DiskField::text("name", 4, 252);
const SLOT: DiskStructure = DiskStructure { name: "entry", len: 256, fields: &[TARGET, NAME] };
const SLOTS_PER_BLOCK: u32 = 16;

/// A directory's pointer p means block 256p, and takes block p out of use as well.
const DIRECTORY_SCALE: u32 = 256;
/// Higher pointers lie outside the image.
const DIRECTORY_PLACES: u32 = 40;

pub(super) static DEFINITION: FormatDefinition = FormatDefinition {
    limits: &FINAL.limits,
    course: Course {
        arguments: &["-f", "-s", "{mount}"],
        image_name: "image.fisopfs",
        layout: super::LayoutChoice::Own,
        ..Course::PLAIN
    },
    has_magic: false,
    larger_variants: |_| Some(&[]),
    variant: |name| Ok(revision::named(name)?.0.limits),
    open: revision::open,
    create: revision::create,
};

struct Fisopfs {
    geometry: Geometry,
    rules: Rules,
    revision: &'static FisopfsRevision,
    /// False only for an early image whose directory pointers are plain block numbers.
    scaled: bool,
}

fn inode_offset(address: Address) -> u64 {
    8192 + u64::from(address.0) * INODE_LEN as u64
}

impl Fisopfs {
    fn new(revision: &'static FisopfsRevision, scaled: bool) -> Self {
        let origin = inode_offset(Address(revision.inodes));
        let blocks = ((IMAGE_LEN - origin) / u64::from(BLOCK_SIZE)) as u32;
        let geometry = Geometry {
            inodes: ROOT.0..revision.inodes,
            root: ROOT,
            ..Geometry::new(origin, BLOCK_SIZE, 0..blocks)
        };
        // The driver's rmdir lowers the count by one, and frees the inode only at 0.
        let directory_links = if revision.limits.has_hard_links() {
            DirectoryLinks::Advisory(Counting { written_shortfall: 1, ..Counting::LOOSE_UNIX })
        } else {
            DirectoryLinks::Unchecked
        };
        let conventions = Conventions {
            leaks: Leaks::Routine,
            directory_links,
            subtree_sizes: true,
            ..Conventions::PLAIN
        };
        let (suffix, addressing) =
            if scaled { ("", "") } else { ("-plain", ", plain directory pointers") };
        let description = format!("{} layout{addressing}", revision.name);
        let variant = Some(Variant::new(format!("{}{suffix}", revision.name), Some(description)));
        let rules = Rules { variant, ..Rules::new(revision.limits, conventions) };
        Self { geometry, rules, revision, scaled }
    }

    fn pointers(&self) -> PointerTree<'_> {
        PointerTree::direct(&self.revision.fields.tier)
    }

    fn scale(&self, record: &Record) -> u32 {
        if self.scaled && record.is_dir() { DIRECTORY_SCALE } else { 1 }
    }

    /// The blocks that a directory takes out of use, beside its own.
    fn idle_blocks(&self, record: &Record, data: impl Iterator<Item = Block>) -> Vec<Block> {
        let sites = data.filter(|block| self.scale(record) > 1 && block.0 != 0);
        sites.map(|block| Block(block.0 / DIRECTORY_SCALE)).collect()
    }

    /// Blocks kept for directories: their bits say nothing, and we never clear them.
    fn is_directory_place(&self, block: u32) -> bool {
        self.scaled && block != 0 && block.is_multiple_of(DIRECTORY_SCALE)
    }

    fn decode(&self, store: &Store, address: Address, flaws: &mut Vec<Flaw>) -> Result<Record> {
        let fields = &self.revision.fields;
        let limits = &self.rules.limits;
        let at = inode_offset(address);
        let inode = store.array::<INODE_LEN>(at)?;
        let mode = fields.mode.get32(&inode);
        let entries = ENTRIES.get32(&inode);
        let stored_kind = FileType::of_posix_mode(mode);
        // Only a directory counts entries, so that count outweighs the mode.
        let lists_entries = (1..=fields.count.get32(&inode) * SLOTS_PER_BLOCK).contains(&entries);
        let guess =
            if address == ROOT || lists_entries { FileType::Directory } else { FileType::File };
        let kind = if address == ROOT { guess } else { stored_kind.unwrap_or(guess) };
        if stored_kind != Some(kind) {
            let code = if address == ROOT { Code::BadRoot } else { Code::BadType };
            flaws.push(Flaw::new(
                code,
                fields.mode.at(at),
                format!("the mode of a {}", kind.name()),
                format!("0{mode:o}"),
            ));
        }
        if NUMBER.get32(&inode) != address.0 {
            flaws.push(Flaw::new(
                Code::BadField,
                at,
                format!("own number {}", address.0),
                NUMBER.get(&inode),
            ));
        }
        let owner = if limits.owners {
            Owner { uid: UID.get32(&inode), gid: GID.get32(&inode) }
        } else {
            Owner::default()
        };
        let mut record = Record {
            size: fields.size.get(&inode),
            links: if limits.has_hard_links() { LINKS.get32(&inode) } else { 1 },
            first: fields.pointer.get(&inode),
            parent: Address(PARENT.get32(&inode)),
            attributes: Attributes::decode(mode as u16, owner, fields.times, &inode),
            ..Record::new(address, kind)
        };
        if record.is_dir() {
            record.slots = entries.min(self.shape(&record).most);
            if entries > record.slots {
                flaws.push(Flaw::new(
                    Code::BadCount,
                    ENTRIES.at(at),
                    format!("at most {}", record.slots),
                    entries,
                ));
            }
        } else if record.size > limits.max_file {
            flaws.push(Flaw::new(
                Code::BadSize,
                fields.size.at(at),
                format!("at most {}", limits.max_file),
                record.size,
            ));
            record.size = limits.max_file;
        }
        Ok(record)
    }

    /// The blocks at multiples of 256 that files own, which no bitmap can tell.
    fn directory_places_under_files(&self, store: &Store) -> Result<RunSet> {
        let mut taken = RunSet::default();
        for address in self.geometry.inodes.clone().map(Address) {
            if let Some(file) =
                self.record(store, address, &mut Vec::new())?.filter(|record| !record.is_dir())
            {
                self.block_map(store, &file)?.data.runs().for_each(|run| taken.insert(run));
            }
        }
        Ok(taken)
    }

    /// The bits that must be clear, or for inode 0 set, and are not.
    fn stray_bits(&self, store: &Store) -> Result<Vec<(Bitmap, u32)>> {
        let mut strays = Vec::new();
        for (map, end) in
            [(INODE_MAP, self.geometry.inodes.end), (DATA_MAP, self.geometry.blocks.end)]
        {
            let set = map.marks(store, MAP_BITS)?.used;
            strays.extend(set.within(end..MAP_BITS).flatten().map(|item| (map, item)));
        }
        if !INODE_MAP.get(store, 0)? {
            strays.push((INODE_MAP, 0));
        }
        Ok(strays)
    }
}

impl Codec for Fisopfs {
    fn rules(&self) -> &Rules {
        &self.rules
    }

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn regions(&self, _: &Store) -> Result<Vec<DiskRegion>> {
        let table = inode_offset(Address(0));
        let data = self.geometry.origin;
        Ok(vec![
            DiskRegion::new("inode bitmap", 0..DATA_MAP.origin, Holds::InodeMarks(INODE_MAP)),
            DiskRegion::new("data bitmap", DATA_MAP.origin..table, Holds::BlockMarks(DATA_MAP)),
            DiskRegion::new("inode table", table..data, Holds::Inodes(&self.revision.inode)),
            DiskRegion::new("data area", data..IMAGE_LEN, Holds::Blocks),
        ])
    }
}

impl Records for Fisopfs {
    fn record_location(&self) -> RecordLocation<'_> {
        RecordLocation::Inodes(self)
    }

    fn record(
        &self,
        store: &Store,
        address: Address,
        flaws: &mut Vec<Flaw>,
    ) -> Result<Option<Record>> {
        if !INODE_MAP.get(store, address.0)? {
            if address != ROOT {
                return Ok(None);
            }
            flaws.push(Flaw::new(Code::BadRoot, 0, "the bit of inode 1 set", "it clear").worded(
                "the root is marked free: the bit of inode 1, at 0x0, is 0 and should be 1",
            ));
        }
        self.decode(store, address, flaws).map(Some)
    }

    fn write_record(
        &self,
        store: &mut Store,
        record: &Record,
        layout: Option<&BlockMap>,
    ) -> Result<()> {
        let fields = &self.revision.fields;
        let limits = &self.rules.limits;
        let Attributes { mode, owner, .. } = record.attributes;
        store.update::<INODE_LEN>(inode_offset(record.address), |inode| {
            if let Some(block_map) = layout {
                inode.fill(0);
                fields.count.set(inode, block_map.data.len());
                self.pointers().set_roots(inode, block_map, |block| block.0 / self.scale(record));
            }
            NUMBER.set(inode, record.address.0);
            fields.mode.set(inode, record.kind.posix_bits() | u32::from(mode));
            fields.size.set(inode, record.size);
            record.attributes.encode_times(limits, fields.times, inode);
            ENTRIES.set(inode, record.slots);
            PARENT.set(inode, record.parent.0);
            if limits.owners {
                LINKS.set(inode, record.links);
                UID.set(inode, owner.uid);
                GID.set(inode, owner.gid);
            }
        })?;
        INODE_MAP.set(store, record.address.0, true)
    }

    fn record_offset(&self, address: Address) -> u64 {
        inode_offset(address)
    }
}

impl Inodes for Fisopfs {
    fn free_inodes(&self, store: &Store) -> Result<Vec<RunSet>> {
        let mut marks = INODE_MAP.marks(store, self.revision.inodes)?;
        marks.exempt(0..ROOT.0 + 1);
        Ok(vec![marks.free])
    }

    fn free_inode(&self, store: &mut Store, address: Address) -> Result<usize> {
        INODE_MAP.set(store, address.0, false)?;
        Ok(0)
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

impl Directories for Fisopfs {
    fn shape(&self, _: &Record) -> Shape {
        Shape::new(
            &SLOT,
            Slots::Packed,
            self.revision.fields.pointer.repeats as u32 * SLOTS_PER_BLOCK,
            SLOTS_PER_BLOCK,
        )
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

impl Maintenance for Fisopfs {
    fn audit(&self, store: &Store) -> Result<Vec<Flaw>> {
        let strays = self.stray_bits(store)?;
        let flaw = |(map, item): &(Bitmap, u32)| {
            let expected = "the bit of inode 0 set, and those past each table clear";
            Flaw::new(
                Code::StrayBits,
                map.locate(*item).0,
                expected,
                count(strays.len() as u64, "wrong bit"),
            )
        };
        Ok(strays.first().map(flaw).into_iter().collect())
    }

    fn fix(&self, store: &mut Store) -> Result<()> {
        self.stray_bits(store)?
            .into_iter()
            .try_for_each(|(map, item)| map.set(store, item, item == 0))
    }
}
