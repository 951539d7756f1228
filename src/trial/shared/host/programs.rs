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

/// The word with which the user's shell runs one of our programs. A plain `mkfs` or `fsck` is the
/// system's, and a course may have its own `mkfs.sfs`. So a name is given without its folder only if
/// PATH leads to ours.
pub fn own_program(name: &str, format: &str) -> String {
    let is_shared_name = ["mkfs", "fsck"].contains(&name);
    let installed = if is_shared_name { format!("{name}.{format}") } else { name.into() };
    let running = std::env::current_exe().ok();
    let beside = [running, on_path("lsimg")].into_iter().flatten();
    let folder =
        beside.map(|path| path.with_file_name("")).find(|folder| is_program(&folder.join("lsimg")));
    let candidates = folder.iter().flat_map(|folder| [folder.join(&installed), folder.join(name)]);
    let real = |path: &Path| path.canonicalize().ok();
    match candidates.into_iter().find(|path| is_program(path)) {
        Some(path) if on_path(&installed).is_none_or(|found| real(&found) != real(&path)) => {
            quote(path)
        }
        _ => installed,
    }
}
