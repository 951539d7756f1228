//! Running one case against the driver, until its end or until something goes wrong.
//!
//! Each answer is compared with the model. After each change the runner also checks its effect:
//! in the image if there is an oracle, and else by asking the driver itself.

mod checks;
mod harness;
mod judge;
mod result;
mod run;
mod state;
mod workarounds;

pub use harness::{Harness, RunPurpose};
pub use result::{Executed, Failure, RunResult, SeenFailure};
pub use run::run;
pub use workarounds::{Trigger, Waiver, Workarounds};
