//! `Survey`: every node and directory slot that a check has read, the blocks in use, and the
//! problems found.

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut, Range};
use std::sync::OnceLock;

use foldhash::{HashMap, HashSet};

use super::owners::Owners;
use crate::finding::{Code, Flaw, Severity};
use crate::format::{Address, Block, BlockMap, Marks, OtherLayout, Record, RunSet};
use crate::text::{Name, escape, path_from_leaf};

/// Past this many findings the check stops, which bounds its memory.
const MOST_PROBLEMS: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeIx(pub(super) u32);

impl NodeIx {
    pub const ROOT: Self = Self(0);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SlotIx(pub(super) u32);

pub(crate) struct SurveyedNode {
    pub record: Record,
    pub block_map: BlockMap,
    /// The slot through which the walk first reached it. None for the root, and for the top of an
    /// unreachable tree.
    pub via: Option<SlotIx>,
    pub names: u32,
    pub reachable: bool,
    pub(super) depth: u32,
    pub(super) slots: Range<u32>,
}

impl SurveyedNode {
    /// Whether an entry that led to this inode has gone.
    pub fn lacks_a_name(&self) -> bool {
        !self.reachable && self.via.is_none()
            || !self.record.is_dir() && self.names < self.record.links
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SlotRole {
    Pending,
    Names(NodeIx),
    Dot,
    /// Leads nowhere; a problem says why, unless the slot is simply free.
    Invalid,
}

/// A directory slot that is not blank.
pub(crate) struct Slot {
    pub directory: NodeIx,
    pub number: u32,
    pub offset: u64,
    pub name: Name,
    pub target: Address,
    pub role: SlotRole,
    pub(super) malformed: bool,
}

impl Slot {
    pub fn node(&self) -> Option<NodeIx> {
        if let SlotRole::Names(node) = self.role { Some(node) } else { None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Subject {
    Image,
    Node(NodeIx),
    Slot(SlotIx),
    /// Lost blocks: one run of them, or one tree.
    Blocks(RunSet),
    /// An inode with no name, too broken to be a node.
    BrokenInode(Address),
}

pub(super) struct Problem {
    pub flaw: Flaw,
    pub subject: Subject,
}

impl Problem {
    pub fn node(&self) -> Option<NodeIx> {
        if let Subject::Node(node) = self.subject { Some(node) } else { None }
    }

    pub fn slot(&self) -> Option<SlotIx> {
        if let Subject::Slot(slot) = self.subject { Some(slot) } else { None }
    }

    pub fn is_error(&self) -> bool {
        self.flaw.code.info().severity == Severity::Error
    }
}

/// An error that [repeats](super::pattern) in nearly every place where it could be.
pub(super) struct ErrorPattern {
    /// In words.
    pub what: String,
    /// If the layout is another, every file has the wrong bytes, however sound it looks.
    pub doubts_every_file: bool,
}

/// How a survey takes the inodes whose type it does not know.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum UnknownTypes {
    /// As files or directories with a wrong type.
    #[default]
    Damage,
    /// One opaque inode shows that the driver has a type of its own. Another of that type may
    /// read as a plain file by chance, as when it is empty. So this holds for all of them.
    Opaque,
}

#[derive(Default)]
pub(crate) struct Survey {
    pub nodes: Vec<SurveyedNode>,
    pub slots: Vec<Slot>,
    pub by_address: HashMap<Address, NodeIx>,
    pub marks: Marks,
    pub owned: RunSet,
    /// Blocks with more than one owner.
    pub shared: RunSet,
    /// Blocks marked used that have no owner.
    pub lost: RunSet,
    /// The lost blocks that a file points to after a hole or a bad pointer. They are no leak.
    pub(super) stranded: RunSet,
    /// The check stopped early, so nothing is known about what it did not reach.
    pub abandoned: bool,
    /// Set if the errors are probably not damage.
    pub other_layout: Option<OtherLayout>,
    pub(super) pattern: Option<ErrorPattern>,
    pub(super) unknown_types: UnknownTypes,
    /// The inodes that are [opaque](super::opaque).
    pub(super) opaque: BTreeSet<Address>,
    /// Where the format's drivers usually go wrong, for each kind of finding.
    pub(super) hints: &'static [(Code, &'static str)],
    pub(super) problems: Vec<Problem>,
    /// Each slot that has the same name as an earlier one, and that earlier slot.
    pub(super) duplicate_names: Vec<(SlotIx, SlotIx)>,
    /// Slots that lead to a node which has all the names it should have.
    pub(super) second_names: Vec<(SlotIx, NodeIx)>,
    /// For each node with the weaker claim to some shared blocks, where those come in its content.
    pub(super) weaker_claims: HashMap<NodeIx, Vec<u32>>,
    /// Nodes that share blocks, but whose content shows that those are theirs.
    pub(super) sure_owners: HashSet<NodeIx>,
    pub(super) suspects: HashMap<NodeIx, String>,
    /// Names that probably lead to another file than they once did.
    pub(super) doubted: HashMap<SlotIx, String>,
    /// For symlinks that share blocks with their target, the path of that target if it has one.
    pub(super) aliases: HashMap<NodeIx, Option<Vec<u8>>>,
    /// Built on first use, which has to wait until no block map changes any more.
    pub(super) owner_index: OnceLock<Owners<NodeIx>>,
}

impl Index<NodeIx> for Survey {
    type Output = SurveyedNode;

    fn index(&self, node: NodeIx) -> &SurveyedNode {
        &self.nodes[node.0 as usize]
    }
}

impl IndexMut<NodeIx> for Survey {
    fn index_mut(&mut self, node: NodeIx) -> &mut SurveyedNode {
        &mut self.nodes[node.0 as usize]
    }
}

impl Index<SlotIx> for Survey {
    type Output = Slot;

    fn index(&self, slot: SlotIx) -> &Slot {
        &self.slots[slot.0 as usize]
    }
}

impl IndexMut<SlotIx> for Survey {
    fn index_mut(&mut self, slot: SlotIx) -> &mut Slot {
        &mut self.slots[slot.0 as usize]
    }
}

/// One name met while walking a surveyed tree.
pub(crate) struct WalkEntry<'a> {
    /// 0 for the entries of the directory that the walk starts in.
    pub depth: usize,
    pub is_last: bool,
    pub slot: &'a Slot,
    pub node: Option<NodeIx>,
}

impl Survey {
    pub(super) fn report(&mut self, subject: Subject, flaw: Flaw) {
        if self.problems.len() == MOST_PROBLEMS {
            self.abandon(
                Subject::Image,
                Flaw::new(
                    Code::Overwhelmed,
                    flaw.offset,
                    format!("at most {MOST_PROBLEMS} findings"),
                    "more",
                ),
            );
        } else if self.problems.len() < MOST_PROBLEMS {
            self.problems.push(Problem { flaw, subject });
        }
    }

