//! The traits that a format implements: one each for records, directories, blocks, free space and
//! maintenance.
//!
//! A codec holds no state that a write changes, so a rollback need not touch it. Its reads must
//! cope with any bytes. Its writes reach the disk in the order in which it makes them.

use super::chain::Link;
use super::field::{DiskField, DiskRegion, DiskStructure, Site};
use super::file_type::FileType;
use super::geometry::Geometry;
use super::other_layout::OtherLayout;
use super::record::{Address, BlockMap, RawEntry, Record, Shape};
use super::rules::Rules;
use super::runs::{Block, Run, RunSet, Runs};
use super::space::{Marks, Space};
use crate::device::Store;
use crate::error::Result;
use crate::finding::{Code, Flaw};

/// The encoding of one open image.
pub(crate) trait Codec:
    Records + Directories + Blocks + FreeSpace + Maintenance + Send + Sync
{
    fn rules(&self) -> &Rules;

    fn geometry(&self) -> &Geometry;

    /// The parts of the image, for inspection.
    fn regions(&self, store: &Store) -> Result<Vec<DiskRegion>>;

    /// A line about each structure, where courses change those.
    fn describe(&self) -> Vec<String> {
        Vec::new()
    }
}

/// How a node's type, size and attributes are stored.
pub(crate) trait Records {
    fn record_location(&self) -> RecordLocation<'_>;

    /// Decodes a record, or None for a free inode. An impossible field is replaced by its likeliest
    /// value and reported in `flaws`, so writing the record back fixes it.
    fn record(
        &self,
        store: &Store,
        address: Address,
        flaws: &mut Vec<Flaw>,
    ) -> Result<Option<Record>>;

    /// Stores a record, in one step with its pointers if `block_map` is given.
    fn write_record(
        &self,
        store: &mut Store,
        record: &Record,
        block_map: Option<&BlockMap>,
    ) -> Result<()>;

    fn record_offset(&self, address: Address) -> u64;

    /// The content of a symlink with this target.
    fn encode_target(&self, target: &[u8]) -> Vec<u8> {
        target.to_vec()
    }

    fn decode_target(&self, content: Vec<u8>) -> Vec<u8> {
        content
    }
}

