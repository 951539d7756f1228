//! Writing a tree into a host directory.
//!
//! Everything is made relative to an open handle, so no symlink is followed, whether it was there
//! before or came from the image. No hard link is written through.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use foldhash::HashMap;
use rayon::prelude::*;
use rustix::fs::{self, AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::attributes::AttributeSetter;
pub(crate) use super::attributes::OwnerPolicy;
use super::cursor::{Cursor, open_directory};
use crate::device::{CHUNK, Device, Extent, is_blank};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::host::{self, FileId, SEARCH_ONLY, refuse_image};
use crate::observer::Observer;
use crate::text::as_path;
use crate::transfer::moving::{Holes, LARGE, groups, kernel_copy};
use crate::transfer::plan::tree::{Content, ItemId, Source, Tree};

pub(crate) struct Extraction<'a> {
    tree: &'a Tree,
    /// The image that is being read, which must not be overwritten.
    image: FileId,
    attributes: AttributeSetter<'a>,
    observer: &'a dyn Observer,
}

/// What a directory gets once all that is in it has been written.
#[derive(Clone, Copy)]
enum FinalMode {
    /// It is new, and gets the image's mode, owner and time.
    Stored,
    /// It was there before, and gets this mode back.
    Former(Mode),
}

/// One extraction into a directory, step by step.
struct ExtractionRun<'a> {
    extraction: &'a Extraction<'a>,
    destination: BorrowedFd<'a>,
    shown: &'a Path,
    umask: Mode,
    /// By item: its error, or None if it was left out with the directory above it.
    failures: Vec<OnceLock<Option<Error>>>,
}

impl ExtractionRun<'_> {
    fn tree(&self) -> &Tree {
        self.extraction.tree
    }

    fn cursor(&self) -> Cursor<'_> {
        Cursor::new(self.tree(), self.destination)
    }

    fn has_failed(&self, id: ItemId) -> bool {
        self.failures[id.index()].get().is_some()
    }

    fn host_path(&self, id: ItemId) -> PathBuf {
        self.shown.join(as_path(&self.tree().path(id)[1..]))
    }

    /// Runs `work` with a handle on the item's directory, and notes a failure.
    fn attempt(
        &self,
        cursor: &mut Cursor,
        id: ItemId,
        work: impl FnOnce(BorrowedFd) -> Result<()>,
    ) {
        let parent = self.tree()[id].parent;
        let failure = &self.failures[id.index()];
        if self.has_failed(parent) {
            let _ = failure.set(None);
        } else if let Err(error) = cursor.enter(parent).map_err(Error::from).and_then(work) {
            let _ = failure.set(Some(error.at_host(&self.host_path(id))));
        }
    }

    /// Returns those that need a mode at the end.
    fn make_directories(&self) -> Vec<(ItemId, FinalMode)> {
        let mut cursor = self.cursor();
        let mut unfinished = Vec::new();
        for id in self.tree().ids().filter(|id| self.tree()[*id].content.is_dir()) {
            self.attempt(&mut cursor, id, |parent| {
                let mode = self.extraction.make_directory(parent, id)?;
                unfinished.extend(mode.map(|mode| (id, mode)));
                Ok(())
            });
        }
        unfinished
    }

    fn make_leaves(&self, leaves: &[ItemId]) {
        let size = |id: &ItemId| self.tree()[*id].content.size();
        self.extraction.observer.start(leaves.iter().map(size).sum());
        let groups: Vec<&[ItemId]> = groups(leaves, 4 << 20, size).collect();
        let new_worker = || (self.cursor(), vec![0; CHUNK]);
        let write_group = |(cursor, buffer): &mut (Cursor, Vec<u8>), group: &[ItemId]| {
            for &id in group {
                self.attempt(cursor, id, |parent| {
                    self.extraction.make_leaf(parent, id, buffer, self.umask)
                });
            }
        };
        match groups[..] {
            [only] => write_group(&mut new_worker(), only),
            // Each worker starts far from the others, as they would wait for one directory's lock.
            _ => groups.into_par_iter().for_each_init(new_worker, write_group),
        }
    }

    fn make_links(&self, links: &[(ItemId, ItemId)]) {
        let mut cursor = self.cursor();
        let mut at_original = self.cursor();
        let mut buffer = vec![0; CHUNK];
        for &(id, original) in links {
            self.attempt(&mut cursor, id, |parent| {
                let first = &self.tree()[original];
                let link_from = |directory| {
                    let link = |name: &OsStr| {
                        fs::linkat(directory, as_path(&first.name), parent, name, AtFlags::empty())
                    };
                    self.extraction.create(parent, id, link).is_ok()
                };
                if !self.has_failed(original)
                    && at_original.enter(first.parent).is_ok_and(link_from)
                {
                    return Ok(());
                }
                // Where the host has no hard links, a copy will do.
                self.extraction.make_leaf(parent, id, &mut buffer, self.umask)
            });
        }
    }

    /// Last and deepest first, as a mode may forbid writing and each new entry changes a time.
    fn finish_directories(&self, directories: &[(ItemId, FinalMode)]) {
        let mut cursor = self.cursor();
        let has_mode = |(id, _): &&(ItemId, FinalMode)| self.tree()[*id].meta.mode.is_some();
        for &(id, mode) in directories.iter().rev().filter(has_mode) {
            self.attempt(&mut cursor, id, |parent| {
                let directory = open_directory(parent, &self.tree()[id].name, OFlags::RDONLY)?;
                match mode {
                    FinalMode::Stored => self.extraction.set_attributes(id, &directory.into()),
                    FinalMode::Former(mode) => {
                        Ok(fs::fchmod(directory, mode).map_err(io::Error::from)?)
                    }
                }
            });
        }
    }

    fn finish(self) -> Result<()> {
        for id in self.tree().ids().filter(|id| !self.has_failed(*id)) {
            self.extraction
                .observer
                .finished_with(|| self.host_path(id).into_os_string().into_encoded_bytes());
        }
        Error::all_of(
            self.failures.into_iter().filter_map(|failure| failure.into_inner()?).collect(),
        )
    }
}

