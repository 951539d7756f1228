//! The words for a condition, with their part of speech, which decides their place in a sentence.

use std::fmt;

pub enum Wording {
    /// It follows a call's name: "at an offset".
    Phrase(String),
    /// What follows "when": "it frees blocks". Several clauses share one "when".
    Clause(String),
}

impl fmt::Display for Wording {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Phrase(words) => out.write_str(words),
            Self::Clause(words) => write!(out, "when {words}"),
        }
    }
}
