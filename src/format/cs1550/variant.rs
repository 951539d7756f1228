//! Parses and prints the words after `cs1550:` that name an edition.

use super::allocation_map::{AllocationMap, MapKind, MapPlace};
use super::edition::{DIALECTS, Edition, FileStorage, FreeSpaceTracking, PLAIN};
use super::fields::{BLOCK_SIZE, BLOCKS, Header, Unit};
use crate::error::{Error, ErrorKind, Result, fail};

const WORDS: &str = "give a dialect from a to g, or words with commas between them: \
    link-first, link-last, unused-first, contiguous, index or table=BLOCK; wide; blocks or bytes; \
    end=0, end=-1 or end=-2; spares; bitmap=BLOCK, bytemap=BLOCK, counter=BLOCK or no-record; and \
    after a record, high-first, backwards, base=N, marks-root, marks-itself, last-given, in-blocks or in-bytes";

/// Each storage without a place: its word, and how to say it.
const STORAGES: [(FileStorage, &str, &str); 5] = [
    (FileStorage::LinkFirst, "link-first", "a link before each block's content"),
    (FileStorage::LinkLast, "link-last", "a link after each block's content"),
    (FileStorage::UnusedFirst, "unused-first", "chains whose first block is unused"),
    (FileStorage::Contiguous, "contiguous", "contiguous files"),
    (FileStorage::Index, "index", "an index block for each file"),
];

/// A record lies within this many blocks of one end of the image.
const MARGIN: u32 = 128;

/// What the user has said of an edition. Detection finds the rest.
#[derive(Clone, Copy, Debug, Default)]
pub struct RequestedEdition {
    pub header: Option<Header>,
    pub storage: Option<FileStorage>,
    pub unit: Option<Unit>,
    pub end: Option<i64>,
    pub spares: Option<bool>,
    pub tracking: Option<FreeSpaceTracking>,
}

fn unknown_word() -> Error {
    Error::new(ErrorKind::InvalidInput, WORDS)
}

/// `BLOCK`, with perhaps `-LAST` and then `+BYTES`.
fn parse_place(text: &str) -> Result<MapPlace> {
    let number = |text: &str| text.parse::<u32>().map_err(|_| unknown_word());
    let (blocks, skip) = text.split_once('+').unwrap_or((text, "0"));
    let (block, last) =
        blocks.split_once('-').map_or((blocks, None), |(first, last)| (first, Some(last)));
    let place = MapPlace {
        block: number(block)?,
        skip: number(skip)?,
        last_block: last.map(number).transpose()?,
    };
    let blocks = [place.block, place.last_block.unwrap_or(place.block)];
    let lies_in = |zone: std::ops::Range<u32>| blocks.iter().all(|block| zone.contains(block));
    if !(lies_in(0..MARGIN) || lies_in(BLOCKS - MARGIN..BLOCKS))
        || !blocks.is_sorted()
        || u64::from(place.skip) > BLOCK_SIZE - 8
    {
        fail!(
            InvalidInput,
            "a place is BLOCK, BLOCK-LAST or either with +BYTES, within {MARGIN} blocks of an end of the image"
        );
    }
    Ok(place)
}

fn spell_place(place: MapPlace) -> String {
    let last = place.last_block.map(|last| format!("-{last}")).unwrap_or_default();
    let skip = if place.skip > 0 { format!("+{}", place.skip) } else { String::new() };
    format!("{}{last}{skip}", place.block)
}

/// Applies a word that says more about a record.
fn refine(allocation: &mut AllocationMap, word: &str) -> Result<()> {
    match (word, &mut allocation.kind) {
        ("high-first", MapKind::Bitmap { high_bit_first, .. }) => *high_bit_first = true,
        ("backwards", MapKind::Bitmap { backwards, .. }) => *backwards = true,
        ("last-given", MapKind::Counter { holds_last, .. }) => *holds_last = true,
        ("in-blocks", MapKind::Counter { unit, .. }) => *unit = Unit::Blocks,
        ("in-bytes", MapKind::Counter { unit, .. }) => *unit = Unit::Bytes,
        (_, MapKind::Counter { .. }) => return Err(unknown_word()),
        ("marks-root", _) => allocation.marks_root = true,
        ("marks-itself", _) => allocation.marks_itself = true,
        _ => {
            let base = word.strip_prefix("base=").and_then(|base| base.parse().ok());
            allocation.base = base.filter(|base| *base < MARGIN).ok_or_else(unknown_word)?;
        }
    }
    Ok(())
}

