//! An image as a source. Whatever cannot be trusted is named and left out.

use std::io::{self, Read};

use super::Observer;
use super::tree::{Content, ItemId, Meta, Source, Tree};
use crate::check::{NodeIx, Survey};
use crate::device::Device;
use crate::error::{Error, ErrorKind, Result};
use crate::format::{FileType, Geometry, Record, Runs};
use crate::host::FileId;
use crate::text::Name;
use crate::volume::{Volume, damaged};

/// The content of a file in an image, as a stream.
pub(super) struct Reader<'a> {
    device: &'a dyn Device,
    geometry: &'a Geometry,
    data: &'a Runs,
    position: u64,
    size: u64,
}

impl<'a> Reader<'a> {
    pub fn new(device: &'a dyn Device, geometry: &'a Geometry, data: &'a Runs, size: u64) -> Self {
        Self { device, geometry, data, position: 0, size }
    }
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = (self.size - self.position).min(buffer.len() as u64) as usize;
        self.geometry.read(self.device, self.data, self.position, &mut buffer[..len])?;
        self.position += len as u64;
        Ok(len)
    }
}

pub(super) fn meta_of(volume: &Volume, record: &Record, is_linked: bool) -> Meta {
    let (limits, attributes) = (volume.limits(), record.attributes);
    Meta {
        mode: limits.modes.then_some(attributes.mode),
        owner: limits.owners.then_some(attributes.owner),
        mtime: limits.times.as_ref().map(|_| attributes.mtime),
        identity: (is_linked && !record.is_dir())
            .then_some(FileId(u64::MAX, record.address.0.into())),
    }
}

impl Tree {
    pub fn reading_from(volume: &Volume) -> Self {
        let mut tree = Self::new();
        tree.image = Some((volume.store.device().clone(), volume.geometry().clone()));
        tree
    }

    /// Adds all that is beneath a directory of a surveyed image.
    pub fn add_surveyed(
        &mut self,
        at: ItemId,
        volume: &Volume,
        survey: &Survey,
        top: NodeIx,
        observer: &dyn Observer,
    ) {
        let report = |error: Error, path: Vec<u8>| observer.fail(&error.at(path));
        survey
            .incomplete(volume, top)
            .into_iter()
            .for_each(|reason| report(damaged(reason), survey.path(top)));
        let (mut parents, is_new) = (vec![Some(at)], self[at].entries == 0);
        self.reserve(if top == NodeIx::ROOT { survey.slots.len() } else { 0 });
        for step in survey.walk(top) {
            parents.truncate(step.depth + 1);
            let parent = parents[step.depth];
            let added = parent.and_then(|parent| match survey.judge_step(volume, &step) {
                Ok(None) => None,
                Ok(Some(node)) => {
                    let (name, seen) = (step.slot.name.clone(), &survey[node]);
                    let meta = meta_of(volume, &seen.record, seen.names > 1);
                    let added = content_of(volume, survey, node).and_then(|content| {
                        if is_new {
                            Ok(self.push(parent, name, meta, content))
                        } else {
                            self.add(parent, name, meta, content)
                        }
                    });
                    if let Some(reason) =
                        seen.record.is_dir().then(|| survey.incomplete(volume, node)).flatten()
                    {
                        report(damaged(reason), survey.step_path(&step));
                    }
                    added.map_err(|error| report(error, survey.step_path(&step))).ok()
                }
                Err(error) => {
                    report(error, survey.step_path(&step));
                    None
                }
            });
            parents.push(added);
        }
        for finding in survey.unnamed_losses().filter(|_| top == NodeIx::ROOT) {
            report(damaged(&finding.flaw), finding.path.unwrap_or_else(|| b"/".to_vec()));
        }
    }

    /// Adds one node that a path led to, without what is beneath it.
    pub fn add_resolved(
        &mut self,
        name: Name,
        volume: &mut Volume,
        id: crate::volume::NodeId,
    ) -> Result<ItemId> {
        let record = volume.record(id)?;
        let content = match record.kind {
            FileType::Directory => Content::Directory,
            FileType::Symlink => Content::Symlink(volume.read_link(id)?.into()),
            FileType::File => Content::File(record.size, Source::Image(volume.data_blocks(id)?)),
        };
        self.add(ItemId::ROOT, name, meta_of(volume, &record, record.links > 1), content)
    }

    pub fn reader<'a>(&'a self, id: ItemId) -> Result<Reader<'a>> {
        match (&self[id].content, &self.image) {
            (Content::File(size, Source::Image(data)), Some((device, geometry))) => {
                Ok(Reader::new(&**device, geometry, data, *size))
            }
            _ => Err(ErrorKind::IsADirectory.into()),
        }
    }
}

fn content_of(volume: &Volume, survey: &Survey, node: NodeIx) -> Result<Content> {
    let (record, data) = (&survey[node].record, &survey[node].layout.data);
    Ok(match record.kind {
        FileType::Directory => Content::Directory,
        FileType::File => Content::File(record.size, Source::Image(data.clone())),
        FileType::Symlink => Content::Symlink(volume.target_of(record, data)?.into()),
    })
}
