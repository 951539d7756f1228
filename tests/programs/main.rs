//! The programs, run as a user runs them.

#![cfg(feature = "mount")]
#![allow(clippy::unwrap_used, clippy::panic)]

mod causes;
mod comparing;
mod copying;
mod editions;
mod handed_in;
mod handles;
mod holders;
mod inspecting;
mod kills;
mod layouts;
mod making;
mod manual;
mod mount_helper;
mod mounting;
mod one_program;
mod races;
mod repairs;
mod shell;
mod slips;
mod snapshots;
mod tars;
mod terminal;
mod trying;
mod undoing;
mod xv6;
mod xv6_findings;
mod xv6_layouts;
