//! What a trial needs of the machine that it runs on.

pub mod guard;
pub mod processes;
pub mod programs;
pub mod scratch;
pub mod snapshot;
