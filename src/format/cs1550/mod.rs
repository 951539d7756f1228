//! CS1550: two levels and 8.3 names, in many editions. See `docs/formats/cs1550.md`.

mod allocation_map;
mod directories;
mod edition;
mod fields;
mod names;
mod recognise;
mod storage;
mod variant;

use edition::{DIALECTS, Edition, FileStorage, FreeSpaceTracking};
use fields::{BLOCK_SIZE, DIRECTORY_SLOTS, IMAGE_LEN, ROOT_SLOTS, TABLE_ENTRY};
use variant::RequestedEdition;

use super::chain::Table;
use super::codec::{Codec, FreeSpace, Maintenance};
use super::quick_walk::QuickWalk;
use super::{
    Address, Block, Call, Conventions, Course, DiskRegion, FormatDefinition, Geometry, Holds,
    Leaks, Limits, Link, Marks, NewImageRequest, Record, Rules, Run, RunSet, Runs, Space, Variant,
};
use crate::device::Store;
use crate::error::ErrorKind;
use crate::error::{Result, fail};
use crate::finding::{Code, Flaw};

const ROOT: Address = Address(0);

const UNKNOWN_BOOKKEEPING: &str = "it records free space in a way that chalkfs does not know; copy it to a new image with chalkfs mkfs -t cs1550 NEW -d OLD, or, if you know its edition, name that, as with --type cs1550:a";

static LIMITS: Limits = Limits {
    root_entries: ROOT_SLOTS,
    dir_entries: DIRECTORY_SLOTS,
    writes_past_end: false,
    // The assignment wants ENOENT from a lookup, and the reason from mkdir or mknod.
    max_lookup: 255,
    file_mode: 0o666,
    salvage_extension: b".dat",
    name_rule: names::name_rule,
    ..Limits::plain("cs1550", 12, 10235 * 504)
};

pub(super) static DEFINITION: FormatDefinition = FormatDefinition {
    limits: &LIMITS,
    course: Course {
        arguments: &["-f", "-s", "{mount}"],
        image_name: ".disk",
        calls: &[Call::Stat, Call::Readdir, Call::Read, Call::Mkdir, Call::Create, Call::Write],
        errnos: &[
            ErrorKind::NameTooLong,
            ErrorKind::NotPermitted,
            ErrorKind::FileTooLarge,
            ErrorKind::NotFound,
        ],
        layout: super::LayoutChoice::Variant,
        extension: ".txt",
        ..Course::PLAIN
    },
    has_magic: false,
    larger_variants: |_| Some(&[]),
    variant: |variant| Ok(limits_of(&RequestedEdition::parse(variant)?.or_usual())),
    open: recognise::open,
    create,
};

fn limits_of(edition: &Edition) -> Limits {
    Limits { max_file: edition.max_file(), ..LIMITS }
}

fn create(store: &mut Store, variant: Option<&str>, request: &NewImageRequest) -> Result<()> {
    request.require_block_size("cs1550", BLOCK_SIZE as u32)?;
    request.require_size("cs1550", IMAGE_LEN)?;
    request.require_inodes("cs1550", 0)?;
    store.grow_to(IMAGE_LEN);
    let edition =
        variant.map_or(Ok(DIALECTS[0].edition.into()), RequestedEdition::parse)?.or_usual();
    if let (FileStorage::Table(place), Some(table)) = (edition.storage, edition.table()) {
        table.release(store, &table.blocks)?;
        // Where 0 does not mean free, the root's entry has to say that it is taken.
        if table.free_byte != 0 {
            TABLE_ENTRY.write(store, place.offset(), table.end_mark)?;
        }
    }
    edition.allocation().map_or(Ok(()), |allocation| allocation.create(store, &edition.usable()))
}

struct Cs1550 {
    geometry: Geometry,
    rules: Rules,
    edition: Edition,
    table: Option<Table>,
    usable: Run,
    /// Whether the edition is a dialect, so that we know how its drivers behave.
    is_dialect: bool,
    /// The blocks that the tree's content needed when the image was opened: only the whole tree
    /// shows that a blank block is a spare and not another file's. None until that is known.
    needed: Option<RunSet>,
}

impl Cs1550 {
    fn new(edition: Edition) -> Self {
        let geometry = Geometry {
            content: edition.storage.content(),
            min_len: IMAGE_LEN,
            ..Geometry::new(0, BLOCK_SIZE as u32, edition.blocks())
        };
        let table = edition.table();
        let leaks = match edition.allocation() {
            Some(allocation) if allocation.is_counter() => Leaks::PermanentIfBlank,
            None if table.is_none() => Leaks::Impossible,
            _ => Leaks::DamageUnlessBlank,
        };
        let conventions = Conventions { leaks, zero_slack: true, ..Conventions::PLAIN };
        let knows_free_space = edition.tracking != FreeSpaceTracking::Unknown;
        let rules = Rules {
            variant: Some(Variant::new(edition.spell(), Some(edition.describe()))),
            read_only: (!knows_free_space).then(|| UNKNOWN_BOOKKEEPING.into()),
            knows_free_space,
            ..Rules::new(limits_of(&edition), conventions)
        };
        let is_dialect = edition.dialect().is_some();
        Self { geometry, rules, edition, table, usable: edition.usable(), is_dialect, needed: None }
    }

