//! Recognises a CS1550 image and its edition. The format has no magic number.
//!
//! 1. Read the root, to see whether the image can be CS1550 at all, and how wide its counts are.
//! 2. Make a `reading` of the files for each way of storing them, each with the allocation map that
//!    fits it best.
//! 3. Rank the readings by the `score` of their faults.
//! 4. If those that remain agree, the image can be read. It is written only if just one known
//!    dialect remains.

mod allocation_fit;
mod allocation_search;
mod reading;
mod related_layouts;
mod score;

use reading::Reading;
use score::DECISIVE_COST;

use super::Cs1550;
use super::allocation_map::MapPlace;
use super::directories::plausible_root_slots;
use super::edition::{DIALECTS, FileStorage, FreeSpaceTracking};
use super::fields::{BLOCK_SIZE, BLOCKS, Header, IMAGE_LEN, ROOT_SLOTS, Unit};
use super::variant::RequestedEdition;
use crate::device::{Extent, Store};
use crate::error::{Result, fail};
use crate::format::definition::{OpenResult, TypeHint};
use crate::format::ranking::{RankedReading, Ranking};

/// What block 0 says, under the header that suits it.
struct Root {
    header: Header,
    count: u64,
    pointers: Vec<u64>,
}

impl Root {
    fn read(store: &Store, header: Header) -> Result<Self> {
        let count = header.count().read(store, header.root_start())?;
        Ok(Self { header, count, pointers: plausible_root_slots(store, header)? })
    }

    /// The wide header's first name would be zeros in a narrow root, and the reverse.
    fn find(store: &Store, requested: &RequestedEdition) -> Result<Self> {
        let root = Self::read(store, requested.header.unwrap_or(Header::Narrow))?;
        if requested.header.is_some() || !root.pointers.is_empty() {
            return Ok(root);
        }
        let wide = Self::read(store, Header::Wide)?;
        Ok(if wide.pointers.is_empty() || store.array(4)? != [0; 4] { root } else { wide })
    }

    fn is_counted(&self) -> bool {
        (1..=self.pointers.len() as u64).contains(&self.count)
    }
}

pub fn open(store: &Store, hint: TypeHint) -> OpenResult {
    let requested =
        hint.variant().map_or(Ok(RequestedEdition::default()), RequestedEdition::parse)?;
    let root = Root::find(store, &requested)?;
    if hint == TypeHint::LastResort {
        return with_a_damaged_root(store);
    }
    if store.len() < IMAGE_LEN && (root.is_counted() || hint.is_forced()) {
        fail!(
            CutShort,
            "the cs1550 image is cut short: it needs {IMAGE_LEN} bytes and the file has {}",
            store.len()
        );
    } else if store.len() != IMAGE_LEN && !hint.is_forced() && !is_padded(store, &root)? {
        return Ok(None);
    } else if root.pointers.is_empty() && hint.variant().is_none() {
        related_layouts::refuse_headed_blocks(store)?;
        if root.count > ROOT_SLOTS.into() {
            return Ok(None);
        }
    }
    let mut requested = RequestedEdition { header: Some(root.header), ..requested };
    // With no tree to go by, a named variant is what mkfs would make of it.
    if root.pointers.is_empty() && hint.variant().is_some() {
        let usual = requested.or_usual();
        requested =
            RequestedEdition { storage: Some(usual.storage), unit: Some(usual.unit), ..requested };
    }
    let readings = best_readings(store, &requested)?;
    let Some(best) = readings.best() else { return Ok(None) };
    if root.pointers.is_empty()
        && best.edition().tracking == FreeSpaceTracking::Unknown
        && best.tree.owned.is_empty()
    {
        return without_a_tree(store, hint, &root, &requested);
    } else if requested.storage.is_none()
        && let Some(sign) = related_layouts::sign(store, best)?
    {
        // A dialect's driver with a bug leaves the same signs, and its author needs the findings.
        let Some(mut codec) = damaged_dialect(store, best)? else {
            return Err(related_layouts::unsupported(&sign));
        };
        codec.rules.doubt_about_files = Some(sign);
        return Ok(Some(Box::new(codec)));
    }
    Ok(Some(Box::new(choose(&requested, readings.decide(store, "cs1550")?))))
}

