//! Searches for the record of free space that goes with a reading of the files.
//!
//! It tries the dialects' records first. Unless one fits exactly, it also tries every kind of map
//! and counter in the usual places at both ends of the image, and keeps those that best match the
//! blocks that the files use.

use super::allocation_fit::AllocationFit;
use super::reading::Reading;
use crate::device::{Extent, Store, is_blank};
use crate::error::Result;
use crate::format::codec::FreeSpace;
use crate::format::cs1550::Cs1550;
use crate::format::cs1550::allocation_map::{AllocationMap, MapKind, MapPlace};
use crate::format::cs1550::edition::{DIALECTS, Dialect, Edition, FileStorage, FreeSpaceTracking};
use crate::format::cs1550::fields::{BLOCK_SIZE, BLOCKS, Header, TABLE_ENTRY, Unit};
use crate::format::cs1550::variant::RequestedEdition;
use crate::format::quick_walk::QuickWalk;
use crate::format::{Block, Marks};

/// A byte map of all blocks takes 20, and some drivers set aside twice that.
const LAST_BLOCKS: u32 = 41;

impl AllocationFit {
    /// Tells a damaged record from one with another numbering. The first only lacks marks. The
    /// second also marks blank blocks in place of the missing ones.
    fn is_credible(&self, reading: &Reading) -> bool {
        let needed = reading.needed().count();
        let lacked = self.missing + self.beyond;
        let is_counter = self.edition.allocation().is_some_and(AllocationMap::is_counter);
        match self.edition.dialect() {
            _ if lacked == 0 && self.edition.is_of_known_driver() => true,
            Some(dialect) => {
                let is_full = self.used.count() as usize == dialect.usable.len();
                2 * lacked <= needed
                    && !(self.beyond > 0 && is_full)
                    && (self.idle == 0 || self.leaked > 0 || is_counter)
            }
            None if is_counter => {
                lacked == 0 && self.idle <= needed / 4 && self.leaked <= needed / 2
            }
            None if lacked == 0 => self.idle + self.leaked <= needed,
            None => 8 * lacked <= needed && self.beyond + self.idle == 0,
        }
    }
}

impl Reading {
    /// The request must name the header, the storage and the unit.
    pub fn new(store: &Store, requested: &RequestedEdition) -> Result<Self> {
        let usual = requested.or_usual();
        let is_open = requested.tracking.is_none() && usual.table().is_none();
        let mut codec = Cs1550::new(if is_open {
            Edition { tracking: FreeSpaceTracking::Unknown, ..usual }
        } else {
            usual
        });
        let tree = walk(store, &mut codec)?;
        let mut reading = Self { codec, tree, fit: None, other_tracking: Vec::new() };
        let edition = reading.with_observed_endings(store, requested)?;
        let mut fits = if is_open {
            search(store, &reading, edition, requested)?
        } else {
            Vec::from_iter(measure(store, &reading, edition)?)
        };
        let others = fits.split_off(fits.len().min(1));
        reading.other_tracking = others.into_iter().map(|fit| fit.edition).collect();
        reading.fit = fits.pop();
        let edition = reading.fit.as_ref().map_or(edition, |fit| fit.edition);
        if edition != reading.edition() {
            reading.codec = Cs1550::new(edition);
            reading.tree = walk(store, &mut reading.codec)?;
            // A dialect may have other spares than an unknown driver is allowed.
            reading.fit = measure(store, &reading, edition)?;
        }
        Ok(reading)
    }
}

/// The tree, with spares once the blocks that the content needs are known.
fn walk(store: &Store, codec: &mut Cs1550) -> Result<QuickWalk> {
    codec.needed = Some(QuickWalk::new(store, codec)?.owned);
    QuickWalk::new(store, codec)
}

fn block_span(block: u32) -> Extent {
    Extent { offset: u64::from(block) * BLOCK_SIZE, len: BLOCK_SIZE }
}

/// None if the edition has no record.
pub fn measure(
    store: &Store,
    reading: &Reading,
    edition: Edition,
) -> Result<Option<AllocationFit>> {
    let Marks { used, free } = match edition.allocation() {
        Some(allocation) => allocation.marks(store, &edition.usable())?,
        None if edition.table().is_some() => reading.codec.marks(store)?,
        None => return Ok(None),
    };
    let unmarked = reading.needed().without(&used);
    let beyond = unmarked.without(&free).count();
    let surplus = used.without(&reading.tree.owned);
    let mut leaked = 0;
    // A wrong guess at a counter can mark the whole image.
    for block in surplus.runs().flatten().take(4 * reading.needed().count() as usize + 256) {
        let geometry = &reading.codec.geometry;
        let content = geometry.offset(Block(block)) + u64::from(geometry.content.start);
        leaked += u32::from(!is_blank(&store.bytes(content, geometry.payload() as usize)?));
    }
    let (missing, idle) = (unmarked.count() - beyond, surplus.count() - leaked);
    Ok(Some(AllocationFit { edition, used, missing, beyond, idle, leaked }))
}

