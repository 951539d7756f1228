//! What copies in both directions use for speed: grouping small files for the workers, and letting
//! the kernel copy large ones.

use std::fs::File;

use crate::device::{CHUNK, Extent};
use crate::host;

/// From this length on, the kernel copies an extent itself.
pub(crate) const LARGE: u64 = CHUNK as u64;
/// How much the kernel copies between two looks for a hole.
const KERNEL_STEP: u64 = 1 << 20;

/// Splits work into groups of about `bytes` bytes, counting each file as a few more for its calls.
pub(crate) fn groups<T>(
    mut work: &[T],
    bytes: u64,
    size: impl Fn(&T) -> u64,
) -> impl Iterator<Item = &[T]> {
    std::iter::from_fn(move || {
        let mut total = 0;
        let full = work.iter().position(|item| {
            total += size(item) + 8192;
            total >= bytes
        });
        let (group, rest) = work.split_at(full.map_or(work.len(), |last| last + 1));
        work = rest;
        (!group.is_empty()).then_some(group)
    })
}

/// What to do with a hole in the source.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holes {
    /// The target reads as zeros already.
    Skip,
    Copy,
}

/// Lets the kernel copy from the start of `extent` for as long as it will. Returns how far it got.
pub(crate) fn kernel_copy(
    from: &File,
    extent: Extent,
    to: &File,
    at: u64,
    holes: Holes,
    progress: &dyn Fn(u64),
) -> u64 {
    let mut position = extent.offset;
    while position < extent.end() {
        let before = position;
        // Asking where a hole starts would scan all the data up to it, again for every file.
        if holes == Holes::Skip {
            position = host::next_data(from, position).min(extent.end());
        }
        let target = at + (position - extent.offset);
        let len = (extent.end() - position).min(KERNEL_STEP);
        // On any failure the caller goes on by reading and writing, which tells whose fault it is.
        let copied = host::copy_range(from, position, to, target, len);
        position += copied;
        progress(position - before);
        if copied == 0 {
            break;
        }
    }
    position - extent.offset
}
