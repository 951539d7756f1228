//! Finding the bugs in a FUSE driver, as `trydriver` does.
//!
//! A [`Trial`] starts the driver many times, and compares each of its answers with a model. If the
//! driver's format is known, it also checks the image after each call. **It is not a sandbox**: the
//! driver runs with all the rights of the caller.
//!
//! ```no_run
//! use chalkfs::trial::{Feature, Trial};
//!
//! let outcome = Trial::new("./sfs").seed(7).run()?;
//! for bug in outcome.bugs() {
//!     println!("{}", bug.title());
//!     bug.stack().iter().for_each(|frame| println!("    {frame}"));
//! }
//! outcome.save("report", "target/release")?;
//!
//! // A driver with a layout of its own.
//! let outcome = Trial::new("./wfs")
//!     .any_format()
//!     .setup("truncate -s 1M disk.img && ./mkfs -d disk.img -i 32 -b 200")
//!     .arguments(["disk.img", "-f", "-s", "{mount}"])
//!     .feature(Feature::Holes, false)
//!     .run()?;
//! outcome.limits().iter().for_each(|limit| println!("{limit}"));
//! # Ok::<(), chalkfs::Error>(())
//! ```

// What a case is, and what is right.
mod by_name;
mod case;
mod compare;
mod condition;
mod data;
mod errno;
mod everyday;
mod feature;
mod fixture;
mod limit;
mod model;
mod operation;
mod path;
mod programs;
mod requirements;
mod shell;
mod symptom;
mod wording;
// Running one case. Only `image` knows a format.
mod debug;
mod driver;
mod image;
mod oracle;
mod runner;
// A whole trial.
mod cases;
mod command_table;
mod options;
mod phases;
mod previous;
mod probe;
mod progress;
mod replay;
mod report;
mod search;
mod select;
mod settings;

pub use command_table::EverydayCommand;
pub use debug::{Access, Frame, MemoryError};
pub use feature::Feature;
pub use limit::Limit;
pub use options::{Trial, assigned_calls};
pub use previous::{PreviousBug, PreviousStatus};
pub use progress::Progress;
pub use replay::Replay;
pub use report::{Bug, Outcome, remove_reports, report_folder, save_failed_start};

pub use crate::format::Call;
