//! Reading, writing and resizing the bytes of a file.

use std::ops::Range;
use std::sync::Arc;

use super::nodes::{NodeId, NodePlace};
use super::read_rules::damaged;
use super::state::Volume;
use crate::device::{Device, RemovedContent};
use crate::error::{Error, Result, fail};
use crate::finding::{Code, Flaw};
use crate::format::{Address, BlockMap, FileType, MAX_TARGET, Record, Runs, check_target};

/// The first of a node's bytes that the image file lacks, as a finding and as a position.
pub(crate) fn missing_data(volume: &Volume, record: &Record, data: &Runs) -> Option<(Flaw, u64)> {
    let geometry = volume.geometry();
    let len = volume.store.len();
    if data.runs().all(|run| geometry.span(&run).end() <= len) {
        return None;
    }
    let size = if record.is_dir() {
        u64::from(volume.codec.blocks_for(record)) * geometry.payload()
    } else {
        record.size
    };
    let mut position = 0;
    for extent in geometry.extents(data, 0..size) {
        if extent.end() > len {
            let expected = format!("an image of at least {} bytes", extent.end());
            let flaw = Flaw::new(Code::DataMissing, extent.offset.max(len), expected, len);
            return Some((flaw, position + len.saturating_sub(extent.offset)));
        }
        position += extent.len;
    }
    None
}

/// Whether a fault in a block map may have made the content short or wrong.
pub(crate) fn doubts_content(volume: &Volume, record: &Record, block_map: &BlockMap) -> bool {
    let all_there = block_map.data.len() >= volume.geometry().blocks_for_bytes(record.size);
    !all_there || block_map.has_fault(Code::ChainLong) || block_map.has_fault(Code::ChainIntoFree)
}

impl Volume {
    fn readable_block_map(&self, record: &Record) -> Result<BlockMap> {
        if let Some(error) =
            self.read_rules.as_ref().and_then(|read_rules| read_rules.withheld.get(&record.address))
        {
            return Err(error.clone());
        }
        let block_map = self.codec.block_map(&self.store, record)?;
        if let Some(fault) = &block_map.fault
            && self.read_rules.as_ref().is_none_or(|read_rules| read_rules.partial)
            && doubts_content(self, record, &block_map)
        {
            return Err(damaged(&fault.flaw));
        }
        missing_data(self, record, &block_map.data)
            .map_or(Ok(block_map), |(flaw, _)| Err(damaged(flaw)))
    }

    /// What a check has against a file that can still be read. Without a check, what its own
    /// record and pointers show.
    pub fn flag_on(&self, record: &Record) -> Result<Option<Error>> {
        let reason = match &self.read_rules {
            Some(read_rules) => read_rules.flagged.get(&record.address).cloned(),
            None if record.is_dir() => None,
            None => {
                let mut flaws = Vec::new();
                self.codec.record(&self.store, record.address, &mut flaws)?;
                flaws.extend(
                    self.codec.block_map(&self.store, record)?.fault.map(|fault| fault.flaw),
                );
                flaws.first().map(Flaw::to_string)
            }
        };
        Ok(reason.map(|reason| damaged(format_args!("it can be read, but may be wrong: {reason}"))))
    }

    /// Lends out a file's record and block map. The chain is walked once and then kept.
    pub(super) fn with_content<T>(
        &mut self,
        id: NodeId,
        work: impl FnOnce(&mut Self, Record, &mut BlockMap) -> Result<T>,
    ) -> Result<T> {
        let record = self.stored_record(id)?;
        if record.is_dir() {
            fail!(IsADirectory);
        } else if record.kind == FileType::Device {
            fail!(InvalidInput, "a device node has no content");
        }
        let cached = self.nodes.get(id)?.block_map.take();
        let mut block_map = cached.map_or_else(|| self.readable_block_map(&record), Ok)?;
        let outcome = work(self, record, &mut block_map);
        self.nodes.get(id)?.block_map = Some(block_map);
        outcome
    }

    /// The blocks of a file whose content can be trusted.
    pub fn data_blocks(&mut self, id: NodeId) -> Result<Runs> {
        self.with_content(id, |_, _, block_map| Ok(block_map.data.clone()))
    }

    /// Returns fewer bytes than asked for only at the end of the file.
    pub fn read(&mut self, id: NodeId, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        if let Some(kept) = self.removed_content(id)? {
            return Ok(self.store.kept_file(&kept)?.read_at(offset, buffer)?);
        }
        self.with_content(id, |volume, record, block_map| {
            let len = record.size.saturating_sub(offset).min(buffer.len() as u64) as usize;
            volume.read_blocks(&block_map.data, offset, &mut buffer[..len])?;
            Ok(len)
        })
    }

    pub fn read_blocks(&self, data: &Runs, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.geometry().read(&**self.store.device(), data, offset, buffer)
    }

    pub fn write_blocks(&mut self, data: &Runs, offset: u64, mut bytes: &[u8]) -> Result<()> {
        for extent in self.geometry().extents(data, offset..offset + bytes.len() as u64) {
            let (piece, rest) = bytes.split_at(extent.len as usize);
            self.store.write_data(extent.offset, piece)?;
            bytes = rest;
        }
        Ok(())
    }

