//! A device as seen from inside a transaction.
//!
//! Metadata is read through a page cache and changed in memory. A commit repeats those changes
//! on the device in the order in which they were made, so callers make an interrupted commit
//! safe simply by writing in a safe order. File data goes straight to the device.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::sync::Arc;

use foldhash::HashSet;

use super::cache::PageCache;
use super::kept::{RemovedContent, RemovedContents};
use super::{CHUNK, Device, Extent, PAGE, WriteLog, is_blank, page_pieces};
use crate::error::Result;

pub(crate) struct Store {
    device: Arc<dyn Device>,
    pages: RefCell<PageCache>,
    dirty: HashSet<u64>,
    /// None while building a new image: nobody sees it yet, so order does not matter.
    log: Option<WriteLog>,
    len: u64,
    device_len: u64,
    committed_len: u64,
    generation: u64,
    pub removed_contents: RemovedContents,
}

impl Store {
    pub fn new(device: Arc<dyn Device>) -> Result<Self> {
        let len = device.len()?;
        Ok(Self {
            device,
            pages: RefCell::new(PageCache::new()),
            dirty: HashSet::default(),
            log: Some(WriteLog::default()),
            len,
            device_len: len,
            committed_len: len,
            generation: 0,
            removed_contents: RemovedContents::default(),
        })
    }

    /// A store over an empty device that nobody else can see.
    pub fn fresh(device: Arc<dyn Device>) -> Result<Self> {
        Ok(Self { log: None, ..Self::new(device)? })
    }

    pub fn is_fresh(&self) -> bool {
        self.log.is_none()
    }

    pub fn device(&self) -> &Arc<dyn Device> {
        &self.device
    }

    /// For a device that holds the very same bytes.
    pub fn switch_to(&mut self, device: Arc<dyn Device>) {
        self.device = device;
    }

