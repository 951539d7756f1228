//! The pages of an image that a [`Store`](super::Store) has in memory.
//!
//! Touching new memory costs more than reading a page does, and a check reads most pages only once.
//! So the cache starts small and reuses its memory. It grows when a page has to be read again.

use std::io;

use foldhash::{HashMap, HashSet};

use super::{Device, PAGE};

/// The bounds of the room for unchanged pages.
const LEAST_CLEAN: usize = (256 << 10) / PAGE;
const MOST_CLEAN: usize = (8 << 20) / PAGE;
/// At most this many dropped pages are remembered.
const MOST_DROPPED: usize = 16 * MOST_CLEAN;

pub(super) type Page = Box<[u8; PAGE]>;

pub(super) struct PageCache {
    pages: HashMap<u64, Page>,
    /// Memory of dropped pages.
    spare: Vec<Page>,
    dropped: HashSet<u64>,
    room_for_clean: usize,
}

impl PageCache {
    pub fn new() -> Self {
        Self {
            pages: HashMap::default(),
            spare: Vec::new(),
            dropped: HashSet::default(),
            room_for_clean: LEAST_CLEAN,
        }
    }

    #[inline]
    pub fn get(&mut self, number: u64) -> Option<&mut Page> {
        self.pages.get_mut(&number)
    }

    /// Whether all that has been read so far has fitted.
    pub fn has_dropped_nothing(&self) -> bool {
        self.dropped.is_empty()
    }

    pub fn insert(&mut self, number: u64, page: Page) {
        self.pages.insert(number, page);
    }

    /// Reads a page that is not here. To make room, it may drop all that are not `dirty`.
    pub fn load(
        &mut self,
        device: &dyn Device,
        number: u64,
        dirty: &HashSet<u64>,
    ) -> io::Result<&mut Page> {
        if self.dropped.contains(&number) {
            self.room_for_clean = MOST_CLEAN.min(self.room_for_clean + 4);
        }
        // Dropping looks at the dirty pages too, so with many of those it has to be rare.
        if self.pages.len() > dirty.len() + self.room_for_clean.max(dirty.len().min(MOST_CLEAN)) {
            self.drop_clean(dirty);
        }
        let mut page = self.spare.pop().unwrap_or_else(|| Box::new([0; PAGE]));
        let len = device.read_at(number * PAGE as u64, &mut page[..])?;
        page[len..].fill(0);
        Ok(self.pages.entry(number).or_insert(page))
    }

    fn drop_clean(&mut self, dirty: &HashSet<u64>) {
        if self.dropped.len() > MOST_DROPPED {
            self.dropped.clear();
        }
        for (number, page) in self.pages.extract_if(|number, _| !dirty.contains(number)) {
            self.dropped.insert(number);
            if self.spare.len() < MOST_CLEAN {
                self.spare.push(page);
            }
        }
    }

    /// For pages that may no longer be what the device holds.
    pub fn forget_clean(&mut self, dirty: &HashSet<u64>) {
        self.pages.retain(|number, _| dirty.contains(number));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_reading(numbers: impl Iterator<Item = u64>) -> PageCache {
        let (mut cache, empty_file) = (PageCache::new(), tempfile::tempfile().unwrap());
        for number in numbers {
            if cache.get(number).is_none() {
                cache.load(&empty_file, number, &HashSet::default()).unwrap();
            }
        }
        cache
    }

    #[test]
    fn pages_that_are_read_once_take_little_memory() {
        let cache = after_reading(0..1000);
        assert!(cache.pages.len() + cache.spare.len() <= LEAST_CLEAN + 1);
    }

    #[test]
    fn pages_that_are_read_again_and_again_come_to_stay() {
        let mut cache = after_reading((0..1000).cycle().take(4000));
        assert!((0..1000).all(|number| cache.get(number).is_some()));
    }
}
