//! `Image`: an open image, used by path in the manner of [`std::fs`].

mod converted;
mod file;
mod metadata;
mod open;
mod options;
mod source;

use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::{ffi::OsString, fmt, io::Read};

pub(crate) use converted::look_for_conversion;
pub use file::File;
pub use metadata::{DirEntry, Metadata};
pub(crate) use open::{
    Opened, Opening, create_volume, detection_warning, load_volume, open_file, open_for_writing,
    open_volume, plan_repair, repair_file,
};
pub use options::OpenOptions;
#[cfg(all(feature = "fuse", target_os = "linux"))]
pub(crate) use source::is_only_readable;
pub(crate) use source::{
    input_for_reader, is_foreign, only_file, open_input, save_image, save_zip,
};

use crate::check::{self, Repair, RepairOptions, Report};
use crate::error::{AtHost, Error, Result};
use crate::format::{Attributes, FileType, Format, NewImageRequest, Owner};
use crate::host::FileId;
use crate::text::{as_path, path_bytes};
use crate::volume::{AttributeChanges, IfTaken, NewNode, NodeId, Volume};

/// An open disk image.
///
/// Paths start at the image's root, with or without a leading `/`, and symlinks resolve inside
/// the image. Each changing call is complete in the image file when it returns, or has changed
/// nothing. Clones share one image and may be used from several threads.
#[derive(Clone)]
pub struct Image(Arc<Shared>);

struct Shared {
    volume: Mutex<Volume>,
    file: FileId,
    warnings: Vec<Error>,
}

impl Image {
    fn new(Opened { volume, file, warnings }: Opened) -> Self {
        Self(Arc::new(Shared { volume: Mutex::new(volume), file, warnings }))
    }

