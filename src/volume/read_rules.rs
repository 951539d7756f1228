//! The files and entries of a damaged image that readers must be refused, each with its reason. The
//! check supplies them.

use foldhash::{HashMap, HashSet};

use crate::error::{Error, ErrorKind};
use crate::format::Address;

/// What only a check of the whole image can know, for readers of a damaged one.
#[derive(Clone, Debug, Default)]
pub(crate) struct ReadRules {
    /// Files whose bytes cannot be trusted, with the error for their readers.
    pub withheld: HashMap<Address, Error>,
    /// Nodes that a finding calls damaged, with that finding. Their content may well be right.
    pub flagged: HashMap<Address, String>,
    /// Slots, by directory and number, that must not be followed.
    pub rejected: HashMap<(Address, u32), String>,
    /// The rejected slots that only repeat another, so that nothing is lost with them.
    pub repeats: HashSet<(Address, u32)>,
    /// The check gave up, so a file that is not withheld may still be broken.
    pub partial: bool,
    /// What symlinks that share their target's blocks were meant to say.
    pub targets: HashMap<Address, Vec<u8>>,
}

pub(crate) fn damaged(reason: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Damaged, format!("damaged: {reason}; see fsck"))
}
