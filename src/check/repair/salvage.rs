//! Makes lost+found, and gives each inode or directory that has no name a name in it.

use std::collections::BTreeSet;

use super::blocks::{lay_out, repoint};
use super::entries::nearest_name;
use super::round::Round;
use super::unshare::move_blocks;
use crate::check::survey::{NodeIx, Subject};
use crate::error::{Result, fail};
use crate::finding::Code;
use crate::format::{Address, Block, FileType, Limits, Record, Run, Runs};
use crate::text::Name;
use crate::volume::{NewNode, NodeId, Volume};

/// The name of the subdirectory in which lost+found goes on, when it has only one slot left.
const OVERFLOW: &[u8] = b"more";

/// Whether a directory other than the root can hold directories.
pub(super) fn nests(limits: &Limits) -> bool {
    limits.check_name(OVERFLOW, FileType::Directory, false).is_ok()
}

fn subdirectory(volume: &mut Volume, parent: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
    if !volume.contains(parent, name)? {
        let attributes = volume.default_attributes(FileType::Directory);
        return volume.create(parent, name, NewNode::Directory, attributes).map(Some);
    }
    let id = volume.lookup(parent, name)?;
    Ok(volume.record(id)?.is_dir().then_some(id))
}

/// A directory with a free slot for a node of this kind, and its path.
fn lost_and_found(volume: &mut Volume, kind: FileType) -> Result<(NodeId, String)> {
    let limits = *volume.limits();
    let nests = nests(&limits);
    if kind == FileType::Directory && !nests {
        return Ok((NodeId::ROOT, String::new()));
    }
    let base = if limits.check_name(b"lost+found", FileType::Directory, true).is_ok() {
        "lost+found"
    } else {
        "lost+fnd"
    };
    let mut rejected = Vec::new();
    loop {
        let is_rejected = |name: &[u8]| Ok(rejected.contains(&Name::new(name)));
        let name =
            nearest_name(&limits, base.as_bytes(), (FileType::Directory, true), 0, is_rejected)?;
        let mut next = subdirectory(volume, NodeId::ROOT, &name)?;
        let mut path = format!("/{name}");
        while let Some(directory) = next {
            let free = (limits.dir_entries as usize).saturating_sub(volume.entry_count(directory)?);
            if free > usize::from(nests) {
                return Ok((directory, path));
            }
            let goes_on = nests && (free > 0 || volume.contains(directory, OVERFLOW)?);
            next = if goes_on { subdirectory(volume, directory, OVERFLOW)? } else { None };
            path.push_str("/more");
        }
        rejected.push(name);
    }
}

/// Where there is no room for lost+found: the root or, if that cannot hold such a node, a directory in it.
fn fallback_directory(volume: &mut Volume, kind: FileType) -> Result<(NodeId, String)> {
    if volume.limits().check_name(OVERFLOW, kind, true).is_ok() {
        return Ok((NodeId::ROOT, String::new()));
    }
    for name in volume.names(NodeId::ROOT)? {
        let directory = volume.lookup(NodeId::ROOT, &name)?;
        if volume.entry_count(directory)? < volume.limits().dir_entries as usize {
            return Ok((directory, format!("/{name}")));
        }
    }
    fail!(NoSpace, "no directory has a free slot")
}

type SalvageDirectory = fn(&mut Volume, FileType) -> Result<(NodeId, String)>;

/// Gives a node a name in such a directory, and returns the path.
fn adopt(
    volume: &mut Volume,
    directory_for_lost: SalvageDirectory,
    mut record: Record,
    data: Option<Runs>,
    name: &str,
) -> Result<String> {
    let (directory, path) = directory_for_lost(volume, record.kind)?;
    let place = (record.kind, directory == NodeId::ROOT);
    let limits = *volume.limits();
    let entries = volume.entry_count(directory)?;
    let name = nearest_name(&limits, name.as_bytes(), place, entries, |name| {
        volume.contains(directory, name)
    })?;
    record.parent = volume.record(directory)?.address;
    match data {
        None => volume.codec.write_record(&mut volume.store, &record, None)?,
        Some(data) if volume.has_inodes() => {
            record.address = volume.take_inode(record.kind, None)?;
            repoint(volume, &record, data)?;
        }
        Some(data) => {
            let block_map = lay_out(volume, &record, data)?;
            record.first =
                volume.codec.slot_records().map_or(0, |records| records.pointer_to(&block_map));
        }
    }
    volume.add_entry(directory, name.as_ref(), record)?;
    Ok(format!("{path}/{name}"))
}

