//! `trykernel` looks for filesystem bugs in an xv6 kernel. On other systems than Linux, it only says that it
//! cannot.

#[cfg(target_os = "linux")]
mod arguments;
#[cfg(target_os = "linux")]
mod run;

use std::process::ExitCode;

#[cfg(target_os = "linux")]
pub(crate) use arguments::Arguments;

#[cfg(target_os = "linux")]
fn main() -> ExitCode {
    chalkfs::cli::launch::<Arguments>()
}

#[cfg(not(target_os = "linux"))]
fn main() -> ExitCode {
    eprintln!("trykernel: this needs Linux");
    ExitCode::from(4)
}
