//! Running a driver: its command line, its working folder, its process, and the calls to its mount.
//! Nothing here knows a format, or what the right answers are.

pub mod command;
pub mod instance;
pub mod output;
mod process;
pub mod processes;
pub mod setup;
pub mod snapshot;
pub mod syscalls;
pub mod trace;
mod user_images;
mod workdir;
