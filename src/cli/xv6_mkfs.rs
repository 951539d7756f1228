//! The arguments of xv6's own mkfs, so that ours can take its place in a Makefile.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::build::Spec;
use crate::error::Result;
use crate::format::Format;

/// Whether the argument is a host file as the original takes one, and not a spec of ours.
pub fn is_host_file(format: Option<Format>, argument: &OsStr) -> bool {
    format.is_some_and(|format| format.name() == "xv6") && !argument.as_bytes().starts_with(b"/")
}

/// `user/_cat` becomes `/cat`.
pub fn spec(host_file: &OsStr) -> Result<Spec> {
    let name = Path::new(host_file).file_name().unwrap_or(host_file).as_bytes();
    let name = name.strip_prefix(b"_").filter(|rest| !rest.is_empty()).unwrap_or(name);
    Spec::file(OsStr::from_bytes(name), host_file)
}

/// A bare `xv6` means RISC-V, but programs for the x86 show that its kernel is to boot the image.
pub fn variant_for<'a>(format: Format, mut host_files: impl Iterator<Item = &'a OsStr>) -> Format {
    let is_for_x86 = format.variant().is_none() && host_files.any(is_x86_program);
    if is_for_x86 { format.with_variant("x86").unwrap_or(format) } else { format }
}

fn is_x86_program(path: &OsStr) -> bool {
    /// The values of `e_machine`, at byte 18, for 32 and 64 bits.
    const MACHINES: [[u8; 2]; 2] = [[3, 0], [62, 0]];
    let mut header = [0; 20];
    // Reading from a pipe would take bytes from the copy.
    Path::new(path).is_file()
        && std::fs::File::open(path).and_then(|mut file| file.read_exact(&mut header)).is_ok()
        && header.starts_with(b"\x7fELF")
        && MACHINES.iter().any(|machine| header.ends_with(machine))
}
