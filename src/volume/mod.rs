//! One filesystem over every format: the rules for nodes, names and content, written once.
//!
//! Changing methods only stage their work, and are called inside [`Volume::transact`]. Each
//! stages in an order of which every prefix is safe: allocate before pointing, unpoint before
//! freeing. Freeing waits for the commit, so a transaction never overwrites what it replaces.

mod attributes;
mod blocks;
mod content;
mod directory;
mod namespace;
mod nodes;
mod path;
#[cfg(feature = "cli")]
mod pattern;
mod rename;

use std::sync::Arc;

pub(crate) use attributes::Changes;
pub(crate) use content::{doubts_content, missing_data};
use foldhash::{HashMap, HashSet};
pub(crate) use namespace::NewNode;
use nodes::Nodes;
pub(crate) use nodes::{NodeId, damaged};

use crate::device::{Device, Store};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{self, Address, Codec, Dice, Format, Geometry, Limits, Run, RunSet, Space};

/// What only a check of the whole image can know, for readers of a damaged one.
#[derive(Debug, Default)]
pub(crate) struct Verdicts {
    /// Files whose bytes cannot be trusted, with the reason.
    pub withheld: HashMap<Address, String>,
    /// Slots, by directory and number, that must not be followed.
    pub rejected: HashMap<(Address, u32), String>,
    /// The rejected slots that only repeat another, so that nothing is lost with them.
    pub repeats: HashSet<(Address, u32)>,
    /// The check gave up, so a file that is not withheld may still be broken.
    pub partial: bool,
    /// What symlinks that share their target's blocks were meant to say.
    pub targets: HashMap<Address, Vec<u8>>,
}

/// Finds the verdicts. The checker sits above this layer, so it is handed in.
pub(crate) type Judge = fn(&Volume) -> Result<Verdicts>;

enum Release {
    Inode(Address),
    Blocks(Run),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Usage {
    pub blocks: u64,
    pub free_blocks: u64,
    pub inodes: u64,
    pub free_inodes: u64,
}

pub(crate) struct Volume {
    pub store: Store,
    pub codec: Box<dyn Codec>,
    pub format: Format,
    pub verdicts: Option<Verdicts>,
    pub judge: Option<Judge>,
    /// Stands in for the clock.
    pub fixed_time: Option<i64>,
    /// Blocks that a damaged image calls free, but that must not be given out.
    pub keep_out: RunSet,
    /// Why writing is refused, if it is.
    refusal: Option<Error>,
    nodes: Nodes,
    /// Loaded on first use, so that reading never scans the tables.
    space: Option<Space>,
    space_touched: bool,
    releases: Vec<Release>,
}

impl Volume {
    pub fn open(device: Arc<dyn Device>, forced: Option<Format>) -> Result<Self> {
        Self::over(Store::new(device)?, forced)
    }

    pub fn over(store: Store, forced: Option<Format>) -> Result<Self> {
        let (format, codec) = format::open(&store, forced)?;

        Ok(Self {
            nodes: Nodes::new(codec.geometry().root),
            store,
            codec,
            format,
            verdicts: None,
            judge: None,
            fixed_time: None,
            keep_out: RunSet::default(),
            refusal: None,
            space: None,
            space_touched: false,
            releases: Vec::new(),
        })
    }

    pub fn limits(&self) -> &'static Limits {
        self.codec.limits()
    }

    pub fn geometry(&self) -> &Geometry {
        self.codec.geometry()
    }

    pub fn refuse_writes(&mut self, reason: impl Into<String>) {
        self.refusal = Some(Error::new(ErrorKind::ReadOnly, reason));
    }

    pub fn check_writable(&self) -> Result<()> {
        self.check_known()?;
        self.refusal.clone().map_or(Ok(()), Err)
    }

    /// Fails for an image that can be read, but that we do not understand well enough to write.
    pub fn check_known(&self) -> Result<()> {
        match self.geometry().read_only {
            Some(reason) => {
                Err(Error::new(ErrorKind::ReadOnly, format!("the image is read-only: {reason}")))
            }
            None => Ok(()),
        }
    }