/// Whether the bytes at a record's place could be that record, with something in it.
fn is_present(store: &Store, allocation: &AllocationMap) -> Result<bool> {
    if allocation.is_counter() {
        let is_written = !is_blank(&store.array::<8>(allocation.place.offset())?);
        return Ok(is_written
            && allocation
                .next_block(store)?
                .is_some_and(|next| next >= allocation.usable().start));
    }
    let bytes = store.bytes(allocation.extent().offset, allocation.extent().len as usize)?;
    Ok(!is_blank(&bytes)
        && (allocation.kind != MapKind::ByteMap || bytes.iter().all(|byte| *byte <= 1)))
}

pub fn shows(store: &Store, dialect: &Dialect) -> Result<bool> {
    for &(offset, len, value) in dialect.signs {
        if store.bytes(offset, len as usize)?.iter().any(|byte| *byte != value) {
            return Ok(false);
        }
    }
    let Some(allocation) = dialect.edition.allocation() else { return Ok(false) };
    let is_backwards = matches!(allocation.kind, MapKind::Bitmap { backwards: true, .. });
    if is_backwards
        && let Some(map) = allocation.map()
        && map.get(store, 0)?
    {
        return Ok(false);
    }
    is_present(store, allocation)
}

pub fn shows_a_dialect(store: &Store) -> Result<bool> {
    DIALECTS.iter().try_fold(false, |any, dialect| Ok(any || shows(store, dialect)?))
}

/// Whether an edition's table is there: nearly every entry is possible, and one ends a chain.
pub fn holds_table(store: &Store, edition: &Edition) -> Result<bool> {
    let (FileStorage::Table(place), Some(table)) = (edition.storage, edition.table()) else {
        return Ok(false);
    };
    let entries = store.bytes(place.offset(), table.blocks.end as usize * TABLE_ENTRY.len)?;
    let values = || entries.chunks(TABLE_ENTRY.len).map(|entry| TABLE_ENTRY.get(entry));
    let is_mark = |value: &u64| [table.end_mark, table.free_mark()].contains(value);
    let is_impossible = |value: &u64| !is_mark(value) && !table.blocks.contains(&(*value as u32));
    // A table that is mostly end marks is one with the other two marks.
    let ends = values().filter(|value| *value == table.end_mark).count();
    let is_other = table.free_byte == 0 && values().any(|value| value == table.end_mark - 1);
    Ok(ends > 0 && !is_other && values().filter(is_impossible).count() <= 2)
}

/// Every usual record that lies outside the tree, and marks its first and its last block.
fn usual_allocation_maps(store: &Store, reading: &Reading) -> Result<Vec<AllocationMap>> {
    let owned = &reading.tree.owned;
    let lowest = owned.runs().next().map(|run| run.start);
    let highest = owned.runs().next_back().map(|run| run.end - 1);
    let in_root = if reading.edition().header == Header::Wide { 0 } else { 504 };
    let mut places = vec![MapPlace { skip: in_root, ..MapPlace::at(0) }];
    places.extend(lowest.is_none_or(|lowest| lowest > 1).then_some(MapPlace::at(1)));
    let last_blocks = highest.map_or(0, |highest| highest + 1).max(BLOCKS - LAST_BLOCKS)..BLOCKS;
    places.extend(last_blocks.clone().map(MapPlace::at));
    // A bitmap and a counter that end with the image.
    let at_the_end = [
        MapPlace { skip: 256, ..MapPlace::at(BLOCKS - 3) },
        MapPlace { skip: 504, ..MapPlace::at(BLOCKS - 1) },
    ];
    places.extend(at_the_end.into_iter().filter(|place| last_blocks.contains(&place.block)));

    let mut kinds = vec![MapKind::ByteMap];
    for (one, other) in [(false, false), (true, false), (false, true), (true, true)] {
        kinds.push(MapKind::Bitmap { high_bit_first: one, backwards: other });
        let unit = if other { Unit::Bytes } else { Unit::Blocks };
        kinds.push(MapKind::Counter { unit, holds_last: one });
    }
    let mut allocations = Vec::new();
    for (place, kind) in
        places.iter().flat_map(|place| kinds.iter().map(move |kind| (*place, *kind)))
    {
        let mut allocation = AllocationMap::new(kind, place);
        let is_backwards = matches!(kind, MapKind::Bitmap { backwards: true, .. });
        if allocation.is_counter() {
            allocations.push(allocation);
            continue;
        } else if place.block == 0
            || place.skip == 504
            || is_backwards && place != MapPlace::at(BLOCKS - 3)
        {
            continue;
        } else if let Some(lowest) =
            lowest.filter(|lowest| allocation.own_blocks().contains(lowest))
        {
            allocation.place.last_block = Some(lowest - 1);
        }
        let mut bases = vec![0, 1];
        bases.extend(lowest.filter(|lowest| place.block == 1 && *lowest <= LAST_BLOCKS));
        for allocation in bases.into_iter().map(|base| AllocationMap { base, ..allocation }) {
            let Some(map) = allocation.map() else { continue };
            let is_marked = |block: u32| {
                Ok::<_, crate::Error>(
                    (allocation.base..allocation.reach()).contains(&block)
                        && map.get(store, block)?,
                )
            };
            // Either end is enough, as the other may be the very mark that is missing. An empty
            // tree has only the root.
            if is_marked(lowest.unwrap_or(0))? || is_marked(highest.unwrap_or(0))? {
                let marks_itself = is_marked(allocation.own_blocks().end - 1)?;
                allocations.push(AllocationMap {
                    marks_root: is_marked(0)?,
                    marks_itself,
                    ..allocation
                });
            }
        }
    }
    Ok(allocations)
}

