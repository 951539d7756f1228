//! Making an image and filling it, as `mkfs` does.
//!
//! ```
//! use chalkfs::Image;
//! use chalkfs::build::{Builder, Spec};
//! # let scratch = tempfile::tempdir()?;
//! # let (tree, path) = (scratch.path().join("tree"), scratch.path().join("disk.img"));
//! # std::fs::create_dir(&tree)?;
//! # std::fs::write(tree.join("motd"), "hello\n")?;
//!
//! Builder::new()
//!     .format("lard".parse::<chalkfs::Format>()?)
//!     .source(&tree)
//!     .spec(Spec::directory("/tmp")?)
//!     .spec(Spec::file("/etc/issue", tree.join("motd"))?)
//!     .create(&path)?;
//!
//! assert_eq!(Image::open(&path)?.read("/etc/issue")?, b"hello\n");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod builder;
mod make;
mod spec;

pub use builder::Builder;
pub use make::Built;
pub use spec::Spec;
