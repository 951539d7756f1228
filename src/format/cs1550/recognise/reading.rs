//! One way to read an image's files, with the record of free space that suits it.

use super::allocation_fit::AllocationFit;
use crate::device::{Extent, Store, is_blank};
use crate::error::Result;
use crate::format::codec::Blocks;
use crate::format::cs1550::Cs1550;
use crate::format::cs1550::edition::Edition;
use crate::format::cs1550::variant::RequestedEdition;
use crate::format::quick_walk::QuickWalk;
use crate::format::{BlockMap, Record, RunSet};
use crate::text::count;

pub struct Reading {
    pub codec: Cs1550,
    pub tree: QuickWalk,
    /// How the record of free space compares with the tree. None if none was found.
    pub fit: Option<AllocationFit>,
    /// The same reading with other records, which fit about as well.
    pub other_tracking: Vec<Edition>,
}

impl Reading {
    pub fn edition(&self) -> Edition {
        self.codec.edition
    }

    /// The link in the last block that a file needs, as stored.
    pub fn last_link(
        &self,
        store: &Store,
        record: &Record,
        block_map: &BlockMap,
    ) -> Result<Option<u64>> {
        let needed = self.codec.blocks_for(record);
        let last = needed
            .checked_sub(1)
            .map_or(block_map.extra.first().copied(), |last| block_map.data.get(last));
        let place = self.edition().storage.link().zip(last);
        place.map(|(link, last)| link.read(store, self.codec.geometry.offset(last))).transpose()
    }

    pub fn has_spare(&self, record: &Record, block_map: &BlockMap) -> bool {
        block_map.data.len() > self.codec.blocks_for(record)
    }

    /// The edition with the end value and the spares that the files show, where the user has not named them.
    pub fn with_observed_endings(
        &self,
        store: &Store,
        requested: &RequestedEdition,
    ) -> Result<Edition> {
        let mut edition = self.edition();
        let Some(link) = edition.storage.link() else { return Ok(edition) };
        let mut ends = Vec::new();
        for (record, block_map) in
            self.tree.files().filter(|(_, block_map)| block_map.fault.is_none())
        {
            if let Some(last) = block_map.data.last().or(block_map.extra.first().copied()) {
                ends.push(link.signed(link.read(store, self.codec.geometry.offset(last))?));
            }
            edition.spares |= requested.spares.is_none() && self.has_spare(record, block_map);
        }
        let times_seen = |end: &i64| ends.iter().filter(|seen| *seen == end).count();
        let commonest = [-2, -1, 0, edition.end].into_iter().max_by_key(times_seen);
        Ok(Edition { end: requested.end.or(commonest).unwrap_or(edition.end), ..edition })
    }

    pub fn entries_in_range(&self) -> usize {
        self.tree.nodes.iter().filter(|(_, block_map)| block_map.owned().next().is_some()).count()
    }

    /// The blocks that the tree owns, but for spares.
    pub fn needed(&self) -> &RunSet {
        self.codec.needed.as_ref().unwrap_or(&self.tree.owned)
    }

    pub fn is_broken(&self, block_map: &BlockMap) -> bool {
        block_map.fault.is_some() || self.tree.is_shared(block_map)
    }

    pub fn broken_nodes(&self) -> usize {
        self.tree.nodes.iter().filter(|(_, block_map)| self.is_broken(block_map)).count()
    }

    /// How much a check would have to complain about.
    pub fn fault_count(&self) -> usize {
        let spares = self.tree.owned.without(self.needed());
        let unmarked_spares =
            self.fit.as_ref().map_or(0, |fit| spares.without(&fit.used).count() as usize);
        self.broken_nodes()
            + unmarked_spares
            + self.fit.as_ref().map_or(1, |fit| fit.wrong_marks() as usize)
    }

    /// Whether what looks like damage under another reading is sound structure under this one.
    pub fn explains_damage_of(&self, other: &Self) -> bool {
        let owns_more = self.tree.owned.count() > other.tree.owned.count();
        self.fault_count() == 0
            && (other.broken_nodes() > 0 || other.fault_count() > 0 && owns_more)
    }

    /// The bytes of a file from `start` on, up to `end` or the end of its blocks.
    pub fn bytes(
        &self,
        store: &Store,
        block_map: &BlockMap,
        start: u64,
        end: u64,
    ) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for Extent { offset, len } in self.codec.geometry.extents(&block_map.data, start..end) {
            bytes.extend(store.bytes(offset, len as usize)?);
        }
        Ok(bytes)
    }

    /// What follows a file's content in its last block.
    pub fn slack(&self, store: &Store, record: &Record, block_map: &BlockMap) -> Result<Vec<u8>> {
        self.bytes(
            store,
            block_map,
            record.size,
            record.size.next_multiple_of(self.codec.geometry.payload()),
        )
    }

    /// Whether this is a sound image of a dialect, without junk, and so one that we could have made.
    pub fn is_as_we_write(&self, store: &Store) -> Result<bool> {
        let edition = self.edition();
        // Without content, dialect E looks like the edition that shares its record.
        let has_content = self.tree.files().any(|(record, _)| record.size > 0);
        if edition.dialect().is_none_or(|dialect| dialect.letter == 'e' && !has_content)
            || self.fault_count() > 0
            || !self.other_tracking.is_empty()
        {
            return Ok(false);
        }
        for (record, block_map) in self.tree.files() {
            let ends_well = if self.has_spare(record, block_map) {
                self.codec.wants_spare(record)
            } else {
                self.last_link(store, record, block_map)? == Some(edition.end as u64)
            };
            if !ends_well || !is_blank(&self.slack(store, record, block_map)?) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The same names, and the same bytes under each. A broken file has none.
    pub fn has_files_of(&self, store: &Store, other: &Self) -> Result<bool> {
        if self.tree.nodes.len() != other.tree.nodes.len() {
            return Ok(false);
        }
        for ((record, ours), (twin, theirs)) in self.tree.files().zip(other.tree.files()) {
            let content = |reading: &Self, block_map| {
                let is_readable = record.size == 0 || !reading.is_broken(block_map);
                is_readable.then(|| reading.bytes(store, block_map, 0, record.size)).transpose()
            };
            if (record.address, record.size) != (twin.address, twin.size)
                || content(self, ours)? != content(other, theirs)?
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// What sets this reading apart, for someone who has to choose.
    pub fn summary(&self) -> String {
        let storage = self.edition().storage_words().1;
        match self.broken_nodes() {
            0 => storage,
            broken => format!("{storage}, with {}", count(broken as u64, "damaged entry")),
        }
    }
}
