//! Limits how far compressed or sparse input may expand, so that a small file cannot fill the disk.

use std::cell::Cell;
use std::rc::Rc;

use crate::error::{Result, fail};
use crate::text::byte_size;

/// Any input may expand to this. It is above the largest file that any format holds.
pub(crate) const USUAL_LIMIT: u64 = 4 << 30;
/// Large input may expand further, by more than real files compress and far less than a bomb does.
const MOST_RATIO: u64 = 32;

/// Clones share one count.
#[derive(Clone)]
pub(crate) struct ExpansionLimit(Rc<Counts>);

struct Counts {
    least_limit: u64,
    way_out: &'static str,
    packed: Cell<u64>,
    expanded: Cell<u64>,
    is_compressed: Cell<bool>,
}

impl ExpansionLimit {
    pub fn new(least_limit: u64, way_out: &'static str) -> Self {
        Self(Rc::new(Counts {
            least_limit,
            way_out,
            packed: Cell::new(0),
            expanded: Cell::new(0),
            is_compressed: Cell::new(false),
        }))
    }

    /// Notes that the input has at least this many bytes.
    pub fn note_input(&self, packed: u64) {
        self.0.packed.set(self.0.packed.get().max(packed));
    }

    pub(super) fn note_compression(&self) {
        self.0.is_compressed.set(true);
    }

    /// Whether reading on counts towards the limit.
    pub fn is_compressed(&self) -> bool {
        self.0.is_compressed.get()
    }

    /// Counts bytes that came out of a decoder, or that a hole stands for.
    pub fn spend(&self, bytes: u64) -> Result<()> {
        let Counts { least_limit, way_out, packed, expanded, .. } = &*self.0;
        expanded.set(expanded.get().saturating_add(bytes));
        let limit = packed.get().saturating_mul(MOST_RATIO).max(*least_limit);
        if expanded.get() > limit {
            fail!(FileTooLarge, "it expands past the limit of {}; {way_out}", byte_size(limit));
        }
        Ok(())
    }
}
