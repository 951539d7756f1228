//! What an inode's type makes it, and whether type 4 is a symlink.
//!
//! Courses give type 4 to symlinks, but also to extents and small files, and some keep a symlink's
//! target in the inode. We read only a symlink whose target is in a block.

use super::disk_layout::{DiskLayout, POINTER_LEN};
use super::inodes::{DEVICE, DIRECTORY, FILE, ROOT, SYMLINK, starts_directory};
use super::{Xv6, symlinks};
use crate::device::{Store, is_blank};
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::codec::Records;
use crate::format::{Address, FileType};

impl Xv6 {
    /// A type is wrong too where the size and the content both speak against it.
    pub(super) fn kind(
        &self,
        store: &Store,
        address: Address,
        inode: &[u8],
        flaws: &mut Vec<Flaw>,
    ) -> Result<FileType> {
        let (layout, shape) = (&self.superblock.layout, self.inode_shape());
        let (number, size) = (shape.file_type().get(inode), shape.size().get(inode));
        let has_block = self.geometry.block(shape.pointer(0).get(inode)).is_some();
        let may_hold_entries = size.is_multiple_of(layout.entry.len as u64) || !has_block;
        let kind = match number {
            DIRECTORY if address == ROOT || may_hold_entries => return Ok(FileType::Directory),
            _ if address == ROOT => FileType::Directory,
            FILE => return Ok(FileType::File),
            DEVICE if size == 0 || !has_block => return Ok(FileType::Device),
            SYMLINK if layout.reads_symlinks() && self.is_symlink(store, inode)? => {
                return Ok(FileType::Symlink);
            }
            _ => self.guess_kind(store, address, inode)?,
        };
        if (number, kind) != (DIRECTORY, FileType::Directory) {
            flaws.push(self.wrong_type(address, number));
        }
        Ok(kind)
    }

    fn wrong_type(&self, address: Address, number: u64) -> Flaw {
        let field = self.inode_shape().file_type();
        let at = field.at(self.record_offset(address));
        let found = format!("type {}", field.signed(number));
        let named = format!("type {}", field.name_value(number));
        if address == ROOT {
            return Flaw::new(Code::BadRoot, at, "type 1", found)
                .with_values_shown_as("T_DIR (1)", &named);
        }
        let reads_symlinks = self.superblock.layout.reads_symlinks();
        let expected = match number {
            DIRECTORY | DEVICE => "a type that suits its content",
            _ if reads_symlinks => "type 1, 2 or 3, or 4 with at most a block of content",
            _ => "type 1, 2 or 3",
        };
        let flaw = Flaw::new(Code::BadType, at, expected, found);
        match number {
            DIRECTORY | DEVICE => {
                flaw.worded(format!("it has {named} (at {at:#x}), which does not suit its content"))
            }
            SYMLINK => flaw.worded(format!(
                "it has type 4 (at {at:#x}), but no block of it holds a symlink's target; it should be T_DIR (1), T_FILE (2) or T_DEVICE (3)"
            )),
            _ if reads_symlinks => flaw
                .with_values_shown_as("T_DIR (1), T_FILE (2), T_DEVICE (3) or T_SYMLINK (4)", &named),
            _ => flaw.with_values_shown_as("T_DIR (1), T_FILE (2) or T_DEVICE (3)", &named),
        }
    }

    pub(super) fn guess_kind(
        &self,
        store: &Store,
        address: Address,
        inode: &[u8],
    ) -> Result<FileType> {
        let DiskLayout { inode: shape, entry, .. } = &self.superblock.layout;
        Ok(match self.geometry.block(shape.pointer(0).get(inode)) {
            Some(first)
                if starts_directory(store, entry, self.geometry.offset(first), address)? =>
            {
                FileType::Directory
            }
            None if shape.size().get(inode) == 0 && self.device_number(inode).major != 0 => {
                FileType::Device
            }
            _ => FileType::File,
        })
    }

    /// Empty if it has none.
    fn first_block(&self, store: &Store, inode: &[u8]) -> Result<Vec<u8>> {
        let block = self.geometry.block(self.inode_shape().pointer(0).get(inode));
        let read =
            |block| store.bytes(self.geometry.offset(block), self.geometry.block_size as usize);
        block.map_or(Ok(Vec::new()), read)
    }

