//! Everything that can fill a plan.

mod archive;
pub(crate) mod host;
mod image;
pub(crate) mod packed;
pub(crate) mod subtree;
