//! What a new inode or entry gets in the fields whose meaning we do not know, such as an owner or a mode.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::OnceLock;

use super::Xv6;
use super::inodes::{DEVICE, DIRECTORY, Inode};
use crate::device::Store;
use crate::error::Result;
use crate::format::codec::Records;
use crate::format::{Address, DiskField, FileType};

/// Each is for files and then for directories, and is worked out when first needed. What we write
/// repeats these values, so it never changes them.
#[derive(Default)]
pub struct UsualValues {
    inodes: OnceLock<[UsualFields; 2]>,
    entries: OnceLock<[UsualFields; 2]>,
}

struct UsualFields {
    /// A structure with zeros in its known fields.
    bytes: Vec<u8>,
    /// The fields in which the image's own structures differ.
    differing: Vec<DiskField>,
}

/// How often each field has each value.
struct ValueCounts<'a> {
    fields: &'a [DiskField],
    values: Vec<BTreeMap<u64, u32>>,
}

impl<'a> ValueCounts<'a> {
    fn new(fields: &'a [DiskField]) -> Self {
        Self { fields, values: vec![BTreeMap::new(); fields.len()] }
    }

    fn add(&mut self, structure: &[u8]) {
        for (field, values) in self.fields.iter().zip(&mut self.values) {
            *values.entry(field.get(structure)).or_default() += 1;
        }
    }

    /// The commonest values. Where no two agree the field may name a block or an inode, so it gets 0.
    fn usual(&self, len: usize) -> UsualFields {
        let mut usual = UsualFields { bytes: vec![0; len], differing: Vec::new() };
        for (field, values) in self.fields.iter().zip(&self.values) {
            let commonest = values.iter().max_by_key(|(value, times)| (**times, Reverse(**value)));
            let shared = commonest.filter(|(_, times)| **times > 1 || values.len() == 1);
            field.set(&mut usual.bytes, shared.map_or(0, |(value, _)| *value));
            usual.differing.extend((values.len() > 1).then_some(*field));
        }
        usual
    }
}

/// In an image without files, a file gets the directories' values.
fn usual_of([files, directories]: [ValueCounts; 2], len: usize) -> [UsualFields; 2] {
    let has_files = files.values.iter().any(|values| !values.is_empty());
    [if has_files { &files } else { &directories }.usual(len), directories.usual(len)]
}

fn copy(fields: &[DiskField], from: &[u8], to: &mut [u8]) {
    fields.iter().for_each(|field| field.set(to, field.get(from)));
}

impl Xv6 {
    pub(super) fn unknown_inode_fields(&self) -> Vec<DiskField> {
        let shape = self.inode_shape();
        shape.device_numbers().into_iter().flatten().chain(shape.other_fields()).collect()
    }

    fn usual_inode(&self, store: &Store, kind: FileType) -> Result<&UsualFields> {
        let which = usize::from(kind == FileType::Directory);
        if let Some(known) = self.usual_values.inodes.get() {
            return Ok(&known[which]);
        }
        let (shape, fields) = (self.inode_shape(), self.unknown_inode_fields());
        let mut tallies = [(); 2].map(|()| ValueCounts::new(&fields));
        self.scan_inodes(store, |_, inode| match shape.file_type().get(inode) {
            DEVICE => {}
            number => tallies[usize::from(number == DIRECTORY)].add(inode),
        })?;
        Ok(&self.usual_values.inodes.get_or_init(|| usual_of(tallies, shape.len))[which])
    }

    /// A free inode with the unknown fields of `like`, or else with the usual ones.
    pub(super) fn blank_inode(
        &self,
        store: &Store,
        kind: FileType,
        like: Option<Address>,
    ) -> Result<Inode> {
        let Some(like) = like else {
            return Ok(Inode::from_slice(&self.usual_inode(store, kind)?.bytes));
        };
        let mut inode = Inode::from_elem(0, self.inode_shape().len);
        copy(&self.unknown_inode_fields(), &self.inode(store, like)?, &mut inode);
        Ok(inode)
    }

    pub(super) fn doubt_about_blank_inode(
        &self,
        store: &Store,
        kind: FileType,
    ) -> Result<Option<String>> {
        let UsualFields { bytes, differing } = self.usual_inode(store, kind)?;
        if differing.is_empty() {
            return Ok(None);
        }
        let value = |field: &DiskField| {
            format!("{} in the {} at byte {}", field.get(bytes), field.name, field.offset)
        };
        let values: Vec<String> = differing.iter().map(value).collect();
        let others = if kind == FileType::Directory { "directories" } else { "files" };
        Ok(Some(format!(
            "the image's {others} have inode fields that chalkfs does not know, with different values; a new inode gets {}",
            values.join(", ")
        )))
    }

    /// The root's first block stands for all directories.
    fn usual_entry(&self, store: &Store, is_dir: bool) -> Result<&UsualFields> {
        if let Some(known) = self.usual_values.entries.get() {
            return Ok(&known[usize::from(is_dir)]);
        }
        let (layout, fields) =
            (&self.superblock.layout, self.superblock.layout.entry.other_fields());
        let mut tallies = [(); 2].map(|()| ValueCounts::new(&fields));
        if let Some(first) = self.superblock.root_block(store)? {
            let block = store.bytes(self.superblock.offset(first), layout.block_size as usize)?;
            for slot in block.chunks(layout.entry.len) {
                if let target @ 1.. = layout.entry.inode().get32(slot) {
                    let number = layout
                        .inode
                        .file_type()
                        .read(store, self.record_offset(Address(target)))?;
                    tallies[usize::from(number == DIRECTORY)].add(slot);
                }
            }
        }
        Ok(&self.usual_values.entries.get_or_init(|| usual_of(tallies, layout.entry.len))
            [usize::from(is_dir)])
    }

    /// An entry that takes the place of one with its name keeps that one's values.
    pub(super) fn set_unknown_entry_fields(
        &self,
        store: &Store,
        offset: u64,
        slot: &mut [u8],
        is_dir: bool,
    ) -> Result<()> {
        let shape = &self.superblock.layout.entry;
        let old = store.bytes(offset, shape.len)?;
        let is_same = shape.inode().get(&old) != 0
            && shape.name().get_text(&old) == shape.name().get_text(slot);
        copy(
            &shape.other_fields(),
            if is_same { &old } else { &self.usual_entry(store, is_dir)?.bytes },
            slot,
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_repeated_only_if_files_share_it() {
        let fields = [0, 1, 2].map(|offset| DiskField::le("unknown field", offset, 1));
        let mut tally = ValueCounts::new(&fields);
        [[7, 3, 60], [7, 1, 61], [7, 3, 62]].iter().for_each(|inode| tally.add(inode));
        let usual = tally.usual(3);
        assert_eq!((usual.bytes, usual.differing), (vec![7, 3, 0], fields[1..].to_vec()));
    }
}
