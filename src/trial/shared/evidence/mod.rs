//! What explains a failure: frames of a stack, reads and writes of the image, and printed lines.

pub mod access;
pub mod addr2line;
pub mod frame;
pub mod memory_error;
pub mod output;

pub use access::Access;
pub use frame::{Frame, stack_lines, without_disk_helper};
pub use memory_error::MemoryError;

/// What the tools have seen of one failure.
#[derive(Clone, Debug, Default)]
pub struct Evidence {
    /// Where the driver died or hangs, where it raised an exception, or else where it made the wrong
    /// write.
    pub frames: Vec<Frame>,
    pub accesses: Vec<Access>,
    /// Which bytes of the image are wrong, and whether anything wrote them.
    pub wrong_bytes: Option<String>,
    pub memory_errors: Vec<MemoryError>,
    /// Of a driver in Python.
    pub callbacks: Vec<String>,
    /// With what it printed up to a crash.
    pub output: Option<Vec<u8>>,
    /// The `st_blksize` that it gives. A program that uses stdio writes in pieces of that size.
    pub block_size: u64,
    pub dies_in_init: bool,
    /// How to read the rest, in sentences.
    pub notes: Vec<&'static str>,
    /// What would give more.
    pub advice: Option<String>,
}
