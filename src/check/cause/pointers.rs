//! Suggests new values for a block pointer that may be wrong.
//!
//! For each suspect file, it takes the pointers near the fault, and tries the end mark and each
//! lost chain that has the right length. A value becomes a candidate if the file is then sound,
//! takes only lost blocks, and leaves none of its own without an owner.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::candidate::{Candidate, Confidence, Edit};
use super::context::CauseContext;
use super::fit::{Neighbours, ends_at_size};
use super::ranking::MARGIN;
use super::sandbox::Sandbox;
use super::suspects::{Suspect, exit_of, suspects};
use crate::check::marks::holds_nothing;
use crate::check::sharing::{Ending, ending_of};
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Block, Leaks, RunSet, Site, describe_run};
use crate::text::count;

/// Every pair of a suspect and a lost chain is tried if there are at most this many. Otherwise each
/// suspect tries only the chains nearest to it.
const ALL_PAIRS: usize = 4096;
const NEAREST: usize = 2;

/// The most pointers of one node for which other values are tried.
const MOST_POSITIONS: usize = 8;

/// If an edit lowers the fit of a complete file by this much, it is only a guess.
pub(super) const WORSE_FIT: i32 = -25;

/// A pointer, the position in the file that it leads to, and a value that it might have held.
struct PointerValue {
    site: Site,
    position: Option<u32>,
    block: Option<Block>,
    /// Other lost chains would fit as well, and were not tried.
    is_one_of_many: bool,
}

struct PointerSearch<'a> {
    context: &'a CauseContext<'a>,
    /// The first blocks of the lost chains of each length, in order.
    heads: BTreeMap<u32, Vec<Block>>,
    /// The lost chains that lead back into each node: the position there, and their first block.
    rejoining: HashMap<crate::format::Address, Vec<(u32, Block)>>,
    most_heads: usize,
    /// How many more blocks may be followed.
    budget: u64,
}

pub(super) fn candidates(context: &CauseContext, sandbox: &mut Sandbox) -> Result<Vec<Candidate>> {
    let suspects = suspects(context)?;
    let most_heads = if suspects.len() * context.lost_chains.len() <= ALL_PAIRS {
        ALL_PAIRS
    } else {
        (ALL_PAIRS / suspects.len()).max(NEAREST)
    };
    let budget = (1 << 22) + 4 * u64::from(context.survey.owned.count() + context.lost.count());
    let mut search = PointerSearch {
        context,
        heads: BTreeMap::new(),
        rejoining: HashMap::default(),
        most_heads,
        budget,
    };
    for chain in &context.lost_chains {
        let is_pointed_to = |head: &Block| context.survey.stranded.contains(head.0);
        let Some(head) = chain.blocks.first().filter(|head| !is_pointed_to(head)) else { continue };
        search.heads.entry(chain.blocks.len()).or_default().push(head);
        for (node, position) in exit_of(context, chain.blocks.last())?
            .into_iter()
            .flat_map(|exit| context.survey.owners(exit))
        {
            let rejoining =
                search.rejoining.entry(context.survey[node].record.address).or_default();
            if let Some(position) = position
                && rejoining.len() < MOST_POSITIONS
            {
                rejoining.push((position, head));
            }
        }
    }
    search.heads.values_mut().for_each(|heads| heads.sort_unstable());
    let mut candidates = Vec::new();
    for suspect in &suspects {
        // When there are many suspects, those without a finding of their own are skipped to save
        // time.
        if most_heads == NEAREST
            && suspect.explains.is_empty()
            && !suspect.record.is_dir()
            && !search.rejoining.contains_key(&suspect.record.address)
        {
            continue;
        }
        let neighbours = Neighbours::new(context, suspect.record.address, suspect.via);
        for value in search.values(suspect, &neighbours)? {
            let cost = u64::from(
                context
                    .volume
                    .codec
                    .blocks_for(&suspect.record)
                    .min(suspect.block_map.data.len() + context.lost.count()),
            ) + 64;
            let Some(left) = search.budget.checked_sub(cost) else { return Ok(candidates) };
            search.budget = left;
            candidates.extend(search.try_value(sandbox, suspect, &neighbours, &value)?);
        }
    }
    Ok(candidates)
}

