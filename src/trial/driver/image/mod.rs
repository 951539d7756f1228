//! The oracle for a driver's format: the images that it starts from, and the names of their parts.

mod build;
mod course;
mod oracle;
mod parts;

#[cfg(test)]
pub use course::requirements_of;
pub use oracle::ImageOracle;
