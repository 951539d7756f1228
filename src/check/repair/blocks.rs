//! The ways in which the stages give a node other blocks.

use crate::error::Result;
use crate::format::{Address, Block, BlockMap, FileType, Record, Runs, Slots};
use crate::volume::Volume;

/// Points a node at exactly these blocks. Blocks that it had before are left to a later round,
/// which frees or saves them: they may be another node's too.
pub(super) fn repoint(volume: &mut Volume, record: &Record, data: Runs) -> Result<()> {
    let block_map = lay_out(volume, record, data)?;
    volume.codec.write_record(&mut volume.store, record, Some(&block_map))
}

/// Links these blocks for a node, with whatever others the format wants beside them.
pub(super) fn lay_out(volume: &mut Volume, record: &Record, data: Runs) -> Result<BlockMap> {
    let mut block_map =
        BlockMap { data, extra: own_pointer_blocks(volume, record)?, ..BlockMap::default() };
    volume.fit_extra(record, &mut block_map)?;
    if volume.take_spare(record, &mut block_map.data)? {
        volume.zero_slack(&block_map.data, record.size)?;
    }
    volume.codec.link(&mut volume.store, record, &block_map, 0)?;
    Ok(block_map)
}

/// The pointer blocks that a stored node does not share. Reusing them needs no room, and loses
/// none.
fn own_pointer_blocks(volume: &Volume, record: &Record) -> Result<Vec<Block>> {
    let Volume { codec, store, shared, .. } = volume;
    let stored = volume.has_inodes().then(|| volume.record_at(record.address).ok()).flatten();
    let Some((pointers, stored)) = codec.pointers().zip(stored) else { return Ok(Vec::new()) };
    let block_map = codec.block_map(store, &stored)?;
    let mut blocks = Vec::new();
    for block in block_map.needed_extra() {
        if shared.contains(block.0) || !pointers.holds_pointers(store, *block)? {
            break;
        }
        blocks.push(*block);
    }
    Ok(blocks)
}

/// Takes new blocks for a node, as copies of `sources` or, for None, as zeros.
pub(super) fn copy_blocks(
    volume: &mut Volume,
    record: &Record,
    data: &mut Runs,
    sources: &[Option<Block>],
) -> Result<()> {
    let have = data.len();
    volume.take_data(record, data, have + sources.len() as u32)?;
    let geometry = volume.geometry().clone();
    for (source, block) in sources.iter().zip(data.slice(have..data.len()).flatten()) {
        let target = geometry.span(&(block..block + 1));
        match source {
            // A directory's new block has been staged as blank, so its copy must be staged too.
            Some(source) if record.is_dir() => {
                let bytes = volume.store.bytes(geometry.offset(*source), target.len as usize)?;
                volume.store.write(target.offset, &bytes)?;
            }
            None if record.is_dir() => {}
            None => volume.store.fill_data(target, 0)?,
            Some(source) => {
                let start = u64::from(geometry.content.start);
                let bytes = volume
                    .store
                    .bytes(geometry.offset(*source) + start, geometry.payload() as usize)?;
                volume.store.write_data(target.offset + start, &bytes)?;
            }
        }
    }
    Ok(())
}

/// Gives a node these blocks, and the largest size up to its own that they can hold.
pub(super) fn shorten(
    volume: &mut Volume,
    mut record: Record,
    mut data: Runs,
    must_move: bool,
) -> Result<Record> {
    let shape = volume.codec.shape(&record);
    if !record.is_dir() {
        record.size = record.size.min(u64::from(data.len()) * volume.geometry().payload());
    } else if shape.slots != Slots::Fixed {
        record.slots = record.slots.min(shape.capacity(data.len()));
    }
    let needed = volume.codec.blocks_for(&record);
    data.truncate(needed);
    let moves = must_move || record.is_dir() && shape.slots == Slots::Fixed && data.len() < needed;
    let old = if moves { std::mem::take(&mut data) } else { Runs::default() };
    let sources: Vec<_> = (data.len()..needed).map(|position| old.get(position)).collect();
    copy_blocks(volume, &record, &mut data, &sources)?;
    repoint(volume, &record, data)?;
    Ok(record)
}

/// Marks blocks used, as one chain where blocks are chained.
pub(super) fn mark_as_lost(volume: &mut Volume, blocks: &Runs) -> Result<()> {
    if !volume.is_chained() {
        return blocks.runs().try_for_each(|run| volume.codec.mark_used(&mut volume.store, &run));
    }
    let size = u64::from(blocks.len()) * volume.geometry().payload();
    let record = Record { size, ..Record::new(Address::NOWHERE, FileType::File) };
    let block_map = BlockMap { data: blocks.clone(), ..BlockMap::default() };
    volume.codec.link(&mut volume.store, &record, &block_map, 0)
}
