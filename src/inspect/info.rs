//! An image as a whole: its size, its room, its limits and its parts.

use std::ops::Range;

use super::inspector::Inspector;
use crate::error::Result;
use crate::format::{Format, Limits, MAX_DEPTH};
use crate::volume::{self, Volume};

/// The room that an image has, by its own bookkeeping.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    counts: volume::SpaceUsage,
    payload: u64,
    is_known: bool,
    has_inodes: bool,
}

impl Usage {
    pub(crate) fn of(volume: &Volume) -> Result<Self> {
        Ok(Self {
            counts: volume.usage()?,
            payload: volume.geometry().payload(),
            is_known: volume.rules().knows_free_space,
            has_inodes: volume.has_inodes(),
        })
    }

    /// The blocks that can hold content.
    pub fn blocks(&self) -> u64 {
        self.counts.blocks
    }

    /// None where the image's way of marking free blocks is unknown.
    pub fn free_blocks(&self) -> Option<u64> {
        self.is_known.then_some(self.counts.free_blocks)
    }

    /// The content that the free blocks could hold.
    pub fn free_bytes(&self) -> Option<u64> {
        Some(self.free_blocks()? * self.payload)
    }

    /// None in a format without inodes.
    pub fn inodes(&self) -> Option<u64> {
        self.has_inodes.then_some(self.counts.inodes)
    }

    /// None in a format without inodes.
    pub fn free_inodes(&self) -> Option<u64> {
        self.has_inodes.then_some(self.counts.free_inodes)
    }
}

/// Something that only some formats store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Feature {
    /// Permission bits.
    Modes,
    /// User and group ids.
    Owners,
    /// Modification times.
    Times,
    /// Symbolic links.
    Symlinks,
    /// Several names for one file.
    HardLinks,
    /// Device nodes.
    Devices,
}

impl Feature {
    /// As `lsimg --info` gives it, such as `hard links`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Modes => "modes",
            Self::Owners => "owners",
            Self::Times => "times",
            Self::Symlinks => "symlinks",
            Self::HardLinks => "hard links",
            Self::Devices => "devices",
        }
    }
}

/// A part of an image, such as its inode table.
#[derive(Clone, Debug)]
pub struct Region {
    name: &'static str,
    bytes: Range<u64>,
}

impl Region {
    /// What the format calls it.
    pub fn name(&self) -> &str {
        self.name
    }

    /// Where it lies in the image.
    pub fn bytes(&self) -> Range<u64> {
        self.bytes.clone()
    }
}

/// The facts about a whole image, from [`Inspector::info`].
#[derive(Clone, Copy, Debug)]
pub struct Info<'a>(&'a Inspector);

impl Inspector {
    /// Describes the image as a whole.
    ///
    /// ```
    /// # let scratch = tempfile::tempdir()?;
    /// # let path = scratch.path().join("disk.img");
    /// # chalkfs::Image::create(&path, "sfs".parse()?)?;
    /// let image = chalkfs::inspect::Inspector::open(&path)?;
    /// assert_eq!(image.info().max_name(), 57);
    /// assert_eq!(image.info().usage()?.free_bytes(), Some(8 << 20));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn info(&self) -> Info<'_> {
        Info(self)
    }
}

impl<'a> Info<'a> {
    fn limits(&self) -> &Limits {
        self.0.volume.limits()
    }

    /// The revision or dialect, in words, for a format that has several.
    pub fn variant(&self) -> Option<&'a str> {
        self.0.volume.rules().variant.as_ref()?.description.as_deref()
    }

    /// The format with the variant that selects this very reading of the image, such as `sfs:old`.
    pub fn exact_format(&self) -> Format {
        self.0.volume.exact_format()
    }

    /// A line for people about each structure, in a format whose structures courses change.
    pub fn structures(&self) -> Vec<String> {
        self.0.volume.codec.describe()
    }

    /// What the image does not show of its variant, and the words that would name it.
    pub fn undecided(&self) -> Option<&'a str> {
        self.limits().undecided.map(|undecided| undecided.reason)
    }

    /// Other variants that fit the image too. They give the same files.
    pub fn other_formats(&self) -> Vec<Format> {
        let volume = &self.0.volume;
        let rivals = volume.rules().variant.iter().flat_map(|variant| &variant.rivals);
        rivals.filter_map(|rival| volume.format.with_variant(rival).ok()).collect()
    }

    /// Why the image would not be written or repaired, whatever its health.
    pub fn read_only_reason(&self) -> Option<&'a str> {
        self.0.volume.rules().read_only.as_deref()
    }

    /// The length of the image file, in bytes.
    pub fn image_size(&self) -> u64 {
        self.0.volume.store.len()
    }

    /// Whether the file grows as blocks are taken.
    pub fn grows(&self) -> bool {
        self.0.volume.geometry().grows
    }

    /// The bytes in a block, with any link that it holds.
    pub fn block_size(&self) -> u32 {
        self.0.volume.geometry().block_size
    }

    /// Reads the image's bookkeeping.
    pub fn usage(&self) -> Result<Usage> {
        Usage::of(&self.0.volume)
    }

    /// The blocks that files and directories own.
    pub fn owned_blocks(&self) -> u64 {
        self.0.survey.owned.count().into()
    }

    /// The blocks that are marked used, and that nothing owns.
    pub fn leaked_blocks(&self) -> u64 {
        self.0.survey.lost.count().into()
    }

    /// The number of directories, with the root.
    pub fn directories(&self) -> u64 {
        self.0.survey.nodes.iter().filter(|seen| seen.record.is_dir()).count() as u64
    }

    /// The number of nodes that are not directories. One with several names counts once.
    pub fn files(&self) -> u64 {
        self.0.survey.nodes.len() as u64 - self.directories()
    }

    /// The number of findings that are damage.
    pub fn errors(&self) -> u64 {
        self.0.survey.errors() as u64
    }

    /// The longest name, in bytes.
    pub fn max_name(&self) -> usize {
        self.limits().max_name
    }

    /// The largest file, in bytes.
    pub fn max_file_size(&self) -> u64 {
        self.limits().max_file
    }

    /// The most entries in the root.
    pub fn max_root_entries(&self) -> u32 {
        self.limits().root_entries
    }

    /// The most entries in any other directory.
    pub fn max_directory_entries(&self) -> u32 {
        self.limits().dir_entries
    }

    /// How deep chalkfs lets directories nest. The format may allow less.
    pub fn max_depth(&self) -> u32 {
        MAX_DEPTH
    }

    /// What the image stores, beside names and content.
    pub fn features(&self) -> Vec<Feature> {
        let limits = self.limits();
        let all = [
            (Feature::Modes, limits.modes),
            (Feature::Owners, limits.owners),
            (Feature::Times, limits.times.is_some()),
            (Feature::Symlinks, limits.symlinks),
            (Feature::HardLinks, limits.has_hard_links()),
            (Feature::Devices, limits.devices),
        ];
        all.into_iter().filter(|(_, is_stored)| *is_stored).map(|(feature, _)| feature).collect()
    }

    /// The parts of the image. Some may be empty.
    pub fn regions(&self) -> Result<Vec<Region>> {
        let regions = self.0.volume.codec.regions(&self.0.volume.store)?.into_iter();
        Ok(regions
            .map(|region| Region {
                name: region.name,
                bytes: region.extent.offset..region.extent.end(),
            })
            .collect())
    }
}
