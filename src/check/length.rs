//! Finds an image file that a driver has made longer than its blocks.

use super::survey::{Subject, Survey};
use crate::device::Extent;
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::volume::Volume;

/// A write far past the end leaves at least this many zeros before it, and ends within as many.
const SECTOR: u64 = 512;

pub(super) fn check(survey: &mut Survey, volume: &Volume) -> Result<()> {
    let (geometry, len) = (volume.geometry(), volume.store.len());
    let end = geometry.span(&geometry.blocks).end().max(geometry.min_len);
    if len <= end || volume.store.device().is_block_device() {
        return Ok(());
    }
    let is_blank = |offset: u64| volume.store.is_blank(Extent { offset, len: SECTOR });
    // An image of a fixed size is often padded, either with zeros or with anything at all.
    if geometry.grows || len > end + SECTOR && is_blank(end)? && !is_blank(len - SECTOR)? {
        let flaw = Flaw::new(Code::TooLong, end, format!("at most {end} bytes"), len);
        survey.report(Subject::Image, flaw);
    }
    Ok(())
}
