//! Tar streams, read as GNU tar extracts them.
//!
//! tar-core supplies the layouts and splits pax records. Its own parser is not used: it refuses
//! repeated headers and times before 1970, and leaves global headers to its caller.

mod header;
mod pax;
mod read;
mod sparse;
mod write;

pub(crate) use header::is_header;
pub(crate) use read::read;
pub(crate) use write::Writer;

use crate::error::{Error, ErrorKind};

pub(crate) const BLOCK: usize = tar_core::HEADER_SIZE;

type TarBlock = [u8; BLOCK];

fn damaged(reason: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidInput, format!("the tar is damaged: {reason}"))
}

fn cut_short() -> Error {
    Error::new(ErrorKind::InvalidInput, "the tar is cut short")
}
