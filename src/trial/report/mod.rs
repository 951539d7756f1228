//! What a trial found, as text, as a page, as JUnit XML, and as a script for each bug.

mod bug;
mod files;
mod hints;
mod html;
mod junit;
mod long_names;
mod notes;
mod outcome;
mod plain_commands;
mod reproduction;
mod script;
mod text;
mod title;

pub use bug::Bug;
pub use files::{remove_reports, report_folder, save_failed_start};
pub use notes::{Completeness, Findings};
pub use outcome::Outcome;
pub use text::labelled;
