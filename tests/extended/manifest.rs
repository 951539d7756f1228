//! Lists a directory as a corpus's manifest does. Names are bytes, as not all are UTF-8.

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

#[derive(Default)]
pub struct Manifest {
    /// Each path, with the fields that come before it.
    entries: Vec<(Vec<u8>, Vec<u8>)>,
    /// The errors of what could not be read, and is left out.
    pub unreadable: Vec<String>,
}

impl Manifest {
    pub fn of(top: &Path) -> Self {
        let mut manifest = Self::default();
        if let Err(error) = manifest.add_children(top, b"") {
            manifest.unreadable.push(format!("/: {error}"));
        }
        manifest.entries.sort();
        manifest
    }

    fn add_children(&mut self, directory: &Path, path: &[u8]) -> io::Result<()> {
        for entry in fs::read_dir(directory)? {
            let entry = entry?;
            let path = [path, b"/", entry.file_name().as_bytes()].concat();
            if let Err(error) = self.add(&entry.path(), &path) {
                self.unreadable.push(format!("{}: {error}", path.escape_ascii()));
            }
        }
        Ok(())
    }

    /// Device nodes are left out.
    fn add(&mut self, file: &Path, path: &[u8]) -> io::Result<()> {
        let metadata = file.symlink_metadata()?;
        if metadata.is_symlink() {
            let target = file.read_link()?.into_os_string().into_vec();
            self.entries.push((path.into(), [b"l\t-\t", &target[..]].concat()));
        } else if metadata.is_dir() {
            self.entries.push((path.into(), b"d\t-\t-".into()));
            self.add_children(file, path)?;
        } else if metadata.is_file() {
            let digest = md5::compute(fs::read(file)?);
            self.entries.push((path.into(), format!("f\t{}\t{digest:x}", metadata.len()).into()));
        }
        Ok(())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let line = |(path, fields): &(Vec<u8>, Vec<u8>)| [fields, &b"\t"[..], path, b"\n"].concat();
        self.entries.iter().flat_map(line).collect()
    }
}

/// A directory's lines, as a manifest has them. What cannot be read is left out.
pub fn manifest_of(top: &Path) -> BTreeSet<String> {
    String::from_utf8_lossy(&Manifest::of(top).to_bytes()).lines().map(String::from).collect()
}
