//! Reads each kind of source into a plan: host files, a tar, a zip or another image.

mod archive;
pub(crate) mod host;
pub(crate) mod image;
pub(crate) mod packed;
pub(crate) mod subtree;
