//! What one trial asks of its driver or kernel.
//!
//! With a known format, the rules come from the format and its course's handout. Without one, they
//! are only what the driver was seen to do: the calls that it serves, and the limits that it has.

use std::sync::Arc;

use rustix::io::Errno;

use super::feature::Feature;
use super::limit::{Beyond, Dimension, Limit};
use crate::error::ErrorKind;
use crate::format::{Call, FileType};
use crate::trial::shared::case::path::{ancestors, child, leaf, parent};
use crate::trial::shared::kind::SystemKind;

/// The kernel's cache reads and writes in these.
pub const PAGE: u64 = 4096;
/// The longest name that Linux programs expect.
pub const LONGEST_NAME: usize = 255;

/// Why a name of this kind may not stand in the root (`true`) or in another directory.
pub type NameRule = Arc<dyn Fn(&str, FileType, bool) -> Option<ErrorKind> + Send + Sync>;

/// The rules that a course states. Within them, a driver may not refuse a call.
#[derive(Clone)]
pub struct Handout {
    pub name_rule: NameRule,
    pub max_name: usize,
    pub max_file: u64,
    pub root_entries: u32,
    pub directory_entries: u32,
    /// A directory may hold this many entries more or fewer, as its layout is not known.
    pub entries_tolerance: u32,
    pub allows_holes: bool,
    /// The refusals whose errno is prescribed. For the others, any errno will do.
    pub errnos: &'static [ErrorKind],
    /// This many entries take a directory into its second block.
    pub two_blocks_of_entries: usize,
}

/// How a driver shows that it does not implement a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Absence {
    Refuses(Errno),
    NoEffect,
}

#[derive(Clone)]
pub struct Requirements {
    pub kind: SystemKind,
    pub calls: Vec<Call>,
    /// The calls that the format can serve, and that its handout does not ask for. Only the
    /// everyday commands make them.
    pub unassigned: Vec<Call>,
    /// The calls that were found not to be implemented.
    pub absent: Vec<(Call, Absence)>,
    pub features: Vec<Feature>,
    pub handout: Option<Handout>,
    pub measured: Vec<Limit>,
    /// The content bytes in a block. Without a format, the smallest usual block size.
    pub block: u64,
    /// What the name of a file has to end in.
    pub extension: &'static str,
    pub has_directories: bool,
    pub root_holds_files: bool,
    /// What was in the root before the first call. The trial leaves those entries alone.
    pub existing_names: Vec<Vec<u8>>,
    /// A file in the driver's folder, and the length that it must not pass.
    pub image_limit: Option<(String, u64)>,
    /// For a kernel: each pointer in its inode that is not direct, as far as they are known.
    pub pointer_starts: Vec<PointerStart>,
    /// A kernel can open a symlink itself.
    pub has_nofollow: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PointerStart {
    /// 1 for an indirect pointer, 2 for a doubly indirect one.
    pub depth: usize,
    /// The first of a file's bytes that lie beneath it.
    pub byte: u64,
}

impl Requirements {
    /// For a driver of which nothing is known yet.
    pub fn unknown(calls: Vec<Call>, features: Vec<Feature>) -> Self {
        Self {
            kind: SystemKind::Driver,
            calls,
            unassigned: Vec::new(),
            absent: Vec::new(),
            features,
            handout: None,
            measured: Vec::new(),
            block: 512,
            extension: "",
            has_directories: true,
            root_holds_files: true,
            existing_names: Vec::new(),
            image_limit: None,
            pointer_starts: Vec::new(),
            has_nofollow: false,
        }
    }

    pub fn asks(&self, call: Call) -> bool {
        match call {
            Call::Open | Call::Close => {
                [Call::Read, Call::Write, Call::Create].into_iter().any(|one| self.asks(one))
            }
            Call::Fsync => self.asks(Call::Write) && self.has(Feature::OpenFiles),
            Call::Access => self.asks(Call::Stat),
            Call::Utimens => self.asks(Call::Create) && self.has(Feature::Times),
            _ => self.calls.contains(&call),
        }
    }

    pub fn absence(&self, call: Call) -> Option<Absence> {
        self.absent.iter().find(|(own, _)| *own == call).map(|(_, absence)| *absence)
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.features.contains(&feature)
    }

    pub fn limit(&self, dimension: Dimension) -> Option<&Limit> {
        self.measured.iter().find(|limit| limit.dimension == dimension)
    }

    /// The most that is known to work.
    pub fn most(&self, dimension: Dimension) -> Option<u64> {
        self.limit(dimension).map(|limit| limit.value)
    }

    /// The same, only if more is known not to work.
    pub fn reached(&self, dimension: Dimension) -> Option<u64> {
        self.limit(dimension).filter(|limit| limit.is_reached()).map(|limit| limit.value)
    }

    /// The most for a case that is not about this limit. A driver that goes wrong at a size has
    /// often done unseen damage a little before it.
    pub fn safe(&self, dimension: Dimension) -> Option<u64> {
        let limit = self.limit(dimension)?;
        Some(if limit.beyond == Beyond::GoesWrong {
            limit.value - limit.value / 4
        } else {
            limit.value
        })
    }

