//! Whether a format can hold a tree, decided before anything is written.

use super::tree::{Content, ItemId, Tree};
use super::{Observer, Refusal};
use crate::error::{Error, Result, fail};
use crate::format::{FileType, Format, Limits, Request, check_target};
use crate::text::join;

/// Where in the image the tree is going.
#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    pub limits: &'static Limits,
    pub path: &'a [u8],
    pub is_root: bool,
    /// Whether the user could still choose another format.
    pub is_new: bool,
}

impl Target<'_> {
    pub fn path_of(&self, tree: &Tree, id: ItemId) -> Vec<u8> {
        join(self.path, &tree.path(id)[1..])
    }

    fn check_item(&self, tree: &Tree, id: ItemId) -> Result<()> {
        let item = &tree[id];
        if let Content::Special(what) = item.content {
            fail!(NotPermitted, "{what} cannot be stored");
        }
        self.limits.check_name(
            &item.name,
            item.content.kind(),
            self.is_root && item.parent == ItemId::ROOT,
        )?;
        if let Content::Symlink(target) = &item.content {
            check_target(target)?;
        }
        self.limits.check_size(item.content.size())
    }

    fn check_entries(&self, tree: &Tree, id: ItemId) -> Result<()> {
        self.limits.check_entries(tree[id].entries.into(), self.is_root && id == ItemId::ROOT)
    }

    /// A format that could hold every item.
    fn alternative(&self, tree: &Tree) -> Option<Format> {
        Format::all().filter(|_| self.is_new).find(|format| {
            let other = Target { limits: format.limits(), ..*self };
            let fits = |id| {
                matches!(tree[id].content, Content::Special(_))
                    || other.check_item(tree, id).is_ok()
            };
            let all = || tree.ids().chain([ItemId::ROOT]);
            other.limits.name != self.limits.name
                && tree.ids().all(fits)
                && all().all(|id| other.check_entries(tree, id).is_ok())
        })
    }
}

/// Lists everything that the format cannot hold or, if told to, takes it out of the tree.
pub(super) fn check(
    tree: &mut Tree,
    target: Target,
    skip: bool,
    observer: &dyn Observer,
) -> std::result::Result<(), Refusal> {
    let mut misfits: Vec<(ItemId, Error, bool)> = Vec::new();
    for id in tree.all_ids() {
        let parent = tree[id].parent;
        tree[id].skipped = tree[parent].skipped;
        if let (false, Err(error)) = (tree[id].skipped, target.check_item(tree, id)) {
            if skip {
                observer.warn(&error.and("skipped").at(target.path_of(tree, id)));
                tree[id].skipped = true;
                tree[parent].entries -= 1;
            } else {
                misfits.push((id, error, true));
            }
        }
    }
    let overfull = [ItemId::ROOT]
        .into_iter()
        .chain(tree.ids())
        .filter_map(|id| Some((id, target.check_entries(tree, id).err()?, false)));
    misfits.extend(overfull);
    if misfits.is_empty() {
        return Ok(());
    }
    let other_format = target.alternative(tree).map(|format| format!("-t {format}"));
    let explain = |(id, error, skippable): (ItemId, Error, bool)| {
        let content = &tree[id].content;
        let ways = [
            other_format.as_deref().filter(|_| !matches!(content, Content::Special(_))),
            (content.kind() == FileType::Symlink && !target.limits.symlinks).then_some("-L"),
            skippable.then_some("--skip-unsupported"),
        ];
        let ways: Vec<&str> = ways.into_iter().flatten().collect();
        let error = if ways.is_empty() {
            error
        } else {
            error.and(format_args!("try {}", ways.join(" or ")))
        };
        error.at(target.path_of(tree, id))
    };
    Err(Refusal(misfits.into_iter().map(explain).collect()))
}

/// The sizes that a format plans a new image from.
pub(super) fn measure(tree: &Tree, limits: &Limits) -> Request {
    let mut request =
        Request { directories: vec![tree[ItemId::ROOT].entries], ..Request::default() };
    let mut linked = foldhash::HashMap::<_, u32>::default();
    for item in tree.ids().map(|id| &tree[id]) {
        if item.content.is_dir() {
            request.directories.push(item.entries);
            continue;
        }
        let earlier_names = item.meta.identity.map_or(0, |identity| {
            let names = linked.entry(identity).or_default();
            std::mem::replace(names, *names + 1)
        });
        if earlier_names % limits.max_links == 0 {
            request.files.push(item.content.size());
        }
    }
    request
}
