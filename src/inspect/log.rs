//! What a committed log holds.

use std::fmt;

use super::changes::FieldChange;
use super::inspector::Inspector;
use crate::error::Result;
use crate::format::Logged;

/// A block that a committed log gives new content. It displays as one line.
#[derive(Clone, Debug)]
pub struct LoggedBlock {
    logged: Logged,
    purpose: String,
    changes: Vec<FieldChange>,
    is_installed: bool,
}

impl LoggedBlock {
    /// The block's number.
    pub fn block(&self) -> u32 {
        self.logged.target.0
    }

    /// The block of the log that has its new content.
    pub fn copy(&self) -> u32 {
        self.logged.copy.0
    }

    /// What the block is for, in words.
    pub fn purpose(&self) -> &str {
        &self.purpose
    }

    /// Whether the block has its new content already.
    pub fn is_installed(&self) -> bool {
        self.is_installed
    }

    /// What installing it would change.
    pub fn changes(&self) -> &[FieldChange] {
        &self.changes
    }
}

impl fmt::Display for LoggedBlock {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Logged { target, copy } = self.logged;
        let state = if self.is_installed { "installed" } else { "not installed" };
        write!(out, "{target} ({}), from {copy}: {state}", self.purpose)
    }
}

impl Inspector {
    /// The blocks of a log that was committed and not yet cleared, in order. For most images there
    /// are none. Everything else here shows the image as it will be once they are installed.
    pub fn log(&self) -> Result<Vec<LoggedBlock>> {
        let Some(stored) = self.volume.before_log()? else { return Ok(Vec::new()) };
        let log = stored.codec.committed_log(&stored.store)?;
        let stored = Self::new(stored, None)?;
        let changes = stored.changes_to(self)?.collect::<Result<Vec<_>>>()?;
        let locator = self.locator()?;
        let describe = |logged: Logged| {
            let span = self.volume.geometry().span(&(logged.target.0..logged.target.0 + 1));
            let bytes_in = |image: &Self| image.volume.store.bytes(span.offset, span.len as usize);
            let owner = self.survey.owners(logged.target).first().map(|(node, position)| {
                let part = if position.is_some() { "content" } else { "pointers" };
                format!("{part} of {}", self.survey.label(*node))
            });
            let region = locator.region_at(span.offset).1.map_or("", |region| region.name);
            let is_inside =
                |change: &&FieldChange| (span.offset..span.end()).contains(&change.offset());
            Ok(LoggedBlock {
                logged,
                purpose: owner.unwrap_or(region.into()),
                changes: changes.iter().filter(is_inside).cloned().collect(),
                is_installed: bytes_in(&stored)? == bytes_in(self)?,
            })
        };
        log.into_iter().map(describe).collect()
    }
}
