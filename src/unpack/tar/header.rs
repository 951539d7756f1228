//! The fields of a tar header.

use std::ops::Range;

use tar_core::{Header, USTAR_MAGIC};

use super::block::{BLOCK, TarBlock, damaged};
use crate::error::Result;
use crate::text::escape;

const CHECKSUM: Range<usize> = 148..156;

pub(super) fn until_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|byte| *byte == 0).next().unwrap_or_default()
}

/// Octal or, if the top bit is set, base 256 with a sign.
fn parse_number(field: &[u8]) -> Option<i128> {
    let (&first, rest) = field.split_first()?;
    if first & 0x80 != 0 {
        let top = i128::from((first << 1).cast_signed() >> 1);
        return Some(rest.iter().fold(top, |value, byte| value << 8 | i128::from(*byte)));
    }
    // Some old writers let the field before spill its NUL into this one.
    let digits = until_nul(field.strip_prefix(b"\0").unwrap_or(field)).trim_ascii_start();
    let digits = digits.split(u8::is_ascii_whitespace).next()?;
    digits
        .iter()
        .try_fold(0, |value, digit| Some(value << 3 | i128::from(char::from(*digit).to_digit(8)?)))
}

pub(super) fn number<T: TryFrom<i128>>(field: &[u8], name: &str) -> Result<T> {
    match parse_number(field) {
        Some(value) => T::try_from(value)
            .map_err(|_| damaged(format_args!("a header's {name}, {value}, is out of range"))),
        None => Err(damaged(format_args!("a header's {name}, '{}', is no number", escape(field)))),
    }
}

/// Whether the bytes start with a header, going by its checksum. Old writers summed signed bytes.
pub(crate) fn is_header(bytes: &[u8]) -> bool {
    let Some(block) = bytes.get(..BLOCK) else { return false };
    let counted = || block[..CHECKSUM.start].iter().chain(&[b' '; 8]).chain(&block[CHECKSUM.end..]);
    let unsigned: i32 = counted().map(|byte| i32::from(*byte)).sum();
    let signed: i32 = counted().map(|byte| i32::from(byte.cast_signed())).sum();
    parse_number(&block[CHECKSUM]).is_some_and(|sum| sum == unsigned.into() || sum == signed.into())
}

pub(super) fn path(block: &TarBlock) -> Vec<u8> {
    let header = Header::from_bytes(block).as_ustar();
    // GNU's own format keeps times where the prefix would be.
    match until_nul(&header.prefix) {
        prefix if !prefix.is_empty() && header.magic == *USTAR_MAGIC => {
            [prefix, b"/", until_nul(&header.name)].concat()
        }
        _ => until_nul(&header.name).to_vec(),
    }
}

/// Octal where that fits, and else base 256.
pub(super) fn set_number(field: &mut [u8], value: i128) {
    let digits = field.len() - 1;
    if (0..1 << (3 * digits)).contains(&value) {
        field.copy_from_slice(format!("{value:0digits$o}\0").as_bytes());
    } else {
        field.copy_from_slice(&value.to_be_bytes()[size_of::<i128>() - field.len()..]);
        field[0] |= 0x80;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_read_in_every_spelling() {
        for (field, value) in [
            (&b"0000644\0"[..], Some(0o644)),
            (b"   644 \0", Some(0o644)),
            (b"77777777", Some(0o77777777)),
            (b"\0\0\0\0\0\0\0\0", Some(0)),
            (b"\x80\0\0\0\0\x2d\xc6\xc0", Some(3_000_000)),
            (b"\xff\xff\xff\xff\xff\xff\xff\xfe", Some(-2)),
            (b"0000089\0", None),
        ] {
            assert_eq!(parse_number(field), value);
        }
    }

    #[test]
    fn every_time_survives_a_header() {
        for time in [i64::MIN, -1, 0, 0o77777777777, 0o100000000000, i64::MAX] {
            let mut field = [0; 12];
            set_number(&mut field, time.into());
            assert_eq!(number::<i64>(&field, "time").unwrap(), time);
        }
    }
}
