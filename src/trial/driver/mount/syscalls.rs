//! Making an operation's system calls, as the shell command in its report would.

use std::collections::BTreeMap;
use std::fs::{self, File, FileTimes};
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::fs::{Access, Advice, AtFlags, CWD, Dir, Mode, OFlags, StatxFlags, statx};
use rustix::io::Errno;

use super::everyday;
use crate::clock::system_time;
use crate::format::FileType;
use crate::trial::shared::case::everyday::GIVEN_MTIME;
use crate::trial::shared::case::operation::{
    Descriptor, GIVEN_ATIME, OpenMode, Operation, PIECE, Route,
};
use crate::trial::shared::model::Model;
use crate::trial::shared::model::reply::{Answer, Listed, Refusal, Reply, Status};
use crate::trial::shared::model::requirements::PAGE;

/// A listing that goes on beyond this is endless.
const MOST_NAMES: usize = 3000;

/// The files that operations have left open.
#[derive(Default)]
pub struct OpenFiles(Mutex<BTreeMap<Descriptor, File>>);

impl OpenFiles {
    pub fn all(&self) -> MutexGuard<'_, BTreeMap<Descriptor, File>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A driver may call a file a symlink or a FIFO. Neither may lead us off, or keep us waiting.
fn open(path: &Path, flags: OFlags) -> io::Result<File> {
    let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags, Mode::from_raw_mode(0o644))?.into())
}

fn flags_of(mode: OpenMode) -> OFlags {
    match mode {
        OpenMode::Read => OFlags::RDONLY,
        OpenMode::Append => OFlags::WRONLY | OFlags::CREATE | OFlags::APPEND,
        OpenMode::ReadWrite => OFlags::RDWR | OFlags::CREATE,
        OpenMode::New | OpenMode::Truncate => OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC,
    }
}

pub fn create(path: &Path) -> io::Result<File> {
    open(path, flags_of(OpenMode::New))
}

fn close(file: File) -> Result<(), Errno> {
    nix::unistd::close(file).map_err(|errno| Errno::from_raw_os_error(errno as i32))
}

fn drop_cache(file: &File) {
    let _ = rustix::fs::fadvise(file, 0, None, Advice::DontNeed);
}

/// It always asks the driver. The kernel would otherwise answer from its cache for a second, and
/// the result would depend on how busy the machine is.
pub fn status(path: &Path) -> io::Result<Status> {
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::STATX_FORCE_SYNC;
    let found = statx(CWD, path, flags, StatxFlags::BASIC_STATS)?;
    Ok(Status {
        kind: FileType::of_posix_mode(found.stx_mode.into()),
        size: found.stx_size,
        mode: u32::from(found.stx_mode) & 0o7777,
        links: found.stx_nlink.into(),
        blocks: found.stx_blocks,
        mtime: found.stx_mtime.tv_sec,
    })
}

/// With the buffer that `ls` has, as its size decides how many replies the driver has to give.
fn list(path: &Path) -> io::Result<Vec<Listed>> {
    let names = fs::read_dir(path)?.take(MOST_NAMES);
    names.map(|entry| Ok(Listed { name: entry?.file_name().into_vec(), kind: None })).collect()
}

/// The standard library would put a stat in the place of a type that is not given.
fn list_types(path: &Path) -> io::Result<Vec<Listed>> {
    let listed = |entry: rustix::fs::DirEntry| {
        let is_given = entry.file_type() != rustix::fs::FileType::Unknown;
        let kind = is_given.then(|| FileType::of_posix_mode(entry.file_type().as_raw_mode()));
        Listed { name: entry.file_name().to_bytes().into(), kind }
    };
    let entries = Dir::new(open(path, OFlags::RDONLY | OFlags::DIRECTORY)?)?.take(MOST_NAMES);
    entries.map(|entry| Ok(listed(entry?))).collect()
}

/// Asks only for what the driver's own mode and owner allow.
fn access(path: &Path, is_write: bool) -> io::Result<()> {
    let found = rustix::fs::lstat(path)?;
    let wanted = match FileType::of_posix_mode(found.st_mode) {
        _ if is_write => Access::WRITE_OK,
        Some(FileType::Directory) => Access::READ_OK | Access::EXEC_OK,
        _ => Access::READ_OK,
    };
    let is_own = found.st_uid == rustix::process::geteuid().as_raw();
    let allowed = Access::from_bits_truncate(found.st_mode >> if is_own { 6 } else { 0 } & 7);
    Ok(rustix::fs::access(path, wanted & allowed)?)
}

pub struct Caller<'a> {
    pub mount: &'a Path,
    pub model: &'a Model,
    pub open_files: &'a OpenFiles,
    /// Is called between the system calls of a long operation.
    pub renew: &'a (dyn Fn() + Sync),
}

