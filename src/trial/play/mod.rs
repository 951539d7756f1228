//! Running one case against the driver.

pub mod bench;
pub mod circumstance;
pub mod command;
pub mod driver;
mod examiner;
mod perform;
pub mod processes;
pub mod run;
pub mod snapshot;
pub mod stage;
pub mod symptom;
mod user_images;
pub mod verify;
