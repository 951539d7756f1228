//! An error in a driver's use of memory.

use std::fmt;

use super::frame::Frame;

/// Stands for the call, before there has been any.
pub const START: &str = "start";

/// An error that valgrind has seen. It displays as one line, in valgrind's words.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemoryError {
    pub(in crate::trial) during: &'static str,
    pub(in crate::trial) message: String,
    pub(in crate::trial) frames: Vec<Frame>,
    pub(in crate::trial) origin: Option<(String, Vec<Frame>)>,
}

impl MemoryError {
    /// The call in which it first happened, or `start`.
    pub fn during(&self) -> &str {
        self.during
    }

    /// Such an error is in nearly every report on a driver, and is seldom the cause: it comes at the
    /// start, or it is a write of a struct that is only partly set.
    pub(in crate::trial) fn is_minor(&self) -> bool {
        self.during == START || self.message.ends_with("points to uninitialised byte(s)")
    }

    /// Such as `Invalid write of size 1`.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The driver's frames, from the innermost. There are none if libfuse met a value that the driver
    /// had not set.
    pub fn frames(&self) -> &[Frame] {
        &self.frames
    }

    /// Where the memory or the unset value came from, in words, and the driver's frames there.
    pub fn origin(&self) -> Option<(&str, &[Frame])> {
        self.origin.as_ref().map(|(words, frames)| (&words[..], &frames[..]))
    }
}

impl fmt::Display for MemoryError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "during {}: {}", self.during, self.message)
    }
}
