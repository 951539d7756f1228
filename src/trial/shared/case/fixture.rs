//! The files and directories that a case starts from.

use serde::{Deserialize, Serialize};

use super::data::Data;
use super::path::{is_within, leaf, parent};

/// The names of the files that fill an image start with this.
pub const FILLER: &str = "fill";

pub fn is_filler(path: &str) -> bool {
    leaf(path).starts_with(FILLER)
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FixtureItem {
    pub path: String,
    /// None for a directory.
    pub content: Option<Data>,
    /// It is made and then removed, which leaves a free slot, and old bytes in free blocks.
    pub is_removed: bool,
}

/// What is left free before anything is removed. Filler files take the rest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Room {
    #[default]
    Plenty,
    Blocks(u64),
    Inodes(u64),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Fixture {
    /// In the order in which mkfs takes them, each after its parent.
    pub items: Vec<FixtureItem>,
    pub scatter: Option<u64>,
    /// An image file that could end after its last used block does so.
    pub is_short: bool,
    pub room: Room,
}

impl Fixture {
    pub fn directory(self, path: &str) -> Self {
        self.add(path, None)
    }

    pub fn file(self, path: &str, len: u64) -> Self {
        let mark = self.items.len() as u32;
        self.add(path, Some(Data::text(mark, len)))
    }

    pub fn add(mut self, path: &str, content: Option<Data>) -> Self {
        if path != "/" && self.items.iter().all(|item| item.path != path) {
            self = self.directory(parent(path));
            self.items.push(FixtureItem { path: path.into(), content, is_removed: false });
        }
        self
    }

    pub fn removed(mut self, path: &str) -> Self {
        for item in self.items.iter_mut().filter(|item| is_within(&item.path, path)) {
            item.is_removed = true;
        }
        self
    }

    pub fn scattered(self, seed: u64) -> Self {
        Self { scatter: Some(seed), ..self }
    }

    pub fn short(self) -> Self {
        Self { is_short: true, ..self }
    }

    pub fn leaving(self, room: Room) -> Self {
        Self { room, ..self }
    }

    pub fn present(&self) -> impl Iterator<Item = &FixtureItem> {
        self.items.iter().filter(|item| !item.is_removed)
    }
}
