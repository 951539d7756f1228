//! Words for the holes in a file: the pointers that are 0 although its size needs them.

use super::Xv6;
use crate::finding::Code;
use crate::format::codec::Records;
use crate::format::{Address, BlockMap};
use crate::text::count;

impl Xv6 {
    /// None unless the block map's fault is a hole. The inode at `address` needs `needed` blocks.
    pub(super) fn describe_holes(
        &self,
        address: Address,
        needed: u32,
        blocks: &BlockMap,
    ) -> Option<String> {
        let fault = blocks.fault.as_ref().filter(|fault| fault.flaw.code == Code::ChainShort)?;
        // The positions in the file at which a hole starts.
        let mut starts = Vec::new();
        let mut is_in_hole = false;
        let listed = blocks.data.len() + fault.stranded.len() as u32;
        let unlisted = (listed < needed).then_some(None);
        for (position, block) in
            (blocks.data.len()..).zip(fault.stranded.iter().copied().chain(unlisted))
        {
            if block.is_none() && !is_in_hole {
                starts.push(position);
            }
            is_in_hole = block.is_none();
        }
        let missing = blocks.missing(needed);
        let lack = format!("{missing} of the {} that its size needs", count(needed, "block"));
        let pointer = self.name_of_pointer(address, fault.flaw.offset);
        let first = format!("{pointer} (at {:#x}), which is 0", fault.flaw.offset);
        let slot_of = |position: &u32| {
            let past_direct = position.checked_sub(self.inode_shape().pointers[0] as u32)?;
            Some(past_direct as usize % self.in_block.repeats)
        };
        Some(match &starts[..] {
            [one, rest @ ..] if !rest.is_empty() => {
                let common = slot_of(one)
                    .filter(|slot| rest.iter().all(|start| slot_of(start) == Some(*slot)));
                let each =
                    common.map(|slot| format!(", each from slot {slot} of an indirect block on"));
                format!(
                    "it has {} holes{}, and so lacks {lack}; the first starts at {first}",
                    starts.len(),
                    each.unwrap_or_default()
                )
            }
            _ => format!("it has a hole, and so lacks {lack}; the hole starts at {first}"),
        })
    }

    fn name_of_pointer(&self, address: Address, offset: u64) -> String {
        let inode = self.record_offset(address);
        for tier in &self.tiers {
            let field = tier.pointers;
            match (0..field.repeats).find(|index| field.nth(*index).at(inode) == offset) {
                Some(_) if field.repeats == 1 => return format!("its {}", field.name),
                Some(index) => return format!("its {} {index}", field.name),
                None => {}
            }
        }
        let size = u64::from(self.geometry.block_size);
        format!(
            "slot {} of pointer block {}",
            offset % size / self.in_block.len as u64,
            offset / size
        )
    }
}
