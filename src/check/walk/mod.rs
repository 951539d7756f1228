//! Reads all of an image's metadata into a `Survey`.
//!
//! 1. From the root, read each directory's slots and the record and blocks of what they name. It
//!    keeps its own stack, so that a deep tree cannot overflow the program's.
//! 2. Follow the slots that have no name. They come last, so that a named entry has the first claim
//!    to a node.
//! 3. Read the inodes that are in use and were not reached, each as the top of a tree of its own.

mod orphans;
mod plain_files;

use foldhash::{HashMap, HashSet};

use super::budget::Budget;
use super::opaque;
use super::survey::{NodeIx, Slot, SlotIx, SlotRole, Subject, Survey, SurveyedNode, UnknownTypes};
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::{
    Address, Block, BlockMap, FileType, MAX_DEPTH, RawEntry, Record, Run, RunSet, Slots,
};
use crate::text::is_component;
use crate::volume::Volume;

/// A node as it decodes, before anything is decided about it.
struct Decoded {
    record: Record,
    block_map: BlockMap,
    flaws: Vec<Flaw>,
}

struct Walker<'a> {
    volume: &'a Volume,
    survey: Survey,
    /// Blocks claimed since they were last merged into the survey.
    claims: Vec<Run>,
    /// Without inodes, a directory is known by its first block.
    directories: HashMap<Block, NodeIx>,
    /// The directories that the walk is inside of.
    open: HashSet<NodeIx>,
    nameless: Vec<SlotIx>,
    budget: Budget,
    /// Some directory was not entered, so what seems unreachable may not be.
    met_depth_limit: bool,
    forgets_plain_files: bool,
    /// The inodes of those files.
    forgotten: Vec<Address>,
}

pub(super) fn walk(volume: &Volume, unknown_types: UnknownTypes) -> Result<Survey> {
    let mut walker = Walker::new(volume, unknown_types)?;
    let live = live_inodes(volume)?;
    let expected = live.count().min(1 << 20) as usize;
    walker.survey.nodes.reserve(expected);
    walker.survey.slots.reserve(expected + expected / 8);
    walker.survey.by_address.reserve(expected);
    walker.walk_root()?;
    if live.count() as usize > walker.survey.nodes.len() && !walker.met_depth_limit {
        walker.walk_orphans(&live)?;
    }
    Ok(walker.finish())
}

/// A survey that may lack its plain files. It is abandoned at the first sign of a
/// finding.
pub(super) fn walk_for_verdict(volume: &Volume) -> Result<Survey> {
    let mut walker = Walker::new(volume, UnknownTypes::Damage)?;
    walker.forgets_plain_files = walker.may_forget();
    walker.walk_root()?;
    walker.survey.abandoned |=
        volume.has_inodes() && !walker.has_met_each_inode_once(live_inodes(volume)?.count());
    Ok(walker.finish())
}

fn live_inodes(volume: &Volume) -> Result<RunSet> {
    let mut live = RunSet::default();
    live.insert(volume.geometry().inodes.clone());
    for class in volume.codec.free_inodes(&volume.store)? {
        class.runs().for_each(|run| live.remove(run));
    }
    Ok(live)
}

/// For formats without inodes. A slot with one wrong field is a damaged entry; with two, it is
/// junk.
fn is_junk(slot: &Slot, Decoded { block_map, flaws, .. }: &Decoded) -> bool {
    if slot.malformed || !is_component(&slot.name) || slot.name.iter().any(u8::is_ascii_control) {
        return !flaws.is_empty() || block_map.fault.is_some();
    }
    // A wrong size makes the chain wrong too, so only a bad start counts as a second fault.
    let starts_badly = block_map.data.len() <= u32::from(block_map.has_fault(Code::ChainIntoFree));
    !flaws.is_empty() && block_map.fault.is_some() && starts_badly
}

impl<'a> Walker<'a> {
    fn new(volume: &'a Volume, unknown_types: UnknownTypes) -> Result<Self> {
        let mut survey = Survey { unknown_types, hints: volume.codec.hints(), ..Survey::default() };
        let (len, min_len) = (volume.store.len(), volume.geometry().min_len);
        if len < min_len {
            survey.report(
                Subject::Image,
                Flaw::new(Code::CutShort, len, format!("{min_len} bytes"), len),
            );
        }
        for flaw in volume.codec.audit(&volume.store)? {
            survey.report(Subject::Image, flaw);
        }
        Ok(Self {
            volume,
            survey,
            claims: Vec::new(),
            directories: HashMap::default(),
            open: HashSet::default(),
            nameless: Vec::new(),
            budget: Budget::new(volume),
            met_depth_limit: false,
            forgets_plain_files: false,
            forgotten: Vec::new(),
        })
    }

