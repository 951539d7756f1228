//! The plan for a copy: a tree of names and attributes, and the check that the format can hold it.

pub(crate) mod fit;
pub(crate) mod import_options;
pub(crate) mod lookup;
pub(crate) mod reader;
pub(crate) mod spool;
pub(crate) mod tree;
