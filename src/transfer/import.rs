//! Staging a tree in a volume: every name and every block, but no content yet.

use foldhash::HashMap;

use super::copy::{Job, copy};
use super::fit::{Target, measure};
use super::tree::{Content, Item, ItemId, Tree};
use super::{Intake, Observer};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::format::{Address, Attributes, Dice, FileType, Owner, Record};
use crate::text::{byte_size, count};
use crate::volume::{Changes, NewNode, Usage, Volume};

pub(super) struct Import<'a> {
    pub tree: &'a Tree,
    pub target: Target<'a>,
    pub intake: Intake,
    /// Whether a file takes the place of one with its name.
    pub replace: bool,
    pub seed: Option<u64>,
    /// The image must not grow past this.
    pub max_len: Option<u64>,
    pub observer: &'a dyn Observer,
}

impl Import<'_> {
    /// Copies the tree into the target directory, which is made if need be: all of it, or nothing.
    pub fn run(&self, volume: &mut Volume) -> Result<()> {
        volume.fixed_time = Some(self.intake.epoch.unwrap_or_else(|| volume.now()));
        self.target
            .clamped_times(self.tree, &self.intake)
            .iter()
            .for_each(|warning| self.observer.warn(warning));
        if let Some(seed) = self.seed {
            volume.scatter(seed)?;
        }
        let (before, is_fresh) = (volume.usage()?, volume.store.is_fresh());
        let mut jobs = Vec::new();
        volume.transact(|volume| {
            jobs =
                self.stage(volume).map_err(|error| self.explain_shortage(error, volume, before))?;
            self.check_length(volume)?;
            if !is_fresh {
                volume.store.apply_growth()?;
                copy(self.tree, &jobs, volume, self.observer)?;
                // After a power cut, no entry may lead to data that never arrived.
                self.intake.sync.then(|| volume.sync()).transpose()?;
            }
            Ok(())
        })?;
        if is_fresh {
            // A fresh store writes whole pages, which would wipe content that was there before.
            copy(self.tree, &jobs, volume, self.observer)?;
        } else if self.intake.sync {
            volume.sync()?;
        }
        volume.store.forget_clean_pages();
        self.tree
            .ids()
            .for_each(|id| self.observer.finished(&|| self.target.path_of(self.tree, id)));
        Ok(())
    }

    /// Whether [`Self::run`] would find room. It leaves the volume without its content.
    pub fn rehearse(&self, volume: &mut Volume) -> bool {
        self.stage(volume).and_then(|_| self.check_length(volume)).is_ok()
    }

    fn check_length(&self, volume: &Volume) -> Result<()> {
        match self.max_len {
            Some(most) if volume.store.len() > most => fail!(
                NoSpace,
                "the content needs an image of {} and --size allows {most}",
                byte_size(volume.store.len())
            ),
            _ => Ok(()),
        }
    }

    fn order(&self) -> Vec<ItemId> {
        let mut ids: Vec<ItemId> = self.tree.ids().collect();
        if let Some(seed) = self.seed {
            Dice::new(!seed).shuffle(&mut ids);
            // Directories go first: they may need neighbouring blocks, which scattered files break up.
            ids.sort_by_key(|id| {
                if self.tree[*id].content.is_dir() { self.tree[*id].depth } else { u32::MAX }
            });
        }
        ids
    }

    fn attributes(&self, volume: &Volume, item: &Item, user: Owner) -> Attributes {
        let mode = item.meta.mode.unwrap_or_else(|| volume.default_mode(item.content.kind()));
        let owner = self.intake.owner.or(item.meta.owner).unwrap_or(user);
        let mtime =
            item.meta.mtime.unwrap_or(volume.now()).min(self.intake.epoch.unwrap_or(i64::MAX));
        Attributes { mtime, ..Attributes::new(mode, owner, volume.now()) }
    }

    fn stage(&self, volume: &mut Volume) -> Result<Vec<Job>> {
        let (tree, user) = (self.tree, Owner::of_process());
        let implied = self.attributes(volume, &tree[ItemId::ROOT], user);
        let top = volume
            .create_directories(self.target.path, implied)
            .map_err(|error| error.at(self.target.path))?;
        let mut directories = vec![top; tree.len()];
        let (mut jobs, mut dated, mut linked) =
            (Vec::new(), Vec::new(), HashMap::<_, Address>::default());
        for id in self.order() {
            let item = &tree[id];
            let (parent, attributes) =
                (directories[item.parent.index()], self.attributes(volume, item, user));
            let mut stage_item = || -> Result<()> {
                let new = match &item.content {
                    Content::Directory if volume.contains(parent, &item.name)? => {
                        directories[id.index()] = volume.lookup(parent, &item.name)?;
                        return volume.require_directory(directories[id.index()]);
                    }
                    Content::Directory => {
                        directories[id.index()] =
                            volume.create(parent, &item.name, NewNode::Directory, attributes)?;
                        dated.push((directories[id.index()], attributes.mtime));
                        return Ok(());
                    }
                    Content::Symlink(target) => NewNode::Symlink(target),
                    content => NewNode::File(content.size()),
                };
                let identity = item.meta.identity.filter(|_| volume.limits().has_hard_links());
                if let Some(&original) = identity.and_then(|identity| linked.get(&identity))
                    && volume.record_at(original)?.links < volume.limits().max_links
                {
                    let original = volume.node_at(original);
                    return volume.link(original, parent, &item.name, self.replace);
                }
                let (address, data) =
                    volume.place(parent, &item.name, new, attributes, self.replace)?;
                linked.extend(identity.map(|identity| (identity, address)));
                jobs.extend(matches!(new, NewNode::File(_)).then_some(Job { item: id, data }));
                Ok(())
            };
            stage_item().map_err(|error| error.at(self.target.path_of(tree, id)))?;
        }
        // Adding entries has changed these times.
        for (directory, mtime) in dated {
            volume
                .set_attributes(directory, Changes { mtime: Some(mtime), ..Changes::default() })?;
        }
        Ok(jobs)
    }

    /// Says what the whole content needs, where a volume knows only the item that did not fit.
    fn explain_shortage(&self, error: Error, volume: &Volume, before: Usage) -> Error {
        if error.kind() != ErrorKind::NoSpace {
            return error;
        }
        let needs = measure(self.tree, volume.limits());
        let dots = if volume.geometry().dot_entries { 2 } else { 0 };
        let files = needs
            .files
            .iter()
            .map(|size| Record { size: *size, ..Record::new(Address::NOWHERE, FileType::File) });
        let directory = |entries: &u32| Record {
            slots: entries + dots,
            ..Record::new(Address::NOWHERE, FileType::Directory)
        };
        let records: Vec<Record> =
            files.chain(needs.directories[1..].iter().map(directory)).collect();
        let blocks: u64 =
            records.iter().map(|record| u64::from(volume.codec.blocks_for(record))).sum();
        let payload = volume.geometry().payload();
        let shortage = if blocks > before.free_blocks {
            let (needed, free) = (count(blocks, "block"), before.free_blocks);
            Error::new(
                ErrorKind::NoSpace,
                format!(
                    "no space: the content needs {needed}, {}, and the image has {free} free, {}",
                    byte_size(blocks * payload),
                    byte_size(free * payload)
                ),
            )
        } else if before.inodes > 0 && records.len() as u64 > before.free_inodes {
            Error::new(
                ErrorKind::NoSpace,
                format!(
                    "no space: the content needs {} and the image has {} free",
                    count(records.len() as u64, "inode"),
                    before.free_inodes
                ),
            )
        } else {
            error
        };
        let way_out = match self.target.is_new {
            true if volume.limits().scales => "raise --size or --inodes, or leave them out",
            true => return shortage,
            false if self.replace => {
                "remove something with rmimg (a file that is replaced keeps its space until the new one is whole)"
            }
            false => "remove something with rmimg",
        };
        shortage.and(way_out)
    }
}

/// Copies files from memory, the way that cpin copies them from the host.
#[cfg(test)]
pub(crate) fn import_files(
    volume: &mut Volume,
    directory: &[u8],
    files: &[(&str, Vec<u8>)],
) -> Result<()> {
    struct Silent;
    impl Observer for Silent {}
    let mut tree = Tree::new();
    for (name, bytes) in files {
        let content = tree.spool.add(&bytes[..], u64::MAX)?;
        tree.push(
            ItemId::ROOT,
            crate::text::Name::new(name.as_bytes()),
            Default::default(),
            content,
        );
    }
    let target = Target { limits: volume.limits(), path: directory, is_root: false, is_new: false };
    let intake = Intake { sync: true, ..Intake::default() };
    Import {
        tree: &tree,
        target,
        intake,
        replace: true,
        seed: None,
        max_len: None,
        observer: &Silent,
    }
    .run(volume)
}
