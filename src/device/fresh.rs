//! A file that is built beside its destination and appears there whole or not at all.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{AtFlags, CWD, Mode, OFlags};
use tempfile::{Builder, TempPath};

const PREFIX: &str = ".chalkfs-";

pub(crate) struct FreshFile {
    pub file: Arc<File>,
    destination: PathBuf,
    /// Only where the host cannot make a file without a name, which no kill can leave behind.
    temporary_name: Option<TempPath>,
}

pub(crate) fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

impl FreshFile {
    pub fn beside(destination: &Path) -> io::Result<Self> {
        // Replace the file that a symlink names, not the symlink.
        let destination = destination.canonicalize().unwrap_or_else(|_| destination.to_owned());
        let directory = directory_of(&destination);
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let nameless = rustix::fs::open(directory, flags, Mode::from(0o666)).map(File::from);
        let (file, temporary_name) = match nameless {
            Ok(file) if descriptor_path(&file).exists() => (file, None),
            Err(errno @ (rustix::io::Errno::NOENT | rustix::io::Errno::ACCESS)) => {
                return Err(errno.into());
            }
            _ => {
                let permissions = Permissions::from_mode(0o666);
                let named = Builder::new()
                    .prefix(PREFIX)
                    .permissions(permissions)
                    .tempfile_in(directory)?;
                let (file, name) = named.into_parts();
                (file, Some(name))
            }
        };
        Ok(Self { file: Arc::new(file), destination, temporary_name })
    }

    /// Gives the file its name, with the owner and mode of the file it replaces.
    pub fn publish(self, sync: bool) -> io::Result<()> {
        if let Ok(old) = self.destination.metadata() {
            // Only root may give a file away; anyone else keeps it.
            let _ = fchown(&*self.file, Some(old.uid()), Some(old.gid()));
            self.file.set_permissions(old.permissions())?;
        }
        if sync {
            self.file.sync_all()?;
        }
        let directory = directory_of(&self.destination);
        let link = |name: &Path| -> io::Result<()> {
            Ok(rustix::fs::linkat(
                CWD,
                descriptor_path(&self.file),
                CWD,
                name,
                AtFlags::SYMLINK_FOLLOW,
            )?)
        };
        match self.temporary_name {
            Some(name) => name.persist(&self.destination)?,
            None => match link(&self.destination) {
                // linkat cannot replace, so the file has a second name for one system call.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                    Builder::new()
                        .prefix(PREFIX)
                        .make_in(directory, link)?
                        .persist(&self.destination)?;
                }
                linked => linked?,
            },
        }
        if sync && let Ok(directory) = File::open(directory) {
            directory.sync_all()?;
        }
        Ok(())
    }
}
