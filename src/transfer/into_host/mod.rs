//! The host as the destination: a directory, or a tar stream.

mod cursor;
pub(crate) mod extract;
mod stamps;
pub(crate) mod tar;
