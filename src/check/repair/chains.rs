//! The stages that make each file's blocks agree with its size, by linking lost blocks again or by
//! changing the size.

use foldhash::{HashMap, HashSet};

use super::round::Round;
use crate::check::evidence::{self, Ending};
use crate::check::survey::{NodeIx, Subject, SurveyedNode};
use crate::device::{CHUNK, Extent};
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Address, Block, BlockMap, FileType, Record, Run, Runs, Slots};
use crate::text::count;
use crate::volume::{Volume, missing_data};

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
                for piece in
                    (Extent { offset: geometry.content.start.into(), len: geometry.payload() })
                        .chunks(CHUNK)
                {
                    let bytes = volume
                        .store
                        .bytes(geometry.offset(*source) + piece.offset, piece.len as usize)?;
                    volume.store.write_data(target.offset + piece.offset, &bytes)?;
                }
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

/// Shortens the files whose data lies past the end of the image file. This comes first: once the
/// image is extended, zeros would be taken for the missing data.
pub(super) fn cut_to_image(round: &mut Round) -> Result<()> {
    let mut cuts = Vec::new();
    for node in round.nodes_with(&[Code::DataMissing]) {
        let seen = &round.survey[node];
        if let Some((_, size)) = missing_data(&round.volume, &seen.record, &seen.block_map.data)
            && !seen.record.is_dir()
        {
            cuts.push((node, Record { size, ..seen.record }, seen.block_map.data.clone()));
        }
    }
    for (node, record, data) in cuts {
        round.volume.transact(|volume| shorten(volume, record, data, false))?;
        round.note(
            Subject::Node(node),
            format_args!(
                "shortened it to the {} that the image file holds",
                count(record.size, "byte")
            ),
        );
    }
    Ok(())
}

pub(super) fn directories(round: &mut Round) -> Result<()> {
    let broken: Vec<NodeIx> =
        broken(round).into_iter().filter(|node| round.survey[*node].record.is_dir()).collect();
    // Without inodes, a directory that moves takes its children's records along.
    let one_by_one = !round.volume.has_inodes();
    fix(round, &broken[..if one_by_one { broken.len().min(1) } else { broken.len() }])
}

pub(super) fn files(round: &mut Round) -> Result<()> {
    fix(round, &broken(round))
}

fn broken(round: &Round) -> Vec<NodeIx> {
    round
        .survey
        .node_indices()
        .filter(|node| round.survey[*node].block_map.fault.is_some())
        .collect()
}

/// The ways to complete a broken chain. Each is how many blocks to keep, and how many to add.
fn completions(round: &Round, node: NodeIx) -> Vec<(u32, u32)> {
    let record = &round.survey[node].record;
    let block_map = &round.survey[node].block_map;
    let have = block_map.data.len();
    let needed = round.volume.codec.blocks_for(record);
    // A block that is marked free may have lost its mark, or may never have been this node's.
    let doubted = block_map.has_fault(Code::ChainIntoFree).then(|| have - 1);
    let is_fixed = record.is_dir() && !round.volume.has_inodes();
    let kept = [have]
        .into_iter()
        .chain(doubted)
        .filter(|kept| *kept < needed && !is_fixed && record.size > 0);
    kept.map(|kept| (kept, needed - kept)).collect()
}

