//! An open volume, and its transactions.

use std::sync::Arc;

use super::nodes::Nodes;
use super::read_rules::ReadRules;
use crate::device::{Device, Overlay, Store};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{
    self, Address, Codec, Conventions, Format, Geometry, Leaks, Limits, Logged, Rules, Run, RunSet,
    SeededRng, Space,
};

/// Finds the read rules. The checker sits above this layer, so it is handed in.
pub(crate) type FindReadRules = fn(&Volume) -> Result<ReadRules>;

enum Release {
    Inode(Address),
    Blocks(Run),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SpaceUsage {
    pub blocks: u64,
    pub free_blocks: u64,
    pub inodes: u64,
    pub free_inodes: u64,
}

pub(crate) struct Volume {
    pub store: Store,
    pub codec: Box<dyn Codec>,
    pub format: Format,
    pub read_rules: Option<ReadRules>,
    pub judge: Option<FindReadRules>,
    /// Stands in for the clock.
    pub fixed_time: Option<i64>,
    /// Blocks that a damaged image calls free, but that must not be allocated.
    pub reserved_blocks: RunSet,
    /// Blocks that several nodes of a damaged image claim.
    pub shared: RunSet,
    /// Why the fields that we do not know may be wrong in a node that has been made.
    pub doubt_about_new: Option<String>,
    /// Why writing is refused, if it is.
    refusal: Option<Error>,
    pub(super) nodes: Nodes,
    /// Loaded on first use, so that reading never scans the tables.
    space: Option<Space>,
    space_touched: bool,
    releases: Vec<Release>,
    /// Set while the store shows a committed log that the image file has yet to take in.
    replayed_log: Option<Arc<Overlay>>,
}

impl Volume {
    pub fn open(device: Arc<dyn Device>, forced: Option<Format>) -> Result<Self> {
        Self::over(Store::new(device)?, forced)
    }

    pub fn over(mut store: Store, forced: Option<Format>) -> Result<Self> {
        let (mut format, mut codec) = format::open(&store, forced)?;
        let log = codec.committed_log(&store)?;
        let mut replayed_log = None;
        if !log.is_empty() {
            let overlay = Arc::new(Overlay::new(store.device().clone())?);
            store = Store::new(overlay.clone())?;
            let geometry = codec.geometry();
            for Logged { target, copy } in &log {
                let content = store.bytes(geometry.offset(*copy), geometry.block_size as usize)?;
                store.write(geometry.offset(*target), &content)?;
            }
            codec.clear_log(&mut store)?;
            store.commit()?;
            replayed_log = Some(overlay);
            // The log may hold what tells one variant from another.
            (format, codec) = format::open(&store, forced)?;
        }
        Ok(Self { replayed_log, ..Self::as_stored(store, format, codec) })
    }

    /// The image as it is without its log, if it has a committed one.
    pub fn before_log(&self) -> Result<Option<Self>> {
        let Some(overlay) = &self.replayed_log else { return Ok(None) };
        let store = Store::new(overlay.base().clone())?;
        let (format, codec) = format::open(&store, Some(self.exact_format()))?;
        Ok(Some(Self::as_stored(store, format, codec)))
    }

    pub fn has_committed_log(&self) -> bool {
        self.replayed_log.is_some()
    }

    fn as_stored(store: Store, format: Format, codec: Box<dyn Codec>) -> Self {
        Self {
            nodes: Nodes::new(codec.geometry().root),
            store,
            codec,
            format,
            read_rules: None,
            judge: None,
            fixed_time: None,
            reserved_blocks: RunSet::default(),
            shared: RunSet::default(),
            doubt_about_new: None,
            refusal: None,
            space: None,
            space_touched: false,
            releases: Vec::new(),
            replayed_log: None,
        }
    }

    pub fn rules(&self) -> &Rules {
        self.codec.rules()
    }

    /// The format with the variant that this image is.
    pub fn exact_format(&self) -> Format {
        let variant = self.rules().variant.as_ref();
        variant
            .and_then(|variant| self.format.with_variant(&variant.name).ok())
            .unwrap_or(self.format)
    }

