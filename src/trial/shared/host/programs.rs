//! Finding programs: the tools on PATH, and chalkfs's own.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::text::quote;

fn is_program(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

fn on_path(name: &str) -> Option<PathBuf> {
    let folders = std::env::var_os("PATH")?;
    std::env::split_paths(&folders).map(|folder| folder.join(name)).find(|path| is_program(path))
}

pub fn is_on_path(name: &str) -> bool {
    on_path(name).is_some()
}

/// The words with which the user's shell runs one of our programs. A plain `mkfs` or `fsck` is the
/// system's, so all go through `chalkfs`. Its folder is left out only if PATH leads to the same file.
pub fn own_program(name: &str) -> String {
    let beside = |name| {
        Some(std::env::current_exe().ok()?.with_file_name(name)).filter(|path| is_program(path))
    };
    let real = |path: &Path| path.canonicalize().ok();
    match (beside("chalkfs"), beside(name)) {
        (Some(path), _) if on_path("chalkfs").is_none_or(|found| real(&found) != real(&path)) => {
            format!("{} {name}", quote(path))
        }
        (None, Some(separate)) => quote(separate),
        _ => format!("chalkfs {name}"),
    }
}