/// The readings that remain, the likeliest first.
fn best_readings(store: &Store, requested: &RequestedEdition) -> Result<Ranking<Reading>> {
    let mut readings = Vec::new();
    for unit in [Unit::Blocks, Unit::Bytes]
        .into_iter()
        .filter(|unit| requested.unit.is_none_or(|own| own == *unit))
    {
        let storage = requested.storage.unwrap_or(FileStorage::LinkFirst);
        let reading = Reading::new(
            store,
            &RequestedEdition { unit: Some(unit), storage: Some(storage), ..*requested },
        )?;
        // Such bytes are what we write for that dialect, so they must open as it.
        if reading.is_as_we_write(store)? {
            return Ok(Ranking::only(reading));
        }
        readings.push(reading);
    }
    // Keep the unit in which most pointers are in range. One bad pointer cannot change that.
    // If no file's is, keep the one that finds the files at all.
    let reach = |reading: &Reading| (reading.entries_in_range(), reading.tree.nodes.len());
    let most = readings.iter().map(reach).max();
    readings.retain(|reading| Some(reach(reading)) == most);
    if requested.storage.is_none() {
        let units: Vec<Unit> = readings.iter().map(|reading| reading.edition().unit).collect();
        for unit in units {
            for other in
                other_storages(store, &RequestedEdition { unit: Some(unit), ..*requested })?
            {
                readings.push(Reading::new(store, &other)?);
            }
        }
    }
    let mut ranking = Ranking::new(store, readings)?;
    ranking.keep_closer_than(DECISIVE_COST);
    // If a known dialect fits, drop the readings that have broken files and no record of free space.
    ranking.rule_out(|RankedReading { reading, .. }, all| {
        let has_dialect = all.iter().any(|other| other.reading.edition().dialect().is_some());
        has_dialect && reading.fit.is_none() && reading.broken_nodes() > 0
    });
    Ok(ranking)
}

fn other_storages(store: &Store, requested: &RequestedEdition) -> Result<Vec<RequestedEdition>> {
    use FileStorage::*;
    let stored_as = |storage| RequestedEdition { storage: Some(storage), ..*requested };
    let mut requests = [Contiguous, LinkLast, UnusedFirst, Index].map(stored_as).to_vec();
    for (block, last_block) in
        [(1, None), (BLOCKS - 1, None), (1, Some(40)), (BLOCKS - 40, Some(BLOCKS - 1))]
    {
        for end in [-1, -2] {
            let place = MapPlace { last_block, ..MapPlace::at(block) };
            let requested =
                RequestedEdition { end: requested.end.or(Some(end)), ..stored_as(Table(place)) };
            if requested.tracking.is_none()
                && allocation_search::holds_table(store, &requested.or_usual())?
            {
                requests.push(requested);
            }
        }
    }
    Ok(requests)
}

/// Takes the first of some readings that agree, and lets it be written only if it is certain.
fn choose(requested: &RequestedEdition, mut readings: Vec<Reading>) -> Cs1550 {
    let best = readings.remove(0);
    let mut rivals = best.other_tracking.clone();
    let is_certain = match best.edition().dialect() {
        _ if requested.storage.is_some() => rivals.is_empty() && readings.is_empty(),
        Some(_) => {
            // A dialect's record identifies its driver, unless another known driver has the same.
            readings.retain(|other| {
                other.explains_damage_of(&best) || other.edition().is_of_known_driver()
            });
            rivals.is_empty() && readings.is_empty()
        }
        None => false,
    };
    rivals.extend(readings.iter().map(Reading::edition));
    let mut codec = best.codec;
    let rules = &mut codec.rules;
    if let Some(variant) = &mut rules.variant {
        variant.rivals = rivals.iter().map(|rival| rival.spell()).collect();
        let own = format!("--type cs1550:{}", variant.name);
        let reason = match &variant.rivals[..] {
            [] => format!("to write to this edition, name it with {own}"),
            [rival, ..] => format!(
                "its layout is not certain; name it, as with {own} or --type cs1550:{rival}"
            ),
        };
        rules.read_only = rules.read_only.take().or((!is_certain).then_some(reason));
    }
    codec
}

