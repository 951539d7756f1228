//! What a trial found, as text, as a page, as JUnit XML, and as a script for each bug.

mod bug;
mod files;
mod html;
mod junit;
mod markup;
mod notes;
mod outcome;
mod script;
mod title;

pub use bug::Bug;
pub use files::remove_reports;
pub use notes::{Completeness, Findings};
pub use outcome::Outcome;