impl From<Edition> for RequestedEdition {
    fn from(edition: Edition) -> Self {
        Self {
            header: Some(edition.header),
            storage: Some(edition.storage),
            unit: Some(edition.unit),
            end: Some(edition.end),
            spares: Some(edition.spares),
            tracking: Some(edition.tracking),
        }
    }
}

impl RequestedEdition {
    /// A later word overrides an earlier one.
    pub fn parse(variant: &str) -> Result<Self> {
        let mut requested = Self::default();
        variant.split(',').try_for_each(|word| requested.add(word))?;
        let edition = requested.or_usual();
        if let FileStorage::Table(place) = edition.storage {
            if variant.contains("map=") || variant.contains("counter=") {
                fail!(InvalidInput, "a table is its own record of free space");
            } else if place.block == 0 || edition.end == 0 || edition.blocks().is_empty() {
                fail!(InvalidInput, "a table lies outside the root, and has end=-1 or end=-2");
            }
            requested.tracking = Some(FreeSpaceTracking::Implicit);
        }
        let fits_in_root = |allocation: &AllocationMap| {
            let before_count = edition.header == Header::Wide && allocation.place.skip == 0;
            allocation.is_counter()
                && allocation.own_blocks().end == 1
                && (before_count
                    || allocation.place.skip >= 497 && edition.header == Header::Narrow)
        };
        if edition
            .allocation()
            .is_some_and(|allocation| allocation.place.block == 0 && !fits_in_root(allocation))
        {
            fail!(
                InvalidInput,
                "block 0 has room only for a counter: at its start if it is wide, and else from byte 497"
            );
        }
        Ok(requested)
    }

    fn add(&mut self, word: &str) -> Result<()> {
        let record = |kind, place| {
            Ok::<_, Error>(Some(FreeSpaceTracking::Map(AllocationMap::new(
                kind,
                parse_place(place)?,
            ))))
        };
        if let Some(dialect) = DIALECTS.iter().find(|dialect| word.chars().eq([dialect.letter])) {
            *self = dialect.edition.into();
            return Ok(());
        } else if let Some((storage, ..)) = STORAGES.iter().find(|(_, name, _)| *name == word) {
            self.storage = Some(*storage);
            return Ok(());
        }
        match word.split_once('=').unwrap_or((word, "")) {
            ("table", place) => self.storage = Some(FileStorage::Table(parse_place(place)?)),
            ("wide", "") => self.header = Some(Header::Wide),
            ("blocks", "") => self.unit = Some(Unit::Blocks),
            ("bytes", "") => self.unit = Some(Unit::Bytes),
            ("end", value @ ("0" | "-1" | "-2")) => self.end = value.parse().ok(),
            ("spares", "") => self.spares = Some(true),
            ("no-record", "") => self.tracking = Some(FreeSpaceTracking::Implicit),
            ("bitmap", place) => {
                self.tracking =
                    record(MapKind::Bitmap { high_bit_first: false, backwards: false }, place)?;
            }
            ("bytemap", place) => self.tracking = record(MapKind::ByteMap, place)?,
            ("counter", place) => {
                let unit = self.unit.unwrap_or(Unit::Blocks);
                self.tracking = record(MapKind::Counter { unit, holds_last: false }, place)?;
            }
            _ => match &mut self.tracking {
                Some(FreeSpaceTracking::Map(allocation)) => refine(allocation, word)?,
                _ => return Err(unknown_word()),
            },
        }
        Ok(())
    }

