//! The tests that need a corpus or a C compiler. `scripts/extended` sets them up and runs this.

#![allow(clippy::unwrap_used, clippy::panic)]

mod corpus;
mod driver_damage;
mod kernel_images;
#[allow(dead_code, reason = "the tests of the programs use the rest")]
#[path = "../programs/shell.rs"]
mod shell;
mod undo_records;
