//! Finding paths in a finished tree. A symlink is followed inside the tree, as it is in an image.

use super::tree::{Content, ItemId, Tree};
use crate::text::components;
use crate::volume::MOST_SYMLINKS;

pub(crate) struct IndexedTree {
    pub tree: Tree,
    /// For each item, by its index. They are sorted by name.
    children: Vec<Vec<ItemId>>,
}

impl IndexedTree {
    pub fn new(tree: Tree) -> Self {
        let mut children = vec![Vec::new(); tree.len()];
        tree.ids().for_each(|id| children[tree[id].parent.index()].push(id));
        children.iter_mut().for_each(|ids| ids.sort_by_key(|id| &tree[*id].name));
        Self { tree, children }
    }

    pub fn children(&self, id: ItemId) -> &[ItemId] {
        &self.children[id.index()]
    }

    /// The item itself, or what it leads to if it is a symlink.
    pub fn follow(&self, id: ItemId) -> Option<ItemId> {
        self.follow_within(id, &mut { MOST_SYMLINKS })
    }

    /// A symlink at the end of the path is followed only if a `/` comes after it.
    pub fn find(&self, path: &[u8]) -> Option<ItemId> {
        let id = self.walk(ItemId::ROOT, path, &mut { MOST_SYMLINKS })?;
        if path.ends_with(b"/") { self.follow(id) } else { Some(id) }
    }

    fn follow_within(&self, id: ItemId, hops_left: &mut u32) -> Option<ItemId> {
        let Content::Symlink(target) = &self.tree[id].content else { return Some(id) };
        *hops_left = hops_left.checked_sub(1)?;
        let start = if target.starts_with(b"/") { ItemId::ROOT } else { self.tree[id].parent };
        self.follow_within(self.walk(start, target, hops_left)?, hops_left)
    }

    fn walk(&self, start: ItemId, path: &[u8], hops_left: &mut u32) -> Option<ItemId> {
        components(path).try_fold(start, |at, name| {
            let directory = self.follow_within(at, hops_left)?;
            if name == b".." {
                return Some(self.tree[directory].parent);
            }
            let children = self.children(directory);
            let found = children.binary_search_by_key(&name, |child| &self.tree[*child].name);
            Some(children[found.ok()?])
        })
    }
}