    fn decode(&self, pointer: u64) -> Link {
        match self.edition.unit.block(pointer).and_then(|block| self.geometry.block(block.into())) {
            Some(block) => Link::To(block),
            None if [0, -1, self.edition.end].contains(&(pointer as i64)) => Link::End,
            None => Link::OutOfRange(pointer as i64),
        }
    }

    fn encode(&self, block: Block) -> u64 {
        u64::from(block.0) * self.edition.unit.per_block()
    }

    fn usable_part(&self, run: &Run) -> Run {
        run.start.max(self.usable.start)..run.end.min(self.usable.end)
    }
}

impl Codec for Cs1550 {
    fn rules(&self) -> &Rules {
        &self.rules
    }

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn regions(&self, _: &Store) -> Result<Vec<DiskRegion>> {
        let header = self.edition.header;
        let slots = header.root_slots_start();
        let mut regions = vec![
            DiskRegion::new(
                "root directory",
                header.root_start()..slots,
                Holds::One(header.structure()),
            ),
            DiskRegion::new("root directory", slots..BLOCK_SIZE, Holds::RootSlots),
        ];
        if let Some(allocation) = self.edition.allocation() {
            // A counter in the root's padding has to come before the root.
            regions.insert(
                if allocation.place.block == 0 { 0 } else { regions.len() },
                allocation.region(),
            );
        }
        regions.extend(self.table.as_ref().map(|table| table.region("allocation table")));
        let extent = self.geometry.span(&self.geometry.blocks);
        regions.push(DiskRegion { name: "data area", extent, holds: Holds::Blocks });
        Ok(regions)
    }
}

impl FreeSpace for Cs1550 {
    fn marks(&self, store: &Store) -> Result<Marks> {
        match (&self.table, &self.edition.tracking) {
            (Some(table), _) => table.marks(store),
            (None, FreeSpaceTracking::Map(allocation)) => allocation.marks(store, &self.usable),
            (None, FreeSpaceTracking::Unknown) => Ok(Marks::default()),
            (None, FreeSpaceTracking::Implicit) => {
                let used = QuickWalk::new(store, self)?.owned;
                Ok(Marks { free: RunSet::from(self.usable.clone()).without(&used), used })
            }
        }
    }

    fn mark_offset(&self, block: Block) -> u64 {
        let in_table = self.table.as_ref().map(|table| table.offset(block));
        let in_ledger = self.edition.allocation().map(|allocation| allocation.mark_offset(block));
        in_table.or(in_ledger).unwrap_or(self.geometry.offset(block))
    }

    fn mark_used(&self, store: &mut Store, run: &Run) -> Result<()> {
        self.edition
            .allocation()
            .map_or(Ok(()), |allocation| allocation.mark_used(store, self.usable_part(run)))
    }

    /// Several drivers take a free block to be zero. A counter cannot take one back.
    fn release(&self, store: &mut Store, run: &Run, free: &mut RunSet) -> Result<()> {
        let span = self.geometry.span(run);
        store.write(span.offset, &vec![0; span.len as usize])?;
        let run = self.usable_part(run);
        match self.edition.allocation().map(|allocation| allocation.map()) {
            Some(None) => return Ok(()),
            Some(Some(map)) => run.clone().try_for_each(|block| map.set(store, block, false))?,
            None => self.table.as_ref().map_or(Ok(()), |table| table.release(store, &run))?,
        }
        free.insert(run);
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
        if self.edition.storage != FileStorage::Contiguous {
            return space.take(count, self.geometry.blocks.clone(), data);
        }
        let bounds = data.last().map_or(self.usable.clone(), |last| last.0 + 1..last.0 + 1 + count);
        let Ok(first) = space.take_consecutive(count, bounds) else {
            let place = if data.is_empty() { "in a row" } else { "right after it" };
            fail!(
                NoSpace,
                "no space left in the image: a contiguous file needs {} {place}",
                crate::text::count(count, "free block")
            );
        };
        data.push_run(first.0..first.0 + count);
        Ok(())
    }
}

impl Maintenance for Cs1550 {
    fn audit(&self, _: &Store) -> Result<Vec<Flaw>> {
        let expected = "one bitmap, byte map or counter that matches the blocks in use";
        let flaw = || Flaw::new(Code::UnknownBookkeeping, 0, expected, "none or several that fit");
        Ok((self.edition.tracking == FreeSpaceTracking::Unknown).then(flaw).into_iter().collect())
    }
}
