//! The last run's bugs: keeping their cases beside the reports, and replaying them.

mod encoding;
mod saved;
mod status;

pub use saved::{FILE_NAME, SavedCase, SavedCases};
pub use status::{PreviousBug, PreviousStatus};
