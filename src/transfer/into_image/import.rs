//! Staging a tree in a volume: every name and every block, but no content yet.

use foldhash::HashMap;

use super::fill::{FillJob, fill};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::format::{Address, Attributes, FileType, Owner, Record, SeededRng};
use crate::host::FileId;
use crate::text::{byte_size, count};
use crate::transfer::plan::fit::{ImageAge, ImportTarget, measure};
use crate::transfer::plan::import_options::ImportOptions;
use crate::transfer::plan::tree::{Content, Item, ItemId, Tree};
use crate::volume::{AttributeChanges, IfTaken, NewNode, NodeId, SpaceUsage, Volume};

pub(crate) struct Import<'a> {
    pub tree: &'a Tree,
    pub target: ImportTarget<'a>,
    pub import_options: ImportOptions<'a>,
    /// Whether a file takes the place of one with its name.
    pub if_taken: IfTaken,
    pub seed: Option<u64>,
    /// The image must not grow past this.
    pub max_len: Option<u64>,
}

/// What has been staged so far.
struct Staged {
    /// The node of each directory item, by the item's index.
    directories: Vec<NodeId>,
    /// New directories, with the times that they are to end with.
    dated: Vec<(NodeId, i64)>,
    /// Where each file with several names went.
    linked: HashMap<FileId, Address>,
    jobs: Vec<FillJob>,
}

