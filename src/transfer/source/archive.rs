//! The members of a tar or a zip as a tree: what extracting them, in order, would leave.

use std::io::Read;
use std::path::Path;

use super::subtree::check_item_count;
use crate::device::Extent;
use crate::error::{Error, ErrorKind, Result, fail};
use crate::format::{DeviceNumber, Limits, Owner, check_depth};
use crate::host::FileId;
use crate::observer::Observer;
use crate::text::{Name, byte_size, components};
use crate::transfer::plan::tree::{Content, ItemId, Meta, Source, Tree};
use crate::unpack::{ExpansionLimit, Member, MemberKind, Receiver, USUAL_LIMIT};
use crate::volume::MOST_SYMLINKS;

/// Names and symlink targets stay in memory.
const MOST_TEXT_BYTES: usize = 256 << 20;

pub(crate) struct Extractor<'a> {
    pub tree: Tree,
    source: &'a Path,
    limits: &'a Limits,
    expansion_limit: &'a ExpansionLimit,
    observer: &'a dyn Observer,
    members: u64,
    text_bytes: usize,
}

fn split(path: &[u8]) -> Result<Vec<&[u8]>> {
    let names: Vec<&[u8]> = components(path).collect();
    if names.contains(&&b".."[..]) {
        fail!(
            InvalidInput,
            "a member with '..' in its path is refused, as it could leave the image's root"
        );
    }
    Ok(names)
}

impl<'a> Extractor<'a> {
    pub fn new(
        source: &'a Path,
        limits: &'a Limits,
        expansion_limit: &'a ExpansionLimit,
        observer: &'a dyn Observer,
    ) -> Self {
        Self {
            tree: Tree::new(),
            source,
            limits,
            expansion_limit,
            observer,
            members: 0,
            text_bytes: 0,
        }
    }

    /// The directory that an item is or, if it is a symlink, leads to. Like GNU tar, this follows
    /// only a symlink that cannot lead out of its own directory.
    fn enter(&mut self, id: ItemId, hops_left: &mut u32) -> Result<ItemId> {
        let target = match &self.tree[id].content {
            Content::Directory => return Ok(id),
            Content::Symlink(target) => target.clone(),
            _ => fail!(
                NotADirectory,
                "Not a directory: an earlier member, '{}', is a file",
                self.shown(id)
            ),
        };
        let why = if target.starts_with(b"/") || split(&target).is_err() {
            "which could lead out of the archive"
        } else if *hops_left == 0 {
            "which is part of a loop"
        } else {
            *hops_left -= 1;
            match self.find_directory(self.tree[id].parent, components(&target), hops_left)? {
                Some(directory) => return Ok(directory),
                None => "which no earlier member has made",
            }
        };
        let link = self.shown(id);
        let target = Name::new(&target);
        fail!(NotADirectory, "Not a directory: '{link}' is a symlink to '{target}', {why}")
    }