    pub fn limits(&self) -> &Limits {
        &self.rules().limits
    }

    pub fn conventions(&self) -> &Conventions {
        &self.rules().conventions
    }

    pub fn has_inodes(&self) -> bool {
        self.codec.inodes().is_some()
    }

    pub fn is_chained(&self) -> bool {
        self.codec.chains().is_some()
    }

    /// Whether blocks are marked used or free, apart from the pointers to them.
    pub fn has_marks(&self) -> bool {
        self.conventions().leaks != Leaks::Impossible
    }

    /// Whether the image file reaches to the end of its last block.
    pub fn has_all_blocks(&self) -> bool {
        self.store.len() >= self.geometry().span(&self.geometry().blocks).end()
    }

    pub fn has_spares(&self) -> bool {
        self.codec.chains().is_some_and(|chains| chains.has_spares())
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
        match &self.rules().read_only {
            Some(reason) => {
                Err(Error::new(ErrorKind::ReadOnly, format!("the image is read-only: {reason}")))
            }
            None => Ok(()),
        }
    }

    /// What a reader should know of the limits of our understanding.
    pub fn caveat(&self) -> Option<Error> {
        if self.rules().knows_free_space { None } else { self.check_known().err() }
    }

    pub fn ensure_read_rules(&mut self) -> Result<()> {
        if let (None, Some(judge)) = (&self.read_rules, self.judge) {
            self.read_rules = Some(judge(self)?);
        }
        Ok(())
    }

    /// Runs `work`, then commits all of it or none of it.
    pub fn transact<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.check_writable()?;
        self.install_log()?;
        self.nodes.begin();
        let staged = self.fix_if_required().and_then(|()| {
            let value = work(self)?;
            self.stage_releases()?;
            self.store.apply_growth()?;
            Ok(value)
        });
        let outcome = staged.and_then(|value| {
            self.store.commit().map(|()| value).map_err(|error| {
                // Part of the transaction is on disk, and only a repair knows which.
                self.refuse_writes(
                    "an earlier write to the image failed half way; run chalkfs fsck -r",
                );
                error.and("the change is incomplete: run chalkfs fsck -r")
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

    /// Otherwise the format's own driver would later put the log's blocks back over our changes.
    pub fn install_log(&mut self) -> Result<()> {
        let Some(overlay) = &self.replayed_log else { return Ok(()) };
        overlay.apply()?;
        self.store.switch_to(overlay.base().clone());
        self.replayed_log = None;
        Ok(())
    }

    fn fix_if_required(&mut self) -> Result<()> {
        if self.codec.must_fix_first(&self.store)? {
            self.codec.fix(&mut self.store)?;
            self.nodes.drop_caches();
            if let Some(space) = self.space.take() {
                self.space()?.rng = space.rng;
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
                    let Some(inodes) = codec.inodes() else { continue };
                    let class = inodes.free_inode(store, address)?;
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
        self.reserved_blocks.runs().for_each(|run| blocks.remove(run));
        Ok(Space { blocks, inodes: self.codec.free_inodes(&self.store)?, rng: None })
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
        self.space()?.rng = Some(SeededRng::new(seed));
        Ok(())
    }

    /// Reads the tables, unless [`Self::space`] has loaded them.
    pub fn usage(&self) -> Result<SpaceUsage> {
        let of = |space: &Space| SpaceUsage {
            blocks: self.geometry().blocks.len() as u64,
            free_blocks: space.blocks.count().into(),
            inodes: self.geometry().inodes.len() as u64,
            free_inodes: space.free_inodes().into(),
        };
        match &self.space {
            Some(space) => Ok(of(space)),
            None => Ok(of(&self.load_space()?)),
        }
    }

    pub fn sync(&self) -> Result<()> {
        Ok(self.store.device().sync()?)
    }

    pub fn now(&self) -> i64 {
        self.fixed_time.unwrap_or_else(crate::clock::now)
    }
}