    /// Opens an image for reading, and detects its format. It takes no lock.
    ///
    /// An image that is compressed, alone in a zip, or in a pipe is first unpacked into a temporary
    /// file. `-` is standard input, unless a file has that name.
    ///
    /// A damaged image opens too: calls that meet the damage fail with
    /// [`ErrorKind::Damaged`](crate::ErrorKind::Damaged), and the rest work.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        OpenOptions::new().open(path)
    }

    /// Opens an image for reading and writing, waiting for any other writer.
    ///
    /// It is checked first, and refused if it has damage that writing could make worse.
    pub fn open_writable(path: impl AsRef<Path>) -> Result<Self> {
        OpenOptions::new().open_writable(path)
    }

    /// Makes an empty image of the format's usual size, in a file that must not exist yet.
    pub fn create(path: impl AsRef<Path>, format: Format) -> Result<Self> {
        Self::create_with(path.as_ref(), format, None)
    }

    /// Like [`Image::create`], with a size in bytes, for the formats that have a choice.
    pub fn create_sized(path: impl AsRef<Path>, format: Format, size: u64) -> Result<Self> {
        Self::create_with(path.as_ref(), format, Some(size))
    }

    fn create_with(path: &Path, format: Format, size: Option<u64>) -> Result<Self> {
        let file = std::fs::File::create_new(path).at_host(path)?;
        let root =
            Attributes::new(format.limits().root_mode, Owner::of_process(), crate::clock::now());
        if let Err(error) = create_volume(
            Arc::new(file),
            format,
            &NewImageRequest { size, root, ..NewImageRequest::default() },
        ) {
            let _ = std::fs::remove_file(path);
            return Err(error.at_host(path));
        }
        OpenOptions::new().format(format).open_writable(path)
    }

    /// Why the image, as it is now, would be opened in another way unless its variant is named. A
    /// removal can take away all that showed the variant.
    pub fn detection_warning(&self) -> Option<Error> {
        self.with_volume(|volume| detection_warning(volume))
    }

    pub(crate) fn file_id(&self) -> FileId {
        self.0.file
    }

    pub(crate) fn with_volume<T>(&self, work: impl FnOnce(&mut Volume) -> T) -> T {
        work(&mut self.0.volume.lock().unwrap_or_else(PoisonError::into_inner))
    }

    fn query<T>(
        &self,
        path: &Path,
        work: impl FnOnce(&mut Volume, &[u8]) -> Result<T>,
    ) -> Result<T> {
        self.with_volume(|volume| work(volume, path_bytes(path)))
            .map_err(|error| error.at(path_bytes(path)))
    }

    fn change<T>(
        &self,
        path: &Path,
        work: impl FnOnce(&mut Volume, &[u8]) -> Result<T>,
    ) -> Result<T> {
        self.query(path, |volume, path| volume.transact(|volume| work(volume, path)))
    }

    /// The image's format.
    pub fn format(&self) -> Format {
        self.with_volume(|volume| volume.format)
    }

    /// What is worth knowing about the way that it was opened: that the host cannot lock it, say.
    pub fn warnings(&self) -> &[Error] {
        &self.0.warnings
    }

    /// The paths that match `*`, `?` and `[...]` as in the shell, in order. A name that exists as
    /// it is written is no pattern, and a pattern that matches nothing stands for itself.
    ///
    /// ```
    /// # let scratch = tempfile::tempdir()?;
    /// # let image = chalkfs::Image::create(scratch.path().join("disk.img"), "sfs".parse()?)?;
    /// image.write("/a.txt", "")?;
    /// image.write("/b.bin", "")?;
    /// assert_eq!(image.glob("/*.txt"), [std::path::Path::new("/a.txt")]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn glob(&self, pattern: impl AsRef<Path>) -> Vec<PathBuf> {
        let paths = self.with_volume(|volume| volume.expand(path_bytes(pattern.as_ref())));
        paths.iter().map(|path| as_path(path).into()).collect()
    }

    /// Checks the whole image, and changes nothing.
    pub fn check(&self) -> Result<Report> {
        self.with_volume(|volume| check::diagnose(volume, &check::survey(volume)?))
    }

    /// Waits until all changes have reached the disk.
    pub fn sync(&self) -> Result<()> {
        self.with_volume(|volume| volume.sync())
    }

    /// Describes what a path names, following symlinks.
    pub fn metadata(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        self.query(path.as_ref(), |volume, path| {
            volume.resolve(path).and_then(|id| Metadata::of(volume, id))
        })
    }

    /// Describes what a path names, without following a symlink at its end.
    pub fn symlink_metadata(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        self.query(path.as_ref(), |volume, path| {
            volume.resolve_link(path).and_then(|id| Metadata::of(volume, id))
        })
    }

    /// Lists a directory in the order of its slots, without `.` and `..`.
    ///
    /// A damaged entry is an error of its own, and does not hide the others.
    pub fn read_dir(&self, path: impl AsRef<Path>) -> Result<Vec<Result<DirEntry>>> {
        self.query(path.as_ref(), |volume, path| {
            let directory = volume.resolve(path)?;
            let names = volume.names(directory)?;
            Ok(names.iter().map(|name| DirEntry::of(volume, directory, path, name)).collect())
        })
    }

    /// The target of a symlink.
    pub fn read_link(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let target = self.query(path.as_ref(), |volume, path| {
            volume.resolve_link(path).and_then(|id| volume.read_link(id))
        })?;
        Ok(OsString::from_vec(target).into())
    }

    /// Opens an existing file, which can be written if the image can.
    pub fn open_file(&self, path: impl AsRef<Path>) -> Result<File> {
        self.query(path.as_ref(), |volume, path| {
            volume.resolve(path).and_then(|id| File::open(self, volume, id))
        })
    }

    /// Opens a file for writing, emptying it or making it as needed.
    pub fn create_file(&self, path: impl AsRef<Path>) -> Result<File> {
        self.query(path.as_ref(), |volume, path| {
            let id = volume.transact(|volume| match volume.try_resolve(path)? {
                Some(id) => volume.truncate(id, 0).map(|()| id),
                None => create(volume, path, NewNode::File(0)),
            })?;
            File::open(self, volume, id)
        })
    }

    /// The whole content of a file.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Vec<u8>> {
        let mut content = Vec::new();
        self.open_file(&path)?.read_to_end(&mut content).at_host(path.as_ref())?;
        Ok(content)
    }

    /// Gives a file this content, in one step. If that does not fit beside an old file, the old file
    /// stays as it was. The file gets the default mode, and an open [`File`] may keep the old content.
    pub fn write(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) -> Result<()> {
        self.change(path.as_ref(), |volume, path| {
            let exists = volume.try_resolve(path)?.is_some();
            let path = if exists { volume.follow_last(path.to_vec())? } else { path.to_vec() };
            let (parent, name) = volume.resolve_parent(&path)?;
            volume.put(parent, name, content.as_ref())
        })
    }

    /// Makes a directory.
    pub fn create_dir(&self, path: impl AsRef<Path>) -> Result<()> {
        self.change(path.as_ref(), |volume, path| {
            create(volume, path, NewNode::Directory).map(drop)
        })
    }

    /// Makes a directory and any that are missing above it.
    pub fn create_dir_all(&self, path: impl AsRef<Path>) -> Result<()> {
        self.change(path.as_ref(), |volume, path| {
            volume
                .create_directories(path, volume.default_attributes(FileType::Directory))
                .map(drop)
        })
    }

    /// Makes `link` a symlink to `target`.
    pub fn symlink(&self, target: impl AsRef<Path>, link: impl AsRef<Path>) -> Result<()> {
        self.change(link.as_ref(), |volume, link| {
            create(volume, link, NewNode::Symlink(path_bytes(target.as_ref()))).map(drop)
        })
    }

    /// Makes `link` another name for `original`.
    pub fn hard_link(&self, original: impl AsRef<Path>, link: impl AsRef<Path>) -> Result<()> {
        self.change(link.as_ref(), |volume, link| {
            let original = path_bytes(original.as_ref());
            let id = volume.resolve_link(original).map_err(|error| error.at(original))?;
            let (parent, name) = volume.resolve_parent(link)?;
            volume.link(id, parent, name, IfTaken::Refuse)
        })
    }

    /// Renames a file or directory, replacing what `to` names.
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        self.change(from.as_ref(), |volume, from| {
            let to = path_bytes(to.as_ref());
            let from = volume.resolve_parent(from)?;
            let to = volume.resolve_parent(to).map_err(|error| error.at(to))?;
            volume.rename(from, to, IfTaken::Replace)
        })
    }

    /// Removes a file or a symlink. An open [`File`] stays usable.
    pub fn remove_file(&self, path: impl AsRef<Path>) -> Result<()> {
        self.change(path.as_ref(), |volume, path| {
            volume.resolve_parent(path).and_then(|(parent, name)| volume.unlink(parent, name))
        })
    }

    /// Removes an empty directory.
    pub fn remove_dir(&self, path: impl AsRef<Path>) -> Result<()> {
        self.change(path.as_ref(), |volume, path| {
            volume.resolve_parent(path).and_then(|(parent, name)| volume.rmdir(parent, name))
        })
    }

    /// Sets the twelve permission bits, where the format stores them.
    pub fn set_mode(&self, path: impl AsRef<Path>, mode: u32) -> Result<()> {
        let changes =
            AttributeChanges { mode: Some((mode & 0o7777) as u16), ..AttributeChanges::default() };
        self.change(path.as_ref(), |volume, path| {
            volume.resolve(path).and_then(|id| volume.set_attributes(id, changes))
        })
    }
}

fn create(volume: &mut Volume, path: &[u8], new: NewNode) -> Result<NodeId> {
    let (parent, name) = volume.resolve_parent(path)?;
    volume.create(parent, name, new, volume.default_attributes(new.kind()))
}

impl fmt::Debug for Image {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Image").field("format", &self.format()).finish_non_exhaustive()
    }
}

/// Repairs an image in place, as `fsck -r` does. A clean image is not written to, and nor is one
/// that has [a note](Report::note) or probably [another layout](Report::other_layout). It keeps no undo record; a
/// [`Checker`](crate::inspect::Checker) can.
///
/// ```
/// # let scratch = tempfile::tempdir()?;
/// # let path = scratch.path().join("disk.img");
/// # chalkfs::Image::create(&path, "sfs".parse()?)?;
/// let repair = chalkfs::repair(&path)?;
/// assert!(repair.remaining().is_clean());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn repair(path: impl AsRef<Path>) -> Result<Repair> {
    let options = RepairOptions { sync: true, ..RepairOptions::default() };
    repair_file(path.as_ref(), options, &crate::undo::Undo::None)
}