    fn walk_root(&mut self) -> Result<()> {
        let Some(root) = self.load(self.volume.geometry().root)? else { return Ok(()) };
        self.walk_tree(root, true).map(drop)
    }

    fn finish(mut self) -> Survey {
        self.merge_claims();
        self.survey.abandoned |= self.met_depth_limit;
        self.survey
    }

    fn load(&mut self, address: Address) -> Result<Option<Decoded>> {
        let Volume { codec, store, .. } = self.volume;
        let mut flaws = Vec::new();
        let Some(record) = codec.record(store, address, &mut flaws)? else { return Ok(None) };
        let is_bad_type = |flaw: &Flaw| flaw.code == Code::BadType;
        if self.survey.unknown_types == UnknownTypes::Opaque && flaws.iter().any(is_bad_type) {
            self.survey.opaque.insert(address);
            flaws = flaws.into_iter().filter(is_bad_type).map(opaque::reworded).collect();
            // Entries show that a directory's blocks are its own. Nothing shows that of a file's.
            if record.slots == 0 {
                let record = Record { kind: FileType::File, ..record };
                return Ok(Some(Decoded { record, block_map: BlockMap::default(), flaws }));
            }
        }
        let block_map = codec.block_map(store, &record)?;
        if !self.budget.spend(codec.geometry(), &record, &block_map) && !self.survey.abandoned {
            let at = codec.record_offset(address);
            let found = "cross-links several times the image's size";
            self.survey.abandon(
                Subject::Image,
                Flaw::new(Code::Overwhelmed, at, "each block used once", found),
            );
        }
        Ok(Some(Decoded { record, block_map, flaws }))
    }

    fn claim(&mut self, block_map: &BlockMap) {
        for run in block_map.owned() {
            match self.claims.last_mut() {
                Some(last) if last.end == run.start => last.end = run.end,
                _ => self.claims.push(run),
            }
        }
    }

    fn merge_claims(&mut self) {
        let Survey { owned, shared, .. } = &mut self.survey;
        self.claims.sort_unstable_by_key(|run| run.start);
        self.claims.dedup_by(|next, run| {
            let touches = next.start == run.end;
            if touches {
                run.end = next.end;
            }
            touches
        });
        for run in self.claims.drain(..) {
            owned.within(run.clone()).for_each(|overlap| shared.insert(overlap));
            owned.insert(run);
        }
    }

    fn add_node(
        &mut self,
        Decoded { record, block_map, flaws }: Decoded,
        via: Option<SlotIx>,
        reachable: bool,
    ) -> NodeIx {
        let node = NodeIx(self.survey.nodes.len() as u32);
        self.claim(&block_map);
        if let (true, false, Some(first)) =
            (record.is_dir(), self.volume.has_inodes(), block_map.data.first())
        {
            self.directories.insert(first, node);
        }
        let depth = via.map_or(0, |slot| self.survey[self.survey[slot].directory].depth + 1);
        self.survey.by_address.insert(record.address, node);
        self.survey.nodes.push(SurveyedNode {
            record,
            block_map,
            via,
            names: via.is_some().into(),
            reachable,
            depth,
            slots: 0..0,
        });
        if let Some(slot) = via {
            self.survey[slot].role = SlotRole::Names(node);
        }
        flaws.into_iter().for_each(|flaw| self.survey.report(Subject::Node(node), flaw));
        node
    }

    /// Walks the tree beneath `top`. Slots without a name are followed last.
    fn walk_tree(&mut self, top: Decoded, reachable: bool) -> Result<NodeIx> {
        let top = self.add_node(top, None, reachable);
        self.descend(top)?;
        while !self.survey.abandoned
            && let Some(slot) = self.nameless.pop()
        {
            if let Some(node) = self.follow_nameless(slot)? {
                self.descend(node)?;
            }
        }
        Ok(top)
    }

    fn descend(&mut self, top: NodeIx) -> Result<()> {
        let mut stack = Vec::new();
        let mut entered = Some(top);
        while !self.survey.abandoned {
            if let Some(node) = entered.take().filter(|node| self.survey[*node].record.is_dir()) {
                if self.survey[node].depth > MAX_DEPTH {
                    let at = self.volume.codec.record_offset(self.survey[node].record.address);
                    self.survey.report(
                        Subject::Node(node),
                        Flaw::new(Code::TooDeep, at, format!("at most {MAX_DEPTH} levels"), "more"),
                    );
                    self.met_depth_limit = true;
                    continue;
                }
                self.read_directory(node)?;
                self.open.insert(node);
                stack.push((node, self.survey.slots_of(node)));
            }
            let Some((node, slots)) = stack.last_mut() else { break };
            match slots.next() {
                Some(slot) if self.survey[slot].role == SlotRole::Pending => {
                    entered = self.follow(slot)?
                }
                Some(_) => {}
                None => {
                    self.open.remove(node);
                    stack.pop();
                }
            }
        }
        Ok(())
    }

