//! Names as bytes, and how bytes and numbers are shown to people.

use std::borrow::{Borrow, Cow};
use std::ffi::OsStr;
use std::fmt::{self, Write};
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use smallvec::SmallVec;

/// One component of a path, exactly as stored. It displays escaped.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name(SmallVec<[u8; 24]>);

impl Name {
    pub fn new(bytes: &[u8]) -> Self {
        Self(SmallVec::from_slice(bytes))
    }
}

impl Deref for Name {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Borrow<[u8]> for Name {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&escape(self))
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "'{self}'")
    }
}

pub(crate) fn path_bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_bytes()
}

pub(crate) fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// The name that a source has in a destination directory. None means its contents, as for `DIR/.`.
pub(crate) fn base_name(path: &[u8]) -> Option<&[u8]> {
    path.rsplit(|byte| *byte == b'/').find(|name| !name.is_empty()).filter(|name| !is_dot(name))
}

pub(crate) fn is_dot(name: &[u8]) -> bool {
    name == b"." || name == b".."
}

/// Whether a path can hold this name, and so whether it stays inside its directory.
pub(crate) fn is_component(name: &[u8]) -> bool {
    !name.is_empty() && !is_dot(name) && !name.iter().any(|&byte| byte == b'/' || byte == 0)
}

/// The parts of a path, without empty ones and `.`.
pub(crate) fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|part| !part.is_empty() && *part != b".")
}

pub(crate) fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    [directory.strip_suffix(b"/").unwrap_or(directory), b"/", name].concat()
}

/// A path that the user gave, with or without its leading slash.
pub(crate) fn absolute(path: &[u8]) -> Vec<u8> {
    join(b"", path.strip_prefix(b"/").unwrap_or(path))
}

/// An absolute path from its names, innermost first.
pub(crate) fn path_from_leaf<'a>(names: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut names: Vec<&[u8]> = names.collect();
    names.reverse();
    join(b"", &names.join(&b'/'))
}

/// A path for a message: one longer than any host path keeps only its end. A damaged image can
/// have thousands of faults at the bottom of a very deep tree.
pub(crate) fn abridge(path: &[u8]) -> Cow<'_, [u8]> {
    if path.len() > 4096 {
        [b"/...", &path[path.len() - 256..]].concat().into()
    } else {
        path.into()
    }
}

/// Characters that drive a terminal, break a line or reorder the text around them.
pub(crate) fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Writes unprintable characters and invalid UTF-8 as `\xNN`.
///
/// A backslash stays as it is, because SFS listings must match the course's checker.
pub(crate) fn escape(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes)
        && !text.chars().any(is_unprintable)
    {
        return Cow::Borrowed(text);
    }
    let mut out = String::new();
    let push_hex = |out: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(out, "\\x{byte:02x}");
        }
    };
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if is_unprintable(c) {
                push_hex(&mut out, c.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                out.push(c);
            }
        }
        push_hex(&mut out, chunk.invalid());
    }
    Cow::Owned(out)
}

/// Makes a name or a path safe to print. Control characters, bidi overrides and invalid UTF-8 become
/// `\xNN`, so that a name from an image cannot drive a terminal or break a line.
///
/// ```
/// assert_eq!(chalkfs::escape("a\nb"), "a\\x0ab");
/// ```
pub fn escape_name<T: AsRef<OsStr> + ?Sized>(name: &T) -> Cow<'_, str> {
    escape(name.as_ref().as_bytes())
}

/// One word for bash, which is also safe to print.
#[cfg(any(feature = "cli", all(feature = "fuse", target_os = "linux")))]
pub fn quote(word: impl AsRef<OsStr>) -> String {
    let bytes = word.as_ref().as_encoded_bytes();
    let text = escape_name(&word);
    if !bytes.is_empty()
        && bytes.iter().all(|byte| byte.is_ascii_alphanumeric() || b"/._-+:=".contains(byte))
    {
        text.into()
    } else if text.as_bytes() != bytes {
        format!("$'{}'", bytes.escape_ascii())
    } else if text.contains('\'')
        && !text.contains(['"', '$', '`', '!'])
        && !text.contains("\\\\")
        && !text.ends_with('\\')
    {
        format!("\"{text}\"")
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

/// Two lower-case digits a byte.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// "1 block", "2 blocks", "3 entries".
pub fn count(number: impl Into<u64>, noun: &str) -> String {
    match (number.into(), noun.strip_suffix("ry")) {
        (1, _) => format!("1 {noun}"),
        (number, Some(stem)) => format!("{number} {stem}ries"),
        (number, None) => format!("{number} {noun}s"),
    }
}

/// A byte count, exactly and then rounded: "8388609 bytes (8.0 MiB)".
pub fn byte_size(bytes: u64) -> String {
    let exact = count(bytes, "byte");
    let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
    match units.into_iter().find(|(shift, _)| bytes >> shift > 0) {
        Some((shift, unit)) => {
            format!("{exact} ({:.1} {unit})", bytes as f64 / (1u64 << shift) as f64)
        }
        None => exact,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaping_keeps_text_and_defuses_the_rest() {
        assert_eq!(escape("año \\x".as_bytes()), "año \\x");
        assert_eq!(escape(b"a\x1b[2J\n\xff"), "a\\x1b[2J\\x0a\\xff");
        assert_eq!(escape("\u{9b}\u{202e}".as_bytes()), "\\xc2\\x9b\\xe2\\x80\\xae");
    }

    #[test]
    fn only_names_that_stay_in_their_directory_are_components() {
        for name in [&b""[..], b".", b"..", b"../x", b"a/b", b"a\0"] {
            assert!(!is_component(name));
        }
        assert!(is_component(b"..."));
    }
}
