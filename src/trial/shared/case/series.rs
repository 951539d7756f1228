//! Names that count up, for cases with many entries. A report folds them into a loop.
//!
//! All names of a series have the same length, so none is the start of another.

use super::data::Data;
use super::path::leaf;

/// `e100`, `e101` and so on, for up to 900 entries.
pub fn stem(number: u64) -> String {
    format!("e{}", 100 + number)
}

/// `e1000`, `e1001` and so on.
pub fn long_stem(number: u64) -> String {
    format!("e{}", 1000 + number)
}

/// `/d10`, `/d11` and so on, for up to 90 directories.
pub fn directory(number: u64) -> String {
    format!("/d{}", 10 + number)
}

/// Content that starts with the number in [`stem`].
pub fn content(number: u64, len: u64) -> Data {
    Data::text(number as u32, len)
}

pub fn is_member(path: &str) -> bool {
    matches!(leaf(path).as_bytes(), [b'd' | b'e', b'0'..=b'9', b'0'..=b'9', ..])
}
