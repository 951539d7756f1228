//! xv6: Unix inodes, a bitmap and a redo log, little endian. See `docs/formats/xv6.md`.

mod bitmap;
mod describe;
mod disk_layout;
mod entries;
mod field_order;
mod hints;
mod holes;
#[cfg(all(feature = "fuse", target_os = "linux"))]
pub(super) mod inode_pointers;
mod inodes;
mod kernel;
mod lab;
mod log;
mod lost_trees;
mod new_image;
mod open;
mod other_layout;
mod pointers;
mod search;
mod superblock;
mod swap;
mod symlinks;
mod types;
mod undecided;
mod unknown_fields;
mod words;

use std::ops::Range;
use std::sync::{Mutex, OnceLock};

use disk_layout::{After, DiskLayout};
use inodes::ROOT;
use kernel::Kernel;
use search::SearchMemo;
use superblock::{MOST_INODES, Superblock};
use unknown_fields::UsualValues;
use words::RequestedLayout;

use super::codec::{Codec, Maintenance};
use super::pointers::Tier;
use super::{
    Call, Course, DiskField, DiskRegion, DiskStructure, FileType, FormatDefinition, Geometry,
    Holds, Logged, NewImageRequest, OtherLayout, Record, Rules, RunSet, Variant,
};
use crate::device::Store;
use crate::error::Result;
use crate::finding::{Code, Flaw};

pub(super) static DEFINITION: FormatDefinition = FormatDefinition {
    limits: &DiskLayout::of(Kernel::RiscV).limits(),
    // No course sets a FUSE driver for it, so this is what the kernel's own calls can do.
    course: Course {
        calls: &[
            Call::Stat,
            Call::Readdir,
            Call::Read,
            Call::Mkdir,
            Call::Rmdir,
            Call::Create,
            Call::Unlink,
            Call::Truncate,
            Call::Write,
            Call::Link,
            Call::Symlink,
        ],
        ..Course::PLAIN
    },
    has_magic: true,
    larger_variants,
    variant: |variant| Ok(RequestedLayout::parse(Some(variant))?.layout.limits()),
    open: open::open,
    create,
};

struct Xv6 {
    superblock: Superblock,
    geometry: Geometry,
    rules: Rules,
    /// These four follow from the layout, and are needed too often to be worked out each time.
    tiers: Vec<Tier>,
    in_block: DiskField,
    largest_file: u64,
    entry_structure: OnceLock<&'static DiskStructure>,
    usual_values: UsualValues,
    search_memo: Mutex<SearchMemo>,
}

/// Whoever names an x86 or a changed kernel has that kernel, and it boots nothing else.
fn larger_variants(variant: Option<&str>) -> Option<&'static [&'static str]> {
    let layout = RequestedLayout::parse(variant).ok()?.layout;
    (layout.is_stock() && layout.kernel.is_risc_v()).then_some(&["lab"])
}

fn create(store: &mut Store, variant: Option<&str>, request: &NewImageRequest) -> Result<()> {
    let xv6 = Xv6::new(Superblock::plan(RequestedLayout::parse(variant)?, request)?);
    store.grow_to(xv6.geometry.min_len);
    xv6.fix(store)?;
    let swap = xv6.superblock.swap();
    xv6.mark(store, &(swap.start as u32..swap.end as u32), true)?;
    let root = Record { slots: 2, ..Record::new(ROOT, FileType::Directory) };
    <dyn Codec>::write_root(&xv6, store, &root)
}

impl Xv6 {
    fn new(superblock: Superblock) -> Self {
        let Superblock { layout, size, inodes, .. } = superblock;
        let data = superblock.data();
        let geometry = Geometry {
            inodes: ROOT.0..inodes.min(MOST_INODES) as u32,
            root: ROOT,
            min_len: superblock.offset(size),
            ..Geometry::new(0, layout.block_size as u32, data.start as u32..data.end as u32)
        };
        let changed = if layout.is_stock() { "" } else { ", changed" };
        let description = format!("{}{changed}", layout.kernel.description());
        let rules = Rules {
            variant: Some(Variant::new(superblock.words(), Some(description))),
            is_cheap_to_check: true,
            ..Rules::new(layout.limits(), layout.kernel.conventions())
        };
        Self {
            superblock,
            geometry,
            rules,
            tiers: layout.inode.tiers(),
            in_block: layout.pointers_in_block(),
            largest_file: layout.largest_file(),
            entry_structure: OnceLock::new(),
            usual_values: UsualValues::default(),
            search_memo: Mutex::default(),
        }
    }

    fn kernel(&self) -> Kernel {
        self.superblock.layout.kernel
    }
}

impl Codec for Xv6 {
    fn rules(&self) -> &Rules {
        &self.rules
    }

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn regions(&self, _: &Store) -> Result<Vec<DiskRegion>> {
        let superblock @ Superblock { layout, .. } = &self.superblock;
        let (log, data) = (superblock.log(), superblock.data());
        let copies = log.end.min(log.start + 1);
        let region = |name, blocks: Range<u64>, holds| {
            DiskRegion::new(
                name,
                superblock.offset(blocks.start)..superblock.offset(blocks.end),
                holds,
            )
        };
        let mut regions = vec![
            region("boot block", 0..1, Holds::Nothing),
            region("superblock", 1..2, Holds::Superblock(layout.superblock_structure())),
            region("log header", log.start..copies, Holds::One(&log::HEADER)),
            region("log", copies..log.end, Holds::Nothing),
            region(
                "inode table",
                superblock.inode_start..superblock.bitmap_start - layout.swap_after(After::Inodes),
                Holds::Inodes(layout.inode_structure()),
            ),
            region(
                "bitmap",
                superblock.bitmap_start..data.start - layout.swap_after(After::Bitmap),
                Holds::BlockMarks(self.bitmap()),
            ),
            region("data", data, Holds::Blocks),
        ];
        regions.extend(layout.swap.map(|_| region("swap area", superblock.swap(), Holds::Nothing)));
        regions.sort_by_key(|region| region.extent.offset);
        Ok(regions)
    }

    fn describe(&self) -> Vec<String> {
        self.superblock.layout.describe()
    }
}

impl Maintenance for Xv6 {
    fn audit(&self, store: &Store) -> Result<Vec<Flaw>> {
        let log = self.read_log(store)?.err();
        Ok([self.superblock.audit(store)?, log.into_iter().collect(), self.audit_bitmap(store)?]
            .concat())
    }

    fn other_layout(
        &self,
        store: &Store,
        lost: &RunSet,
        opaque: Option<String>,
    ) -> Result<Option<OtherLayout>> {
        self.find_other_layout(store, lost, opaque)
    }

    fn hints(&self) -> &'static [(Code, &'static str)] {
        hints::HINTS
    }

    fn fix(&self, store: &mut Store) -> Result<()> {
        self.superblock.write(store)?;
        if self.read_log(store)?.is_err() {
            self.zero_log_count(store)?;
        }
        self.fix_bitmap(store)
    }

    fn committed_log(&self, store: &Store) -> Result<Vec<Logged>> {
        Ok(self.read_log(store)?.unwrap_or_default())
    }

    fn clear_log(&self, store: &mut Store) -> Result<()> {
        self.zero_log_count(store)
    }

    fn finish_new_image(&self, store: &mut Store) -> Result<()> {
        self.round_directories(store)
    }
}
