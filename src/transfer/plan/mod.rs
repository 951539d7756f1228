//! What is to be copied, and whether it fits.

pub(crate) mod fit;
pub(crate) mod import_options;
pub(crate) mod reader;
pub(crate) mod spool;
pub(crate) mod tree;
