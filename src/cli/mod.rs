//! What this package's programs share: start-up, the console, and the ways to read and show values.
//!
//! This module is not part of the library's API. It does nothing to an image.

mod console;
pub mod json;
mod launch;
mod manual;
pub mod options;
mod subcommand;
#[cfg(all(feature = "mount", target_os = "linux"))]
pub mod trial;
pub mod wrapping;
pub mod xv6_mkfs;

pub use console::{Console, stdout, summarised, wants_colour, write_file};
pub use launch::{
    Invocation, Program, UsageError, is_closed_pipe, is_heeded, launch, note_system_use,
    with_namesake_note,
};
pub use manual::Manual;
pub use subcommand::{Subcommand, launch_subcommand};

pub use crate::clock::format_utc;
pub use crate::text::{byte_size, count, hex, quote};
