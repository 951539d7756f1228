//! The words after `xv6:` that name a layout. `docs/formats/xv6-layouts.md` has their table.

use std::collections::BTreeMap;

use super::disk_layout::{After, DEEPEST, DiskLayout, EntryShape, InodeShape, Swap};
use super::field_order::{FieldOrder, FieldRole, MOST_FIELDS};
use super::kernel::{Kernel, LONGEST_LOG};
use crate::error::{Result, fail};

const KEYS: [&str; 16] = [
    "bsize",
    "sb",
    "inode",
    "type-at",
    "nlink-at",
    "size-at",
    "addrs-at",
    "direct",
    "indirect",
    "dirent",
    "inum-at",
    "name-at",
    "dirsiz",
    "swap",
    "swap-after",
    "log",
];
const SYMLINKS: &str = "symlinks";

/// A variant as the user gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestedLayout {
    pub layout: DiskLayout,
    /// The blocks in the log of a new image.
    pub log: u64,
}

struct Values<'a>(BTreeMap<&'a str, &'a str>);

impl Values<'_> {
    fn number(&self, key: &str) -> Result<Option<u32>> {
        match self.0.get(key).map(|value| value.parse()).transpose() {
            Ok(number) => Ok(number),
            Err(_) => fail!(InvalidInput, "{key} takes a whole number"),
        }
    }

    /// An offset, a length or a count within one structure.
    fn small(&self, key: &str, usual: usize) -> Result<usize> {
        match self.number(key)? {
            Some(513..) => fail!(InvalidInput, "{key} is at most 512"),
            number => Ok(number.map_or(usual, |number| number as usize)),
        }
    }

    fn order(&self, kernel: Kernel) -> Result<FieldOrder> {
        let Some(names) = self.0.get("sb") else { return Ok(FieldOrder::of(kernel)) };
        let roles: Vec<FieldRole> = names.split('+').map(FieldRole::of_word).collect();
        let is_name = |name: &str| {
            !name.is_empty()
                && name.bytes().all(|byte| byte == b'_' || byte.is_ascii_alphanumeric())
        };
        if roles.len() > MOST_FIELDS || !names.split('+').all(is_name) {
            fail!(InvalidInput, "sb takes up to {MOST_FIELDS} names with + between them");
        }
        Ok(FieldOrder::new(&roles))
    }

    fn inode(&self, usual: InodeShape) -> Result<InodeShape> {
        let mut pointers = usual.pointers;
        pointers[0] = self.small("direct", pointers[0])?;
        if let Some(list) = self.0.get("indirect") {
            let depth =
                |word: &str| word.parse().ok().filter(|depth| (1..=DEEPEST).contains(depth));
            let depths: Option<Vec<usize>> = if *list == "none" {
                Some(Vec::new())
            } else {
                list.split('+').map(depth).collect()
            };
            let Some(depths) = depths.filter(|depths| depths.is_sorted()) else {
                fail!(
                    InvalidInput,
                    "indirect takes each pointer's depth from 1 to 3, the lowest first, such as 1+2"
                )
            };
            pointers[1..].fill(0);
            depths.into_iter().for_each(|depth| pointers[depth] += 1);
        }
        let type_at = self.small("type-at", usual.type_at)?;
        let size_at = self.small("size-at", usual.size_at)?;
        Ok(InodeShape {
            len: self.small("inode", usual.len)?,
            type_at,
            links_at: self.small("nlink-at", type_at + usual.links_at)?,
            size_at,
            pointers_at: self.small("addrs-at", size_at + usual.size().len)?,
            pointers,
        })
    }

    fn entry(&self, usual: EntryShape) -> Result<EntryShape> {
        let name_at = self.small("name-at", usual.name_at)?;
        let room = self.small("dirent", usual.len)?.saturating_sub(name_at);
        let name_len = self.small("dirsiz", room)?;
        Ok(EntryShape {
            len: self.small("dirent", name_at + name_len)?,
            inode_at: self.small("inum-at", usual.inode_at)?,
            name_at,
            name_len,
        })
    }

    fn swap(&self) -> Result<Option<Swap>> {
        let place = self.0.get("swap-after");
        let is_named = |after: &After| place.is_none_or(|place| *place == after.word());
        let Some(after) = After::ALL.into_iter().find(is_named) else {
            fail!(InvalidInput, "swap-after is one of {}", After::ALL.map(After::word).join(", "))
        };
        match self.number("swap")? {
            None if place.is_some() => fail!(InvalidInput, "swap-after needs swap=BLOCKS"),
            None | Some(0) => Ok(None),
            Some(blocks) => Ok(Some(Swap { blocks: blocks.into(), after })),
        }
    }
}