    pub fn ensure_verdicts(&mut self) -> Result<()> {
        if let (None, Some(judge)) = (&self.verdicts, self.judge) {
            self.verdicts = Some(judge(self)?);
        }
        Ok(())
    }

    /// Runs `work`, then commits all of it or none of it.
    pub fn transact<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.check_writable()?;
        self.nodes.begin();
        let staged = self.mend_if_required().and_then(|()| {
            let value = work(self)?;
            self.stage_releases()?;
            self.store.apply_growth()?;
            Ok(value)
        });
        let outcome = staged.and_then(|value| {
            self.store.commit().map(|()| value).map_err(|error| {
                // Part of the transaction is on disk, and only a repair knows which.
                self.refuse_writes("an earlier write to the image failed half way; run fsck -r");
                error.and("the change is incomplete: run fsck -r")
            })
        });
        if outcome.is_err()
            && (self.store.has_changes() || self.space_touched || self.nodes.have_moved())
        {
            self.store.rollback();
            self.nodes.rollback();
            self.space = None;
            self.releases.clear();
        }
        self.space_touched = false;
        self.nodes.finish();
        outcome
    }

    fn mend_if_required(&mut self) -> Result<()> {
        if self.codec.must_mend_first(&self.store)? {
            self.codec.mend(&mut self.store)?;
            self.nodes.drop_caches();
            if let Some(space) = self.space.take() {
                self.space()?.dice = space.dice;
            }
        }
        Ok(())
    }

    fn stage_releases(&mut self) -> Result<()> {
        for release in std::mem::take(&mut self.releases) {
            let (codec, store, space) = self.allocator()?;
            match release {
                Release::Blocks(run) => codec.release(store, &run, &mut space.blocks)?,
                Release::Inode(address) => {
                    let class = codec.free_inode(store, address)?;
                    space.inodes[class].insert(address.0..address.0 + 1);
                }
            }
        }
        Ok(())
    }

    pub fn release_blocks(&mut self, run: Run) {
        self.releases.push(Release::Blocks(run));
    }

    pub fn release_inode(&mut self, address: Address) {
        self.releases.push(Release::Inode(address));
    }

    fn load_space(&self) -> Result<Space> {
        let mut blocks = self.codec.marks(&self.store)?.free;
        self.keep_out.runs().for_each(|run| blocks.remove(run));
        Ok(Space { blocks, inodes: self.codec.free_inodes(&self.store)?, dice: None })
    }

    pub fn allocator(&mut self) -> Result<(&dyn Codec, &mut Store, &mut Space)> {
        self.space_touched = true;
        let space = self.space.take().map_or_else(|| self.load_space(), Ok)?;
        Ok((&*self.codec, &mut self.store, self.space.insert(space)))
    }

    pub fn space(&mut self) -> Result<&mut Space> {
        let space = self.space.take().map_or_else(|| self.load_space(), Ok)?;
        Ok(self.space.insert(space))
    }

    /// Makes later choices of slots, blocks and inodes random.
    pub fn scatter(&mut self, seed: u64) -> Result<()> {
        self.space()?.dice = Some(Dice::new(seed));
        Ok(())
    }

    pub fn usage(&mut self) -> Result<Usage> {
        let space = self.space()?;
        let (free_blocks, free_inodes) = (space.blocks.count().into(), space.free_inodes().into());
        let Geometry { blocks, inodes, .. } = self.geometry();
        Ok(Usage {
            blocks: blocks.len() as u64,
            free_blocks,
            inodes: inodes.len() as u64,
            free_inodes,
        })
    }

    pub fn sync(&self) -> Result<()> {
        Ok(self.store.device().sync()?)
    }

    pub fn now(&self) -> i64 {
        self.fixed_time.unwrap_or_else(crate::clock::now)
    }
}
