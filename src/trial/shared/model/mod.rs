//! The model of a correct driver or kernel: the tree that it would hold, and the answers that it may give.
//!
//! It shares no code with chalkfs's own filesystem, so a bug there cannot hide one in the system under test.

pub mod compare;
pub mod condition;
pub mod conditions_of;
pub mod errno;
mod expectation;
pub mod feature;
pub mod limit;
pub mod reply;
pub mod requirements;
mod stated;
mod steps;
pub mod symptom;
mod tree;
pub mod wording;
mod xv6;

pub use expectation::expect;
pub use stated::{Expectation, Obstacle};
pub use steps::steps;
pub use tree::{Body, Model, ModelNode, Time};
