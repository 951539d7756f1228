//! Writing a tree as a tar stream.

use std::ffi::OsStr;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;

use foldhash::HashMap;
use tar::{Builder, EntryType, Header};

use super::Observer;
use super::tree::{Content, Tree};
use crate::device::CHUNK;
use crate::error::Result;

pub(super) fn write_tar(tree: &Tree, out: impl Write, observer: &dyn Observer) -> Result<()> {
    observer.start(tree.total_bytes());
    let mut builder = Builder::new(BufWriter::with_capacity(CHUNK, out));
    let mut originals = HashMap::default();
    for id in tree.ids() {
        let (item, mut path) = (&tree[id], tree.path(id).split_off(1));
        let mut header = Header::new_gnu();
        let owner = item.meta.owner.unwrap_or_default();
        header.set_mode(
            item.meta.mode.map_or(if item.content.is_dir() { 0o755 } else { 0o644 }, u32::from),
        );
        header.set_uid(owner.uid.into());
        header.set_gid(owner.gid.into());
        header.set_mtime(item.meta.mtime.unwrap_or(0).max(0) as u64);
        header.set_size(0);
        let original = item
            .meta
            .identity
            .map(|identity| *originals.entry(identity).or_insert(id))
            .filter(|original| *original != id);
        let (kind, link) = match (original, &item.content) {
            (Some(original), _) => (EntryType::Link, Some(tree.path(original).split_off(1))),
            (None, Content::Symlink(target)) => (EntryType::Symlink, Some(target.to_vec())),
            (None, Content::Directory) => (EntryType::Directory, None),
            (None, _) => (EntryType::Regular, None),
        };
        header.set_entry_type(kind);
        path.extend((kind == EntryType::Directory).then_some(b'/'));
        let path = OsStr::from_bytes(&path);
        match link {
            // append_link would tidy a short target, and a symlink must keep its bytes.
            Some(link) if header.set_link_name_literal(&link).is_err() => {
                builder.append_link(&mut header, path, OsStr::from_bytes(&link))?
            }
            None if kind == EntryType::Regular => {
                header.set_size(item.content.size());
                builder.append_data(&mut header, path, tree.reader(id)?)?;
            }
            _ => builder.append_data(&mut header, path, io::empty())?,
        }
        observer.advance(item.content.size());
    }
    Ok(builder.into_inner()?.flush()?)
}