impl PointerSearch<'_> {
    fn site(&self, suspect: &Suspect, position: u32) -> Result<Option<Site>> {
        let volume = self.context.volume;
        volume.codec.pointer_site(&volume.store, &suspect.record, &suspect.block_map, position)
    }

    /// Tries these first blocks of lost chains: all of them if there are few, and otherwise those
    /// nearest to where the block belongs.
    fn offer(
        &self,
        heads: &[Block],
        site: Site,
        position: Option<u32>,
        anchor: Option<Block>,
        into: &mut Vec<PointerValue>,
    ) {
        let middle = heads.partition_point(|head| Some(*head) <= anchor);
        let end = (middle.saturating_sub(self.most_heads / 2) + self.most_heads).min(heads.len());
        let is_one_of_many = heads.len() > self.most_heads;
        let near = &heads[end.saturating_sub(self.most_heads)..end];
        into.extend(near.iter().map(|head| PointerValue {
            site,
            position,
            block: Some(*head),
            is_one_of_many,
        }));
    }

    fn values(&self, suspect: &Suspect, neighbours: &Neighbours) -> Result<Vec<PointerValue>> {
        let data = &suspect.block_map.data;
        let needed = self.context.volume.codec.blocks_for(&suspect.record);
        let anchor = |position: u32| {
            position.checked_sub(1).map_or(neighbours.block_before(), |before| data.get(before))
        };
        let mut values = Vec::new();
        let mut exact = Vec::new();
        if self.context.volume.is_chained() {
            // A lost chain may be the end of the file, if it has the missing length or one spare
            // block more.
            for (len, heads) in self.heads.range(needed.saturating_sub(data.len())..=needed + 1) {
                let has_spares = self.context.has_spares();
                let positions = [
                    needed.checked_sub(*len),
                    if has_spares { (needed + 1).checked_sub(*len) } else { None },
                ];
                for position in positions.into_iter().flatten() {
                    if !self.is_doubtful(suspect, position)? {
                        continue;
                    }
                    self.site(suspect, position)?.into_iter().for_each(|site| {
                        self.offer(heads, site, Some(position), anchor(position), &mut values)
                    });
                }
            }
            exact.extend(
                self.rejoining
                    .get(&suspect.record.address)
                    .into_iter()
                    .flatten()
                    .map(|(position, head)| (*position, Some(*head))),
            );
            // An SFS directory's blocks are consecutive. So either its link should lead to the next
            // block, or what is now its second block is really its first.
            let implied = if suspect.block_map.has_fault(Code::DirectoryBlocks) {
                1..data.len()
            } else {
                0..0
            };
            exact.extend(
                implied.flat_map(|position| {
                    [position, position - 1].map(|at| (at, data.get(position)))
                }),
            );
        } else {
            let heads = self.heads.get(&1).map_or(&[][..], Vec::as_slice);
            for position in self.doubted_positions(suspect) {
                self.site(suspect, position)?.into_iter().for_each(|site| {
                    self.offer(heads, site, Some(position), anchor(position), &mut values)
                });
            }
            for site in self.doubted_extra_sites(suspect)? {
                self.offer(&self.pointer_blocks(heads)?, site, None, data.last(), &mut values);
            }
        }
        if self.context.volume.is_chained() || self.context.volume.codec.link_field().is_some() {
            exact.extend(
                [needed, needed + 1]
                    .map(|position| (position, None))
                    .into_iter()
                    .filter(|(position, _)| *position <= data.len()),
            );
        }
        for (position, block) in exact {
            values.extend(self.site(suspect, position)?.map(|site| PointerValue {
                site,
                position: Some(position),
                block,
                is_one_of_many: false,
            }));
        }
        Ok(values)
    }

    /// Whether there is reason to think that the block at this position is not the node's own.
    fn is_doubtful(&self, suspect: &Suspect, position: u32) -> Result<bool> {
        let block = suspect.block_map.data.get(position);
        self.strands_nothing(
            suspect,
            &block.into_iter().map(|block| block.0..block.0 + 1).collect(),
        )
    }

    fn doubted_positions(&self, suspect: &Suspect) -> BTreeSet<u32> {
        let Suspect { record, block_map, .. } = suspect;
        let survey = self.context.survey;
        let has_marks = self.context.volume.rules().knows_free_space
            && self.context.volume.conventions().leaks != Leaks::Impossible;
        let is_odd = |Block(block): Block| {
            survey.shared.contains(block)
                || has_marks && !survey.marks.used.contains(block)
                || record.is_dir()
        };
        let mut positions: BTreeSet<u32> = (0..)
            .zip(block_map.data.blocks())
            .filter(|(_, block)| is_odd(*block))
            .map(|(position, _)| position)
            .take(MOST_POSITIONS)
            .collect();
        positions.insert(0);
        positions.extend(block_map.fault.is_some().then_some(block_map.data.len()));
        positions
    }

    /// The pointers to pointer blocks that are shared, free or out of range, or that hold the fault.
    fn doubted_extra_sites(&self, suspect: &Suspect) -> Result<Vec<Site>> {
        let volume = self.context.volume;
        let Some(pointers) = volume.codec.pointers() else { return Ok(Vec::new()) };
        let mut sites = pointers.extra_sites(&volume.store, &suspect.record)?;
        if sites.len() > MOST_POSITIONS {
            let fault = suspect.block_map.fault.as_ref().map(|fault| fault.flaw.offset);
            let mut doubted = Vec::new();
            for site in sites {
                let is_sound =
                    volume.geometry().block(site.read(&volume.store)?).is_some_and(|block| {
                        let span = volume.geometry().span(&(block.0..block.0 + 1));
                        !self.context.survey.shared.contains(block.0)
                            && !fault.is_some_and(|at| (span.offset..span.end()).contains(&at))
                    });
                doubted.extend((!is_sound || fault == Some(site.offset())).then_some(site));
            }
            sites = doubted;
        }
        sites.truncate(MOST_POSITIONS);
        Ok(sites)
    }

    /// The lost blocks that start with a small number, as a block of pointers does.
    fn pointer_blocks(&self, heads: &[Block]) -> Result<Vec<Block>> {
        let volume = self.context.volume;
        let mut found = Vec::new();
        for head in heads {
            let word = volume.store.array::<4>(volume.geometry().offset(*head))?;
            found.extend(
                (heads.len() <= MOST_POSITIONS || word[3] == 0 && word != [0; 4]).then_some(*head),
            );
        }
        Ok(found)
    }

    /// Tries one value of a pointer. It gives a candidate if the node would then be sound, would
    /// gain only lost blocks, and would leave no block without an owner.
    fn try_value(
        &self,
        sandbox: &mut Sandbox,
        suspect: &Suspect,
        neighbours: &Neighbours,
        value: &PointerValue,
    ) -> Result<Option<Candidate>> {
        let context = self.context;
        let CauseContext { survey, volume, .. } = *context;
        let edit = Edit::of(value.site, volume.codec.pointer_value(value.block));
        if volume.store.bytes(edit.offset, edit.bytes.len())? == edit.bytes {
            return Ok(None);
        }
        let Some((record, block_map)) =
            sandbox.node_after(std::slice::from_ref(&edit), suspect.record.address)?
        else {
            return Ok(None);
        };
        let old = &suspect.block_map;
        // An inode's pointers are independent, so the edit may be right even if another is still
        // wrong.
        let is_another_fault =
            !volume.is_chained() && old.fault.is_some() && block_map.data.len() > old.data.len();
        // Only a whole check can tell whether a blank block is a spare.
        let may_end_in_spare = if let Some(fault) = &block_map.fault
            && let Some(Block(next)) = fault.next
            && value.block.is_some()
            && context.has_spares()
        {
            holds_nothing(volume, &(next..next + 1))?
        } else {
            false
        };
        if block_map.fault.is_some() && !is_another_fault && !may_end_in_spare {
            return Ok(None);
        }
        let [had, has] = [old, &block_map].map(|block_map| block_map.owned().collect::<RunSet>());
        let taken = has.without(&had);
        let recovers: RunSet = taken.runs().flat_map(|run| context.lost.within(run)).collect();
        if taken.runs().any(|run| survey.owned.within(run).next().is_some()) && !is_another_fault
            || !self.strands_nothing(suspect, &had.without(&has))?
        {
            return Ok(None);
        }

        let mut explains = suspect.explains.clone();
        for run in had.without(&has).runs().take(MOST_POSITIONS) {
            let others = survey
                .owners(Block(run.start))
                .into_iter()
                .filter(|(node, _)| survey[*node].record.address != record.address);
            explains.extend(
                others.flat_map(|(node, _)| {
                    context.findings_of(node, |code| code == Code::CrossLink)
                }),
            );
        }
        // The blocks that the pointers after a bad one lead to are the node's own, and not a gain.
        let own = if !volume.is_chained() && volume.codec.link_field().is_none() {
            value.block
        } else {
            None
        };
        let effect = match (value.block, own.map(|block| block.to_string()).or(describe(&recovers)))
        {
            (None, _) => {
                format!("end {} after {}", suspect.label, count(block_map.data.len(), "block"))
            }
            (Some(_), Some(blocks)) => format!("give {} back its {blocks}", suspect.label),
            (Some(block), None) => format!("make {} go on to its {block}", suspect.label),
        };
        let mut candidate = Candidate { recovers, ..Candidate::new(vec![edit], effect, explains) };
        let needed = volume.codec.blocks_for(&record);
        if value.block.is_none() {
            let loses_spare = volume.codec.wants_spare(&record)
                && block_map.data.len() == needed
                && old.data.len() > needed;
            candidate.evidence = if loses_spare { WORSE_FIT } else { 0 };
            // If the chain goes on into lost blocks, it may be the size that is wrong.
            let next = old.fault.as_ref().and_then(|fault| fault.next);
            let goes_on = next.is_some_and(|next| context.lost.contains(next.0));
            let is_borne_out = ends_at_size(volume, &record, &block_map.data)?;
            candidate = candidate
                .at_most(Confidence::Possible, goes_on)
                .at_most(Confidence::Likely, !is_borne_out);
        } else {
            // A block that is marked free is kept only if its content fits the file.
            let keeps_free_block =
                old.has_fault(Code::ChainIntoFree) && value.position == Some(old.data.len());
            let start = value.position.unwrap_or(0).saturating_sub(keeps_free_block.into());
            let changed = start..if volume.is_chained() || value.position.is_none() {
                u32::MAX
            } else {
                start + 1
            };
            let has_new_end = changed.end >= needed;
            let fit = neighbours.fit(&record, &block_map.data, changed.clone())?;
            // If only the mark of the last block is missing, the chain still has all of its
            // content.
            let is_complete = old.fault.is_none()
                || old.has_fault(Code::ChainIntoFree) && old.data.len() == needed;
            let present = is_complete
                .then(|| neighbours.fit(&suspect.record, &old.data, changed))
                .transpose()?;
            // A broken file needs some edit in any case, so the penalty for a poor fit is capped.
            candidate.evidence = present.map_or(fit.max(WORSE_FIT / 2), |present| fit - present);
            if let Some(Block(spare)) = block_map.data.get(needed)
                && volume.is_chained()
                && !holds_nothing(volume, &(spare..spare + 1))?
            {
                candidate.evidence += WORSE_FIT;
            }
            let adjoins = value.block.is_some_and(|block| {
                neighbours.adjoins(&block_map.data, value.position.unwrap_or(0), block)
            });
            // If the block is merely marked free, the pointer may well be right and the mark wrong.
            let is_only_unmarked =
                is_complete && had.runs().all(|run| survey.shared.within(run).next().is_none());
            let unmarked: RunSet =
                had.runs().flat_map(|run| survey.marks.free.within(run)).collect();
            if is_only_unmarked
                && !record.is_dir()
                && (!unmarked.is_empty() || !volume.is_chained())
            {
                let is_blank =
                    unmarked.runs().next().map_or(Ok(false), |run| holds_nothing(volume, &run))?;
                let is_contradicted = has_new_end
                    && !is_blank
                    && ending_of(volume, &record, &old.data)? == Ending::Exact;
                // If the marks of the old and the new block are in one byte, that byte alone
                // explains as much as the pointer does. The new block then has to fit clearly better.
                let [old_mark, new_mark] =
                    [unmarked.runs().next().map(|run| Block(run.start)), value.block]
                        .map(|block| block.map(|block| volume.codec.mark_offset(block)));
                let least = if old_mark == new_mark && !is_blank { MARGIN } else { 0 };
                // A stale bitmap or table would explain this too, and fixing that changes no file.
                if unmarked.count() > 1 || candidate.evidence < least || is_contradicted {
                    return Ok(None);
                }
                candidate = candidate.at_most(Confidence::Likely, !is_blank);
            }
            let is_weak = present.is_some() && candidate.evidence < WORSE_FIT
                || value.is_one_of_many && !adjoins;
            let is_borne_out = !has_new_end || ends_at_size(volume, &record, &block_map.data)?;
            candidate = candidate
                .at_most(Confidence::Possible, is_weak)
                .at_most(Confidence::Likely, !is_borne_out);
        }
        Ok(Some(candidate))
    }

    /// Whether every block that the node would lose has another owner, or might be another file's
    /// spare.
    fn strands_nothing(&self, suspect: &Suspect, dropped: &RunSet) -> Result<bool> {
        let CauseContext { survey, volume, .. } = *self.context;
        let is_counted = survey.by_address.get(&suspect.record.address).is_some_and(|node| {
            survey[*node].record.address == suspect.record.address
                && !survey.aliases.contains_key(node)
        });
        // A block that a directory would lose may belong to one of the files in it.
        if !is_counted || suspect.record.is_dir() || volume.conventions().leaks == Leaks::Impossible
        {
            return Ok(true);
        }
        for run in
            dropped.without(&survey.shared).runs().flat_map(|run| survey.marks.used.within(run))
        {
            if run.len() > MOST_POSITIONS || !holds_nothing(volume, &run)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn describe(blocks: &RunSet) -> Option<String> {
    let mut runs = blocks.runs();
    let first = runs.next()?;
    Some(match runs.next() {
        None => describe_run(&first),
        Some(_) => format!("{} blocks", blocks.count()),
    })
}