    /// For type 4. A symlink with one wrong field is still a symlink, and is repaired as one.
    fn is_symlink(&self, store: &Store, inode: &[u8]) -> Result<bool> {
        let shape = self.inode_shape();
        let (first, size) = (shape.pointer(0), shape.size().get(inode));
        let block = self.first_block(store, inode)?;
        if holds_a_path(&block, size) {
            return Ok(true);
        }
        let has_later_pointers =
            (1..shape.pointer_count()).any(|at| shape.pointer(at).get(inode) != 0);
        if has_later_pointers || is_text_of_size(first.bytes(inode), size) {
            return Ok(false);
        } else if first.get(inode) == 0 {
            let is_rest_blank =
                self.unknown_inode_fields().iter().all(|field| field.get(inode) == 0);
            return Ok(is_rest_blank && size <= self.geometry.payload());
        }
        let filled = block.iter().rposition(|byte| *byte != 0).map_or(0, |last| last as u64 + 1);
        let has_only_a_wrong_size =
            filled < self.geometry.payload() && holds_a_path(&block, filled);
        Ok(has_only_a_wrong_size || (1..=self.geometry.payload()).contains(&size))
    }

    /// Whether at least half of the inodes of type 4, and at least one, hold a path in a block.
    pub(super) fn shows_symlinks(&self, store: &Store) -> Result<bool> {
        const MOST_ASKED: usize = 64;
        let shape = self.inode_shape();
        let mut inodes = Vec::new();
        self.scan_inodes(store, |_, inode| {
            if shape.file_type().get(inode) == SYMLINK && inodes.len() < MOST_ASKED {
                inodes.push(inode.to_vec());
            }
        })?;
        let mut paths = 0;
        for inode in &inodes {
            paths += usize::from(holds_a_path(
                &self.first_block(store, inode)?,
                shape.size().get(inode),
            ));
        }
        Ok(paths > 0 && 2 * paths >= inodes.len())
    }

    pub(super) fn allow_symlinks(&mut self) {
        self.rules.limits.symlinks = true;
        if !self.superblock.layout.reads_symlinks() {
            self.superblock.layout.symlinks = true;
            if let Some(variant) = &mut self.rules.variant {
                variant.name = self.superblock.words();
            }
        }
    }
}

/// Whether a block holds a path of that stored size, and nothing after it.
fn holds_a_path(block: &[u8], size: u64) -> bool {
    /// A kernel that writes its whole buffer leaves junk after the path, but no buffer is larger.
    const LARGEST_BUFFER: usize = 256;
    let Some((content, rest)) = block.split_at_checked(size as usize) else { return false };
    let target = symlinks::decode(content);
    let is_text = str::from_utf8(target).is_ok_and(|text| !text.chars().any(char::is_control));
    let past_buffer = content.get(LARGEST_BUFFER.max(target.len() + POINTER_LEN)..);
    !target.is_empty() && is_text && is_blank(rest) && past_buffer.is_none_or(is_blank)
}

/// Whether a first pointer is really the start of a text. A short text is also a valid block number.
fn is_text_of_size(pointer: &[u8], size: u64) -> bool {
    let len = pointer.iter().take_while(|byte| byte.is_ascii_graphic()).count();
    let fits = len == pointer.len() || size == 0 || size.abs_diff(len as u64) <= 1;
    len > 0 && is_blank(&pointer[len..]) && fits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_told_from_the_start_of_a_file() {
        let holds =
            |start: &[u8], size| holds_a_path(&[start, &[0; 512][start.len()..]].concat(), size);
        assert!(holds(b"/a/b", 4) && holds(b"/a/b", 512) && holds(b"/a/b\0junk", 128));
        assert!(holds(b"\x04\0\0\0/a/b", 8));
        assert!(!holds(b"hello\n", 6) && !holds(b"", 4) && !holds(b"/a/b", 600));
        // A target of one letter in the inode makes some other file's block look like this.
        assert!(!holds(b"xv6 is a re-implementation", 1));
    }

    #[test]
    fn a_short_text_counts_only_if_the_size_agrees() {
        assert!(is_text_of_size(b"a\0\0\0", 1) && is_text_of_size(b"a\0\0\0", 0));
        assert!(is_text_of_size(b"/t/f", 128));
        assert!(!is_text_of_size(b"a\0\0\0", 128) && !is_text_of_size(&[0; 4], 0));
    }
}
