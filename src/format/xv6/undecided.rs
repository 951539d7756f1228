//! What may be written to an image that does not show all of its layout.

use super::Xv6;
use super::describe::constant_text;
use super::disk_layout::{DEEPEST, DiskLayout, InodeShape};
use super::inodes::SYMLINK;
use super::kernel::Kernel;
use super::lab::{COMMON_BLOCKS, LAB};
use super::superblock::Superblock;
use crate::device::Store;
use crate::error::Result;
use crate::format::{Undecided, Variant};

/// The sizes that RISC-V's param.h has had, in blocks.
const STOCK_SIZES: [u64; 2] = [1000, 2000];

impl Xv6 {
    fn common_size(&self) -> u64 {
        COMMON_BLOCKS * self.geometry.payload()
    }

    /// For a RISC-V image that may be the lab's. With a stock size, it is taken for a stock kernel's.
    pub(super) fn leave_lab_open(&mut self, has_symlinks: bool) {
        let sure_size = self.common_size();
        let reason = if STOCK_SIZES.contains(&self.superblock.size) && !has_symlinks {
            "the image does not show whether it is for plain RISC-V xv6 or for the file system lab, so a file of over 11264 bytes \
             is stored as plain RISC-V does; for the lab, and for symlinks, give --type xv6:lab"
        } else {
            self.rules.limits = self.superblock.layout.limits_up_to(sure_size);
            "the image does not show whether it is for plain RISC-V xv6 or for the file system lab, so files of over 11264 bytes \
             and symlinks need --type xv6:riscv or --type xv6:lab"
        };
        self.rules.limits.undecided =
            Some(Undecided { reason, sure_size, concerns_symlinks: true });
        self.rules.variant = Some(Variant {
            rivals: vec![LAB.kernel.name().into()],
            ..Variant::new(
                Kernel::RiscV.name(),
                Some("RISC-V, plain or from the file system lab".into()),
            )
        });
    }

    /// For an image with stock inodes and no file that is large enough to show their pointers.
    pub(super) fn assume_stock_pointers(&mut self) {
        let sure_size = self.common_size();
        let reason = constant_text(format!(
            "no file in it is large enough to show the pointers, so one of over {sure_size} bytes is stored as \
             the stock kernel does; for a changed kernel, give its direct= and indirect= in --type"
        ));
        self.rules.limits.undecided =
            Some(Undecided { reason, sure_size, concerns_symlinks: false });
    }

    /// For a layout that was worked out from the image. Zeros after the last known pointer may be more.
    pub(super) fn note_unseen_pointers(&mut self, store: &Store) -> Result<()> {
        let layout = self.superblock.layout;
        let shape = layout.inode;
        let mut room = (1..).take_while(|more| longer(shape, *more).check().is_ok()).count();
        let (mut largest, mut has_symlinks) = (0, false);
        self.scan_inodes(store, |_, inode| {
            let is_zero =
                |index: &usize| shape.pointer(shape.pointer_count() + index).get(inode) == 0;
            room = (0..room).take_while(is_zero).count();
            largest = largest.max(shape.size().get(inode));
            has_symlinks |= shape.file_type().get(inode) == SYMLINK;
        })?;
        self.rules.limits.symlinks |= has_symlinks && layout.kernel.is_risc_v();
        if shape == layout.stock().inode && largest <= self.common_size() {
            self.assume_stock_pointers();
        } else if let Some(inode) = likeliest(shape, room) {
            let words =
                Superblock { layout: DiskLayout { inode, ..layout }, ..self.superblock }.words();
            let reason = constant_text(format!(
                "no file in it shows what follows an inode's first {} pointers; to store more than {} bytes, give \
                 direct= and indirect= as in the kernel's fs.h, such as --type xv6:{words}",
                shape.pointer_count(),
                self.largest_file
            ));
            self.rules.limits.undecided =
                Some(Undecided { reason, sure_size: self.largest_file, concerns_symlinks: false });
        }
        Ok(())
    }
}

fn longer(mut shape: InodeShape, more: usize) -> InodeShape {
    shape.pointers[0] += more;
    shape
}

/// The shape that most courses use when there is room for `room` more pointers. It serves only as
/// an example in a message.
fn likeliest(shape: InodeShape, room: usize) -> Option<InodeShape> {
    match shape.depths().last()? {
        _ if room == 0 => None,
        0 => Some(longer(shape, room - 1).with_pointer(1)),
        DEEPEST => None,
        deepest => Some((deepest + 1..=DEEPEST).take(room).fold(shape, InodeShape::with_pointer)),
    }
}
