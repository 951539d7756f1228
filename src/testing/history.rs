//! Images aged by real operations, with a snapshot after each and every content that a path has had.

use std::collections::BTreeMap;

use super::sample::{self, Contents, Disk, make, noise, put};
use crate::error::Result;
use crate::format::{FileType, Format, NewImageRequest, SeededRng};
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
    pub fn new(format: Format, operations: usize, rng: &mut SeededRng) -> Self {
        let inodes = (format.name() == "cs518").then_some(28);
        let disk = sample::empty(format, NewImageRequest { inodes, ..NewImageRequest::default() });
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
            if let Ok(operation) = volume.transact(|volume| operate(volume, &files, rng)) {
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

fn operate(volume: &mut Volume, files: &[String], rng: &mut SeededRng) -> Result<String> {
    let block = volume.geometry().payload() as u32;
    let new = format!("{}/f{}", DIRECTORIES[rng.below(3) as usize], rng.below(12));
    let drawn = rng.below(files.len() as u32) as usize;
    let old = if files.len() > 2 { files.get(drawn) } else { None };
    let size = |rng: &mut SeededRng| match rng.below(10) {
        0 => block * rng.below(4),
        1..=3 => rng.below(block),
        4..=7 => rng.below(6 * block),
        _ => rng.below(24 * block),
    } as usize;
    let len = size(rng);
    match (rng.below(12), old) {
        (0..=3, _) | (_, None) => {
            put(volume, &new, &content(rng, len)).map(|()| format!("put {new} {len}"))
        }
        (4, Some(old)) => put(volume, old, &content(rng, len)).map(|()| format!("put {old} {len}")),
        (5 | 6, Some(old)) => {
            let (directory, name) = volume.resolve_parent(old.as_bytes())?;
            volume.unlink(directory, name).map(|()| format!("remove {old}"))
        }
        (7 | 8, Some(old)) => {
            let file = volume.resolve(old.as_bytes())?;
            let end = volume.record(file)?.size;
            volume
                .write(file, end, &content(rng, len / 2 + 1))
                .map(|()| format!("append {old} {}", len / 2 + 1))
        }
        (9, Some(old)) => {
            let file = volume.resolve(old.as_bytes())?;
            let size = rng.below(volume.record(file)?.size as u32 + 1);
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
fn content(rng: &mut SeededRng, len: usize) -> Vec<u8> {
    let seed = rng.below(u32::MAX).into();
    let mut bytes = Vec::new();
    let kind = rng.below(5);
    let letters: Vec<u8> = noise(seed, 600).into_iter().map(|byte| b'a' + byte % 26).collect();
    while bytes.len() < len {
        match kind {
            0 => bytes.extend([&letters[6 * rng.below(100) as usize..][..6], b" "].concat()),
            1 => bytes.extend(
                format!("12:{:02} GET /page/{} 200\n", rng.below(60), rng.below(999)).bytes(),
            ),
            2 => bytes.extend((rng.below(u32::MAX) >> (8 * rng.below(4))).to_le_bytes()),
            3 => bytes = noise(seed, len),
            _ => {
                bytes.extend(noise(rng.below(u32::MAX).into(), 1 + rng.below(700) as usize));
                bytes.extend(vec![0; rng.below(1500) as usize]);
            }
        }
    }
    bytes.truncate(len);
    bytes
}
