//! Getting to an offset far into a file, without waiting for the disk.
//!
//! xv6 has no lseek, so the guest has to read all that comes before, which takes half a minute for a
//! triply indirect block. While it does, each pointer block that lies wholly before the offset names one
//! data block over and over. The kernel then finds nearly every block in its cache.
//!
//! Its cache may keep such a pointer block, so the kernel has to be booted again before it is given
//! another operation.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use foldhash::HashMap;

use crate::error::{AtHost, Result};
use crate::format::{Block, Format};
use crate::trial::shared::image::contents::inspect;

/// Fewer blocks are read sooner than the kernel boots.
pub const FEWEST_BLOCKS: u64 = 2000;
const POINTER_LEN: usize = 4;

/// The pointer blocks that have been changed, each with its offset and its true bytes.
pub struct Shortcut {
    image: File,
    originals: Vec<(u64, Vec<u8>)>,
}

impl Shortcut {
    /// None if there is too little to gain, or the image does not show the file.
    pub fn make(image: &Path, layout: Format, path: &str, offset: u64) -> Result<Option<Self>> {
        let Ok(view) = inspect(image, Some(layout)) else { return Ok(None) };
        let geometry = view.volume.geometry();
        let (block_size, passed) = (geometry.payload() as usize, offset / geometry.payload());
        let node = view.node(path.as_bytes()).ok().filter(|_| passed >= FEWEST_BLOCKS);
        let Some(map) = node.map(|node| &view.survey[node].block_map) else { return Ok(None) };
        let positions: HashMap<Block, u64> = map.data.blocks().zip(0..passed).collect();
        let file = File::options().read(true).write(true).open(image).at_host(image)?;
        let mut shortcut = Self { image: file, originals: Vec::new() };
        for at in map.extra.iter().map(|block| geometry.offset(*block)) {
            let mut bytes = vec![0; block_size];
            shortcut.image.read_exact_at(&mut bytes, at).at_host(image)?;
            let (pointers, _) = bytes.as_chunks::<POINTER_LEN>();
            let is_passed = |pointer: &[u8; POINTER_LEN]| {
                positions.contains_key(&Block(u32::from_le_bytes(*pointer)))
            };
            if pointers.iter().all(is_passed) {
                shortcut
                    .image
                    .write_all_at(&pointers[0].repeat(pointers.len()), at)
                    .at_host(image)?;
                shortcut.originals.push((at, bytes));
            }
        }
        Ok(Some(shortcut))
    }

    pub fn undo(self) -> Result<()> {
        Ok(self.originals.iter().try_for_each(|(at, bytes)| self.image.write_all_at(bytes, *at))?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::image::Image;
    use crate::trial::shared::case::data::Data;
    use crate::trial::shared::image::contents::content_of;

    #[test]
    fn only_blocks_before_the_offset_are_changed_and_all_come_back() {
        let folder = tempfile::tempdir().unwrap();
        let (path, layout) = (folder.path().join("img"), "xv6:lab".parse().unwrap());
        let content = Data::text(0, 2400 << 10).bytes();
        Image::create_sized(&path, layout, 3 << 20).unwrap().write("/f", &content).unwrap();
        let before = std::fs::read(&path).unwrap();
        assert!(Shortcut::make(&path, layout, "/f", 1999 << 10).unwrap().is_none());
        let shortcut =
            Shortcut::make(&path, layout, "/f", (11 + 8 * 256 + 255) << 10).unwrap().unwrap();
        assert_eq!(shortcut.originals.len(), 8);
        assert_ne!(content_of(&inspect(&path, Some(layout)).unwrap(), "/f"), Some(content));
        shortcut.undo().unwrap();
        assert!(std::fs::read(&path).unwrap() == before);
    }
}
