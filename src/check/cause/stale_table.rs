//! Candidates for a stale block of the table of links: files lead into blocks that it calls unused.
//!
//! The files' data is still there. Allocators allocate the lowest free block, so the rest of a file
//! is most likely in the next blocks that no other file has.
//!
//! Each file takes the unowned blocks that fit it best, if any fit. The files that break off in one
//! block of the table make one candidate.

use std::collections::BTreeMap;

use super::blocks::table_block;
use super::candidate::{BlamedBlock, Candidate, Confidence};
use super::context::CauseContext;
use super::suspects::concerns_blocks;
use crate::check::evidence::{self, Ending};
use crate::check::survey::{NodeIx, SurveyedNode};
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Block, BlockMap, Holds, Run, RunSet, Runs};
use crate::text::count;

/// How many places are tried as the start of a tail: for one file, and for all together.
const MOST_STARTS: usize = 256;
const MOST_TRIES: usize = 1 << 14;

pub(super) fn candidates(context: &CauseContext) -> Result<Vec<Candidate>> {
    let CauseContext { volume, survey, .. } = *context;
    let codes = [Code::ChainIntoFree, Code::ChainShort, Code::DirectoryBlocks];
    let is_in_table = |(_, offset): &(NodeIx, u64)| {
        let (_, region) = context.locator.region_at(*offset);
        region.is_some_and(|region| matches!(region.holds, Holds::Links(_)))
    };
    let broken = survey
        .problems_with(&codes)
        .filter_map(|problem| Some((problem.node()?, problem.flaw.offset)));
    let broken: BTreeMap<NodeIx, u64> = broken.filter(is_in_table).collect();
    if broken.is_empty() {
        return Ok(Vec::new());
    }

    let mut search = TailSearch {
        context,
        unowned: RunSet::from(volume.geometry().blocks_in(volume.store.len()))
            .without(&survey.owned),
        tries: 0,
    };
    let mut by_block = BTreeMap::<u64, Vec<(NodeIx, Runs)>>::new();
    for (node, offset) in broken {
        if let Some(data) = search.best_blocks(node)? {
            data.runs().for_each(|run| search.unowned.remove(run));
            by_block.entry(table_block(context, offset).0.start).or_default().push((node, data));
        }
    }
    by_block
        .into_iter()
        .filter_map(|(offset, files)| candidate(context, offset, &files).transpose())
        .collect()
}

fn candidate(
    context: &CauseContext,
    offset: u64,
    files: &[(NodeIx, Runs)],
) -> Result<Option<Candidate>> {
    let CauseContext { volume, survey, .. } = *context;
    let owned: RunSet = files.iter().flat_map(|(_, data)| data.runs()).collect();
    let unmarked: usize = survey.marks.free.among(owned.runs()).map(|run| run.len()).sum();
    let changed = unmarked
        + files
            .iter()
            .filter(|(node, _)| !survey[*node].block_map.has_fault(Code::ChainIntoFree))
            .count();
    // A single wrong entry is left to the search for wrong fields.
    if unmarked == 0 || changed < 2 {
        return Ok(None);
    }
    let edits = context.writes_of(|store| {
        files.iter().try_for_each(|(node, data)| {
            let block_map = BlockMap { data: data.clone(), ..BlockMap::default() };
            volume.codec.link(store, &survey[*node].record, &block_map, 0)
        })
    })?;
    let mut evidence = 0;
    for (node, data) in files.iter().take(MOST_STARTS) {
        evidence += fit_of(context, *node, data)?;
    }
    let whose = match files {
        [(node, _)] => survey.label(*node),
        _ => count(files.len() as u64, "file"),
    };
    let (bytes, name) = table_block(context, offset);
    let state = format!(
        "marks {} of {whose} as unused, as if a write to it had been lost",
        count(unmarked as u64, "block")
    );
    let explains = files.iter().flat_map(|(node, _)| context.findings_of(*node, concerns_blocks));
    Ok(Some(Candidate {
        block: Some(BlamedBlock { bytes, name, state, found: "an older state", expected: "links" }),
        evidence,
        confidence: Confidence::Likely,
        recovers: context.lost.among(owned.runs()).collect(),
        ..Candidate::new(
            edits,
            "link the blocks that hold the rest of the data",
            explains.collect(),
        )
    }))
}

/// A last block that is marked unused is kept only if its content fits the file.
fn fit_of(context: &CauseContext, node: NodeIx, data: &Runs) -> Result<i32> {
    let SurveyedNode { record, block_map, via, .. } = &context.survey[node];
    let start =
        block_map.data.len().saturating_sub(block_map.has_fault(Code::ChainIntoFree).into());
    let neighbours = context.neighbours(record.address, *via);
    let of_tail = neighbours.fit(record, data, block_map.data.len()..u32::MAX)?;
    Ok(if start == 0 {
        of_tail
    } else {
        of_tail.min(neighbours.fit(record, data, start..u32::MAX)?)
    })
}

struct TailSearch<'a> {
    context: &'a CauseContext<'a>,
    /// The blocks in the image file that no file has yet, whether marked used or not.
    unowned: RunSet,
    tries: usize,
}

impl TailSearch<'_> {
    /// A node's blocks, followed by as many blocks from `pool` as it lacks.
    fn extended(&self, node: NodeIx, pool: impl Iterator<Item = Run>) -> Option<Runs> {
        let SurveyedNode { record, block_map, .. } = &self.context.survey[node];
        let needed = self.context.volume.codec.blocks_for(record);
        let mut data = block_map.data.clone();
        for run in pool {
            let missing = needed.saturating_sub(data.len());
            if missing == 0 {
                break;
            }
            data.push_run(run.start..run.end.min(run.start.saturating_add(missing)));
        }
        (data.len() == needed).then_some(data)
    }

    fn after(&self, node: NodeIx) -> Run {
        self.context.survey[node].block_map.data.last().map_or(0, |last| last.0 + 1)..u32::MAX
    }

    fn best_blocks(&mut self, node: NodeIx) -> Result<Option<Runs>> {
        let CauseContext { volume, survey, .. } = *self.context;
        let SurveyedNode { record, block_map, .. } = &survey[node];
        if record.is_dir() {
            return Ok(None);
        }
        let mut options =
            Vec::from_iter(self.extended(node, self.unowned.within(self.after(node))));
        // What was appended later may be anywhere.
        let free = |start: u32| {
            self.unowned.within(start..u32::MAX).flat_map(|run| survey.marks.free.within(run))
        };
        for start in free(0).flatten().take(MOST_STARTS.min(MOST_TRIES.saturating_sub(self.tries)))
        {
            options.extend(self.extended(node, free(start)));
        }
        self.tries += options.len();
        let mut best: Option<(i32, Runs)> = None;
        for (index, data) in options.into_iter().enumerate() {
            let ending = evidence::ending(volume, record, &data)?;
            let tail = data.get(block_map.data.len()).or(data.last());
            // A chain with an end mark may just have too large a size, and a tail that starts
            // elsewhere could be any block. In both cases the data has to end exactly at the size.
            let is_credible = if index == 0 && block_map.has_fault(Code::ChainIntoFree) {
                ending == Ending::Exact || !evidence::are_blank(volume, tail.map(Block::run))?
            } else {
                ending == Ending::Exact
            };
            let fit = if is_credible { fit_of(self.context, node, &data)? } else { continue };
            if best.as_ref().is_none_or(|(most, _)| fit > *most) {
                best = Some((fit, data));
            }
        }
        Ok(best.map(|(_, data)| data))
    }
}
