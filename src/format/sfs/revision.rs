//! The two revisions of SFS, which share a magic, and telling which one an image is.

use super::{
    BLOCK_SIZE, DATA_START, FIRST, LIMITS, MAGIC_TEXT, MARKS, ROOT_START, SLOT_LEN, Sfs,
    TABLE_START,
};
use crate::device::{Store, is_blank};
use crate::error::{Error, Result, fail};
use crate::format::chain::Table;
use crate::format::definition::{OpenResult, TypeHint, ambiguity, pick_variant};
use crate::format::quick_walk::QuickWalk;
use crate::format::{Block, BlockMap, Constants, DiskField, Limits, Link, Record, Run, Variant};

const BLOCKS: u32 = 16384;
const NEXT: DiskField = DiskField::le("next block", 0, 2).with_constants(&MARKS);
const OLD_NEXT: DiskField = NEXT
    .with_constants(&Constants::Values(&[(0xfffe, "SFS_BLOCKIDX_END"), (0, "SFS_BLOCKIDX_EMPTY")]));

const VARIANTS: &[&str] = &["new", "old"];

/// One revision must lead by more than a single chain or mark could give it.
const DECISIVE: i64 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SfsRevision {
    New,
    /// Blocks count from 1, and 0 marks what is unused.
    Old,
}

impl SfsRevision {
    pub fn named(variant: &str) -> Result<Self> {
        pick_variant(variant, VARIANTS, &[Self::New, Self::Old])
    }

    pub fn variant(self) -> Variant {
        match self {
            Self::New => Variant::new("new", None),
            Self::Old => Variant::new("old", Some("older revision".into())),
        }
    }

    pub fn table(self) -> Table {
        match self {
            Self::New => Table::usual(TABLE_START, NEXT, 0..BLOCKS),
            Self::Old => {
                Table { free_byte: 0, ..Table::usual(TABLE_START, OLD_NEXT, 1..BLOCKS + 1) }
            }
        }
    }

    /// The old tools never use the last block.
    pub fn given_out(self) -> Run {
        self.table().blocks.start..BLOCKS
    }

    pub fn limits(self) -> Limits {
        Limits { max_file: self.given_out().len() as u64 * u64::from(BLOCK_SIZE), ..LIMITS }
    }
}

pub fn open(store: &Store, hint: TypeHint) -> OpenResult {
    let has_magic = store.array(0)? == *MAGIC_TEXT;
    if hint == TypeHint::None && !has_magic
        || hint == TypeHint::LastResort && store.len() < DATA_START
    {
        return Ok(None);
    } else if store.len() < DATA_START {
        fail!(
            CutShort,
            "the sfs image is cut short: its tables take {DATA_START} bytes and the file has {}",
            store.len()
        );
    }
    let root = store.bytes(ROOT_START, (TABLE_START - ROOT_START) as usize)?;
    // Even with `--type sfs`, the file has to look somewhat like SFS. Otherwise a repair could ruin
    // any file.
    let could_be = |revision| -> Result<bool> {
        let sfs = Sfs::new(revision);
        let starts_with_slots = || {
            Ok::<_, Error>(
                !is_blank(&root[..BLOCK_SIZE as usize]) && sfs.holds_slots(store, ROOT_START)?,
            )
        };
        Ok(has_magic
            || hint.is_forced() && starts_with_slots()?
            || sfs.shows_without_magic(store, &root)?)
    };
    let revision = match hint.variant() {
        Some(variant) => SfsRevision::named(variant)?,
        None if could_be(SfsRevision::New)? || could_be(SfsRevision::Old)? => weigh(store, &root)?,
        None => return Ok(None),
    };
    Ok(could_be(revision)?.then(|| Box::new(Sfs::new(revision)) as _))
}

impl Sfs {
    /// Whether the image is SFS without its magic: the table looks valid, and either the root or
    /// the file's length agrees.
    fn shows_without_magic(&self, store: &Store, root: &[u8]) -> Result<bool> {
        let table = store.bytes(TABLE_START, (DATA_START - TABLE_START) as usize)?;
        let links = || table.chunks(NEXT.len).map(|entry| self.table.decode(NEXT.get(entry)));
        let impossible =
            links().filter(|link| matches!(link, Link::OutOfRange(_) | Link::To(Block(0)))).count();
        let has_chain = links().any(|link| link == Link::End);
        let plausible =
            root.chunks(SLOT_LEN).filter(|slot| self.is_plausible(slot) && !is_blank(slot)).count();
        let data = store.len() - DATA_START;
        let is_whole_blocks = data.is_multiple_of(BLOCK_SIZE.into()) && data <= LIMITS.max_file;
        Ok(impossible <= 64 && (plausible >= 32 || has_chain && (plausible > 0 || is_whole_blocks)))
    }
}

fn weigh(store: &Store, root: &[u8]) -> Result<SfsRevision> {
    let free_slots = |revision: SfsRevision| {
        let mark = revision.table().free_mark();
        root.chunks(SLOT_LEN).filter(|slot| slot[0] == 0 && FIRST.get(slot) == mark).count()
    };
    if free_slots(SfsRevision::New) > 1 && free_slots(SfsRevision::Old) == 0 {
        return Ok(SfsRevision::New);
    }
    let table = store.bytes(TABLE_START, (DATA_START - TABLE_START) as usize)?;
    let support = |revision: SfsRevision| -> Result<i64> {
        let mark = revision.table().free_mark();
        let free_blocks = table.chunks(NEXT.len).filter(|entry| NEXT.get(entry) == mark).count();
        // Damage often leaves zeros, so they count for less than the other mark.
        let weight = if revision == SfsRevision::Old { 1 } else { 2 };
        let marks = weight * (free_slots(revision).min(4) + free_blocks.min(4)) as i64;
        let tree = QuickWalk::new(store, &Sfs::new(revision))?;
        let worth = |(record, block_map): &(Record, BlockMap)| match block_map.fault {
            None => 2 * i64::from(!block_map.data.is_empty()),
            // One wrong pointer can fill a directory with junk.
            Some(_) => -2 * i64::from(u64::from(record.address.0) < TABLE_START),
        };
        Ok(marks + tree.nodes.iter().map(worth).sum::<i64>())
    };
    match support(SfsRevision::New)? - support(SfsRevision::Old)? {
        DECISIVE.. => Ok(SfsRevision::New),
        lead if lead <= -DECISIVE => Ok(SfsRevision::Old),
        _ => {
            let readings = [("new", "blocks count from 0"), ("old", "blocks count from 1")];
            Err(ambiguity("sfs", &readings.map(|(name, gist)| (name.into(), gist.into()))))
        }
    }
}
