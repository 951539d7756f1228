//! Going into the background by starting a second copy of this program, which needs no fork.
//!
//! The copy shares standard error until it is ready, so it reports its own failures.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

const MARK: &str = "CHALKFS_BACKGROUND_COPY";

pub fn is_background_copy() -> bool {
    std::env::var_os(MARK).is_some()
}

/// Starts the copy, and returns an exit code once it is ready or has failed.
pub fn start() -> io::Result<u8> {
    let mut arguments = std::env::args_os();
    let called = arguments.next().unwrap_or_default();
    // Without /proc, the name that it was called by has to do.
    let mut command = Command::new(std::env::current_exe().unwrap_or(called.clone().into()));
    command.arg0(called).args(arguments);
    let mut child = command.env(MARK, "1").stdout(Stdio::piped()).spawn()?;
    if child.stdout.take().is_some_and(|mut pipe| pipe.read_exact(&mut [0]).is_ok()) {
        return Ok(0);
    }
    match child.wait()?.code() {
        Some(code @ 1..=255) => Ok(code as u8),
        _ => Err(io::Error::other("the background process ended before the mount was ready")),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stderr {
    Keep,
    Discard,
}

/// Lets the first process exit, and lets go of all that its caller might wait for.
pub fn report_ready(stderr: Stderr) -> io::Result<()> {
    rustix::process::setsid()?;
    std::env::set_current_dir("/")?;
    // Without /dev, a directory will do: reading and writing it simply fail.
    let null =
        File::options().read(true).write(true).open("/dev/null").or_else(|_| File::open("/"))?;
    let log = File::from(io::stderr().as_fd().try_clone_to_owned()?).metadata()?.file_type();
    // Whoever reads a pipe waits for its end, so a log goes on only to a file or a terminal.
    if stderr == Stderr::Discard || log.is_fifo() || log.is_socket() {
        rustix::stdio::dup2_stderr(&null)?;
    }
    rustix::stdio::dup2_stdin(&null)?;
    let mut pipe = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    rustix::stdio::dup2_stdout(&null)?;
    pipe.write_all(b"\n")
}
