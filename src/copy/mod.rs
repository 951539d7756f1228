//! Copying trees into and out of an image, and removing them, as `cpin`, `cpout` and `rmimg` do.
//!
//! Destinations follow the rules of `cp`. Modes, modification times, symlinks and hard links are
//! kept where the format has them.
//!
//! ```
//! use chalkfs::Image;
//! use chalkfs::copy::{CopyIn, CopyOut};
//! # let scratch = tempfile::tempdir()?;
//! # let [path, notes, out] = ["disk.img", "notes", "out"].map(|name| scratch.path().join(name));
//! # std::fs::write(&notes, "hello\n")?;
//! # Image::create(&path, "sfs".parse()?)?;
//!
//! CopyIn::new().copy(&path, [&notes], "/docs/")?;
//! CopyOut::new().recursive(true).copy(&Image::open(&path)?, ["/"], &out)?;
//!
//! assert_eq!(std::fs::read(out.join("docs/notes"))?, b"hello\n");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod inward;
mod outward;
mod remove;

pub use inward::CopyIn;
pub use outward::CopyOut;
pub use remove::Remove;
