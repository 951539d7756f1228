//! Input from the real archivers and compressors. `scripts/archivers` installs them and runs this.

#![allow(clippy::unwrap_used, clippy::panic)]

mod bombs;
mod compressors;
mod random_trees;
#[allow(dead_code, reason = "the tests of the programs use the rest")]
#[path = "../programs/shell.rs"]
mod shell;
