//! The trial of a FUSE driver. `phases` has its steps.
//!
//! | part | job |
//! |---|---|
//! | `options`, `settings`, `invocation` | what the user has chosen |
//! | `select`, `probe` | finding out what the driver has |
//! | `cases`, `command_table` | what is tried |
//! | `mount`, `system` | starting the driver, and making calls on its mount |
//! | `image` | making images of the driver's format |
//! | `debug` | gdb, strace and valgrind |
//! | `report`, `shell` | a bug as shell commands |

mod cases;
mod command_table;
mod debug;
mod image;
mod invocation;
mod mount;
mod options;
mod phases;
mod probe;
mod replay;
mod report;
mod select;
mod settings;
mod shell;
mod system;

#[cfg(test)]
pub use image::requirements_of;
pub use options::{Trial, assigned_calls};
