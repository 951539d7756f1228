//! Lists the pointers of a file that may be wrong, and the values that each may have held.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::check::{MOST_POSITIONS, PointerValue, may_lose};
use crate::check::cause::context::CauseContext;
use crate::check::cause::suspects::Suspect;
use crate::check::evidence::Neighbours;
use crate::error::Result;
use crate::format::{Address, Block, Link, Pointers, Site};

/// Every pair of a suspect and a lost chain is tried if there are at most this many. Otherwise each
/// suspect tries only the chains nearest to it.
const ALL_PAIRS: usize = 4096;
const NEAREST: usize = 2;

pub(super) struct Proposer<'a> {
    context: &'a CauseContext<'a>,
    /// The first blocks of the lost chains of each length, in order.
    heads: BTreeMap<u32, Vec<Block>>,
    /// The lost blocks that may be blocks of pointers.
    pointer_blocks: Vec<Block>,
    /// The lost chains that lead back into each node: the position there, and their first block.
    rejoining: HashMap<Address, Vec<(u32, Block)>>,
    most_heads: usize,
}

impl<'a> Proposer<'a> {
    pub fn new(context: &'a CauseContext<'a>, suspects: usize) -> Result<Self> {
        let CauseContext { survey, volume, .. } = *context;
        let mut heads = BTreeMap::<u32, Vec<Block>>::new();
        let mut pointer_blocks = Vec::new();
        let mut rejoining = HashMap::<Address, Vec<_>>::default();
        for chain in &context.lost_chains {
            let is_pointed_to = |head: &Block| survey.stranded.contains(head.0);
            let Some(head) = chain.blocks.first().filter(|head| !is_pointed_to(head)) else {
                continue;
            };
            heads.entry(chain.blocks.len()).or_default().push(head);
            if let Some(pointers) = volume.codec.pointers()
                && (context.lost_chains.len() <= MOST_POSITIONS
                    || matches!(pointers.links_in(&volume.store, head)?[..], [Link::To(_), ..]))
            {
                pointer_blocks.push(head);
            }
            for (node, position) in chain.exit.into_iter().flat_map(|exit| survey.owners(exit)) {
                let known = rejoining.entry(survey[node].record.address).or_default();
                if known.len() < MOST_POSITIONS {
                    known.extend(position.map(|position| (position, head)));
                }
            }
        }
        heads.values_mut().for_each(|heads| heads.sort_unstable());
        let are_few = suspects * context.lost_chains.len() <= ALL_PAIRS;
        let most_heads = if are_few { ALL_PAIRS } else { (ALL_PAIRS / suspects).max(NEAREST) };
        Ok(Self { context, heads, pointer_blocks, rejoining, most_heads })
    }

    /// When there are very many suspects, files without a finding of their own are skipped.
    pub fn has_time_for(&self, suspect: &Suspect) -> bool {
        self.most_heads > NEAREST
            || !suspect.explains.is_empty()
            || suspect.record.is_dir()
            || self.rejoining.contains_key(&suspect.record.address)
    }

    pub fn values(&self, suspect: &Suspect, neighbours: &Neighbours) -> Result<Vec<PointerValue>> {
        let volume = self.context.volume;
        let Suspect { record, block_map, .. } = suspect;
        let site_at =
            |position| volume.codec.pointer_site(&volume.store, record, block_map, position);
        let places = match volume.codec.pointers() {
            Some(_) => self.places_for_blocks(suspect),
            None => self.places_for_tails(suspect)?,
        };
        let mut values = Vec::new();
        for (position, heads) in places {
            let Some(site) = site_at(position)? else { continue };
            let anchor = neighbours.block_before(&block_map.data, position);
            values.extend(self.nearest(heads, anchor, site, Some(position)));
        }
        if let Some(pointers) = volume.codec.pointers() {
            for site in self.doubted_extra_sites(pointers, suspect)? {
                values.extend(self.nearest(
                    &self.pointer_blocks,
                    block_map.data.last(),
                    site,
                    None,
                ));
            }
        }
        for (position, block) in self.exact_values(suspect) {
            let Some(site) = site_at(position)? else { continue };
            values.push(PointerValue {
                site,
                position: Some(position),
                block,
                is_one_of_many: false,
            });
        }
        Ok(values)
    }

