//! The values of `--explain` and `--dump`: places in an image, by byte offset or by block.

use std::ops::{Range, RangeInclusive};
use std::str::FromStr;

use chalkfs::cli::options::parse_size;
use chalkfs::inspect::Inspector;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    Byte(u64),
    InBlock { block: u32, byte: u64 },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Span {
    Bytes(Range<u64>),
    Blocks(RangeInclusive<u32>),
}

/// A dump or a finding may have been copied with the colon after its number.
fn number(text: &str) -> Option<u64> {
    let text = text.trim_end_matches(':').to_lowercase();
    text.strip_prefix("0x")
        .map_or_else(|| text.parse(), |digits| u64::from_str_radix(digits, 16))
        .ok()
}

fn block_number(text: &str) -> Option<u32> {
    number(text)?.try_into().ok()
}

/// What follows `block:`. A finding's `block 12` and `blocks 3-9` are taken too.
fn after_block(text: &str) -> Option<&str> {
    Some(text.strip_prefix("block")?.trim_start_matches(['s', ':', '=', ' ']))
}

impl FromStr for Position {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let in_block = |text: &str| {
            let (block, byte) = text.split_once('+').unwrap_or((text, "0"));
            Some(Self::InBlock { block: block_number(block)?, byte: number(byte)? })
        };
        after_block(text).map_or_else(|| number(text).map(Self::Byte), in_block).ok_or(
            "expected a byte offset or a block, such as 4118, 0x1016, block:12 or block:12+58",
        )
    }
}

impl FromStr for Span {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let blocks = |text: &str| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            let blocks = block_number(first)?..=block_number(last)?;
            (!blocks.is_empty()).then_some(Self::Blocks(blocks))
        };
        let bytes = || {
            let (start, len) = match text.split_once('+') {
                Some((start, len)) => (number(start)?, number(len).or(parse_size(len).ok())?),
                None => (number(text)?, u64::MAX),
            };
            Some(Self::Bytes(start..start.saturating_add(len)))
        };
        after_block(text).map_or_else(bytes, blocks).ok_or(
            "expected an offset and perhaps a length, such as 0x1010 or 4112+64, or blocks, such as block:12 or block:12-15; IMAGE comes before --dump",
        )
    }
}

impl Position {
    pub fn offset(self, image: &Inspector) -> chalkfs::Result<u64> {
        match self {
            Self::Byte(offset) => Ok(offset),
            Self::InBlock { block, byte } => {
                Ok(image.bytes_of_block(block)?.start.saturating_add(byte))
            }
        }
    }
}

impl Span {
    pub fn range(&self, image: &Inspector) -> chalkfs::Result<Range<u64>> {
        match self {
            Self::Bytes(range) => Ok(range.clone()),
            Self::Blocks(blocks) => Ok(image.bytes_of_block(*blocks.start())?.start
                ..image.bytes_of_block(*blocks.end())?.end),
        }
    }
}
