//! The last run's bugs: keeping their cases beside the reports, and replaying them.

mod bounds;
mod file;
mod replay;
mod saved;
mod status;
mod version_1;

#[cfg(test)]
pub use file::reads_back;
pub use file::{FILE_NAME, signature};
pub use saved::{SavedCase, SavedCases, SavedLimit};
pub use status::{PreviousBug, PreviousStatus};