impl Caller<'_> {
    pub fn on_host(&self, path: &str) -> PathBuf {
        self.mount.join(&path[1..])
    }

    /// A close reaches the driver a little after it has returned. Until then libfuse takes the file
    /// to be open, and hides it by a rename in place of removing it. An answer that may come from
    /// that is asked for again.
    pub fn perform_after_close(&self, operation: &Operation) -> Reply {
        let path = operation.path();
        let mut reply = self.perform_once(operation);
        for wait in [2, 20] {
            let may_be_early = match (&reply, operation) {
                (Err(refusal), Operation::Unlink(_) | Operation::Rename { .. }) => {
                    refusal.errno == Errno::NOSYS
                }
                (Err(refusal), Operation::Rmdir(_)) => {
                    refusal.errno == Errno::NOTEMPTY && self.model.names_in(path).next().is_none()
                }
                (Ok(Answer::Status(status)), Operation::FullStat(_)) => {
                    status.kind == Some(FileType::File) && status.links > self.model.links(path)
                }
                _ => false,
            };
            if may_be_early {
                std::thread::sleep(Duration::from_millis(wait));
                reply = self.perform_once(operation);
            }
        }
        reply
    }

    fn perform_once(&self, operation: &Operation) -> Reply {
        use Operation::*;
        let path = self.on_host(operation.path());
        // libfuse gives each name of a file a node of its own, so what the kernel has cached for
        // one name may be stale after a write through another. That is not the driver's fault.
        let is_linked = self.model.get(operation.path()).is_some_and(|node| node.was_linked);
        if is_linked && operation.route().is_some() {
            let _ = status(&path);
            open(&path, OFlags::RDONLY).iter().for_each(drop_cache);
        }
        match operation {
            Stat(_) | FullStat(_) | Remount => return Ok(Answer::Status(status(&path)?)),
            List(_) => return Ok(Answer::Names(list(&path)?)),
            ListTypes(_) => return Ok(Answer::Names(list_types(&path)?)),
            Read { path: own, range, route } => {
                let file = self.file_for(&path, *route, OFlags::RDONLY)?;
                return Ok(Answer::Bytes(self.read(file, own, range.clone(), *route)?));
            }
            ReadLink(_) => return Ok(Answer::Bytes(path.read_link()?.into_os_string().into_vec())),
            Command { .. } => return everyday::run(operation, self.mount),
            Race(_) | FillAndEmpty { .. } | Rounds { .. } => return Err(Errno::INVAL.into()),
            Access { is_write, .. } => access(&path, *is_write)?,
            Open { descriptor, mode, .. } => {
                self.open_files.all().insert(*descriptor, open(&path, flags_of(*mode))?);
            }
            Close { descriptor, .. } => {
                close(self.open_files.all().remove(descriptor).ok_or(Errno::BADF)?)?;
            }
            Fsync(_) => open(&path, OFlags::RDONLY)?.sync_all()?,
            Write { offset, data, route, .. } => {
                let file = self.file_for(&path, *route, OFlags::WRONLY)?;
                let is_positioned = matches!(route, Route::Append | Route::Held(_));
                let written = self.write(&file, (!is_positioned).then_some(*offset), &data.bytes());
                // The kernel may keep refused bytes in its cache, and hand them to a later read.
                written.inspect_err(|_| drop_cache(&file))?;
                // A driver that buffers finds its disk full only now.
                if let Err(errno @ (Errno::NOSPC | Errno::DQUOT | Errno::FBIG)) = close(file) {
                    return Err(errno.into());
                }
            }
            Mkdir(_) => fs::create_dir(&path)?,
            Rmdir(_) => fs::remove_dir(&path)?,
            Create(_) => drop(create(&path)?),
            Unlink(_) => fs::remove_file(&path)?,
            Truncate { size, .. } => open(&path, OFlags::WRONLY)?.set_len(*size)?,
            Rename { from, .. } => fs::rename(self.on_host(from), &path)?,
            Link { from, .. } => fs::hard_link(self.on_host(from), &path)?,
            Symlink { target, .. } => std::os::unix::fs::symlink(target, &path)?,
            Chmod { .. } if path.is_symlink() => return Err(Errno::LOOP.into()),
            Chmod { mode, .. } => fs::set_permissions(&path, fs::Permissions::from_mode(*mode))?,
            Touch(_) => {
                let times = FileTimes::new().set_accessed(system_time(GIVEN_ATIME));
                open(&path, OFlags::RDONLY)?
                    .set_times(times.set_modified(system_time(GIVEN_MTIME)))?
            }
        }
        Ok(Answer::Done)
    }

    /// Of a file that stays open it gives a copy of the descriptor, as a shell gives each command.
    fn file_for(&self, path: &Path, route: Route, flags: OFlags) -> io::Result<File> {
        match route {
            Route::Cached => open(path, flags),
            Route::Direct => open(path, flags | OFlags::DIRECT),
            Route::Append | Route::Killed(_) => open(path, flags_of(OpenMode::Append)),
            Route::Held(own) => self.open_files.all().get(&own).ok_or(Errno::BADF)?.try_clone(),
        }
    }

    fn read(
        &self,
        mut file: File,
        path: &str,
        range: Option<Range<u64>>,
        route: Route,
    ) -> io::Result<Vec<u8>> {
        if let Some(range) = range {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            let len = match route {
                Route::Held(_) => file.read(&mut bytes)?,
                _ => file.read_at(&mut bytes, range.start)?,
            };
            bytes.truncate(len);
            return Ok(bytes);
        }
        // It reads a page beyond the right size at most, whatever size the driver claims.
        let most = self.model.size(path) + PAGE;
        let mut rest = file.take(most);
        let mut content = Vec::with_capacity(most as usize);
        while Read::by_ref(&mut rest).take(PIECE).read_to_end(&mut content)? == PIECE as usize {
            (self.renew)();
        }
        Ok(content)
    }

    /// Without an offset, it writes at the file's position.
    pub fn write(&self, mut file: &File, offset: Option<u64>, bytes: &[u8]) -> Result<(), Refusal> {
        let mut done = 0;
        while done < bytes.len() as u64 {
            let end = (done + 1).next_multiple_of(PIECE).min(bytes.len() as u64);
            let piece = &bytes[done as usize..end as usize];
            let written = match offset {
                Some(offset) => file.write_at(piece, offset + done),
                None => file.write(piece),
            };
            match written {
                Ok(0) => return Err(Refusal { errno: Errno::NOSPC, done }),
                Ok(len) => done += len as u64,
                Err(error) => return Err(Refusal { done, ..error.into() }),
            }
            (self.renew)();
        }
        Ok(())
    }
}
