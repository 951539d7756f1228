//! A random xv6 layout, as a student's fs.h would give it. It shares nothing with the codec.

use crate::format::Dice;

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

pub(super) fn pick<T: Copy>(dice: &mut Dice, choices: &[T]) -> T {
    choices[dice.below(choices.len() as u32) as usize]
}

fn one_in(dice: &mut Dice, cases: u32) -> bool {
    dice.below(cases) == 0
}

impl Plan {
    pub fn stock(dice: &mut Dice) -> Self {
        use Part::*;
        let fields =
            ["magic", "size", "nblocks", "ninodes", "nlog", "logstart", "inodestart", "bmapstart"];
        let (block, superblock, parts) = match dice.below(6) {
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

    pub fn changed(dice: &mut Dice) -> Self {
        let mut plan = Self::stock(dice);
        if one_in(dice, 4) {
            plan.block = pick(dice, &[512, 1024, 2048, 4096]);
        }
        if plan.parts[0] == Part::Log {
            plan.change_superblock(dice);
        }
        if !one_in(dice, 5) {
            plan.change_inode(dice);
        }
        if one_in(dice, 4) {
            (plan.entry_len, plan.name_at) =
                pick(dice, &[(32, 2), (64, 2), (16, 3), (16, 4), (32, 4)]);
        }
        plan
    }

    fn change_superblock(&mut self, dice: &mut Dice) {
        let mut added = Vec::from_iter(one_in(dice, 6).then_some("mounts"));
        if one_in(dice, 3) {
            self.parts.insert(dice.below(5) as usize, Part::Swap);
            added.extend(["nswap", "swapstart"]);
        }
        for field in added {
            let places = self.superblock.len() as u32;
            self.superblock.insert(1 + dice.below(places).max(dice.below(places)) as usize, field);
        }
        if one_in(dice, 6) {
            dice.shuffle(&mut self.superblock);
        }
    }

    fn change_inode(&mut self, dice: &mut Dice) {
        self.inode_len = pick(dice, &[64, 64, 64, 64, 128, 128, 256, 72]);
        let mut at = 0;
        let mut attributes = |dice: &mut Dice, at: &mut usize, rarity: u32| {
            for _ in 0..if one_in(dice, rarity) { 1 + dice.below(2) } else { 0 } {
                self.attributes_at.push(*at);
                *at += 4;
            }
        };
        attributes(dice, &mut at, 12);
        (self.type_at, self.links_at) = (at, at + 6);
        at += 8;
        attributes(dice, &mut at, 4);
        self.size_at = at;
        at += 4;
        attributes(dice, &mut at, 5);
        self.pointers_at = at;
        let mut end = self.inode_len - pick(dice, &[0, 0, 0, 4, 8]);
        let deep: &[u32] = pick(
            dice,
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
