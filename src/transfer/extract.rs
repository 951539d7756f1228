//! Writing a tree into a host directory.
//!
//! Everything is made relative to an open handle and is created anew, so no symlink is followed
//! and no old file is written through, whether it was there before or came from the image.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashMap;
use rayon::prelude::*;
use rustix::fs::{self as host, AtFlags, Gid, Mode, OFlags, Timespec, Timestamps, UTIME_OMIT, Uid};
use rustix::io::Errno;

use super::Observer;
use super::copy::{LARGE, groups, kernel_copy};
use super::cursor::{Cursor, open_directory};
use super::tree::{Content, ItemId, Meta, Source, Tree};
use crate::device::{CHUNK, Device, Extent, FileId};
use crate::error::{Error, Result, fail};

pub(super) struct Extraction<'a> {
    pub tree: &'a Tree,
    /// The image that is being read, which must not be overwritten.
    pub image: FileId,
    /// Also set owners, and the setuid and setgid bits.
    pub preserve: bool,
    pub observer: &'a dyn Observer,
}

fn times(mtime: i64) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec { tv_sec: mtime, tv_nsec: 0 },
    }
}

/// As with cp -p, failing to give a file away is no error.
fn give_away(
    meta: &Meta,
    chown: impl FnOnce(Option<Uid>, Option<Gid>) -> rustix::io::Result<()>,
) -> bool {
    let owner = meta.owner.filter(|owner| owner.uid != u32::MAX && owner.gid != u32::MAX);
    owner.map_or(meta.owner.is_none(), |owner| {
        chown(Some(Uid::from_raw(owner.uid)), Some(Gid::from_raw(owner.gid))).is_ok()
    })
}

pub(super) fn refuse_image(file: FileId, image: FileId) -> Result<()> {
    if file == image {
        fail!(InvalidInput, "is the image itself, which will not be overwritten");
    }
    Ok(())
}

