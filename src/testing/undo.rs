//! What must hold for any undo record at all. A seeded test and a fuzz target both call this.

use std::sync::Arc;

use twox_hash::XxHash3_128;

use super::sample::{Disk, noise};
use crate::device::{Device, Overlay};
use crate::undo::UndoRecord;

/// The input is a list of edits to a real record, whose checksum is then corrected. The image must
/// end up as it was before the repair, or stay as it is. Returns whether it was restored.
pub fn restore_with(input: &[u8]) -> bool {
    let disk = Disk::default();
    disk.write_at(0, &noise(1, 300)).unwrap();
    let before = disk.snapshot();
    let changes = Overlay::new(disk.clone()).unwrap();
    [10, 12, 298].into_iter().for_each(|offset| changes.write_at(offset, b"repair").unwrap());
    let mut bytes = UndoRecord::of(&changes).unwrap().encode();
    changes.apply().unwrap();
    let after = disk.snapshot();

    bytes.truncate(bytes.len() - size_of::<u128>());
    for [at, value] in input.as_chunks().0 {
        match bytes.get_mut(usize::from(*at)) {
            Some(byte) => *byte = *value,
            None => bytes.push(*value),
        }
    }
    bytes.extend(XxHash3_128::oneshot(&bytes).to_le_bytes());
    let device: Arc<dyn Device> = disk.clone();
    let outcome = UndoRecord::decode(&bytes[..]).and_then(|record| record.restore(&device, false));
    // A record may claim another old length, but only one that cuts off zeros or keeps them.
    if outcome.is_ok() {
        disk.set_len(before.len().unwrap()).unwrap();
    }
    assert!(disk.same_as(if outcome.is_ok() { &before } else { &after }));
    outcome.is_ok()
}

#[test]
fn a_changed_record_restores_the_image_or_leaves_it_alone() {
    let cases = 3000 * super::effort();
    let restored =
        (0..cases).filter(|seed| restore_with(&noise(*seed, *seed as usize % 7))).count();
    assert!((1..cases as usize).contains(&restored));
}
