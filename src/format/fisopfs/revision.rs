//! The two inode layouts of fisopfs, as data, and telling which one an image has.

use super::{
    BLOCK_SIZE, DATA_MAP, DIRECTORY_PLACES, DIRECTORY_SCALE, Fisopfs, IMAGE_LEN, INODE_LEN,
    INODE_MAP, NAME, ROOT, TARGET, inode_offset,
};
use crate::device::Store;
use crate::error::{Result, fail};
use crate::format::codec::{Blocks, Records};
use crate::format::definition::{OpenResult, TypeHint, pick_variant};
use crate::format::pointers::Tier;
use crate::format::{
    Address, Constants, DiskField, DiskStructure, FileType, Limits, NewImageRequest, Record, Shown,
    TimeRange,
};

pub const NUMBER: DiskField = DiskField::le("own number", 0, 4);
pub const ENTRIES: DiskField = DiskField::le("entry count", 248, 4);
pub const PARENT: DiskField = DiskField::le("parent", 252, 4);
pub const LINKS: DiskField = DiskField::le("link count", 4, 4);
pub const UID: DiskField = DiskField::le("uid", 240, 4);
pub const GID: DiskField = DiskField::le("gid", 244, 4);

/// The fields that the early layout has eight bytes sooner, or four for the mode.
pub struct Movable {
    pub mode: DiskField,
    pub size: DiskField,
    pub count: DiskField,
    pub times: [DiskField; 3],
    pub pointer: DiskField,
    pub tier: Tier,
}

const fn movable(mode: usize, size: usize, pointers: usize) -> Movable {
    let pointer = DiskField::le("pointer", size + 40, 4).times(pointers);
    Movable {
        mode: DiskField::le("mode", mode, 4).shown(Shown::Octal).with_constants(&Constants::Mode),
        size: DiskField::le("size", size, 8).holding_size(),
        count: DiskField::le("pointers in use", size + 8, 1),
        times: [
            DiskField::le("atime", size + 32, 8).shown(Shown::Time),
            DiskField::le("mtime", size + 24, 8).shown(Shown::Time),
            DiskField::le("ctime", size + 16, 8).shown(Shown::Time),
        ],
        pointer,
        tier: Tier { pointers: pointer, depth: 0 },
    }
}

pub struct FisopfsRevision {
    pub name: &'static str,
    pub inodes: u32,
    pub fields: Movable,
    pub inode: DiskStructure,
    pub limits: Limits,
}

const fn limits(pointers: usize) -> Limits {
    Limits {
        root_entries: 16 * DIRECTORY_PLACES,
        dir_entries: 16 * DIRECTORY_PLACES,
        symlinks: true,
        modes: true,
        times: Some(TimeRange::ANY),
        root_mode: 0o777,
        ..Limits::plain("fisopfs", 251, pointers as u64 * BLOCK_SIZE as u64)
    }
}

const F: Movable = movable(8, 16, 46);
pub static FINAL: FisopfsRevision = FisopfsRevision {
    name: "final",
    inodes: 208,
    fields: F,
    inode: DiskStructure {
        name: "inode",
        len: INODE_LEN,
        fields: &[
            NUMBER, LINKS, F.mode, F.size, F.count, F.times[2], F.times[1], F.times[0], F.pointer,
            UID, GID, ENTRIES, PARENT,
        ],
    },
    limits: Limits { max_links: u32::MAX, owners: true, ..limits(F.pointer.repeats) },
};

const E: Movable = movable(4, 8, 50);
static EARLY: FisopfsRevision = FisopfsRevision {
    name: "early",
    inodes: 192,
    fields: E,
    inode: DiskStructure {
        name: "inode",
        len: INODE_LEN,
        fields: &[
            NUMBER, E.mode, E.size, E.count, E.times[2], E.times[1], E.times[0], E.pointer,
            ENTRIES, PARENT,
        ],
    },
    limits: limits(E.pointer.repeats),
};

const VARIANTS: &[&str] = &["final", "early", "early-plain"];

/// A variant's revision, and whether it scales directory pointers.
pub fn named(variant: &str) -> Result<(&'static FisopfsRevision, bool)> {
    pick_variant(variant, VARIANTS, &[(&FINAL, true), (&EARLY, true), (&EARLY, false)])
}

