//! An image in memory, sparse so that copying a mostly empty one is cheap.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{Device, PAGE, is_blank, page_pieces};

#[derive(Default)]
pub(crate) struct Memory(Mutex<Pages>);

#[derive(Clone, Default, PartialEq)]
struct Pages {
    len: u64,
    /// Holds no blank page, so that equal images compare equal.
    pages: BTreeMap<u64, Arc<[u8; PAGE]>>,
}

impl Memory {
    fn lock(&self) -> MutexGuard<'_, Pages> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn snapshot(&self) -> Arc<Self> {
        Arc::new(Self(Mutex::new(self.lock().clone())))
    }

    /// The numbers of the blocks of this size, at most a page, in which the two differ.
    #[cfg(test)]
    pub fn differing_blocks(&self, other: &Self, size: u64) -> Vec<u64> {
        let (ours, theirs) = (self.lock(), other.lock());
        let numbers: std::collections::BTreeSet<u64> =
            ours.pages.keys().chain(theirs.pages.keys()).copied().collect();
        let differing = |number: u64| {
            let [one, other] = [&ours, &theirs]
                .map(|image| image.pages.get(&number).map_or([0; PAGE], |page| **page));
            let pairs = one.chunks(size as usize).zip(other.chunks(size as usize));
            let blocks = (number * PAGE as u64 / size..).zip(pairs);
            blocks
                .filter(|(_, (one, other))| one != other)
                .map(|(block, _)| block)
                .collect::<Vec<_>>()
        };
        numbers.into_iter().flat_map(differing).collect()
    }

    pub fn same_as(&self, other: &Self) -> bool {
        *self.lock() == *other.lock()
    }
}

impl Device for Memory {
    fn len(&self) -> io::Result<u64> {
        Ok(self.lock().len)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let image = self.lock();
        let len = image.len.saturating_sub(offset).min(buffer.len() as u64) as usize;
        for (number, in_page, in_buffer) in page_pieces(offset, len) {
            match image.pages.get(&number) {
                Some(page) => buffer[in_buffer].copy_from_slice(&page[in_page]),
                None => buffer[in_buffer].fill(0),
            }
        }
        Ok(len)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut image = self.lock();
        image.len = image.len.max(offset + bytes.len() as u64);
        for (number, in_page, in_buffer) in page_pieces(offset, bytes.len()) {
            let page =
                Arc::make_mut(image.pages.entry(number).or_insert_with(|| Arc::new([0; PAGE])));
            page[in_page].copy_from_slice(&bytes[in_buffer]);
            if is_blank(page) {
                image.pages.remove(&number);
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        if len < self.len()? {
            self.write_at(len, &[0; PAGE])?;
        }
        let mut image = self.lock();
        image.pages.retain(|number, _| number * (PAGE as u64) < len);
        image.len = len;
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
