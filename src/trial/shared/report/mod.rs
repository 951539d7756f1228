//! What a trial found, as text, as a page, as JUnit XML, and as a script for each bug.

mod bug;
mod everyday;
mod files;
mod html;
mod junit;
pub mod long_names;
mod notes;
mod outcome;
mod subject;
mod text;
mod title;

pub use bug::Bug;
pub use everyday::{CommandResult, EverydayCommand};
pub use files::{remove_reports, report_folder, save_failed_start};
pub use notes::{Completeness, Findings};
pub use outcome::Outcome;
pub use subject::{MARK, Reporter, Reproduction, Script, Subject};
pub use text::labelled;
