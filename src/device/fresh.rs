//! A file that is built beside its destination and appears there whole or not at all.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::{Builder, TempPath};

use crate::host::{self, directory_of};

const PREFIX: &str = ".chalkfs-";
/// As many as Linux follows.
const MOST_SYMLINKS: usize = 40;

pub(crate) struct FreshFile {
    pub file: Arc<File>,
    destination: PathBuf,
    /// Only where the host cannot make a file without a name, which no kill can leave behind.
    temporary_name: Option<TempPath>,
}

/// What a symlink names, whether or not that exists.
fn follow(path: &Path) -> PathBuf {
    let target = |link: &PathBuf| Some(directory_of(link).join(link.read_link().ok()?));
    let chain = std::iter::successors(Some(path.to_owned()), target);
    chain.take(MOST_SYMLINKS + 1).last().unwrap_or_default()
}

impl FreshFile {
    pub fn beside(destination: &Path) -> io::Result<Self> {
        Self::with_mode_within(destination, 0o777)
    }

    /// From its first moment, it has no permission bit that is not in `allowed`.
    pub fn with_mode_within(destination: &Path, allowed: u32) -> io::Result<Self> {
        let destination = follow(destination);
        let directory = directory_of(&destination);
        // Starting with the old mode keeps it, as a rule, on a host that refuses chmod.
        let mode = destination.metadata().map_or(0o666, |old| old.mode()) & allowed;
        let (file, temporary_name) = match host::nameable_file(directory, host::mode(mode as u16)) {
            Some(file) => (file, None),
            None => {
                let create = |name: &Path| {
                    let mut options = File::options();
                    std::os::unix::fs::OpenOptionsExt::mode(&mut options, mode);
                    options.read(true).write(true).create_new(true).open(name)
                };
                let (file, name) =
                    Builder::new().prefix(PREFIX).make_in(directory, create)?.into_parts();
                (file, Some(name))
            }
        };
        Ok(Self { file: Arc::new(file), destination, temporary_name })
    }

    /// Takes the owner, group, mode and ACL of the file that this one replaces, as far as the host
    /// allows. Returns whether it has the mode and the ACL.
    pub fn inherit(&self, old_file: &File) -> io::Result<bool> {
        let old = old_file.metadata()?;
        // Only root may give a file away, but its owner may choose among their own groups.
        if fchown(&*self.file, Some(old.uid()), Some(old.gid())).is_err() {
            let _ = fchown(&*self.file, None, Some(old.gid()));
        }
        let has_acl = host::copy_extended_attributes(old_file, &self.file);
        let _ = self.file.set_permissions(Permissions::from_mode(old.mode() & 0o7777));
        Ok(has_acl && self.file.metadata()?.mode() == old.mode())
    }

    /// Gives the file its name.
    pub fn publish(self, sync: bool) -> io::Result<()> {
        if sync {
            host::synced(self.file.sync_all())?;
        }
        let directory = directory_of(&self.destination);
        let link = |name: &Path| host::give_name(&self.file, name);
        match self.temporary_name {
            Some(name) => name.persist(&self.destination)?,
            None => match link(&self.destination) {
                // A link cannot replace, so the file has a second name for one system call.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                    Builder::new()
                        .prefix(PREFIX)
                        .make_in(directory, link)?
                        .persist(&self.destination)?;
                }
                linked => linked?,
            },
        }
        if sync { host::sync_directory(directory) } else { Ok(()) }
    }
}
