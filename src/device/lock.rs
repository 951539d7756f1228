//! One writer at a time.
//!
//! Every writer holds an exclusive `flock`. A mount also holds a shared POSIX lock, which excludes
//! nobody: it only tells a waiting writer that the wait will not be short.

use std::fs::{File, TryLockError};
use std::io;
use std::time::{Duration, Instant};

use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::io::Errno;
use rustix::process::{Flock, FlockType, fcntl_getlk};

use super::Access;
use crate::error::{Error, Result, fail};
use crate::host;

const PATIENCE_WITH_A_MOUNT: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

fn means_no_locks(error: &io::Error) -> bool {
    host::is_unsupported(error) || Errno::from_io_error(error) == Some(Errno::NOLCK)
}

/// Waits for the lock. On a host that has none, returns a warning to that effect.
pub(super) fn acquire(file: &File, access: Access) -> Result<Option<Error>> {
    let mut last_seen_unmounted = Instant::now();
    let mut pause = Duration::from_micros(500);
    loop {
        match file.try_lock() {
            Ok(()) => break,
            Err(TryLockError::WouldBlock) => {}
            Err(TryLockError::Error(error)) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(TryLockError::Error(error)) if means_no_locks(&error) => {
                let warning = Error::from(error).because("the host cannot lock this file");
                return Ok(Some(warning.and("nothing keeps a second writer out")));
            }
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
        if !is_mounted(file) {
            last_seen_unmounted = Instant::now();
        } else if last_seen_unmounted.elapsed() > PATIENCE_WITH_A_MOUNT {
            fail!(
                Busy,
                "the image is mounted and still locked after {} s; unmount it first",
                PATIENCE_WITH_A_MOUNT.as_secs()
            );
        }
        std::thread::sleep(pause);
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
    if access == Access::Mount {
        mark_mounted(file);
    }
    Ok(None)
}

/// For a read-only mount, whose caches a writer would make stale. A reader never waits, so if a
/// writer is there already, this does nothing.
#[cfg(all(feature = "fuse", target_os = "linux"))]
pub(crate) fn deter_writers(file: &File) {
    if file.try_lock_shared().is_ok() {
        mark_mounted(file);
    }
}

/// If this fails, writers wait for the unmount, which is still safe.
fn mark_mounted(file: &File) {
    let _ = fcntl_lock(file, FlockOperation::NonBlockingLockShared);
}

fn is_mounted(file: &File) -> bool {
    match fcntl_getlk(file, &Flock::from(FlockType::WriteLock)) {
        Ok(Some(lock)) if lock.typ == FlockType::ReadLock => true,
        // On NFS every writer's flock is an exclusive POSIX lock, and leaves no room for the mark.
        Ok(Some(_)) => host::path_of(file).is_some_and(|path| {
            let source = mount_source(&path);
            host::fuse_mounts().iter().any(|mount| mount.source == source.as_bytes())
        }),
        _ => false,
    }
}

/// How the mount table shows an image, given its full path.
pub(crate) fn mount_source(image: &std::path::Path) -> String {
    crate::text::escape(image.as_os_str().as_encoded_bytes()).replace([',', '\\'], "_")
}

/// Whether another process may be changing the image. `file` must hold no lock itself.
pub(crate) fn has_writer(file: &File) -> bool {
    match file.try_lock_shared() {
        Ok(()) => file.unlock().is_err(),
        // That is so, too, where there are no locks to tell by.
        Err(_) => true,
    }
}