impl Extraction<'_> {
    /// `shown` is the destination's path, for messages. Failures go to the observer.
    pub fn run(&self, destination: BorrowedFd, shown: &Path) {
        let tree = self.tree;
        let failed: Vec<AtomicBool> = (0..tree.len()).map(|_| AtomicBool::new(false)).collect();
        let has_failed = |id: ItemId| failed[id.index()].load(Ordering::Relaxed);
        let attempt = |cursor: &mut Cursor,
                       id: ItemId,
                       work: &mut dyn FnMut(BorrowedFd) -> Result<()>| {
            let outcome = match has_failed(tree[id].parent) {
                true => Err(None),
                false => {
                    cursor.enter(tree[id].parent).map_err(Error::from).and_then(work).map_err(Some)
                }
            };
            if let Err(error) = outcome {
                failed[id.index()].store(true, Ordering::Relaxed);
                error.into_iter().for_each(|error| {
                    self.observer
                        .fail(&error.at_host(&shown.join(OsStr::from_bytes(&tree.path(id)[1..]))))
                });
            }
        };

        let (mut cursor, mut originals) = (Cursor::new(tree, destination), HashMap::default());
        let (mut made, mut firsts, mut links) = (Vec::new(), Vec::new(), Vec::new());
        for id in tree.ids() {
            match tree[id].meta.identity.map(|identity| *originals.entry(identity).or_insert(id)) {
                _ if tree[id].content.is_dir() => attempt(&mut cursor, id, &mut |parent| {
                    made.extend(self.make_directory(parent, id)?.then_some(id));
                    Ok(())
                }),
                Some(original) if original != id => links.push((id, original)),
                _ => firsts.push(id),
            }
        }
        self.observer.start(firsts.iter().map(|id| tree[*id].content.size()).sum());
        let umask = rustix::process::umask(Mode::from(0o022));
        rustix::process::umask(umask);
        let groups: Vec<&[ItemId]> =
            groups(&firsts, 4 << 20, |id| tree[*id].content.size()).collect();
        let new_worker = || (Cursor::new(tree, destination), vec![0; CHUNK]);
        let write_group = |(cursor, buffer): &mut (Cursor, Vec<u8>), group: &[ItemId]| {
            group.iter().for_each(|&id| {
                attempt(cursor, id, &mut |parent| self.make_leaf(parent, id, buffer, umask))
            });
        };
        match groups[..] {
            [only] => write_group(&mut new_worker(), only),
            // Each worker starts far from the others, as they would wait for one directory's lock.
            _ => groups.into_par_iter().for_each_init(new_worker, write_group),
        }

        let (mut other_cursor, mut buffer) = new_worker();
        for (id, original) in links {
            attempt(&mut cursor, id, &mut |parent| {
                let from = other_cursor
                    .enter(tree[original].parent)
                    .ok()
                    .filter(|_| !has_failed(original));
                let link = |from| {
                    self.create(parent, id, |name| {
                        host::linkat(
                            from,
                            OsStr::from_bytes(&tree[original].name),
                            parent,
                            name,
                            AtFlags::empty(),
                        )
                    })
                };
                // Where the host has no hard links, a copy will do.
                if from.is_some_and(|from| link(from).is_ok()) {
                    Ok(())
                } else {
                    self.make_leaf(parent, id, &mut buffer, umask)
                }
            });
        }
        // Last and deepest first, as a mode may forbid writing and each new entry changes a time.
        for id in made.into_iter().rev().filter(|id| tree[*id].meta.mode.is_some()) {
            attempt(&mut cursor, id, &mut |parent| {
                self.apply(
                    open_directory(parent, &tree[id].name, OFlags::RDONLY)?.as_fd(),
                    &tree[id].meta,
                    None,
                )
            });
        }
    }

    /// Returns whether the directory is new.
    fn make_directory(&self, parent: BorrowedFd, id: ItemId) -> Result<bool> {
        let item = &self.tree[id];
        let mode = Mode::from(if item.meta.mode.is_some() { 0o700 } else { 0o777 });
        match host::mkdirat(parent, OsStr::from_bytes(&item.name), mode) {
            Err(Errno::EXIST) if open_directory(parent, &item.name, OFlags::PATH).is_ok() => {
                Ok(false)
            }
            Err(Errno::EXIST) => fail!(
                NotADirectory,
                "exists and is not a directory (a symlink is never followed), so nothing beneath it is copied"
            ),
            made => Ok(made.map(|()| true).map_err(io::Error::from)?),
        }
    }

    /// Runs `make`, first removing a file or symlink that has the name.
    fn create<T>(
        &self,
        parent: BorrowedFd,
        id: ItemId,
        make: impl Fn(&OsStr) -> rustix::io::Result<T>,
    ) -> Result<T> {
        let name = OsStr::from_bytes(&self.tree[id].name);
        let made = match make(name) {
            Err(Errno::EXIST) => {
                let old = File::from(
                    host::openat(
                        parent,
                        name,
                        OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC,
                        Mode::empty(),
                    )
                    .map_err(io::Error::from)?,
                );
                refuse_image(FileId::of(&old.metadata()?), self.image)?;
                host::unlinkat(parent, name, AtFlags::empty()).and_then(|()| make(name))
            }
            made => made,
        };
        Ok(made.map_err(io::Error::from)?)
    }

    fn make_leaf(
        &self,
        parent: BorrowedFd,
        id: ItemId,
        buffer: &mut [u8],
        umask: Mode,
    ) -> Result<()> {
        let (item, name) = (&self.tree[id], OsStr::from_bytes(&self.tree[id].name));
        if let Content::Symlink(target) = &item.content {
            self.create(parent, id, |name| {
                host::symlinkat(OsStr::from_bytes(target), parent, name)
            })?;
            if self.preserve {
                give_away(&item.meta, |uid, gid| {
                    host::chownat(parent, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)
                });
            }
            let dated = item.meta.mtime.map(|mtime| {
                host::utimensat(parent, name, &times(mtime), AtFlags::SYMLINK_NOFOLLOW)
            });
            return Ok(dated.unwrap_or(Ok(())).map_err(io::Error::from)?);
        }
        let mode = Mode::from(item.meta.mode.map_or(0o666, |mode| u32::from(mode) & 0o777));
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file =
            File::from(self.create(parent, id, |name| host::openat(parent, name, flags, mode))?);
        if let Err(error) = self.write_content(id, &file, buffer) {
            // Part of a file must not pass for the file.
            let _ = host::unlinkat(parent, name, AtFlags::empty());
            return Err(error);
        }
        self.apply(file.as_fd(), &item.meta, Some(mode - umask))
    }

    /// Sets owner, mode and time. `current` is the mode that the file is known to have.
    pub fn apply(&self, handle: BorrowedFd, meta: &Meta, current: Option<Mode>) -> Result<()> {
        let is_owners = self.preserve && give_away(meta, |uid, gid| host::fchown(handle, uid, gid));
        let mode = meta
            .mode
            .map(|mode| Mode::from(u32::from(mode) & if is_owners { 0o7777 } else { 0o1777 }));
        if let Some(mode) = mode.filter(|mode| Some(*mode) != current) {
            host::fchmod(handle, mode).map_err(io::Error::from)?;
        }
        if let Some(mtime) = meta.mtime {
            host::futimens(handle, &times(mtime)).map_err(io::Error::from)?;
        }
        Ok(())
    }

    /// Fills an empty regular file, leaving holes where the image has them.
    pub fn write_content(&self, id: ItemId, file: &File, buffer: &mut [u8]) -> Result<()> {
        let (Content::File(size, Source::Image(data)), Some((device, geometry))) =
            (&self.tree[id].content, &self.tree.image)
        else {
            fail!(IsADirectory)
        };
        let progress = |bytes| self.observer.advance(bytes);
        let mut position = 0;
        let mut copy_up_to = |position: &mut u64, end: u64| -> Result<()> {
            for piece in (Extent { offset: *position, len: end - *position }).chunks(buffer.len()) {
                let buffer = &mut buffer[..piece.len as usize];
                geometry.read(&**device, data, piece.offset, buffer)?;
                file.write_at(piece.offset, buffer)?;
                progress(piece.len);
            }
            *position = end;
            Ok(())
        };
        if let (Some(image), true) = (device.as_file(), *size >= LARGE) {
            file.set_len(*size)?;
            let mut start = 0;
            for extent in geometry.extents(data, 0..*size) {
                if extent.len >= LARGE {
                    copy_up_to(&mut position, start)?;
                    position += kernel_copy(image, extent, file, start, true, &progress);
                }
                start += extent.len;
            }
        }
        copy_up_to(&mut position, *size)
    }

    pub fn stream(&self, id: ItemId, out: &mut dyn Write) -> Result<()> {
        let (mut reader, mut buffer) = (self.tree.reader(id)?, vec![0; CHUNK]);
        loop {
            match reader.read(&mut buffer)? {
                0 => return Ok(()),
                len => {
                    out.write_all(&buffer[..len])?;
                    self.observer.advance(len as u64);
                }
            }
        }
    }
}
