//! The folder in which a tool leaves what it has seen.

use std::collections::BTreeMap;
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use crate::error::{AtHost, Result};

const EXTENSION: &str = "log";
const MOST_BYTES: u64 = 4 << 20;

pub struct Logs {
    folder: tempfile::TempDir,
    /// How much of each log has been taken.
    taken: BTreeMap<PathBuf, u64>,
}

impl Logs {
    pub fn new(scratch: &Path) -> Result<Self> {
        Ok(Self { folder: tempfile::tempdir_in(scratch).at_host(scratch)?, taken: BTreeMap::new() })
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// The path for a log of this name.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder().join(name).with_extension(EXTENSION)
    }

    /// Writes a file for the tool to read, and returns its path.
    pub fn add_script(&self, name: &str, text: &str) -> Result<PathBuf> {
        let path = self.folder().join(name);
        std::fs::write(&path, text).at_host(&path).map(|()| path)
    }

    /// The whole lines that have been added to any log since the last call.
    pub fn take(&mut self) -> String {
        let mut text = Vec::new();
        let entries = std::fs::read_dir(self.folder()).into_iter().flatten().flatten();
        let is_log = |path: &PathBuf| path.extension().is_some_and(|own| own == EXTENSION);
        for path in entries.map(|entry| entry.path()).filter(is_log) {
            let Ok(mut file) = std::fs::File::open(&path) else { continue };
            let (taken, mut new) = (self.taken.entry(path).or_default(), Vec::new());
            let _ = file.seek(SeekFrom::Start(*taken));
            let _ = file.take(MOST_BYTES).read_to_end(&mut new);
            new.truncate(new.iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1));
            *taken += new.len() as u64;
            text.extend(new);
        }
        String::from_utf8_lossy(&text).into_owned()
    }
}
