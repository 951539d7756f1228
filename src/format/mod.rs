//! The on-disk formats. Each translates between bytes and the records that the layers above use. No
//! other layer knows one format from another.

mod chain;
mod codec;
mod course;
mod definition;
mod detect;
mod field;
mod file_type;
mod foreign;
mod geometry;
mod limits;
mod other_layout;
mod pointers;
mod quick_walk;
mod ranking;
mod record;
mod rules;
mod runs;
mod slots;
mod space;
mod table_format;

mod cs1550;
mod cs518;
mod fisopfs;
mod lard;
mod sfs;
mod xv6;

pub(crate) use chain::Link;
pub(crate) use codec::{Codec, Logged, LostTree, Pointers};
pub use course::Call;
pub(crate) use course::{Course, LayoutChoice};
use definition::FormatDefinition;
pub(crate) use definition::NewImageRequest;
pub use detect::Format;
pub(crate) use detect::open;
pub(crate) use field::{
    Bitmap, Constants, DiskField, DiskRegion, DiskStructure, Holds, Shown, Site,
};
pub use file_type::FileType;
pub(crate) use geometry::Geometry;
pub(crate) use limits::{
    Limits, MAX_DEPTH, MAX_TARGET, TimeRange, Undecided, check_depth, check_target,
};
pub(crate) use other_layout::{Affected, OtherLayout};
pub(crate) use record::{
    Address, Attributes, BlockMap, DeviceNumber, Owner, RawEntry, Record, Shape, Slots,
};
pub(crate) use rules::{Conventions, Counting, DirectoryLinks, Leaks, Rules, Variant};
pub(crate) use runs::{Block, Run, RunSet, Runs, describe_run};
pub(crate) use slots::dot_spacing;
pub(crate) use space::{Marks, SeededRng, Space};
#[cfg(all(feature = "fuse", target_os = "linux"))]
pub(crate) use xv6::inode_pointers::InodePointers;
