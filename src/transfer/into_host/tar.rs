//! Writing a tree as a tar stream.

use std::io::{self, Write};

use foldhash::HashMap;

use crate::error::Result;
use crate::observer::Observer;
use crate::transfer::plan::tree::{Content, Tree};
use crate::unpack::{Member, MemberKind, tar};

pub(crate) fn write_tar(tree: &Tree, out: impl Write, observer: &dyn Observer) -> Result<()> {
    observer.start(tree.total_bytes());
    let mut writer = tar::Writer::new(out);
    let mut originals = HashMap::default();
    for id in tree.ids() {
        let item = &tree[id];
        let original =
            item.meta.identity.map_or(id, |identity| *originals.entry(identity).or_insert(id));
        let kind = match &item.content {
            _ if original != id => MemberKind::HardLink(tree.path(original).split_off(1)),
            Content::Symlink(target) => MemberKind::Symlink(target.to_vec()),
            Content::Directory => MemberKind::Directory,
            Content::Device(number) => MemberKind::Device(number.major, number.minor),
            Content::Special(what) => MemberKind::Special(what),
            Content::File(size, _) => MemberKind::whole_file(*size),
        };
        let mut path = tree.path(id).split_off(1);
        if item.content.is_dir() {
            path.push(b'/');
        }
        let owner = item.meta.owner.map(|owner| (owner.uid, owner.gid));
        let member = Member { path, kind, mode: item.meta.mode, owner, mtime: item.meta.mtime };
        match member.kind {
            MemberKind::File { .. } => writer.add(&member, &mut tree.reader(id)?)?,
            _ => writer.add(&member, &mut io::empty())?,
        }
        observer.advance(item.content.size());
        observer.finished_with(|| tree.path(id));
    }
    Ok(writer.finish()?)
}
