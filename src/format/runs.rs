//! Block numbers, in order ([`Runs`]) and as a set ([`RunSet`]), both stored as runs.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use smallvec::SmallVec;

/// A block, numbered as its format numbers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Block(pub u32);

impl Block {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    /// The run of this block alone.
    pub fn run(self) -> Run {
        self.0..self.0 + 1
    }
}

impl fmt::Display for Block {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "block {}", self.0)
    }
}

/// Consecutive block or inode numbers.
pub(crate) type Run = Range<u32>;

pub(crate) fn describe_run(run: &Run) -> String {
    match run.len() {
        1 => Block(run.start).to_string(),
        _ => format!("blocks {}-{}", run.start, run.end - 1),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct RunPiece {
    start: u32,
    /// How many blocks there are up to the end of this piece, for binary search.
    total: u32,
}

/// The blocks of one node in the order of its content. Finding the nth takes O(log n).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Runs(SmallVec<[RunPiece; 2]>);

impl Runs {
    pub fn len(&self) -> u32 {
        self.0.last().map_or(0, |piece| piece.total)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn position_of(&self, piece: usize) -> u32 {
        piece.checked_sub(1).map_or(0, |before| self.0[before].total)
    }

    pub fn get(&self, position: u32) -> Option<Block> {
        let index = self.0.partition_point(|piece| piece.total <= position);
        Some(Block(self.0.get(index)?.start + (position - self.position_of(index))))
    }

    pub fn first(&self) -> Option<Block> {
        self.0.first().map(|piece| Block(piece.start))
    }

    pub fn last(&self) -> Option<Block> {
        let (index, piece) = self.0.iter().enumerate().next_back()?;
        Some(Block(piece.start + (piece.total - self.position_of(index) - 1)))
    }

    pub fn push(&mut self, block: Block) {
        self.push_run(block.0..block.0 + 1);
    }

    pub fn push_run(&mut self, run: Run) {
        let total = self.len() + (run.end - run.start);
        let continues = self.last().is_some_and(|last| last.next().0 == run.start);
        match self.0.last_mut() {
            _ if run.is_empty() => {}
            Some(piece) if continues => piece.total = total,
            _ => self.0.push(RunPiece { start: run.start, total }),
        }
    }

    /// The runs that hold the blocks at these positions.
    pub fn slice(&self, positions: Range<u32>) -> impl DoubleEndedIterator<Item = Run> + '_ {
        let first = self.0.partition_point(|piece| piece.total <= positions.start);
        let last = self.0.partition_point(|piece| piece.total < positions.end);
        let pieces = if positions.is_empty() { 0..0 } else { first..(last + 1).min(self.0.len()) };
        pieces.map(move |index| {
            let piece = self.0[index];
            let begin = self.position_of(index);
            let from = positions.start.max(begin);
            let to = positions.end.min(piece.total);
            piece.start + (from - begin)..piece.start + (to - begin)
        })
    }

    pub fn runs(&self) -> impl DoubleEndedIterator<Item = Run> + '_ {
        self.slice(0..self.len())
    }

    pub fn blocks(&self) -> impl Iterator<Item = Block> + '_ {
        self.runs().flatten().map(Block)
    }

    pub fn truncate(&mut self, len: u32) {
        if len == 0 {
            self.0.clear();
        } else if len < self.len() {
            let last = self.0.partition_point(|piece| piece.total < len);
            self.0.truncate(last + 1);
            self.0[last].total = len;
        }
    }
}