impl<'a> Extraction<'a> {
    pub fn new(
        tree: &'a Tree,
        image: FileId,
        owners: OwnerPolicy,
        observer: &'a dyn Observer,
    ) -> Self {
        Self { tree, image, attributes: AttributeSetter::new(owners, observer), observer }
    }

    /// Copies all that it can. `shown` is the destination's path, for messages.
    pub fn run(&self, destination: BorrowedFd, shown: &Path) -> Result<()> {
        let umask = rustix::process::umask(host::mode(0o022));
        rustix::process::umask(umask);
        let failures = (0..self.tree.len()).map(|_| OnceLock::new()).collect();
        let run = ExtractionRun { extraction: self, destination, shown, umask, failures };
        let (firsts, links) = self.leaves();
        let directories = run.make_directories();
        run.make_leaves(&firsts);
        run.make_links(&links);
        run.finish_directories(&directories);
        run.finish()
    }

    /// The first name of each file, and each further name with that first one.
    fn leaves(&self) -> (Vec<ItemId>, Vec<(ItemId, ItemId)>) {
        let mut originals = HashMap::default();
        let mut firsts = Vec::new();
        let mut links = Vec::new();
        for id in self.tree.ids() {
            let item = &self.tree[id];
            let original =
                item.meta.identity.map_or(id, |identity| *originals.entry(identity).or_insert(id));
            match item.content {
                Content::Directory => {}
                Content::Device(_) => self.observer.warn(&skipped_device().at(self.tree.path(id))),
                _ if original == id => firsts.push(id),
                _ => links.push((id, original)),
            }
        }
        (firsts, links)
    }

    /// Gives an open file an item's owner, mode and time.
    pub fn set_attributes(&self, id: ItemId, file: &File) -> Result<()> {
        self.attributes.apply(file.as_fd(), &self.tree[id].meta, None)
    }

    /// None for a directory that was there, and is left as it is.
    fn make_directory(&self, parent: BorrowedFd, id: ItemId) -> Result<Option<FinalMode>> {
        let item = &self.tree[id];
        let mode = host::mode(item.meta.mode.map_or(0o777, |mode| mode & 0o777 | 0o700));
        match fs::mkdirat(parent, OsStr::from_bytes(&item.name), mode) {
            Err(Errno::EXIST) if open_directory(parent, &item.name, SEARCH_ONLY).is_ok() => {
                // An earlier copy of this directory has locked its owner out in the same way.
                let locks_out = item.meta.mode.is_some_and(|mode| mode & 0o700 != 0o700);
                let former = locks_out.then(|| unlock_directory(parent, &item.name)).flatten();
                Ok(former.map(FinalMode::Former))
            }
            Err(Errno::EXIST) => fail!(
                NotADirectory,
                "exists and is not a directory (a symlink is never followed), so nothing beneath it is copied"
            ),
            made => Ok(made.map(|()| Some(FinalMode::Stored)).map_err(io::Error::from)?),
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
        let item = &self.tree[id];
        let name = OsStr::from_bytes(&self.tree[id].name);
        if let Content::Symlink(target) = &item.content {
            self.create(parent, id, |name| fs::symlinkat(OsStr::from_bytes(target), parent, name))?;
            return self.attributes.apply_to_symlink(parent, name, &item.meta);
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
        self.attributes.apply(file.as_fd(), &item.meta, current)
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
        if *size >= LARGE
            && let Some(image) = device.as_file()
        {
            let mut start = 0;
            for extent in geometry.extents(data, 0..*size) {
                if extent.len >= LARGE {
                    copy_up_to(&mut position, start)?;
                    position += kernel_copy(image, extent, file, start, Holes::Skip, &progress);
                }
                start += extent.len;
            }
        }
        copy_up_to(&mut position, *size)
    }

    pub fn stream(&self, id: ItemId, out: &mut dyn Write) -> Result<()> {
        let mut reader = self.tree.reader(id)?;
        let mut buffer = vec![0; CHUNK];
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

/// Gives the owner of a directory every right to it. Returns its former mode, if that has changed.
fn unlock_directory(parent: BorrowedFd, name: &[u8]) -> Option<Mode> {
    let status = fs::fstat(open_directory(parent, name, SEARCH_ONLY).ok()?).ok()?;
    let former = Mode::from_raw_mode(status.st_mode);
    if former.contains(Mode::RWXU) || status.st_uid != rustix::process::geteuid().as_raw() {
        return None;
    }
    let unlocked = match open_directory(parent, name, OFlags::RDONLY) {
        Ok(directory) => fs::fchmod(directory, former | Mode::RWXU),
        // One that cannot be read can only be reached by its name.
        Err(_) => fs::chmodat(parent, as_path(name), former | Mode::RWXU, AtFlags::empty()),
    };
    unlocked.ok().map(|()| former)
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

pub(crate) fn skipped_device() -> Error {
    Error::new(ErrorKind::NotPermitted, "a device node is not made on the host; skipped")
}
