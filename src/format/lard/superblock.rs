//! The LARD superblock: reading one, and choosing one for a new image.

use super::{FIRST, MODE, NAME, NEXT, SIZE, SLOT_LEN, TARGET};
use crate::device::{Extent, Store};
use crate::error::{Result, fail};
use crate::finding::{Code, Flaw};
use crate::format::{DiskField, DiskStructure, NewImageRequest};
use crate::text::{Name, byte_size, count};

pub const MAGIC_TEXT: &[u8; 8] = b"LARDFS\n\0";
const MAGIC: DiskField = DiskField::text("magic", 0, 8);
const SECTOR_SIZE: DiskField = DiskField::be("sector size", 8, 4).holding_size();
const SECTORS: DiskField = DiskField::be("image size in sectors", 12, 4).holding_size();
const ILIST: DiskField = DiskField::be("first sector of the i-list", 16, 4);
const IMAP: DiskField = DiskField::be("first sector of the i-map", 20, 4);
const DPOOL: DiskField = DiskField::be("first sector of the d-pool", 24, 4);
const LEN: usize = 28;
pub const STRUCTURE: DiskStructure = DiskStructure {
    name: "superblock",
    len: LEN,
    fields: &[MAGIC, SECTOR_SIZE, SECTORS, ILIST, IMAP, DPOOL],
};

const MAX_POOL: u64 = i32::MAX as u64;
/// How far into an image the root directory is looked for, when the superblock is ruined.
const MOST_SEARCHED: u64 = 64 << 20;
const USUAL_SIZE: u64 = 360 << 10;
const INODE_LEN: u64 = super::INODE_LEN as u64;

/// Positions and lengths are in sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LardSuperblock {
    pub sector_size: u64,
    pub sectors: u64,
    pub ilist: u64,
    pub imap: u64,
    pub dpool: u64,
}

/// The first sector of the directory whose inode is at `offset`, if there is one.
fn root_sector(store: &Store, offset: u64) -> Result<Option<u64>> {
    let inode = store.array::<{ super::INODE_LEN }>(offset)?;
    let is_directory = MODE.get(&inode) >> 12 == 2
        && SIZE.get(&inode) > 0
        && SIZE.get(&inode).is_multiple_of(SLOT_LEN as u64);
    Ok(is_directory.then_some(FIRST.get(&inode)))
}

fn lists_root(sector: &[u8]) -> bool {
    sector.chunks_exact(SLOT_LEN).any(|slot| TARGET.get(slot) == 0 && NAME.get_text(slot) == b".")
}

impl LardSuperblock {
    pub fn pool(&self) -> u64 {
        self.sectors.saturating_sub(self.dpool)
    }

    pub fn inodes(&self) -> u64 {
        ((self.imap - self.ilist) * self.sector_size / INODE_LEN).min(u64::from(u32::MAX - 1))
    }

    fn map_sectors_needed(&self) -> u64 {
        (self.pool() * 4).div_ceil(self.sector_size)
    }

    fn map_covers_pool(&self) -> bool {
        (1..=MAX_POOL).contains(&self.pool()) && self.map_sectors_needed() <= self.dpool - self.imap
    }

    /// Where the stored image size cannot be right and the file's length can, the latter counts.
    pub fn read(store: &Store) -> Result<Self> {
        if store.len() < LEN as u64 {
            fail!(CutShort, "the lard image is cut short inside its superblock");
        }
        let bytes = store.array::<LEN>(0)?;
        let [sector_size, sectors, ilist, imap, dpool] =
            [SECTOR_SIZE, SECTORS, ILIST, IMAP, DPOOL].map(|field| field.get(&bytes));
        let stored = Self { sector_size, sectors, ilist, imap, dpool };
        if !sector_size.is_power_of_two() || !(32..=65536).contains(&sector_size) {
            fail!(
                Damaged,
                "the lard superblock is damaged: the sector size must be a power of two from 32 to 65536, and is {sector_size}"
            );
        }
        if !(0 < ilist && ilist < imap && imap < dpool) {
            fail!(
                Damaged,
                "the lard superblock is damaged: the i-list, i-map and d-pool must follow it in that order, and start at sectors {ilist}, {imap} and {dpool}"
            );
        }
        if dpool * sector_size > store.len() {
            fail!(
                CutShort,
                "the lard image is cut short: its tables take {} and the file has {}",
                byte_size(dpool * sector_size),
                store.len()
            );
        }
        let measured = Self { sectors: store.len() / sector_size, ..stored };
        let map_was_made_for = |block: &Self| block.map_sectors_needed() == dpool - imap;
        let understated =
            measured.sectors > sectors && map_was_made_for(&measured) && !map_was_made_for(&stored);
        match (stored.map_covers_pool(), measured.map_covers_pool()) {
            (true, true) if understated => Ok(measured),
            (true, _) => Ok(stored),
            (false, true) => Ok(measured),
            (false, false) => fail!(
                Damaged,
                "the lard superblock is damaged: it claims {sectors} sectors, which do not suit its i-map of {}",
                count(dpool - imap, "sector")
            ),
        }
    }

