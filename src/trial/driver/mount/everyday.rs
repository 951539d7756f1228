//! Running an everyday command on the mount.

use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::io::Errno;

use crate::text::escape;
use crate::trial::driver::shell;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::host::processes::MARK;
use crate::trial::shared::model::errno::errno_in;
use crate::trial::shared::model::reply::{Answer, Reply};

/// No command prints this much for the few small files that it is given.
const MOST_OUTPUT: u64 = 1 << 20;
const LONGEST_MESSAGE: u64 = 1000;
/// bash's exit code for a program that is not installed.
const NO_SUCH_PROGRAM: i32 = 127;

/// Any message counts as a failure, as `ls` exits with 0 after some.
pub fn run(operation: &Operation, mount: &Path) -> Reply {
    let folder = mount.parent().unwrap_or(mount);
    let mut messages = tempfile::tempfile_in(folder)?;
    let mut command = Command::new("bash");
    command.args(["-ec", &shell::command(operation, None)]).current_dir(folder).process_group(0);
    // The mark has the command killed with the driver. Other variables would change what it prints.
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path))).env(MARK, folder);
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(messages.try_clone()?);
    let mut child = command.spawn()?;
    let mut printed = Vec::new();
    let read = child.stdout.take().map(|pipe| pipe.take(MOST_OUTPUT).read_to_end(&mut printed));
    let status = child.wait()?;
    read.transpose()?;
    let mut message = Vec::new();
    messages.rewind()?;
    messages.take(LONGEST_MESSAGE).read_to_end(&mut message)?;
    let message = escape(message.split(|byte| *byte == b'\n').next().unwrap_or_default());
    match errno_in(&message) {
        _ if status.code() == Some(NO_SUCH_PROGRAM) => Err(Errno::NOSYS.into()),
        Some(errno) => Err(errno.into()),
        None if message.is_empty() => Ok(Answer::Bytes(printed)),
        None => Ok(Answer::Complaint(message.into())),
    }
}
