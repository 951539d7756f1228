//! An index of one directory's names and free slots, so that a lookup need not read the directory
//! again.

use std::collections::BTreeSet;

use foldhash::HashMap;

use crate::format::Address;
use crate::text::Name;

#[derive(Clone, Copy, Debug)]
pub(super) struct Placed {
    pub slot: u32,
    pub target: Address,
}

/// Built on first use, so that a lookup or an insertion costs O(1) from then on.
#[derive(Default)]
pub(super) struct Index {
    pub entries: HashMap<Name, Placed>,
    pub free: BTreeSet<u32>,
    /// Counted on first use, which means reading every child.
    pub subdirectories: Option<u32>,
    pub dot_dot: Option<u32>,
}