impl RequestedLayout {
    pub fn parse(variant: Option<&str>) -> Result<Self> {
        let (mut kernel, mut symlinks, mut values) = (None, false, Values(BTreeMap::new()));
        for word in variant.into_iter().flat_map(|variant| variant.split(',')) {
            let named = Kernel::ALL.into_iter().find(|kernel| kernel.name() == word);
            match word.split_once('=') {
                None if named.is_some() && kernel.is_none() => kernel = named,
                None if word == SYMLINKS => symlinks = true,
                Some((key, value)) if KEYS.contains(&key) => {
                    if values.0.insert(key, value).is_some() {
                        fail!(InvalidInput, "it gives {key} twice");
                    }
                }
                _ => fail!(
                    InvalidInput,
                    "its variants are {}; after a comma, one may be changed by {}= or {SYMLINKS}",
                    Kernel::ALL.map(Kernel::name).join(", "),
                    KEYS.join("=, ")
                ),
            }
        }
        let kernel = kernel.unwrap_or(Kernel::RiscV);
        let usual = DiskLayout::of(kernel);
        let layout = DiskLayout {
            kernel,
            block_size: values.number("bsize")?.map_or(usual.block_size, u64::from),
            order: values.order(kernel)?,
            inode: values.inode(usual.inode)?,
            entry: values.entry(usual.entry)?,
            swap: values.swap()?,
            symlinks: symlinks || usual.symlinks,
        };
        layout.check()?;
        match (kernel, values.number("log")?.map_or(kernel.usual().log, u64::from)) {
            (Kernel::NoLog, 0) => Ok(Self { layout, log: 0 }),
            (Kernel::NoLog, _) => fail!(InvalidInput, "no-log has no log"),
            (_, log @ 2..=LONGEST_LOG) => Ok(Self { layout, log }),
            _ => fail!(InvalidInput, "a log has from 2 to {LONGEST_LOG} blocks"),
        }
    }

    /// The kernel's name, and a word for each thing that differs. A stock layout is its name alone.
    pub fn spell(&self) -> String {
        let Self { layout, log } = *self;
        let (DiskLayout { kernel, inode, entry, .. }, usual) = (layout, layout.stock());
        let mut words = vec![kernel.name().to_owned()];
        let mut add = |key: &str, value: &dyn std::fmt::Display, is_due: bool| {
            words.extend(is_due.then(|| format!("{key}={value}")));
        };
        add("bsize", &layout.block_size, layout.block_size != usual.block_size);
        add("sb", &layout.order.words().join("+"), layout.order != usual.order);
        add("inode", &inode.len, inode.len != usual.inode.len);
        add("type-at", &inode.type_at, inode.type_at != usual.inode.type_at);
        add("nlink-at", &inode.links_at, inode.links_at != inode.type_at + usual.inode.links_at);
        add("size-at", &inode.size_at, inode.size_at != usual.inode.size_at);
        add("addrs-at", &inode.pointers_at, inode.pointers_at != inode.size_at + inode.size().len);
        let depths: Vec<String> =
            inode.depths().filter(|depth| *depth > 0).map(|depth| depth.to_string()).collect();
        let depths = if depths.is_empty() { "none".into() } else { depths.join("+") };
        add("direct", &inode.pointers[0], inode.pointers != usual.inode.pointers);
        add("indirect", &depths, inode.pointers != usual.inode.pointers);
        add("dirent", &entry.len, entry.len != entry.name_at + entry.name_len);
        add("inum-at", &entry.inode_at, entry.inode_at != usual.entry.inode_at);
        add("name-at", &entry.name_at, entry.name_at != usual.entry.name_at);
        add("dirsiz", &entry.name_len, entry != usual.entry);
        if let Some(Swap { blocks, after }) = layout.swap {
            add("swap", &blocks, true);
            add("swap-after", &after.word(), after != After::Superblock);
        }
        let is_unusual = log != kernel.usual().log && (2..=LONGEST_LOG).contains(&log);
        add("log", &log, is_unusual && !layout.is_stock());
        words.extend((layout.symlinks && !usual.symlinks).then(|| SYMLINKS.into()));
        words.join(",")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_come_back_as_they_were_given() {
        for words in [
            "lab",
            "x86,direct=11,indirect=1+2,symlinks",
            "riscv,bsize=4096,inode=128,type-at=4,nlink-at=12,size-at=16,addrs-at=24,direct=5,indirect=none",
            "tail-log,dirent=32,name-at=3,dirsiz=20,log=10",
            "x86,sb=size+other+ninodes+nlog+nswap+logstart+inodestart+bmapstart,swap=9,swap-after=log",
        ] {
            assert_eq!(RequestedLayout::parse(Some(words)).unwrap().spell(), words);
        }
    }

    #[test]
    fn a_superblock_is_named_as_in_fs_h() {
        let own = "x86,sb=size+nblocks+ninodes+nlog+logstart+inodestart+bmapstart+nswapblocks+swap_start+x";
        let spelled = RequestedLayout::parse(Some(own)).unwrap().spell();
        assert!(spelled.ends_with("+bmapstart+nswap+swapstart+other"), "{spelled}");
    }

    #[test]
    fn a_layout_that_cannot_be_is_refused_with_its_reason() {
        for (words, reason) in [
            ("direct=13", "has 64 bytes, and its list of pointers ends at 68"),
            ("size-at=4,addrs-at=12", "size overlaps its link count"),
            ("direct=10,indirect=2+1", "the lowest first"),
            ("dirsiz=20", "not 22"),
            ("bsize=0", "power of two"),
            ("x86,sb=size+nblocks+ninodes", "lacks nlog"),
            ("direct=1,direct=2", "twice"),
            ("inode=4294967295", "at most 512"),
        ] {
            let error = RequestedLayout::parse(Some(words)).unwrap_err().to_string();
            assert!(error.contains(reason), "{words}: {error}");
        }
    }
}