impl Import<'_> {
    /// Copies the tree into the target directory, which is made if need be: all of it, or nothing.
    pub fn run(&self, volume: &mut Volume) -> Result<()> {
        volume.fixed_time = Some(self.import_options.epoch.unwrap_or_else(|| volume.now()));
        self.target
            .clamped_times(self.tree, &self.import_options)
            .iter()
            .for_each(|warning| self.import_options.observer.warn(warning));
        if let Some(seed) = self.seed {
            volume.scatter(seed)?;
        }
        volume.space()?;
        let before = volume.usage()?;
        let is_fresh = volume.store.is_fresh();
        let mut jobs = Vec::new();
        volume.transact(|volume| {
            jobs =
                self.stage(volume).map_err(|error| self.explain_shortage(error, volume, before))?;
            self.check_length(volume)?;
            if !is_fresh {
                volume.store.apply_growth()?;
                fill(self.tree, &jobs, volume, self.import_options.observer)?;
                // After a power cut, no entry may lead to data that never arrived.
                if self.import_options.sync {
                    volume.sync()?;
                }
            }
            Ok(())
        })?;
        if is_fresh {
            // A fresh store writes whole pages, which would wipe content that was there before.
            fill(self.tree, &jobs, volume, self.import_options.observer)?;
        } else if self.import_options.sync {
            volume.sync()?;
        }
        volume.store.forget_clean_pages();
        self.warn_of_assumptions(volume);
        self.tree.ids().for_each(|id| {
            self.import_options.observer.finished_with(|| self.target.path_of(self.tree, id))
        });
        Ok(())
    }

    fn warn_of_assumptions(&self, volume: &mut Volume) {
        let limits = *volume.limits();
        let is_unsure = |id| self.tree[id].content.size() > limits.sure_size();
        let about_size = if let Some(undecided) = limits.undecided
            && self.tree.ids().any(is_unsure)
        {
            Some(format!("the image's variant is assumed: {}", undecided.reason))
        } else {
            None
        };
        for message in about_size.into_iter().chain(volume.doubt_about_new.take()) {
            self.import_options.observer.warn(&Error::new(ErrorKind::Ambiguous, message));
        }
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
            SeededRng::new(!seed).shuffle(&mut ids);
            // Directories go first: they may need neighbouring blocks, which scattered files break up.
            ids.sort_by_key(|id| {
                if self.tree[*id].content.is_dir() { self.tree[*id].depth } else { u32::MAX }
            });
        }
        ids
    }

    fn attributes(&self, volume: &Volume, item: &Item, user: Owner) -> Attributes {
        let mode = item.meta.mode.unwrap_or_else(|| volume.default_mode(item.content.kind()));
        let owner = self.import_options.owner.or(item.meta.owner).unwrap_or(user);
        let mtime = item
            .meta
            .mtime
            .unwrap_or(volume.now())
            .min(self.import_options.epoch.unwrap_or(i64::MAX));
        Attributes { mtime, ..Attributes::new(mode, owner, volume.now()) }
    }

    fn stage(&self, volume: &mut Volume) -> Result<Vec<FillJob>> {
        let user = Owner::of_process();
        let implied = self.attributes(volume, &self.tree[ItemId::ROOT], user);
        let top = volume
            .create_directories(self.target.path, implied)
            .map_err(|error| error.at(self.target.path))?;
        let mut staged = Staged {
            directories: vec![top; self.tree.len()],
            dated: Vec::new(),
            linked: HashMap::default(),
            jobs: Vec::new(),
        };
        for id in self.order() {
            let attributes = self.attributes(volume, &self.tree[id], user);
            let outcome = match self.tree[id].content {
                Content::Directory => self.stage_directory(volume, id, attributes, &mut staged),
                _ => self.stage_leaf(volume, id, attributes, &mut staged),
            };
            outcome.map_err(|error| error.at(self.target.path_of(self.tree, id)))?;
        }
        // Adding entries has changed these times.
        for (directory, mtime) in staged.dated {
            volume.set_attributes(
                directory,
                AttributeChanges { mtime: Some(mtime), ..AttributeChanges::default() },
            )?;
        }
        Ok(staged.jobs)
    }

    fn stage_directory(
        &self,
        volume: &mut Volume,
        id: ItemId,
        attributes: Attributes,
        staged: &mut Staged,
    ) -> Result<()> {
        let item = &self.tree[id];
        let parent = staged.directories[item.parent.index()];
        let directory;
        if volume.contains(parent, &item.name)? {
            directory = volume.lookup(parent, &item.name)?;
            volume.require_directory(directory)?;
        } else {
            directory = volume.create(parent, &item.name, NewNode::Directory, attributes)?;
            staged.dated.push((directory, attributes.mtime));
        }
        staged.directories[id.index()] = directory;
        Ok(())
    }

    fn stage_leaf(
        &self,
        volume: &mut Volume,
        id: ItemId,
        attributes: Attributes,
        staged: &mut Staged,
    ) -> Result<()> {
        let item = &self.tree[id];
        let parent = staged.directories[item.parent.index()];
        let identity = if volume.limits().has_hard_links() { item.meta.identity } else { None };
        if let Some(&original) = identity.and_then(|identity| staged.linked.get(&identity))
            && volume.record_at(original)?.links < volume.limits().max_links
        {
            let original = volume.node_at(original);
            return volume.link(original, parent, &item.name, self.if_taken);
        }
        let new = match &item.content {
            Content::Symlink(target) => NewNode::Symlink(target),
            Content::Device(number) if volume.limits().devices => NewNode::Device(*number),
            content => NewNode::File(content.size()),
        };
        let (address, data) = volume.place(parent, &item.name, new, attributes, self.if_taken)?;
        if let Some(identity) = identity {
            staged.linked.insert(identity, address);
        }
        if let NewNode::File(_) = new {
            staged.jobs.push(FillJob { item: id, data });
        }
        Ok(())
    }

    /// Says what the whole content needs, where a volume knows only the item that did not fit.
    fn explain_shortage(&self, error: Error, volume: &Volume, before: SpaceUsage) -> Error {
        if error.kind() != ErrorKind::NoSpace {
            return error;
        }
        let needs = measure(self.tree, volume.limits());
        let dots = volume.conventions().dot_slots();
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
            let needed = count(blocks, "block");
            let free = before.free_blocks;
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
        let way_out = match self.target.age {
            ImageAge::New if volume.limits().has_size_choice => {
                "raise --size or --inodes, or leave them out"
            }
            ImageAge::New => return shortage,
            ImageAge::Existing if self.if_taken == IfTaken::Replace => {
                "remove something with rmimg (a file that is replaced keeps its space until the new one is whole)"
            }
            ImageAge::Existing => "remove something with rmimg",
        };
        shortage.and(way_out)
    }
}
