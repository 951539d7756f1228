//! An index from a block to the files that use it. It keeps every run of blocks, sorted by its
//! start.

use crate::format::{Block, BlockMap, Run};

/// At most this many owners of one block are named.
const MOST_NAMED: usize = 8;

struct OwnedRun<Node> {
    run: Run,
    node: Node,
    /// Where the run's first block comes in the node's content. None for a block that holds no
    /// content.
    position: Option<u32>,
    /// The highest end of this run and of all that start before it.
    reach: u32,
}

/// Every run of every node, by its start.
pub(super) struct Owners<Node>(Vec<OwnedRun<Node>>);

impl<Node: Copy + Ord> Owners<Node> {
    pub fn new<'a>(nodes: impl Iterator<Item = (Node, &'a BlockMap)>) -> Self {
        let mut runs = Vec::new();
        for (node, block_map) in nodes {
            let mut position = 0;
            for run in block_map.owned() {
                let own = (position < block_map.data.len()).then_some(position);
                position += run.end - run.start;
                runs.push(OwnedRun { run, node, position: own, reach: 0 });
            }
        }
        runs.sort_unstable_by_key(|owned| owned.run.start);
        let mut reach = 0;
        for owned in &mut runs {
            reach = reach.max(owned.run.end);
            owned.reach = reach;
        }
        Self(runs)
    }

    pub fn of(&self, Block(block): Block) -> Vec<(Node, Option<u32>)> {
        let runs = &self.0;
        let before = &runs[..runs.partition_point(|owned| owned.run.start <= block)];
        let covering = before
            .iter()
            .rev()
            .take_while(|owned| owned.reach > block)
            .filter(|owned| owned.run.end > block);
        let mut owners: Vec<_> = covering
            .take(MOST_NAMED)
            .map(|owned| {
                (owned.node, owned.position.map(|first| first + (block - owned.run.start)))
            })
            .collect();
        owners.sort_unstable_by_key(|(node, position)| (*node, position.unwrap_or(u32::MAX)));
        owners.dedup_by_key(|(node, _)| *node);
        owners
    }
}
