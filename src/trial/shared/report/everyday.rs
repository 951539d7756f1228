//! What came of an everyday command.

use std::fmt;

use rustix::io::Errno;

use crate::trial::shared::case::everyday::Everyday;
use crate::trial::shared::model::errno::errno_name;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommandResult {
    Works,
    /// The callback is missing, or is a stub.
    Needs(&'static str),
    /// It runs, but getattr leaves this field unset.
    Unset(&'static str),
    Refused(Errno),
    GoesWrong,
    /// A bug, a limit, or a feature that is off has kept it from being run.
    Blocked,
}

use CommandResult::*;

/// What came of a command that a user will type, such as `cp`. It displays as a few words.
#[derive(Clone, Copy, Debug)]
pub struct EverydayCommand {
    pub(in crate::trial) command: Everyday,
    pub(in crate::trial) result: CommandResult,
}

impl EverydayCommand {
    /// The command in short, such as `ls -l` or `echo >>old`.
    pub fn name(&self) -> &'static str {
        self.command.label()
    }

    /// `works`, `needs-callback`, `refused`, `goes-wrong` or `not-tried`. Only `goes-wrong` is a bug.
    pub fn status(&self) -> &'static str {
        match self.result {
            Works => "works",
            Needs(_) | Unset(_) => "needs-callback",
            Refused(_) => "refused",
            GoesWrong => "goes-wrong",
            Blocked => "not-tried",
        }
    }

    /// The callback that is missing or leaves something out, such as `utimens`.
    pub fn callback(&self) -> Option<&'static str> {
        match self.result {
            Needs(callback) => Some(callback),
            Unset(_) => Some("getattr"),
            _ => None,
        }
    }
}

impl fmt::Display for EverydayCommand {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.result {
            Works => out.write_str("works"),
            Needs(callback) => write!(out, "needs {callback}"),
            Unset(field) => write!(out, "needs {field} in getattr"),
            Refused(errno) => write!(out, "is refused with {}", errno_name(errno)),
            GoesWrong => out.write_str("goes wrong"),
            Blocked => out.write_str("could not be tried"),
        }
    }
}
