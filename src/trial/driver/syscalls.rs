//! Making an operation's system calls, as the shell command in its report would.

use std::fs::{self, File};
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::fs::{Advice, AtFlags, CWD, Mode, OFlags, StatxFlags, statx};
use rustix::io::Errno;

use crate::format::FileType;
use crate::trial::model::Model;
use crate::trial::operation::{Data, FILL_NUMBERS, Operation, Route, TOP_UP};
use crate::trial::requirements::PAGE;

/// A listing that goes on beyond this is endless.
const MOST_NAMES: usize = 3000;
/// The most bytes in one read or write call.
pub const PIECE: u64 = 128 << 10;
pub const RACERS: usize = 6;
/// In each round, a racer reads every file once, and asks for its size many times.
pub const RACE_ROUNDS: usize = 8;
pub const RACE_STATS: usize = 50;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    /// None for a type that no format has.
    pub kind: Option<FileType>,
    pub size: u64,
    pub mode: u32,
    pub links: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Done,
    Status(Status),
    Names(Vec<Vec<u8>>),
    Bytes(Vec<u8>),
    /// How many bytes fitted, or how many files if they were empty.
    Room(u64),
    /// The query of a race that went wrong, with its answer.
    InRace(Operation, Box<Answer>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub errno: Errno,
    /// The bytes that a write was said to have stored before that.
    pub written: u64,
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self { errno: Errno::from_io_error(&error).unwrap_or(Errno::IO), written: 0 }
    }
}

pub type Reply = Result<Answer, Refusal>;

/// A driver may call a file a symlink or a FIFO. Neither may lead us off, or keep us waiting.
fn open(path: &Path, flags: OFlags, route: Route) -> io::Result<File> {
    let mut flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    flags.set(OFlags::DIRECT, route == Route::Direct);
    Ok(rustix::fs::open(path, flags, Mode::from_raw_mode(0o644))?.into())
}

fn create(path: &Path) -> io::Result<File> {
    open(path, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC, Route::Cached)
}

/// It always asks the driver. The kernel would otherwise answer from its cache for a second, and
/// the result would depend on how busy the machine is.
fn status(path: &Path) -> io::Result<Status> {
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::STATX_FORCE_SYNC;
    let found = statx(CWD, path, flags, StatxFlags::BASIC_STATS)?;
    Ok(Status {
        kind: FileType::of_posix_mode(found.stx_mode.into()),
        size: found.stx_size,
        mode: u32::from(found.stx_mode) & 0o7777,
        links: found.stx_nlink.into(),
    })
}

pub struct Caller<'a> {
    pub mount: &'a Path,
    pub model: &'a Model,
    /// Is called between the system calls of a long operation.
    pub renew: &'a (dyn Fn() + Sync),
}

