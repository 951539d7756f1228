//! A plan for a copy: names, attributes, and where each file's bytes are.

use std::ops::{Index, IndexMut};
use std::path::Path;
use std::sync::Arc;

use foldhash::HashMap;

use super::spool::Spool;
use crate::device::{Device, Extent};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{DeviceNumber, FileType, Geometry, Owner, Runs, check_depth};
use crate::host::FileId;
use crate::text::{Name, path_from_leaf};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ItemId(u32);

impl ItemId {
    pub const ROOT: Self = Self(0);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Source {
    Host {
        directory: Arc<Path>,
        name: Name,
    },
    /// At this offset of the tree's spool.
    Spool(u64),
    /// In these blocks of the tree's image.
    Image(Runs),
}

#[derive(Clone, Debug)]
pub(crate) enum Content {
    Directory,
    File(u64, Source),
    Symlink(Box<[u8]>),
    Device(DeviceNumber),
    /// Something that no format stores, by name: "a FIFO".
    Special(&'static str),
}

impl Content {
    pub const EMPTY_FILE: Self = Self::File(0, Source::Spool(0));

    pub const DANGLING: Self = Self::Special("a symlink that leads nowhere, with -L,");

    pub fn spooled(place: Extent) -> Self {
        Self::File(place.len, Source::Spool(place.offset))
    }

    pub fn is_dir(&self) -> bool {
        matches!(self, Self::Directory)
    }

    pub fn kind(&self) -> FileType {
        match self {
            Self::Directory => FileType::Directory,
            Self::Symlink(_) => FileType::Symlink,
            Self::Device(_) => FileType::Device,
            _ => FileType::File,
        }
    }

    pub fn size(&self) -> u64 {
        match self {
            Self::File(size, _) => *size,
            Self::Symlink(target) => target.len() as u64,
            _ => 0,
        }
    }
}

/// None where the source does not say.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Meta {
    pub mode: Option<u16>,
    pub owner: Option<Owner>,
    pub mtime: Option<i64>,
    /// Equal for the names of one hard-linked file.
    pub identity: Option<FileId>,
}

#[derive(Clone, Debug)]
pub(crate) struct Item {
    pub name: Name,
    pub meta: Meta,
    pub content: Content,
    pub parent: ItemId,
    pub depth: u32,
    pub entries: u32,
    pub skipped: bool,
}

/// An item's parent always comes before it.
pub(crate) struct Tree {
    items: Vec<Item>,
    /// Filled only as far as a lookup has needed, as most trees never need one.
    by_name: HashMap<(ItemId, Name), ItemId>,
    pub spool: Spool,
    pub image: Option<(Arc<dyn Device>, Geometry)>,
}

impl Index<ItemId> for Tree {
    type Output = Item;

    fn index(&self, id: ItemId) -> &Item {
        &self.items[id.index()]
    }
}

impl IndexMut<ItemId> for Tree {
    fn index_mut(&mut self, id: ItemId) -> &mut Item {
        &mut self.items[id.index()]
    }
}

impl Tree {
    pub fn new() -> Self {
        let name = Name::default();
        let meta = Meta::default();
        let content = Content::Directory;
        let root = Item {
            name,
            meta,
            content,
            parent: ItemId::ROOT,
            depth: 0,
            entries: 0,
            skipped: false,
        };
        Self {
            items: vec![root],
            by_name: HashMap::default(),
            spool: Spool::default(),
            image: None,
        }
    }

    /// The number of items, with the root.
    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn reserve(&mut self, more: usize) {
        self.items.reserve(more);
    }

    /// Every item but the root, skipped ones too.
    pub fn all_ids(&self) -> impl DoubleEndedIterator<Item = ItemId> + use<> {
        (1..self.items.len() as u32).map(ItemId)
    }

    pub fn ids(&self) -> impl DoubleEndedIterator<Item = ItemId> + '_ {
        self.all_ids().filter(|id| !self[*id].skipped)
    }

    pub fn total_bytes(&self) -> u64 {
        self.ids().fold(0, |total, id| total.saturating_add(self[id].content.size()))
    }

    /// The item and those above it, without the root.
    pub fn ancestry(&self, id: ItemId) -> impl Iterator<Item = ItemId> + '_ {
        std::iter::successors(Some(id), |id| Some(self[*id].parent))
            .take_while(|id| *id != ItemId::ROOT)
    }

    pub fn path(&self, id: ItemId) -> Vec<u8> {
        path_from_leaf(self.ancestry(id).map(|id| &self[id].name[..]))
    }

    pub fn find(&mut self, parent: ItemId, name: &[u8]) -> Option<ItemId> {
        if self[parent].entries == 0 {
            return None;
        }
        for id in self.all_ids().skip(self.by_name.len()) {
            self.by_name.insert((self[id].parent, self[id].name.clone()), id);
        }
        self.by_name.get(&(parent, Name::new(name))).copied()
    }

    /// Adds an item whose name is known to be new in its directory.
    pub fn push(&mut self, parent: ItemId, name: Name, meta: Meta, content: Content) -> ItemId {
        self[parent].entries += 1;
        let depth = self[parent].depth + 1;
        self.items.push(Item { name, meta, content, parent, depth, entries: 0, skipped: false });
        ItemId(self.items.len() as u32 - 1)
    }

    /// Adds an item. Two directories of one name merge; anything else is a clash.
    pub fn add(
        &mut self,
        parent: ItemId,
        name: Name,
        meta: Meta,
        content: Content,
    ) -> Result<ItemId> {
        match self.find(parent, &name) {
            None => Ok(self.push(parent, name, meta, content)),
            Some(id) if self[id].content.is_dir() && content.is_dir() => {
                self[id].meta = if meta.mode.is_some() { meta } else { self[id].meta };
                Ok(id)
            }
            Some(id) if content.is_dir() => {
                Err(Error::from(ErrorKind::NotADirectory).at(self.path(id)))
            }
            Some(id) => {
                Err(Error::new(ErrorKind::AlreadyExists, "already exists: it is given twice")
                    .at(self.path(id)))
            }
        }
    }

    /// The directory at a path, made as needed.
    pub fn directories<'a>(&mut self, names: impl IntoIterator<Item = &'a [u8]>) -> Result<ItemId> {
        names.into_iter().try_fold(ItemId::ROOT, |parent, name| {
            check_depth(self[parent].depth + 1)?;
            self.add(parent, Name::new(name), Meta::default(), Content::Directory)
        })
    }
}
