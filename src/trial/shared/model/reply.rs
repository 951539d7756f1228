//! What a driver or a kernel answers to an operation.

use std::io;

use rustix::io::Errno;

use crate::format::FileType;
use crate::trial::shared::case::operation::Operation;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    /// None for a type that no format has.
    pub kind: Option<FileType>,
    pub size: u64,
    pub mode: u32,
    pub links: u64,
    pub blocks: u64,
    pub mtime: i64,
}

/// One entry of a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub name: Vec<u8>,
    /// None if the driver does not say. The inner None is a type that no format has.
    pub kind: Option<Option<FileType>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Done,
    Status(Status),
    Names(Vec<Listed>),
    /// What was read, or what a command printed.
    Bytes(Vec<u8>),
    /// A read gave the right number of bytes, and these from the first wrong one on. `at` counts from
    /// the start of the file.
    WrongBytes {
        at: u64,
        sample: Vec<u8>,
    },
    /// How many bytes fitted, or how many files if they were empty.
    Room(u64),
    /// The query of a race that went wrong, with its answer.
    InRace(Operation, Box<Answer>),
    /// The escaped message of a command that failed, and named no errno.
    Complaint(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub errno: Errno,
    /// The bytes that a write was said to have stored before that, or the rounds that went well.
    pub done: u64,
}

impl From<Errno> for Refusal {
    fn from(errno: Errno) -> Self {
        Self { errno, done: 0 }
    }
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Errno::from_io_error(&error).unwrap_or(Errno::IO).into()
    }
}

pub type Reply = Result<Answer, Refusal>;