fn fix(round: &mut Round, nodes: &[NodeIx]) -> Result<()> {
    if nodes.is_empty() {
        return Ok(());
    }
    let chains = if round.volume.is_chained() { round.lost_chains()? } else { Vec::new() };
    let mut tails = HashMap::<u32, Vec<&Runs>>::default();
    let mut takers = HashMap::<u32, u32>::default();
    for chain in chains.iter().filter(|chain| !round.kept.overlaps(chain.runs())) {
        tails.entry(chain.len()).or_default().push(chain);
        if let Some(Block(last)) = chain.last()
            && round.volume.codec.chains().is_some_and(|chains| chains.has_spares())
            && chain.len() > 1
            && evidence::is_blank(&round.volume, Block(last))?
        {
            tails.entry(chain.len() - 1).or_default().push(chain);
        }
    }
    for (_, missing) in broken(round).into_iter().flat_map(|node| completions(round, node)) {
        *takers.entry(missing).or_default() += 1;
    }
    let by_head: HashMap<Block, &Runs> =
        chains.iter().filter_map(|chain| Some((chain.first()?, chain))).collect();
    let mut given = HashSet::default();
    for &node in nodes {
        let mut record = round.survey[node].record;
        let block_map = &round.survey[node].block_map;
        let Some(fault) = &block_map.fault else { continue };
        let mut data = block_map.data.clone();
        let offers = completions(round, node)
            .into_iter()
            .filter_map(|(kept, missing)| Some((kept, missing, tails.get(&missing)?)));
        let mut action = None;
        if let [(kept, missing, offer)] = offers.collect::<Vec<_>>()[..]
            && let [tail] = offer[..]
            && takers.get(&missing) == Some(&1)
            && !hides_data(&round.volume, &record, data.slice(0..kept).chain(tail.runs()))?
            && given.insert(tail.first())
        {
            data.truncate(kept);
            tail.runs().for_each(|run| data.push_run(run));
            action = Some(format!("gave it back its last {}", count(missing, "block")));
        } else if record.is_dir() {
            action = reclaim_for_directory(round, node, &chains, &mut record, &mut data)?;
        }
        if action.is_none() {
            discount_spare(&round.volume, &mut record, &data)?;
        }
        if action.is_none()
            && let Some(tail) = fault.next.and_then(|next| by_head.get(&next))
        {
            keep_longer_version(round, node, tail)?;
        }
        let mut stranded = unclaimed_stranded(round, node);
        let restore = |volume: &mut Volume, stranded: &[Option<Block>]| {
            let (mut record, mut data) = (record, data.clone());
            for block in stranded {
                match block {
                    Some(block) => data.push(*block),
                    None => copy_blocks(volume, &record, &mut data, &[None])?,
                }
            }
            if !stranded.is_empty()
                && !record.is_dir()
                && data.len() > volume.codec.blocks_for(&record)
            {
                record.size = u64::from(data.len()) * volume.geometry().payload();
            }
            shorten(volume, record, data, fault.must_move)
        };
        let mut outcome = round.attempt(|volume| restore(volume, &stranded))?;
        if outcome.is_err() && !stranded.is_empty() {
            // With no block to fill a hole, what follows the hole is saved as lost data.
            stranded.clear();
            outcome = round.attempt(|volume| restore(volume, &stranded))?;
        }
        let record = match outcome {
            Ok(record) => record,
            Err(no_room) => return round.give_up(node, no_room),
        };
        let holes = stranded.iter().filter(|block| block.is_none()).count() as u64;
        let action = action.unwrap_or_else(|| {
            if record.is_dir() {
                "linked its blocks again".into()
            } else if holes > 0 {
                format!(
                    "kept {}, with zeros for {}",
                    count(record.size, "byte"),
                    count(holes, "unreadable block")
                )
            } else {
                format!("set its size to {}, which its blocks hold", count(record.size, "byte"))
            }
        });
        round.note(Subject::Node(node), action);
    }
    Ok(())
}

/// Whether these blocks hold data past the size, in a format whose writers leave none there.
fn hides_data(volume: &Volume, record: &Record, runs: impl Iterator<Item = Run>) -> Result<bool> {
    let data = runs.flatten().map(Block).collect();
    Ok(volume.conventions().zero_slack
        && !record.is_dir()
        && evidence::ending(volume, record, &data)? == Ending::DataFollows)
}

