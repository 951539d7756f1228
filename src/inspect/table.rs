//! The block table as SFS's checker prints it. Formats without one get it from their pointers.

use std::io::Write;

use foldhash::HashMap;

use super::inspector::Inspector;
use crate::error::Result;
use crate::format::{Block, Link};

const PER_ROW: u32 = 4;

impl Inspector {
    /// Writes the text of `fsck -t`: each block's successor, as the SFS course's checker prints it.
    pub fn write_block_table(&self, out: &mut dyn Write) -> Result<()> {
        let survey = &self.survey;
        let volume = &self.volume;
        let geometry = self.volume.geometry();
        let in_file = (volume.store.len().saturating_sub(geometry.origin)
            / u64::from(geometry.block_size))
        .min(u32::MAX.into()) as u32;
        let blocks = if volume.is_chained() {
            geometry.blocks.end
        } else {
            geometry.blocks.end.min(in_file)
        };
        let (digits, unused) = if blocks < 0xfffe { (4, 0xffff) } else { (8, u32::MAX) };
        let mut used = survey.marks.used.clone();
        let mut next = HashMap::default();
        // Where links are not the marks, an end or a spare may hold anything, so the walk decides.
        let is_table = volume.is_chained() && volume.codec.link_field().is_none();
        if !is_table {
            for block_map in survey.nodes.iter().map(|seen| &seen.block_map) {
                block_map.owned().for_each(|run| used.insert(run));
                next.extend(block_map.data.blocks().zip(block_map.data.blocks().skip(1)));
            }
        }
        let value = |block: u32| -> Result<u32> {
            let link = match next.get(&Block(block)) {
                _ if !used.contains(block) => Link::Free,
                _ if is_table => volume.codec.next(&volume.store, Block(block))?,
                next => next.map_or(Link::End, |next| Link::To(*next)),
            };
            Ok(match link {
                Link::To(next) => next.0,
                Link::End => unused - 1,
                Link::Free => unused,
                Link::OutOfRange(value) => value as u32,
            })
        };

        writeln!(out, "Dumping contents of block table.\nShowing {PER_ROW} entries per row.")?;
        writeln!(
            out,
            "Skipping rows where all values are EMPTY ({unused:x}).\nFormat <address>: <value>... (all in hex)\n"
        )?;
        let mut shown = 0;
        let mut next_row = 0;
        for run in used.within(0..blocks) {
            for row in (run.start / PER_ROW).max(next_row)..run.end.div_ceil(PER_ROW) {
                write!(out, "{:0digits$x}: ", row * PER_ROW)?;
                for block in row * PER_ROW..((row + 1) * PER_ROW).min(blocks) {
                    write!(out, "{:0digits$x} ", value(block)?)?;
                }
                writeln!(out)?;
                shown += 1;
                next_row = row + 1;
            }
        }
        match blocks.div_ceil(PER_ROW) - shown {
            0 => Ok(()),
            skipped => Ok(writeln!(out, "  ... skipped {skipped} empty rows in total ...")?),
        }
    }
}
