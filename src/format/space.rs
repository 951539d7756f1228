//! Which blocks and inodes are free, and which to take next.

use rand::rngs::ChaCha8Rng;
use rand::{Rng, SeedableRng};

use super::{Block, Run, RunSet, Runs};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::text::count;

/// Random numbers that a seed fixes for good: ChaCha8's output is specified, and the way it is
/// reduced here belongs to us, so no dependency update can change a seeded image.
pub(crate) struct SeededRng(ChaCha8Rng);

impl SeededRng {
    pub fn new(seed: u64) -> Self {
        let mut key = [0; 32];
        key[..8].copy_from_slice(&seed.to_le_bytes());
        Self(ChaCha8Rng::from_seed(key))
    }

    pub fn below(&mut self, bound: u32) -> u32 {
        ((u64::from(self.0.next_u32()) * u64::from(bound)) >> 32) as u32
    }

    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        for last in (1..items.len()).rev() {
            items.swap(last, self.below(last as u32 + 1) as usize);
        }
    }
}

/// What an image's own bookkeeping says. A block in neither set is outside it.
#[derive(Debug, Default)]
pub(crate) struct Marks {
    pub used: RunSet,
    pub free: RunSet,
}

impl Marks {
    pub fn add(&mut self, run: Run, used: bool) {
        if used { self.used.insert(run) } else { self.free.insert(run) }
    }

    pub fn exempt(&mut self, run: Run) {
        self.used.remove(run.clone());
        self.free.remove(run);
    }
}

/// The allocator. It lives in memory; formats record its choices in the image.
pub(crate) struct Space {
    pub blocks: RunSet,
    /// Free inodes, in the classes by which the format prefers them.
    pub inodes: Vec<RunSet>,
    /// Scatters the choices. Without it the lowest is taken.
    pub rng: Option<SeededRng>,
}

fn pick(set: &RunSet, bounds: Run, least: u32, rng: Option<&mut SeededRng>) -> Option<Run> {
    let from = bounds.start + rng.map_or(0, |rng| rng.below(bounds.end - bounds.start));
    let mut candidates = set.within(from..bounds.end).chain(set.within(bounds));
    candidates.find(|run| run.end - run.start >= least)
}

fn shortage(wanted: u32, free: u32) -> Error {
    let wanted = count(wanted, "more block");
    Error::new(
        ErrorKind::NoSpace,
        format!("no space left in the image: this needs {wanted} and it has {free} free"),
    )
}

impl Space {
    /// Appends `wanted` blocks from inside `bounds` to `runs`.
    pub fn take(&mut self, wanted: u32, bounds: Run, runs: &mut Runs) -> Result<()> {
        let mut taken = 0;
        while taken < wanted {
            let found = pick(&self.blocks, bounds.clone(), 1, self.rng.as_mut());
            let has_enough = wanted - taken <= self.blocks.count();
            let run = if has_enough && let Some(run) = found {
                run
            } else {
                let free =
                    taken + self.blocks.within(bounds).map(|run| run.len() as u32).sum::<u32>();
                return Err(shortage(wanted, free));
            };
            let step =
                if self.rng.is_some() { 1 } else { (run.end - run.start).min(wanted - taken) };
            self.blocks.remove(run.start..run.start + step);
            runs.push_run(run.start..run.start + step);
            taken += step;
        }
        Ok(())
    }

    pub fn require(&self, wanted: u32) -> Result<()> {
        if wanted > self.blocks.count() {
            Err(shortage(wanted, self.blocks.count()))
        } else {
            Ok(())
        }
    }

    pub fn take_consecutive(&mut self, wanted: u32, bounds: Run) -> Result<Block> {
        let Some(run) = pick(&self.blocks, bounds, wanted, self.rng.as_mut()) else {
            fail!(
                NoSpace,
                "no space left in the image: a directory needs {wanted} consecutive free blocks"
            );
        };
        self.blocks.remove(run.start..run.start + wanted);
        Ok(Block(run.start))
    }

    pub fn take_lowest(&mut self, bounds: Run) -> Result<Block> {
        let Some(run) = pick(&self.blocks, bounds, 1, None) else {
            fail!(NoSpace, "no space left in the image: every block is taken");
        };
        self.blocks.remove(run.start..run.start + 1);
        Ok(Block(run.start))
    }

    pub fn take_inode(&mut self, total: u32, may_scatter: bool) -> Result<u32> {
        for class in &mut self.inodes {
            let rng = if may_scatter { self.rng.as_mut() } else { None };
            if let Some(run) = pick(class, 0..total, 1, rng) {
                class.remove(run.start..run.start + 1);
                return Ok(run.start);
            }
        }
        fail!(NoSpace, "no space left in the image: all of its {total} inodes are taken")
    }

    pub fn free_inodes(&self) -> u32 {
        self.inodes.iter().map(RunSet::count).sum()
    }
}
