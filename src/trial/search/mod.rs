//! Running cases, and turning their failures into small bugs, each reported once.
//!
//! A new failure is shrunk, the conditions that it needs are isolated, and it is confirmed by
//! running it again. It is then merged with any known bug that seems to have the same cause.

mod batch;
mod confirm;
mod experiment;
mod isolate;
mod known;
mod merge;
mod passes;
mod shrink;
#[cfg(test)]
pub mod testing;
mod variations;

pub use batch::Search;
pub use confirm::Confirmed;
pub use isolate::Isolated;
pub use known::KnownBug;
