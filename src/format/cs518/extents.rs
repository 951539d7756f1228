//! The fixed part of a CS518 image: the superblock, and one extent of blocks for each inode.

use super::fields::*;
use super::{Cs518, ROOT, inode_offset};
use crate::device::Store;
use crate::error::{Result, fail};
use crate::finding::{Code, Flaw};
use crate::format::codec::Records;
use crate::format::definition::{OpenResult, TypeHint};
use crate::format::{Address, Block, FileType, NewImageRequest, Record};
use crate::text::byte_size;

/// 16 direct blocks, the pointer block, and the 128 blocks that it lists.
pub const EXTENT: u32 = 145;
pub const DIRECT_BLOCKS: u32 = DIRECT.repeats as u32;
pub const EXTENT_DATA: u32 = EXTENT - 1;
pub const USUAL_INODES: u32 = 16;
/// Keeps every block number, the pool's included, inside 32 bits.
const MOST_INODES: u32 = 1 << 24;

pub fn first_extent(inodes: u32) -> u32 {
    1 + inodes / 4
}

pub fn pool_start(inodes: u32) -> u32 {
    first_extent(inodes) + EXTENT * inodes
}

fn is_inode_count(inodes: u64) -> bool {
    inodes.is_multiple_of(4) && (4..=MOST_INODES.into()).contains(&inodes)
}

/// Without a superblock, the inode count follows from where an early inode's extent starts.
fn inodes_by_pointers(store: &Store) -> Result<Option<u32>> {
    // The later ones are in another block, which may be the only one that is whole.
    for number in 1..8 {
        let inode = store.array::<INODE_LEN>(inode_offset(Address(number)))?;
        let start = DIRECT.get(&inode);
        let consecutive =
            (0..=DIRECT.repeats).all(|index| DIRECT.nth(index).get(&inode) == start + index as u64);
        let inodes = start.saturating_sub((EXTENT * (number - 1) + 1).into()) * 4;
        if consecutive && is_inode_count(inodes) {
            return Ok(Some(inodes as u32));
        }
    }
    Ok(None)
}

pub fn open(store: &Store, hint: TypeHint) -> OpenResult {
    let forced = hint.is_forced();
    let root = store.array::<INODE_LEN>(inode_offset(ROOT))?;
    let has_root = VALID.get(&root) == 1 && NUMBER.get(&root) == 0 && MODE.get32(&root) >> 12 == 4;
    let has_filler = root[RECORD_LEN..] == [FILLER; 8];
    let has_magic = MAGIC.read(store, 0)? == MAGIC_NUMBER;
    let stored = INODE_COUNT.read(store, 0)?;
    let inodes = match inodes_by_pointers(store)? {
        Some(inodes) if has_filler || has_magic || hint != TypeHint::None => {
            // Where the two disagree, the count that the file's length can hold is the right one.
            let fits = |inodes| u64::from(pool_start(inodes)) * BLOCK_LEN as u64 <= store.len();
            if has_magic && is_inode_count(stored) && !fits(inodes) {
                stored as u32
            } else {
                inodes
            }
        }
        _ if !has_magic || !(has_root || has_filler || forced) => return Ok(None),
        _ if is_inode_count(stored) => stored as u32,
        _ => fail!(
            Damaged,
            "the cs518 superblock is damaged: the inode count must be a multiple of 4 up to {MOST_INODES}, and is {stored}"
        ),
    };
    let table_end = inode_offset(Address(inodes));
    if store.len() < table_end {
        fail!(
            CutShort,
            "the cs518 image is cut short: its inode table ends at byte {table_end} and the file has {}",
            store.len()
        );
    }
    Ok(Some(Box::new(Cs518::new(inodes))))
}

pub fn create(store: &mut Store, _: Option<&str>, request: &NewImageRequest) -> Result<()> {
    request.require_block_size("cs518", BLOCK_LEN as u32)?;
    let needed = request.nodes().min(MOST_INODES.into()) as u32;
    let roomy = if needed <= USUAL_INODES {
        USUAL_INODES
    } else {
        (needed + needed / 4).next_multiple_of(4)
    };
    let bytes_for = |inodes| u64::from(pool_start(inodes)) * BLOCK_LEN as u64;
    let tight = needed.next_multiple_of(4).max(USUAL_INODES);
    let fitting =
        if request.size.is_some_and(|size| size < bytes_for(roomy)) { tight } else { roomy };
    let inodes = request.inodes.unwrap_or(fitting);
    if !is_inode_count(inodes.into()) || inodes < USUAL_INODES {
        fail!(
            InvalidInput,
            "a cs518 inode count is a multiple of 4 from {USUAL_INODES} (with fewer, the original driver takes data for inodes) to {MOST_INODES}, not {inodes}"
        );
    }
    let size =
        request.size.map_or(bytes_for(inodes), |size| size / BLOCK_LEN as u64 * BLOCK_LEN as u64);
    if size < bytes_for(inodes) {
        fail!(
            NoSpace,
            "a cs518 image with {inodes} inodes needs {} and --size gives it {size}",
            byte_size(bytes_for(inodes))
        );
    }
    store.grow_to(size);
    let codec = Cs518::new(inodes);
    for address in (0..inodes).map(Address) {
        store.update(inode_offset(address), |inode| codec.set_fixed_fields(address, inode))?;
        store.write_data(codec.pointer_block_offset(address), &codec.pointer_block(address))?;
    }
    let root = Record { attributes: request.root, ..Record::new(ROOT, FileType::Directory) };
    codec.write_record(store, &root, None)?;
    codec.write_superblock(store)
}

impl Cs518 {
    fn inodes(&self) -> u32 {
        self.geometry.inodes.end
    }

