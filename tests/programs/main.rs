//! The programs, run as a user runs them.

#![cfg(feature = "mount")]
#![allow(clippy::unwrap_used, clippy::panic)]

mod copying;
mod inspecting;
mod kills;
mod making;
mod mounting;
mod shell;