    fn read_directory(&mut self, directory: NodeIx) -> Result<()> {
        let Survey { nodes, slots, .. } = &mut self.survey;
        let seen = &mut nodes[directory.0 as usize];
        let start = slots.len();
        let record = &seen.record;
        let data = &seen.block_map.data;
        self.volume.codec.read_slots(
            &self.volume.store,
            record,
            data,
            0..record.slots,
            |number, offset, entry| {
                let Some(RawEntry { name, target, malformed }) = entry else { return };
                let role = SlotRole::Pending;
                slots.push(Slot { directory, number, offset, name, target, role, malformed });
            },
        )?;
        seen.slots = start as u32..slots.len() as u32;
        if self.volume.conventions().dot_entries {
            self.find_dots(directory);
        }
        self.invalidate_repeats(directory)?;
        if self.forgets_plain_files {
            self.forget_plain_files(directory)?;
        }
        Ok(())
    }

    /// Of several entries with a dot name, the one with the right target is the dot entry.
    fn find_dots(&mut self, directory: NodeIx) {
        let survey = &mut self.survey;
        let parent = survey.parent(directory).unwrap_or(directory);
        let may_be_anywhere = !self.volume.conventions().dots_come_first;
        for (number, name, node) in [(0, &b"."[..], directory), (1, b"..", parent)] {
            let is_it =
                |slot: &Slot| *slot.name == *name && (may_be_anywhere || slot.number == number);
            let named = || survey.slots_of(directory).filter(|slot| is_it(&survey[*slot]));
            let right = named().find(|slot| survey[*slot].target == survey[node].record.address);
            if let Some(slot) = right.or_else(|| named().next()) {
                survey[slot].role = SlotRole::Dot;
            }
        }
    }

    /// Sets aside entries that repeat an earlier one in both name and target.
    fn invalidate_repeats(&mut self, directory: NodeIx) -> Result<()> {
        let survey = &self.survey;
        let mut first_named = HashMap::default();
        first_named.reserve(survey[directory].slots.len());
        let mut repeats = Vec::new();
        for slot in
            survey.slots_of(directory).filter(|slot| survey[*slot].role == SlotRole::Pending)
        {
            let first = *first_named.entry(&survey[slot].name[..]).or_insert(slot);
            if first != slot && !survey[slot].name.is_empty() {
                repeats.push((slot, first));
            }
        }
        for (slot, first) in repeats {
            if self.is_same_node(self.survey[slot].target, self.survey[first].target)? {
                let found = format!("a copy of slot {}", self.survey[first].number);
                self.invalidate(slot, Code::RepeatedEntry, "one entry for each name", found);
            } else {
                self.survey.duplicate_names.push((slot, first));
            }
        }
        Ok(())
    }

    fn is_same_node(&self, one: Address, other: Address) -> Result<bool> {
        if self.volume.has_inodes() {
            return Ok(one == other);
        }
        let one = self.volume.record_at(one)?;
        let other = self.volume.record_at(other)?;
        let same = (one.kind, one.size, one.first) == (other.kind, other.size, other.first);
        Ok(same && self.volume.codec.blocks_for(&one) > 0)
    }

    fn invalidate(
        &mut self,
        slot: SlotIx,
        code: Code,
        expected: impl ToString,
        found: impl ToString,
    ) {
        self.survey[slot].role = SlotRole::Invalid;
        self.survey.report(
            Subject::Slot(slot),
            Flaw::new(code, self.survey[slot].offset, expected, found),
        );
    }

    /// Like [`Self::invalidate`]. `wrong` goes on from "the entry at OFFSET".
    fn invalidate_as(&mut self, slot: SlotIx, code: Code, [expected, found, wrong]: [&str; 3]) {
        let at = self.survey[slot].offset;
        self.survey[slot].role = SlotRole::Invalid;
        let flaw =
            Flaw::new(code, at, expected, found).worded(format!("the entry at {at:#x} {wrong}"));
        self.survey.report(Subject::Slot(slot), flaw);
    }

    fn is_in_table(&self, address: Address) -> bool {
        !self.volume.has_inodes() || self.volume.geometry().inodes.contains(&address.0)
    }

