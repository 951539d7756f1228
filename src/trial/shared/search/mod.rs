//! Running cases, and turning their failures into small bugs, each reported once.
//!
//! A new failure is shrunk, the conditions that it needs are isolated, and it is confirmed by
//! running it again. It then joins the first known bug with which it shares a key.

mod batch;
mod confirm;
mod costly_runs;
mod experiment;
mod facts;
mod isolate;
mod keys;
mod known;
mod passes;
mod redirections;
mod shrink;
#[cfg(test)]
pub mod testing;
mod variations;

pub use batch::Search;
pub use confirm::{Confirmed, Frequency};
pub use facts::Facts;
pub use isolate::Isolated;
pub use keys::is_refused_by_open;
pub use known::KnownBug;
pub use redirections::Redirection;
