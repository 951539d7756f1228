//! Checking an image against the model, and saying what is wrong with it.

mod block_diagram;
pub mod contents;
pub mod diagnosis;
pub mod oracle;
pub mod placement;
pub mod watch;
