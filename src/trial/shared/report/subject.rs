//! What the reports need to know of the system that was tried.

use std::path::Path;
use std::sync::Arc;

use crate::format::Format;
use crate::text::quote;
use crate::trial::shared::model::requirements::Requirements;
use crate::trial::shared::previous::SavedCase;
use crate::trial::shared::runner::Harness;
use crate::trial::shared::search::{Confirmed, Isolated};

/// Ends the line of a reproduction that shows the bug, after the sign for a comment.
pub const MARK: &str = "goes wrong";

pub struct Subject {
    pub harness: Harness,
    /// With the variant that was detected.
    pub format: Option<Format>,
    /// What a report calls it, escaped.
    pub name: String,
    /// What a bug's script is given to run it, as a shell takes that.
    pub word: String,
    /// As the saved cases name it.
    pub identity: String,
    /// The options that a replay needs.
    pub invocation: Option<serde_json::Value>,
    pub notes: Vec<String>,
    pub reporter: Arc<dyn Reporter>,
}

/// Writes the parts of a report that are in the system's own language.
pub trait Reporter: Send + Sync {
    fn reproduction(&self, confirmed: &Confirmed) -> Reproduction;

    fn script(&self, confirmed: &Confirmed, saved: &SavedCase) -> Script;

    /// What a student may need to know to make sense of a bug, in sentences.
    fn hints(&self, isolated: &Isolated, requirements: &Requirements) -> Vec<String>;
}

#[derive(Clone, Debug)]
pub struct Reproduction {
    /// They make the image and start the system, in the user's own folder.
    pub setup: Vec<String>,
    /// With a comment in the place of a restart.
    pub calls: Vec<String>,
    /// All that a report shows.
    pub lines: Vec<String>,
}

/// The bash script of one bug. A line between its two parts sets `programs` to our programs' folder.
#[derive(Clone, Debug)]
pub struct Script {
    pub own_part: String,
    pub common_part: &'static str,
}

impl Script {
    /// A script is known by this line.
    pub const EXIT_CODES: &str =
        "# It exits 1 while the bug is there, 0 once it is gone, and 2 or 3 if it cannot tell.";

    pub fn text(&self, programs: &Path) -> String {
        format!("{}programs={}\n\n{}", self.own_part, quote(programs), self.common_part)
    }
}
