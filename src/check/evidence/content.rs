//! What the bytes in a file's blocks show: whether there are any, where they end, and what they
//! resemble.

use crate::device::{self, Extent};
use crate::error::Result;
use crate::format::{Block, Record, Run, Runs};
use crate::volume::Volume;

/// With fewer unused bytes than this after the data, any full block may end there by chance.
const TELLING_SLACK: u64 = 8;
/// A compiled program ends in up to this many zeros.
const TRAILING_ZEROS: u64 = 16;

/// Whether these blocks hold only zeros, links aside.
pub fn are_blank(volume: &Volume, runs: impl IntoIterator<Item = Run>) -> Result<bool> {
    let geometry = volume.geometry();
    for run in runs {
        let bytes = 0..run.len() as u64 * geometry.payload();
        for Extent { offset, len } in geometry.extents(&run.map(Block).collect(), bytes) {
            let len = len.min(volume.store.len().saturating_sub(offset));
            if !volume.store.is_blank(Extent { offset, len })? {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

pub fn is_blank(volume: &Volume, block: Block) -> Result<bool> {
    are_blank(volume, [block.run()])
}

/// The first `most` bytes of the content block at a position. Empty if there is no such block.
pub fn content(volume: &Volume, data: &Runs, position: u32, most: u64) -> Result<Vec<u8>> {
    let geometry = volume.geometry();
    let start = u64::from(position) * geometry.payload();
    match geometry.extents(data, start..start + most.min(geometry.payload())).next() {
        Some(extent) => volume.store.bytes(extent.offset, extent.len as usize),
        None => Ok(Vec::new()),
    }
}

/// How many bytes the block at a position holds, without the zeros at its end.
pub fn data_length(volume: &Volume, data: &Runs, position: u32) -> Result<u64> {
    let bytes = content(volume, data, position, u64::MAX)?;
    Ok(bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last as u64 + 1))
}

/// How well a file's last block suits its size, the worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ending {
    DataFollows,
    StopsEarly,
    /// It stops early, but by no more than a file may end in zeros.
    FewZeros,
    /// The block is too full to tell.
    NoSign,
    Exact,
}

impl Ending {
    /// For a block of `payload` bytes that has `length` bytes of data, where the size says `wanted`.
    fn of(length: u64, wanted: u64, payload: u64) -> Self {
        match wanted.checked_sub(length) {
            None => Self::DataFollows,
            Some(0) if payload - wanted < TELLING_SLACK => Self::NoSign,
            Some(0) => Self::Exact,
            Some(..=TRAILING_ZEROS) if length > 0 => Self::FewZeros,
            Some(_) => Self::StopsEarly,
        }
    }
}

/// Where the data ends in the block that the size ends in. A directory's size counts as 0.
pub fn ending(volume: &Volume, record: &Record, data: &Runs) -> Result<Ending> {
    let payload = volume.geometry().payload();
    let size = if record.is_dir() { 0 } else { record.size };
    let position = volume.geometry().blocks_for_bytes(size).saturating_sub(1);
    if position >= data.len() {
        return Ok(Ending::DataFollows);
    }
    let wanted = size - u64::from(position) * payload;
    Ok(Ending::of(data_length(volume, data, position)?, wanted, payload))
}

/// Whether nothing in a node's last block speaks against its size.
pub fn ends_at_size(volume: &Volume, record: &Record, data: &Runs) -> Result<bool> {
    Ok(record.is_dir() || record.size == 0 || ending(volume, record, data)? >= Ending::NoSign)
}

/// The share, out of `scale`, of the three-byte sequences in `own` that also occur in `other`. None
/// if `own` is blank and `other` gives no reason to expect that.
pub(super) fn similarity(own: &[u8], other: &[u8], scale: usize) -> Option<usize> {
    if device::is_blank(own) && (other.is_empty() || !device::is_blank(other)) {
        return None;
    }
    let hash = |triple: &[u8]| {
        (u32::from_le_bytes([triple[0], triple[1], triple[2], 0]).wrapping_mul(0x9e37_79b1) >> 16)
            as usize
    };
    let mut seen = [0u64; 1024];
    other.windows(3).map(hash).for_each(|bit| seen[bit / 64] |= 1 << (bit % 64));
    let shared =
        own.windows(3).map(hash).filter(|bit| seen[bit / 64] >> (bit % 64) & 1 != 0).count();
    // A few bytes prove little either way.
    Some(scale * shared / own.len().max(32))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::fixture::InspectedImage;

    #[test]
    fn data_that_ends_at_the_size_is_a_sign_only_if_zeros_follow() {
        let endings = [(300, 300), (510, 510), (290, 300), (100, 300), (0, 5), (301, 300)];
        use Ending::*;
        assert_eq!(
            endings.map(|(length, wanted)| Ending::of(length, wanted, 512)),
            [Exact, NoSign, FewZeros, StopsEarly, StopsEarly, DataFollows]
        );
    }

    #[test]
    fn a_file_ends_at_its_own_size_and_at_no_other() {
        let image = InspectedImage::new("sfs");
        let (volume, file) = (&image.0.volume, image.node("/a/one.txt"));
        let ends_at =
            |size| ends_at_size(volume, &Record { size, ..file.record }, &file.block_map.data);
        let sizes = [file.record.size - 1, file.record.size, file.record.size + 1, 1 << 20];
        assert_eq!(sizes.map(|size| ends_at(size).unwrap()), [false, true, false, false]);
        assert_eq!(data_length(volume, &file.block_map.data, 2).unwrap(), file.record.size % 512);
    }

    #[test]
    fn a_link_in_a_block_is_not_content() {
        let image = InspectedImage::new("cs1550");
        let block = image.node("/a/one.txt").block_map.data.first().unwrap();
        assert!(!is_blank(&image.0.volume, block).unwrap());
        let geometry = image.0.volume.geometry().clone();
        let start = geometry.offset(block) + u64::from(geometry.content.start);
        let image = image.with(start, &vec![0; geometry.payload() as usize]);
        assert!(is_blank(&image.0.volume, block).unwrap());
        assert!(!image.0.volume.store.is_blank(geometry.span(&block.run())).unwrap());
    }

    #[test]
    fn blocks_of_one_text_resemble_each_other_more_than_other_data() {
        let log = |start: u32| {
            (start..start + 30).map(|line| format!("GET /page/{line} 200\n")).collect::<String>()
        };
        let percent = |own: &str, other: &str| similarity(own.as_bytes(), other.as_bytes(), 100);
        assert!(percent(&log(0), &log(30)) > Some(50));
        assert!(percent(&log(0), &"the quick brown fox jumps over the dog ".repeat(12)) < Some(8));
        assert!(percent("GET", &log(0)) < Some(8));
        assert_eq!(percent("\0\0\0\0", &log(0)), None);
    }
}
