//! The model of a correct driver: the tree that it would hold, and the answers that it may give.
//!
//! It shares no code with chalkfs's own filesystem, so a bug there cannot hide one in a driver.

pub mod compare;
pub mod condition;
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

pub use expectation::expect;
pub use stated::{Expectation, Obstacle};
pub use steps::steps;
pub use tree::{Body, Model, ModelNode, Time};
