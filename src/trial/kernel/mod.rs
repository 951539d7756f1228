//! The trial of an xv6 kernel. `phases` has its steps.
//!
//! | part | job |
//! |---|---|
//! | `options`, `settings` | what the user has chosen |
//! | `build` | building a copy of the tree, with the guest program in it |
//! | `machine`, `system` | booting the kernel, and making calls in it |
//! | `probe` | finding out what the kernel has |
//! | `cases` | what is tried |
//! | `oracle` | making the images that cases start from |
//! | `report`, `c_lines` | a bug as C, with its script |

mod build;
mod c_lines;
mod cases;
mod machine;
mod options;
mod oracle;
mod phases;
mod probe;
mod report;
mod settings;
mod system;

pub use options::KernelTrial;
#[cfg(test)]
pub use probe::boot::test_requirements;
