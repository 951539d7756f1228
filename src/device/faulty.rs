//! A device that fails at a chosen write.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::io::Errno;

use super::Device;

pub(crate) struct Faulty {
    inner: Arc<dyn Device>,
    writes: AtomicUsize,
    fail_at: usize,
    /// None stands for a kill: no later write arrives either.
    errno: Option<Errno>,
}

impl Faulty {
    pub fn new(inner: Arc<dyn Device>, fail_at: usize, errno: Option<Errno>) -> Arc<Self> {
        Arc::new(Self { inner, writes: AtomicUsize::new(0), fail_at, errno })
    }

    pub fn has_failed(&self) -> bool {
        self.writes.load(Ordering::SeqCst) > self.fail_at
    }

    fn admit(&self) -> io::Result<()> {
        let number = self.writes.fetch_add(1, Ordering::SeqCst);
        match self.errno {
            Some(errno) if number == self.fail_at => Err(errno.into()),
            None if number >= self.fail_at => Err(Errno::IO.into()),
            _ => Ok(()),
        }
    }
}

impl Device for Faulty {
    fn len(&self) -> io::Result<u64> {
        self.inner.len()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner.read_at(offset, buffer)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.admit()?;
        self.inner.write_at(offset, bytes)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.admit()?;
        self.inner.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.admit()
    }
}
