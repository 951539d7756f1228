//! Whether something that the walk did not follow still leads to a file.

use crate::check::survey::Survey;
use crate::error::Result;
use crate::format::{Address, RawEntry, Record};
use crate::text::is_component;
use crate::volume::Volume;

/// Whether an entry is well formed, and names an inode that is missing a name.
pub fn names_lost_inode(survey: &Survey, entry: &RawEntry) -> bool {
    is_component(&entry.name)
        && !entry.malformed
        && survey.node_at(entry.target).is_some_and(|node| survey[node].lacks_a_name())
}

/// What a free inode holds, if all of its fields are still those of a file.
pub fn intact_inode(volume: &Volume, address: Address) -> Result<Option<Record>> {
    let Some(inodes) = volume.codec.inodes() else { return Ok(None) };
    let mut flaws = Vec::new();
    let remains = inodes.remains(&volume.store, address, &mut flaws)?;
    Ok(if flaws.is_empty() { remains } else { None })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::fixture::InspectedImage;
    use crate::text::Name;

    #[test]
    fn an_inode_is_lost_once_its_entry_is_gone() {
        let image = InspectedImage::new("xv6");
        let file = image.node("/c/last");
        let (target, slot) = (file.record.address, image.0.survey[file.via.unwrap()].offset);
        let entry = |name: &[u8]| RawEntry { name: Name::new(name), target, malformed: false };
        assert!(!names_lost_inode(&image.0.survey, &entry(b"last")));
        let image = image.with(slot, &[0; 16]);
        assert!(names_lost_inode(&image.0.survey, &entry(b"last")));
        assert!(!names_lost_inode(&image.0.survey, &entry(b"a/b")));
    }

    #[test]
    fn an_inode_that_was_never_used_is_not_intact() {
        let image = InspectedImage::new("fisopfs");
        let record = image.node("/c/last").record;
        let unused = Address(image.0.volume.geometry().inodes.end - 1);
        assert_eq!(intact_inode(&image.0.volume, record.address).unwrap(), Some(record));
        assert_eq!(intact_inode(&image.0.volume, unused).unwrap(), None);
    }
}
