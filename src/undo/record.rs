//! One repair's writes, each with the bytes that it replaced, and a digest of the image before them.
//!
//! To undo, the writes are taken in reverse. A byte that holds a write's new value gets the old one,
//! and any other byte is left alone. That leads back to the start from any point of the repair, or of
//! an earlier undo, so both can be killed. It is first done in memory, and the digest must then match.

use std::io::Read;
use std::sync::Arc;

use twox_hash::XxHash3_128;

use crate::device::{CHUNK, Device, Extent, Overlay, Store, is_blank};
use crate::error::{Error, ErrorKind, Result, fail};

pub const MAGIC: &[u8; 12] = b"chalkfs undo";
const VERSION: u32 = 1;

/// The digest leaves out each page of this size that is all zeros, so holes need not be read.
const DIGEST_PAGE: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
struct Write {
    offset: u64,
    /// Both have the same length. Past the old end of the image, `old` is zeros.
    old: Vec<u8>,
    new: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct UndoRecord {
    old_len: u64,
    new_len: u64,
    digest: u128,
    writes: Vec<Write>,
}

impl UndoRecord {
    /// For changes that have not reached their device yet.
    pub fn of(changes: &Overlay) -> Result<Self> {
        let device = changes.base();
        let replay = Overlay::new(device.clone())?;
        let mut writes = Vec::new();
        for (offset, new) in changes.writes() {
            let mut old = vec![0; new.len()];
            replay.read_at(offset, &mut old)?;
            replay.write_at(offset, &new)?;
            writes.extend((old != new).then_some(Write { offset, old, new }));
        }
        let (old_len, new_len) = (device.len()?, changes.len()?);
        Ok(Self { old_len, new_len, digest: digest(&**device, &**device, &[])?, writes })
    }

    /// Refuses, with nothing changed, unless the result would be the image from before the repair.
    pub fn restore(&self, device: &Arc<dyn Device>, sync: bool) -> Result<()> {
        let len = device.len()?;
        let restored = Arc::new(Overlay::new(device.clone())?);
        let is_in_range = (self.old_len..=self.new_len).contains(&len);
        if is_in_range {
            for write in self.writes.iter().rev() {
                let mut bytes = vec![0; write.new.len()];
                let read = restored.read_at(write.offset, &mut bytes)?;
                let mut is_changed = false;
                for ((byte, old), new) in bytes[..read].iter_mut().zip(&write.old).zip(&write.new) {
                    if byte == new && old != new {
                        (*byte, is_changed) = (*old, true);
                    }
                }
                if is_changed {
                    restored.write_at(write.offset, &bytes[..read])?;
                }
            }
        }
        let growth = Extent { offset: self.old_len, len: len.saturating_sub(self.old_len) };
        if !is_in_range
            || digest(&*restored, &**device, &self.writes)? != self.digest
            || !Store::new(restored.clone())?.is_blank(growth)?
        {
            fail!(InvalidInput, "the image has changed since that repair, so nothing was undone");
        }
        let finish = || {
            restored.apply()?;
            if len > self.old_len {
                device.set_len(self.old_len)?;
            }
            if sync { device.sync() } else { Ok(()) }
        };
        finish().map_err(|error| Error::from(error).and("the undo is incomplete: run it again"))
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend(VERSION.to_le_bytes());
        bytes.extend(self.old_len.to_le_bytes());
        bytes.extend(self.new_len.to_le_bytes());
        bytes.extend(self.digest.to_le_bytes());
        for write in &self.writes {
            bytes.extend(write.offset.to_le_bytes());
            bytes.extend((write.old.len() as u64).to_le_bytes());
            bytes.extend(&write.old);
            bytes.extend(&write.new);
        }
        bytes.extend(XxHash3_128::oneshot(&bytes).to_le_bytes());
        bytes
    }

    /// It needs no more memory than twice the input.
    pub fn decode(mut input: impl Read) -> Result<Self> {
        let mut bytes = Vec::new();
        input.by_ref().take(MAGIC.len() as u64 + 4).read_to_end(&mut bytes)?;
        let version = bytes.strip_prefix(MAGIC).and_then(|rest| rest.try_into().ok());
        match version.map(u32::from_le_bytes) {
            None => fail!(InvalidInput, "not an undo record"),
            Some(VERSION) => {}
            Some(version) => fail!(
                Unsupported,
                "this undo record has version {version}, and this chalkfs reads only {VERSION}; use the release that wrote it"
            ),
        }
        let header = bytes.len();
        input.read_to_end(&mut bytes)?;
        let body = bytes
            .split_last_chunk()
            .filter(|(body, sum)| XxHash3_128::oneshot(body) == u128::from_le_bytes(**sum));
        body.and_then(|(body, _)| Self::decode_body(body.get(header..)?)).ok_or_else(|| {
            Error::new(ErrorKind::Damaged, "the undo record is damaged, so nothing was undone")
        })
    }

