//! Reads and compares the files in a shell's folder.

use std::fs::{self, File, Metadata};
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::MetadataExt;

use crate::shell::Shell;

impl Shell {
    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        let bytes = fs::read(self.path(name)).map_err(|error| format!("{name}: {error}")).unwrap();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    #[track_caller]
    pub fn metadata(&self, name: &str) -> Metadata {
        fs::symlink_metadata(self.path(name)).map_err(|error| format!("{name}: {error}")).unwrap()
    }

    #[track_caller]
    pub fn mode(&self, name: &str) -> u32 {
        self.metadata(name).mode() & 0o7777
    }

    #[track_caller]
    pub fn names_in(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).unwrap();
        entries.map(|entry| entry.unwrap().file_name().to_string_lossy().into_owned()).collect()
    }

    /// Reads piece by piece, as an image may be large.
    pub fn have_same_bytes(&self, one: &str, other: &str) -> io::Result<bool> {
        let open = |name| File::open(self.path(name)).map(|f| BufReader::with_capacity(1 << 18, f));
        let (mut one, mut other) = (open(one)?, open(other)?);
        loop {
            let (left, right) = (one.fill_buf()?, other.fill_buf()?);
            let len = left.len().min(right.len());
            if len == 0 || left[..len] != right[..len] {
                return Ok(left.is_empty() && right.is_empty());
            }
            one.consume(len);
            other.consume(len);
        }
    }

    #[track_caller]
    pub fn assert_same_bytes(&self, one: &str, other: &str) {
        assert!(self.have_same_bytes(one, other).unwrap(), "{one} and {other} differ");
    }
}
