//! Telling a CS1550 image, its dialect and its relatives apart, with no magic number to go by.

use foldhash::{HashMap, HashSet};

use super::dialect::{DIALECTS, Dialect};
use super::{
    BLOCK_SIZE, BLOCKS, COUNT, Cs1550, DIRECTORY_SLOT, IMAGE_LEN, LIMITS, LINK, ROOT, SIZE, START,
    STEM,
};
use crate::device::{Extent, Store, is_blank};
use crate::error::{Result, fail};
use crate::format::codec::{Blocks, Chains};
use crate::format::detect::Opened;
use crate::format::{Block, Codec, Field, Layout, Link, Marks, Record};

/// The pointers of the root's leading slots that look like directories.
pub fn plausible_root_slots(store: &Store) -> Result<Vec<u64>> {
    let slots = store.bytes(COUNT.len as u64, LIMITS.root_entries as usize * DIRECTORY_SLOT.len)?;
    let plausible = |slot: &&[u8]| {
        let name = STEM.get_text(slot);
        let pointer = START.get(slot);
        let in_range =
            pointer < BLOCKS.into() || pointer.is_multiple_of(BLOCK_SIZE) && pointer < IMAGE_LEN;
        (1..STEM.len).contains(&name.len())
            && !name.iter().any(u8::is_ascii_control)
            && pointer > 0
            && in_range
    };
    Ok(slots.chunks(DIRECTORY_SLOT.len).take_while(plausible).map(|slot| START.get(slot)).collect())
}

/// What a walk finds, before the dialect is known.
#[derive(Default)]
struct Walk {
    needed: HashSet<Block>,
    files: Vec<(Record, Layout)>,
}

impl Walk {
    fn new(store: &Store, codec: &dyn Codec) -> Result<Self> {
        let mut walk = Self::default();
        let mut pending = vec![ROOT];
        while let Some(address) = pending.pop() {
            let Some(record) = codec.record(store, address, &mut Vec::new())? else { continue };
            let layout = codec.layout(store, &record)?;
            let is_new = layout.data.first().is_none_or(|first| !walk.needed.contains(&first));
            walk.needed.extend(layout.data.blocks());
            if !record.is_dir() {
                walk.files.push((record, layout));
            } else if is_new {
                codec.read_slots(
                    store,
                    &record,
                    &layout.data,
                    0..record.slots,
                    |_, _, entry| {
                        pending.extend(entry.map(|entry| entry.target));
                    },
                )?;
            }
        }
        Ok(walk)
    }

    fn unmarked(&self, marks: &Marks) -> usize {
        self.needed.iter().filter(|block| !marks.used.contains(block.0)).count()
    }

    /// For each file's last block, the blank block that it links to and nothing else needs.
    fn spares(&self, store: &Store, codec: &Cs1550) -> Result<HashMap<Block, Block>> {
        let mut spares = HashMap::default();
        for (record, layout) in &self.files {
            if let Some(last) = layout.data.get(codec.blocks_for(record) - 1)
                && let Link::To(spare) = codec.next(store, last)?
                && !self.needed.contains(&spare)
                && codec.is_spare(store, spare)?
            {
                spares.insert(last, spare);
            }
        }
        Ok(spares)
    }
}

/// The one dialect with this unit whose ledger covers the walk, or else the one that nearly does.
fn find_dialect(
    store: &Store,
    unit: u64,
    walk: &Walk,
    codec: &Cs1550,
) -> Result<Option<&'static Dialect>> {
    let mut fitting = Vec::new();
    let mut damaged = Vec::new();
    for dialect in DIALECTS.iter().filter(|dialect| dialect.unit == unit) {
        if !dialect.is_present(store)? {
            continue;
        }
        let marks = dialect.marks(store)?;
        let unmarked = walk.unmarked(&marks);
        if unmarked == 0 {
            fitting.push(dialect);
        } else if unmarked * 2 <= walk.needed.len()
            && is_damaged_ledger(store, walk, codec, dialect, &marks)?
        {
            damaged.push(dialect);
        }
    }
    Ok(match (&fitting[..], &damaged[..]) {
        ([dialect], _) | ([], [dialect]) => Some(dialect),
        _ => None,
    })
}

