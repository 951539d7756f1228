//! Everything that can fill a plan.

mod archive;
pub(crate) mod graft;
pub(crate) mod host;
mod image;
pub(crate) mod packed;
