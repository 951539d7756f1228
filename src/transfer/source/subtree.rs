//! Adding a source's directories to a tree, in an order that depends only on the names.

use foldhash::HashMap;
use rayon::prelude::*;

use crate::error::{Error, ErrorKind, Result, fail};
use crate::format::check_depth;
use crate::host::FileId;
use crate::text::Name;
use crate::transfer::plan::import_options::Symlinks;
use crate::transfer::plan::lookup::IndexedTree;
use crate::transfer::plan::tree::{Content, ItemId, Meta, Tree};

/// Followed symlinks can multiply a tree without end.
const MOST_ITEMS: usize = 4_000_000;

pub(crate) fn check_item_count(tree: &Tree) -> Result<()> {
    if tree.len() > MOST_ITEMS {
        fail!(
            NoSpace,
            "the source has more than the limit of {MOST_ITEMS} entries for one command"
        );
    }
    Ok(())
}

pub(crate) struct Child<D> {
    pub name: Name,
    pub meta: Meta,
    pub content: Content,
    /// For a directory: how to list it, and what tells it from every other.
    pub directory: Option<(D, FileId)>,
}

pub(crate) trait Lister: Sync {
    type Directory: Send + Sync;

    /// The children, sorted by name.
    fn list(&self, directory: &Self::Directory) -> Result<Vec<Child<Self::Directory>>>;
}

/// Adds all that is beneath `top` to the directory `at`, one level at a time.
pub(crate) fn add_subtree<L: Lister>(
    tree: &mut Tree,
    at: ItemId,
    lister: &L,
    top: (L::Directory, FileId),
) -> Result<()> {
    let mut identities = HashMap::default();
    identities.insert(at, top.1);
    let mut level = vec![(at, top.0)];
    while !level.is_empty() {
        let mut next = Vec::new();
        for batch in level.chunks(64) {
            let listings: Vec<_> =
                batch.par_iter().map(|(_, directory)| lister.list(directory)).collect();
            for ((parent, _), listing) in batch.iter().zip(listings) {
                let listing = listing?;
                let is_new = tree[*parent].entries == 0;
                tree.reserve(listing.len());
                for Child { name, meta, content, directory } in listing {
                    let id = if is_new {
                        tree.push(*parent, name, meta, content)
                    } else {
                        tree.add(*parent, name, meta, content)?
                    };
                    let Some((directory, identity)) = directory else { continue };
                    check_depth(tree[id].depth)?;
                    if tree
                        .ancestry(*parent)
                        .chain([at])
                        .any(|above| identities.get(&above) == Some(&identity))
                    {
                        let message =
                            "a symlink leads back to a directory that contains it; leave out -L";
                        return Err(Error::new(ErrorKind::SymlinkLoop, message).at(tree.path(id)));
                    }
                    identities.insert(id, identity);
                    next.push((id, directory));
                }
                check_item_count(tree)?;
            }
        }
        level = next;
    }
    Ok(())
}

/// A tree that was read from a tar or an image, as a source.
struct Archive {
    files: IndexedTree,
    symlinks: Symlinks,
}

pub(crate) fn add_archive(tree: &mut Tree, archive: Tree, symlinks: Symlinks) -> Result<()> {
    let archive = Archive { files: IndexedTree::new(archive), symlinks };
    add_subtree(tree, ItemId::ROOT, &archive, (ItemId::ROOT, FileId(0, 0)))?;
    (tree.spool, tree.image) = (archive.files.tree.spool, archive.files.tree.image);
    Ok(())
}

impl Lister for Archive {
    type Directory = ItemId;

    fn list(&self, directory: &ItemId) -> Result<Vec<Child<ItemId>>> {
        let child = |&id: &ItemId| {
            let name = self.files.tree[id].name.clone();
            let Some(id) =
                (if self.symlinks == Symlinks::Follow { self.files.follow(id) } else { Some(id) })
            else {
                return Child {
                    name,
                    meta: Meta::default(),
                    content: Content::DANGLING,
                    directory: None,
                };
            };
            let meta = self.files.tree[id].meta;
            let content = self.files.tree[id].content.clone();
            Child {
                name,
                meta,
                directory: content.is_dir().then_some((id, FileId(0, id.index() as u64))),
                content,
            }
        };
        Ok(self.files.children(*directory).iter().map(child).collect())
    }
}
