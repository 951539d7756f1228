//! The calls that only Linux has. A caller can always go on without them.

use std::ffi::{CStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, CWD, FallocateFlags, Mode, OFlags, SeekFrom, XattrFlags};
use rustix::io::Errno;

use super::FuseMount;

/// Opens a directory only to reach what is in it, which needs no permission to list it.
pub(crate) const SEARCH_ONLY: OFlags = OFlags::PATH;

const ACCESS_ACL: &CStr = c"system.posix_acl_access";
/// The kernel's limit for one attribute, and for the list of their names.
const MOST_ATTRIBUTE_BYTES: usize = 64 << 10;

fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

pub(crate) fn path_of(file: &File) -> Option<PathBuf> {
    descriptor_path(file).read_link().ok()
}

/// A file without a name, which no kill can leave behind.
pub(crate) fn nameless_file(directory: BorrowedFd, path: &Path, mode: Mode) -> Option<File> {
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    fs::openat(directory, path, flags, mode).ok().map(File::from)
}

/// A file that has no name until [`give_name`].
pub(crate) fn nameable_file(directory: &Path, mode: Mode) -> Option<File> {
    nameless_file(CWD, directory, mode).filter(|file| descriptor_path(file).exists())
}

pub(crate) fn give_name(file: &File, name: &Path) -> io::Result<()> {
    Ok(fs::linkat(CWD, descriptor_path(file), CWD, name, AtFlags::SYMLINK_FOLLOW)?)
}

/// Whether the bytes are now a hole.
pub(crate) fn punch_hole(file: &File, offset: u64, len: u64) -> bool {
    fs::fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, len).is_ok()
}

/// Where the hole at `offset` ends, or `offset` if there is none.
pub(crate) fn next_data(file: &File, offset: u64) -> u64 {
    let found = match fs::seek(file, SeekFrom::Data(offset)) {
        // There is only a hole from here to the end of the file.
        Err(Errno::NXIO) => fs::seek(file, SeekFrom::End(0)),
        found => found,
    };
    found.unwrap_or(offset).max(offset)
}

/// Has the kernel copy up to `len` bytes, and returns how many it did.
pub(crate) fn copy_range(from: &File, mut offset: u64, to: &File, mut at: u64, len: u64) -> u64 {
    let copied = fs::copy_file_range(from, Some(&mut offset), to, Some(&mut at), len as usize);
    copied.unwrap_or(0) as u64
}

/// Copies what it may. Returns whether `to` now has the ACL of `from`.
pub(crate) fn copy_extended_attributes(from: &File, to: &File) -> bool {
    // The directory's default ACL may have given the new file one that the old did not have.
    let _ = fs::fremovexattr(to, ACCESS_ACL);
    let mut names = vec![0; MOST_ATTRIBUTE_BYTES];
    let mut value = vec![0; MOST_ATTRIBUTE_BYTES];
    let listed = fs::flistxattr(from, &mut names[..]).unwrap_or(0);
    let mut has_acl = true;
    for name in names[..listed].split(|byte| *byte == 0) {
        let is_acl = name == ACCESS_ACL.to_bytes();
        if is_acl || name.starts_with(b"user.") {
            let copied = fs::fgetxattr(from, name, &mut value[..])
                .and_then(|len| fs::fsetxattr(to, name, &value[..len], XattrFlags::empty()));
            has_acl &= !is_acl || copied.is_ok();
        }
    }
    has_acl
}

/// The mounts whose type is `fuse.SUBTYPE`, the newest last. Reading this calls none of them.
pub(crate) fn fuse_mounts() -> Vec<FuseMount> {
    let table = std::fs::read("/proc/self/mounts").unwrap_or_default();
    let parse = |line: &[u8]| {
        let mut fields = line.split(|byte| *byte == b' ').map(undo_octal_escapes);
        Some(FuseMount {
            source: fields.next()?,
            point: OsString::from_vec(fields.next()?).into(),
            subtype: fields.next()?.strip_prefix(b"fuse.")?.to_vec(),
        })
    };
    table.split(|byte| *byte == b'\n').filter_map(parse).collect()
}

fn undo_octal_escapes(field: &[u8]) -> Vec<u8> {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut plain = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at(part.len().min(3));
        plain.extend(str::from_utf8(digits).ok().and_then(|text| u8::from_str_radix(text, 8).ok()));
        plain.extend(rest);
    }
    plain
}
