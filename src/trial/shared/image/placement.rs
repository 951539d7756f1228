//! Where in an image an operation falls: which slot, which blocks, and how much room it takes.

use crate::check::WalkEntry;
use crate::device::Extent;
use crate::format::{Address, Block, Call, FileType, Record};
use crate::inspect::Inspector;
use crate::trial::shared::case::operation::{OpenMode, Operation};
use crate::trial::shared::case::path::{ancestors, leaf, parent};
use crate::trial::shared::model::Model;
use crate::trial::shared::model::condition::Condition::*;
use crate::trial::shared::model::condition::{BlockSet, Conditions, FIRST_SLOTS};
use crate::volume::Volume;

/// Where the last block ends, in a format whose image file grows on demand.
pub fn end_of_blocks(empty: &Volume) -> Option<u64> {
    let geometry = empty.geometry();
    geometry.grows.then(|| geometry.span(&geometry.blocks).end())
}

/// What an operation would take from the free space.
#[derive(Clone, Copy, Debug, Default)]
pub struct Need {
    pub blocks: u64,
    pub inodes: u64,
}

pub struct Placer<'a> {
    pub model: &'a Model,
    /// The image as it was last found right. It may be behind the model.
    pub image: &'a Inspector,
}

impl Placer<'_> {
    fn blocks_for(&self, kind: FileType, size: u64) -> u64 {
        let volume = &self.image.volume;
        let slots = volume.conventions().dot_slots();
        let record = Record { size, slots, ..Record::new(Address::NOWHERE, kind) };
        volume.codec.blocks_for(&record).into()
    }

    /// None for an operation that nobody would need room for.
    pub fn need(&self, operation: &Operation) -> Option<Need> {
        let inodes = self.image.volume.has_inodes().into();
        let node = |kind, size| Some(Need { blocks: self.blocks_for(kind, size), inodes });
        match operation {
            Operation::Mkdir(_) => node(FileType::Directory, 0),
            Operation::Create(_) | Operation::Open { mode: OpenMode::New, .. } => {
                node(FileType::File, 0)
            }
            Operation::Symlink { target, .. } => node(FileType::Symlink, target.len() as u64),
            Operation::Link { .. } | Operation::Rename { .. } => Some(Need::default()),
            _ => {
                let old = self.model.size(operation.path());
                let new = operation.new_size(old).filter(|new| *new > old)?;
                let [old, new] = [old, new].map(|size| self.blocks_for(FileType::File, size));
                Some(Need { blocks: new.saturating_sub(old), inodes: 0 })
            }
        }
    }

    pub fn conditions(&self, operation: &Operation) -> Conditions {
        let mut all = Conditions::default();
        if matches!(operation, Operation::Race(_) | Operation::Remount | Operation::Command { .. })
            || operation.is_loop()
        {
            return all;
        }
        let volume = &self.image.volume;
        all.set(ShortImage, end_of_blocks(volume).is_some_and(|end| volume.store.len() < end));
        self.note_slot(operation, &mut all);
        if let Some(need) = self.need(operation).filter(|need| need.blocks > 0) {
            self.note_free_space(need.blocks, &mut all);
        }
        let path = operation.path();
        let uses_content = self.model.kind(path) == Some(FileType::File)
            && !matches!(operation.call(), Call::Stat | Call::Chmod | Call::Access);
        if let Ok(node) = self.image.node(path.as_bytes())
            && uses_content
        {
            all.set(Scattered, self.image.survey[node].block_map.data.runs().count() > 1);
        }
        all
    }

    /// Where the directories start that the operation has to search.
    pub fn directory_blocks(&self, operation: &Operation) -> BlockSet {
        let own = usize::from(operation.call() != Call::Readdir);
        let first_block = |path: &str| {
            let node = self.image.node(path.as_bytes()).ok()?;
            self.image.survey[node].block_map.data.runs().flatten().next()
        };
        let blocks = ancestors(operation.path()).skip(own).filter_map(first_block);
        blocks.filter_map(|block| BlockSet::checked_shl(1, block)).fold(0, |all, one| all | one)
    }

    /// The slot of the entry, of the new entry, or of the last one that the call has to see.
    fn note_slot(&self, operation: &Operation, all: &mut Conditions) {
        let path = operation.path();
        let is_inside = operation.call() == Call::Readdir
            || matches!(operation, Operation::Rmdir(_))
                && self.model.names_in(path).next().is_some();
        let directory = if is_inside { path } else { parent(path) };
        let Ok(node) = self.image.node(directory.as_bytes()) else { return };
        let dots = self.image.volume.conventions().dot_slots();
        let entries: Vec<WalkEntry> =
            self.image.survey.entries(node).filter(|entry| entry.node.is_some()).collect();
        let numbers = || entries.iter().map(|entry| entry.slot.number.saturating_sub(dots));
        let mut named = entries.iter().zip(numbers());
        let slot = match named.find(|(entry, _)| *entry.slot.name == *leaf(path).as_bytes()) {
            _ if is_inside => numbers().max().unwrap_or(0),
            Some((_, number)) => number,
            None => (0..).find(|number| numbers().all(|used| used != *number)).unwrap_or(0),
        };
        all.set(LateSlot, slot >= FIRST_SLOTS);
        all.set(LastSlot, slot + 1 == self.image.volume.limits().entries(directory == "/"));
        all.set(BehindFreeSlot, (numbers().filter(|number| *number < slot).count() as u32) < slot);
    }

    fn note_free_space(&self, blocks: u64, all: &mut Conditions) {
        let (geometry, store) = (self.image.volume.geometry(), &self.image.volume.store);
        let free = &self.image.survey.marks.free;
        let first: Vec<u32> = free.runs().flatten().take(blocks.min(64) as usize).collect();
        let extent = |block: &u32| Extent {
            offset: geometry.offset(Block(*block)),
            len: geometry.block_size.into(),
        };
        let is_stored = |block: &u32| extent(block).end() <= store.len();
        let holds_bytes = |block: &u32| {
            is_stored(block) && store.is_blank(extent(block)).is_ok_and(|is_blank| !is_blank)
        };
        all.set(NewBlocks, true);
        all.set(ManyNewBlocks, blocks > 1);
        all.set(LastBlocks, u64::from(free.count()) == blocks);
        all.set(Fragmented, first.windows(2).any(|pair| pair[1] != pair[0] + 1));
        all.set(FreedBlocks, first.iter().any(holds_bytes));
    }
}
