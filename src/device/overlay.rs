//! A device that keeps all writes in memory, on top of a real one. They reach the real device only
//! through `apply`.

use std::collections::hash_map::Entry;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;

use super::{Device, PAGE, WriteLog, page_pieces};

pub(crate) struct Overlay {
    base: Arc<dyn Device>,
    changes: Mutex<OverlayChanges>,
}

#[derive(Default)]
struct OverlayChanges {
    len: u64,
    pages: HashMap<u64, Box<[u8; PAGE]>>,
    /// Each log is followed by the change of length that ended it.
    finished: Vec<(WriteLog, u64)>,
    log: WriteLog,
}

impl Overlay {
    pub fn new(base: Arc<dyn Device>) -> io::Result<Self> {
        let changes = OverlayChanges { len: base.len()?, ..OverlayChanges::default() };
        Ok(Self { base, changes: Mutex::new(changes) })
    }

    pub fn base(&self) -> &Arc<dyn Device> {
        &self.base
    }

    fn changes(&self) -> MutexGuard<'_, OverlayChanges> {
        self.changes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Every write, in the order in which it was made.
    pub fn writes(&self) -> Vec<(u64, Vec<u8>)> {
        let changes = self.changes();
        let logs = changes.finished.iter().map(|(log, _)| log).chain([&changes.log]);
        logs.flat_map(WriteLog::iter).map(|(offset, bytes)| (offset, bytes.into())).collect()
    }

    /// Repeats every change on the real device, in the order in which it was made.
    pub fn apply(&self) -> io::Result<()> {
        let changes = self.changes();
        for (log, len) in &changes.finished {
            log.replay(&*self.base)?;
            self.base.set_len(*len)?;
        }
        changes.log.replay(&*self.base)
    }
}

impl Device for Overlay {
    fn len(&self) -> io::Result<u64> {
        Ok(self.changes().len)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let changes = self.changes();
        let len = changes.len.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let from_base = self.base.read_at(offset, &mut buffer[..len])?;
        buffer[from_base..len].fill(0);
        for (number, in_page, in_buffer) in page_pieces(offset, len) {
            if let Some(page) = changes.pages.get(&number) {
                buffer[in_buffer].copy_from_slice(&page[in_page]);
            }
        }
        Ok(len)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut changes = self.changes();
        for (number, in_page, in_buffer) in page_pieces(offset, bytes.len()) {
            let page = match changes.pages.entry(number) {
                Entry::Occupied(page) => page.into_mut(),
                Entry::Vacant(absent) => {
                    let mut page = Box::new([0; PAGE]);
                    self.base.read_at(number * PAGE as u64, &mut page[..])?;
                    absent.insert(page)
                }
            };
            page[in_page].copy_from_slice(&bytes[in_buffer]);
        }
        changes.len = changes.len.max(offset + bytes.len() as u64);
        changes.log.push(offset, bytes);
        Ok(())
    }

    /// Only grows: an overlay shrinks nothing but its own growth, which does no harm if kept.
    fn set_len(&self, len: u64) -> io::Result<()> {
        let mut changes = self.changes();
        if len > changes.len {
            let log = std::mem::take(&mut changes.log);
            changes.finished.push((log, len));
            changes.len = len;
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn is_block_device(&self) -> bool {
        self.base.is_block_device()
    }
}