impl Caller<'_> {
    fn on_host(&self, path: &str) -> PathBuf {
        self.mount.join(&path[1..])
    }

    pub fn perform(&self, operation: &Operation) -> Reply {
        use Operation::*;
        let path = self.on_host(operation.path());
        // libfuse gives each name of a file a node of its own, so what the kernel has cached for
        // one name may be stale after a write through another. That is not the driver's fault.
        let is_linked = self.model.get(operation.path()).is_some_and(|node| node.was_linked);
        if is_linked && matches!(operation, Read { .. } | Write { .. }) {
            let _ = status(&path);
            let file = open(&path, OFlags::RDONLY, Route::Cached);
            let _ = file.map(|file| rustix::fs::fadvise(file, 0, None, Advice::DontNeed));
        }
        match operation {
            Stat(_) | Remount => return Ok(Answer::Status(status(&path)?)),
            List(_) => {
                let entries = fs::read_dir(&path)?.take(MOST_NAMES);
                let names = entries.map(|entry| Ok(entry?.file_name().into_vec()));
                return Ok(Answer::Names(names.collect::<io::Result<_>>()?));
            }
            Read { path, range, route } => {
                return Ok(Answer::Bytes(self.read(path, range.clone(), *route)?));
            }
            ReadLink(_) => return Ok(Answer::Bytes(path.read_link()?.into_os_string().into_vec())),
            Race(paths) => return self.race(paths),
            FillAndEmpty { path, len } => return self.fill_and_empty(path, *len),
            Write { offset, data, route, .. } => {
                self.write(&open(&path, OFlags::WRONLY, *route)?, *offset, &data.bytes())?;
            }
            Mkdir(_) => fs::create_dir(&path)?,
            Rmdir(_) => fs::remove_dir(&path)?,
            Create(_) => drop(create(&path)?),
            Unlink(_) => fs::remove_file(&path)?,
            Truncate { size, .. } => open(&path, OFlags::WRONLY, Route::Cached)?.set_len(*size)?,
            Rename { from, .. } => fs::rename(self.on_host(from), &path)?,
            Link { from, .. } => fs::hard_link(self.on_host(from), &path)?,
            Symlink { target, .. } => std::os::unix::fs::symlink(target, &path)?,
            Chmod { .. } if path.is_symlink() => {
                return Err(Refusal { errno: Errno::LOOP, written: 0 });
            }
            Chmod { mode, .. } => fs::set_permissions(&path, fs::Permissions::from_mode(*mode))?,
        }
        Ok(Answer::Done)
    }

    fn read(&self, path: &str, range: Option<Range<u64>>, route: Route) -> io::Result<Vec<u8>> {
        let file = open(&self.on_host(path), OFlags::RDONLY, route)?;
        if let Some(range) = range {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            let len = file.read_at(&mut bytes, range.start)?;
            bytes.truncate(len);
            return Ok(bytes);
        }
        // It reads a page beyond the right size at most, whatever size the driver claims.
        let most = self.model.size(path) + PAGE;
        let mut rest = file.take(most);
        let mut content = Vec::with_capacity(most as usize);
        while rest.by_ref().take(PIECE).read_to_end(&mut content)? == PIECE as usize {
            (self.renew)();
        }
        Ok(content)
    }

    fn write(&self, file: &File, offset: u64, bytes: &[u8]) -> Result<(), Refusal> {
        let mut written = 0;
        while written < bytes.len() as u64 {
            let end = (written + 1).next_multiple_of(PIECE).min(bytes.len() as u64);
            match file.write_at(&bytes[written as usize..end as usize], offset + written) {
                Ok(0) => return Err(Refusal { errno: Errno::NOSPC, written }),
                Ok(len) => written += len as u64,
                Err(error) => return Err(Refusal { written, ..error.into() }),
            }
            (self.renew)();
        }
        Ok(())
    }

    fn fill_and_empty(&self, pattern: &str, len: u64) -> Reply {
        let bytes = Data::text(0, len.max(TOP_UP.1)).bytes();
        let mut made = Vec::new();
        for number in FILL_NUMBERS {
            (self.renew)();
            let path = self.on_host(&pattern.replace('#', &number.to_string()));
            let Ok(file) = create(&path) else { break };
            made.push(path);
            if let Err(Refusal { written, .. }) = self.write(&file, 0, &bytes[..len as usize]) {
                let (pieces, piece) = TOP_UP;
                let mut offsets = (0..u64::from(pieces)).map(|at| written + at * piece);
                let _ = offsets.try_for_each(|at| self.write(&file, at, &bytes[..piece as usize]));
                break;
            }
        }
        let mut room = 0;
        for path in made {
            (self.renew)();
            room += if len == 0 { 1 } else { status(&path)?.size.min(len + PAGE) };
            fs::remove_file(path)?;
        }
        Ok(Answer::Room(room))
    }

    /// A stat goes through the driver's whole path lookup and little else, so many of them at once
    /// are the likeliest way to meet a race there.
    fn race(&self, paths: &[String]) -> Reply {
        let has_failed = AtomicBool::new(false);
        let ask = |query: Operation| -> Reply {
            (self.renew)();
            let right = self.model.content(query.path());
            let is_right = |answer: &Answer| match answer {
                Answer::Status(status) => status.size == right.len() as u64,
                Answer::Bytes(bytes) => bytes == right,
                _ => true,
            };
            match self.perform(&query)? {
                answer if is_right(&answer) => Ok(Answer::Done),
                answer => Ok(Answer::InRace(query, answer.into())),
            }
        };
        let racer = |first: usize| -> Option<Reply> {
            let own = || paths.iter().cycle().skip(first);
            let round = || {
                let stats = own().take(RACE_STATS * paths.len()).cloned().map(Operation::Stat);
                stats.chain(own().take(paths.len()).map(|path| Operation::read(path)))
            };
            let queries = (0..RACE_ROUNDS).flat_map(|_| round());
            let mut replies = queries.take_while(|_| !has_failed.load(SeqCst)).map(&ask);
            replies
                .find(|reply| *reply != Ok(Answer::Done))
                .inspect(|_| has_failed.store(true, SeqCst))
        };
        std::thread::scope(|scope| {
            let racer = &racer;
            let racers: Vec<_> =
                (0..RACERS).map(|first| scope.spawn(move || racer(first))).collect();
            let failures: Vec<Reply> =
                racers.into_iter().filter_map(|racer| racer.join().ok().flatten()).collect();
            failures.into_iter().next().unwrap_or(Ok(Answer::Done))
        })
    }
}