/// The dialect with the fewest faults among those whose record is there, if a check would find an error in it.
fn damaged_dialect(store: &Store, best: &Reading) -> Result<Option<Cs1550>> {
    let found = best.edition();
    // Pointers that lead to files have shown their unit.
    let is_unit_known = best.tree.files().any(|(_, block_map)| !block_map.data.is_empty());
    let mut readings = Vec::new();
    for dialect in &DIALECTS {
        let own = dialect.edition;
        if own.header == found.header
            && (own.unit == found.unit || !is_unit_known)
            && allocation_search::shows(store, dialect)?
        {
            readings.push(Reading::new(store, &own.into())?);
        }
    }
    let has_errors = |reading: &Reading| {
        reading.broken_nodes() > 0
            || reading.fit.as_ref().is_some_and(|fit| fit.missing + fit.leaked > 0)
    };
    Ok(readings
        .into_iter()
        .min_by_key(Reading::fault_count)
        .filter(has_errors)
        .map(|reading| reading.codec))
}

/// With no directory and no record that fits, the edition is whichever was asked for.
fn without_a_tree(
    store: &Store,
    hint: TypeHint,
    root: &Root,
    requested: &RequestedEdition,
) -> OpenResult {
    let has_map = allocation_search::shows_a_dialect(store)?;
    let edition = if hint.variant().is_some() {
        requested.or_usual()
    } else if root.count == 0 && !has_map && blocks_start_plausibly(store)? {
        DIALECTS[0].edition
    } else if hint.is_forced() || has_map {
        super::edition::Edition { tracking: FreeSpaceTracking::Unknown, ..requested.or_usual() }
    } else {
        return Ok(None);
    };
    Ok(Some(Box::new(Reading::new(store, &edition.into())?.codec)))
}

/// A dialect whose record marks a block that reads as a directory.
fn with_a_damaged_root(store: &Store) -> OpenResult {
    if store.len() != IMAGE_LEN {
        return Ok(None);
    }
    let mut found = Vec::new();
    for dialect in DIALECTS.iter() {
        let reading = Reading::new(store, &dialect.edition.into())?;
        if let Some(fit) = reading.fit.as_ref().filter(|fit| fit.is_mostly_data())
            && allocation_search::shows(store, dialect)?
            && reading.codec.has_directory_among(store, &fit.used)?
        {
            found.push(reading.codec);
        }
    }
    if found.len() > 1 {
        return Ok(None);
    }
    Ok(found.pop().map(|codec| Box::new(codec) as _))
}

/// With an empty root and no allocation map, only the first word of each block tells CS1550 from
/// other data.
fn blocks_start_plausibly(store: &Store) -> Result<bool> {
    let word = Header::Narrow.count();
    let mut plausible = true;
    store.scan(Extent { offset: 0, len: IMAGE_LEN }, |bytes| {
        let mut words = bytes.chunks(BLOCK_SIZE as usize).map(|block| word.signed(word.get(block)));
        plausible &= words.all(|word| (-1..i64::from(BLOCKS)).contains(&word));
    })?;
    // An ext filesystem starts with zeros too, and has its magic number here.
    Ok(plausible && store.array(1080)? != *b"\x53\xef")
}

/// Whether a file that is too long starts with an image. It takes a root that counts its entries
/// or, for an empty root, something other than zeros just where the image would end.
fn is_padded(store: &Store, root: &Root) -> Result<bool> {
    let block_at = |offset| Extent { offset, len: BLOCK_SIZE };
    Ok(store.len() > IMAGE_LEN
        && (root.is_counted()
            || store.is_blank(block_at(0))?
                && !store.is_blank(block_at(IMAGE_LEN))?
                && blocks_start_plausibly(store)?))
}