/// If both the chain and the data go on past the size, the size may be out of date. So the blocks
/// before the tail are copied and joined to it, and lost+found gets the longer file in one piece.
fn keep_longer_version(round: &mut Round, node: NodeIx, tail: &Runs) -> Result<()> {
    /// Of a larger file, only the block that the size ends in is copied.
    const MOST_COPIED: u64 = 16 << 20;
    let SurveyedNode { record, block_map, .. } = &round.survey[node];
    let ending = evidence::ending(&round.volume, record, &block_map.data)?;
    let goes_on = matches!(ending, Ending::DataFollows | Ending::NoSign) && record.size > 0;
    if record.kind != FileType::File || !goes_on || round.setup.options.discard_leaks {
        return Ok(());
    }
    let all: Vec<Option<Block>> = block_map.data.blocks().map(Some).collect();
    let room = round.volume.space()?.blocks.count() as usize / 2;
    let copied = if all.len() <= room && record.size <= MOST_COPIED {
        &all[..]
    } else {
        &all[all.len() - 1..]
    };
    let outcome = round.attempt(|volume| {
        let mut longer = Runs::default();
        copy_blocks(volume, record, &mut longer, copied)?;
        tail.runs().for_each(|run| longer.push_run(run));
        mark_as_lost(volume, &longer)
    });
    // Without room, the tail is saved alone.
    outcome.map(drop)
}

/// When a size is cut down to the blocks, a blank last block counts as the spare, and not as
/// content.
fn discount_spare(volume: &Volume, record: &mut Record, data: &Runs) -> Result<()> {
    let Some(Block(last)) = data.last() else { return Ok(()) };
    if data.len() >= volume.codec.blocks_for(record) {
        return Ok(());
    }
    let shorter =
        Record { size: u64::from(data.len() - 1) * volume.geometry().payload(), ..*record };
    if volume.codec.wants_spare(&shorter) && evidence::is_blank(volume, Block(last))? {
        *record = shorter;
    }
    Ok(())
}

/// A directory takes back the lost blocks that clearly hold its entries, even if its size says
/// otherwise.
fn reclaim_for_directory(
    round: &Round,
    node: NodeIx,
    chains: &[Runs],
    record: &mut Record,
    data: &mut Runs,
) -> Result<Option<String>> {
    let next = round.survey[node].block_map.next();
    if let Some(tail) = chains.iter().find(|chain| next.is_some() && chain.first() == next) {
        tail.runs().for_each(|run| data.push_run(run));
        record.slots = round.volume.codec.shape(record).capacity(data.len());
        return Ok(Some("raised its size to cover its whole chain".into()));
    }
    let is_blockless = |node: &NodeIx| {
        round.survey[*node].record.is_dir() && round.survey[*node].block_map.data.is_empty()
    };
    if data.is_empty()
        && broken(round).into_iter().filter(is_blockless).count() == 1
        && let [(lost, block_map)] = &round.lost_directories()?[..]
    {
        record.slots = lost.slots;
        *data = block_map.data.clone();
        return Ok(Some("gave it back its blocks".into()));
    }
    Ok(None)
}

/// The pointers after a bad one, up to the last that leads to a block which nobody else has.
fn unclaimed_stranded(round: &Round, node: NodeIx) -> Vec<Option<Block>> {
    let survey = round.survey;
    let Some(fault) = &survey[node].block_map.fault else {
        return Vec::new();
    };
    let has_marks = round.volume.has_marks();
    let is_unclaimed = |Block(block): &Block| {
        !(survey.owned.contains(*block) || has_marks && survey.marks.free.contains(*block))
    };
    let mut blocks: Vec<_> =
        fault.stranded.iter().map(|block| block.filter(is_unclaimed)).collect();
    // Only a bad pointer leaves a hole; after a wrong count, the first unusable pointer is the end.
    let end = if fault.flaw.code == Code::ChainLong || survey[node].record.is_dir() {
        blocks.iter().position(Option::is_none).unwrap_or(blocks.len())
    } else {
        blocks.iter().rposition(Option::is_some).map_or(0, |last| last + 1)
    };
    blocks.truncate(end);
    blocks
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