    /// All of `heads` if there are few, and otherwise those nearest to `anchor`.
    fn nearest(
        &self,
        heads: &[Block],
        anchor: Option<Block>,
        site: Site,
        position: Option<u32>,
    ) -> impl Iterator<Item = PointerValue> {
        let middle = heads.partition_point(|head| Some(*head) <= anchor);
        let end = (middle.saturating_sub(self.most_heads / 2) + self.most_heads).min(heads.len());
        let is_one_of_many = heads.len() > self.most_heads;
        let near = heads[end.saturating_sub(self.most_heads)..end].iter();
        near.map(move |head| PointerValue { site, position, block: Some(*head), is_one_of_many })
    }

    /// A lost chain may be the end of a file from the position that gives the file its length, or
    /// one spare block more.
    fn places_for_tails(&self, suspect: &Suspect) -> Result<Vec<(u32, &[Block])>> {
        let data = &suspect.block_map.data;
        let needed = self.context.volume.codec.blocks_for(&suspect.record);
        let longest = needed + u32::from(self.context.volume.has_spares());
        let mut places = Vec::new();
        for (len, heads) in self.heads.range(needed.saturating_sub(data.len())..=longest) {
            for position in (needed..=longest).filter_map(|whole| whole.checked_sub(*len)) {
                let replaced = data.get(position).map(Block::run).into_iter().collect();
                if may_lose(self.context, suspect, &replaced)? {
                    places.push((position, &heads[..]));
                }
            }
        }
        Ok(places)
    }

    /// A lost block may belong at a file's start, at its fault, or where it has a block that is
    /// shared or marked free.
    fn places_for_blocks(&self, suspect: &Suspect) -> Vec<(u32, &[Block])> {
        let CauseContext { survey, volume, .. } = *self.context;
        let Suspect { record, block_map, .. } = suspect;
        let has_marks = volume.rules().knows_free_space && volume.has_marks();
        let is_odd = |Block(block): Block| {
            survey.shared.contains(block)
                || has_marks && !survey.marks.used.contains(block)
                || record.is_dir()
        };
        let odd = (0..).zip(block_map.data.blocks()).filter(|(_, block)| is_odd(*block));
        let mut positions: BTreeSet<u32> = odd.map(|(at, _)| at).take(MOST_POSITIONS).collect();
        positions.insert(0);
        if block_map.fault.is_some() {
            positions.insert(block_map.data.len());
        }
        let heads = self.heads.get(&1).map_or(&[][..], Vec::as_slice);
        positions.into_iter().map(|position| (position, heads)).collect()
    }

    /// The values that need no search: a lost chain that leads back into the file, what the format
    /// implies, and the end mark.
    fn exact_values(&self, suspect: &Suspect) -> Vec<(u32, Option<Block>)> {
        let volume = self.context.volume;
        let rejoining = self.rejoining.get(&suspect.record.address).into_iter().flatten();
        let implied = suspect.block_map.fault.iter().flat_map(|fault| &fault.implied);
        let mut values: Vec<_> =
            rejoining.chain(implied).map(|(at, block)| (*at, Some(*block))).collect();
        if volume.is_chained() || volume.codec.link_field().is_some() {
            let needed = volume.codec.blocks_for(&suspect.record);
            let ends = needed..=suspect.block_map.data.len().min(needed.saturating_add(1));
            values.extend(ends.map(|position| (position, None)));
        }
        values
    }

    /// The pointers to pointer blocks. Of many, only those that are shared or out of range, or that
    /// hold the fault.
    fn doubted_extra_sites(&self, pointers: &dyn Pointers, suspect: &Suspect) -> Result<Vec<Site>> {
        let CauseContext { survey, volume, .. } = *self.context;
        let sites = pointers.extra_sites(&volume.store, &suspect.record)?;
        if sites.len() <= MOST_POSITIONS {
            return Ok(sites);
        }
        let fault = suspect.block_map.fault.as_ref().map(|fault| fault.flaw.offset);
        let faulty_block = fault.and_then(|at| volume.geometry().block_at(at));
        let mut doubted = Vec::new();
        for site in sites {
            let block = volume.geometry().block(site.read(&volume.store)?);
            let is_own = block.is_some_and(|block| !survey.shared.contains(block.0));
            if !is_own || block == faulty_block || fault == Some(site.offset()) {
                doubted.push(site);
            }
        }
        doubted.truncate(MOST_POSITIONS);
        Ok(doubted)
    }
}
