//! What is to be copied, and whether it fits.

pub(crate) mod fit;
pub(crate) mod intake;
pub(crate) mod reader;
pub(crate) mod spool;
pub(crate) mod tree;
