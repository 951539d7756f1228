//! Tar streams, read as GNU tar extracts them.
//!
//! tar-core supplies the layouts and splits pax records. Its own parser is not used: it refuses
//! repeated headers and times before 1970, and leaves global headers to its caller.

mod block;
mod header;
mod pax;
mod read;
mod sparse;
mod write;

pub(crate) use block::BLOCK;
pub(crate) use header::is_header;
pub(crate) use read::read;
pub(crate) use write::Writer;
