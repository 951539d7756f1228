//! The user's shell line that prepares a driver's working folder.

use std::ffi::OsStr;
use std::io::{Read, Seek};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crate::error::{AtHost, Error, ErrorKind, Result, fail};
use crate::text::{escape_name, quote};
use crate::trial::shared::evidence::output::last_lines;
use crate::trial::shared::host::processes::wait_until;
use crate::trial::shared::host::processes::{MARK, kill_marked};
use crate::trial::shared::host::snapshot::FolderSnapshot;

const MOST_TIME: Duration = Duration::from_secs(120);

/// Makes the line work from another folder. `{here}` becomes `here`, and a word such as `./mkfs`
/// that names a program there gets its whole path. Other words are left alone, so that
/// `./disk.img` is never the user's own image.
pub fn expand(line: &str, here: &Path, image_name: &str) -> String {
    let is_program = |word: &str| {
        let path = here.join(word);
        let mut start = [0; 2];
        let is_read = std::fs::File::open(&path).and_then(|mut file| file.read_exact(&mut start));
        let may_run = path.metadata().is_ok_and(|file| file.permissions().mode() & 0o100 != 0);
        may_run && is_read.is_ok() && [*b"#!", *b"\x7fE"].contains(&start)
    };
    let is_separator = |c: char| c.is_whitespace() || ";&|()".contains(c);
    let anchor = |piece: &str| {
        let word = piece.trim_end_matches(is_separator);
        if word.contains('/') && !word.starts_with('/') && is_program(word) {
            quote(here.join(word.trim_start_matches("./"))) + &piece[word.len()..]
        } else {
            piece.into()
        }
    };
    let line: String = line.split_inclusive(is_separator).map(anchor).collect();
    line.replace("{image}", image_name).replace("{here}", &quote(here))
}

/// Runs an expanded line in an empty folder, and returns what it leaves there.
pub fn run(line: &str, scratch: &Path, is_stopped: &AtomicBool) -> Result<FolderSnapshot> {
    let folder = tempfile::tempdir_in(scratch).at_host(scratch)?;
    let path = folder.path();
    let mut log = tempfile::tempfile_in(scratch).at_host(scratch)?;
    let mut command = Command::new("bash");
    command.args(["-c", line]).current_dir(path).env("PWD", path).env(MARK, path).process_group(0);
    command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log.try_clone()?);
    let mut child = command.spawn().at_host(Path::new("bash"))?;
    wait_until(MOST_TIME, || is_stopped.load(SeqCst) || !matches!(child.try_wait(), Ok(None)));
    let status = child.try_wait()?;
    kill_marked(path, None);
    let _ = child.wait();
    if status.is_some_and(|status| status.success()) || is_stopped.load(SeqCst) {
        let files = FolderSnapshot::take(path)?;
        require_self_contained(&files, path)?;
        return Ok(files);
    }
    let mut output = Vec::new();
    log.seek(std::io::SeekFrom::Start(log.metadata()?.len().saturating_sub(4096)))?;
    log.read_to_end(&mut output)?;
    let reason = match status {
        Some(status) => format!("ended with {status}"),
        None => format!("did not end within {} s", MOST_TIME.as_secs()),
    };
    let advice = "it runs in an empty folder, so write {here}/NAME for a file in yours";
    let first = format!("the setup command {reason}; {advice}");
    let said = last_lines(&output).into_iter().map(|line| format!("| {line}"));
    let lines = [first].into_iter().chain(said);
    Error::all_of(lines.map(|line| Error::new(ErrorKind::DriverFailed, line)).collect())?;
    fail!(DriverFailed)
}

/// Each run gets a copy of the folder. That fails if the state lies elsewhere, or names the folder.
fn require_self_contained(files: &FolderSnapshot, folder: &Path) -> Result<()> {
    let leads_out = |target: &Path| target.is_absolute() || target.starts_with("..");
    let is_writable_data = |target: &Path| {
        let is_program = |mode: u32| mode & 0o100 != 0;
        let found = folder.join(target).metadata();
        found.is_ok_and(|found| found.is_dir() || !is_program(found.permissions().mode()))
    };
    if let Some((name, _)) =
        files.links().find(|(_, target)| leads_out(target) && is_writable_data(target))
    {
        fail!(
            InvalidInput,
            "the setup command makes {} a symlink out of its folder, and the driver would change \
             what it points at; copy that instead",
            escape_name(name)
        );
    }
    let own_path: &OsStr = folder.as_os_str();
    let is_small = |len: u64| len <= 64 << 10;
    if let Some((name, _)) =
        files.files().find(|(_, file)| is_small(file.len) && file.contains(own_path.as_bytes()))
    {
        fail!(
            InvalidInput,
            "the setup command writes the path of its folder into {}, but each run gets a copy of \
             that folder; use a relative path",
            escape_name(name)
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_programs_are_taken_from_the_users_folder() {
        let folder = tempfile::tempdir().unwrap();
        let here = folder.path();
        for (name, content) in [("mkfs", "#!/bin/sh"), ("disk.img", "\0\0")] {
            std::fs::write(here.join(name), content).unwrap();
            std::fs::set_permissions(here.join(name), PermissionsExt::from_mode(0o755)).unwrap();
        }
        let line = expand("cp {here}/a {image};./mkfs ./disk.img", here, "disk.img");
        assert_eq!(line, format!("cp {0}/a disk.img;{0}/mkfs ./disk.img", here.display()));
    }
}