    /// Whether the root's inode is a directory, whose first sector has `.` and is marked used.
    pub fn leads_to_root(&self, store: &Store) -> Result<bool> {
        let Some(first) =
            root_sector(store, self.ilist * self.sector_size)?.filter(|first| *first < self.pool())
        else {
            return Ok(false);
        };
        let sector =
            store.bytes((self.dpool + first) * self.sector_size, self.sector_size as usize)?;
        let next = NEXT.signed(NEXT.read(store, self.imap * self.sector_size + 4 * first)?);
        Ok(lists_root(&sector) && (next == -2 || (1..self.pool() as i64).contains(&next)))
    }

    /// The superblock that the rest of the image implies, if that leaves no doubt.
    pub fn infer(store: &Store) -> Result<Option<Self>> {
        for sector_size in (9..=16).map(|power| 1u64 << power) {
            let Some(first) = root_sector(store, sector_size)? else { continue };
            let sectors = store.len() / sector_size;
            let mut found = None;
            let mut sector = 0;
            store.scan(
                Extent { offset: 0, len: (sectors * sector_size).min(MOST_SEARCHED) },
                |bytes| {
                    for bytes in bytes.chunks(sector_size as usize) {
                        found = found.or((sector > first + 2 && lists_root(bytes))
                            .then_some(sector - first.min(sector)));
                        sector += 1;
                    }
                },
            )?;
            let Some(dpool) = found else { continue };
            let tight = Self { sector_size, sectors, ilist: 1, imap: dpool, dpool };
            // An i-map may have one sector to spare.
            for spare in [1, 0] {
                let imap = dpool.saturating_sub(tight.map_sectors_needed() + spare);
                let block = Self { imap, ..tight };
                if imap > 1
                    && block.map_covers_pool()
                    && block.leads_to_root(store)?
                    && block.holds_only_links(store)?
                {
                    return Ok(Some(block));
                }
            }
        }
        Ok(None)
    }

    /// Whether the i-map's first sector is one. Zeros would be free inodes.
    fn holds_only_links(&self, store: &Store) -> Result<bool> {
        let len = self.sector_size.min(4 * self.pool());
        let entries = store.bytes(self.imap * self.sector_size, len as usize)?;
        let mut links = entries.chunks(NEXT.len).map(|entry| NEXT.signed(NEXT.get(entry)));
        Ok(links.all(|next| next != 0 && (-2..self.pool() as i64).contains(&next)))
    }

    /// Where the stored superblock differs from this one.
    pub fn audit(&self, store: &Store) -> Result<Vec<Flaw>> {
        let stored = store.array::<LEN>(0)?;
        let mut flaws = Vec::new();
        if MAGIC.bytes(&stored) != MAGIC_TEXT {
            flaws.push(Flaw::new(
                Code::BadSuperblock,
                0,
                Name::new(MAGIC_TEXT),
                Name::new(MAGIC.bytes(&stored)),
            ));
        }
        for (field, right) in
            self.numbers().into_iter().filter(|(field, right)| field.get(&stored) != *right)
        {
            let expected = if field.offset == SECTORS.offset {
                format!("{right} sectors, as in the file")
            } else {
                format!("{right} as the {}", field.name)
            };
            flaws.push(Flaw::new(Code::BadSuperblock, field.at(0), expected, field.get(&stored)));
        }
        Ok(flaws)
    }

    fn numbers(&self) -> [(DiskField, u64); 5] {
        [
            (SECTOR_SIZE, self.sector_size),
            (SECTORS, self.sectors),
            (ILIST, self.ilist),
            (IMAP, self.imap),
            (DPOOL, self.dpool),
        ]
    }

    pub fn write(&self, store: &mut Store) -> Result<()> {
        store.update::<LEN>(0, |bytes| {
            MAGIC.set_text(bytes, MAGIC_TEXT);
            self.numbers().into_iter().for_each(|(field, value)| field.set(bytes, value));
        })
    }

    /// The original's split: nine tenths for data, and what the i-map leaves for inodes.
    fn classic(sector_size: u64, sectors: u64) -> Option<Self> {
        let pool = sectors * 9 / 10;
        let dpool = sectors - pool;
        let imap = dpool.checked_sub((pool * 4).div_ceil(sector_size)).filter(|imap| *imap > 1)?;
        Some(Self { sector_size, sectors, ilist: 1, imap, dpool })
    }