/// Where records live.
pub(crate) enum RecordLocation<'a> {
    /// Each is in the directory slot that names it.
    Slots(&'a dyn SlotRecords),
    Inodes(&'a dyn Inodes),
}

pub(crate) trait SlotRecords {
    /// The value of [`Record::first`] for these blocks.
    fn pointer_to(&self, block_map: &BlockMap) -> u64;

    /// A record for an unreachable directory that might start at `block`.
    fn directory_at(&self, store: &Store, block: Block) -> Result<Option<Record>>;
}

pub(crate) trait Inodes {
    /// The free inodes. Those of an earlier set are allocated first.
    fn free_inodes(&self, store: &Store) -> Result<Vec<RunSet>>;

    /// Frees an inode, and says which set of [`Self::free_inodes`] it joins.
    fn free_inode(&self, store: &mut Store, address: Address) -> Result<usize>;

    /// Before a free inode is used, sets the fields that `Record` does not have. They are copied
    /// from `like`, or else get the values that are usual in the image.
    fn prepare_inode(
        &self,
        _store: &mut Store,
        _address: Address,
        _kind: FileType,
        _like: Option<Address>,
    ) -> Result<()> {
        Ok(())
    }

    /// Why those usual values may be wrong for a new node.
    fn doubt_about_new(&self, _store: &Store, _kind: FileType) -> Result<Option<String>> {
        Ok(None)
    }

    /// False where the format's readers stop at the first free inode.
    fn may_have_gaps(&self) -> bool;

    /// What the format's own driver could not do with an image of this geometry and content.
    fn driver_warning(&self, _store: &Store) -> Result<Option<String>> {
        Ok(None)
    }

    /// Decodes a free inode as if it were in use. None where freeing leaves nothing behind.
    fn remains(
        &self,
        store: &Store,
        address: Address,
        flaws: &mut Vec<Flaw>,
    ) -> Result<Option<Record>>;
}

/// How a directory holds its names.
pub(crate) trait Directories {
    fn shape(&self, directory: &Record) -> Shape;

    /// Decodes the slot at `offset`, or None if it is blank.
    fn entry(&self, directory: &Record, offset: u64, slot: &[u8]) -> Option<RawEntry>;

    /// Encodes an entry into a zeroed slot. Where records live in slots, that includes the record.
    fn encode_entry(&self, slot: &mut [u8], name: &[u8], record: &Record);

    /// Sets the fields that no entry has, in an encoded slot that is about to be stored at `offset`.
    fn complete_entry(
        &self,
        _store: &Store,
        _offset: u64,
        _slot: &mut [u8],
        _record: &Record,
    ) -> Result<()> {
        Ok(())
    }

    /// Turns a zeroed slot into a blank one, if zeros will not do.
    fn encode_blank(&self, _slot: &mut [u8]) {}
}

/// Which blocks a node has.
pub(crate) trait Blocks {
    fn storage(&self) -> Storage<'_>;

    /// How many content blocks a node of this size or slot count owns.
    fn blocks_for(&self, record: &Record) -> u32;

    /// Whether the format's drivers expect a blank block after the content of this node.
    fn wants_spare(&self, _record: &Record) -> bool {
        false
    }

    /// The link in each block of a file, where the blocks hold their own.
    fn link_field(&self) -> Option<DiskField> {
        None
    }

    fn block_map(&self, store: &Store, record: &Record) -> Result<BlockMap>;

    /// Where the pointer to the content block at `position` is stored, if it is. In a chain, the
    /// position after the last block is that of the end mark.
    fn pointer_site(
        &self,
        store: &Store,
        record: &Record,
        block_map: &BlockMap,
        position: u32,
    ) -> Result<Option<Site>>;

    /// What such a pointer holds for a marked block, or for none.
    fn pointer_value(&self, block: Option<Block>) -> u64;

    /// Marks a block map's blocks used and writes whatever, outside the record, leads to them.
    /// The first `kept` content blocks are in place already.
    fn link(
        &self,
        store: &mut Store,
        record: &Record,
        block_map: &BlockMap,
        kept: u32,
    ) -> Result<()>;
}

/// How a node leads to its blocks.
pub(crate) enum Storage<'a> {
    /// Each block names the next, so an unreachable chain is still a file.
    Chains(&'a dyn Chains),
    /// The record names them all: directly, through pointer blocks, or by a rule.
    Pointers(&'a dyn Pointers),
}

pub(crate) trait Chains {
    fn next(&self, store: &Store, block: Block) -> Result<Link>;

    /// Whether a chain may end in one block more than it needs.
    fn has_spares(&self) -> bool;
}

/// The purpose of a block that holds no content, and its structure if it has one.
pub(crate) type BlockDescription = (String, Option<&'static DiskStructure>);

/// A pointer block that no file has, with the lost blocks beneath it.
pub(crate) struct LostTree {
    pub top: Block,
    /// 1 if the top names blocks of content, 2 if it names pointer blocks that do, and so on.
    pub depth: usize,
    /// The top is among them.
    pub blocks: RunSet,
    pub pointer_blocks: u32,
}

pub(crate) trait Pointers {
    /// Gives a block map the pointer blocks that its content blocks need. Returns those that are no
    /// longer needed.
    fn fit_extra(
        &self,
        space: &mut Space,
        record: &Record,
        block_map: &mut BlockMap,
    ) -> Result<Vec<Block>>;

    /// Where the pointers to a node's extra blocks are stored.
    fn extra_sites(&self, store: &Store, record: &Record) -> Result<Vec<Site>>;

    /// What one of a block map's extra blocks is for.
    fn extra_block(&self, block: Block) -> BlockDescription;

    /// What a block that no node owns is kept for, if anything.
    fn reserved_block(&self, block: Block) -> Option<BlockDescription>;

    /// How many pointer blocks a file with this many content blocks has to allocate.
    fn pointer_blocks_for(&self, _content: u32) -> usize {
        0
    }

    /// The trees of pointer blocks among the `lost` blocks. No two have a block in common.
    fn lost_trees(&self, _store: &Store, _lost: &RunSet) -> Result<Vec<LostTree>> {
        Ok(Vec::new())
    }

    /// Reads any block as if it were a block of pointers. An unused pointer is [`Link::End`].
    fn links_in(&self, _store: &Store, _block: Block) -> Result<Vec<Link>> {
        Ok(Vec::new())
    }

    /// Whether an extra block is one of pointers that a repair may write again where it lies.
    fn holds_pointers(&self, _store: &Store, _block: Block) -> Result<bool> {
        Ok(false)
    }
}

/// Which blocks are free, and which to allocate.
pub(crate) trait FreeSpace {
    fn marks(&self, store: &Store) -> Result<Marks>;

    /// Where the mark of a block is stored.
    fn mark_offset(&self, block: Block) -> u64;

    /// Marks blocks used. It has nothing to do where the links are the marks.
    fn mark_used(&self, store: &mut Store, run: &Run) -> Result<()>;

    /// Marks blocks free, and adds to `free` those that can be allocated again.
    fn release(&self, store: &mut Store, run: &Run, free: &mut RunSet) -> Result<()>;

    /// Chooses `count` more content blocks for a node.
    fn take(
        &self,
        store: &Store,
        space: &mut Space,
        record: &Record,
        data: &mut Runs,
        count: u32,
    ) -> Result<()>;

    /// Where directories can only be in certain places: sets of blocks, any one of which would
    /// make room for a directory block if files left it.
    fn directory_places(&self) -> Vec<Vec<Block>> {
        Vec::new()
    }
}

/// The format's own invariants. A format that has none needs none of these.
pub(crate) trait Maintenance {
    fn audit(&self, _store: &Store) -> Result<Vec<Flaw>> {
        Ok(Vec::new())
    }

    /// For an image with errors, in a format whose layout courses change: the proof that this one
    /// has another. `lost` are the blocks that are marked used and that no file has. `opaque` names
    /// the inodes whose type we cannot read.
    fn other_layout(
        &self,
        _store: &Store,
        _lost: &RunSet,
        _opaque: Option<String>,
    ) -> Result<Option<OtherLayout>> {
        Ok(None)
    }

    /// For kinds of finding, a sentence that names the functions that are usually at fault.
    fn hints(&self) -> &'static [(Code, &'static str)] {
        &[]
    }

    /// Fixes what [`Self::audit`] reports.
    fn fix(&self, _store: &mut Store) -> Result<()> {
        Ok(())
    }

    /// Whether [`Self::fix`] has to come before any other write.
    fn must_fix_first(&self, _store: &Store) -> Result<bool> {
        Ok(false)
    }

    /// What a committed log holds, in order. Readers see the image as it would be with that
    /// installed, and the first writer makes it so.
    fn committed_log(&self, _store: &Store) -> Result<Vec<Logged>> {
        Ok(Vec::new())
    }

    /// Marks the log as installed.
    fn clear_log(&self, _store: &mut Store) -> Result<()> {
        Ok(())
    }

    /// What the format's own mkfs does once all content is in.
    fn finish_new_image(&self, _store: &mut Store) -> Result<()> {
        Ok(())
    }
}

/// A block of the log, and the block that it is the new content of.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Logged {
    pub target: Block,
    pub copy: Block,
}

