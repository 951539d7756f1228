//! `Finding`: one thing that a check found wrong, with its code, place, and the values expected and
//! found.

mod codes;
mod sentence;
mod severity;

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub(crate) use codes::Code;
pub use severity::Severity;

use crate::text::escape;

/// A finding as a format sees it: located by offset, with no path yet.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Flaw {
    pub code: Code,
    pub offset: u64,
    pub expected: String,
    pub found: String,
    /// For people, in place of the usual sentence for its code.
    pub wording: Option<Box<str>>,
}

impl Flaw {
    #[cold]
    pub fn new(code: Code, offset: u64, expected: impl ToString, found: impl ToString) -> Self {
        Self {
            code,
            offset,
            expected: expected.to_string(),
            found: found.to_string(),
            wording: None,
        }
    }

    /// Gives it a sentence of its own: what is wrong, where, and what should be there.
    #[cold]
    pub fn worded(self, sentence: impl Into<Box<str>>) -> Self {
        Self { wording: Some(sentence.into()), ..self }
    }

    /// Gives it the usual sentence, with plainer words for the two values.
    #[cold]
    pub fn with_values_shown_as(self, expected: &str, found: &str) -> Self {
        let sentence = sentence::sentence(self.code, self.offset, expected, found);
        self.worded(sentence)
    }
}

impl fmt::Display for Flaw {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.wording {
            Some(wording) => out.write_str(wording),
            None => out.write_str(&sentence::sentence(
                self.code,
                self.offset,
                &self.expected,
                &self.found,
            )),
        }
    }
}

/// One thing that is wrong with an image. It displays as one line with every name escaped.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Finding {
    pub(crate) flaw: Flaw,
    pub(crate) path: Option<Vec<u8>>,
    pub(crate) hint: Option<&'static str>,
}

impl Finding {
    /// The stable name of this kind of finding, such as `cross-link`.
    pub fn code(&self) -> &'static str {
        self.flaw.code.info().name
    }

    /// Whether this is damage or only a warning.
    pub fn severity(&self) -> Severity {
        self.flaw.code.info().severity
    }

    /// What this kind of finding means, in words.
    pub fn message(&self) -> &'static str {
        self.flaw.code.info().meaning
    }

    /// What a repair does about this kind of finding, in words.
    pub fn remedy(&self) -> &'static str {
        self.flaw.code.info().repair
    }

    /// The path concerned, as stored: it may be damaged, so never use it as a host path.
    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref().map(|path| Path::new(OsStr::from_bytes(path)))
    }

    /// Where in the image file the wrong bytes are.
    pub fn offset(&self) -> u64 {
        self.flaw.offset
    }

    /// What should be there, in words.
    pub fn expected(&self) -> &str {
        &self.flaw.expected
    }

    /// What is there, in words.
    pub fn found(&self) -> &str {
        &self.flaw.found
    }

    /// Where to look for the bug, in words. For xv6 it names functions of the kernel.
    pub fn hint(&self) -> Option<&str> {
        self.hint
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} [{}] ", self.severity(), self.code())?;
        if let Some(path) = &self.path {
            write!(out, "{}: ", escape(path))?;
        }
        self.flaw.fmt(out)?;
        self.hint.map_or(Ok(()), |hint| write!(out, ". {hint}"))
    }
}
