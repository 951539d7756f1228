//! A tar stream, plain or gzipped, as a source.

use std::cell::Cell;
use std::io::{self, BufReader, Cursor, Read};

use flate2::bufread::MultiGzDecoder;
use tar::{Entry, EntryType};

use super::tree::{Content, ItemId, Meta, Source, Tree};
use crate::device::{CHUNK, is_blank};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::format::Owner;
use crate::host::FileId;
use crate::text::{Name, components};

/// The tar crate reads a long name or a pax header whole, so their size is limited here.
const MOST_HEADER_BYTES: u64 = 4 << 20;

struct Rationed<'a, R> {
    inner: R,
    left: &'a Cell<u64>,
}

impl<R: Read> Read for Rationed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.inner.read(buffer)?;
        let left = self.left.get().checked_sub(read as u64);
        self.left.set(left.ok_or_else(|| {
            io::Error::other(format!(
                "a member's headers pass the limit of {MOST_HEADER_BYTES} bytes"
            ))
        })?);
        Ok(read)
    }
}

fn peek(mut stream: impl Read) -> io::Result<(Vec<u8>, impl Read)> {
    let mut start = Vec::new();
    stream.by_ref().take(512).read_to_end(&mut start)?;
    Ok((start.clone(), Cursor::new(start).chain(stream)))
}

/// Whether these bytes are a tar header, or the blank block that is all an empty tar has.
fn starts_a_tar(start: &[u8]) -> bool {
    if start.len() < 512 {
        return false;
    }
    let mut header = tar::Header::from_byte_slice(start).clone();
    let stored = header.cksum().ok();
    header.set_cksum();
    is_blank(start) || stored == header.cksum().ok()
}

/// None if the stream is no tar. A file longer than `max_file` is listed but not stored.
pub(super) fn read_tar(stream: impl Read, max_file: u64) -> Result<Option<Tree>> {
    let (start, stream) = peek(stream)?;
    let stream = BufReader::with_capacity(CHUNK, stream);
    let is_gzip = start.starts_with(b"\x1f\x8b");
    let (start, stream) = peek(if is_gzip {
        Box::new(MultiGzDecoder::new(stream)) as Box<dyn Read>
    } else {
        Box::new(stream)
    })?;
    if !starts_a_tar(&start) {
        return Ok(None);
    }
    let broken = |error: io::Error| {
        Error::new(
            ErrorKind::InvalidInput,
            format!("the tar is damaged or cut short: {}", Error::from(error)),
        )
    };
    let left = Cell::new(MOST_HEADER_BYTES);
    let mut archive = tar::Archive::new(Rationed { inner: stream, left: &left });
    let mut tree = Tree::new();
    for (number, entry) in (1..).zip(archive.entries().map_err(broken)?) {
        let mut entry = entry.map_err(broken)?;
        left.set(entry.size().saturating_add(MOST_HEADER_BYTES));
        let path = entry.path_bytes().into_owned();
        add_member(&mut tree, &mut entry, &path, number, max_file)
            .map_err(|error| error.at(&path))?;
    }
    // Reading to the end checks gzip's checksum, and spares the writer of a pipe its SIGPIPE.
    let mut rest = archive.into_inner().inner.take(MOST_HEADER_BYTES);
    io::copy(&mut rest, &mut io::sink()).map_err(broken)?;
    Ok(Some(tree))
}

fn split(path: &[u8]) -> Result<Vec<&[u8]>> {
    let names: Vec<&[u8]> = components(path).collect();
    if names.contains(&&b".."[..]) {
        fail!(
            InvalidInput,
            "a tar member with '..' in its path is refused, as it could leave the image's root"
        );
    }
    Ok(names)
}

fn add_member(
    tree: &mut Tree,
    entry: &mut Entry<impl Read>,
    path: &[u8],
    number: u64,
    max_file: u64,
) -> Result<()> {
    let header = entry.header();
    let kind = header.entry_type();
    let id = |field: io::Result<u64>| field.ok().and_then(|id| u32::try_from(id).ok());
    let mut meta = Meta {
        mode: header.mode().ok().map(|mode| (mode & 0o7777) as u16),
        owner: id(header.uid()).zip(id(header.gid())).map(|(uid, gid)| Owner { uid, gid }),
        mtime: header.mtime().ok().map(|time| time as i64),
        identity: Some(FileId(u64::MAX, number)),
    };
    if kind == EntryType::XGlobalHeader || kind.as_byte() == b'V' {
        return Ok(());
    }
    for extension in entry.pax_extensions()?.into_iter().flatten().flatten() {
        match extension.key_bytes() {
            b"mtime" => {
                meta.mtime = extension
                    .value()
                    .ok()
                    .and_then(|time| time.split('.').next()?.parse().ok())
                    .or(meta.mtime)
            }
            key if key.starts_with(b"GNU.sparse.") => fail!(
                Unsupported,
                "a sparse pax member is not supported; make the tar without --sparse, or with --format=gnu"
            ),
            _ => {}
        }
    }
    let mut names = split(path)?;
    let Some(name) = names.pop() else { return Ok(()) };
    let link = entry.link_name_bytes().unwrap_or_default().into_owned();
    let content = match kind {
        EntryType::Directory => Content::Directory,
        EntryType::Regular if path.ends_with(b"/") => Content::Directory,
        EntryType::Symlink => Content::Symlink(link.into()),
        EntryType::Link => {
            let original = split(&link)?
                .into_iter()
                .try_fold(ItemId::ROOT, |directory, name| tree.find(directory, name));
            let Some(original) = original.map(|id| &tree[id]).filter(|item| !item.content.is_dir())
            else {
                fail!(
                    NotFound,
                    "it is a hard link to '{}', which is not an earlier file in the tar",
                    Name::new(&link)
                );
            };
            meta = original.meta;
            original.content.clone()
        }
        EntryType::Fifo => Content::Special("a FIFO"),
        EntryType::Char | EntryType::Block => Content::Special("a device node"),
        EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => match entry.size() {
            size if size > max_file => Content::File(size, Source::Spool(0)),
            size => match tree.spool.add(&mut *entry, size)? {
                content if content.size() == size => content,
                content => fail!(
                    InvalidInput,
                    "the tar is cut short: this member has {} of its {size} bytes",
                    content.size()
                ),
            },
        },
        _ => Content::Special("a tar member of unknown type"),
    };
    let parent = tree.directories(names)?;
    match tree.find(parent, name) {
        // As when extracting, a later member replaces an earlier one.
        Some(old) if tree[old].entries == 0 || content.is_dir() => {
            (tree[old].meta, tree[old].content) = (meta, content)
        }
        Some(_) => fail!(IsADirectory),
        None => drop(tree.push(parent, Name::new(name), meta, content)),
    }
    Ok(())
}