/// Methods that work for any format, whether it has inodes or not, and chains or pointers.
impl dyn Codec + '_ {
    pub fn inodes(&self) -> Option<&dyn Inodes> {
        match self.record_location() {
            RecordLocation::Inodes(inodes) => Some(inodes),
            RecordLocation::Slots(_) => None,
        }
    }

    pub fn slot_records(&self) -> Option<&dyn SlotRecords> {
        match self.record_location() {
            RecordLocation::Slots(records) => Some(records),
            RecordLocation::Inodes(_) => None,
        }
    }

    pub fn chains(&self) -> Option<&dyn Chains> {
        match self.storage() {
            Storage::Chains(chains) => Some(chains),
            Storage::Pointers(_) => None,
        }
    }

    pub fn pointers(&self) -> Option<&dyn Pointers> {
        match self.storage() {
            Storage::Pointers(pointers) => Some(pointers),
            Storage::Chains(_) => None,
        }
    }

    pub fn free_inodes(&self, store: &Store) -> Result<Vec<RunSet>> {
        self.inodes().map_or(Ok(Vec::new()), |inodes| inodes.free_inodes(store))
    }

    /// Without chains, every block ends its own.
    pub fn next(&self, store: &Store, block: Block) -> Result<Link> {
        self.chains().map_or(Ok(Link::End), |chains| chains.next(store, block))
    }
}
