//! One filesystem over every format: the rules for nodes, names and content, written once.
//!
//! A method that changes something only stages its writes, and is called inside
//! [`Volume::transact`]. It stages them in an order that is safe to interrupt anywhere: it allocates
//! a block before pointing to it, and clears the pointer before freeing it. Freeing waits for the
//! commit, so a transaction never overwrites what it replaces.

mod attributes;
mod blocks;
mod content;
mod directory;
mod index;
mod namespace;
mod nodes;
mod path;
mod pattern;
mod read_rules;
mod records;
mod rename;
mod state;

pub(crate) use attributes::AttributeChanges;
pub(crate) use content::{doubts_content, missing_data};
pub(crate) use namespace::{IfTaken, NewNode};
pub(crate) use nodes::NodeId;
pub(crate) use path::MOST_SYMLINKS;
pub(crate) use read_rules::{ReadRules, damaged};
pub(crate) use state::{SpaceUsage, Volume};
