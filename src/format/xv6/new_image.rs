//! Choosing the superblock of a new image.

use super::field_order::FieldRole;
use super::kernel::USUAL_INODES;
use super::superblock::{FIRST_REGION, MOST_INODES, Superblock};
use super::words::RequestedLayout;
use crate::error::{Result, fail};
use crate::format::NewImageRequest;
use crate::format::pointers::PointerTree;
use crate::text::{byte_size, count};

impl Superblock {
    /// The usual geometry if the content fits it, and else a quarter more than the content needs.
    pub fn plan(
        RequestedLayout { layout, log }: RequestedLayout,
        request: &NewImageRequest,
    ) -> Result<Self> {
        let (kernel, block, swap) =
            (layout.kernel, layout.block_size, layout.swap.map_or(0, |swap| swap.blocks));
        if let Some(asked) = request.block_size.filter(|asked| u64::from(*asked) != block) {
            fail!(
                InvalidInput,
                "xv6:{} blocks have {block} bytes; leave out --block-size, or for a changed kernel add ,bsize={asked} to the type",
                kernel.name()
            );
        } else if swap == 0
            && [FieldRole::SwapBlocks, FieldRole::SwapStart]
                .iter()
                .any(|role| layout.order.position(*role).is_some())
        {
            fail!(
                InvalidInput,
                "the superblock has a field for a swap area, so add ,swap=BLOCKS to the type"
            );
        }
        let tiers = layout.inode.tiers();
        let tree = PointerTree { tiers: &tiers, in_block: layout.pointers_in_block(), skipped: 0 };
        let directories = request
            .directories
            .iter()
            .map(|entries| (u64::from(*entries) + 2) * layout.entry.len as u64);
        let with_pointers = |size: u64| {
            let blocks = size.min(layout.largest_file()).div_ceil(block);
            blocks + tree.extra_for(blocks as u32) as u64
        };
        let data =
            request.files.iter().copied().chain(directories).map(with_pointers).sum::<u64>().max(1);
        // Inode 0 is never used.
        let nodes = request.nodes() + 1;
        let inodes = match request.inodes.map(u64::from) {
            Some(asked @ 2..=MOST_INODES) => asked,
            Some(asked) => {
                fail!(InvalidInput, "xv6 has from 2 to {MOST_INODES} inodes, not {asked}")
            }
            None if nodes <= USUAL_INODES => USUAL_INODES,
            None => (nodes + nodes / 4).min(MOST_INODES),
        };
        let sized = |size| Self::laid_out(layout, size, inodes, log);
        let holding = |data: u64| {
            let rest = data + FIRST_REGION + log + swap + inodes / layout.inodes_per_block() + 1;
            rest + rest / (8 * block - 1) + 1
        };
        let usual = kernel.usual().blocks + swap;
        let size = match request.size {
            Some(bytes) => bytes / block,
            None if sized(usual).data_blocks >= data => usual,
            None => holding(data + data / 4),
        };
        if size > u32::MAX.into() {
            fail!(
                InvalidInput,
                "an xv6 image has at most {} blocks and this one needs {size}",
                u32::MAX
            );
        } else if sized(size).data_blocks == 0 {
            fail!(
                NoSpace,
                "this xv6 image needs at least {} and --size gives it {}; a size without a unit is in bytes",
                byte_size(holding(data) * block),
                count(request.size.unwrap_or(0), "byte")
            );
        }
        Ok(sized(size))
    }
}
