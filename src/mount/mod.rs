//! Serving an image over FUSE, on Linux. This needs the `fuse` feature.
//!
//! Each change is in the image file when its call returns, so other programs can read and check an
//! image while it is mounted. Root needs no other program; other users need `fusermount3`.
//!
//! ```
//! use chalkfs::mount::{self, Options};
//! # let scratch = tempfile::tempdir()?;
//! # let [image, mountpoint] = ["disk.img", "mnt"].map(|name| scratch.path().join(name));
//! # std::fs::create_dir(&mountpoint)?;
//! # chalkfs::Image::create(&image, "lard".parse()?)?;
//! # if let Err(error) = mount::check_available() {
//! #     assert!(std::env::var("CI").as_deref() != Ok("true"), "{error}");
//! #     eprintln!("skipping a mount test: {error}");
//! #     return Ok(());
//! # }
//!
//! let mount = Options::new().mount(&image, &mountpoint)?;
//! std::fs::write(mountpoint.join("motd"), "hello\n")?;
//! mount.unmount()?;
//!
//! assert_eq!(chalkfs::Image::open(&image)?.read("/motd")?, b"hello\n");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// Only this module knows fuser. It relies on nothing but what the FUSE protocol promises, and
// docs/maintainers/design.md goes through each shortcut.
mod attach;
mod busy_poll;
mod calls;
mod flags;
mod mounted;
mod options;
mod replies;
mod running;
mod times;

pub use attach::check_available;
pub use options::Options;
pub use running::{Mount, Prepared, Stopper};
