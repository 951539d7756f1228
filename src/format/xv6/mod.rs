//! xv6: Unix inodes, a bitmap and a redo log, little endian. See `docs/formats/xv6.md`.

mod bitmap;
mod inodes;
mod lab;
mod log;
mod other_layout;
mod pointers;
mod superblock;
mod symlinks;
mod variant;

use inodes::ROOT;
use superblock::{MOST_INODES, Superblock};
use variant::{Kernel, Wish};

use super::codec::{Codec, Upkeep};
use super::detect::{Opened, Told};
use super::{
    Call, Course, Family, FileType, Geometry, Holds, Limits, Logged, OtherLayout, Record, Region,
    Request, Rules, RunSet, Variant,
};
use crate::device::Store;
use crate::error::{Result, fail};
use crate::finding::Flaw;
use crate::text::byte_size;

pub(super) static FAMILY: Family = Family {
    limits: &Kernel::RiscV.limits(),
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
    roomier: &["riscv", "lab"],
    variant: |variant| Ok(Wish::parse(Some(variant))?.kernel.limits()),
    open,
    create,
};

const UNDECIDED: &str = "nothing in it tells plain RISC-V from the file system lab, so files of over \
    11264 bytes and symlinks need --type xv6:riscv or --type xv6:lab";

struct Xv6 {
    superblock: Superblock,
    geometry: Geometry,
    rules: Rules,
}

fn open(store: &Store, told: Told) -> Opened {
    let opened = open_stock(store, told);
    match opened {
        Ok(Some(_)) => opened,
        _ => other_layout::of_unopened(store)?
            .map_or(opened, |other| Err(other.to_error().and("it looks like a changed xv6"))),
    }
}

fn open_stock(store: &Store, told: Told) -> Opened {
    let named = told.variant().map(|variant| Wish::parse(Some(variant))).transpose()?;
    let named = named.map(|wish| wish.kernel);
    let Some(superblock) = find_superblock(store, named, told)? else { return Ok(None) };
    let tables = superblock.offset(superblock.data().start);
    if tables > store.len() {
        fail!(
            CutShort,
            "the xv6 image is cut short: its tables take {} and the file has {}",
            byte_size(tables),
            store.len()
        );
    } else if superblock.kernel != Kernel::RiscV {
        return Ok(Some(Box::new(Xv6::new(superblock))));
    }
    let signs = lab::signs(store, superblock, named.is_some())?;
    // A bare `xv6` names plain RISC-V, unless the image hints at the lab.
    let hints_at_lab = signs.has_symlinks || superblock.size >= Kernel::Lab.largest_file() / 1024;
    let is_chosen = named.is_some() || told.is_forced() && !hints_at_lab;
    let mut xv6 = Xv6::new(superblock.for_kernel(signs.kernel.unwrap_or(Kernel::RiscV)));
    if signs.kernel.is_none() && !is_chosen {
        xv6.leave_undecided();
    }
    // The two halves of the lab can be done apart.
    xv6.rules.limits.symlinks |= signs.has_symlinks;
    Ok(Some(Box::new(xv6)))
}

fn find_superblock(store: &Store, named: Option<Kernel>, told: Told) -> Result<Option<Superblock>> {
    let detected = [Kernel::RiscV, Kernel::X86, Kernel::TailLog, Kernel::NoLog];
    let kernels = if named.is_some() { named.as_slice() } else { &detected };
    for &kernel in kernels {
        let stored = Superblock::read(store, kernel)?;
        if stored.adds_up(store)? {
            return Ok(Some(stored));
        }
    }
    let fewest_right = if told == Told::Nothing { 2 } else { 0 };
    if let Some(inferred) = Superblock::infer(store, kernels, fewest_right)? {
        return Ok(Some(inferred));
    }
    let stored = Superblock::read(store, kernels[0])?;
    let has_magic = stored.kernel.is_risc_v() && superblock::has_magic(store)?;
    if stored.is_usable() && (has_magic || named.is_some()) {
        return Ok(Some(stored));
    } else if has_magic && told != Told::Nothing {
        fail!(
            Damaged,
            "the xv6 superblock is damaged: its regions overlap, and the root cannot be found without it"
        );
    }
    Ok(None)
}