    /// The edition of a new image.
    pub fn or_usual(&self) -> Edition {
        let header = self.header.unwrap_or(PLAIN.header);
        let storage = self.storage.unwrap_or(PLAIN.storage);
        let unit = self.unit.unwrap_or(PLAIN.unit);
        let end = match storage {
            FileStorage::Table(place) if place.block > MARGIN => -2,
            FileStorage::Table(_) | FileStorage::UnusedFirst => -1,
            _ => PLAIN.end,
        };
        let in_root =
            AllocationMap::new(MapKind::Counter { unit, holds_last: true }, MapPlace::at(0));
        let tracking = match (storage, header) {
            (FileStorage::Table(_), _) => FreeSpaceTracking::Implicit,
            (_, Header::Wide) => self.tracking.unwrap_or(FreeSpaceTracking::Map(in_root)),
            (_, Header::Narrow) => self.tracking.unwrap_or(PLAIN.tracking),
        };
        let spares = self.spares.unwrap_or(false);
        Edition { header, storage, unit, end: self.end.unwrap_or(end), spares, tracking }
    }
}

impl AllocationMap {
    fn words(&self, pointer_unit: Unit) -> Vec<String> {
        let (name, refinements) = match self.kind {
            MapKind::Bitmap { high_bit_first, backwards } => {
                ("bitmap", vec![(high_bit_first, "high-first"), (backwards, "backwards")])
            }
            MapKind::ByteMap => ("bytemap", Vec::new()),
            MapKind::Counter { unit, holds_last } => {
                let own_unit = if unit == Unit::Bytes { "in-bytes" } else { "in-blocks" };
                ("counter", vec![(holds_last, "last-given"), (unit != pointer_unit, own_unit)])
            }
        };
        let base = format!("base={}", self.base);
        let common = [
            (self.base > 0, &*base),
            (self.marks_root, "marks-root"),
            (self.marks_itself, "marks-itself"),
        ];
        let said = refinements.into_iter().chain(common).filter(|(holds, _)| *holds);
        let head = format!("{name}={}", spell_place(self.place));
        [head].into_iter().chain(said.map(|(_, word)| word.into())).collect()
    }
}

impl Edition {
    /// The words that [`RequestedEdition::parse`] reads back. An unknown record has none.
    pub fn spell(&self) -> String {
        if let Some(dialect) = self.dialect() {
            return dialect.letter.into();
        }
        let mut words = vec![self.storage_words().0];
        words.extend((self.header == Header::Wide).then(|| "wide".into()));
        words.push(if self.unit == Unit::Bytes { "bytes" } else { "blocks" }.into());
        if !matches!(self.storage, FileStorage::Contiguous | FileStorage::Index) {
            words.push(format!("end={}", self.end));
        }
        words.extend(self.spares.then(|| "spares".into()));
        match self.tracking {
            FreeSpaceTracking::Map(allocation) => words.extend(allocation.words(self.unit)),
            FreeSpaceTracking::Implicit if self.table().is_none() => words.push("no-record".into()),
            FreeSpaceTracking::Implicit | FreeSpaceTracking::Unknown => {}
        }
        words.join(",")
    }

    /// Its storage's word, and how to say that.
    pub fn storage_words(&self) -> (String, String) {
        if let FileStorage::Table(place) = self.storage {
            let summary = format!("an allocation table in block {}", place.block);
            return (format!("table={}", spell_place(place)), summary);
        }
        let known = STORAGES.iter().find(|(storage, ..)| *storage == self.storage);
        known.map(|(_, word, summary)| (word.to_string(), summary.to_string())).unwrap_or_default()
    }

    pub fn describe(&self) -> String {
        let record = match (self.dialect(), self.tracking) {
            (Some(dialect), _) => {
                return format!("dialect {}", dialect.letter.to_ascii_uppercase());
            }
            (_, FreeSpaceTracking::Unknown) if self.storage == FileStorage::LinkFirst => {
                return "unknown dialect".into();
            }
            (_, FreeSpaceTracking::Map(allocation)) => {
                format!(", a {} in block {}", allocation.region().name, allocation.place.block)
            }
            (_, FreeSpaceTracking::Implicit | FreeSpaceTracking::Unknown) => String::new(),
        };
        let unit = if self.unit == Unit::Bytes { "byte offsets" } else { "block numbers" };
        format!("{}, {unit}{record}", self.storage_words().1)
    }
}