impl FromIterator<Block> for Runs {
    fn from_iter<I: IntoIterator<Item = Block>>(blocks: I) -> Self {
        let mut runs = Self::default();
        blocks.into_iter().for_each(|block| runs.push(block));
        runs
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct RunSet {
    /// End to start, so that taking from the front of a run changes no key. Runs never touch.
    starts: BTreeMap<u32, u32>,
    count: u32,
}

impl RunSet {
    pub fn count(&self) -> u32 {
        self.count
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn contains(&self, number: u32) -> bool {
        self.within(number..number.saturating_add(1)).next().is_some()
    }

    /// The members inside `bounds`, lowest first.
    pub fn within(&self, bounds: Run) -> impl Iterator<Item = Run> + '_ {
        let later = self.starts.range(bounds.start.saturating_add(1)..);
        later
            .map(move |(&end, &start)| start.max(bounds.start)..end.min(bounds.end))
            .take_while(|run| run.start < run.end)
    }

    pub fn runs(&self) -> impl DoubleEndedIterator<Item = Run> + '_ {
        self.starts.iter().map(|(&end, &start)| start..end)
    }

    pub fn blocks(&self) -> impl Iterator<Item = Block> + '_ {
        self.runs().flatten().map(Block)
    }

    /// The members that are in any of these runs.
    pub fn among(&self, runs: impl IntoIterator<Item = Run>) -> impl Iterator<Item = Run> {
        runs.into_iter().flat_map(|run| self.within(run))
    }

    pub fn overlaps(&self, runs: impl IntoIterator<Item = Run>) -> bool {
        self.among(runs).next().is_some()
    }

    /// The members that `other` lacks.
    pub fn without(&self, other: &Self) -> Self {
        let mut rest = self.clone();
        other.among(self.runs()).for_each(|run| rest.remove(run));
        rest
    }

    pub fn insert(&mut self, mut run: Run) {
        if run.is_empty() {
            return;
        }
        while let Some((&end, &start)) = self.starts.range(run.start..).next()
            && start <= run.end
        {
            self.starts.remove(&end);
            self.count -= end - start;
            run = run.start.min(start)..run.end.max(end);
        }
        self.count += run.end - run.start;
        self.starts.insert(run.end, run.start);
    }

    pub fn remove(&mut self, run: Run) {
        while !run.is_empty()
            && let Some((&end, kept)) = self.starts.range_mut(run.start + 1..).next()
            && *kept < run.end
        {
            let start = std::mem::replace(kept, run.end);
            self.count -= end.min(run.end) - start.max(run.start);
            if end <= run.end {
                self.starts.remove(&end);
            }
            if start < run.start {
                self.starts.insert(run.start, start);
            }
        }
    }
}

impl From<Run> for RunSet {
    fn from(run: Run) -> Self {
        std::iter::once(run).collect()
    }
}

impl Extend<Run> for RunSet {
    fn extend<I: IntoIterator<Item = Run>>(&mut self, runs: I) {
        runs.into_iter().for_each(|run| self.insert(run));
    }
}

impl FromIterator<Run> for RunSet {
    fn from_iter<I: IntoIterator<Item = Run>>(runs: I) -> Self {
        let mut set = Self::default();
        set.extend(runs);
        set
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::format::SeededRng;

    #[test]
    fn a_run_set_agrees_with_a_plain_set() {
        let mut rng = SeededRng::new(1);
        let mut runs = RunSet::default();
        let mut plain = BTreeSet::new();
        for _ in 0..3000 {
            let start = rng.below(80);
            let run = start..start + rng.below(9);
            let inside: Vec<u32> = runs.within(run.clone()).flatten().collect();
            assert_eq!(inside, plain.range(run.clone()).copied().collect::<Vec<_>>());
            if rng.below(2) == 0 {
                plain.extend(run.clone());
                runs.insert(run);
            } else {
                plain.retain(|number| !run.contains(number));
                runs.remove(run);
            }
            assert_eq!(runs.count() as usize, plain.len());
            assert!(runs.runs().flatten().eq(plain.iter().copied()));
        }
    }

    #[test]
    fn runs_keep_their_order_through_slicing_and_truncation() {
        let mut runs: Runs = [7, 8, 9, 2, 3, 20].map(Block).into_iter().collect();
        assert_eq!(runs.slice(1..4).collect::<Vec<_>>(), [8..10, 2..3]);
        assert_eq!((runs.get(4), runs.get(6)), (Some(Block(3)), None));
        runs.truncate(4);
        assert_eq!((runs.len(), runs.last()), (4, Some(Block(2))));
    }
}
