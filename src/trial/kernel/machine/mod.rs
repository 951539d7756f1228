//! A kernel that runs under qemu, and making an operation's calls in it.

mod console;
pub mod instance;
pub mod requests;
pub mod seek;
mod stack;