fn create(store: &mut Store, variant: Option<&str>, request: &Request) -> Result<()> {
    let xv6 = Xv6::new(Superblock::plan(Wish::parse(variant)?, request)?);
    store.grow_to(xv6.geometry.min_len);
    xv6.mend(store)?;
    let root = Record { slots: 2, ..Record::new(ROOT, FileType::Directory) };
    <dyn Codec>::write_root(&xv6, store, &root)
}

impl Xv6 {
    fn new(superblock: Superblock) -> Self {
        let Superblock { kernel, size, inodes, .. } = superblock;
        let data = superblock.data();
        let geometry = Geometry {
            inodes: ROOT.0..inodes.min(MOST_INODES) as u32,
            root: ROOT,
            min_len: superblock.offset(size),
            ..Geometry::new(0, kernel.block_size() as u32, data.start as u32..data.end as u32)
        };
        let variant = Some(Variant::new(kernel.name(), Some(kernel.description().into())));
        let rules = Rules {
            variant,
            is_often_changed: true,
            ..Rules::new(kernel.limits(), kernel.conventions())
        };
        Self { superblock, geometry, rules }
    }

    /// Allows only what plain RISC-V and the lab store alike.
    fn leave_undecided(&mut self) {
        let common = variant::limits_up_to(pointers::COMMON_BLOCKS * self.geometry.payload());
        self.rules.limits = Limits { undecided: Some(UNDECIDED), ..common };
        self.rules.variant = Some(Variant {
            rivals: vec![Kernel::Lab.name().into()],
            ..Variant::new(
                Kernel::RiscV.name(),
                Some("RISC-V, plain or from the file system lab".into()),
            )
        });
    }

    fn kernel(&self) -> Kernel {
        self.superblock.kernel
    }
}

impl Codec for Xv6 {
    fn rules(&self) -> &Rules {
        &self.rules
    }

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn regions(&self, _: &Store) -> Result<Vec<Region>> {
        let superblock = &self.superblock;
        let (log, data) = (superblock.log(), superblock.data());
        let copies = log.end.min(log.start + 1);
        let region = |name, blocks: std::ops::Range<u64>, holds| {
            Region::new(name, superblock.offset(blocks.start)..superblock.offset(blocks.end), holds)
        };
        let mut regions = vec![
            region("boot block", 0..1, Holds::Nothing),
            region("superblock", 1..2, Holds::One(superblock.structure())),
            region("log header", log.start..copies, Holds::One(&log::HEADER)),
            region("log", copies..log.end, Holds::Nothing),
            region(
                "inode table",
                superblock.inode_start..superblock.bitmap_start,
                Holds::Inodes(self.inode_structure()),
            ),
            region("bitmap", superblock.bitmap_start..data.start, Holds::BlockMarks(self.bitmap())),
            region("data", data, Holds::Blocks),
        ];
        regions.sort_by_key(|region| region.extent.offset);
        Ok(regions)
    }
}

impl Upkeep for Xv6 {
    fn audit(&self, store: &Store) -> Result<Vec<Flaw>> {
        let log = self.read_log(store)?.err();
        Ok([self.superblock.audit(store)?, log.into_iter().collect(), self.audit_bitmap(store)?]
            .concat())
    }

    fn other_layout(&self, store: &Store, lost: &RunSet) -> Result<Option<OtherLayout>> {
        self.find_other_layout(store, lost)
    }

    fn mend(&self, store: &mut Store) -> Result<()> {
        self.superblock.write(store)?;
        if self.read_log(store)?.is_err() {
            self.zero_log_count(store)?;
        }
        self.mend_bitmap(store)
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
