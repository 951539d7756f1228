//! The verdict that an image is probably not damaged, but laid out in a way that we do not know.

use crate::error::{Error, ErrorKind};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct OtherLayout {
    /// The evidence, in words.
    pub reason: String,
    pub affected: Affected,
}

/// What would be misread if the layout is another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Affected {
    Everything,
    /// The nodes that need more than this many blocks.
    LargerThan(u32),
    /// What we can read is right. There is only more.
    Nothing,
}

impl OtherLayout {
    pub fn everywhere(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), affected: Affected::Everything }
    }

    pub fn to_error(&self) -> Error {
        let message = format!("the image probably has another layout: {}", self.reason);
        Error::new(ErrorKind::Unsupported, message)
    }
}
