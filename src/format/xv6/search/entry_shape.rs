//! The shape of an entry, from the `.` and `..` that start a directory.

use super::super::disk_layout::{DiskLayout, ENTRY_LENS, EntryShape, InodeShape};
use super::super::inodes::{DIRECTORY, Inode};
use super::super::kernel::Kernel;
use super::tables::Tables;
use crate::device::Store;
use crate::error::Result;
use crate::format::DiskField;

const USUAL: EntryShape = DiskLayout::of(Kernel::X86).entry;

/// The usual one unless the root shows another. If the root is damaged, other directories are asked.
pub fn find(
    store: &Store,
    tables: &Tables,
    inode: &InodeShape,
    sample: &[Inode],
) -> Result<EntryShape> {
    let directories = sample.iter().filter(|node| inode.file_type().get(node) == DIRECTORY);
    let firsts = directories.map(|node| inode.pointer(0).get(node));
    for first in firsts.filter(|first| tables.data().contains(first)).take(4) {
        if let Some(shape) = of_block(&tables.block(store, first)?) {
            return Ok(shape);
        }
    }
    Ok(USUAL)
}

/// For the root, or a directory in it: in both, `..` names inode 1.
pub fn of_block(block: &[u8]) -> Option<EntryShape> {
    ENTRY_LENS.into_iter().find_map(|len| {
        let (dot, dots) = (&block[..len], &block[len..2 * len]);
        let is_name =
            |at: &usize| dot[*at..].starts_with(b".\0") && dots[*at..].starts_with(b"..\0");
        let name_at = (0..len).find(is_name)?;
        let is_inode = |field: &DiskField| field.get(dots) == 1 && field.get(dot) != 0;
        let inode_at =
            (0..len).step_by(2).map(|at| DiskField::le("", at, 2)).find(is_inode)?.offset;
        // A name is padded with zeros, so a byte that is set in both belongs to a later field.
        let later = (name_at + 3..len).find(|at| dot[*at] != 0 && dots[*at] != 0);
        let shape = EntryShape { len, inode_at, name_at, name_len: later.unwrap_or(len) - name_at };
        shape.check().ok().map(|()| shape)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shape_of(dot: &[u8], dots: &[u8], len: usize) -> Option<(usize, usize, usize)> {
        let mut block = vec![0; 512];
        block[..dot.len()].copy_from_slice(dot);
        block[len..len + dots.len()].copy_from_slice(dots);
        of_block(&block).map(|shape| (shape.len, shape.name_at, shape.name_len))
    }

    #[test]
    fn both_dots_have_to_show_a_change() {
        assert_eq!(shape_of(b"\x01\0\x07.", b"\x01\0\x07..", 32), Some((32, 3, 29)));
        assert_eq!(shape_of(b"\x01\0.\0\0\0\0\0x", b"\x01\0..\0\0\0\0x", 16), Some((16, 2, 6)));
        assert_eq!(shape_of(b"\x01\0.\0\0\0\0\0x", b"\x01\0..", 16), Some((16, 2, 14)));
        assert_eq!(shape_of(b"\x01\0\0.", b"\x01\0..", 16), None);
    }
}
