//! The ways in which a call can go wrong.

use std::fmt;

use rustix::io::Errno;
use rustix::process::Signal;
use serde::{Deserialize, Serialize};

use crate::finding::{Code, Finding};
use crate::trial::shared::by_name;
use crate::trial::shared::evidence::Frame;

/// How the reason starts, for a driver that lives and does not mount.
pub const NOT_IN_TIME: &str = "it has mounted nothing after";

/// How a tree, or an answer about it, differs from the model.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Mismatch {
    Missing,
    Extra,
    Names,
    Kind,
    TooLong,
    TooShort,
    /// Bytes that should be zeros are not.
    OldBytes,
    Bytes,
    Mode,
    Links,
    Blocks,
    /// The modification time is the access time that was given.
    SwappedTime,
    /// A write has left the modification time as it was.
    OldTime,
}

/// How a driver's process ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Exit {
    Signal(i32),
    Status(i32),
    /// It runs on without its mount, or it had gone into the background.
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Symptom {
    NoStart,
    /// With what a sanitizer calls the fault, or the message of a panic.
    Crash(Exit, Option<String>),
    Hang,
    ImageGrows,
    Refused(#[serde(with = "by_name")] Errno),
    WrongErrno(#[serde(with = "by_name")] Errno),
    /// A command fails, with a message that names no errno.
    Complains,
    /// The callback returned a number that is no errno, which libfuse turns into ERANGE. With its
    /// name, if the trace gives that.
    BadReturnValue(Option<String>),
    /// The callback reported success, but the caller got this error: the new name was not found,
    /// or the count of written bytes was impossible.
    FalseSuccess(#[serde(with = "by_name")] Errno),
    Accepted,
    WrongAnswer(Mismatch),
    Damage(#[serde(with = "by_name")] Vec<Code>),
    WrongImage(Mismatch),
    /// Something that the call did not name has changed.
    OtherFileChanged,
    Leak,
}

/// One bug often shows as several symptoms, but seldom in several of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Class {
    Death,
    Refusal,
    Structure,
    Content,
}

impl Symptom {
    /// Only a kernel's crash has a message and no exit status.
    pub fn is_panic(&self) -> bool {
        matches!(self, Self::Crash(Exit::Unknown, Some(_)))
    }

    /// One mistake has many symptoms of one class. But two panics are at different lines.
    pub fn may_share_cause(&self, other: &Self) -> bool {
        if self.is_panic() && other.is_panic() {
            self == other
        } else {
            self.class() == other.class()
        }
    }

    pub fn class(&self) -> Class {
        match self {
            Self::NoStart | Self::Crash(..) | Self::Hang | Self::ImageGrows => Class::Death,
            Self::Refused(_) | Self::WrongErrno(_) | Self::Complains => Class::Refusal,
            Self::BadReturnValue(_) | Self::FalseSuccess(_) => Class::Refusal,
            Self::Accepted | Self::Damage(_) | Self::Leak => Class::Structure,
            Self::WrongAnswer(_) | Self::WrongImage(_) | Self::OtherFileChanged => Class::Content,
        }
    }

    pub fn mismatch(&self) -> Option<Mismatch> {
        match self {
            Self::WrongAnswer(mismatch) | Self::WrongImage(mismatch) => Some(*mismatch),
            _ => None,
        }
    }

    /// Whether it is damage that misleads no later call.
    pub fn is_harmless(&self) -> bool {
        let is_harmless = |code: &Code| {
            code.is_safe_to_write_over()
                || matches!(code, Code::BadDots | Code::DirtySlot | Code::LinkCountLow)
        };
        matches!(self, Self::Damage(codes) if codes.iter().all(is_harmless)) || *self == Self::Leak
    }
}

/// A symptom, with its details in words. Anything from the driver is escaped.
#[derive(Clone, Debug)]
pub struct Discrepancy {
    pub symptom: Symptom,
    pub expected: String,
    pub actual: String,
    /// The finding that `actual` gives in full, which a report need not repeat.
    pub quoted_finding: Option<Box<Finding>>,
    pub wrong_entry: Option<Box<WrongEntry>>,
    /// Where a kernel was when it panicked or hung.
    pub stack: Box<[Frame]>,
}

/// The file or directory that differs from the model.
#[derive(Clone, Debug)]
pub struct WrongEntry {
    pub path: String,
    pub mismatch: Mismatch,
    /// The first wrong byte of its content.
    pub byte: Option<u64>,
}

impl Discrepancy {
    pub fn new(symptom: Symptom, expected: impl Into<String>, actual: impl Into<String>) -> Self {
        let (expected, actual) = (expected.into(), actual.into());
        Self {
            symptom,
            expected,
            actual,
            quoted_finding: None,
            wrong_entry: None,
            stack: Box::default(),
        }
    }
}

impl Exit {
    pub fn is_from_file_limit(self) -> bool {
        self == Self::Signal(Signal::XFSZ.as_raw())
    }
}

impl fmt::Display for Exit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            _ if self.is_from_file_limit() => {
                out.write_str("is stopped, as it makes a file larger than trydriver allows")
            }
            Self::Signal(number) => match nix::sys::signal::Signal::try_from(number) {
                Ok(signal) => write!(out, "dies of {signal}"),
                Err(_) => write!(out, "dies of signal {number}"),
            },
            Self::Status(status) => write!(out, "exits with status {status}"),
            Self::Unknown => out.write_str("stops serving its mount"),
        }
    }
}
