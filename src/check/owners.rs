//! From a block to the nodes that own it.

use super::survey::{NodeIx, Survey};
use crate::format::{Block, Run};

/// However many nodes share a block, only so many are named.
const MOST_NAMED: usize = 8;

struct Holding {
    run: Run,
    node: NodeIx,
    /// That of the run's first block in the node's content. None for an extra block.
    position: Option<u32>,
    /// The highest end of this run and of all that start before it.
    reach: u32,
}

/// Every run of every node, by its start.
pub(super) struct Owners(Vec<Holding>);

impl Owners {
    fn new(survey: &Survey) -> Self {
        let mut holdings = Vec::new();
        for node in survey.node_indices() {
            let block_map = &survey[node].block_map;
            let mut position = 0;
            for run in block_map.owned() {
                let own = (position < block_map.data.len()).then_some(position);
                position += run.end - run.start;
                holdings.push(Holding { run, node, position: own, reach: 0 });
            }
        }
        holdings.sort_unstable_by_key(|holding| holding.run.start);
        let mut reach = 0;
        for holding in &mut holdings {
            reach = reach.max(holding.run.end);
            holding.reach = reach;
        }
        Self(holdings)
    }
}

impl Survey {
    /// The nodes that own a block, each with the block's position in its content if it has one.
    pub fn owners(&self, Block(block): Block) -> Vec<(NodeIx, Option<u32>)> {
        let Owners(holdings) = self.owner_index.get_or_init(|| Owners::new(self));
        let before = &holdings[..holdings.partition_point(|holding| holding.run.start <= block)];
        let covering = before
            .iter()
            .rev()
            .take_while(|holding| holding.reach > block)
            .filter(|holding| holding.run.end > block);
        let mut owners: Vec<_> = covering
            .take(MOST_NAMED)
            .map(|holding| {
                (holding.node, holding.position.map(|first| first + (block - holding.run.start)))
            })
            .collect();
        owners.sort_unstable_by_key(|(node, position)| (*node, position.unwrap_or(u32::MAX)));
        owners.dedup_by_key(|(node, _)| *node);
        owners
    }
}
