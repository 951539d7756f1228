//! Open handles on the host directories of a tree, reached without following any symlink.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;

use crate::transfer::plan::tree::{ItemId, Tree};
use rustix::fs::{Mode, OFlags, openat};

/// Far above the current directory, only one handle in this many stays open, to save file
/// descriptors.
const STRIDE: usize = 64;

pub(crate) struct Cursor<'a> {
    tree: &'a Tree,
    root: BorrowedFd<'a>,
    /// The directories from the root down to the current one.
    stack: Vec<(ItemId, Option<OwnedFd>)>,
}

pub(crate) fn open_directory(
    parent: BorrowedFd,
    name: &[u8],
    access: OFlags,
) -> io::Result<OwnedFd> {
    let flags = access | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(openat(parent, OsStr::from_bytes(name), flags, Mode::empty())?)
}

impl<'a> Cursor<'a> {
    pub fn new(tree: &'a Tree, root: BorrowedFd<'a>) -> Self {
        Self { tree, root, stack: Vec::new() }
    }

    fn top(&self) -> BorrowedFd<'_> {
        self.stack.last().and_then(|(_, handle)| handle.as_ref()).map_or(self.root, OwnedFd::as_fd)
    }

    pub fn enter(&mut self, directory: ItemId) -> io::Result<BorrowedFd<'_>> {
        let tree = self.tree;
        let is_open = |id: &ItemId| matches!(self.stack.get(tree[*id].depth as usize - 1), Some((open, Some(_))) if open == id);
        let missing: Vec<ItemId> = tree.ancestry(directory).take_while(|id| !is_open(id)).collect();
        self.stack.truncate(tree[directory].depth as usize - missing.len());
        for id in missing.into_iter().rev() {
            let handle = open_directory(self.top(), &tree[id].name, crate::host::SEARCH_ONLY)?;
            self.stack.push((id, Some(handle)));
            if let Some(far) =
                self.stack.len().checked_sub(STRIDE / 2).filter(|far| far % STRIDE != 0)
            {
                self.stack[far].1 = None;
            }
        }
        Ok(self.top())
    }
}
