//! The stages for cross-links. Each file gets blocks of its own, and each name a file of its own,
//! by copying.

use super::blocks::{copy_blocks, repoint, shorten};
use super::round::Round;
use crate::check::sharing::are_identical;
use crate::check::survey::{NodeIx, SlotRole, Subject, SurveyedNode};
use crate::error::Result;
use crate::finding::Code;
use crate::format::{FileType, Record, Runs};
use crate::text::count;
use crate::volume::Volume;

/// Moves the blocks at some positions of a file to new places.
pub(super) fn move_blocks(
    volume: &mut Volume,
    seen: &SurveyedNode,
    positions: &[u32],
) -> Result<()> {
    let mut data = Runs::default();
    let mut moving = positions.iter().peekable();
    for (position, block) in (0..).zip(seen.block_map.data.blocks()) {
        match moving.next_if_eq(&&position) {
            Some(_) => copy_blocks(volume, &seen.record, &mut data, &[Some(block)])?,
            None => data.push(block),
        }
    }
    repoint(volume, &seen.record, data)
}

fn weaker_claims(round: &Round, is_wanted: impl Fn(&Record) -> bool) -> Vec<NodeIx> {
    let weaker_claims = round.survey.nodes_with(&[Code::CrossLink]).into_iter();
    weaker_claims.filter(|node| is_wanted(&round.survey[*node].record)).collect()
}

/// Cuts a node off before the first block that another has the better claim to.
fn give_up_shared_blocks(
    volume: &mut Volume,
    seen: &SurveyedNode,
    positions: &[u32],
) -> Result<Record> {
    let mut data = seen.block_map.data.clone();
    let has_pointer_blocks =
        volume.codec.pointers().is_some_and(|pointers| pointers.pointer_blocks_for(data.len()) > 0);
    // If only a pointer block or a surplus block is shared, all of the content can be kept.
    let kept = if has_pointer_blocks || seen.block_map.surplus > 0 { data.len() } else { 0 };
    data.truncate(positions.first().copied().unwrap_or(kept));
    let must_move = false;
    shorten(volume, seen.record, data, must_move)
}

/// Takes shared blocks away from directories. They get no copy, as another node's bytes are not
/// entries; the files that they listed are found again as unreachable. Files leave a directory's
/// blocks first, so that later stages may write to any directory.
pub(super) fn directories(round: &mut Round) -> Result<()> {
    let survey = round.survey;
    for node in weaker_claims(round, Record::is_dir) {
        if survey.ancestry(node).skip(1).all(|above| !survey.weaker_claims.contains_key(&above)) {
            if let Err(no_room) = round.attempt(|volume| {
                give_up_shared_blocks(volume, &survey[node], &survey.weaker_claims[&node])
            })? {
                return round.give_up(node, no_room);
            }
            round.note(Subject::Node(node), "took away the blocks that belong to another file");
        }
    }
    if round.actions.is_empty()
        && survey.directories().any(|node| survey.first_shared(node).is_some())
    {
        files(round)?;
    }
    Ok(())
}

pub(super) fn files(round: &mut Round) -> Result<()> {
    let survey = round.survey;
    for node in weaker_claims(round, |record| !record.is_dir()) {
        let seen = &survey[node];
        let positions = &survey.weaker_claims[&node];
        if round.attempt(|volume| move_blocks(volume, seen, positions))?.is_ok() {
            round.note(
                Subject::Node(node),
                format_args!("copied {}", count(positions.len().max(1) as u64, "shared block")),
            );
            continue;
        }
        if let Some(slot) = seen.via
            && !round.volume.has_inodes()
            && survey.node_indices().any(|other| are_identical(survey, node, other))
        {
            round.drop_slot(slot, "removed this second name, as there is no room for a copy")?;
            // That may have moved another record, so the rest waits for a new survey.
            break;
        }
        // The shared blocks stay with their other owner, so no byte is lost.
        match round.attempt(|volume| give_up_shared_blocks(volume, seen, positions))? {
            Ok(record) => round.note(
                Subject::Node(node),
                format_args!(
                    "shortened it to {}, as there is no room to copy the blocks that it shares",
                    count(record.size, "byte")
                ),
            ),
            Err(no_room) => return round.give_up(node, no_room),
        }
    }
    Ok(())
}

pub(super) fn symlinks(round: &mut Round) -> Result<()> {
    for node in round.survey.nodes_with(&[Code::SymlinkAlias]) {
        // A target without a name gets one in a later stage.
        let Some(Some(target)) = round.survey.aliases.get(&node) else { continue };
        let record = Record { size: target.len() as u64, ..round.survey[node].record };
        let made = round.attempt(|volume| {
            let mut data = Runs::default();
            let blocks = volume.codec.blocks_for(&record);
            copy_blocks(volume, &record, &mut data, &vec![None; blocks as usize])?;
            volume.write_blocks(&data, 0, target)?;
            repoint(volume, &record, data)
        })?;
        if let Err(no_room) = made {
            return round.give_up(node, no_room);
        }
        round.note(
            Subject::Node(node),
            format_args!("made it a real symlink to {}", crate::text::escape(target)),
        );
    }
    for node in round.survey.nodes_with(&[Code::BadSymlink]) {
        let record = Record { kind: FileType::File, ..round.survey[node].record };
        round.write_record(&record)?;
        round.note(Subject::Node(node), "made it a regular file");
    }
    Ok(())
}

pub(super) fn second_names(round: &mut Round) -> Result<()> {
    let survey = round.survey;
    for index in round.slots_with(&[Code::SecondName]) {
        let SlotRole::Names(node) = survey[index].role else { continue };
        let parent = survey[survey[index].directory].record.address;
        let copied = round.attempt(|volume| {
            let original = survey[node].record;
            let address = volume.take_inode(original.kind, Some(original.address))?;
            let copy = Record { address, parent, ..original };
            let mut data = Runs::default();
            copy_blocks(
                volume,
                &copy,
                &mut data,
                &survey[node].block_map.data.blocks().map(Some).collect::<Vec<_>>(),
            )?;
            repoint(volume, &copy, data).map(|()| copy)
        })?;
        match copied {
            Ok(copy) => {
                round.write_slot(index, &survey[index].name, &copy)?;
                round.note(
                    Subject::Slot(index),
                    format_args!("made it a copy of {}", survey.label(node)),
                );
            }
            Err(_) => round
                .drop_slot(index, "removed this second name, as there is no room for a copy")?,
        }
    }
    Ok(())
}
