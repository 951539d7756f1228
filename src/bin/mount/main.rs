//! `mount` serves an image over FUSE. On other systems than Linux, it only says that it cannot.

#[cfg(target_os = "linux")]
mod arguments;
#[cfg(target_os = "linux")]
mod daemon;
#[cfg(target_os = "linux")]
mod signals;

use std::process::ExitCode;

#[cfg(target_os = "linux")]
pub(crate) use arguments::Arguments;

#[cfg(target_os = "linux")]
fn main() -> ExitCode {
    chalkfs::cli::launch::<Arguments>()
}

#[cfg(not(target_os = "linux"))]
fn main() -> ExitCode {
    eprintln!("mount: chalkfs mounts images only on Linux; cpin and cpout work here");
    ExitCode::FAILURE
}
