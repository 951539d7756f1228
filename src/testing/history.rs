//! Images aged by real operations, with a snapshot after each and every content that a path has had.

use std::collections::BTreeMap;

use super::sample::{self, Contents, Disk, make, noise, put};
use crate::error::Result;
use crate::format::{Dice, FileType, Format, Request};
use crate::volume::{IfTaken, NewNode, Volume};

const DIRECTORIES: [&str; 3] = ["/a", "/b", "/c"];

pub(super) struct History {
    /// The oldest first.
    pub snapshots: Vec<Disk>,
    /// The files of each snapshot.
    pub trees: Vec<Contents>,
    /// What led to each snapshot.
    pub operations: Vec<String>,
}

impl History {
    pub fn new(format: Format, operations: usize, dice: &mut Dice) -> Self {
        let inodes = (format.name() == "cs518").then_some(28);
        let disk = sample::empty(format, Request { inodes, ..Request::default() });
        let mut volume = sample::open_as(disk.clone(), Some(format));
        let made = volume.transact(|volume| {
            DIRECTORIES.iter().try_for_each(|path| make(volume, path, NewNode::Directory))
        });
        made.unwrap();
        let mut history = Self {
            snapshots: vec![disk.snapshot()],
            trees: vec![Contents::new()],
            operations: vec!["mkfs".into()],
        };
        while history.snapshots.len() <= operations {
            let files: Vec<String> = history
                .files(history.trees.len() - 1)
                .map(|(path, _)| String::from_utf8(path.into()).unwrap())
                .collect();
            if let Ok(operation) = volume.transact(|volume| operate(volume, &files, dice)) {
                history.snapshots.push(disk.snapshot());
                history.trees.push(sample::contents(&disk));
                history.operations.push(operation);
            }
        }
        history
    }

    pub fn files(&self, step: usize) -> impl Iterator<Item = (&[u8], &[u8])> {
        let files = self.trees[step].iter().filter(|(_, (kind, _))| *kind == FileType::File);
        files.map(|(path, (_, bytes))| (&path[..], &bytes[..]))
    }

    /// Every content that each path has had, up to a step.
    pub fn versions(&self, step: usize) -> BTreeMap<&[u8], Vec<&[u8]>> {
        let mut versions = BTreeMap::<_, Vec<_>>::new();
        for (path, bytes) in (0..=step).flat_map(|step| self.files(step)) {
            versions.entry(path).or_default().push(bytes);
        }
        versions
    }
}

fn operate(volume: &mut Volume, files: &[String], dice: &mut Dice) -> Result<String> {
    let block = volume.geometry().payload() as u32;
    let new = format!("{}/f{}", DIRECTORIES[dice.below(3) as usize], dice.below(12));
    let old = files.get(dice.below(files.len() as u32) as usize).filter(|_| files.len() > 2);
    let size = |dice: &mut Dice| match dice.below(10) {
        0 => block * dice.below(4),
        1..=3 => dice.below(block),
        4..=7 => dice.below(6 * block),
        _ => dice.below(24 * block),
    } as usize;
    let len = size(dice);
    match (dice.below(12), old) {
        (0..=3, _) | (_, None) => {
            put(volume, &new, &content(dice, len)).map(|()| format!("put {new} {len}"))
        }
        (4, Some(old)) => {
            put(volume, old, &content(dice, len)).map(|()| format!("put {old} {len}"))
        }
        (5 | 6, Some(old)) => {
            let (directory, name) = volume.resolve_parent(old.as_bytes())?;
            volume.unlink(directory, name).map(|()| format!("remove {old}"))
        }
        (7 | 8, Some(old)) => {
            let file = volume.resolve(old.as_bytes())?;
            let end = volume.record(file)?.size;
            volume
                .write(file, end, &content(dice, len / 2 + 1))
                .map(|()| format!("append {old} {}", len / 2 + 1))
        }
        (9, Some(old)) => {
            let file = volume.resolve(old.as_bytes())?;
            let size = dice.below(volume.record(file)?.size as u32 + 1);
            volume.truncate(file, size.into()).map(|()| format!("truncate {old} {size}"))
        }
        (10, Some(old)) => {
            let (from, to) =
                (volume.resolve_parent(old.as_bytes())?, volume.resolve_parent(new.as_bytes())?);
            volume.rename(from, to, IfTaken::Replace).map(|()| format!("rename {old} {new}"))
        }
        (_, Some(old)) => {
            let (file, (directory, name)) =
                (volume.resolve(old.as_bytes())?, volume.resolve_parent(new.as_bytes())?);
            volume
                .link(file, directory, name, IfTaken::Refuse)
                .map(|()| format!("link {old} {new}"))
        }
    }
}

/// Text, a log like every other log, a binary, noise, or noise with runs of zeros.
fn content(dice: &mut Dice, len: usize) -> Vec<u8> {
    let seed = dice.below(u32::MAX).into();
    let mut bytes = Vec::new();
    let kind = dice.below(5);
    let letters: Vec<u8> = noise(seed, 600).into_iter().map(|byte| b'a' + byte % 26).collect();
    while bytes.len() < len {
        match kind {
            0 => bytes.extend([&letters[6 * dice.below(100) as usize..][..6], b" "].concat()),
            1 => bytes.extend(
                format!("12:{:02} GET /page/{} 200\n", dice.below(60), dice.below(999)).bytes(),
            ),
            2 => bytes.extend((dice.below(u32::MAX) >> (8 * dice.below(4))).to_le_bytes()),
            3 => bytes = noise(seed, len),
            _ => {
                bytes.extend(noise(dice.below(u32::MAX).into(), 1 + dice.below(700) as usize));
                bytes.extend(vec![0; dice.below(1500) as usize]);
            }
        }
    }
    bytes.truncate(len);
    bytes
}
