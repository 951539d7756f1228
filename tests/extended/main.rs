//! The tests that need root, a corpus or a C compiler. `scripts/as-root`, `scripts/conformance`,
//! `scripts/check-trydriver` and `scripts/check-trykernel` each set up and run one module,
//! and `scripts/extended` runs the rest.

#![allow(clippy::unwrap_used, clippy::panic)]

mod as_root;
mod conformance;
mod corpus;
mod driver_damage;
mod files;
mod formats;
mod kernel_images;
mod manifest;
#[allow(dead_code, reason = "the tests of the programs use the rest")]
#[path = "../programs/shell.rs"]
mod shell;
mod trydriver;
mod trykernel;
mod undo_records;
