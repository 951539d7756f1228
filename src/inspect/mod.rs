//! Looking inside an image, sound or damaged, as `fsck` and `lsimg` do.
//!
//! An [`Inspector`] reads all of an image's metadata once. Listings, comparisons, maps and
//! explanations then come from that. A [`Checker`] also copes with an image that is too damaged to
//! open, and repairs.
//!
//! ```
//! use chalkfs::inspect::Inspector;
//! # let scratch = tempfile::tempdir()?;
//! # let path = scratch.path().join("disk.img");
//! # chalkfs::Image::create(&path, "sfs".parse()?)?.write("/motd", [7; 600])?;
//!
//! let image = Inspector::open(&path)?;
//! assert!(image.report().is_clean());
//! for entry in image.list("/")? {
//!     assert_eq!(entry.path(), "/motd");
//!     assert_eq!(entry.blocks().collect::<Vec<_>>(), [0, 1]);
//! }
//! assert!(image.explain(0x1010)?.to_string().ends_with("the next block of /motd"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod changes;
mod checker;
mod compared;
mod diff;
mod dump;
mod explain;
mod file_tree;
mod info;
mod inspector;
mod listing;
mod log;
mod map;
mod stat;
mod table;

pub use crate::undo::Undo;
pub use changes::FieldChange;
pub use checker::{Checker, Checkup};
pub use diff::{Change, Compare, Difference, Side};
pub use dump::{Piece, PieceKind};
pub use explain::Explanation;
pub use file_tree::FileTree;
pub use info::{Feature, Info, Region, Usage};
pub use inspector::Inspector;
pub use listing::{Digests, Entry, Listing};
pub use log::LoggedBlock;
pub use map::{Cells, Map, Use};
pub use stat::{BlockRun, Field, Stat, Structure};
