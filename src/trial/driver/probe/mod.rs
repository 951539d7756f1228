//! Finding out, before the search, what a driver implements and where its limits lie.

pub mod calls;
pub mod limits;
pub mod start;