/// A ledger with another numbering marks blank blocks in place of the missing ones; a damaged
/// ledger only lacks marks.
fn is_damaged_ledger(
    store: &Store,
    walk: &Walk,
    codec: &Cs1550,
    dialect: &Dialect,
    marks: &Marks,
) -> Result<bool> {
    let beyond = walk.needed.iter().filter(|block| !dialect.usable.contains(&block.0)).count();
    if beyond > 0 && marks.free.is_empty() {
        return Ok(false);
    }
    let spares: HashSet<Block> = walk.spares(store, codec)?.into_values().collect();
    let mut strays = 0;
    let mut lost = 0;
    for block in marks.used.runs().flatten().map(Block) {
        if !walk.needed.contains(&block) && !spares.contains(&block) {
            let blank = store.is_blank(codec.geometry.span(&(block.0..block.0 + 1)))?;
            *(if blank { &mut strays } else { &mut lost }) += 1;
        }
    }
    Ok(strays == 0 || lost > 0 || matches!(dialect.ledger, super::Ledger::Counter(_)))
}

/// Refuses an image in which no file with content reads as one of ours.
fn refuse_relatives(store: &Store, files: &[(Record, Layout)], codec: &Cs1550) -> Result<()> {
    let mut failed = None;
    for (record, layout) in files.iter().filter(|(record, _)| record.size > 0) {
        // Relatives share our directory blocks, so a bad pointer or size there is no sign of one.
        let is_oversized = SIZE.read(store, record.address.0.into())? > LIMITS.max_file;
        let Some(first) = layout.data.first().filter(|_| !is_oversized) else { continue };
        if codec.layout(store, record)?.fault.is_none() || is_half_resized(store, codec, layout)? {
            return Ok(());
        }
        failed = failed.or(Some(first));
    }
    match failed {
        None => Ok(()),
        Some(first) => fail!(
            Unsupported,
            "this is a related cs1550 layout ({}), which is not supported: its files would be misread; use that edition's own driver",
            name_relative(store, codec, first)?
        ),
    }
}

/// A well-formed chain that is longer than its size, as an interrupted write leaves it.
fn is_half_resized(store: &Store, codec: &Cs1550, layout: &Layout) -> Result<bool> {
    let Some(mut block) = layout.fault.as_ref().and_then(|fault| fault.next) else {
        return Ok(false);
    };
    let ours = codec.dialect.is_some_and(|dialect| std::ptr::eq(dialect, &DIALECTS[0]));
    if !ours
        && layout.data.first().map_or(Ok(true), |first| codec.has_blank_payload(store, first))?
    {
        return Ok(false);
    }
    for _ in 0..BLOCKS {
        match codec.next(store, block)? {
            Link::To(next) => block = next,
            link => return Ok(link == Link::End),
        }
    }
    Ok(false)
}

fn name_relative(store: &Store, codec: &Cs1550, first: Block) -> Result<&'static str> {
    let read = |block: u32| store.array::<{ BLOCK_SIZE as usize }>(u64::from(block) * BLOCK_SIZE);
    let block = read(first.0)?;
    let is_pointer = |bytes: &[u8]| !matches!(codec.decode(LINK.get(bytes)), Link::OutOfRange(_));
    let is_table = |block: [u8; BLOCK_SIZE as usize]| {
        let entry = Field::le("next block", 0, 2);
        let entries = || block.chunks(2).map(|bytes| entry.signed(entry.get(bytes)));
        entries().all(|next| (-2..i64::from(BLOCKS)).contains(&next))
            && entries().skip(1).any(|next| next == -1)
    };
    let last_link = &block[block.len() - LINK.len..];
    Ok(if LINK.get(&block) == 0xffff_ffff {
        "inode block"
    } else if is_pointer(&block)
        && is_blank(&block[LINK.len..])
        && codec.dialect.is_none_or(|dialect| dialect.end == -1)
        && LINK.get(&block) > 0
    {
        "unused first block, or index block"
    } else if block.chunks(LINK.len).all(is_pointer) {
        "index block"
    } else if is_pointer(&block) {
        "unused first block"
    } else if is_table(read(1)?) || is_table(read(BLOCKS - 1)?) {
        "allocation table"
    } else if is_pointer(last_link) && !is_blank(last_link) {
        "link last"
    } else if is_blank(last_link) {
        "contiguous allocation, or link last"
    } else {
        "contiguous allocation"
    })
}

