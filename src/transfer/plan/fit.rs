//! Whether a format can hold a tree, decided before anything is written.

use super::import_options::ImportOptions;
use super::tree::{Content, ItemId, Tree};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::format::{FileType, Format, Limits, NewImageRequest};
use crate::observer::Observer;
use crate::text::{count, join};

/// Where in the image the tree is going.
#[derive(Clone, Copy)]
pub(crate) struct ImportTarget<'a> {
    pub limits: Limits,
    pub path: &'a [u8],
    pub is_root: bool,
    pub age: ImageAge,
}

/// For a new image, the user can still choose another size or format.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ImageAge {
    New,
    Existing,
}

/// Something that the format cannot hold.
pub(crate) struct Misfit {
    item: ItemId,
    error: Error,
    /// Leaving the item out would do. That is not so for a directory with too many entries.
    is_skippable: bool,
}

impl ImportTarget<'_> {
    pub fn root(limits: Limits, age: ImageAge) -> Self {
        Self { limits, path: b"/", is_root: true, age }
    }

    pub fn path_of(&self, tree: &Tree, id: ItemId) -> Vec<u8> {
        join(self.path, &tree.path(id)[1..])
    }

    fn check_item(&self, tree: &Tree, id: ItemId) -> Result<()> {
        let item = &tree[id];
        if let Content::Special(what) = item.content {
            fail!(NotPermitted, "{what} cannot be stored");
        }
        let in_root = self.is_root && item.parent == ItemId::ROOT;
        self.limits.check_name(&item.name, item.content.kind(), in_root)?;
        if let Content::Symlink(target) = &item.content {
            self.limits.check_target(target)?;
        }
        self.limits.check_size(item.content.size())
    }

    /// Takes what the format cannot hold out of the tree, with a warning for each.
    pub fn skip_misfits(&self, tree: &mut Tree, observer: &dyn Observer) {
        for id in tree.all_ids() {
            let parent = tree[id].parent;
            if tree[parent].skipped {
                tree[id].skipped = true;
            } else if let Err(error) = self.check_item(tree, id) {
                observer.warn(&error.and("skipped").at(self.path_of(tree, id)));
                tree[id].skipped = true;
                tree[parent].entries -= 1;
            }
        }
    }

    pub fn misfits<'a>(&'a self, tree: &'a Tree) -> impl Iterator<Item = Misfit> + 'a {
        let unstorable = tree.ids().filter_map(|item| {
            Some(Misfit { item, error: self.check_item(tree, item).err()?, is_skippable: true })
        });
        let overfull = [ItemId::ROOT].into_iter().chain(tree.ids()).filter_map(|item| {
            let is_root = self.is_root && item == ItemId::ROOT;
            let error = self.limits.check_entries(tree[item].entries.into(), is_root).err()?;
            Some(Misfit { item, error, is_skippable: false })
        });
        unstorable.chain(overfull)
    }

    /// The error for such content already says which `--type` would store it.
    fn may_fit_with_type(&self, content: &Content) -> bool {
        self.limits.undecided.is_some_and(|undecided| match content {
            Content::Symlink(_) => undecided.concerns_symlinks && !self.limits.symlinks,
            _ => content.size() > self.limits.max_file,
        })
    }

    /// Fails with every misfit and its ways out. `other_format` finds one that holds it all.
    pub fn require_fit(
        &self,
        tree: &Tree,
        other_format: impl FnOnce() -> Option<Format>,
    ) -> Result<()> {
        let misfits: Vec<Misfit> = self.misfits(tree).collect();
        if misfits.is_empty() {
            return Ok(());
        }
        let other_format = other_format().map(|format| format!("-t {format}"));
        let explain = |misfit: Misfit| {
            let content = &tree[misfit.item].content;
            let mut ways = Vec::new();
            if !misfit.is_special(tree) {
                ways.extend(other_format.as_deref());
            }
            if content.kind() == FileType::Symlink && !self.limits.symlinks {
                ways.push("-L");
            }
            if misfit.is_skippable && !self.may_fit_with_type(content) {
                ways.push("--skip-unsupported, which leaves it out");
            }
            let error = misfit.error.at(self.path_of(tree, misfit.item));
            if ways.is_empty() {
                error
            } else {
                error.and(format_args!("try {}", ways.join(" or ")))
            }
        };
        Error::all_of(misfits.into_iter().map(explain).collect())
    }

    /// A warning, if the format stores times and some of the tree's are out of its range.
    pub fn clamped_times(&self, tree: &Tree, import_options: &ImportOptions) -> Option<Error> {
        let is_clamped = |id: &ItemId| {
            let time =
                tree[*id].meta.mtime.map(|time| time.min(import_options.epoch.unwrap_or(i64::MAX)));
            time.is_some_and(|time| self.limits.clamp_time(time) != time)
        };
        let first = tree.ids().find(is_clamped)?;
        let message = format!(
            "{} cannot store its time, so it gets the nearest one ({} in all)",
            self.limits.name,
            count(tree.ids().filter(is_clamped).count() as u64, "path")
        );
        Some(Error::new(ErrorKind::InvalidInput, message).at(self.path_of(tree, first)))
    }
}

impl Misfit {
    /// Whether it is of a kind that formats do not hold, as a rule.
    pub fn is_special(&self, tree: &Tree) -> bool {
        matches!(tree[self.item].content, Content::Special(_) | Content::Device(_))
    }
}

/// The sizes that a format plans a new image from.
pub(crate) fn measure(tree: &Tree, limits: &Limits) -> NewImageRequest {
    let mut request = NewImageRequest {
        directories: vec![tree[ItemId::ROOT].entries],
        ..NewImageRequest::default()
    };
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