    /// The depth of the pointer to the last byte of a file of this size.
    pub fn depth_at(&self, size: u64) -> usize {
        self.pointer_starts.iter().rfind(|start| start.byte < size).map_or(0, |start| start.depth)
    }

    pub fn largest_file(&self) -> u64 {
        let stated = self.handout.as_ref().map(|handout| handout.max_file);
        let known = [stated, self.safe(Dimension::FileSize), self.reached(Dimension::Capacity)];
        known.into_iter().flatten().min().unwrap_or(PAGE)
    }

    /// How many entries fit in a directory.
    pub fn most_entries(&self, directory: &str) -> u64 {
        let is_root = directory == "/";
        let own = if is_root { Dimension::RootEntries } else { Dimension::DirectoryEntries };
        let stated = self.handout.as_ref().map(|handout| {
            if is_root { handout.root_entries.into() } else { handout.directory_entries.into() }
        });
        let of_all = self.reached(Dimension::Nodes).map(|nodes| nodes.saturating_sub(2));
        stated.or(self.most(own).into_iter().chain(of_all).min()).unwrap_or(8)
    }

    /// The directories in which cases are tried: the root, and one directory in it.
    pub fn directories(&self) -> impl Iterator<Item = &'static str> + use<> {
        ["/", "/d"].into_iter().take(1 + usize::from(self.has_directories))
    }

    /// The first of those that can hold a file.
    pub fn file_directory(&self) -> &'static str {
        if self.root_holds_files { "/" } else { "/d" }
    }

    pub fn file_in(&self, directory: &str, stem: &str) -> String {
        child(directory, &format!("{stem}{}", self.extension))
    }

    pub fn stem<'a>(&self, name: &'a str) -> &'a str {
        name.strip_suffix(self.extension).unwrap_or(name)
    }

    /// Whether the last name of a path suits its kind and its place.
    pub fn can_name(&self, path: &str, kind: FileType) -> bool {
        let in_root = parent(path) == "/";
        let is_allowed = match &self.handout {
            Some(handout) => (handout.name_rule)(leaf(path), kind, in_root).is_none(),
            None => self.root_holds_files || !in_root || kind == FileType::Directory,
        };
        is_allowed && (kind != FileType::Directory || self.has_directories)
    }

    pub fn can_hold(&self, file: &str) -> bool {
        self.can_name(file, FileType::File)
            && ancestors(parent(file)).all(|path| self.can_name(path, FileType::Directory))
    }

    /// The most bytes that can come before the extension.
    pub fn longest_stem(&self, kind: FileType) -> usize {
        let Some(handout) = &self.handout else {
            let by_path = self.reached(Dimension::PathLength).map(|path| path.saturating_sub(3));
            let name = self.most(Dimension::NameLength).into_iter().chain(by_path).min();
            return (name.unwrap_or(8) as usize).saturating_sub(self.extension.len()).max(1);
        };
        let fits = |len: &usize| match kind {
            FileType::Directory => (handout.name_rule)(&"n".repeat(*len), kind, true).is_none(),
            _ => self.can_hold(&self.file_in(self.file_directory(), &"n".repeat(*len))),
        };
        (1..=handout.max_name).rev().find(fits).unwrap_or(1)
    }

    /// The block sizes whose edges are worth trying. A driver without a format may have any, and
    /// one with small files gets a size of which several fit.
    pub fn block_sizes(&self) -> Vec<u64> {
        match self.largest_file() {
            _ if self.handout.is_some() => vec![self.block],
            largest if largest >= 3 * PAGE => vec![self.block, PAGE],
            largest if largest >= 5 * self.block => vec![self.block],
            largest => vec![1 << (largest / 5).max(4).ilog2()],
        }
    }

    /// File sizes on and beside the ends of blocks and of pages.
    pub fn edge_sizes(&self, block: u64) -> Vec<u64> {
        let whole = block.next_power_of_two();
        let mut sizes = vec![0, 1, block - 1, block, block + 1, whole, whole + 1];
        sizes.extend([2 * block, 2 * block + 1, PAGE, PAGE + 1, 3 * PAGE + 7]);
        sizes.extend([self.block, self.block + 1]);
        sizes.retain(|size| *size <= self.largest_file());
        sizes.sort_unstable();
        sizes.dedup();
        sizes
    }
}

#[cfg(test)]
impl Requirements {
    /// Every call and feature, with no handout and no limit.
    pub fn everything() -> Self {
        Self::unknown(Call::all().collect(), Feature::all().collect())
    }

    pub fn with_limit(mut self, dimension: Dimension, value: u64) -> Self {
        self.measured.push(Limit { dimension, value, beyond: Beyond::GoesWrong });
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_driver_with_small_files_gets_small_blocks() {
        let blocks = |largest| {
            Requirements::everything().with_limit(Dimension::FileSize, largest).block_sizes()
        };
        assert_eq!(blocks(1023), [128]);
        assert_eq!(blocks(4096), [512]);
        assert_eq!(blocks(1 << 20), [512, 4096]);
    }
}
