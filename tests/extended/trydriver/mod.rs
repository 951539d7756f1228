//! trydriver, on `tests/driver`, whose bugs are known, and on our own mount.
//! `scripts/check-trydriver` runs this. Its parts are the modules that have tests.

mod assignments;
pub mod bench;
mod bugs_with_the_layout;
mod bugs_without_the_layout;
mod harmless;
mod known_bugs;
mod lines;
mod own_layout;
mod page;
mod pasting;
mod report;
mod sound_drivers;
mod trying_a_fix;
mod verdicts;
