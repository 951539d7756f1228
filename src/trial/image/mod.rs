//! The oracle for chalkfs's formats. This is the only part of a trial that reads or writes an image.

mod block_diagram;
mod build;
mod contents;
mod course;
mod diagnosis;
mod oracle;
mod parts;
mod placement;
mod watch;

pub use contents::{check_content, inspect};
#[cfg(test)]
pub use course::requirements_of;
pub use oracle::ImageOracle;
