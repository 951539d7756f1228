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
