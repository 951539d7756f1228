//! Running a shrunk case again under other tools, to get from a bug to the driver's own lines.
//!
//! | tool | what it gives |
//! |---|---|
//! | gdb | the stack of a crash, an exit or a hang; who changed a byte of a mapped image |
//! | strace, addr2line | each read and write of the image, with its stack |
//! | valgrind | memory errors |
//! | stdbuf | the driver's printf up to a crash |
//! | `sitecustomize.py` | a Python driver's callbacks and exceptions |
//!
//! No tool is required. These runs judge no answer, so they cannot change a verdict.

mod debugger;
mod follow;
mod gdb;
mod lack;
mod logs;
mod plain_run;
mod python;
mod rerun;
mod sanitizer;
mod strace;
mod symbols;
mod valgrind;

pub use debugger::DriverDebugger;
