//! Running a driver: its command line, its working folder, its process, and the calls to its mount.
//! Nothing here knows a format, or what the right answers are.

pub mod command;
mod everyday;
pub mod instance;
mod loops;
pub mod output;
pub mod process;
pub mod setup;
mod syscalls;
pub mod trace;
mod user_images;
pub mod workdir;
