//! The model of a correct driver: the tree that it would hold, and the answers that it may give.
//!
//! It shares no code with chalkfs's own filesystem, so a bug there cannot hide one in a driver.

mod expectation;
mod stated;
mod steps;
mod tree;

pub use expectation::expect;
pub use stated::{Expectation, Obstacle};
pub use steps::steps;
pub use tree::{Body, Model, ModelNode, Time};
