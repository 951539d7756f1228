//! From a path to a node. Symlinks resolve inside the image: `/` is the image's root.

use super::namespace::NewNode;
use super::nodes::NodeId;
use super::state::Volume;
use crate::error::{ErrorKind, Result, fail};
use crate::format::{Attributes, FileType};
use crate::text::{Name, components};

/// As many as Linux follows.
pub(crate) const MOST_SYMLINKS: u32 = 40;

/// What to do with a symlink at the very end of a path.
#[derive(Clone, Copy, PartialEq, Eq)]
enum LastSymlink {
    Follow,
    Keep,
}

/// None for a path that names nothing.
fn if_present(found: Result<NodeId>) -> Result<Option<NodeId>> {
    match found {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NameTooLong) => {
            Ok(None)
        }
        found => found.map(Some),
    }
}

impl Volume {
    /// Follows every symlink.
    pub fn resolve(&mut self, path: &[u8]) -> Result<NodeId> {
        self.walk_path(path, LastSymlink::Follow)
    }

    /// Gives a symlink at the end of the path itself.
    pub fn resolve_link(&mut self, path: &[u8]) -> Result<NodeId> {
        self.walk_path(path, LastSymlink::Keep)
    }

    pub fn try_resolve(&mut self, path: &[u8]) -> Result<Option<NodeId>> {
        if_present(self.resolve(path))
    }

    fn walk_path(&mut self, path: &[u8], last: LastSymlink) -> Result<NodeId> {
        let wants_directory = path.ends_with(b"/") || path.ends_with(b"/.");
        let mut pending: Vec<Name> = components(path).rev().map(Name::new).collect();
        let mut current = NodeId::ROOT;
        let mut followed = 0;
        while let Some(name) = pending.pop() {
            if *name == *b".." {
                self.require_directory(current)?;
                current = self.parent(current)?;
                continue;
            }
            let next = self.lookup(current, &name)?;
            let is_last = pending.is_empty() && !wants_directory;
            if self.record(next)?.kind != FileType::Symlink || is_last && last == LastSymlink::Keep
            {
                current = next;
                continue;
            }
            followed += 1;
            if followed > MOST_SYMLINKS {
                fail!(SymlinkLoop);
            }
            let target = self.read_link(next)?;
            pending.extend(components(&target).rev().map(Name::new));
            if target.starts_with(b"/") {
                current = NodeId::ROOT;
            }
        }
        if wants_directory {
            self.require_directory(current)?;
        }
        Ok(current)
    }

    pub fn require_directory(&mut self, id: NodeId) -> Result<()> {
        if self.record(id)?.is_dir() { Ok(()) } else { fail!(NotADirectory) }
    }

    /// The directory that holds a path's last name, and that name.
    pub fn resolve_parent<'a>(&mut self, path: &'a [u8]) -> Result<(NodeId, &'a [u8])> {
        let trimmed =
            &path[..path.iter().rposition(|byte| *byte != b'/').map_or(0, |last| last + 1)];
        let (parent, name) = trimmed
            .split_at(trimmed.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1));
        if name.is_empty() || crate::text::is_dot(name) {
            fail!(InvalidInput, "the path must end in a name, not in the root, '.' or '..'");
        }
        Ok((self.resolve(parent)?, name))
    }

    /// A path to the same node whose last name is no symlink.
    pub fn follow_last(&mut self, mut path: Vec<u8>) -> Result<Vec<u8>> {
        for _ in 0..=MOST_SYMLINKS {
            let id = self.resolve_link(&path)?;
            if self.record(id)?.kind != FileType::Symlink {
                return Ok(path);
            }
            let target = self.read_link(id)?;
            let directory = if target.starts_with(b"/") {
                None
            } else {
                path.iter().rposition(|byte| *byte == b'/')
            };
            path.truncate(directory.map_or(0, |slash| slash + 1));
            path.extend(target);
        }
        fail!(SymlinkLoop)
    }

    /// Makes the directories of a path that are missing.
    pub fn create_directories(&mut self, path: &[u8], attributes: Attributes) -> Result<NodeId> {
        let mut current = NodeId::ROOT;
        let mut so_far = Vec::new();
        for name in components(path) {
            so_far.extend([b"/", name].concat());
            current = match self.find(current, name)? {
                Some((_, record)) if record.is_dir() => self.lookup(current, name)?,
                None if name != b".." => {
                    self.create(current, name, NewNode::Directory, attributes)?
                }
                _ => self.resolve(&so_far)?,
            };
        }
        self.require_directory(current)?;
        Ok(current)
    }

    /// Removes a name and, for a directory, all beneath it.
    pub fn remove_tree(&mut self, parent: NodeId, name: &[u8]) -> Result<()> {
        let mut pending = vec![(parent, Name::new(name), false)];
        while let Some((parent, name, emptied)) = pending.pop() {
            if emptied {
                self.rmdir(parent, &name)?;
            } else if self.find_existing(parent, &name)?.1.is_dir() {
                let directory = self.lookup(parent, &name)?;
                pending.push((parent, name, true));
                // Last slot first, so that no entry has to move to close a gap.
                pending.extend(
                    self.names(directory)?.into_iter().map(|name| (directory, name, false)),
                );
            } else {
                self.unlink(parent, &name)?;
            }
        }
        Ok(())
    }
}
