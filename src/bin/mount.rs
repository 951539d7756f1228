//! Mounts an image over FUSE.

use std::process::ExitCode;

#[cfg(target_os = "linux")]
fn main() -> ExitCode {
    chalkfs::cli::mount()
}

#[cfg(not(target_os = "linux"))]
fn main() -> ExitCode {
    eprintln!("mount: chalkfs mounts images only on Linux; cpin and cpout work here");
    ExitCode::FAILURE
}
