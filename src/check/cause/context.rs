//! `CauseContext`: the damaged image and its survey, with the indexes and helpers that all
//! candidates need.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::candidate::{Edit, FindingKey};
use crate::check::evidence::{self, Neighbours};
use crate::check::locator::Locator;
use crate::check::lost::chains_in;
use crate::check::overwritten::{self, Overwritten};
use crate::check::survey::{NodeIx, Problem, SlotIx, Subject, Survey};
use crate::device::Store;
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Address, Block, Link, RunSet, Runs};
use crate::volume::Volume;

/// More lost blocks than this are not the work of one wrong field.
const MOST_LOST: u32 = 1 << 20;

/// In a format with no record of free space, at most this many unowned blocks are searched for
/// data.
const MOST_SEARCHED: usize = 1 << 14;

/// Blocks that belong together, and that no file has.
pub(super) struct LostChain {
    pub blocks: Runs,
    pub is_blank: bool,
    /// The block of some file that it leads back into.
    pub exit: Option<Block>,
}

pub(super) struct CauseContext<'a> {
    pub volume: &'a Volume,
    pub survey: &'a Survey,
    pub locator: Locator<'a>,
    pub overwritten: Vec<Overwritten>,
    /// The blocks that a wrong pointer may have left behind.
    pub lost: RunSet,
    /// The same blocks, grouped into chains. In a format without chains, each block is on its own.
    pub lost_chains: Vec<LostChain>,
    are_blocks_in_order: bool,
    /// From the start of each run of a chain to that chain.
    chain_at: BTreeMap<u32, usize>,
    problems_of: HashMap<NodeIx, Vec<&'a Problem>>,
}

fn lost_blocks(volume: &Volume, survey: &Survey) -> Result<RunSet> {
    if volume.has_marks() {
        return Ok(survey.marks.used.without(&survey.owned));
    }
    let geometry = volume.geometry();

    let unowned = if volume.rules().knows_free_space {
        survey.marks.free.clone()
    } else {
        RunSet::from(geometry.blocks.clone()).without(&survey.owned)
    };
    let mut lost = RunSet::default();
    let present: Vec<_> = unowned.within(geometry.blocks_in(volume.store.len())).collect();
    for block in present.into_iter().flatten().rev().take(MOST_SEARCHED) {
        if !volume.store.is_blank(geometry.span(&(block..block + 1)))? {
            lost.insert(block..block + 1);
        }
    }
    Ok(lost)
}

impl<'a> CauseContext<'a> {
    pub fn new(volume: &'a Volume, survey: &'a Survey) -> Result<Self> {
        let lost = lost_blocks(volume, survey)?;
        let groups = if lost.count() > MOST_LOST {
            Vec::new()
        } else if volume.is_chained() {
            chains_in(volume, &lost)?
        } else {
            lost.blocks().take(MOST_SEARCHED).map(|block| Runs::from_iter([block])).collect()
        };
        let mut lost_chains = Vec::new();
        let mut chain_at = BTreeMap::new();
        for blocks in groups {
            chain_at.extend(blocks.runs().map(|run| (run.start, lost_chains.len())));
            let is_blank = evidence::are_blank(volume, blocks.slice(0..blocks.len().min(4)))?;
            let last_link =
                blocks.last().map(|last| volume.codec.next(&volume.store, last)).transpose()?;
            lost_chains.push(LostChain { blocks, is_blank, exit: last_link.and_then(Link::block) });
        }
        let mut problems_of = HashMap::<_, Vec<_>>::default();
        for problem in &survey.problems {
            if let Subject::Node(node) = problem.subject {
                problems_of.entry(node).or_default().push(problem);
            }
        }
        Ok(Self {
            volume,
            survey,
            locator: Locator::new(volume, survey)?,
            overwritten: overwritten::find(volume, survey)?,
            lost,
            are_blocks_in_order: evidence::are_blocks_in_order(survey),
            lost_chains,
            chain_at,
            problems_of,
        })
    }