/// Whether a record accounts for all that is written in the blocks around it.
fn stands_alone(store: &Store, reading: &Reading, allocation: &AllocationMap) -> Result<bool> {
    let Extent { offset, len } = allocation.extent();
    let own_blocks = block_span(allocation.place.block).offset;
    let used = match allocation.map() {
        None => offset..offset + 8,
        Some(map) => {
            let far_end = map.locate(allocation.reach() - 1).0;
            map.origin.min(far_end)..map.origin.max(far_end) + 1
        }
    };
    let before = match allocation.place.block.checked_sub(1) {
        None => return Ok(true),
        Some(block) if block == 0 || reading.tree.owned.contains(block) => own_blocks,
        Some(block) => block_span(block).offset,
    };
    let is_clear =
        |start: u64, end: u64| store.is_blank(Extent { offset: start, len: end - start });
    // Some drivers mark a bitmap's own blocks in its very last byte, as if the image reached so far.
    let end = (offset + len - u64::from(!allocation.is_counter())).max(used.end);
    Ok(is_clear(before, used.start)? && is_clear(used.end, end)?)
}

/// The record to check against, then any that fit about as well. Empty if none fits, or if the
/// best disagree about which blocks are in use.
pub fn search(
    store: &Store,
    reading: &Reading,
    edition: Edition,
    requested: &RequestedEdition,
) -> Result<Vec<AllocationFit>> {
    let mut editions = Vec::new();
    for dialect in &DIALECTS {
        let own = dialect.edition;
        let is_allowed = requested.end.is_none_or(|end| end == own.end)
            && requested.spares.is_none_or(|spares| spares == own.spares);
        if (own.header, own.storage, own.unit) == (edition.header, edition.storage, edition.unit)
            && is_allowed
            && shows(store, dialect)?
        {
            editions.push(own);
        }
    }
    let mut fits = Vec::new();
    for edition in &editions {
        fits.extend(measure(store, reading, *edition)?.filter(|fit| fit.is_credible(reading)));
    }
    // A dialect's record that fits exactly has no rival but another dialect's.
    if !fits.iter().any(|fit| fit.wrong_marks() + fit.idle == 0) {
        for allocation in usual_allocation_maps(store, reading)? {
            let tracking = FreeSpaceTracking::Map(allocation);
            if editions.iter().all(|known| known.tracking != tracking)
                && is_present(store, &allocation)?
                && stands_alone(store, reading, &allocation)?
            {
                let fit = measure(store, reading, Edition { tracking, ..edition })?;
                fits.extend(
                    fit.filter(|fit| fit.edition.dialect().is_none() && fit.is_credible(reading)),
                );
            }
        }
    }
    let is_broken = reading.broken_nodes() > 0;
    let is_dialect = |fit: &AllocationFit| fit.edition.dialect().is_some();
    let rank = |fit: &AllocationFit| (fit.misfit(is_broken), !fit.edition.is_of_known_driver());
    let Some(best) = fits.iter().map(rank).min() else { return Ok(fits) };
    let (mut fits, rest): (Vec<AllocationFit>, Vec<AllocationFit>) =
        fits.into_iter().partition(|fit| rank(fit) == best);
    let agree = fits.iter().all(|fit| fit.used == fits[0].used);
    // A dialect's record that covers the tree remains a candidate, and only an exact fit comes before it.
    let covering =
        rest.into_iter().find(|fit| best.1 && is_dialect(fit) && fit.missing + fit.beyond == 0);
    match covering {
        Some(dialect) => fits.insert((agree && fits[0].wrong_marks() == 0).into(), dialect),
        None if !agree => fits.clear(),
        None => {}
    }
    Ok(fits)
}