    pub(super) fn abandon(&mut self, subject: Subject, flaw: Flaw) {
        self.abandoned = true;
        self.problems.push(Problem { flaw, subject });
    }

    pub fn node_indices(&self) -> impl Iterator<Item = NodeIx> + use<> {
        (0..self.nodes.len() as u32).map(NodeIx)
    }

    pub(super) fn directories(&self) -> impl Iterator<Item = NodeIx> + '_ {
        self.node_indices().filter(|node| self[*node].record.is_dir())
    }

    pub fn node_at(&self, address: Address) -> Option<NodeIx> {
        self.by_address.get(&address).copied()
    }

    pub(super) fn slot_indices(&self) -> impl Iterator<Item = SlotIx> + use<> {
        (0..self.slots.len() as u32).map(SlotIx)
    }

    /// The slot that is so many places further on in the same directory, blank slots aside.
    pub(super) fn slot_beside(&self, slot: SlotIx, step: i32) -> Option<SlotIx> {
        let slots = &self[self[slot].directory].slots;
        slot.0.checked_add_signed(step).filter(|index| slots.contains(index)).map(SlotIx)
    }

    pub(super) fn problems_with(&self, codes: &[Code]) -> impl Iterator<Item = &Problem> {
        self.problems.iter().filter(|problem| codes.contains(&problem.flaw.code))
    }

    pub(super) fn has(&self, codes: &[Code]) -> bool {
        self.problems_with(codes).next().is_some()
    }

    pub(super) fn nodes_with(&self, codes: &[Code]) -> BTreeSet<NodeIx> {
        self.problems_with(codes).filter_map(Problem::node).collect()
    }

