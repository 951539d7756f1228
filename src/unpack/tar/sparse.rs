//! The maps of sparse members: which parts of the file the member's data holds.

use std::io::Read;

use tar_core::{GNU_MAGIC, GnuSparseHeader, Header};

use super::block::{BLOCK, TarBlock, damaged, read_block};
use super::header::number;
use crate::device::Extent;
use crate::error::{Result, fail};
use crate::unpack::MemberKind;

const MOST_PARTS: usize = 1 << 20;

fn check_count(numbers: &[u64]) -> Result<()> {
    if numbers.len() / 2 > MOST_PARTS {
        fail!(FileTooLarge, "a sparse member has more than the limit of {MOST_PARTS} parts");
    }
    Ok(())
}

/// GNU's own form: four parts in the header, and the others in blocks that follow it.
/// Returns the file's size, and offsets and lengths in turn.
pub(super) fn read_gnu_map(block: &TarBlock, stream: &mut dyn Read) -> Result<(u64, Vec<u64>)> {
    const PART_LEN: usize = size_of::<GnuSparseHeader>();
    let header = Header::from_bytes(block).as_gnu();
    if header.magic != *GNU_MAGIC {
        fail!(Unsupported, "it is a sparse file in star's form, which is not supported");
    }
    let mut numbers = Vec::new();
    let mut add = |offset: &[u8], len: &[u8]| -> Result<()> {
        if len[0] != 0 {
            numbers
                .extend([number::<u64>(offset, "sparse offset")?, number(len, "sparse length")?]);
        }
        check_count(&numbers)
    };
    header.sparse.iter().try_for_each(|part| add(&part.offset, &part.numbytes))?;
    let mut goes_on = header.isextended != [0];
    while goes_on {
        let block = read_block(stream)?;
        let parts = block.chunks_exact(PART_LEN);
        goes_on = parts.remainder()[0] != 0;
        parts
            .map(|part| part.split_at(PART_LEN / 2))
            .try_for_each(|(offset, len)| add(offset, len))?;
    }
    Ok((number(&header.realsize, "real size")?, numbers))
}

/// Pax version 1.0: a count, then offsets and lengths, one a line, in the data's first blocks.
pub(super) fn read_text_map(data: &mut dyn Read) -> Result<Vec<u64>> {
    let malformed = || damaged("a sparse map is malformed");
    let mut numbers: Vec<u64> = Vec::new();
    let mut number = 0u64;
    loop {
        let mut block = [0; BLOCK];
        if crate::unpack::input::read_fully(data, &mut block)? < BLOCK {
            return Err(malformed());
        }
        for byte in block {
            if byte != b'\n' {
                let digit = char::from(byte).to_digit(10).ok_or_else(malformed)?;
                let longer = number.checked_mul(10).and_then(|tens| tens.checked_add(digit.into()));
                number = longer.ok_or_else(malformed)?;
                continue;
            }
            numbers.push(std::mem::take(&mut number));
            check_count(&numbers)?;
            if numbers.len() as u64 - 1 == numbers[0].saturating_mul(2) {
                return Ok(numbers.split_off(1));
            }
        }
    }
}

/// The file that a map describes, if it agrees with the `stored` bytes of data that follow.
pub(super) fn file(size: Option<u64>, numbers: &[u64], stored: u64) -> Result<MemberKind> {
    let (pairs, odd) = numbers.as_chunks();
    let parts: Vec<Extent> = pairs.iter().map(|&[offset, len]| Extent { offset, len }).collect();
    let end = parts.iter().try_fold(0, |end, part| {
        if part.offset >= end { part.offset.checked_add(part.len) } else { None }
    });
    let end = end.filter(|end| odd.is_empty() && size.is_none_or(|size| *end <= size));
    let Some(end) = end else {
        return Err(damaged("the parts of a sparse map overlap, or pass the end of their file"));
    };
    let total: u64 = parts.iter().map(|part| part.len).sum();
    if total != stored {
        return Err(damaged(format_args!(
            "a sparse map counts {total} bytes, and its member has {stored}"
        )));
    }
    Ok(MemberKind::File { size: size.unwrap_or(end), parts })
}
