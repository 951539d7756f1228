//! What the trial of a driver and the trial of a kernel share. It knows either only through
//! [`system`] and [`report::Reporter`].
//!
//! | part | job |
//! |---|---|
//! | `case` | what is run: a fixture, and operations on it |
//! | `model` | what a correct system would hold, and answer |
//! | `image` | checking an image against the model |
//! | `runner` | running one case |
//! | `search` | running many, and shrinking and merging their failures |
//! | `evidence` | the frames and other details that explain a failure |
//! | `report` | a bug and an outcome as text, a page and JUnit |
//! | `previous`, `replay` | the last run's bugs |
//! | `host` | scratch files and processes |

pub mod by_name;
pub mod case;
pub mod evidence;
pub mod host;
pub mod image;
pub mod kind;
pub mod listeners;
pub mod model;
pub mod previous;
pub mod progress;
pub mod replay;
pub mod report;
pub mod runner;
pub mod search;
pub mod system;
