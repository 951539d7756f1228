//! A mkfs and a reader for any [`Plan`]. They share nothing with the codec.

use std::collections::BTreeMap;
use std::ops::Range;

use super::plan::{Part, Plan, pick};
use crate::format::SeededRng;
use crate::testing::sample::noise;

const INODES: usize = 200;
const LOG: usize = 30;
/// No file is larger.
const MOST_BYTES: usize = 9 << 20;

pub(super) struct WrittenFile {
    pub inode: usize,
    pub content: Vec<u8>,
    /// Where its entry is.
    pub entry_at: usize,
    /// Where each of its pointers is, those in blocks too.
    pub pointers_at: Vec<usize>,
}

pub(super) struct Written {
    pub plan: Plan,
    pub bytes: Vec<u8>,
    pub files: BTreeMap<String, WrittenFile>,
    starts: Vec<(Part, Range<usize>)>,
    /// The lowest last.
    free: Vec<usize>,
    last_inode: usize,
}

/// Small ones, and some that end just before, at and after the start of each of the deeper pointers.
fn file_sizes(plan: &Plan, rng: &mut SeededRng) -> Vec<usize> {
    let direct = plan.depths.iter().filter(|depth| **depth == 0).count();
    // Most mkfs write only as far as the first indirect pointer.
    let reached = if rng.below(2) == 0 { direct + 1 } else { plan.depths.len() };
    let mut sizes: Vec<usize> =
        (0..3 + rng.below(8)).map(|_| rng.below(6 * plan.block as u32) as usize).collect();
    sizes.extend((0..3).map(|_| (direct + 2) * plan.block + rng.below(40_000) as usize));
    for pointers in direct..reached {
        let start = plan.blocks_beneath(pointers) * plan.block;
        let more = pick(rng, &[0, 1, 1, 3 * plan.block, 9 * plan.block + 7]);
        let is_affordable = start < MOST_BYTES / 4 || start < MOST_BYTES && rng.below(6) == 0;
        sizes.extend(is_affordable.then_some(start + more));
    }
    let most = plan.blocks_beneath(plan.depths.len()) * plan.block;
    rng.shuffle(&mut sizes);
    sizes.into_iter().map(|size| size.min(most)).collect()
}

impl Written {
    pub fn new(plan: Plan, rng: &mut SeededRng) -> Self {
        let sizes = file_sizes(&plan, rng);
        let data = sizes.iter().map(|size| size / plan.block * 102 / 100 + 4).sum::<usize>() + 300;
        let mut image = Self::empty(plan, data, rng);
        let mut directories = vec![(String::new(), image.directory(1))];
        for (number, size) in sizes.into_iter().enumerate() {
            let (mut path, mut parent) =
                directories[rng.below(directories.len() as u32) as usize].clone();
            if rng.below(4) == 0 {
                let inode = image.directory(parent);
                image.name(parent, &format!("d{number}"), inode);
                let at = image.inode_at(parent) + image.plan.links_at;
                image.set(at, 2, image.get(at, 2) + 1);
                (path, parent) = (format!("{path}/d{number}"), inode);
                directories.push((path.clone(), inode));
            }
            let longest = image.plan.entry_len - image.plan.name_at;
            let name = format!("{number:x<0$}", 1 + rng.below(longest as u32) as usize);
            let (inode, content) = (image.inode(2), noise(rng.below(u32::MAX).into(), size));
            let entry_at = image.name(parent, &name, inode);
            let pointers_at = image.append(inode, &content);
            image.files.insert(
                format!("{path}/{name}"),
                WrittenFile { inode, content, entry_at, pointers_at },
            );
        }
        image
    }

    fn empty(plan: Plan, data: usize, rng: &mut SeededRng) -> Self {
        let swap =
            if plan.parts.contains(&Part::Swap) { pick(rng, &[64, 100, 400, 1000]) } else { 0 };
        let log = if plan.parts.contains(&Part::Log) { LOG } else { 0 };
        let table = INODES / (plan.block / plan.inode_len) + 1;
        let size = 2 + log + table + swap + data + 9;
        let bitmap = size / (8 * plan.block) + 1;
        let data = size - 2 - log - table - swap - bitmap;
        let mut starts = Vec::new();
        for part in &plan.parts {
            let start = starts.last().map_or(2, |(_, blocks): &(Part, Range<usize>)| blocks.end);
            starts.push((*part, start..start + [log, table, bitmap, data, swap][*part as usize]));
        }
        let bytes = vec![0; size * plan.block];
        let mut image =
            Self { plan, bytes, files: BTreeMap::new(), starts, free: Vec::new(), last_inode: 0 };
        for (index, field) in image.plan.superblock.clone().into_iter().enumerate() {
            let value = match field {
                "magic" => 0x1020_3040,
                "size" => size,
                "nblocks" => data,
                "ninodes" => INODES,
                "nlog" => log,
                "nswap" => swap,
                "logstart" => image.part(Part::Log).start,
                "inodestart" => image.part(Part::Inodes).start,
                "bmapstart" => image.part(Part::Bitmap).start,
                "swapstart" => image.part(Part::Swap).start,
                _ => rng.below(500) as usize,
            };
            image.set(image.plan.block + 4 * index, 4, value);
        }
        (0..image.part(Part::Data).start)
            .chain(image.part(Part::Swap))
            .collect::<std::collections::BTreeSet<_>>()
            .into_iter()
            .for_each(|block| image.flip_mark(block));
        let swapped = image.swap_bytes();
        image.bytes[swapped.clone()].copy_from_slice(&noise(1, swapped.len()));
        image.free = image.part(Part::Data).rev().collect();
        if rng.below(3) == 0 {
            // As after long use. The root still has the first block.
            rng.shuffle(&mut image.free[..data - 1]);
        }
        image
    }

