//! The stages for leaked blocks. Those without data are freed, and the others become files in
//! lost+found.

use super::round::Round;
use crate::check::evidence;
use crate::check::lost::longest_saved;
use crate::check::survey::Subject;
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Address, Block, FileType, Leaks, Record, RunSet, Runs};
use crate::text::count;

/// lost+found takes at most a quarter of the free inodes, or of the slots that it could fill.
const SHARE: u64 = 4;
/// Where directories are small, more files than this would make lost+found very deep.
const MOST_FILES_IN_SMALL_DIRECTORIES: u64 = 256;

/// Frees the chains that hold only zeros, and those that the format's own driver always leaves.
pub(super) fn free_idle(round: &mut Round) -> Result<()> {
    let is_routine = round.volume.conventions().leaks == Leaks::Routine && !round.setup.had_errors;
    let sites = if is_routine { round.volume.codec.directory_places() } else { Vec::new() };
    // That driver's rmdir frees nothing.
    let of_directories: RunSet =
        sites.iter().flatten().map(|Block(block)| *block..block + 1).collect();
    let mut idle = Vec::new();
    for chain in round.lost_chains()? {
        let rest = chain.runs().collect::<RunSet>().without(&of_directories);
        if evidence::are_blank(&round.volume, rest.runs())? {
            idle.extend(chain.runs());
        }
    }
    if !idle.is_empty() {
        let blocks = count(idle.iter().map(|run| run.len() as u64).sum::<u64>(), "leaked block");
        round.free(idle, &[])?;
        round.note(Subject::Image, format_args!("freed {blocks} that held no file's data"));
    }
    Ok(())
}

pub(super) fn save(round: &mut Round) -> Result<()> {
    let lost = &round.survey.lost;
    if round.setup.options.discard_leaks && !lost.is_empty() {
        round.free(lost.runs(), &[])?;
        round.note(
            Subject::Image,
            format_args!("discarded {}", count(lost.count(), "leaked block")),
        );
        return Ok(());
    }
    let mut no_room: Option<Error> = None;
    for data in files_to_make(round)? {
        let Some(first) = data.first() else { continue };
        let what = format!("{} from {first}", count(data.len(), "leaked block"));
        let size = u64::from(data.len()) * round.volume.geometry().payload();
        let attributes = round.volume.default_attributes(FileType::File);
        let record = Record { size, attributes, ..Record::new(Address::NOWHERE, FileType::File) };
        let reserved = round.setup.reserved_inodes;
        if no_room.is_none() && reserved > 0 && round.volume.space()?.free_inodes() <= reserved {
            no_room = Some(Error::new(ErrorKind::NoSpace, "it has taken half of the free inodes"));
        }
        if no_room.is_none() {
            let Some(saved) = round.save(record, Some(data.clone()), &format!("#b{}", first.0))?
            else {
                break;
            };
            match saved {
                Ok(path) => {
                    round.note(Subject::Image, format_args!("saved {what} as {path}"));
                    continue;
                }
                Err(_) if !round.actions.is_empty() => break,
                Err(error) => no_room = Some(error),
            }
        }
        if round.setup.options.discard {
            round.free(data.runs(), &[])?;
            round.note(Subject::Image, format_args!("discarded {what}"));
        }
    }
    round.no_room = round.no_room.take().or(no_room);
    Ok(())
}

/// The blocks of each file to make in lost+found: one file for each lost chain. If that is too
/// many, the longest chains get their own files and the rest are joined.
fn files_to_make(round: &Round) -> Result<Vec<Runs>> {
    let chains = round.lost_chains()?;
    if chains.is_empty() {
        return Ok(chains);
    }
    let volume = &round.volume;
    let files = joined(chains, most_files(round)?, longest_saved(volume));
    let Some(pointers) = volume.codec.pointers() else { return Ok(files) };
    let needed: usize = files.iter().map(|file| pointers.pointer_blocks_for(file.len())).sum();
    // lost+found may need a block, and the root another.
    if needed == 0 || needed as u64 + 2 <= volume.usage()?.free_blocks {
        return Ok(files);
    }
    // There is no room for pointer blocks, so the files have to be short enough to need none.
    let most = (1..).take_while(|len| pointers.pointer_blocks_for(*len) == 0).last().unwrap_or(1);
    Ok(files.iter().flat_map(|file| split(file, most)).collect())
}

fn most_files(round: &Round) -> Result<usize> {
    let (limits, usage) = (round.volume.limits(), round.volume.usage()?);
    let in_root = round.survey.entries(crate::check::NodeIx::ROOT).count() as u64;
    let slots = match u64::from(limits.dir_entries) {
        _ if round.volume.has_inodes() => usage.free_inodes,
        each if super::salvage::nests(limits) => each * usage.free_blocks,
        each => each * u64::from(limits.root_entries).saturating_sub(in_root),
    };
    let most = if round.volume.has_inodes() { u64::MAX } else { MOST_FILES_IN_SMALL_DIRECTORIES };
    Ok((slots / SHARE).clamp(1, most) as usize)
}

/// Joins chains into at most `most` files of at most `longest` blocks, or else into as few as can
/// hold them all.
fn joined(mut chains: Vec<Runs>, most: usize, longest: u32) -> Vec<Runs> {
    if chains.len() <= most {
        return chains;
    }
    chains.sort_by_key(|chain| std::cmp::Reverse(chain.len()));
    // When there are this many chains, one of one or two blocks is seldom a whole file.
    let apart = chains.iter().take(most / 2).take_while(|chain| chain.len() > 2).count();
    let mut rest = chains.split_off(apart);
    rest.sort_by_key(Runs::first);
    chains.extend(split(&rest.iter().flat_map(Runs::blocks).collect(), longest));
    chains
}

fn split(blocks: &Runs, longest: u32) -> Vec<Runs> {
    let starts = (0..blocks.len()).step_by(longest.max(1) as usize);
    let piece = |start: u32| {
        blocks
            .slice(start..start.saturating_add(longest).min(blocks.len()))
            .flatten()
            .map(Block)
            .collect()
    };
    starts.map(piece).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn too_many_chains_are_joined_and_no_block_is_left_out() {
        let singles = (0..50).map(|number| Runs::from_iter([Block(100 + 2 * number)]));
        let chains: Vec<Runs> = singles.chain([(0..9).map(Block).collect()]).collect();
        let lens =
            |most| joined(chains.clone(), most, 30).iter().map(Runs::len).collect::<Vec<_>>();
        assert_eq!(lens(51).len(), 51);
        assert_eq!(lens(10), [9, 30, 20]);
        assert_eq!(lens(1), [30, 29]);
    }
}
