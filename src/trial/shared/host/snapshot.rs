//! Copies of a file and of a folder, held in memory without their blank parts.

use std::collections::BTreeMap;
use std::fs::{File, Permissions};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use crate::device::{PAGE, is_blank};
use crate::error::{AtHost, Result};
use crate::host::next_data;

#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub len: u64,
    pieces: Vec<(u64, Vec<u8>)>,
}

impl Snapshot {
    pub fn zeros(len: u64) -> Self {
        Self { len, pieces: Vec::new() }
    }

    pub fn take(path: &Path) -> Result<Self> {
        let file = File::open(path).at_host(path)?;
        let mut snapshot = Self::zeros(file.metadata().at_host(path)?.len());
        let mut buffer = vec![0; 16 * PAGE];
        let mut offset = 0;
        while offset < snapshot.len {
            offset = next_data(&file, offset);
            let len = file.read_at(&mut buffer, offset).at_host(path)?;
            if len == 0 {
                break;
            }
            for page in buffer[..len].chunks(PAGE) {
                match snapshot.pieces.last_mut() {
                    _ if is_blank(page) => {}
                    Some((start, piece)) if *start + piece.len() as u64 == offset => {
                        piece.extend(page)
                    }
                    _ => snapshot.pieces.push((offset, page.to_vec())),
                }
                offset += page.len() as u64;
            }
        }
        Ok(snapshot)
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        let file = File::create(path).at_host(path)?;
        file.set_len(self.len).at_host(path)?;
        self.pieces
            .iter()
            .try_for_each(|(offset, piece)| file.write_all_at(piece, *offset).at_host(path))
    }

    /// The runs of bytes that differ. A few equal bytes do not end a run, as text has those by chance.
    pub fn differences(&self, other: &Self) -> Vec<Range<u64>> {
        const LONGEST_GAP: u64 = 2;
        let mut pages: BTreeMap<u64, [&[u8]; 2]> = BTreeMap::new();
        for (side, snapshot) in [self, other].into_iter().enumerate() {
            for (start, piece) in &snapshot.pieces {
                for (offset, page) in (*start..).step_by(PAGE).zip(piece.chunks(PAGE)) {
                    pages.entry(offset).or_default()[side] = page;
                }
            }
        }
        let mut runs: Vec<Range<u64>> = Vec::new();
        for (start, [one, other]) in pages.into_iter().filter(|(_, [one, other])| one != other) {
            let differs = |at: &usize| one.get(*at).unwrap_or(&0) != other.get(*at).unwrap_or(&0);
            for offset in (0..PAGE).filter(differs).map(|at| start + at as u64) {
                match runs.last_mut() {
                    Some(run) if offset - run.end <= LONGEST_GAP => run.end = offset + 1,
                    _ => runs.push(offset..offset + 1),
                }
            }
        }
        runs
    }

    pub fn contains(&self, bytes: &[u8]) -> bool {
        self.pieces.iter().any(|(_, piece)| piece.windows(bytes.len()).any(|part| part == bytes))
    }
}

#[derive(Clone, Debug)]
enum StoredContent {
    Directory,
    File(Snapshot),
    Symlink(PathBuf),
}

/// The files in a folder, so that each run can start from a copy.
#[derive(Clone, Debug, Default)]
pub struct FolderSnapshot {
    /// Each relative path with its mode, a directory before what it holds.
    entries: Vec<(PathBuf, u32, StoredContent)>,
}

impl FolderSnapshot {
    pub fn of_file(name: &str, content: Snapshot) -> Self {
        Self { entries: vec![(name.into(), 0o644, StoredContent::File(content))] }
    }

    pub fn take(folder: &Path) -> Result<Self> {
        let mut snapshot = Self::default();
        let mut directories = vec![PathBuf::new()];
        while let Some(directory) = directories.pop() {
            for entry in std::fs::read_dir(folder.join(&directory)).at_host(folder)? {
                let name = directory.join(entry.at_host(folder)?.file_name());
                let path = folder.join(&name);
                let metadata = path.symlink_metadata().at_host(&path)?;
                let stored = if metadata.is_dir() {
                    directories.push(name.clone());
                    StoredContent::Directory
                } else if metadata.is_symlink() {
                    StoredContent::Symlink(path.read_link().at_host(&path)?)
                } else if metadata.is_file() {
                    StoredContent::File(Snapshot::take(&path)?)
                } else {
                    continue;
                };
                snapshot.entries.push((name, metadata.mode() & 0o777, stored));
            }
        }
        Ok(snapshot)
    }

    pub fn restore(&self, folder: &Path) -> Result<()> {
        for (name, mode, stored) in &self.entries {
            let path = folder.join(name);
            match stored {
                StoredContent::Directory => std::fs::create_dir(&path).at_host(&path)?,
                StoredContent::Symlink(target) => symlink(target, &path).at_host(&path)?,
                StoredContent::File(content) => {
                    content.save(&path)?;
                    // A copy of a write-protected image is there to be written.
                    let mode = Permissions::from_mode(mode | 0o600);
                    std::fs::set_permissions(&path, mode).at_host(&path)?;
                }
            }
        }
        Ok(())
    }

    pub fn has(&self, name: &Path) -> bool {
        self.entries.iter().any(|(own, ..)| own == name)
    }

    pub fn files(&self) -> impl Iterator<Item = (&Path, &Snapshot)> {
        self.entries.iter().filter_map(|(name, _, stored)| match stored {
            StoredContent::File(content) => Some((name.as_path(), content)),
            _ => None,
        })
    }

    pub fn links(&self) -> impl Iterator<Item = (&Path, &Path)> {
        self.entries.iter().filter_map(|(name, _, stored)| match stored {
            StoredContent::Symlink(target) => Some((name.as_path(), target.as_path())),
            _ => None,
        })
    }
}
