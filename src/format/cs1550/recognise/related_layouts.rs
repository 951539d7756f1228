//! Recognises CS1550 layouts that we cannot read. Their directories look like ours, so without this
//! their files would be misread.

use super::reading::Reading;
use super::score::is_text;
use crate::device::{Extent, Store, is_blank};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::format::RunSet;
use crate::format::cs1550::edition::Edition;
use crate::format::cs1550::fields::{BLOCK_SIZE, BLOCKS, IMAGE_LEN, LINK};
use crate::text::count;

/// No record of free space that we know of takes more blocks.
const MARGIN: u32 = 41;

/// The most bytes that a block is taken to have before its content.
const LONGEST_HEADER: usize = 64;

pub fn unsupported(sign: &str) -> Error {
    let message = format!(
        "this is a related cs1550 layout ({sign}), which is not supported: its files would be misread; use that edition's own driver, or name a layout with --type cs1550:VARIANT"
    );
    Error::new(ErrorKind::Unsupported, message)
}

/// What even the best reading does not account for, in words.
pub fn sign(store: &Store, best: &Reading) -> Result<Option<String>> {
    let mut first_blocks = Vec::new();
    for (record, block_map) in best.tree.files().filter(|(record, _)| record.size > 0) {
        if let Some(first) = block_map.extra.first().copied().or(block_map.data.first())
            && !best.tree.is_shared(block_map)
        {
            first_blocks.push((
                record.size,
                store.bytes(best.codec.geometry.offset(first), BLOCK_SIZE as usize)?,
            ));
        }
    }
    if !first_blocks.is_empty()
        && first_blocks.iter().all(|(_, block)| LINK.get(block) == 0xffff_ffff)
    {
        return Ok(Some("it seems to have an inode block for each file".into()));
    }
    let (sure, files) = count_matching_files(store, best)?;
    if 2 * sure > files {
        return Ok(None);
    }
    // If the record identifies a known driver, one odd file is damage and not another layout.
    let is_known =
        best.other_tracking.iter().chain([&best.edition()]).any(Edition::is_of_known_driver);
    match common_header(&first_blocks) {
        Some((len, files))
            if len > best.codec.geometry.content.start as usize && files > is_known.into() =>
        {
            Ok(Some(format!(
                "it seems to have {} before the content of each block",
                count(len as u64, "byte")
            )))
        }
        _ if !is_known && has_stray_data(store, best)? => {
            Ok(Some("its pointers do not lead to its data".into()))
        }
        _ => Ok(None),
    }
}

/// How many files with content plainly start and end where the reading says, and how many there are.
fn count_matching_files(store: &Store, reading: &Reading) -> Result<(usize, usize)> {
    let mut counts = (0, 0);
    for (record, block_map) in reading
        .tree
        .files()
        .filter(|(record, block_map)| record.size > 0 && !block_map.data.is_empty())
    {
        let start = reading.bytes(store, block_map, 0, record.size.min(BLOCK_SIZE))?;
        let last = reading.bytes(store, block_map, record.size - 1, record.size)?;
        let ends_exactly = is_blank(&reading.slack(store, record, block_map)?) || is_text(&start);
        counts.0 += usize::from(!reading.is_broken(block_map) && !is_blank(&last) && ends_exactly);
        counts.1 += 1;
    }
    Ok(counts)
}

/// The distance by which the data of every small file ends after its size, if that is always the same,
/// and the number of those files.
fn common_header(first_blocks: &[(u64, Vec<u8>)]) -> Option<(usize, usize)> {
    let is_small = |(size, block): &&(u64, Vec<u8>)| {
        *size as usize + LONGEST_HEADER < block.len() && !is_blank(block)
    };
    let distance = |(size, block): &(u64, Vec<u8>)| {
        let end = block.iter().rposition(|byte| *byte != 0)? + 1;
        end.checked_sub(*size as usize).filter(|len| (1..=LONGEST_HEADER).contains(len))
    };
    let distances: Vec<_> = first_blocks.iter().filter(is_small).map(distance).collect();
    let first = (*distances.first()?)?;
    distances.iter().all(|distance| *distance == Some(first)).then_some((first, distances.len()))
}

/// Whether there is data that neither the tree nor any record of free space could account for.
fn has_stray_data(store: &Store, reading: &Reading) -> Result<bool> {
    let lowest = reading.tree.owned.runs().next().map_or(1, |run| run.start);
    // The last blocks may be a record that we do not know. So may the first, if the tree follows them.
    let first = if lowest > MARGIN && reading.fit.is_none() { 1 } else { lowest.min(MARGIN) };
    let mut others = RunSet::from(first..BLOCKS - MARGIN).without(&reading.tree.owned);
    if let Some(fit) = &reading.fit {
        others = others.without(&fit.used);
    }
    for run in others.runs() {
        if !store.is_blank(reading.codec.geometry.span(&run))? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// One edition keeps directories in another host file, and starts each block with size and link.
pub fn refuse_headed_blocks(store: &Store) -> Result<()> {
    let size = LINK.read(store, 0)?;
    let link = LINK.signed(LINK.nth(1).read(store, 0)?);
    let content = Extent { offset: 16, len: BLOCK_SIZE - 16 };
    if (1..=content.len).contains(&size)
        && (-1..IMAGE_LEN as i64).contains(&link)
        && !store.is_blank(content)?
    {
        fail!(
            Unsupported,
            "this looks like a related cs1550 layout (size + link header), which is not supported: its directories are in another file"
        );
    }
    Ok(())
}