    /// The root has the last extent, which the original driver leaves unowned.
    pub(super) fn extent_start(&self, address: Address) -> u32 {
        first_extent(self.inodes()) + EXTENT * ((address.0 + self.inodes() - 1) % self.inodes())
    }

    /// The block at a position, below [`EXTENT_DATA`], of an inode's content.
    pub(super) fn extent_block(&self, address: Address, position: u32) -> Block {
        Block(self.extent_start(address) + position + u32::from(position >= DIRECT_BLOCKS))
    }

    /// The inode whose extent holds a block, and the block's place in that extent.
    pub(super) fn extent_of(&self, block: Block) -> Option<(Address, u32)> {
        if block.0 >= self.pool {
            return None;
        }
        let index = block.0.checked_sub(first_extent(self.inodes()))?;
        Some((Address((index / EXTENT + 1) % self.inodes()), index % EXTENT))
    }

    fn pointer_block_offset(&self, address: Address) -> u64 {
        self.geometry.offset(Block(self.extent_start(address) + DIRECT_BLOCKS))
    }

    fn pointer_block(&self, address: Address) -> [u8; BLOCK_LEN] {
        let mut block = [0; BLOCK_LEN];
        for (index, position) in (DIRECT_BLOCKS..EXTENT_DATA).enumerate() {
            POINTER.nth(index).set(&mut block, self.extent_block(address, position).0);
        }
        block
    }

    /// The driver misreads the filler as the validity of the next inode, so it has to stay.
    pub(super) fn set_fixed_fields(&self, address: Address, inode: &mut [u8; INODE_LEN]) {
        for (index, block) in (self.extent_start(address)..).take(DIRECT.repeats + 1).enumerate() {
            DIRECT.nth(index).set(inode, block);
        }
        inode[RECORD_LEN..].fill(FILLER);
    }

    fn write_superblock(&self, store: &mut Store) -> Result<()> {
        let mut block = [FILLER; BLOCK_LEN];
        block[..ROOT_COPY.offset].fill(0);
        MAGIC.set(&mut block, MAGIC_NUMBER);
        FREE_BLOCKS.set(&mut block, u64::from(self.inodes()) << 21);
        INODE_COUNT.set(&mut block, self.inodes());
        FREE_INODES.set(&mut block, self.inodes());
        store.read(inode_offset(ROOT), &mut block[ROOT_COPY.offset..][..ROOT_COPY.len])?;
        store.write(0, &block)
    }

    pub(super) fn is_overlaid(&self, store: &Store) -> Result<bool> {
        Ok(super::is_overlaid(&store.array(inode_offset(ROOT))?))
    }

    fn has_superblock(&self, store: &Store) -> Result<bool> {
        Ok(MAGIC.read(store, 0)? == MAGIC_NUMBER
            && INODE_COUNT.read(store, 0)? == u64::from(self.inodes()))
    }

    pub(super) fn audit_extents(&self, store: &Store) -> Result<Vec<Flaw>> {
        let mut flaws = Vec::new();
        let overlaid = self.is_overlaid(store)?;
        if overlaid {
            flaws.push(Flaw::new(
                Code::Overlaid,
                DIRECT.at(inode_offset(ROOT)),
                Block(self.extent_start(ROOT)),
                Block(0),
            ));
        } else if !self.has_superblock(store)? {
            let found =
                format!("magic {} and {}", MAGIC.read(store, 0)?, INODE_COUNT.read(store, 0)?);
            flaws.push(Flaw::new(
                Code::BadSuperblock,
                0,
                format!("magic 518 and {} inodes", self.inodes()),
                found,
            ));
        }
        let mut compare = |offset: u64, expected: &[u8], found: &[u8]| {
            let mut pointers = expected
                .chunks(POINTER.len)
                .zip(found.chunks(POINTER.len))
                .zip((offset..).step_by(POINTER.len));
            if let Some(((expected, found), at)) =
                pointers.find(|((expected, found), _)| expected != found)
            {
                flaws.push(Flaw::new(
                    Code::BadExtent,
                    at,
                    Block(POINTER.get32(expected)),
                    POINTER.get(found),
                ));
            }
        };
        for address in (u32::from(overlaid)..self.inodes()).map(Address) {
            let found = store.array(inode_offset(address))?;
            let mut expected = found;
            self.set_fixed_fields(address, &mut expected);
            compare(inode_offset(address), &expected[..RECORD_LEN], &found);
            let offset = self.pointer_block_offset(address);
            if offset < store.len() {
                compare(offset, &self.pointer_block(address), &store.array::<BLOCK_LEN>(offset)?);
            }
        }
        Ok(flaws)
    }

    /// The root moves before the superblock is rebuilt, so its entries always exist somewhere.
    pub(super) fn fix_extents(&self, store: &mut Store) -> Result<()> {
        let overlaid = self.is_overlaid(store)?;
        for address in (0..self.inodes()).map(Address) {
            store.write(self.pointer_block_offset(address), &self.pointer_block(address))?;
            if address != ROOT || !overlaid {
                store
                    .update(inode_offset(address), |inode| self.set_fixed_fields(address, inode))?;
            }
        }
        if overlaid && let Some(root) = self.record(store, ROOT, &mut Vec::new())? {
            let mut entries = store.array::<BLOCK_LEN>(0)?;
            entries[root.slots as usize * SLOT_LEN..].fill(0);
            store.write(self.geometry.offset(self.extent_block(ROOT, 0)), &entries)?;
            self.write_record(store, &root, None)?;
        }
        if overlaid || !self.has_superblock(store)? {
            self.write_superblock(store)?;
        }
        Ok(())
    }
}
