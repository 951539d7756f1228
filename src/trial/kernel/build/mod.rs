//! Building a copy of the tree, with `guest.c` in the place of its shell.

pub mod built;
pub mod make;
pub mod qemu;
pub mod sources;
pub mod tree;
