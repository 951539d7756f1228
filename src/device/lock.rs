//! One writer at a time, and none while another program holds the image.
//!
//! Every writer holds an exclusive `flock`, and a POSIX lock on the whole file, which qemu heeds. A
//! mount's POSIX lock is a shared one. That tells a waiting writer that the wait will not be short.
//!
//! A loop device and the file behind it are one image, so a lock on either counts for both.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::io::Errno;
use rustix::process::{Flock, FlockType, fcntl_getlk};

use crate::error::{Error, Result, fail};
use crate::host;
use crate::text::{escape, path_bytes};

const PATIENCE_WITH_A_MOUNT: Duration = Duration::from_secs(10);
/// Long enough for a program that has just been told to quit.
const PATIENCE_WITH_A_PROGRAM: Duration = Duration::from_secs(2);
/// Most waits for another writer are shorter, and not worth a word.
const SILENT_WAIT: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

/// qemu locks single bytes from here on, one for each right that it has to the image.
const QEMU_BYTES: std::ops::Range<u64> = 100..300;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    /// Takes a packed or piped image too.
    Read,
    /// Reading before a write, so a compressed or piped image is refused.
    Peek,
    Write,
    /// Writing by a mount. That lasts long, so other writers give up and do not wait.
    #[cfg_attr(not(all(feature = "fuse", target_os = "linux")), expect(dead_code))]
    Mount,
}

impl Access {
    pub fn only_reads(self) -> bool {
        matches!(self, Self::Read | Self::Peek)
    }
}

/// What keeps a writer out.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Holder {
    /// Another of our writers, which will soon be done.
    Writer,
    Mount,
    /// In words.
    Program(String),
}

impl Holder {
    fn require_patience(&self, waited: Duration) -> Result<()> {
        match self {
            Self::Mount if waited > PATIENCE_WITH_A_MOUNT => fail!(
                Busy,
                "the image is mounted and still locked after {} s; unmount it first",
                PATIENCE_WITH_A_MOUNT.as_secs()
            ),
            Self::Program(name) if waited > PATIENCE_WITH_A_PROGRAM => fail!(
                Busy,
                "the image is in use by {name}, which would write over any change; stop that first"
            ),
            _ => Ok(()),
        }
    }
}

fn means_no_locks(error: &io::Error) -> bool {
    host::is_unsupported(error) || Errno::from_io_error(error) == Some(Errno::NOLCK)
}

type WaitListener = Box<dyn Fn(&str) + Send + Sync>;

static WAIT_LISTENER: OnceLock<WaitListener> = OnceLock::new();

/// Has `listener` told what a writer waits for, once that has taken a while. Any call may open an
/// image, and most have no observer, so this holds for the whole process.
#[cfg(feature = "cli")]
pub(crate) fn report_waits_to(listener: WaitListener) {
    let _ = WAIT_LISTENER.set(listener);
}

fn report_wait(file: &File, path: &Path, holder: &Holder) {
    let Some(listener) = WAIT_LISTENER.get() else { return };
    let awaited = match holder {
        // The refusal that names it comes soon enough.
        Holder::Program(_) => return,
        Holder::Writer => {
            let name = host::flock_holder_of(file).unwrap_or("another program".into());
            format!("{name} to release its lock on the image")
        }
        Holder::Mount => "the image to be unmounted".into(),
    };
    listener(&format!("{}: waiting for {awaited}", escape(path_bytes(path))));
}

/// Waits for the lock. On a host that has none, returns a warning to that effect.
pub(super) fn acquire(file: &File, path: &Path, access: Access) -> Result<Option<Error>> {
    let mut report_at = Some(Instant::now() + SILENT_WAIT);
    let mut waiting: Option<(Holder, Instant)> = None;
    let mut pause = Duration::from_micros(500);
    loop {
        let holder = match try_acquire(file, access) {
            Ok(None) => return Ok(None),
            Ok(Some(holder)) => holder,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(error) if means_no_locks(&error) => {
                let warning = Error::from(error).because("the host cannot lock this file");
                return Ok(Some(warning.and("nothing keeps a second writer out")));
            }
            Err(error) => return Err(error.into()),
        };
        let earlier = waiting.take().filter(|(earlier, _)| *earlier == holder);
        let since = earlier.map_or_else(Instant::now, |(_, since)| since);
        holder.require_patience(since.elapsed())?;
        if report_at.take_if(|due| Instant::now() > *due).is_some() {
            report_wait(file, path, &holder);
        }
        waiting = Some((holder, since));
        std::thread::sleep(pause);
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

/// None once the lock is taken.
fn try_acquire(file: &File, access: Access) -> io::Result<Option<Holder>> {
    // This comes first because on NFS our own flock would show as such a lock.
    let lock = posix_lock_on(file);
    if !try_flock(file)? {
        return Ok(Some(if is_mounted(file, lock) { Holder::Mount } else { Holder::Writer }));
    }
    let holder = lock
        .map(locker)
        .or_else(|| host::other_names_of_disk(file).iter().find_map(holder_of))
        .or_else(|| Some(Holder::Program(format!("the driver {}", host::fuse_driver_of(file)?))));
    if holder.is_some() {
        file.unlock()?;
        return Ok(holder);
    }
    let operation = match access {
        Access::Mount => FlockOperation::NonBlockingLockShared,
        _ => FlockOperation::NonBlockingLockExclusive,
    };
    // If this fails, the flock still keeps our other writers out.
    let _ = fcntl_lock(file, operation);
    Ok(None)
}

fn try_flock(file: &File) -> io::Result<bool> {
    match file.try_lock() {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// Another process's lock on any part of the file.
fn posix_lock_on(file: &File) -> Option<Flock> {
    fcntl_getlk(file, &Flock::from(FlockType::WriteLock)).ok().flatten()
}

fn locker(lock: Flock) -> Holder {
    let name =
        if QEMU_BYTES.contains(&lock.start) { "qemu" } else { "a program that has locked it" };
    Holder::Program(name.into())
}

/// For another name of the same disk, which is only looked at. Its flock ends when it is closed.
fn holder_of(other: &File) -> Option<Holder> {
    let lock = posix_lock_on(other);
    match try_flock(other) {
        Ok(false) => Some(if is_mounted(other, lock) { Holder::Mount } else { Holder::Writer }),
        _ => lock.map(locker),
    }
}

/// For a read-only mount, whose caches a writer would make stale. A reader never waits, so if a
/// writer is there already, this does nothing.
#[cfg(all(feature = "fuse", target_os = "linux"))]
pub(crate) fn deter_writers(file: &File) {
    if file.try_lock_shared().is_ok() {
        // If this fails, writers wait for the unmount, which is still safe.
        let _ = fcntl_lock(file, FlockOperation::NonBlockingLockShared);
    }
}

/// `lock` is the POSIX lock on a file that someone has an flock on.
fn is_mounted(file: &File, lock: Option<Flock>) -> bool {
    match lock {
        Some(lock) if lock.typ == FlockType::ReadLock => true,
        // On NFS every writer's flock is an exclusive POSIX lock, and leaves no room for the mark.
        Some(_) => host::path_of(file).is_some_and(|path| {
            let source = path.as_os_str().as_encoded_bytes();
            host::fuse_mounts().iter().any(|mount| mount.source == source)
        }),
        None => false,
    }
}

/// Whether another process may be changing the image. `file` must hold no lock itself.
pub(crate) fn has_writer(file: &File) -> bool {
    match file.try_lock_shared() {
        Ok(()) => file.unlock().is_err(),
        // That is so, too, where there are no locks to tell by.
        Err(_) => true,
    }
}