    /// Room for `inodes`, and the rest for data.
    fn with_inodes(sector_size: u64, sectors: u64, inodes: u64) -> Self {
        let imap = 1 + (inodes * INODE_LEN).div_ceil(sector_size);
        let map = sectors.saturating_sub(imap).div_ceil(sector_size / 4 + 1).max(1);
        Self { sector_size, sectors, ilist: 1, imap, dpool: imap + map }
    }

    pub fn plan(request: &NewImageRequest) -> Result<Self> {
        let sector_size = u64::from(request.block_size.unwrap_or(512));
        if !sector_size.is_power_of_two() || !(512..=65536).contains(&sector_size) {
            fail!(
                InvalidInput,
                "a lard sector size is a power of two from 512 to 65536, not {sector_size}"
            );
        }
        let directories =
            request.directories.iter().map(|entries| (u64::from(*entries) + 2) * SLOT_LEN as u64);
        let sizes = request.files.iter().copied().chain(directories);
        let data = sizes.map(|size| size.div_ceil(sector_size).max(1)).sum::<u64>().max(1);
        let nodes = request.nodes();
        let asked = request.inodes.map(u64::from);
        let fits = |block: &Self| block.pool() >= data && block.inodes() >= nodes;
        let roomy = |sectors: u64| {
            (nodes + nodes / 4).max((sectors * sector_size / 16384).clamp(1024, 1 << 20))
        };

        let sectors = request.size.unwrap_or(USUAL_SIZE) / sector_size;
        let is_small = sectors * sector_size <= 4 << 20;
        let classic = if is_small { Self::classic(sector_size, sectors) } else { None };
        let with_inodes = |inodes| Self::with_inodes(sector_size, sectors, inodes);
        let chosen = match (request.size, asked) {
            (Some(_), Some(inodes)) => with_inodes(inodes.max(1)),
            (Some(_), None) => {
                let candidates = [roomy(sectors), nodes + nodes / 4].map(with_inodes);
                classic.into_iter().chain(candidates).find(fits).unwrap_or(with_inodes(nodes))
            }
            (None, _) => {
                let pool = data + data / 4 + 16;
                let usual = asked.map(|inodes| with_inodes(inodes.max(1))).or(classic);
                let has_headroom = |block: &Self| {
                    block.pool() >= pool && (asked.is_some() || block.inodes() >= nodes + nodes / 4)
                };
                usual.filter(has_headroom).unwrap_or_else(|| {
                    let imap = with_inodes(asked.unwrap_or(roomy(pool)).max(1)).imap;
                    let dpool = imap + (pool * 4).div_ceil(sector_size);
                    Self { sector_size, sectors: dpool + pool, ilist: 1, imap, dpool }
                })
            }
        };
        if chosen.pool() == 0 {
            let least = byte_size((chosen.dpool + data + data * 4 / sector_size) * sector_size);
            let given = request.size.unwrap_or(USUAL_SIZE);
            fail!(
                NoSpace,
                "this lard image needs at least {least} and --size gives it {}; a size without a unit is in bytes",
                crate::text::count(given, "byte")
            );
        } else if chosen.pool() > MAX_POOL || chosen.sectors > u32::MAX.into() {
            fail!(
                InvalidInput,
                "a lard image has at most {MAX_POOL} data sectors and this one needs {}; raise --block-size",
                chosen.pool()
            );
        }
        Ok(chosen)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_is_the_originals_geometry() {
        let plan = LardSuperblock::plan(&NewImageRequest::default()).unwrap();
        assert_eq!(
            plan,
            LardSuperblock { sector_size: 512, sectors: 720, ilist: 1, imap: 66, dpool: 72 }
        );
    }

    #[test]
    fn a_default_size_always_fits_its_content() {
        for block_size in [512, 4096, 65536] {
            for (files, size) in
                [(1, 331_000), (1039, 0), (1040, 1), (50_000, 513), (3, 4_000_000_000)]
            {
                let files = vec![size; files];
                let directories = vec![files.len() as u32];
                let request = NewImageRequest {
                    block_size: Some(block_size),
                    files,
                    directories,
                    ..NewImageRequest::default()
                };
                let plan = LardSuperblock::plan(&request).unwrap();
                let data = request.files.len() as u64 * size.div_ceil(block_size.into()).max(1);
                assert!(
                    plan.map_covers_pool()
                        && plan.pool() > data
                        && plan.inodes() >= request.nodes()
                );
            }
        }
    }
}
