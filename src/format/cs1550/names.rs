//! The rules for names: directories only in the root, files only in those, and 8.3 names.

use crate::error::{Result, fail};
use crate::format::FileType;

pub fn split_name(name: &[u8]) -> (&[u8], Option<&[u8]>) {
    let mut parts = name.splitn(2, |byte| *byte == b'.');
    (parts.next().unwrap_or_default(), parts.next())
}

pub fn name_rule(name: &[u8], kind: FileType, in_root: bool) -> Result<()> {
    let (stem, extension) = split_name(name);
    match kind {
        FileType::Directory if name.len() > 8 => {
            fail!(
                NameTooLong,
                "name too long: cs1550 allows a directory 8 bytes and this one has {}",
                name.len()
            )
        }
        FileType::Directory if !in_root => {
            fail!(NotPermitted, "cs1550 has two levels: a directory can only be in the root")
        }
        FileType::Directory => Ok(()),
        _ if stem.len() > 8 || extension.is_some_and(|extension| extension.len() > 3) => {
            fail!(
                NameTooLong,
                "name too long: cs1550 allows 8 bytes before the first dot and 3 after it"
            )
        }
        _ if in_root => fail!(
            NotPermitted,
            "cs1550 has two levels: a file must be in a directory, not in the root"
        ),
        _ if stem.is_empty() || extension.is_some_and(<[u8]>::is_empty) => {
            fail!(InvalidInput, "a cs1550 file name needs a byte on both sides of its first dot")
        }
        _ => Ok(()),
    }
}
