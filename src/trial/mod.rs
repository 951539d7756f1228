//! Finding the bugs in a FUSE driver or an xv6 kernel, as `trydriver` and `trykernel` do.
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
//!
//! A [`KernelTrial`] builds a copy of an xv6 tree, and does the same under qemu.
//!
//! ```no_run
//! let outcome = chalkfs::trial::KernelTrial::new("xv6-riscv").run()?;
//! print!("{outcome}");
//! # Ok::<(), chalkfs::Error>(())
//! ```

mod driver;
mod kernel;
mod shared;

pub use driver::{Trial, assigned_calls};
pub use kernel::KernelTrial;
pub use shared::evidence::{Access, Frame, MemoryError};
#[doc(hidden)]
pub use shared::kind::SystemKind;
pub use shared::model::feature::Feature;
pub use shared::model::limit::Limit;
pub use shared::previous::{PreviousBug, PreviousStatus};
pub use shared::progress::Progress;
pub use shared::replay::Replay;
pub use shared::report::{
    Bug, EverydayCommand, Outcome, remove_reports, report_folder, save_failed_start,
};

pub use crate::format::Call;
