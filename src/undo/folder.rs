//! The folder of undo records in the user's XDG state folder, bounded in size and age.
//!
//! A record is named `TIME-PATH-FILE.undo`. PATH is a hash of the image's full path, and FILE one of
//! its device and inode, which still match after a rename.

use std::fs::DirBuilder;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use twox_hash::XxHash3_128;

use crate::device::{Device, FreshFile};
use crate::error::{AtHost, Result, fail};
use crate::host::FileId;
use crate::text::{byte_size, path_bytes};

const MOST_BYTES: u64 = 256 << 20;
/// Each record counts as at least this much, which bounds their number.
const LEAST_CHARGE: u64 = 64 << 10;
const MOST_AGE: Duration = Duration::from_secs(30 * 86_400);
/// Trying a record means reading the whole image.
const MOST_TRIED: usize = 8;

pub(super) struct Folder(PathBuf);

struct StoredRecord {
    path: PathBuf,
    made: Duration,
    keys: [String; 2],
}

fn keys_of(image: &Path) -> [String; 2] {
    let hash = |bytes: &[u8]| format!("{:016x}", XxHash3_128::oneshot(bytes) as u64);
    let path = image.canonicalize().unwrap_or(image.into());
    let FileId(device, inode) = FileId::at(image).unwrap_or(FileId(0, 0));
    [hash(path_bytes(&path)), hash(&[device.to_le_bytes(), inode.to_le_bytes()].concat())]
}

fn now() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

impl Folder {
    /// As the XDG rules say, a relative path in either variable does not count.
    pub fn locate() -> Result<Self> {
        let folder =
            |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        match folder("XDG_STATE_HOME").or_else(|| Some(folder("HOME")?.join(".local/state"))) {
            Some(state) => Ok(Self(state.join("chalkfs/undo"))),
            None => {
                fail!(NotFound, "neither XDG_STATE_HOME nor HOME names a folder for undo records")
            }
        }
    }

    pub fn add(&self, image: &Path, record: &[u8], sync: bool) -> Result<PathBuf> {
        if record.len() as u64 > MOST_BYTES {
            fail!(FileTooLarge, "it would take more than {}", byte_size(MOST_BYTES));
        }
        // A record holds parts of the user's files.
        DirBuilder::new().recursive(true).mode(0o700).create(&self.0).at_host(&self.0)?;
        self.make_room(record.len() as u64, now());
        let [by_path, by_file] = keys_of(image);
        let path = self.0.join(format!("{}-{by_path}-{by_file}.undo", now().as_nanos()));
        write_whole(&path, record, image, sync).map(|()| path)
    }

    /// The newest first.
    pub fn records_of(&self, image: &Path) -> impl Iterator<Item = PathBuf> + use<> {
        let keys = keys_of(image);
        let is_its_own =
            move |stored: &StoredRecord| stored.keys[0] == keys[0] || stored.keys[1] == keys[1];
        self.records().into_iter().filter(is_its_own).take(MOST_TRIED).map(|stored| stored.path)
    }

    /// The newest first. A file with any other kind of name is not ours.
    fn records(&self) -> Vec<StoredRecord> {
        let parse = |path: PathBuf| {
            let name = path.file_name()?.to_str()?.strip_suffix(".undo")?;
            let [made, by_path, by_file] = name.split('-').collect::<Vec<_>>()[..] else {
                return None;
            };
            let (made, keys) = (made.parse().ok()?, [by_path, by_file].map(String::from));
            Some(StoredRecord { path, made: Duration::from_nanos(made), keys })
        };
        let entries = std::fs::read_dir(&self.0).into_iter().flatten().flatten();
        let mut records: Vec<StoredRecord> =
            entries.filter_map(|entry| parse(entry.path())).collect();
        records.sort_by_key(|stored| std::cmp::Reverse(stored.made));
        records
    }

    fn make_room(&self, wanted: u64, now: Duration) {
        let mut total = wanted.max(LEAST_CHARGE);
        for stored in self.records() {
            total += stored.path.metadata().map_or(0, |metadata| metadata.len()).max(LEAST_CHARGE);
            if total > MOST_BYTES || now.saturating_sub(stored.made) > MOST_AGE {
                // Another fsck may have removed it already.
                let _ = std::fs::remove_file(stored.path);
            }
        }
    }
}

/// A record holds parts of the image, so unless everyone can read that, it is only its owner's.
pub(super) fn write_whole(path: &Path, bytes: &[u8], image: &Path, sync: bool) -> Result<()> {
    let is_public = image.metadata().is_ok_and(|image| image.mode() & 0o044 == 0o044);
    let fresh =
        FreshFile::with_mode_within(path, if is_public { 0o666 } else { 0o600 }).at_host(path)?;
    fresh.file.write_at(0, bytes).at_host(path)?;
    fresh.publish(sync).at_host(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_records_go_first_and_other_files_stay() {
        let scratch = tempfile::tempdir().unwrap();
        let folder = Folder(scratch.path().into());
        let day = Duration::from_secs(86_400);
        let make = |made: u32, len: u64| {
            let path = scratch.path().join(format!("{}-a-b.undo", (day * made).as_nanos()));
            std::fs::File::create(&path).unwrap().set_len(len).unwrap();
            path
        };
        let notes = scratch.path().join("notes.undo");
        std::fs::write(&notes, "mine").unwrap();
        let records = [make(1, 1), make(20, 100 << 20), make(30, 100 << 20)];

        folder.make_room(1, day * 32);
        assert_eq!(records.each_ref().map(|path| path.exists()), [false, true, true]);
        folder.make_room(100 << 20, day * 32);
        assert_eq!(records.each_ref().map(|path| path.exists()), [false, false, true]);
        assert!(notes.exists());
    }
}
