//! The redo log: a header that lists blocks, and a copy of what each is to hold.

use super::Xv6;
use crate::device::Store;
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::{Block, DiskField, DiskStructure, Logged, Shown};

const COUNT: DiskField = DiskField::le("count", 0, 4).shown(Shown::Signed);
/// As many as the smallest block has room for. A larger one may hold more.
const TARGETS: DiskField = DiskField::le("home block", 4, 4).times(127);
pub const HEADER: DiskStructure =
    DiskStructure { name: "log header", len: 512, fields: &[COUNT, TARGETS] };

impl Xv6 {
    fn header_offset(&self) -> Option<u64> {
        self.superblock.log().next().map(|block| self.superblock.offset(block))
    }

    /// The committed blocks, or why the header cannot be right.
    pub(super) fn read_log(&self, store: &Store) -> Result<std::result::Result<Vec<Logged>, Flaw>> {
        let Some(at) = self.header_offset() else { return Ok(Ok(Vec::new())) };
        let header = store.bytes(at, self.geometry.block_size as usize)?;
        let log = self.superblock.log();
        let most =
            (log.end - log.start - 1).min(((header.len() - TARGETS.offset) / TARGETS.len) as u64);
        let count = COUNT.get(&header);
        if count > most {
            return Ok(Err(Flaw::new(
                Code::BadLog,
                at,
                format!("a count from 0 to {most}"),
                COUNT.signed(count),
            )));
        }
        let targets = self.superblock.inode_start..self.superblock.data().end;
        let logged = |index: u64| {
            let field = TARGETS.nth(index as usize);
            let target = field.get(&header);
            if targets.contains(&target) {
                return Ok(Logged {
                    target: Block(target as u32),
                    copy: Block((log.start + 1 + index) as u32),
                });
            }
            let expected = format!("a block from {} to {}", targets.start, targets.end - 1);
            Err(Flaw::new(Code::BadLog, field.at(at), expected, target))
        };
        Ok((0..count).map(logged).collect())
    }

    /// As the kernel does, it leaves the old numbers and copies where they are.
    pub(super) fn zero_log_count(&self, store: &mut Store) -> Result<()> {
        self.header_offset().map_or(Ok(()), |at| COUNT.write(store, at, 0u32))
    }
}
