//! Scores a reading of the image. Its cost is the sum of all that would be damage or coincidence if
//! it were right.
//!
//! The cheapest reading is the likeliest. A file may hold any bytes, so no one trait of its content
//! costs enough to rule a reading out.

use super::reading::Reading;
use crate::device::{Store, is_blank};
use crate::error::Result;
use crate::format::codec::Blocks;
use crate::format::cs1550::edition::FileStorage;
use crate::format::cs1550::fields::{BLOCK_SIZE, LAST_LINK, LINK, Unit};
use crate::format::{Block, BlockMap, Record, RunSet, ranking};

/// A reading that costs this much more than another is ruled out.
pub const DECISIVE_COST: u32 = 10;

const UNKNOWN_DRIVER: u32 = 6;
const NO_RECORD: u32 = 8;
const ODD_MARK: u32 = 3;
/// A directory's block number that happens to be a multiple of 512.
const ROUND_POINTER: u32 = 9;
/// A run of blocks with data that another reading accounts for.
const STRAY_DATA: u32 = 5;

const BROKEN: u32 = 12;
const TEXT_FOR_A_LINK: u32 = 20;
const JUNK_FOR_A_LINK: u32 = 8;
/// The same, where the dialect's drivers are known to leave junk.
const USUAL_JUNK: u32 = 3;
const NEEDLESS_SPARE: u32 = 2;
const JUNK_AFTER_THE_END: u32 = 10;
/// A driver that writes a whole buffer does this, and another reading may just as well end there.
const JUNK_TO_THE_BLOCKS_END: u32 = 4;

const NOT_TEXT: u32 = 2;
const ALL_ZEROS: u32 = 3;
const ZEROS_AT_ONE_END: u32 = 3;
const TEXT_BESIDE_A_NUMBER: u32 = 8;
/// Content that looks like a link just where another edition has one.
const LINK_TO_DATA: u32 = 12;
const LINK_TO_NOTHING: u32 = 4;

/// At most this many blocks of a file are searched for links.
const BLOCKS_SEEN: usize = 4;
const WORD: usize = LINK.len;

pub fn is_text(bytes: &[u8]) -> bool {
    let is_letter = |c: char| !c.is_control() || c.is_ascii_whitespace();
    // A piece may start and end inside a character.
    let stray_bytes: usize = bytes.utf8_chunks().map(|chunk| chunk.invalid().len()).sum();
    !bytes.is_empty()
        && stray_bytes <= bytes.len() / 100
        && bytes.utf8_chunks().all(|chunk| chunk.valid().chars().all(is_letter))
}

/// Whether a word is the start of a text, which may end within it.
fn starts_text(word: u64) -> bool {
    let bytes = word.to_le_bytes();
    let len = bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
    len > 1 && is_text(&bytes[..len])
}

impl ranking::Rankable for Reading {
    fn claimed(&self) -> &RunSet {
        &self.tree.owned
    }

    fn faults(&self, store: &Store, claimed: &RunSet) -> Result<u32> {
        Scorer { store, claimed }.cost(self)
    }

    fn gives_same_files(&self, store: &Store, other: &Self) -> Result<bool> {
        self.has_files_of(store, other)
    }

    fn choice(&self) -> (String, String) {
        (self.edition().spell(), self.summary())
    }
}

struct Scorer<'a> {
    store: &'a Store,
    /// The blocks that any reading's tree owns.
    claimed: &'a RunSet,
}

