//! Writing a tree into a host directory.
//!
//! Everything is made relative to an open handle, so no symlink is followed, whether it was there
//! before or came from the image. No hard link is written through.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashMap;
use rayon::prelude::*;
use rustix::fs::{self, AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::Observer;
use super::copy::{LARGE, groups, kernel_copy};
use super::cursor::{Cursor, open_directory};
use super::stamps::Stamps;
use super::tree::{Content, ItemId, Source, Tree};
use crate::device::{CHUNK, Device, Extent, is_blank};
use crate::error::{Error, Result, fail};
use crate::host::{self, FileId, SEARCH_ONLY, refuse_image};

pub(super) struct Extraction<'a> {
    pub tree: &'a Tree,
    /// The image that is being read, which must not be overwritten.
    pub image: FileId,
    pub stamps: Stamps<'a>,
    pub observer: &'a dyn Observer,
}

impl<'a> Extraction<'a> {
    pub fn new(tree: &'a Tree, image: FileId, preserve: bool, observer: &'a dyn Observer) -> Self {
        Self { tree, image, stamps: Stamps::new(preserve, observer), observer }
    }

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
        let umask = rustix::process::umask(host::mode(0o022));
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
                        fs::linkat(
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
                self.stamps.apply(
                    open_directory(parent, &tree[id].name, OFlags::RDONLY)?.as_fd(),
                    &tree[id].meta,
                    None,
                )
            });
        }
        for id in tree.ids().filter(|id| !has_failed(*id)) {
            let path = || shown.join(OsStr::from_bytes(&tree.path(id)[1..]));
            self.observer.finished(&|| path().into_os_string().into_encoded_bytes());
        }
    }

    /// Returns whether the directory is new.
    fn make_directory(&self, parent: BorrowedFd, id: ItemId) -> Result<bool> {
        let item = &self.tree[id];
        let mode = host::mode(item.meta.mode.map_or(0o777, |mode| mode & 0o777 | 0o700));
        match fs::mkdirat(parent, OsStr::from_bytes(&item.name), mode) {
            Err(Errno::EXIST) if open_directory(parent, &item.name, SEARCH_ONLY).is_ok() => {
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
                let old = fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW);
                refuse_image(FileId::of_stat(&old.map_err(io::Error::from)?), self.image)?;
                fs::unlinkat(parent, name, AtFlags::empty()).and_then(|()| make(name))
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
            self.create(parent, id, |name| fs::symlinkat(OsStr::from_bytes(target), parent, name))?;
            return self.stamps.apply_to_symlink(parent, name, &item.meta);
        }
        let mode = host::mode(item.meta.mode.map_or(0o666, |mode| mode & 0o777));
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let (file, current) =
            match self.create(parent, id, |name| fs::openat(parent, name, flags, mode)) {
                Ok(new) => (File::from(new), Some(mode - umask)),
                Err(error) if error.is_refused_by_host() => {
                    (empty_in_place(parent, name).ok_or(error)?, None)
                }
                Err(error) => return Err(error),
            };
        if let Err(error) = self.write_content(id, &file, buffer) {
            // Part of a file must not pass for the file.
            let _ = fs::unlinkat(parent, name, AtFlags::empty());
            return Err(error);
        }
        self.stamps.apply(file.as_fd(), &item.meta, current)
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
                if *size < LARGE || !is_blank(buffer) {
                    file.write_at(piece.offset, buffer)?;
                }
                progress(piece.len);
            }
            *position = end;
            Ok(())
        };
        if *size >= LARGE {
            file.set_len(*size)?;
        }
        if let Some(image) = device.as_file().filter(|_| *size >= LARGE) {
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

/// For a file that can be written but not replaced. It must be regular, and have no other name.
fn empty_in_place(parent: BorrowedFd, name: &OsStr) -> Option<File> {
    let is_lone_file =
        |stat: fs::Stat| fs::FileType::from_raw_mode(stat.st_mode).is_file() && stat.st_nlink == 1;
    // Even opening a device or a FIFO can have an effect.
    if !fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW).is_ok_and(is_lone_file) {
        return None;
    }
    let flags = OFlags::WRONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = File::from(fs::openat(parent, name, flags, Mode::empty()).ok()?);
    (fs::fstat(&file).is_ok_and(is_lone_file) && file.set_len(0).is_ok()).then_some(file)
}
