//! How well one candidate for the record of free space agrees with the blocks that the files use.

use crate::format::RunSet;
use crate::format::cs1550::allocation_map::AllocationMap;
use crate::format::cs1550::edition::Edition;

/// How a record compares with the tree.
pub struct AllocationFit {
    pub edition: Edition,
    /// The blocks that it marks, other than the root and its own.
    pub used: RunSet,
    /// How many blocks of the tree it marks free, or does not cover.
    pub missing: u32,
    pub beyond: u32,
    /// Marked blocks outside the tree: blank ones, and those with data.
    pub idle: u32,
    pub leaked: u32,
}

impl AllocationFit {
    /// A counter cannot take blocks back, so blank ones below it are routine.
    pub fn wrong_marks(&self) -> u32 {
        let idle = if self.edition.allocation().is_some_and(AllocationMap::is_counter) {
            0
        } else {
            self.idle
        };
        self.missing + self.beyond + idle + self.leaked
    }

    /// Of the marked blocks outside the tree.
    pub fn is_mostly_data(&self) -> bool {
        self.leaked > self.idle
    }

    /// Lower is likelier. A mark on lost data counts in its favour, as it explains that data.
    pub fn misfit(&self, tree_is_broken: bool) -> i64 {
        let idle = if self.edition.allocation().is_some_and(AllocationMap::is_counter) {
            self.idle.min(1)
        } else {
            self.idle
        };
        let idle = if tree_is_broken { idle.saturating_sub(1) } else { idle };
        i64::from(2 * (self.missing + self.beyond) + 2 * idle) - i64::from(self.leaked.min(1))
    }
}
