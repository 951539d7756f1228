//! Bytes to records and back. This is the only layer that knows one format from another.

mod chain;
mod codec;
mod course;
mod detect;
mod field;
mod foreign;
mod geometry;
mod limits;
mod other_layout;
mod pointers;
mod quick_walk;
mod record;
mod rules;
mod runs;
mod slots;
mod space;

mod cs1550;
mod cs518;
mod fisopfs;
mod lard;
mod sfs;
mod xv6;

pub(crate) use chain::Link;
pub(crate) use codec::{Codec, Logged};
pub use course::Call;
pub(crate) use course::{Course, LayoutChoice};
pub use detect::Format;
use detect::FormatDefinition;
pub(crate) use detect::{NewImageRequest, open};
pub(crate) use field::{Bitmap, Constants, Field, Holds, Region, Shown, Site, Structure};
pub(crate) use geometry::Geometry;
pub(crate) use limits::{
    Limits, MAX_DEPTH, MAX_TARGET, TimeRange, Undecided, check_depth, check_target,
};
pub(crate) use other_layout::{Affected, OtherLayout};
pub use record::FileType;
pub(crate) use record::{
    Address, Attributes, BlockMap, DeviceNumber, Owner, RawEntry, Record, Shape, Slots,
};
pub(crate) use rules::{Conventions, Counting, DirectoryLinks, Leaks, Rules, Variant};
pub(crate) use runs::{Block, Run, RunSet, Runs, describe_run};
pub(crate) use slots::dot_spacing;
pub(crate) use space::{Marks, SeededRng, Space};

/// Every format. Detection goes in this order, but takes those with a magic number first.
const DEFINITIONS: &[&FormatDefinition] = &[
    &sfs::DEFINITION,
    &lard::DEFINITION,
    &cs518::DEFINITION,
    &fisopfs::DEFINITION,
    &cs1550::DEFINITION,
    &xv6::DEFINITION,
];
