//! What may be written to an image that does not show all of its layout.

use super::Xv6;
use super::describe::constant_text;
use super::disk_layout::{COMMON_BLOCKS, DEEPEST, DiskLayout, InodeShape, LAB};
use super::kernel::Kernel;
use super::superblock::Superblock;
use crate::device::Store;
use crate::error::Result;
use crate::format::{Undecided, Variant};

/// The sizes that RISC-V's param.h has had, in blocks.
const STOCK_SIZES: [u64; 2] = [1000, 2000];

/// No public kernel that we have seen has fewer direct pointers.
const FEWEST_DIRECT: u64 = 6;

impl Xv6 {
    fn stock_size(&self) -> u64 {
        COMMON_BLOCKS * self.geometry.payload()
    }

    /// Up to this size a file is stored alike by every kernel that the image allows.
    fn sure_size(&self, most_blocks: u64) -> u64 {
        most_blocks.clamp(FEWEST_DIRECT, COMMON_BLOCKS) * self.geometry.payload()
    }

    /// How many more pointers would be 0 in every inode, and the largest size.
    pub(super) fn room_and_largest_size(&self, store: &Store) -> Result<(usize, u64)> {
        let shape = *self.inode_shape();
        let mut room = (1..).take_while(|more| longer(shape, *more).check().is_ok()).count();
        let mut largest = 0;
        self.scan_inodes(store, |_, inode| {
            let is_zero =
                |index: &usize| shape.pointer(shape.pointer_count() + index).get(inode) == 0;
            room = (0..room).take_while(is_zero).count();
            largest = largest.max(shape.size().get(inode));
        })?;
        Ok((room, largest))
    }

    /// For a RISC-V image that may be the lab's. With a stock size, it is taken for a stock kernel's.
    pub(super) fn leave_lab_open(&mut self, store: &Store, has_symlinks: bool) -> Result<()> {
        let largest = self.room_and_largest_size(store)?.1;
        let sure_size = self.sure_size(largest.div_ceil(LAB.block_size));
        let unknown = "the image does not show whether it is for plain RISC-V xv6, for the file system lab or for a changed kernel";
        let assumed = format!("a file of over {sure_size} bytes is stored as plain RISC-V does");
        let reason = constant_text(
            if STOCK_SIZES.contains(&self.superblock.size) && !has_symlinks {
                format!(
                    "{unknown}, so {assumed}; for the lab, and for symlinks, give --type xv6:lab"
                )
            } else {
                let most = self.stock_size();
                self.rules.limits = self.superblock.layout.limits_up_to(most);
                format!(
                    "{unknown}, so {assumed}; files of over {most} bytes and symlinks need --type xv6:riscv or --type xv6:lab"
                )
            },
        );
        self.rules.limits.undecided = Some(Undecided {
            reason,
            sure_size,
            stock_size: self.stock_size(),
            concerns_symlinks: true,
        });
        self.rules.variant = Some(Variant {
            rivals: vec![LAB.kernel.name().into()],
            ..Variant::new(
                Kernel::RiscV.name(),
                Some("RISC-V, plain or from the file system lab".into()),
            )
        });
        Ok(())
    }

    /// For an image with stock inodes and no file that is large enough to show their pointers.
    pub(super) fn assume_stock_pointers(&mut self, most_blocks: u64) {
        let sure_size = self.sure_size(most_blocks);
        let reason = constant_text(format!(
            "no file in it is large enough to show the pointers, so one of over {sure_size} bytes is stored as \
             the stock kernel does; for a changed kernel, give its direct= and indirect= in --type"
        ));
        self.rules.limits.undecided = Some(Undecided {
            reason,
            sure_size,
            stock_size: self.stock_size(),
            concerns_symlinks: false,
        });
    }

    /// For a layout that was worked out from the image. Zeros after the last known pointer may be more.
    pub(super) fn note_unseen_pointers(&mut self, store: &Store) -> Result<()> {
        let layout = self.superblock.layout;
        let shape = layout.inode;
        let (room, largest) = self.room_and_largest_size(store)?;
        let most_blocks = largest.div_ceil(layout.block_size);
        if shape == layout.stock().inode && most_blocks <= COMMON_BLOCKS {
            self.assume_stock_pointers(most_blocks);
        } else if let Some(inode) = likeliest(shape, room) {
            let words =
                Superblock { layout: DiskLayout { inode, ..layout }, ..self.superblock }.words();
            let reason = constant_text(format!(
                "no file in it shows what follows an inode's first {} pointers; to store more than {} bytes, give \
                 direct= and indirect= as in the kernel's fs.h, such as --type xv6:{words}",
                shape.pointer_count(),
                self.largest_file
            ));
            self.rules.limits.undecided = Some(Undecided {
                reason,
                sure_size: self.largest_file,
                stock_size: self.largest_file,
                concerns_symlinks: false,
            });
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
