//! A quick walk of the tree, without findings. Detection makes one for each possible reading of an
//! image, and compares them.

use super::codec::Codec;
use super::record::{BlockMap, Record};
use super::runs::RunSet;
use crate::device::Store;
use crate::error::Result;

/// A sound tree has each block once, so only a wrong reading or heavy damage is cut off.
const MOST_TIMES_OVER: usize = 3;

/// For formats whose records live in their slots.
#[derive(Default)]
pub(super) struct QuickWalk {
    /// In the same order under any reading that has the same directories. The root is first.
    pub nodes: Vec<(Record, BlockMap)>,
    pub owned: RunSet,
    pub shared: RunSet,
}

impl QuickWalk {
    pub fn new(store: &Store, codec: &dyn Codec) -> Result<Self> {
        let mut sketch = Self::default();
        let mut entered = RunSet::default();
        let mut budget = MOST_TIMES_OVER * codec.geometry().blocks.len();
        let mut pending = std::collections::VecDeque::from([codec.geometry().root]);
        while budget > 0
            && let Some(address) = pending.pop_front()
        {
            let Some(record) = codec.record(store, address, &mut Vec::new())? else { continue };
            let block_map = codec.block_map(store, &record)?;
            budget = budget.saturating_sub(block_map.data.len() as usize);
            let first = block_map.data.first();
            if record.is_dir() && first.is_none_or(|first| !entered.contains(first.0)) {
                first.into_iter().for_each(|first| entered.insert(first.0..first.0 + 1));
                codec.read_slots(
                    store,
                    &record,
                    &block_map.data,
                    0..record.slots,
                    |_, _, entry| {
                        let named = entry.filter(|entry| !entry.name.is_empty());
                        pending.extend(named.map(|entry| entry.target));
                    },
                )?;
            }
            sketch.add(record, block_map);
        }
        Ok(sketch)
    }

    fn add(&mut self, record: Record, block_map: BlockMap) {
        for run in block_map.owned() {
            self.owned.within(run.clone()).for_each(|overlap| self.shared.insert(overlap));
            self.owned.insert(run);
        }
        self.nodes.push((record, block_map));
    }

    pub fn files(&self) -> impl Iterator<Item = &(Record, BlockMap)> + Clone {
        self.nodes.iter().filter(|(record, _)| !record.is_dir())
    }

    pub fn is_shared(&self, block_map: &BlockMap) -> bool {
        block_map.owned().any(|run| self.shared.within(run).next().is_some())
    }
}