    /// Returns the node that a slot names, if this is the first time that it is reached.
    fn follow(&mut self, slot: SlotIx) -> Result<Option<NodeIx>> {
        let Slot { target, directory, .. } = self.survey[slot];
        if self.survey[slot].name.is_empty() {
            self.nameless.push(slot);
            return Ok(None);
        } else if !self.is_in_table(target) {
            let inodes = &self.volume.geometry().inodes;
            let expected = format!("an inode from {} to {}", inodes.start, inodes.end - 1);
            let wrong = format!(
                "names inode {}, which does not exist; it should name {expected}",
                target.0
            );
            self.invalidate_as(slot, Code::JunkEntry, [&expected, &target.0.to_string(), &wrong]);
            return Ok(None);
        } else if let Some(&node) = self.survey.by_address.get(&target) {
            self.reach_again(slot, node);
            return Ok(None);
        }
        let Some(decoded) = self.load(target)? else {
            self.invalidate(
                slot,
                Code::DanglingEntry,
                "an inode in use",
                format!("inode {}, which is free", target.0),
            );
            return Ok(None);
        };
        if !self.volume.has_inodes() {
            if is_junk(&self.survey[slot], &decoded) {
                let wrong = "holds junk: of its name, size and first block, at most one is valid; it should be a valid entry, or unused";
                self.invalidate_as(
                    slot,
                    Code::JunkEntry,
                    ["a name, a size and a chain", "at most one of them sound", wrong],
                );
                return Ok(None);
            }
            if decoded.record.is_dir()
                && let Some(first) = decoded.block_map.data.first()
                && let Some(&node) = self.directories.get(&first)
            {
                self.survey.by_address.insert(target, node);
                self.reach_again(slot, node);
                return Ok(None);
            }
        }
        Ok(Some(self.add_node(decoded, Some(slot), self.survey[directory].reachable)))
    }

    fn reach_again(&mut self, slot: SlotIx, node: NodeIx) {
        if self.survey[node].record.is_dir() {
            let code =
                if self.open.contains(&node) { Code::DirectoryCycle } else { Code::DirectoryTwice };
            self.survey.second_names.push((slot, node));
            return self.invalidate(slot, code, "a directory of its own", self.survey.label(node));
        }
        self.survey[slot].role = SlotRole::Names(node);
        self.survey[node].names += 1;
        self.survey.second_names.extend(
            (self.survey[node].names > self.survey[node].record.links).then_some((slot, node)),
        );
        if self.volume.has_inodes() && !self.volume.limits().has_hard_links() {
            let flaw = Flaw::new(
                Code::SecondName,
                self.survey[slot].offset,
                "an inode of its own",
                self.survey.label(node),
            );
            self.survey.report(Subject::Slot(slot), flaw);
        }
    }

    /// A slot without a name is followed only if it is the only way to a sound node.
    fn follow_nameless(&mut self, slot: SlotIx) -> Result<Option<NodeIx>> {
        let Slot { target, directory, offset, .. } = self.survey[slot];
        self.merge_claims();
        let is_new = self.is_in_table(target) && !self.survey.by_address.contains_key(&target);
        let decoded = if is_new { self.load(target)? } else { None };
        let is_sound = |decoded: &Decoded| {
            decoded.flaws.is_empty()
                && decoded.block_map.fault.is_none()
                && !self.survey.owned.overlaps(decoded.block_map.owned())
        };
        if let Some(decoded) = decoded.filter(is_sound) {
            let found =
                format!("none, on a {} that is otherwise sound", decoded.record.kind.name());
            self.survey
                .report(Subject::Slot(slot), Flaw::new(Code::MissingName, offset, "a name", found));
            return Ok(Some(self.add_node(decoded, Some(slot), self.survey[directory].reachable)));
        }
        let (code, expected, found, wrong) = match self
            .volume
            .codec
            .shape(&self.survey[directory].record)
            .slots
        {
            Slots::Sparse => {
                self.survey[slot].role = SlotRole::Invalid;
                return Ok(None);
            }
            Slots::Packed => {
                let wrong = "has no name, but the directory's count includes it; it should have a name, or not be counted";
                (
                    Code::JunkEntry,
                    "a name",
                    "none, in a slot that the count includes".into(),
                    wrong.into(),
                )
            }
            Slots::Lasting => {
                let wrong = "has no name, but is in use; it should have a name, or be unused";
                (Code::JunkEntry, "a name", "none, in a slot that is in use".into(), wrong.into())
            }
            Slots::Fixed => {
                let Record { first, size, .. } = self.volume.record_at(target)?;
                let (number, unused) =
                    (self.survey[slot].number, &self.volume.geometry().free_mark_name);
                let found = format!("slot {number} with first block {first:#06x} and size {size}");
                let wrong = format!(
                    "is unused, but has first block {first} and size {size}; it should have {unused} and size 0"
                );
                (Code::DirtySlot, "the unused mark and size 0", found, wrong)
            }
        };
        self.invalidate_as(slot, code, [expected, &found, &wrong]);
        Ok(None)
    }
}