    /// The first of a node's blocks that has another owner too.
    pub(super) fn first_shared(&self, node: NodeIx) -> Option<Block> {
        self.shared.among(self[node].block_map.owned()).next().map(|run| Block(run.start))
    }

    pub(super) fn slots_of(
        &self,
        directory: NodeIx,
    ) -> impl DoubleEndedIterator<Item = SlotIx> + use<> {
        self[directory].slots.clone().map(SlotIx)
    }

    /// The nodes that own a block, each with the block's position in its content if it has one.
    pub fn owners(&self, block: Block) -> Vec<(NodeIx, Option<u32>)> {
        let nodes = self.node_indices().map(|node| (node, &self[node].block_map));
        self.owner_index.get_or_init(|| Owners::new(nodes)).of(block)
    }

    pub fn parent(&self, node: NodeIx) -> Option<NodeIx> {
        self[node].via.map(|slot| self[slot].directory)
    }

    /// The node itself, then each directory above it.
    pub(super) fn ancestry(&self, node: NodeIx) -> impl Iterator<Item = NodeIx> + '_ {
        std::iter::successors(Some(node), |node| self.parent(*node))
    }

    pub(super) fn children(&self, directory: NodeIx) -> impl Iterator<Item = NodeIx> + '_ {
        self.slots_of(directory).filter_map(|slot| self[slot].node())
    }

    pub fn subdirectories(&self, directory: NodeIx) -> u32 {
        self.children(directory).filter(|child| self[*child].record.is_dir()).count() as u32
    }

    pub fn slot_numbered(&self, directory: NodeIx, number: u32) -> Option<&Slot> {
        let range = &self[directory].slots;
        let slots = &self.slots[range.start as usize..range.end as usize];
        slots.binary_search_by_key(&number, |slot| slot.number).ok().map(|found| &slots[found])
    }

    /// The names in a directory, in slot order.
    pub fn entries(&self, directory: NodeIx) -> impl Iterator<Item = WalkEntry<'_>> {
        let step = |slot: SlotIx| match &self[slot] {
            slot @ Slot { role: SlotRole::Names(node), .. } => Some((slot, Some(*node))),
            slot => {
                (slot.role == SlotRole::Invalid && !slot.name.is_empty()).then_some((slot, None))
            }
        };
        let mut steps = self.slots_of(directory).filter_map(step).peekable();
        std::iter::from_fn(move || {
            let (slot, node) = steps.next()?;
            Some(WalkEntry { depth: 0, is_last: steps.peek().is_none(), slot, node })
        })
    }

    /// Every name beneath a directory, depth first. A directory has only one slot that names it.
    pub fn walk(&self, directory: NodeIx) -> impl Iterator<Item = WalkEntry<'_>> {
        let mut stack = vec![self.entries(directory)];
        std::iter::from_fn(move || {
            loop {
                let depth = stack.len().checked_sub(1)?;
                let Some(step) = stack[depth].next() else {
                    stack.pop();
                    continue;
                };
                stack.extend(
                    step.node
                        .filter(|node| self[*node].record.is_dir())
                        .map(|node| self.entries(node)),
                );
                return Some(WalkEntry { depth, ..step });
            }
        })
    }

    /// A node's path, with `/...` for whatever would make it longer than `most` bytes.
    pub(super) fn short_path(&self, node: NodeIx, most: usize) -> Vec<u8> {
        let mut names = Vec::new();
        let mut len = 0;
        let mut top = node;
        while let Some(slot) = self[top].via {
            if len > most {
                return path_from_leaf(names.into_iter().chain([&b"..."[..]]));
            }
            names.push(&self[slot].name[..]);
            len += self[slot].name.len() + 1;
            top = self[slot].directory;
        }
        match top {
            NodeIx::ROOT => path_from_leaf(names.into_iter()),
            _ => {
                let unnamed = format!("(inode {})", self[top].record.address.0);
                path_from_leaf(names.into_iter().chain([unnamed.as_bytes()])).split_off(1)
            }
        }
    }

    pub fn path(&self, node: NodeIx) -> Vec<u8> {
        self.short_path(node, usize::MAX)
    }

    /// A path for use inside a message.
    pub fn label(&self, node: NodeIx) -> String {
        escape(&self.short_path(node, 256)).into_owned()
    }
}
