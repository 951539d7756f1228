//! The 512-byte blocks that a tar is made of, and the errors for a stream that breaks their rules.

use std::io::Read;

use crate::error::{Error, ErrorKind, Result};
use crate::unpack::input::read_fully;

pub(crate) const BLOCK: usize = tar_core::HEADER_SIZE;

pub(super) type TarBlock = [u8; BLOCK];

pub(super) fn damaged(reason: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidInput, format!("the tar is damaged: {reason}"))
}

pub(super) fn cut_short() -> Error {
    Error::new(ErrorKind::InvalidInput, "the tar is cut short")
}

pub(super) fn read_block(stream: &mut dyn Read) -> Result<TarBlock> {
    let mut block = [0; BLOCK];
    if read_fully(stream, &mut block)? < BLOCK { Err(cut_short()) } else { Ok(block) }
}

pub(super) fn later_volume() -> Error {
    let message = "this is a later volume of a tar, and starts in the middle of a file; unpack all the volumes with tar -M first";
    Error::new(ErrorKind::Unsupported, message)
}