    fn find_directory<'n>(
        &mut self,
        mut directory: ItemId,
        names: impl IntoIterator<Item = &'n [u8]>,
        hops_left: &mut u32,
    ) -> Result<Option<ItemId>> {
        for name in names {
            let Some(id) = self.tree.find(directory, name) else { return Ok(None) };
            directory = self.enter(id, hops_left)?;
        }
        Ok(Some(directory))
    }

    fn make_directories(&mut self, names: &[&[u8]]) -> Result<ItemId> {
        let mut hops_left = MOST_SYMLINKS;
        names.iter().try_fold(ItemId::ROOT, |parent, name| match self.tree.find(parent, name) {
            Some(id) => self.enter(id, &mut hops_left),
            None => self.push(parent, name, Meta::default(), Content::Directory),
        })
    }

    fn push(
        &mut self,
        parent: ItemId,
        name: &[u8],
        meta: Meta,
        content: Content,
    ) -> Result<ItemId> {
        if content.is_dir() {
            check_depth(self.tree[parent].depth + 1)?;
        }
        check_item_count(&self.tree)?;
        self.count_text(name)?;
        Ok(self.tree.push(parent, Name::new(name), meta, content))
    }

    fn count_text(&mut self, text: &[u8]) -> Result<()> {
        self.text_bytes += text.len();
        if self.text_bytes > MOST_TEXT_BYTES {
            fail!(
                NoSpace,
                "the archive's names pass the limit of {}",
                byte_size(MOST_TEXT_BYTES as u64)
            );
        }
        Ok(())
    }

    fn shown(&self, id: ItemId) -> Name {
        Name::new(&self.tree.path(id)[1..])
    }

    fn linked_item(&mut self, link: &[u8]) -> Result<(Meta, Content)> {
        let names = split(link)?;
        let original = match names.split_last() {
            Some((name, parents)) => self
                .find_directory(ItemId::ROOT, parents.iter().copied(), &mut { MOST_SYMLINKS })?
                .and_then(|directory| self.tree.find(directory, name)),
            None => None,
        };
        match original.map(|id| &self.tree[id]) {
            Some(item) if !item.content.is_dir() => Ok((item.meta, item.content.clone())),
            _ => fail!(
                NotFound,
                "it is a hard link to '{}', which is not an earlier file in the tar",
                Name::new(link)
            ),
        }
    }

    /// A file that is too large is listed, so that it is refused or skipped with the other misfits.
    fn store_file(&mut self, size: u64, parts: &[Extent], data: &mut dyn Read) -> Result<Content> {
        let stored: u64 = parts.iter().map(|part| part.len).sum();
        if let Err(too_large) = self.limits.check_size(size) {
            let takes_long_to_skip = stored > USUAL_LIMIT && self.expansion_limit.is_compressed();
            return if takes_long_to_skip {
                Err(too_large)
            } else {
                Ok(Content::File(size, Source::Spool(0)))
            };
        }
        self.expansion_limit.spend(size - stored)?;
        match self.tree.spool.add_parts(data, size, parts)? {
            (place, found) if found == stored => Ok(Content::spooled(place)),
            (_, found) => fail!(
                InvalidInput,
                "the archive is cut short: this member has {found} of its {stored} bytes"
            ),
        }
    }
}

impl Receiver for Extractor<'_> {
    fn take(&mut self, member: Member, data: &mut dyn Read) -> Result<()> {
        self.members += 1;
        let names = split(&member.path)?;
        let Some((name, parents)) = names.split_last() else {
            if !matches!(member.kind, MemberKind::Directory) {
                self.warn(Error::new(
                    ErrorKind::InvalidInput,
                    "a member that is no directory has no name, and is left out",
                ));
            }
            return Ok(());
        };
        if member.path.contains(&0) {
            fail!(InvalidInput, "a member's name holds a NUL byte");
        }
        let own_meta = Meta {
            mode: member.mode,
            owner: member.owner.map(|(uid, gid)| Owner { uid, gid }),
            mtime: member.mtime,
            identity: Some(FileId(u64::MAX, self.members)),
        };
        let (meta, content) = match member.kind {
            MemberKind::Directory => (own_meta, Content::Directory),
            MemberKind::File { size, parts } => (own_meta, self.store_file(size, &parts, data)?),
            MemberKind::Symlink(target) => (own_meta, Content::Symlink(target.into())),
            MemberKind::HardLink(link) => self.linked_item(&link)?,
            MemberKind::Device(major, minor) => {
                (own_meta, Content::Device(DeviceNumber { major, minor }))
            }
            MemberKind::Special(what) => (own_meta, Content::Special(what)),
        };
        if let Content::Symlink(target) = &content {
            self.count_text(target)?;
        }
        let parent = self.make_directories(parents)?;
        match self.tree.find(parent, name) {
            Some(old) if self.tree[old].entries > 0 && !content.is_dir() => {
                fail!(
                    IsADirectory,
                    "Is a directory: earlier members are inside it, so a file cannot replace it"
                )
            }
            Some(old) => {
                self.tree[old].meta = meta;
                self.tree[old].content = content;
                Ok(())
            }
            None => self.push(parent, name, meta, content).map(drop),
        }
    }

    fn warn(&mut self, warning: Error) {
        self.observer.warn(&warning.at_host(self.source));
    }
}
