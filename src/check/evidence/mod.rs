//! The questions that the checker asks of an image when no rule of its format gives the answer.
//!
//! Each has one function here, with its thresholds. They only look: the check, the search for causes
//! and the repair decide what follows from an answer.

mod block_fit;
mod content;
mod inode_order;
mod lost;

pub(super) use block_fit::{Neighbours, adjacency, are_blocks_in_order};
pub(super) use content::{Ending, are_blank, content, data_length, ending, ends_at_size, is_blank};
pub(super) use inode_order::{OUT_OF_ORDER, SlotNeighbours, key, usual_stride};
pub(super) use lost::{intact_inode, names_lost_inode};

/// A sound image with a little of everything, and a way to change its bytes.
#[cfg(test)]
mod fixture {
    use crate::check::{NodeIx, SurveyedNode};
    use crate::device::Device;
    use crate::inspect::Inspector;
    use crate::testing::sample::{self, Disk};

    pub struct Fixture(pub Inspector, Disk);

    impl Fixture {
        pub fn new(format: &str) -> Self {
            let disk = sample::sample(format.parse().unwrap());
            Self(sample::inspect(&disk).unwrap(), disk)
        }

        pub fn with(self, offset: u64, bytes: &[u8]) -> Self {
            self.1.write_at(offset, bytes).unwrap();
            Self(sample::inspect(&self.1).unwrap(), self.1)
        }

        pub fn index(&self, path: &str) -> NodeIx {
            self.0.node(path.as_bytes()).unwrap()
        }

        pub fn node(&self, path: &str) -> &SurveyedNode {
            &self.0.survey[self.index(path)]
        }
    }
}