    fn decode_body(mut rest: &[u8]) -> Option<Self> {
        fn number(rest: &mut &[u8]) -> Option<u64> {
            rest.split_off(..8)?.try_into().ok().map(u64::from_le_bytes)
        }
        let (old_len, new_len) = (number(&mut rest)?, number(&mut rest)?);
        let digest = u128::from_le_bytes(rest.split_off(..16)?.try_into().ok()?);
        let mut writes = Vec::new();
        while !rest.is_empty() {
            let (offset, len) = (number(&mut rest)?, number(&mut rest)?);
            offset.checked_add(len).filter(|end| *end <= new_len.min(i64::MAX as u64))?;
            let len = usize::try_from(len).ok()?;
            let (old, new) = (rest.split_off(..len)?.to_vec(), rest.split_off(..len)?.to_vec());
            writes.push(Write { offset, old, new });
        }
        Some(Self { old_len, new_len, digest, writes })
    }
}

/// `image` is `stored` but for `writes`, so a hole in `stored` that no write touches is blank.
fn digest(image: &dyn Device, stored: &dyn Device, writes: &[Write]) -> Result<u128> {
    let chunk_of = |offset: u64| offset / CHUNK as u64;
    let written: std::collections::BTreeSet<u64> = writes
        .iter()
        .flat_map(|write| chunk_of(write.offset)..=chunk_of(write.offset + write.old.len() as u64))
        .collect();
    let mut hasher = XxHash3_128::new();
    let mut buffer = vec![0; CHUNK];
    let mut hole_end = 0;
    for Extent { offset, len } in (Extent { offset: 0, len: image.len()? }).chunks(CHUNK) {
        if hole_end <= offset {
            hole_end = stored.as_file().map_or(0, |file| crate::host::next_data(file, offset));
        }
        if offset + len <= hole_end && !written.contains(&chunk_of(offset)) {
            continue;
        }
        let read = image.read_at(offset, &mut buffer)?;
        buffer[read..].fill(0);
        for (start, page) in (offset..).step_by(DIGEST_PAGE).zip(buffer.chunks(DIGEST_PAGE)) {
            if !is_blank(page) {
                hasher.write(&start.to_le_bytes());
                hasher.write(page);
            }
        }
    }
    Ok(hasher.finish_128())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::Memory;

    /// "hello" becomes "jelly", by way of "cello", and grows.
    fn repaired() -> (Arc<dyn Device>, UndoRecord) {
        let device: Arc<dyn Device> = Arc::new(Memory::default());
        device.write_at(0, b"hello").unwrap();
        let changes = Overlay::new(device.clone()).unwrap();
        changes.write_at(0, b"c").unwrap();
        changes.write_at(0, b"jelly").unwrap();
        changes.set_len(9).unwrap();
        changes.write_at(7, b"!").unwrap();
        let record = UndoRecord::of(&changes).unwrap();
        changes.apply().unwrap();
        (device, record)
    }

    fn content(device: &Arc<dyn Device>) -> Vec<u8> {
        let mut bytes = vec![0; device.len().unwrap() as usize];
        device.read_exactly(0, &mut bytes).unwrap();
        bytes
    }

    /// Every later release has to read this.
    const VERSION_1: &str = "6368616c6b667320756e646f01000000050000000000000009000000000000005deb08d1a7a59b1f\
        4d29fd0be23e333c0000000000000000010000000000000068630000000000000000050000000000000063656c6c6f\
        6a656c6c7907000000000000000100000000000000002168564939f42a229526abd97f5e95448a";

    #[test]
    fn a_record_of_version_1_restores_its_image() {
        let digits = VERSION_1.as_bytes().chunks(2).map(|pair| str::from_utf8(pair).unwrap());
        let (device, record) = repaired();
        assert_eq!(crate::text::hex(&record.encode()), VERSION_1);
        let bytes: Vec<u8> = digits.map(|pair| u8::from_str_radix(pair, 16).unwrap()).collect();
        UndoRecord::decode(&bytes[..]).unwrap().restore(&device, false).unwrap();
        assert_eq!(content(&device), b"hello");
    }

    #[test]
    fn any_later_change_is_refused_and_kept() {
        for offset in 0..10 {
            let (device, record) = repaired();
            device.write_at(offset, b"x").unwrap();
            let changed = content(&device);
            assert!(record.restore(&device, false).is_err(), "{offset}");
            assert_eq!(content(&device), changed);
        }
    }

    #[test]
    fn a_damaged_or_newer_record_is_refused() {
        let bytes = repaired().1.encode();
        for at in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[at] ^= 2;
            let kind = UndoRecord::decode(&flipped[..]).unwrap_err().kind();
            assert_eq!(kind == ErrorKind::Unsupported, (12..16).contains(&at), "{at}");
            assert!(UndoRecord::decode(&bytes[..at]).is_err());
        }
    }
}
