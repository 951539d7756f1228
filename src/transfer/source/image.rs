//! An image as a source. Whatever cannot be trusted is named and left out.

use crate::check::{NodeIx, Survey, WalkEntry};
use crate::error::{Error, Result};
use crate::format::{FileType, Record};
use crate::host::FileId;
use crate::text::Name;
use crate::transfer::plan::tree::{Content, ItemId, Meta, Source, Tree};
use crate::volume::{NodeId, Volume, damaged};

pub(crate) fn meta_of(volume: &Volume, record: &Record, names: u32) -> Meta {
    let limits = volume.limits();
    let is_linked = names > 1 && !record.is_dir();
    Meta {
        mode: limits.modes.then_some(record.attributes.mode),
        owner: limits.owners.then_some(record.attributes.owner),
        mtime: limits.times.map(|_| record.attributes.mtime),
        identity: is_linked.then_some(FileId(u64::MAX, record.address.0.into())),
    }
}

impl Tree {
    pub fn reading_from(volume: &Volume) -> Self {
        let mut tree = Self::new();
        tree.image = Some((volume.store.device().clone(), volume.geometry().clone()));
        tree
    }

    /// Adds all that is beneath a directory of a surveyed image. Returns what it had to leave out.
    pub fn add_surveyed(
        &mut self,
        at: ItemId,
        volume: &Volume,
        survey: &Survey,
        top: NodeIx,
    ) -> Vec<Error> {
        let mut losses = Vec::new();
        if let Some(reason) = survey.incomplete(volume, top) {
            losses.push(damaged(reason).at(survey.path(top)));
        }
        if top == NodeIx::ROOT {
            self.reserve(survey.slots.len());
        }
        // Into an empty directory no name can clash, which saves looking each one up.
        let is_new = self[at].entries == 0;
        let mut add =
            |parent: ItemId, step: &WalkEntry, losses: &mut Vec<Error>| -> Result<Option<ItemId>> {
                let Some(node) = survey.readable_node(volume, step)? else { return Ok(None) };
                let seen = &survey[node];
                if seen.record.is_dir()
                    && let Some(reason) = survey.incomplete(volume, node)
                {
                    losses.push(damaged(reason).at(survey.entry_path(step)));
                }
                let name = step.slot.name.clone();
                let meta = meta_of(volume, &seen.record, seen.names);
                let content = content_of(volume, survey, node)?;
                losses.extend(
                    volume.flag_on(&seen.record)?.map(|flag| flag.at(survey.entry_path(step))),
                );
                Ok(Some(if is_new {
                    self.push(parent, name, meta, content)
                } else {
                    self.add(parent, name, meta, content)?
                }))
            };
        // The item for each depth of the walk, or None where it was left out.
        let mut parents = vec![Some(at)];
        for step in survey.walk(top) {
            parents.truncate(step.depth + 1);
            let added =
                parents[step.depth].map_or(Ok(None), |parent| add(parent, &step, &mut losses));
            parents.push(added.unwrap_or_else(|error| {
                losses.push(error.at(survey.entry_path(&step)));
                None
            }));
        }
        if top == NodeIx::ROOT {
            for finding in survey.unnamed_losses() {
                losses.push(damaged(&finding.flaw).at(finding.path.as_deref().unwrap_or(b"/")));
            }
        }
        losses
    }

    /// Adds one node that a path led to, without what is beneath it.
    pub fn add_resolved(&mut self, name: Name, volume: &mut Volume, id: NodeId) -> Result<ItemId> {
        let record = volume.record(id)?;
        let content = match record.kind {
            FileType::Directory => Content::Directory,
            FileType::Device => Content::Device(record.device),
            FileType::Symlink => Content::Symlink(volume.read_link(id)?.into()),
            FileType::File => Content::File(record.size, Source::Image(volume.data_blocks(id)?)),
        };
        self.add(ItemId::ROOT, name, meta_of(volume, &record, record.links), content)
    }
}

fn content_of(volume: &Volume, survey: &Survey, node: NodeIx) -> Result<Content> {
    let record = &survey[node].record;
    let data = &survey[node].block_map.data;
    Ok(match record.kind {
        FileType::Directory => Content::Directory,
        FileType::Device => Content::Device(record.device),
        FileType::File => Content::File(record.size, Source::Image(data.clone())),
        FileType::Symlink => Content::Symlink(volume.target_of(record, data)?.into()),
    })
}
