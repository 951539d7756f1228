//! Read, write, check and repair the disk images of five teaching filesystems: SFS, LARD, CS1550,
//! CS518 and fisopfs.
//!
//! An [`Image`] is used much like [`std::fs`], whatever its format:
//!
//! ```
//! use chalkfs::Image;
//! # let scratch = tempfile::tempdir()?;
//! # let path = scratch.path().join("disk.img");
//!
//! let image = Image::create(&path, "sfs".parse()?)?;
//! image.create_dir("/etc")?;
//! image.write("/etc/motd", "hello\n")?;
//!
//! let image = Image::open(&path)?;
//! assert_eq!(image.read("/etc/motd")?, b"hello\n");
//! for entry in image.read_dir("/etc")? {
//!     let entry = entry?;
//!     assert_eq!((entry.file_name(), entry.metadata().len()), ("motd".as_ref(), 6));
//! }
//! assert!(image.check()?.is_clean());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Every image is untrusted: damage gives an [`Error`] or a [`Finding`], never a panic or a hang.
//!
//! The default features, `cli` and `mount`, only build the programs. A library user can turn
//! them off, and with them clap and fuser. `compression` reads xz, zstd, bzip2 and zip.

#![forbid(unsafe_code)]
// Some of the core serves only the programs.
#![cfg_attr(
    not(all(feature = "mount", feature = "compression", target_os = "linux")),
    allow(dead_code, unused_imports)
)]

mod check;
// Public only so that this package's own programs can reach it.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod clock;
mod device;
mod error;
mod finding;
mod format;
mod host;
mod image;
#[cfg(feature = "cli")]
mod inspect;
#[cfg(all(feature = "mount", target_os = "linux"))]
mod mount;
#[cfg(all(feature = "cli", any(test, fuzzing)))]
#[doc(hidden)]
pub mod testing;
mod text;
#[cfg(feature = "cli")]
mod transfer;
mod unpack;
mod volume;

pub use check::{Repair, Report};
pub use error::{Error, ErrorKind, Result};
pub use finding::{Finding, Severity};
pub use format::{FileType, Format};
pub use image::{DirEntry, File, Image, Metadata, repair};
