//! The host as the destination: a directory, or a tar stream.

mod attributes;
mod cursor;
pub(crate) mod extract;
pub(crate) mod tar;