pub fn open(store: &Store, hint: TypeHint) -> OpenResult {
    let witness = match hint {
        TypeHint::LastResort => sound_inode(store)?,
        _ => Some(ROOT),
    };
    let Some(witness) = witness else { return without_inodes(store) };
    let root = store.array::<INODE_LEN>(inode_offset(witness))?;
    let is_directory =
        |field: DiskField| FileType::of_posix_mode(field.get32(&root)) == Some(FileType::Directory);
    let count_is_final =
        DiskField::le("padded count", F.count.offset, 8).get(&root) <= F.pointer.repeats as u64;
    let is_early = match witness {
        ROOT => is_directory(E.mode) && !(is_directory(F.mode) && count_is_final),
        _ => FileType::of_posix_mode(E.mode.get32(&root)).is_some(),
    };
    let signs = [
        store.array::<1>(0)?[0] & 3 == 3,
        NUMBER.get32(&root) == ROOT.0,
        PARENT.get32(&root) == ROOT.0,
        is_early || is_directory(F.mode),
    ];
    // At the exact length, one sign may be missing: that is damage for fsck to report.
    let needed = match store.len() {
        _ if witness != ROOT => 0,
        IMAGE_LEN if hint.variant().is_some() => 0,
        _ if hint.is_forced() => 2,
        IMAGE_LEN => signs.len() - 1,
        _ => signs.len(),
    };
    if signs.into_iter().filter(|sign| *sign).count() < needed {
        return Ok(None);
    }
    let likeliest = (if is_early { &EARLY } else { &FINAL }, true);
    let (revision, scaled) = hint.variant().map_or(Ok(likeliest), named)?;
    let codec = Fisopfs::new(revision, scaled);
    if store.len() < codec.geometry.origin {
        fail!(
            CutShort,
            "the fisopfs image is cut short: it needs {IMAGE_LEN} bytes and the file has {}",
            store.len()
        );
    }
    if is_early && hint.variant().is_none() {
        let plain = Fisopfs::new(&EARLY, false);
        if plain.readable_directories(store)? > codec.readable_directories(store)? {
            return Ok(Some(Box::new(plain)));
        }
    }
    Ok(Some(Box::new(codec)))
}

/// With no sound inode, the length, both bitmaps and the root's first entry still show the format.
fn without_inodes(store: &Store) -> OpenResult {
    if store.len() != IMAGE_LEN || store.array::<1>(0)?[0] & 3 != 3 {
        return Ok(None);
    }
    let mut found = Vec::new();
    for codec in [&FINAL, &EARLY].map(|revision| Fisopfs::new(revision, true)) {
        let slot = store.array::<8>(codec.geometry.origin)?;
        let target = TARGET.get32(&slot);
        if codec.stray_bits(store)?.is_empty()
            && codec.geometry.inodes.contains(&target)
            && INODE_MAP.get(store, target)?
            && slot[NAME.offset] != 0
        {
            found.push(codec);
        }
    }
    if found.len() > 1 {
        return Ok(None);
    }
    Ok(found.pop().map(|codec| Box::new(codec) as _))
}

/// An inode other than the root that is in use and knows its number, in an image of the right length.
fn sound_inode(store: &Store) -> Result<Option<Address>> {
    if store.len() != IMAGE_LEN {
        return Ok(None);
    }
    for address in (ROOT.0 + 1..EARLY.inodes).map(Address) {
        let inode = store.array::<INODE_LEN>(inode_offset(address))?;
        let has_mode = [F.mode, E.mode]
            .iter()
            .any(|mode| FileType::of_posix_mode(mode.get32(&inode)).is_some());
        if NUMBER.get32(&inode) == address.0 && has_mode && INODE_MAP.get(store, address.0)? {
            return Ok(Some(address));
        }
    }
    Ok(None)
}

impl Fisopfs {
    /// How many directory blocks start with a sensible entry under this way of addressing them.
    fn readable_directories(&self, store: &Store) -> Result<usize> {
        let mut readable = 0;
        for address in self.geometry.inodes.clone().map(Address) {
            let Some(record) = self.record(store, address, &mut Vec::new())?.filter(Record::is_dir)
            else {
                continue;
            };
            for block in self
                .block_map(store, &record)?
                .data
                .blocks()
                .take(self.blocks_for(&record) as usize)
            {
                let slot = store.array::<8>(self.geometry.offset(block))?;
                readable += usize::from(
                    self.geometry.inodes.contains(&TARGET.get32(&slot)) && slot[NAME.offset] != 0,
                );
            }
        }
        Ok(readable)
    }
}

pub fn create(store: &mut Store, variant: Option<&str>, request: &NewImageRequest) -> Result<()> {
    let (revision, scaled) = variant.map_or(Ok((&FINAL, true)), named)?;
    let codec = Fisopfs::new(revision, scaled);
    request.require_block_size("fisopfs", BLOCK_SIZE)?;
    request.require_size("fisopfs", IMAGE_LEN)?;
    request.require_inodes("fisopfs", revision.inodes)?;
    store.grow_to(IMAGE_LEN);
    INODE_MAP.set(store, 0, true)?;
    // With these bits set, the original driver puts no file data where directories go.
    if scaled {
        for site in 1..DIRECTORY_PLACES {
            DATA_MAP.set(store, site * DIRECTORY_SCALE, true)?;
        }
    }
    let root =
        Record { links: 2, attributes: request.root, ..Record::new(ROOT, FileType::Directory) };
    codec.write_record(store, &root, None)
}