/// With an empty root and no ledger, only the blocks' first words tell us from other data.
fn blocks_start_plausibly(store: &Store) -> Result<bool> {
    let mut plausible = true;
    store.scan(Extent { offset: 0, len: IMAGE_LEN }, |bytes| {
        let mut words =
            bytes.chunks(BLOCK_SIZE as usize).map(|block| COUNT.signed(COUNT.get(block)));
        plausible &= words.all(|word| (-1..i64::from(BLOCKS)).contains(&word));
    })?;
    // An ext filesystem starts with zeros too, and has its magic number here.
    Ok(plausible && store.array(1080)? != *b"\x53\xef")
}

/// Whether a file that is too long starts with an image. It takes a root that counts its entries
/// or, for an empty root, something other than zeros just where the image would end.
fn is_padded(store: &Store, count: u64, counted: bool) -> Result<bool> {
    let after = Extent { offset: IMAGE_LEN, len: BLOCK_SIZE };
    let root = Extent { offset: 0, len: BLOCK_SIZE };
    Ok(store.len() > IMAGE_LEN
        && (counted
            || count == 0
                && store.is_blank(root)?
                && !store.is_blank(after)?
                && blocks_start_plausibly(store)?))
}

pub fn open(store: &Store, forced: bool) -> Opened {
    let count = COUNT.read(store, 0)?;
    let pointers = plausible_root_slots(store)?;
    let counted = (1..=pointers.len() as u64).contains(&count);
    if store.len() < IMAGE_LEN && (counted || forced) {
        fail!(
            CutShort,
            "the cs1550 image is cut short: it needs {IMAGE_LEN} bytes and the file has {}",
            store.len()
        );
    } else if store.len() != IMAGE_LEN && !forced && !is_padded(store, count, counted)?
        || count > LIMITS.root_entries.into() && pointers.is_empty()
    {
        return Ok(None);
    }

    let mut found = Vec::new();
    for unit in [BLOCK_SIZE, 1] {
        let codec = Cs1550::new(unit, None);
        let walk = Walk::new(store, &codec)?;
        found.push((find_dialect(store, unit, &walk, &codec)?, unit, walk));
    }
    // The unit is the one under which more of the tree makes sense, which one bad pointer cannot sway.
    let best =
        found.into_iter().max_by_key(|(dialect, _, walk)| (walk.needed.len(), dialect.is_some()));
    let Some((mut dialect, unit, walk)) = best else { return Ok(None) };

    if dialect.is_none() && pointers.is_empty() {
        let mut has_ledger = false;
        for dialect in &DIALECTS {
            has_ledger |= dialect.is_present(store)?;
        }
        if count == 0 && !has_ledger && blocks_start_plausibly(store)? {
            dialect = Some(&DIALECTS[0]);
        } else if !forced && !has_ledger {
            refuse_headed_blocks(store)?;
            return Ok(None);
        }
    }
    let mut codec = Cs1550::new(unit, dialect);
    if dialect.is_none_or(|dialect| dialect.spares) && unit == 1 {
        codec.spares = walk.spares(store, &codec)?;
        if let Some(dialect) = dialect {
            let used = dialect.marks(store)?.used;
            let empty: HashSet<Block> = walk
                .files
                .iter()
                .filter(|(record, _)| record.size == 0)
                .filter_map(|(_, layout)| layout.data.first())
                .collect();
            // An empty file's link may be junk, so it claims only a block that is marked.
            codec.spares.retain(|last, spare| used.contains(spare.0) || !empty.contains(last));
        }
    }
    codec.needed = walk.needed;
    refuse_relatives(store, &walk.files, &codec)?;
    Ok(Some(Box::new(codec)))
}

/// One edition keeps directories in another host file, and starts each block with size and link.
fn refuse_headed_blocks(store: &Store) -> Result<()> {
    let block = store.array::<{ BLOCK_SIZE as usize }>(0)?;
    let size = LINK.get(&block);
    let link = LINK.signed(LINK.nth(1).get(&block));
    if (1..=496).contains(&size)
        && (-1..IMAGE_LEN as i64).contains(&link)
        && !is_blank(&block[16..])
    {
        fail!(
            Unsupported,
            "this looks like a related cs1550 layout (size + link header), which is not supported: its directories are in another file"
        );
    }
    Ok(())
}
