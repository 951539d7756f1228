//! A random xv6 layout, as a student's fs.h would give it. It shares nothing with the codec.

use crate::format::SeededRng;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Part {
    Log,
    Inodes,
    Bitmap,
    Data,
    Swap,
}

#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub block: usize,
    pub superblock: Vec<&'static str>,
    pub parts: Vec<Part>,
    pub inode_len: usize,
    pub type_at: usize,
    pub links_at: usize,
    pub size_at: usize,
    pub pointers_at: usize,
    /// Of each pointer.
    pub depths: Vec<u32>,
    /// The u32 that are an owner, a mode or a time.
    pub attributes_at: Vec<usize>,
    pub entry_len: usize,
    pub name_at: usize,
}

pub(super) fn pick<T: Copy>(rng: &mut SeededRng, choices: &[T]) -> T {
    choices[rng.below(choices.len() as u32) as usize]
}

fn one_in(rng: &mut SeededRng, cases: u32) -> bool {
    rng.below(cases) == 0
}

impl Plan {
    pub fn stock(rng: &mut SeededRng) -> Self {
        use Part::*;
        let fields =
            ["magic", "size", "nblocks", "ninodes", "nlog", "logstart", "inodestart", "bmapstart"];
        let (block, superblock, parts) = match rng.below(6) {
            0 | 1 => (1024, &fields[..], vec![Log, Inodes, Bitmap, Data]),
            2 | 3 => (512, &fields[1..], vec![Log, Inodes, Bitmap, Data]),
            4 => (512, &fields[1..5], vec![Inodes, Bitmap, Data, Log]),
            _ => (512, &fields[1..4], vec![Inodes, Bitmap, Data]),
        };
        Self {
            block,
            superblock: superblock.to_vec(),
            parts,
            inode_len: 64,
            type_at: 0,
            links_at: 6,
            size_at: 8,
            pointers_at: 12,
            depths: [vec![0; 12], vec![1]].concat(),
            attributes_at: Vec::new(),
            entry_len: 16,
            name_at: 2,
        }
    }

    pub fn changed(rng: &mut SeededRng) -> Self {
        let mut plan = Self::stock(rng);
        if one_in(rng, 4) {
            plan.block = pick(rng, &[512, 1024, 2048, 4096]);
        }
        if plan.parts[0] == Part::Log {
            plan.change_superblock(rng);
        }
        if !one_in(rng, 5) {
            plan.change_inode(rng);
        }
        if one_in(rng, 4) {
            (plan.entry_len, plan.name_at) =
                pick(rng, &[(32, 2), (64, 2), (16, 3), (16, 4), (32, 4)]);
        }
        plan
    }

    fn change_superblock(&mut self, rng: &mut SeededRng) {
        let mut added = Vec::from_iter(one_in(rng, 6).then_some("mounts"));
        if one_in(rng, 3) {
            self.parts.insert(rng.below(5) as usize, Part::Swap);
            added.extend(["nswap", "swapstart"]);
        }
        for field in added {
            let places = self.superblock.len() as u32;
            self.superblock.insert(1 + rng.below(places).max(rng.below(places)) as usize, field);
        }
        if one_in(rng, 6) {
            rng.shuffle(&mut self.superblock);
        }
    }

    fn change_inode(&mut self, rng: &mut SeededRng) {
        self.inode_len = pick(rng, &[64, 64, 64, 64, 128, 128, 256, 72]);
        let mut at = 0;
        let mut attributes = |rng: &mut SeededRng, at: &mut usize, rarity: u32| {
            for _ in 0..if one_in(rng, rarity) { 1 + rng.below(2) } else { 0 } {
                self.attributes_at.push(*at);
                *at += 4;
            }
        };
        attributes(rng, &mut at, 12);
        (self.type_at, self.links_at) = (at, at + 6);
        at += 8;
        attributes(rng, &mut at, 4);
        self.size_at = at;
        at += 4;
        attributes(rng, &mut at, 5);
        self.pointers_at = at;
        let mut end = self.inode_len - pick(rng, &[0, 0, 0, 4, 8]);
        let deep: &[u32] = pick(
            rng,
            &[&[1][..], &[1], &[1, 2], &[1, 2], &[1, 2, 3], &[1, 1, 1], &[1, 1, 2], &[2]],
        );
        self.depths =
            [&vec![0; ((end - at) / 4).saturating_sub(deep.len()).max(1)][..], deep].concat();
        end = at + 4 * self.depths.len();
        self.attributes_at.extend((end..self.inode_len).step_by(4));
    }

    pub fn reach(&self, depth: u32) -> usize {
        (self.block / 4).pow(depth)
    }

    /// The blocks beneath the first so many pointers.
    pub fn blocks_beneath(&self, pointers: usize) -> usize {
        self.depths[..pointers].iter().map(|depth| self.reach(*depth)).sum()
    }
}