impl Scorer<'_> {
    fn block(&self, block: u32) -> Result<[u8; BLOCK_SIZE as usize]> {
        self.store.array(u64::from(block) * BLOCK_SIZE)
    }

    fn cost(&self, reading: &Reading) -> Result<u32> {
        let mut cost = if reading.edition().is_of_known_driver() { 0 } else { UNKNOWN_DRIVER };
        cost += reading.fit.as_ref().map_or(NO_RECORD, |fit| {
            let unmarked = reading.tree.owned.without(&fit.used);
            let leaked = fit.used.without(self.claimed);
            let missed = fit.used.without(&leaked).without(&reading.tree.owned);
            (ODD_MARK * (unmarked.count() + missed.count())).min(NO_RECORD - 2)
        });
        cost += self.stray_data(reading)?;
        for (record, block_map) in reading.tree.nodes.iter().skip(1) {
            cost += if !record.is_dir() {
                self.file(reading, record, block_map)?
            } else if block_map.fault.is_some() {
                BROKEN
            } else if reading.edition().unit == Unit::Blocks
                && record.first.is_multiple_of(BLOCK_SIZE)
            {
                ROUND_POINTER
            } else {
                0
            };
        }
        Ok(cost)
    }

    fn stray_data(&self, reading: &Reading) -> Result<u32> {
        let mut strays = self.claimed.without(&reading.tree.owned);
        strays.remove(reading.edition().own_blocks());
        let mut cost = 0;
        for run in strays.runs() {
            let has_data =
                |any: bool, block| Ok::<_, crate::Error>(any || !is_blank(&self.block(block)?));
            cost += STRAY_DATA * u32::from(run.take(BLOCKS_SEEN).try_fold(false, has_data)?);
        }
        // One broken file can leave any number of blocks behind.
        Ok(cost.min(STRAY_DATA * reading.tree.nodes.len() as u32 / 2))
    }

    fn file(&self, reading: &Reading, record: &Record, block_map: &BlockMap) -> Result<u32> {
        let is_whole = block_map.data.len() >= reading.codec.geometry.blocks_for_bytes(record.size);
        let goes_on = |next: Block| {
            !reading.tree.owned.contains(next.0)
                && reading.fit.as_ref().is_some_and(|fit| fit.used.contains(next.0))
        };
        let mut cost = match &block_map.fault {
            // An interrupted change of size leaves a sound chain that is too long.
            Some(fault) if fault.next.is_some_and(goes_on) => BROKEN / 2,
            Some(_) => BROKEN,
            // One wrong pointer makes two files share.
            None if reading.tree.is_shared(block_map) => BROKEN / 2,
            None => 0,
        };
        if record.size == 0 {
            return Ok(cost + self.empty_file(reading, block_map)?);
        }
        cost += self.head(reading, record, block_map)?;
        if !is_whole {
            let at = block_map.fault.as_ref().map_or(0, |fault| fault.flaw.offset);
            let is_link = reading.edition().storage.link().is_some() || !block_map.extra.is_empty();
            return Ok(cost
                + if is_link && starts_text(LINK.read(self.store, at)?) {
                    TEXT_FOR_A_LINK
                } else {
                    NOT_TEXT
                });
        }
        let slack = reading.slack(self.store, record, block_map)?;
        cost += match slack.iter().rposition(|byte| *byte != 0) {
            None => 0,
            Some(last) if last + 2 * WORD > slack.len() => JUNK_TO_THE_BLOCKS_END,
            Some(_) => JUNK_AFTER_THE_END,
        };
        Ok(cost
            + self.last_link(reading, record, block_map)?
            + self.content(reading, record, block_map)?
            + self.hidden_links(reading, block_map)?)
    }

    /// Its block may hold any junk, so only a word that looks like a link says something.
    /// Only the drivers of contiguous files are known to give it no block.
    fn empty_file(&self, reading: &Reading, block_map: &BlockMap) -> Result<u32> {
        let is_linked = reading.edition().storage.link().is_some_and(|link| link.offset == 0);
        let cost = if is_linked { 0 } else { self.hidden_links(reading, block_map)? };
        let lacks_block = block_map.owned().next().is_none()
            && reading.edition().storage != FileStorage::Contiguous;
        Ok(cost.min(LINK_TO_NOTHING) + u32::from(lacks_block))
    }

    /// An index or an unused first block holds nothing after its pointers.
    fn head(&self, reading: &Reading, record: &Record, block_map: &BlockMap) -> Result<u32> {
        let Some(head) = block_map.extra.first() else { return Ok(0) };
        let is_index = reading.edition().storage == FileStorage::Index;
        let pointers =
            if is_index { block_map.data.len().max(reading.codec.blocks_for(record)) } else { 1 };
        let is_clean =
            is_blank(&self.block(head.0)?[(pointers as usize * WORD).min(BLOCK_SIZE as usize)..]);
        Ok(if is_clean { 0 } else { JUNK_AFTER_THE_END })
    }

    fn last_link(&self, reading: &Reading, record: &Record, block_map: &BlockMap) -> Result<u32> {
        let edition = reading.edition();
        Ok(match reading.last_link(self.store, record, block_map)? {
            _ if reading.has_spare(record, block_map) => {
                NEEDLESS_SPARE * u32::from(!reading.codec.wants_spare(record))
            }
            None | Some(0 | u64::MAX) => 0,
            Some(link) if link as i64 == edition.end => 0,
            Some(link) if edition.unit.block(link).is_some() && block_map.fault.is_some() => 0,
            Some(link) if starts_text(link) => TEXT_FOR_A_LINK,
            Some(_) if edition.dialect().is_some() && edition.unit == Unit::Bytes => USUAL_JUNK,
            Some(_) => JUNK_FOR_A_LINK,
        })
    }

    /// How likely the bytes are to be a file's, going by its two ends.
    fn content(&self, reading: &Reading, record: &Record, block_map: &BlockMap) -> Result<u32> {
        let payload = reading.codec.geometry.payload();
        let start = reading.bytes(self.store, block_map, 0, record.size.min(payload))?;
        let end = reading.bytes(
            self.store,
            block_map,
            record.size.saturating_sub(payload),
            record.size,
        )?;
        let (first_word, rest) = start.split_at(WORD.min(start.len()));
        let (most, last_word) = end.split_at(end.len().saturating_sub(WORD));
        if is_blank(&start) && is_blank(&end) {
            return Ok(ALL_ZEROS);
        } else if is_text(&start) && is_text(&end) {
            return Ok(0);
        }
        // Both ends have the same penalty, so that a shift by one word favours neither reading.
        let is_shifted =
            |text: &[u8], word: &[u8]| text.len() >= 4 && is_text(text) && !is_text(word);
        let is_shifted_text =
            is_shifted(rest, first_word) || is_blank(last_word) && is_shifted(most, last_word);
        let has_zeros = is_blank(first_word) || is_blank(last_word);
        Ok(NOT_TEXT
            + ZEROS_AT_ONE_END * u32::from(has_zeros)
            + TEXT_BESIDE_A_NUMBER * u32::from(is_shifted_text))
    }

    fn hidden_links(&self, reading: &Reading, block_map: &BlockMap) -> Result<u32> {
        let edition = reading.edition();
        let mut cost = 0;
        for (position, Block(number)) in block_map.data.blocks().take(BLOCKS_SEEN).enumerate() {
            let block = self.block(number)?;
            for (field, beside) in [(LINK, LINK.nth(1)), (LAST_LINK, LINK.nth(62))] {
                let word = field.get(&block);
                // In a table of small numbers, one more is no surprise.
                let is_amid_numbers =
                    (1..1 << 24).contains(&beside.get(&block)) || beside.get(&block) == word;
                if edition.storage.link().is_some_and(|own| own.offset == field.offset)
                    || is_amid_numbers
                    || starts_text(word)
                {
                    continue;
                }
                cost += match edition.unit.block(word) {
                    Some(target) if !is_blank(&self.block(target)?) => LINK_TO_DATA,
                    Some(_) => LINK_TO_NOTHING,
                    None if word == u64::MAX => LINK_TO_NOTHING,
                    None if word == 0 && position > 0 && field.offset == 0 => LINK_TO_NOTHING,
                    None => 0,
                };
            }
        }
        Ok(cost.min(2 * LINK_TO_DATA))
    }
}
