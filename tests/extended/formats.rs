//! The formats of the programs under test, which may be another build than this library.

use crate::shell::Shell;

pub fn formats() -> Vec<String> {
    let listed = Shell::new().ok("$MKFS --generate formats");
    let formats: Vec<_> = listed.split_whitespace().map(String::from).collect();
    assert!(!formats.is_empty(), "mkfs lists no formats");
    formats
}
