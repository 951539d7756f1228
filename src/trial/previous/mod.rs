//! The last run's bugs: keeping their cases beside the reports, and replaying them.

mod bounds;
mod file;
mod invocation;
mod replay;
mod saved;
mod status;
mod version_1;

pub use file::{FILE_NAME, SIGNATURE};
pub use invocation::Invocation;
pub use saved::{SavedCase, SavedCases, SavedLimit};
pub use status::{PreviousBug, PreviousStatus};