    pub fn read_link(&mut self, id: NodeId) -> Result<Vec<u8>> {
        let record = self.record(id)?;
        if record.kind != FileType::Symlink {
            fail!(InvalidInput, "not a symlink");
        }
        if self.removed_content(id)?.is_some() {
            let mut target = vec![0; record.size.min(MAX_TARGET) as usize];
            self.read(id, 0, &mut target)?;
            return Ok(self.codec.decode_target(target));
        }
        self.ensure_read_rules()?;
        let data = if self.alias(record.address).is_some() {
            Runs::default()
        } else {
            self.data_blocks(id)?
        };
        self.target_of(&record, &data)
    }

    pub(super) fn alias(&self, symlink: Address) -> Option<&Vec<u8>> {
        self.read_rules.as_ref()?.targets.get(&symlink)
    }

    pub fn target_of(&self, symlink: &Record, data: &Runs) -> Result<Vec<u8>> {
        let target = self
            .alias(symlink.address)
            .cloned()
            .map_or_else(|| self.stored_target(symlink, data), Ok)?;
        check_target(&target).map_err(|error| damaged(error.message()))?;
        Ok(target)
    }

    /// A symlink's target, cut just past the longest valid length. It may still be staged.
    pub fn stored_target(&self, record: &Record, data: &Runs) -> Result<Vec<u8>> {
        let mut target = Vec::new();
        for extent in self.geometry().extents(data, 0..record.size.min(MAX_TARGET + 1)) {
            target.extend(self.store.bytes(extent.offset, extent.len as usize)?);
        }
        Ok(self.codec.decode_target(target))
    }

    /// Writes all of `bytes` or, if a limit is in the way, none.
    pub fn write(&mut self, id: NodeId, offset: u64, bytes: &[u8]) -> Result<()> {
        let size = self.record(id)?.size;
        if offset > size && !self.limits().writes_past_end {
            fail!(
                FileTooLarge,
                "{} files have no holes: this write starts at {offset}, past the end at {size}",
                self.format
            );
        }
        if bytes.is_empty() {
            return Ok(());
        }
        self.change_content(id, size.max(offset.saturating_add(bytes.len() as u64)), offset, bytes)
    }

    pub fn truncate(&mut self, id: NodeId, size: u64) -> Result<()> {
        self.change_content(id, size, size, &[])
    }

    /// Gives a file a size and writes `bytes` at `offset`, with zeros from its old end to there.
    fn change_content(&mut self, id: NodeId, size: u64, offset: u64, bytes: &[u8]) -> Result<()> {
        self.limits().check_size(size)?;
        let now = self.now();
        if let NodePlace::Removed(removed) = &mut self.nodes.get(id)?.place
            && let Some(kept) = &removed.content
        {
            let content = self.store.kept_file(kept)?;
            content.write_at(offset, bytes)?;
            content.set_len(size)?;
            removed.record.size = size;
            removed.record.attributes.mtime = now;
            removed.record.attributes.ctime = now;
            return Ok(());
        }
        self.with_content(id, |volume, mut record, block_map| {
            if let Some(fault) = &block_map.fault {
                return Err(damaged(&fault.flaw));
            }
            let old_size = record.size;
            let old_blocks = block_map.data.len();
            record.size = size;
            record.attributes.mtime = now;
            record.attributes.ctime = now;
            volume.grow(&mut record, block_map)?;
            volume.zero(&block_map.data, old_size..offset)?;
            if block_map.data.len() > old_blocks {
                volume.zero_slack(&block_map.data, size)?;
            }
            volume.write_blocks(&block_map.data, offset, bytes)?;
            volume.finish_resize(&record, block_map)?;
            if size < old_size && volume.conventions().zero_slack {
                // These bytes are visible until the new size is, so they are staged after it.
                let end = if volume.codec.wants_spare(&record) {
                    size + volume.geometry().payload()
                } else {
                    old_size
                };
                for extent in volume.geometry().extents(&block_map.data, size..end) {
                    volume.store.write(extent.offset, &vec![0; extent.len as usize])?;
                }
            }
            volume.add_to_ancestors(record.parent, size as i64 - old_size as i64)
        })
    }

    fn zero(&mut self, data: &Runs, bytes: Range<u64>) -> Result<()> {
        self.geometry().extents(data, bytes).try_for_each(|extent| self.store.fill_data(extent, 0))
    }

    pub fn zero_slack(&mut self, data: &Runs, size: u64) -> Result<()> {
        if self.conventions().zero_slack {
            self.zero(data, size..u64::from(data.len()) * self.geometry().payload())?;
        }
        Ok(())
    }

    /// Keeps the content of a node that the image is about to forget, if anyone can still reach it.
    pub(super) fn keep_content(&mut self, id: NodeId) -> Result<Option<Arc<RemovedContent>>> {
        let node = self.nodes.get(id)?;
        let is_open = node.opens > 0;
        if !node.is_in_use() {
            return Ok(None);
        }
        let extents = self.with_content(id, |volume, record, block_map| {
            Ok(volume.geometry().extents(&block_map.data, 0..record.size).collect())
        });
        if !is_open {
            // A directory has no content, and a damaged file would not open anyway.
            return Ok(extents.ok().map(|extents| self.store.keep(extents)));
        }
        // An open file moves now, while a lack of room can still stop its removal.
        let kept = self.store.keep(extents?);
        self.store.kept_file(&kept)?;
        Ok(Some(kept))
    }
}