impl Round<'_> {
    /// Gives a node a name, and returns the path or the lack of room. None if room has been made
    /// for the next round.
    pub(super) fn save(
        &mut self,
        record: Record,
        data: Option<Runs>,
        name: &str,
    ) -> Result<Option<Result<String>>> {
        let no_room = match self
            .attempt(|volume| adopt(volume, lost_and_found, record, data.clone(), name))?
        {
            Ok(path) => return Ok(Some(Ok(self.remember(path)))),
            Err(no_room) => no_room,
        };
        // Moving files out of the way needs a survey that is up to date.
        if !self.volume.codec.directory_places().is_empty()
            && (!self.actions.is_empty() || self.clear_a_directory_place()?)
        {
            return Ok(None);
        }
        let saved = self.attempt(|volume| adopt(volume, fallback_directory, record, data, name))?;
        Ok(Some(saved.map(|path| self.remember(path)).or(Err(no_room))))
    }

    fn remember(&mut self, path: String) -> String {
        let ends = path.match_indices('/').map(|(end, _)| end).chain([path.len()]);
        self.salvaged.extend(ends.map(|end| path[..end].into()));
        path
    }

    pub(super) fn free(
        &mut self,
        runs: impl IntoIterator<Item = Run>,
        inodes: &[Address],
    ) -> Result<()> {
        self.volume.transact(|volume| {
            inodes.iter().for_each(|address| volume.release_inode(*address));
            runs.into_iter().for_each(|run| volume.release_blocks(run));
            Ok(())
        })
    }

    /// Where directories can only live in certain blocks, moves files out of such a place.
    fn clear_a_directory_place(&mut self) -> Result<bool> {
        let survey = self.survey;
        let owners = |site: &[Block]| -> Vec<NodeIx> {
            let owns = |node: &NodeIx| {
                survey[*node]
                    .block_map
                    .owned()
                    .any(|run| site.iter().any(|block| run.contains(&block.0)))
            };
            survey.node_indices().filter(owns).collect()
        };
        let is_lost = |site: &[Block]| site.iter().any(|block| survey.lost.contains(block.0));
        let mut sites: Vec<_> = self
            .volume
            .codec
            .directory_places()
            .into_iter()
            .map(|site| (is_lost(&site), owners(&site), site))
            .collect();
        sites.retain(|(_, owners, _)| owners.iter().all(|node| !survey[*node].record.is_dir()));
        sites.sort_by_key(|(lost, owners, _)| (*lost, owners.len()));
        // The root and lost+found may each need a place. If two are already clear, something else
        // is short.
        let Some((lost, owners, site)) =
            sites.into_iter().take(2).find(|(lost, owners, _)| *lost || !owners.is_empty())
        else {
            return Ok(false);
        };
        for node in owners {
            let blocks = (0..).zip(survey[node].block_map.data.blocks());
            let (positions, blocks): (Vec<u32>, Vec<Block>) =
                blocks.filter(|(_, block)| site.contains(block)).unzip();
            self.volume.transact(|volume| move_blocks(volume, &survey[node], &positions))?;
            self.free(blocks.into_iter().map(|block| block.run()), &[])?;
            self.note(Subject::Node(node), "moved a block, to make room for lost+found");
        }
        if lost {
            self.free(site.iter().flat_map(|block| survey.lost.within(block.run())), &[])?;
            self.note(Subject::Image, "freed an unused block, to make room for lost+found");
        }
        Ok(true)
    }
}

pub(super) fn free_unneeded(round: &mut Round) -> Result<()> {
    for node in round.survey.nodes_with(&[Code::SurplusBlocks]) {
        let seen = &round.survey[node];
        round
            .volume
            .transact(|volume| volume.finish_resize(&seen.record, &mut seen.block_map.clone()))?;
        round.note(Subject::Node(node), "freed the blocks that it does not need");
    }
    for node in round.survey.nodes_with(&[Code::Unlinked]) {
        let seen = &round.survey[node];
        if round.setup.removed.contains(&round.volume.codec.record_offset(seen.record.address)) {
            round.free(seen.block_map.owned(), &[seen.record.address])?;
            round.note(Subject::Node(node), "freed it, as it was removed");
        }
    }
    let debris = round.survey.problems.iter().filter_map(|problem| {
        if let Subject::BrokenInode(address) = problem.subject { Some(address) } else { None }
    });
    for address in debris {
        round.free([], &[address])?;
        round.note(Subject::Image, format_args!("freed inode {}, which holds no file", address.0));
    }
    Ok(())
}

/// For formats without inodes.
pub(super) fn directories(round: &mut Round) -> Result<()> {
    for (record, block_map) in round.lost_directories()? {
        let Some(first) = block_map.data.first() else { continue };
        let Some(saved) = round.save(record, Some(block_map.data), &format!("#b{}", first.0))?
        else {
            break;
        };
        match saved {
            Ok(path) => round.note(
                Subject::Image,
                format_args!("saved the directory without a name at {first} as {path}"),
            ),
            Err(no_room) => round.no_room = Some(no_room),
        }
    }
    Ok(())
}

pub(super) fn inodes(round: &mut Round) -> Result<()> {
    let survey = round.survey;
    let mut saved_any = false;
    for node in round.survey.nodes_with(&[Code::Orphan, Code::Unlinked]) {
        let record = survey[node].record;
        let Some(saved) = round.save(record, None, &format!("#{}", record.address.0))? else {
            break;
        };
        match saved {
            Ok(path) => {
                saved_any = true;
                round.note(Subject::Node(node), format_args!("saved it as {path}"));
            }
            Err(_) if saved_any => break,
            Err(_) if round.setup.options.discard => {
                // Their blocks turn up as lost chains in the next round, and go the same way.
                let beneath = survey
                    .walk(node)
                    .filter_map(|step| step.node)
                    .filter(|node| !survey[*node].reachable);
                let tree: BTreeSet<NodeIx> = beneath.chain([node]).collect();
                let inodes: Vec<Address> =
                    tree.iter().map(|node| survey[*node].record.address).collect();
                round.free([], &inodes)?;
                round.note(Subject::Node(node), "discarded it");
            }
            Err(no_room) => {
                round.no_room = Some(no_room);
                break;
            }
        }
    }
    Ok(())
}