    pub fn part(&self, part: Part) -> Range<usize> {
        self.starts
            .iter()
            .find(|(known, _)| *known == part)
            .map_or(0..0, |(_, blocks)| blocks.clone())
    }

    pub fn swap_bytes(&self) -> Range<usize> {
        let blocks = self.part(Part::Swap);
        blocks.start * self.plan.block..blocks.end * self.plan.block
    }

    pub fn get(&self, at: usize, len: usize) -> usize {
        self.bytes[at..at + len].iter().rev().fold(0, |value, byte| value << 8 | usize::from(*byte))
    }

    pub fn set(&mut self, at: usize, len: usize, value: usize) {
        self.bytes[at..at + len].copy_from_slice(&value.to_le_bytes()[..len]);
    }

    pub fn flip_mark(&mut self, block: usize) {
        let at = self.part(Part::Bitmap).start * self.plan.block + block / 8;
        self.bytes[at] ^= 1 << (block % 8);
    }

    pub fn inode_at(&self, inode: usize) -> usize {
        let per_block = self.plan.block / self.plan.inode_len;
        (self.part(Part::Inodes).start + inode / per_block) * self.plan.block
            + inode % per_block * self.plan.inode_len
    }

    /// What every file has in its attribute of this rank: a mode, an owner, and a time that differs.
    pub fn attribute(rank: usize, inode: usize) -> usize {
        [0o644, 0, 1_700_000_000 + inode, 1000][rank % 4]
    }

    fn inode(&mut self, kind: usize) -> usize {
        self.last_inode += 1;
        let at = self.inode_at(self.last_inode);
        self.set(at + self.plan.type_at, 2, kind);
        self.set(at + self.plan.links_at, 2, 1);
        for (rank, offset) in self.plan.attributes_at.clone().into_iter().enumerate() {
            self.set(at + offset, 4, Self::attribute(rank, self.last_inode));
        }
        self.last_inode
    }

    fn directory(&mut self, parent: usize) -> usize {
        let inode = self.inode(1);
        self.name(inode, ".", inode);
        self.name(inode, "..", parent);
        inode
    }

    /// Returns where the entry is.
    fn name(&mut self, directory: usize, name: &str, inode: usize) -> usize {
        let mut entry = (inode as u16).to_le_bytes().to_vec();
        entry.resize(self.plan.name_at, 1);
        entry.extend(name.bytes());
        entry.resize(self.plan.entry_len, 0);
        let offset = self.get(self.inode_at(directory) + self.plan.size_at, 4);
        self.append(directory, &entry);
        self.block_of(directory, offset / self.plan.block, &mut Vec::new()) * self.plan.block
            + offset % self.plan.block
    }

    fn append(&mut self, inode: usize, mut content: &[u8]) -> Vec<usize> {
        let (size_at, mut pointers_at) = (self.inode_at(inode) + self.plan.size_at, Vec::new());
        while !content.is_empty() {
            let size = self.get(size_at, 4);
            let (piece, rest) =
                content.split_at(content.len().min(self.plan.block - size % self.plan.block));
            let at = self.block_of(inode, size / self.plan.block, &mut pointers_at)
                * self.plan.block
                + size % self.plan.block;
            self.bytes[at..at + piece.len()].copy_from_slice(piece);
            self.set(size_at, 4, size + piece.len());
            content = rest;
        }
        pointers_at
    }

    /// The kernel's bmap: it takes a block for each pointer on the way that is 0, and notes where that is.
    fn block_of(&mut self, inode: usize, position: usize, new: &mut Vec<usize>) -> usize {
        let index = (0..).find(|index| self.plan.blocks_beneath(index + 1) > position).unwrap();
        let mut at = self.inode_at(inode) + self.plan.pointers_at + 4 * index;
        let position = position - self.plan.blocks_beneath(index);
        for depth in (0..=self.plan.depths[index]).rev() {
            if self.get(at, 4) == 0 {
                let block = self.free.pop().unwrap();
                self.flip_mark(block);
                self.set(at, 4, block);
                new.push(at);
            }
            if depth > 0 {
                at = self.get(at, 4) * self.plan.block
                    + position / self.plan.reach(depth - 1) % (self.plan.block / 4) * 4;
            }
        }
        self.get(at, 4)
    }

    fn content(&mut self, inode: usize) -> Vec<u8> {
        let (size, block) =
            (self.get(self.inode_at(inode) + self.plan.size_at, 4), self.plan.block);
        let mut content = Vec::new();
        for position in 0..size.div_ceil(block) {
            let at = self.block_of(inode, position, &mut Vec::new()) * block;
            content.extend(&self.bytes[at..at + block]);
        }
        content.truncate(size);
        content
    }

    /// The entry and the content of a file in the root, as the kernel would find them.
    pub fn read(&mut self, name: &str) -> (Vec<u8>, Vec<u8>) {
        let wanted = [name.as_bytes(), b"\0"].concat();
        let root = self.content(1);
        let is_it = |entry: &&[u8]| entry[self.plan.name_at..].starts_with(&wanted);
        let entry = root.chunks(self.plan.entry_len).find(is_it).unwrap().to_vec();
        let content = self.content(u16::from_le_bytes([entry[0], entry[1]]).into());
        (entry, content)
    }
}
