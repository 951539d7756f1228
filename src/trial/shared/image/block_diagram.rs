//! The blocks that matter to one bug, before and after its call.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::oracle::{BlockDiagram, Cell};
use crate::format::Block;
use crate::inspect::{Inspector, Use};

const ROW: u32 = 32;
const MOST_ROWS: usize = 6;

struct State<'a> {
    image: &'a Inspector,
    uses: Vec<(Range<u64>, Use)>,
}

impl<'a> State<'a> {
    fn new(image: &'a Inspector, path: &str) -> Option<Self> {
        let is_file =
            image.node(path.as_bytes()).is_ok_and(|node| !image.survey[node].record.is_dir());
        let map = if is_file { image.map_selecting(path) } else { image.map() };
        Some(Self { image, uses: map.ok()?.runs() })
    }

    fn use_of(&self, block: u32) -> Option<Use> {
        let offset = self.image.volume.geometry().offset(Block(block));
        self.uses
            .get(self.uses.partition_point(|(bytes, _)| bytes.end <= offset))
            .map(|(_, used)| *used)
    }

    fn bytes_of(&self, block: u32) -> Vec<u8> {
        let span = self.image.volume.geometry().span(&(block..block + 1));
        self.image.volume.store.bytes(span.offset, span.len as usize).unwrap_or_default()
    }

    fn owners(&self, rows: &BTreeSet<u32>) -> BTreeMap<u32, Vec<String>> {
        let survey = &self.image.survey;
        let mut owners: BTreeMap<u32, Vec<String>> = BTreeMap::new();
        for node in survey.node_indices() {
            for block in survey[node]
                .block_map
                .owned()
                .flatten()
                .filter(|block| rows.contains(&(block / ROW)))
            {
                owners.entry(block).or_default().push(survey.label(node));
            }
        }
        owners
    }
}

/// The rows with a block that the call on `path` changed come first, and then those with its own
/// blocks or with damage.
pub fn block_diagram(before: &Inspector, after: &Inspector, path: &str) -> Option<BlockDiagram> {
    let states = [State::new(before, path)?, State::new(after, path)?];
    let geometry = after.volume.geometry();
    let longest = before.volume.store.len().max(after.volume.store.len());
    let stored =
        longest.saturating_sub(geometry.origin) / u64::from(geometry.block_size) + u64::from(ROW);
    let blocks = geometry.blocks.start..u64::from(geometry.blocks.end).min(stored) as u32;
    let uses = |block| states.each_ref().map(|state| state.use_of(block));
    let is_in_use = |used: &Option<Use>| !matches!(used, None | Some(Use::Free));
    let has_changed = |block| {
        let [old, new] = uses(block);
        (is_in_use(&old) || is_in_use(&new)) && old != new
            || states[0].bytes_of(block) != states[1].bytes_of(block)
    };
    let is_notable = |block| {
        uses(block)
            .iter()
            .any(|used| matches!(used, Some(Use::Selected | Use::CrossLinked | Use::Leaked)))
    };
    let by_interest = blocks
        .clone()
        .filter(|block| has_changed(*block))
        .chain(blocks.clone().filter(|block| is_notable(*block)))
        .chain([blocks.start]);
    let (mut rows, mut omitted) = (BTreeSet::new(), BTreeSet::new());
    for row in by_interest.map(|block| block / ROW) {
        if rows.len() < MOST_ROWS || rows.contains(&row) { &mut rows } else { &mut omitted }
            .insert(row);
    }
    let [before, after] = states.each_ref().map(|state| {
        let owners = state.owners(&rows);
        let cell = |block| Cell {
            block,
            used: state.use_of(block),
            owners: owners
                .get(&block)
                .map_or(String::new(), |owners| owners[..owners.len().min(4)].join(", ")),
            has_changed: has_changed(block),
        };
        rows.iter()
            .map(|row| {
                ((row * ROW).max(blocks.start)..((row + 1) * ROW).min(geometry.blocks.end))
                    .map(cell)
                    .collect()
            })
            .collect()
    });
    Some(BlockDiagram { before, after, omitted_rows: omitted.len() })
}
