//! Read, write, check and repair the disk images of six teaching filesystems: xv6, SFS, LARD,
//! CS1550, CS518 and fisopfs.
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
//! The modules do what the programs do:
//!
//! | module | job | programs |
//! |---|---|---|
//! | [`build`] | make an image from files, a directory, an archive or another image | `mkfs` |
//! | [`copy`] | copy trees in and out, and remove them | `cpin`, `cpout`, `rmimg` |
//! | [`inspect`] | check, repair, list, compare, map and explain | `fsck`, `lsimg` |
//! | `mount` | serve an image over FUSE, on Linux | `mount` |
//! | `trial` | find the bugs in a FUSE driver or an xv6 kernel, on Linux | `trydriver`, `trykernel` |
//!
//! Every image is untrusted: damage gives an [`Error`] or a [`Finding`], never a panic or a hang.
//!
//! # Features
//!
//! All are on by default. A library user can turn off `cli` and `mount`, and with them clap.
//!
//! | feature | adds |
//! |---|---|
//! | `compression` | reading xz, zstd, bzip2 and zip; gzip is always there |
//! | `fuse` | the `mount` and `trial` modules |
//! | `cli`, `mount` | the offline programs, and the programs `mount` and `trydriver` |

#![forbid(unsafe_code)]

pub mod build;
mod check;
// Public only so that this package's own programs can reach it.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod clock;
pub mod copy;
mod device;
mod error;
mod finding;
mod format;
mod host;
mod image;
pub mod inspect;
#[cfg(all(feature = "fuse", target_os = "linux"))]
pub mod mount;
mod observer;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod testing;
mod text;
mod transfer;
#[cfg(all(feature = "fuse", target_os = "linux"))]
pub mod trial;
mod undo;
mod unpack;
mod volume;

pub use check::{Cause, Repair, Report, Value};
pub use error::{Error, ErrorKind, Result};
pub use finding::{Finding, Severity};
pub use format::{FileType, Format};
pub use image::{DirEntry, File, Image, Metadata, OpenOptions, repair};
pub use observer::Observer;
pub use text::escape_name as escape;