    /// The length of the image, staged growth included.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// It changes whenever the bytes may have, and so tells whether something worked out from them
    /// still holds.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    pub fn grow_to(&mut self, len: u64) {
        // Every write comes through here.
        self.generation += 1;
        self.len = self.len.max(len);
    }

    #[inline]
    fn with_page<T>(&self, number: u64, visit: impl FnOnce(&mut [u8; PAGE]) -> T) -> Result<T> {
        let mut pages = self.pages.borrow_mut();
        if let Some(page) = pages.get(number) {
            return Ok(visit(page));
        }
        Ok(visit(pages.load(&*self.device, number, &self.dirty)?))
    }

    /// Reads metadata. Bytes past the end of the image read as zeros.
    #[inline]
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        for (number, in_page, in_buffer) in page_pieces(offset, buffer.len()) {
            self.with_page(number, |page| buffer[in_buffer].copy_from_slice(&page[in_page]))?;
        }
        Ok(())
    }

    #[inline]
    pub fn array<const N: usize>(&self, offset: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        let start = (offset % PAGE as u64) as usize;
        if start + N <= PAGE {
            self.with_page(offset / PAGE as u64, |page| {
                bytes.copy_from_slice(&page[start..start + N])
            })?;
        } else {
            self.read(offset, &mut bytes)?;
        }
        Ok(bytes)
    }

    /// Shows metadata in place, from `offset` to the end of its page.
    #[inline]
    pub fn with_rest_of_page<T>(&self, offset: u64, visit: impl FnOnce(&[u8]) -> T) -> Result<T> {
        let start = (offset % PAGE as u64) as usize;
        self.with_page(offset / PAGE as u64, |page| visit(&page[start..]))
    }

    pub fn bytes(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.read(offset, &mut bytes)?;
        Ok(bytes)
    }

    /// Reads metadata that is wanted only once, such as a directory's slots, without caching it.
    pub fn read_once(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let read = self.device.read_at(offset, buffer)?;
        buffer[read..].fill(0);
        for (number, in_page, in_buffer) in page_pieces(offset, buffer.len()) {
            if self.dirty.contains(&number) {
                self.with_page(number, |page| buffer[in_buffer].copy_from_slice(&page[in_page]))?;
            }
        }
        Ok(())
    }

    /// Reads a piece of metadata that is smaller than a page, and seldom wanted again. A small image
    /// is still read fastest through the cache. In a large one, a page for each piece wastes memory.
    pub fn read_piece(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let mut pages = self.pages.borrow_mut();
        let is_cheap = pages.has_dropped_nothing() || pages.get(offset / PAGE as u64).is_some();
        drop(pages);
        if is_cheap { self.read(offset, buffer) } else { self.read_once(offset, buffer) }
    }

    /// Streams a table without caching it. Every piece but the last is a multiple of 4 KiB.
    pub fn scan(&self, extent: Extent, mut visit: impl FnMut(&[u8])) -> Result<()> {
        const STEP: usize = 64 * 1024;
        let mut buffer = vec![0; extent.len.min(STEP as u64) as usize];
        for piece in extent.chunks(STEP) {
            let buffer = &mut buffer[..piece.len as usize];
            self.read_once(piece.offset, buffer)?;
            visit(buffer);
        }
        Ok(())
    }

    pub fn is_blank(&self, extent: Extent) -> Result<bool> {
        for piece in extent.chunks(CHUNK) {
            let mut blank = true;
            self.scan(piece, |bytes| blank &= is_blank(bytes))?;
            if !blank {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Stages a metadata write. One that changes nothing is dropped.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let mut changed = false;
        for (number, in_page, in_buffer) in page_pieces(offset, bytes.len()) {
            // In a new image, a page that is replaced whole need not be read first.
            if self.is_fresh()
                && let Ok(page) = <[u8; PAGE]>::try_from(&bytes[in_buffer.clone()])
                && !is_blank(&page)
            {
                self.pages.get_mut().insert(number, Box::new(page));
                self.dirty.insert(number);
                continue;
            }
            let differs = self.with_page(number, |page| {
                let old = &mut page[in_page];
                let new = &bytes[in_buffer];
                let differs = old != new;
                old.copy_from_slice(new);
                differs
            })?;
            if differs {
                self.dirty.insert(number);
                changed = true;
            }
        }
        self.grow_to(offset + bytes.len() as u64);
        if changed && let Some(log) = &mut self.log {
            log.push(offset, bytes);
        }
        Ok(())
    }

    /// Stages a change to some fields of a record as one write.
    pub fn update<const N: usize>(
        &mut self,
        offset: u64,
        change: impl FnOnce(&mut [u8; N]),
    ) -> Result<()> {
        let mut bytes = self.array(offset)?;
        change(&mut bytes);
        self.write(offset, &bytes)
    }

    /// Writes file data at once. No staged write may cover the same bytes.
    pub fn write_data(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.grow_to(offset + bytes.len() as u64);
        self.apply_growth()?;
        self.removed_contents
            .copy_before_overwrite(&*self.device, &[Extent { offset, len: bytes.len() as u64 }]);
        self.device.write_at(offset, bytes)?;
        for (number, in_page, in_buffer) in page_pieces(offset, bytes.len()) {
            if let Some(page) = self.pages.get_mut().get(number) {
                page[in_page].copy_from_slice(&bytes[in_buffer]);
            }
        }
        Ok(())
    }

    /// Like [`Self::write_data`], with one byte repeated.
    pub fn fill_data(&mut self, extent: Extent, byte: u8) -> Result<()> {
        self.grow_to(extent.end());
        self.apply_growth()?;
        self.removed_contents.copy_before_overwrite(&*self.device, &[extent]);
        self.device.fill(extent, byte)?;
        for (number, in_page, _) in page_pieces(extent.offset, extent.len as usize) {
            if let Some(page) = self.pages.get_mut().get(number) {
                page[in_page].fill(byte);
            }
        }
        Ok(())
    }

    /// Keeps the device's present bytes readable, whatever is written over them.
    pub fn keep(&mut self, extents: Vec<Extent>) -> Arc<RemovedContent> {
        self.removed_contents.keep(&*self.device, extents)
    }

    /// Kept bytes, in a temporary file of their own.
    pub fn kept_file<'a>(&self, kept: &'a RemovedContent) -> Result<&'a File> {
        self.removed_contents.file(&*self.device, kept)
    }

    pub fn apply_growth(&mut self) -> io::Result<()> {
        if self.len > self.device_len {
            self.device.set_len(self.len)?;
            self.device_len = self.len;
        }
        Ok(())
    }

    /// The staged writes that change something, in order.
    pub fn staged(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.log.iter().flat_map(WriteLog::iter)
    }

    pub fn has_changes(&self) -> bool {
        !self.dirty.is_empty() || self.len != self.committed_len
    }

    pub fn commit(&mut self) -> Result<()> {
        self.apply_growth()?;
        // From here on the device may point into the new space, so it is never given back.
        self.committed_len = self.len;
        match &mut self.log {
            Some(log) => {
                self.removed_contents.copy_before_overwrite(&*self.device, &log.writes);
                log.replay(&*self.device)?;
                log.clear();
            }
            None => self.write_dirty_pages()?,
        }
        self.dirty.clear();
        Ok(())
    }

    fn write_dirty_pages(&self) -> Result<()> {
        let mut numbers: Vec<u64> = self.dirty.iter().copied().collect();
        numbers.sort_unstable();
        let mut buffer = Vec::new();
        for batch in numbers.chunk_by(|a, b| a + 1 == *b).flat_map(|run| run.chunks(CHUNK / PAGE)) {
            let offset = batch[0] * PAGE as u64;
            buffer.resize((self.len - offset).min((batch.len() * PAGE) as u64) as usize, 0);
            self.read(offset, &mut buffer)?;
            self.device.write_at(offset, &buffer)?;
        }
        Ok(())
    }

    pub fn rollback(&mut self) {
        self.dirty.clear();
        self.forget_clean_pages();
        if let Some(log) = &mut self.log {
            log.clear();
        }
        // An image that stays longer than it was is still valid.
        if self.device_len > self.committed_len && self.device.set_len(self.committed_len).is_ok() {
            self.device_len = self.committed_len;
        }
        self.len = self.device_len;
        self.committed_len = self.device_len;
    }

    /// Needed after writing to the device behind the store's back.
    pub fn forget_clean_pages(&mut self) {
        self.generation += 1;
        self.pages.get_mut().forget_clean(&self.dirty);
    }
}
