//! An image as the destination: staging names and blocks, filling those, and placing a new file.

pub(crate) mod destination;
mod fill;
pub(crate) mod import;