    pub fn neighbours(&self, address: Address, via: Option<SlotIx>) -> Neighbours<'a> {
        Neighbours::new(self.volume, self.survey, (address, via), self.are_blocks_in_order)
    }

    /// Whether an edit lies in a block with two owners, where it might change a file's data. Such a
    /// block counts as directory entries only if a directory has the best claim to it.
    pub fn is_in_disputed_block(&self, edit: &Edit) -> bool {
        let Self { survey, volume, .. } = *self;

        let holds_it = |(node, _): &(NodeIx, _)| {
            survey[*node].record.is_dir() && !survey.weaker_claims.contains_key(node)
        };
        volume.geometry().block_at(edit.offset).is_some_and(|block| {
            survey.shared.contains(block.0) && !survey.owners(block).iter().any(holds_it)
        })
    }

    /// The lost chains that these blocks touch, in order.
    pub fn lost_chains_in(&self, blocks: &RunSet) -> Vec<usize> {
        let mut touched = Vec::new();
        for run in self.lost.among(blocks.runs()) {
            let first = self.chain_at.range(..=run.start).next_back();
            touched
                .extend(first.into_iter().chain(self.chain_at.range(run)).map(|(_, chain)| *chain));
        }
        touched.sort_unstable();
        touched.dedup();
        touched
    }

    /// The lost blocks that a chain goes on through, after the size has ended it.
    pub fn blocks_past_size(&self, node: NodeIx) -> Result<Runs> {
        let mut blocks = Runs::default();
        let mut left = MOST_LOST;
        let mut next = self.survey[node].block_map.next();
        let mut seen = RunSet::default();
        while let Some(block) =
            next.filter(|block| left > 0 && self.lost.contains(block.0) && !seen.contains(block.0))
        {
            blocks.push(block);
            seen.insert(block.run());
            left -= 1;
            next = self.volume.codec.next(&self.volume.store, block)?.block();
        }
        Ok(blocks)
    }

    pub fn key_of(&self, problem: &Problem) -> Vec<FindingKey> {
        Vec::from_iter(FindingKey::of(self.survey, problem))
    }

    /// The findings of a node whose codes pass `is_wanted`.
    pub fn findings_of(&self, node: NodeIx, is_wanted: impl Fn(Code) -> bool) -> Vec<FindingKey> {
        let problems = self.problems_of.get(&node).into_iter().flatten();
        problems
            .filter(|problem| is_wanted(problem.flaw.code))
            .filter_map(|problem| FindingKey::of(self.survey, problem))
            .collect()
    }

    /// The writes that some work would make.
    pub fn writes_of(&self, work: impl FnOnce(&mut Store) -> Result<()>) -> Result<Vec<Edit>> {
        let mut store = Store::new(self.volume.store.device().clone())?;
        // A codec may refuse what a damaged record asks of it.
        let staged = work(&mut store).is_ok().then(|| store.staged());
        Ok(staged
            .into_iter()
            .flatten()
            .map(|(offset, bytes)| Edit { offset, bytes: bytes.to_vec() })
            .collect())
    }

    /// What some bytes would be after these edits.
    pub fn bytes_after(&self, edits: &[Edit], bytes: std::ops::Range<u64>) -> Result<Vec<u8>> {
        let mut result =
            self.volume.store.bytes(bytes.start, (bytes.end - bytes.start) as usize)?;
        for edit in edits {
            let covered =
                bytes.start.max(edit.offset)..bytes.end.min(edit.offset + edit.bytes.len() as u64);
            for at in covered {
                result[(at - bytes.start) as usize] = edit.bytes[(at - edit.offset) as usize];
            }
        }
        Ok(result)
    }

    /// The part of these edits that changes the field at `offset`. None if they leave it as it is.
    pub fn only_field(&self, edits: &[Edit], offset: u64) -> Result<Option<Edit>> {
        let bytes = self.locator.locate(offset)?.bytes;
        if bytes.end - bytes.start > 256 {
            return Ok(None);
        }
        let after = self.bytes_after(edits, bytes.clone())?;
        Ok((after != self.bytes_after(&[], bytes.clone())?)
            .then_some(Edit { offset: bytes.start, bytes: after }))
    }

    /// Compares two encodings of a record. If they differ in one field, returns the edit that gives
    /// it the value in `changed`.
    pub fn difference(&self, plain: &[Edit], changed: &[Edit]) -> Result<Option<Edit>> {
        for edit in changed.iter().chain(plain) {
            let bytes = edit.offset..edit.offset + edit.bytes.len() as u64;
            let [old, new] =
                [self.bytes_after(plain, bytes.clone())?, self.bytes_after(changed, bytes)?];
            if let Some(first) = old.iter().zip(&new).position(|(old, new)| old != new) {
                return self.only_field(changed, edit.offset + first as u64);
            }
        }
        Ok(None)
    }
}
